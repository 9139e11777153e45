//! The agent's own CPU time and memory.

use std::time::Instant;

use hotkey_tests::{Agent, Client, Host, Proxied, Server};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

use super::table::{Samples, heading, row};

const IDLE_CONNECTIONS: u64 = 10_000;
/// The agent needs two descriptors for each client, and these for itself.
const SPARE_DESCRIPTORS: u64 = 128;

pub(super) fn run(rounds: u8) -> anyhow::Result<()> {
    watching(rounds);
    idle(rounds)
}

fn watching(rounds: u8) {
    let columns =
        ["Distinct keys", "Requests/s", "CPU, % of a core", "Over Redis's", "Resident, MB"];
    heading("An agent that only watches", &columns);
    for keys in [100_000, 1_000_000, 10_000_000] {
        const REQUESTS: u32 = 6_000_000;
        let (host, application) = Host::pair();
        let (redis, agent) = (Server::redis(&host), Agent::start(&host, ""));
        let [mut rate, mut cpu, mut ratio, mut memory] = <[Samples; 4]>::default();
        for _ in 0..rounds {
            let times = || [&agent.process, &redis.process].map(|it| it.cpu_time().as_secs_f64());
            let (start, before) = (Instant::now(), times());
            application.run(&format!(
                "redis-benchmark -h 192.0.2.1 -q -t get -P 64 -n {REQUESTS} -r {keys}"
            ));
            let (seconds, after) = (start.elapsed().as_secs_f64(), times());
            rate.push(f64::from(REQUESTS) / seconds);
            cpu.push(100.0 * (after[0] - before[0]) / seconds);
            ratio.push((after[0] - before[0]) / (after[1] - before[1]));
            memory.push(agent.process.memory("VmRSS") as f64 / 1e6);
        }
        let rate = format!("{:.0}", rate.median());
        row(&[
            keys.to_string(),
            rate,
            cpu.spread(2),
            format!("{:.4}", ratio.median()),
            memory.spread(1),
        ]);
    }
}

fn idle(rounds: u8) -> anyhow::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let count = IDLE_CONNECTIONS.min((most - SPARE_DESCRIPTORS) / 2);
    heading("Idle connections", &["Connections", "The agent, kB each", "Redis, kB each"]);
    let mut sizes = <[Samples; 2]>::default();
    for _ in 0..rounds {
        let rig = Proxied::redis(&format!("--maxclients {}", count + 32), "");
        let resident = || [&rig.agent.process, &rig.server.process].map(|it| it.memory("VmRSS"));
        let before = resident();
        let open = |_| {
            let mut client = rig.client();
            client.repeat("SET key value", 1);
            client.repeat("GET key", 1);
            client
        };
        let _clients: Vec<Client> = (0..count).map(open).collect();
        for ((size, before), after) in sizes.iter_mut().zip(before).zip(resident()) {
            size.push((after - before) as f64 / count as f64 / 1e3);
        }
    }
    row(&[count.to_string(), sizes[0].spread(1), sizes[1].spread(1)]);
    Ok(())
}
