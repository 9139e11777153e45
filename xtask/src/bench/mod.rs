//! Benchmarks. Each runs hotkey and its peer in turn, several times, and reports ratios.

mod aggregator;
mod bystander;
mod chart;
mod cores;
mod fleet;
mod footprint;
mod latency;
mod onset;
mod peers;
mod precision;
mod probe;
mod proxy;
mod spreading;
mod staleness;
mod table;
mod workload;

use std::path::PathBuf;

use clap::ValueEnum;
use xshell::Shell;

use crate::setup;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// How often each measurement is repeated
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// Where to write the proxy's result as an SVG chart
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,
    /// Which benchmarks to run [default: all]
    only: Vec<Benchmark>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// The probe's time beside Redis's own
    Probe,
    /// Its time on a packet for another port, beside an empty program's
    Bystander,
    /// The busiest keys and their rates, beside exact counts
    Precision,
    /// How soon a new hot key is answered locally
    Onset,
    /// The agent's CPU time and memory while it watches, and for each idle connection
    Footprint,
    /// The proxy's CPU time beside twemproxy's and Envoy's
    Proxy,
    /// One client's round trips, through the proxy and past it
    Latency,
    /// How long a write that bypasses the proxy stays unseen
    Staleness,
    /// How soon three agents find a key, agree on an order, and hear of a write
    Fleet,
    /// What up to 1,000 simulated agents cost their aggregator
    Aggregator,
    /// The busiest node's share of a key that is combined, split or replicated
    Spreading,
}

pub(crate) fn run(shell: &Shell, flags: &Flags) -> anyhow::Result<()> {
    let chosen = if flags.only.is_empty() { Benchmark::value_variants() } else { &flags.only };
    if chosen.contains(&Benchmark::Aggregator) && !setup::is_rerun() {
        aggregator::build(shell)?;
    }
    setup::rerun_with_agent(shell, &["memcached"])?;
    for benchmark in chosen {
        match benchmark {
            Benchmark::Probe => probe::run(flags.rounds)?,
            Benchmark::Bystander => {
                bystander::run(
                    &shell.current_dir().join("hotkey-agent/ebpf/hotkey.o"),
                    flags.rounds,
                )?;
            }
            Benchmark::Precision => precision::run(flags.rounds),
            Benchmark::Onset => onset::run(flags.rounds),
            Benchmark::Footprint => footprint::run(flags.rounds)?,
            Benchmark::Proxy => {
                let chart = proxy::run(&peers::Peers::fetch(shell)?, flags.rounds)?;
                flags.chart.iter().try_for_each(|path| shell.write_file(path, &chart))?;
            }
            Benchmark::Latency => latency::run(flags.rounds),
            Benchmark::Staleness => staleness::run(flags.rounds),
            Benchmark::Spreading => spreading::run(flags.rounds),
            Benchmark::Fleet => fleet::run(flags.rounds),
            Benchmark::Aggregator => aggregator::run(flags.rounds),
        }
    }
    Ok(())
}
