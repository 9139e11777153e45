//! The hosts and servers of a soak, and what is done to them.

use std::{fs, io::Write, ops::Range, sync::atomic::Ordering::SeqCst, thread, time::Duration};

use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::ledger::{Cache, Ledger};
use crate::{Agent, Client, Host, Server, eventually};

/// A third of them are longer than the proxy waits for a shared reply, and pause pooling.
const OUTAGE_MILLIS: Range<u64> = 100..700;
/// The agent may learn of an outage, and refuse clients, when it is already over.
const NOTICE: Duration = Duration::from_millis(300);
const LOSSY: &str = "nft add table ip lossy ; \
    add chain ip lossy input { type filter hook input priority 0 ; } ; \
    add rule ip lossy input iifname eth0 numgen random mod 100 < 3 drop";

#[derive(Clone, Copy)]
pub(super) enum Fault {
    Kill(Cache),
    Stall(Cache),
    PacketLoss,
    Interface,
    Reload,
}

impl Fault {
    pub(super) const ALL: [Self; 7] = [
        Self::Kill(Cache::Redis),
        Self::Kill(Cache::Memcached),
        Self::Stall(Cache::Redis),
        Self::Stall(Cache::Memcached),
        Self::PacketLoss,
        Self::Interface,
        Self::Reload,
    ];
}

pub(super) struct Scene {
    pub(super) agent: Agent,
    pub(super) cache_host: Host,
    pub(super) application: Host,
    servers: [Server; 2],
    /// For the config, and for Redis's log of writes.
    folder: TempDir,
    threshold: u32,
}

impl Scene {
    pub(super) fn new() -> Self {
        let ((cache_host, application), threshold) = (Host::pair(), 100);
        let folder = TempDir::new().expect("a temporary directory");
        let servers = Cache::ALL.map(|cache| start(&cache_host, cache, &folder));
        let flags = format!("--config {}", configure(&folder, threshold));
        let agent = Agent::start(&cache_host, &flags)
            .expecting("the feed is down")
            .expecting("cannot reach the server for a client");
        Self { agent, cache_host, application, servers, folder, threshold }
    }

    pub(super) fn inflict(&mut self, fault: Fault, ledger: &Ledger, random: &mut fastrand::Rng) {
        let outage = Duration::from_millis(random.u64(OUTAGE_MILLIS));
        match fault {
            Fault::Kill(cache) => {
                let (life, server) =
                    (&ledger.lives[cache as usize], &mut self.servers[cache as usize]);
                life.fetch_add(1, SeqCst);
                server.process.signal(Signal::SIGKILL);
                server.process.wait();
                *server = start(&self.cache_host, cache, &self.folder);
                thread::sleep(NOTICE);
                eventually(|| self.application.enter(|| answers(cache)), |&it| it);
                life.fetch_add(1, SeqCst);
            }
            Fault::Stall(cache) => {
                let server = &self.servers[cache as usize].process;
                server.pause();
                thread::sleep(outage);
                server.signal(Signal::SIGCONT);
            }
            Fault::PacketLoss => {
                let hosts = [&self.cache_host, &self.application];
                hosts.iter().for_each(|host| drop(host.run(LOSSY)));
                thread::sleep(outage);
                hosts.iter().for_each(|host| drop(host.run("nft delete table ip lossy")));
            }
            Fault::Interface => {
                let is_attached =
                    || self.agent.get("/status")["attachments"].to_string().contains("spare");
                self.cache_host.wire("spare", &self.application, "spare");
                eventually(is_attached, |&it| it);
                self.cache_host.run("ip link delete spare");
                eventually(is_attached, |&it| !it);
            }
            Fault::Reload => {
                self.threshold = 250 - self.threshold;
                configure(&self.folder, self.threshold);
                self.agent.process.signal(Signal::SIGHUP);
                eventually(|| self.agent.get("/status"), |it| it["threshold"] == self.threshold);
            }
        }
    }
}

/// Through the proxy, which refuses clients for a moment after the server is back.
fn answers(cache: Cache) -> bool {
    let ask = |mut client: Client| {
        client.socket().write_all(b"get none\r\n")?;
        client.try_line()
    };
    Client::connect(&cache.address("192.0.2.1")).and_then(ask).is_ok_and(|it| !it.starts_with('-'))
}

/// Redis hands each write to the kernel before it replies, so it loses none when it is killed.
fn start(host: &Host, cache: Cache, folder: &TempDir) -> Server {
    let durable = "--appendonly yes --appendfsync no --auto-aof-rewrite-min-size 4mb";
    match cache {
        Cache::Redis => {
            Server::redis_with(host, 6379, &format!("{durable} --dir {}", folder.path().display()))
        }
        Cache::Memcached => Server::memcached(host),
    }
}

/// Returns the file's path.
fn configure(folder: &TempDir, threshold: u32) -> String {
    let cache =
        |name| format!("[[cache]]\nname = '{name}'\nurl = '{name}://127.0.0.1'\nsteer = true\n");
    let text = format!(
        "threshold = {threshold}\ncooldown = '2s'\ncoalesce_wait = '500ms'\n{}{}",
        cache("redis"),
        cache("memcached")
    );
    let path = folder.path().join("hotkey.toml");
    fs::write(&path, text).expect("the config is written");
    path.display().to_string()
}
