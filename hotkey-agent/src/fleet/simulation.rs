//! Agents that have no traffic, and report made-up rates with the real code.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::Context;
use arc_swap::ArcSwap;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::{
    runtime::Builder,
    time::{interval, sleep},
};

use super::{Aggregator, Identity, Local};
use crate::{
    config::AggregatorUrl,
    detect::{Findings, Load, Policy, Rate, WINDOW},
    dial::Dialer,
    key::{Key, KeyId},
    registry::Registry,
};

const CACHE: &str = "simulated";
const THRESHOLD: u32 = 1000;
/// How many keys each agent has rates for.
const KEYS: usize = 1000;
/// No key is nearer to the threshold than this factor.
const MARGIN: f64 = 1.1;

/// Runs for `duration`. Each window it prints how many agents are connected and list just the hot
/// keys, and the fleet's rate for the hottest over the true one.
///
/// Rates follow Zipf's law and are spread evenly, so every agent reports every hot key.
pub fn run(
    url: &str,
    (agents, hot_keys): (usize, usize),
    duration: Duration,
) -> anyhow::Result<()> {
    let url = AggregatorUrl::try_from(url.to_owned()).map_err(anyhow::Error::msg)?;
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let hottest = f64::from(THRESHOLD) * hot_keys as f64 * MARGIN;
    let findings = findings(hottest / agents as f64, hot_keys);
    let simulate = async {
        let (start, mut fleet) = (Instant::now(), Vec::new());
        for number in 0..agents {
            fleet.push(start_agent(number, url.clone(), findings.clone()).await);
        }
        while start.elapsed() < duration {
            sleep(WINDOW).await;
            let is_right = |it: &&Aggregator| {
                it.member().is_some_and(|member| member.store().is_some())
                    && it.local.registry.snapshot().len() == hot_keys
            };
            let rates = fleet.first().context("there is no agent")?.rates([&key(1)]).await;
            let rate = rates.get(&key(1)).map_or(0.0, |rate| rate.total());
            println!("agreed={} rate={:.3}", fleet.iter().filter(is_right).count(), rate / hottest);
        }
        Ok(())
    };
    Builder::new_current_thread().enable_all().build()?.block_on(simulate)
}

fn key(rank: usize) -> KeyId {
    KeyId { cache: CACHE.into(), key: Key::new(format!("product:{rank:08}:details").as_bytes()) }
}

fn findings(hottest: f64, hot_keys: usize) -> Findings {
    let share = |rank| if rank > hot_keys { MARGIN.powi(-2) } else { 1.0 } / rank as f64;
    let rate = |rank| Rate { reads: hottest * share(rank), ..Rate::default() };
    let slots = (0..16).map(|slot| (slot * 1000, 100)).collect();
    Findings {
        rates: Arc::new((1..=KEYS).map(|rank| (key(rank), rate(rank))).collect()),
        loads: [Load { cache: CACHE.into(), commands: 10_000, keys: 10_000, slots }].into(),
        ..Findings::default()
    }
}

async fn start_agent(number: usize, url: AggregatorUrl, findings: Findings) -> Aggregator {
    let policy = Policy { mitigated: [(CACHE.into(), false)].into(), ..Policy::plain(THRESHOLD) };
    let local = Local {
        policy: ArcSwap::from_pointee(policy).into(),
        registry: Registry::new(WINDOW).into(),
    };
    let (id, node) = (format!("{number:016x}"), format!("node-{number}"));
    let aggregator = Aggregator::in_process(local, Identity { id, node, sides: HashMap::new() });
    aggregator.join(url, Dialer::new(None, None), Vec::new()).await;
    let agent = aggregator.clone();
    tokio::spawn(async move {
        // Real agents end their windows at different times.
        sleep(WINDOW.mul_f64(fastrand::f64())).await;
        let mut windows = interval(WINDOW);
        loop {
            windows.tick().await;
            agent.report(findings.clone(), Instant::now());
        }
    });
    aggregator
}
