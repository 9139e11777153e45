//! One client's round trips: to the server, through the proxy, and to the local cache.

use std::time::Instant;

use hotkey_tests::{Client, Proxied, resp};

use super::{
    cores,
    table::{Samples, heading, row},
};

const REQUESTS: usize = 10_000;

pub(super) fn run(rounds: u8) {
    heading("Latency", &["Server", "Read", "p50, µs", "p99, µs", "p50 added, µs", "p50/direct"]);
    // Waking another core of a virtual machine can take longer than all the rest.
    cores::on(0, || {
        let redis = Proxied::redis("", "--observe");
        compare("Redis", &redis, rounds, |key| resp(["GET", key]), "$-1\r\n");
        drop(redis);
        let memcached = Proxied::memcached("", "--observe");
        compare("memcached", &memcached, rounds, |key| format!("get {key}\r\n").into(), "END\r\n");
    });
}

fn compare(server: &str, rig: &Proxied, rounds: u8, read: fn(&str) -> Vec<u8>, end: &str) {
    rig.agent.promote("hot", "local_cache");
    let mut paths = [
        ("direct", rig.direct(), read("hot")),
        ("cold, through the proxy", rig.client(), read("cold")),
        ("local hit", rig.client(), read("hot")),
    ];
    let mut results = <[[Samples; 4]; 3]>::default();
    for _ in 0..rounds {
        let times = paths.each_mut().map(|(_, client, request)| time(client, request, end));
        for (time_of_path, [p50, p99, added, ratio]) in times.iter().zip(&mut results) {
            p50.push(time_of_path.median());
            p99.push(time_of_path.quantile(0.99));
            added.push(time_of_path.median() - times[0].median());
            ratio.push(time_of_path.median() / times[0].median());
        }
    }
    let hits = rig.outcomes("hot")["hit"].as_u64().unwrap_or(0);
    assert!(hits * 100 > REQUESTS as u64 * u64::from(rounds) * 99, "the reads were not hits");
    for ((path, ..), [p50, p99, added, ratio]) in paths.iter().zip(results) {
        let added = format!("{:+.1}", added.median());
        row(&[server.into(), (*path).into(), p50.spread(1), p99.spread(0), added, ratio.spread(2)]);
    }
}

fn time(client: &mut Client, request: &[u8], end: &str) -> Samples {
    let mut micros = Samples::default();
    for _ in 0..REQUESTS {
        let start = Instant::now();
        client.exchange(request, end);
        micros.push(start.elapsed().as_secs_f64() * 1e6);
    }
    micros
}
