//! Keeps a post in each network namespace that listens on a watched port.
//!
//! Each has a thread that has entered its namespace, and whatever that starts stays there.

use std::{
    collections::HashMap, convert::Infallible, net::SocketAddr, path::PathBuf, sync::Arc, thread,
    time::Duration,
};

use anyhow::Context;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::{
    runtime::Builder,
    sync::{Notify, oneshot},
    task::spawn_blocking,
    time::interval,
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::{
    namespaces::{self, Id, Place},
    post::{Common, Post},
};
use crate::{
    config::{Cache, Config},
    detect::{Findings, WINDOW},
    dial::Address,
    moment::Moment,
    monitor::{Outlook, Outlooks},
    probe,
};

const MAX_POSTS: usize = 64;
/// Listing a namespace's listeners walks the kernel's table of all connections. So it is done each
/// window only while the namespace is young, as a pod's is when its server starts.
const YOUTH: Duration = Duration::from_secs(30);
const LATER_INTERVAL: Duration = Duration::from_secs(15);

struct Outpost {
    ports: Vec<u16>,
    stop: CancellationToken,
    ended: oneshot::Receiver<anyhow::Result<()>>,
    findings: Arc<Mutex<Findings>>,
}

struct Known {
    since: Moment,
    next_look: Moment,
    fault: Option<String>,
}

pub(super) struct Discovery {
    config: Config,
    common: Common,
    outlooks: Arc<Outlooks>,
    report: Box<dyn FnMut(Findings) + Send>,
    /// A post has findings that must not wait for the end of the window.
    surged: Arc<Notify>,
    known: HashMap<Id, Known>,
    outposts: HashMap<Id, Outpost>,
}

impl Discovery {
    pub(super) fn start(
        config: &Config,
        common: Common,
        outlooks: Arc<Outlooks>,
        report: Box<dyn FnMut(Findings) + Send>,
    ) -> anyhow::Result<Self> {
        probe::preflight(true)?;
        Ok(Self {
            config: config.clone(),
            common,
            outlooks,
            report,
            surged: Arc::default(),
            known: HashMap::new(),
            outposts: HashMap::new(),
        })
    }

    pub(super) async fn follow(&mut self) -> Infallible {
        let (mut windows, mut fault) = (interval(WINDOW), None);
        loop {
            let has_window_ended = tokio::select! {
                _ = windows.tick() => true,
                () = self.surged.notified() => false,
            };
            let all = self.outposts.values().map(|outpost| outpost.findings.lock().clone());
            (self.report)(Findings::of_all(all));
            if !has_window_ended {
                continue;
            }
            // Descriptors or threads may have run out for a while. The posts serve on meanwhile.
            let earlier = fault.take();
            fault = self.survey().await.err().map(|error| format!("{error:#}"));
            if fault.is_some() && fault != earlier {
                warn!(fault, "cannot look for caches");
            }
            let in_namespace = || self.known.values().find_map(|it| it.fault.clone());
            self.outlooks.end_window(fault.clone().or_else(in_namespace));
        }
    }

    async fn survey(&mut self) -> anyhow::Result<()> {
        let present = spawn_blocking(namespaces::list).await?.context("cannot read /proc")?;
        self.release(&present);
        self.look(present).await
    }

    pub(super) async fn stop(self) {
        self.outposts.values().for_each(|outpost| outpost.stop.cancel());
        join_all(self.outposts.into_values().map(|outpost| outpost.ended)).await;
    }

    fn release(&mut self, present: &HashMap<Id, PathBuf>) {
        self.known.retain(|id, _| present.contains_key(id));
        self.outposts.retain(|id, outpost| {
            if !present.contains_key(id) {
                outpost.stop.cancel();
            }
            let fault = match outpost.ended.try_recv() {
                Err(oneshot::error::TryRecvError::Empty) => return true,
                Ok(Ok(())) => None,
                Ok(Err(error)) => Some(format!("network namespace {id}: {error:#}")),
                Err(_) => Some(super::CRASHED.into()),
            };
            if let Some(known) = self.known.get_mut(id) {
                if fault.is_some() && fault != known.fault {
                    warn!(fault, "cannot serve a cache that was found");
                }
                known.next_look =
                    Moment::now() + if fault.is_some() { LATER_INTERVAL } else { Duration::ZERO };
                known.fault = fault;
            }
            false
        });
    }

    async fn look(&mut self, present: HashMap<Id, PathBuf>) -> anyhow::Result<()> {
        for (id, process) in present {
            let now = Moment::now();
            let known =
                self.known.entry(id).or_insert(Known { since: now, next_look: now, fault: None });
            if now < known.next_look {
                continue;
            } else if now.since(known.since) > YOUTH {
                known.next_look = now + LATER_INTERVAL.mul_f64(0.5 + fastrand::f64() / 2.0);
            }
            let look = move || Some((Place::open(id, &process)?, probe::listeners(&process).ok()?));
            let Some((place, listeners)) = spawn_blocking(look).await? else {
                continue;
            };
            let caches: Vec<_> =
                self.config.caches.iter().filter_map(|it| served(it, &listeners)).collect();
            let is_full = self.outposts.len() >= MAX_POSTS;
            match self.outposts.get(&id) {
                // A second server has started there. The next look finds both.
                Some(outpost) if caches.iter().any(|it| !outpost.ports.contains(&it.port)) => {
                    outpost.stop.cancel();
                }
                Some(_) => known.fault = None,
                None if caches.is_empty() => known.fault = None,
                None if is_full => {
                    known.fault = Some(format!("more than {MAX_POSTS} namespaces have a cache"));
                }
                None => {
                    let outpost = self.found(place, caches).context("cannot start a thread")?;
                    self.outposts.insert(id, outpost);
                }
            }
        }
        Ok(())
    }

    fn found(&self, place: Place, caches: Vec<Cache>) -> std::io::Result<Outpost> {
        let (end, ended) = oneshot::channel();
        let ports = caches.iter().map(|cache| cache.port).collect();
        let outpost =
            Outpost { ports, stop: CancellationToken::new(), ended, findings: Arc::default() };
        let config = Config { caches, ..self.config.clone() };
        let (common, outlooks) = (self.common.clone(), self.outlooks.clone());
        let (stop, findings) = (outpost.stop.clone(), outpost.findings.clone());
        let surged = self.surged.clone();
        let report = move |new: Findings| {
            let is_early = new.is_early;
            *findings.lock() = new;
            if is_early {
                surged.notify_one();
            }
        };
        let run = move || {
            let serve = serve(place, config, (&common, &outlooks), report, stop);
            Builder::new_current_thread().enable_all().build()?.block_on(serve)
        };
        thread::Builder::new().name("outpost".into()).spawn(move || end.send(run()))?;
        Ok(outpost)
    }
}

/// The cache, at an address where it listens in a namespace that has these `listeners`.
fn served(cache: &Cache, listeners: &[SocketAddr]) -> Option<Cache> {
    let ips = listeners.iter().filter(|it| it.port() == cache.port).map(SocketAddr::ip);
    let host = match ips.min()? {
        ip if !ip.is_unspecified() => ip.to_canonical().to_string(),
        ip if ip.is_ipv4() => "127.0.0.1".into(),
        _ => "::1".into(),
    };
    let mut cache = cache.clone();
    cache.addresses = vec![Address { host: host.into(), port: cache.port }];
    Some(cache)
}

async fn serve(
    place: Place,
    mut config: Config,
    (common, outlooks): (&Common, &Outlooks),
    report: impl FnMut(Findings) + Send + 'static,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (address, pod) = place.enter().context("cannot enter it")?;
    if let Some(pod) = pod {
        config.interfaces.clear();
        config
            .caches
            .iter_mut()
            .for_each(|cache| cache.name = format!("{}/{pod}", cache.name).into());
    }
    let mut post = Post::start(&config, common, report).await?;
    let mut outlook: Outlook = post.outlook.clone();
    if let Some(address) = address {
        // The API is in another namespace.
        outlook.caches.iter_mut().for_each(|it| it.addresses[0].host = address.to_string().into());
    }
    let outlook = Arc::new(outlook);
    outlooks.add(outlook.clone());
    config.caches.iter().for_each(|cache| info!(cache = %cache.name, "found"));
    let outcome = stop.run_until_cancelled(post.supervise()).await.unwrap_or(Ok(()));
    outlooks.remove(&outlook);
    post.stop().await;
    config.caches.iter().for_each(|cache| info!(cache = %cache.name, "released"));
    outcome
}
