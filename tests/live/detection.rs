//! From load on a server to entries in `/hotkeys`.

use std::{
    thread,
    time::{Duration, Instant},
};

use hotkey_tests::{Agent, Host, Load, Server, eventually, pace, resp};

#[test]
fn a_key_at_twice_the_threshold_is_listed_within_two_windows_and_demoted_afterwards() {
    let (host, client) = Host::pair();
    let _redis = Server::redis(&host);
    let agent = Agent::start(&host, "--cooldown 1s");
    let windows = || agent.get("/status")["windows"].as_u64().unwrap();
    // No reply is awaited, so a busy server cannot slow the load.
    let mut connection = client.connect("192.0.2.1:6379");
    let requests = [resp(["GET", "hot"]).repeat(3), resp(["INCR", "hot"])].concat();

    thread::scope(|scope| {
        let (onset, start) = (windows(), Instant::now());
        scope.spawn(|| {
            pace(500, Duration::from_secs(6), |due| {
                connection.send(requests.repeat(due));
                true
            });
        });
        eventually(windows, |&now| now >= onset + 2);
        agent.await_hot("hot");
        assert_eq!(windows(), onset + 2, "after {:?}", start.elapsed());

        eventually(windows, |&now| now >= onset + 5);
        let entry = agent.await_hot("hot");
        for (field, expected) in [("frequency", 2000.0), ("reads", 1500.0), ("writes", 500.0)] {
            assert!((entry[field].as_f64().unwrap() / expected - 1.0).abs() < 0.02, "{entry}");
        }
        assert_eq!((&entry["cache"], &entry["source"]), (&"redis-6379".into(), &"auto".into()));
    });
    eventually(|| agent.hot_keys(), Vec::is_empty);
    assert_eq!(agent.metric("hotkey_promotions_total"), 1.0);
}

#[test]
fn even_load_over_a_million_keys_promotes_nothing() {
    let (host, client) = Host::pair();
    let _redis = Server::redis(&host);
    let agent = Agent::start(&host, "");
    client.run("redis-benchmark -h 192.0.2.1 -q -t get -n 4096000 -r 1000000 -c 4 -P 256");
    assert_eq!(agent.totals()["keys"], 4_096_000);
    assert_eq!(agent.metric("hotkey_promotions_total"), 0.0);
}

#[test]
fn a_surge_is_promoted_before_its_window_ends_by_the_probe_and_by_the_proxy() {
    let proxy = "--attach none --cache redis://127.0.0.1 --proxy 127.0.0.1:7000";
    for (flags, address) in [("", "127.0.0.1:6379"), (proxy, "127.0.0.1:7000")] {
        let host = Host::isolated();
        let _redis = Server::redis(&host);
        let agent = Agent::start(&host, &format!("--threshold 100 {flags}"));
        let windows = || agent.get("/status")["windows"].take();
        let mut keys = 0..;
        // A busy machine may need more than one try. Without alarms, none would succeed.
        let is_early = || {
            let (key, before) = (keys.next().unwrap().to_string(), windows());
            let _load = Load::redis(&host, address, &format!("GET {key}"), 1000);
            agent.await_hot(&key);
            windows() == before
        };
        eventually(is_early, |&it| it);
    }
}
