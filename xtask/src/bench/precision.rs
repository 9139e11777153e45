//! The agent's busiest keys beside exact counts of what was sent.

use std::{
    collections::HashMap,
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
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
        let mut samples = <[Samples; 4]>::default();
        let (sent, looks) = observe(shape, rounds);
        for pair in looks.windows(2) {
            let span = pair[0].0..pair[1].0;
            let mut exact = HashMap::new();
            for (_, rank) in sent.iter().filter(|(at, _)| span.contains(at)) {
                *exact.entry(*rank).or_insert(0.0) += 1.0 / (span.end - span.start).as_secs_f64();
            }
            samples.iter_mut().zip(judge(&exact, &pair[1].1)).for_each(|(all, one)| all.push(one));
        }
        let [last, precision, hot, error] = samples;
        let name = [format!("Cluster {}", shape.cluster), format!("{:.2}", shape.alpha)];
        let [last, hot] =
            [(last, 1), (hot, 0)].map(|(it, decimals)| format!("{:.decimals$}", it.median()));
        row(&[&name[..], &[last, precision.spread(0), hot, error.spread(2)]].concat());
    }
}

/// Ranks, with the rates that the agent gives them.
type Listed = Vec<(usize, f64)>;
type Timed<T> = Vec<(Instant, T)>;

/// When each rank was asked for, and what the agent listed at the end of every fifth window.
fn observe(shape: Shape, rounds: u8) -> (Timed<usize>, Timed<Listed>) {
    let (host, application) = Host::pair();
    let _redis = Server::redis(&host);
    let agent = Agent::start(&host, "");
    let (mut client, mut workload) = (application.connect("192.0.2.1:6379"), Workload::new(shape));
    client.send("CLIENT REPLY OFF\r\n");
    let (mut sent, is_over) = (Vec::new(), AtomicBool::new(false));
    let looks = thread::scope(|scope| {
        scope.spawn(|| {
            pace(RATE, Duration::from_secs(SPAN * (u64::from(rounds) + 2)), |due| {
                let (ranks, requests): (Vec<_>, Vec<_>) = (0..due).map(|_| workload.draw()).unzip();
                let now = Instant::now();
                client.send(requests.concat());
                sent.extend(ranks.into_iter().map(|rank| (now, rank)));
                !is_over.load(SeqCst)
            });
        });
        let windows = || agent.get("/status")["windows"].as_u64().expect("a count");
        let first = windows() + 3;
        let look = |round| {
            eventually(windows, |&now| now >= first + SPAN * round);
            (Instant::now(), list(&agent))
        };
        let looks = (0..=rounds.into()).map(look).collect();
        is_over.store(true, SeqCst);
        looks
    });
    (sent, looks)
}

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
