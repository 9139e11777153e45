//! The proxy's CPU time per request, beside its peers' and Redis's own.

use std::time::Instant;

use hotkey_tests::{Agent, Host, Server};

use super::{
    chart, cores,
    peers::Peers,
    table::{Samples, heading, row},
    workload::{SHAPES, Shape, Workload},
};

/// Whatever is measured has the first core. The load has the second.
const MEASURED: &str = "taskset --cpu-list 0";
const CONNECTIONS: usize = 50;
const NAMES: [&str; 4] = ["Redis alone", "hotkey", "twemproxy", "Envoy"];

#[derive(Clone, Copy)]
enum Load {
    /// A name, what `redis-benchmark` is to send, and the depth of its pipeline.
    Uniform(&'static str, &'static str, usize),
    Shaped(Shape),
}

const HOT: &str = "GET hot";
const COLD: &str = "-r 1000000 GET key:__rand_int__";
const LOADS: [Load; 7] = [
    Load::Uniform("Hot", HOT, 1),
    Load::Uniform("Hot", HOT, 16),
    Load::Uniform("Cold", COLD, 1),
    Load::Uniform("Cold", COLD, 16),
    Load::Shaped(SHAPES[2]),
    Load::Shaped(SHAPES[4]),
    Load::Shaped(SHAPES[5]),
];

/// Returns a chart of the result.
pub(super) fn run(peers: &Peers, rounds: u8) -> anyhow::Result<String> {
    let host = Host::isolated();
    let redis = Server::redis(&host);
    host.run(&format!("taskset --all-tasks --pid --cpu-list 0 {}", redis.process.id()));
    host.connect("127.0.0.1:6379").call(&format!("SET hot {}", "x".repeat(100)));
    let mut command = host.command_line(MEASURED);
    command
        .arg(Agent::binary())
        .args("run --attach none --cache redis://127.0.0.1 --proxy 127.0.0.1:7000".split(' '));
    let agent = Agent::spawn(&host, &mut command);
    agent.promote("hot", "local_cache");
    let (twemproxy, envoy) =
        (peers.twemproxy((&host, MEASURED), 7001)?, peers.envoy((&host, MEASURED), 7002)?);
    let subjects = [
        (6379, &redis.process),
        (7000, &agent.process),
        (7001, &twemproxy.process),
        (7002, &envoy.process),
    ];

    let columns = [
        "Load",
        "Process",
        "CPU, ns/request",
        "Over the better peer's",
        "Requests/s",
        "p50, ms",
        "p99, ms",
    ];
    heading("The proxy beside its peers", &columns);
    let mut ratios = Vec::new();
    for load in LOADS {
        let mut samples = <[[Samples; 5]; 4]>::default();
        for _ in 0..rounds {
            let figures = subjects.map(|(port, process)| {
                let before = process.cpu_time();
                let [rate, p50, p99] = load.send(&host, port);
                [
                    (process.cpu_time() - before).as_nanos() as f64 / load.count() as f64,
                    rate,
                    p50,
                    p99,
                ]
            });
            let better_peer = figures[2][0].min(figures[3][0]);
            for (samples, [cpu, rate, p50, p99]) in samples.iter_mut().zip(figures) {
                samples
                    .iter_mut()
                    .zip([cpu, cpu / better_peer, rate, p50, p99])
                    .for_each(|(all, one)| all.push(one));
            }
        }
        ratios.push((load.name(), samples.each_ref().map(|it| it[1].median())));
        for (name, [cpu, ratio, rate, p50, p99]) in NAMES.into_iter().zip(samples) {
            let medians = [(rate, 0), (p50, 2), (p99, 2)]
                .map(|(it, decimals)| format!("{:.decimals$}", it.median()));
            row(&[&[load.name(), name.into(), cpu.spread(0), ratio.spread(2)][..], &medians]
                .concat());
        }
    }
    Ok(chart::bars("CPU time per request, over the better peer's (less is better)", NAMES, &ratios))
}

impl Load {
    fn name(self) -> String {
        match self {
            Self::Uniform(name, _, 1) => name.into(),
            Self::Uniform(name, _, depth) => format!("{name}, pipeline of {depth}"),
            Self::Shaped(shape) => format!("Cluster {}", shape.cluster),
        }
    }

    fn count(self) -> usize {
        if matches!(self, Self::Uniform(_, _, 2..)) { 400_000 } else { 50_000 }
    }

    /// Returns requests per second, and p50 and p99 in milliseconds.
    fn send(self, host: &Host, port: u16) -> [f64; 3] {
        match self {
            Self::Uniform(_, request, depth) => {
                let report = host.run(&format!(
                    "taskset --cpu-list 1 redis-benchmark --csv -p {port} -c {CONNECTIONS} -P {depth} -n {} {request}",
                    self.count()
                ));
                let cells: Vec<_> = report.lines().last().unwrap_or_default().split(',').collect();
                [1, 4, 6].map(|at| cells[at].trim_matches('"').parse().expect("a number"))
            }
            Self::Shaped(shape) => cores::on(1, || send_shaped(host, port, shape, self.count())),
        }
    }
}

/// Goes round the connections, each of which has one request under way.
fn send_shaped(host: &Host, port: u16, shape: Shape, count: usize) -> [f64; 3] {
    let mut workload = Workload::new(shape);
    let requests: Vec<_> = (0..count).map(|_| workload.draw().1).collect();
    let connect = |_| (host.connect(&format!("127.0.0.1:{port}")), None::<Instant>);
    let mut clients: Vec<_> = (0..CONNECTIONS).map(connect).collect();
    let (start, mut millis) = (Instant::now(), Vec::new());
    for turn in 0..count + CONNECTIONS {
        let (client, sent) = &mut clients[turn % CONNECTIONS];
        if let Some(sent) = sent.take() {
            assert_ne!(client.reply()[0], b'-');
            millis.push(sent.elapsed().as_secs_f64() * 1e3);
        }
        if let Some(request) = requests.get(turn) {
            *sent = Some(Instant::now());
            client.send(request);
        }
    }
    let rate = count as f64 / start.elapsed().as_secs_f64();
    let millis = Samples::from(millis);
    [rate, millis.median(), millis.quantile(0.99)]
}
