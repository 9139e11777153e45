//! The agent's busiest keys beside exact counts of what was sent.

use std::{
    collections::HashMap,
    mem,
    time::{Duration, Instant},
};

use hotkey_tests::{Agent, Host, Server, eventually, pace};

use super::{
    table::{Samples, heading, row},
    workload::{SHAPES, Shape, Workload},
};

const RATE: u32 = 100_000;
const TOP: usize = 100;
/// How many windows a rate is the mean of.
const SPAN: u64 = 5;
const REST: Duration = Duration::from_millis(100);

pub(super) fn run(rounds: u8) {
    let columns = [
        "Shape",
        "α",
        "Rank 100, requests/s",
        "Top-100 precision, %",
        "Hot keys",
        "Their worst rate error, %",
    ];
    heading("Precision", &columns);
    for shape in SHAPES.into_iter().filter(|shape| shape.alpha >= 0.99) {
        let [last, precision, hot, error] = measure(shape, rounds);
        let name = [format!("Cluster {}", shape.cluster), format!("{:.2}", shape.alpha)];
        let (last, hot) = (format!("{:.1}", last.median()), format!("{:.0}", hot.median()));
        row(&[&name[..], &[last, precision.spread(0), hot, error.spread(2)]].concat());
    }
}

/// The load rests just before every fifth window ends, so it is known which requests a rate covers.
fn measure(shape: Shape, rounds: u8) -> [Samples; 4] {
    let (host, application) = Host::pair();
    let _redis = Server::redis(&host);
    let agent = Agent::start(&host, "");
    let (mut client, mut workload) = (application.connect("192.0.2.1:6379"), Workload::new(shape));
    client.send("CLIENT REPLY OFF\r\n");
    let windows = || agent.get("/status")["windows"].as_u64().expect("a count");
    let (first, mut samples) = (windows() + 1, <[Samples; 4]>::default());
    eventually(windows, |&now| now >= first);
    let mut start = Instant::now();
    for round in 0..=u64::from(rounds) {
        let mut exact = HashMap::new();
        pace(RATE, Duration::from_secs(SPAN) - REST, |due| {
            let (ranks, requests): (Vec<_>, Vec<_>) = (0..due).map(|_| workload.draw()).unzip();
            client.send(requests.concat());
            ranks.into_iter().for_each(|rank| *exact.entry(rank).or_insert(0.0) += 1.0);
            true
        });
        eventually(windows, |&now| now >= first + SPAN * (round + 1));
        let seconds = mem::replace(&mut start, Instant::now()).elapsed().as_secs_f64();
        let listed = list(&agent);
        exact.values_mut().for_each(|count| *count /= seconds);
        // The first round has the load's onset in it.
        if round > 0 {
            samples.iter_mut().zip(judge(&exact, &listed)).for_each(|(all, one)| all.push(one));
        }
    }
    samples
}

/// Ranks, with the rates that the agent gives them.
type Listed = Vec<(usize, f64)>;

fn list(agent: &Agent) -> Listed {
    let entry = |key: &serde_json::Value| {
        Some((key["raw_key"].as_str()?.parse().ok()?, key["frequency"].as_f64()?))
    };
    let top = agent.get(&format!("/top?limit={TOP}"));
    top["keys"].as_array().into_iter().flatten().filter_map(entry).collect()
}

/// A key that ties with the last of the true top belongs to it.
fn judge(exact: &HashMap<usize, f64>, listed: &Listed) -> [f64; 4] {
    const THRESHOLD: f64 = 1000.0;
    let mut rates: Vec<f64> = exact.values().copied().collect();
    rates.sort_by(|a, b| b.total_cmp(a));
    let (last, truth) = (rates[TOP - 1], |rank| exact.get(&rank).copied().unwrap_or(0.0));
    let right = listed.iter().filter(|(rank, _)| truth(*rank) >= last).count();
    let given = |rank| listed.iter().find(|it| it.0 == rank).map_or(0.0, |it| it.1);
    let hot = exact.iter().filter(|(_, rate)| **rate >= THRESHOLD);
    let errors: Vec<_> =
        hot.map(|(&rank, rate)| 100.0 * (given(rank) / rate - 1.0).abs()).collect();
    [
        last,
        100.0 * right as f64 / TOP as f64,
        errors.len() as f64,
        errors.into_iter().fold(0.0, f64::max),
    ]
}
