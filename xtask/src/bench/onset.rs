//! How long a new hot key goes unmitigated.

use std::{
    thread,
    time::{Duration, Instant},
};

use hotkey_tests::{Agent, Host, Load, Server, eventually};

use super::table::{Samples, heading, row};

/// Ten times the default threshold.
const RATE: u32 = 10_000;

pub(super) fn run(rounds: u8) {
    heading("Onset", &["Counted by", "Keys", "Until the first local hit, ms"]);
    let ways = [
        ("The probe", "--steer", "192.0.2.1:6379"),
        ("The proxy", "--attach none --proxy 192.0.2.1:7000", "192.0.2.1:7000"),
    ];
    for (counter, flags, address) in ways {
        let (host, application) = Host::pair();
        let _redis = Server::redis(&host);
        let agent = Agent::start(&host, &format!("--cache redis://127.0.0.1 {flags}"));
        agent.totals();
        let (mut millis, keys) = (Samples::default(), 8 * u32::from(rounds));
        for key in 0..keys {
            // An onset may lie anywhere in a window.
            thread::sleep(Duration::from_millis(fastrand::u64(..500)));
            let start = Instant::now();
            let _load = Load::redis(&application, address, &format!("GET {key}"), RATE);
            let stats = || agent.request(&format!("GET /hotkeys/{key}/stats"), &[], "").json();
            eventually(stats, |stats| stats["outcomes"]["hit"].as_u64() > Some(0));
            millis.push(start.elapsed().as_secs_f64() * 1e3);
        }
        row(&[counter.into(), keys.to_string(), millis.spread(0)]);
    }
}
