//! The tests' soak, for as long as is asked, with the release agent.

use std::time::{Duration, Instant};

use hotkey_tests::soak::{self, Round};
use xshell::Shell;

use crate::setup;

#[derive(clap::Args)]
pub(crate) struct Flags {
    /// No round starts after this long. One takes about ten seconds
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    time: Duration,
    /// Decides the order of the faults, and the requests [default: random]
    #[arg(long)]
    seed: Option<u64>,
}

pub(crate) fn run(shell: &Shell, flags: &Flags) -> anyhow::Result<()> {
    setup::rerun_with_agent(shell, &["memcached", "nftables"])?;
    let (seed, start) = (flags.seed.unwrap_or_else(|| fastrand::u64(..)), Instant::now());
    println!("Seed {seed}\n");
    println!("seconds    replies unanswered       hits     pooled promotions   kB descriptors BPF");
    let rounds = soak::run(flags.time, seed, |round| {
        let Round {
            replies, unanswered, hits, pooled, promotions, descriptors, bpf_objects, ..
        } = round;
        let (seconds, kilobytes) = (start.elapsed().as_secs(), round.memory / 1000);
        println!(
            "{seconds:7} {replies:10} {unanswered:10} {hits:10} {pooled:10} {promotions:9} \
             {kilobytes:5} {descriptors:11} {bpf_objects:3}"
        );
    });
    println!("\n{} rounds: no wrong reply, no lost write and no growth.", rounds.len());
    Ok(())
}
