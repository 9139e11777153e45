//! The kernel's counting code on simulated CPUs, through to the registry.

use std::{sync::Arc, time::Instant};

use bytemuck::Zeroable;
use hotkey_common::{Access, Candidates, KeyBuf, Sketch, Tally};

use super::*;
use crate::{fleet::Local, key::Key, registry::Registry};

const SEED: u64 = 0x5eed_1234_abcd_0987;
const THRESHOLD: u32 = 1000;
const HOT: u64 = u64::MAX;

struct Host {
    candidates: Box<Candidates>,
    tallies: Vec<Tally>,
    sketches: Vec<Sketch>,
    harvester: Harvester,
    sliding: SlidingRates,
    aggregator: Local,
    registry: Arc<Registry>,
    rates: Rates,
    random: fastrand::Rng,
    start: Instant,
    elapsed: Duration,
}

fn id(key: u64) -> KeyId {
    KeyId { cache: "cache".into(), key: Key::new(&key.to_le_bytes()) }
}

impl Host {
    fn new(cpus: usize) -> Self {
        let registry = Arc::new(Registry::new(WINDOW));
        let policy = Policy::plain(THRESHOLD);
        Self {
            candidates: bytemuck::zeroed_box(),
            tallies: vec![Tally::zeroed(); cpus],
            sketches: vec![Sketch::zeroed(); cpus],
            harvester: Harvester::new(SEED, vec!["cache".into()], Duration::ZERO),
            sliding: SlidingRates::default(),
            aggregator: Local {
                policy: arc_swap::ArcSwap::from_pointee(policy).into(),
                registry: registry.clone(),
            },
            registry,
            rates: Rates::new(),
            random: fastrand::Rng::with_seed(7),
            start: Instant::now(),
            elapsed: Duration::ZERO,
        }
    }

    /// One second of evenly spaced requests, each on a random CPU.
    fn second(
        &mut self,
        requests: u32,
        mut key: impl FnMut(u32, &mut fastrand::Rng) -> Option<u64>,
    ) {
        for number in 0..requests {
            let Some(key) = key(number, &mut self.random) else {
                continue;
            };
            let cpu = self.random.usize(..self.tallies.len());
            let key = KeyBuf::new(&key.to_le_bytes());
            let tag = Candidates::tag(SEED, 0, &key);
            let clock = || (self.elapsed + WINDOW * number / requests).as_nanos() as u64;
            let consider =
                || self.candidates.consider(tag, (0, &key), &mut self.sketches[cpu], clock);
            self.candidates.count(tag, Access::Read, &mut self.tallies[cpu], consider);
        }
        self.elapsed += WINDOW;
        self.sketches.fill(Sketch::zeroed());
        let window =
            self.harvester.harvest(&self.candidates, (&self.tallies, &[]), THRESHOLD, self.elapsed);
        self.rates = self.sliding.advance(window, THRESHOLD);
        self.aggregator.decide(&self.rates, self.start + self.elapsed);
    }

    fn steady(&mut self, seconds: u32, rate: u32) {
        (0..seconds).for_each(|_| self.second(rate, |_, _| Some(HOT)));
    }

    fn hot_keys(&self) -> Vec<KeyId> {
        self.registry.snapshot().keys().cloned().collect()
    }

    #[track_caller]
    fn assert_hot_at(&self, expected: f64) {
        assert_eq!(self.hot_keys(), [id(HOT)]);
        let rate = self.rates[&id(HOT)].total();
        assert!((rate / expected - 1.0).abs() < 0.02, "{rate} for {expected}");
    }
}

#[test]
fn a_key_spread_over_64_cpus_is_found_under_a_million_requests_a_second() {
    let mut host = Host::new(64);
    let noise = |random: &mut fastrand::Rng| random.u64(..1_000_000);
    host.second(1_000_000, |_, random| Some(noise(random)));
    assert_eq!(host.hot_keys(), []);
    for _ in 0..2 {
        // Only a tenth over the threshold: 17 requests on each CPU.
        host.second(1_001_000, |n, random| Some(if n % 910 == 0 { HOT } else { noise(random) }));
    }
    host.assert_hot_at(1100.0);
}

#[test]
fn even_load_of_any_breadth_promotes_nothing_and_hides_nothing() {
    for keys in [3_000, 50_000, 1_000_000] {
        let mut host = Host::new(1);
        host.second(1_000_000, |_, random| Some(random.u64(..keys)));
        assert_eq!(host.hot_keys(), []);
        for first in [600_000, 0] {
            host.second(1_000_000, |n, random| {
                Some(if n >= first && n % 500 == 0 { HOT } else { random.u64(..keys) })
            });
        }
        host.assert_hot_at(2000.0);
    }
}

#[test]
fn the_rate_is_right_from_the_first_listing_wherever_the_onset_falls() {
    for onset in (0..2000).step_by(130) {
        let mut host = Host::new(2);
        host.steady(1, 1);
        host.second(2000, |number, _| (number >= onset).then_some(HOT));
        if onset <= 1000 {
            host.assert_hot_at(2000.0);
        }
        for _ in 0..6 {
            host.steady(1, 2000);
            host.assert_hot_at(2000.0);
        }
    }
}

#[test]
fn a_burst_under_the_threshold_is_not_promoted() {
    let mut host = Host::new(1);
    host.second(100_000, |number, _| (number > 99_100).then_some(HOT));
    assert_eq!(host.hot_keys(), []);
    assert_eq!(host.rates[&id(HOT)].reads, 899.0);
}

#[test]
fn a_hot_key_stays_until_it_has_been_cool_for_the_cooldown() {
    let mut host = Host::new(1);
    host.steady(10, 990);
    assert_eq!(host.hot_keys(), []);
    host.steady(1, 1500);
    host.steady(30, 600);
    host.assert_hot_at(600.0);
    host.steady(4, 0);
    assert_eq!(host.hot_keys(), [id(HOT)]);
    host.steady(1, 0);
    assert_eq!(host.hot_keys(), []);
    assert!(host.rates.is_empty());
    assert_eq!(host.registry.changes().promotions, 1);
}

#[test]
fn five_hundred_hot_keys_are_all_found() {
    let mut host = Host::new(4);
    for _ in 0..2 {
        host.second(1_000_000, |n, random| match n % 1000 {
            ..600 => Some(u64::from(n / 1000 * 600 + n % 1000) % 500),
            _ => Some(random.u64(1000..1_000_000)),
        });
    }
    assert_eq!(host.hot_keys().len(), 500);
}

#[test]
fn shards_are_added_at_once_and_taken_away_with_room_to_spare() {
    let cases =
        [(0.0, 1, 2), (201.0, 2, 4), (401.0, 4, 8), (399.0, 8, 8), (260.0, 8, 4), (1e12, 2, 1024)];
    for (rate, current, expected) in cases {
        assert_eq!(split_factor(rate, 100, current), expected, "{rate} with {current}");
    }
}

#[test]
fn a_rare_key_does_not_outrank_a_commoner_one_for_having_just_come() {
    let mut host = Host::new(1);
    (0..3).for_each(|_| host.second(1, |_, _| Some(1)));
    host.second(0, |_, _| None);
    host.second(1, |_, _| Some(2));
    let [common, rare] = [1, 2].map(|key| host.rates[&id(key)]);
    assert_eq!([common.total(), rare.total()], [0.6, 0.2]);
    assert!((rare.measured_from_onset().total() - 1.0).abs() < 1e-9);
}

#[test]
fn an_alarm_finds_a_surge_but_neither_a_short_burst_nor_a_steady_key() {
    // Requests in each of ten milliseconds, for how many of those, and when that is found.
    for (each, steps, expected) in
        [(100, 90, Some(10)), (20, 90, Some(50)), (300, 3, None), (9, 90, None)]
    {
        let (mut host, key) = (Host::new(4), KeyBuf::new(&HOT.to_le_bytes()));
        host.steady(2, 0);
        let Host { candidates, tallies, sketches, harvester, .. } = &mut host;
        let (tag, mut is_watching) = (Candidates::tag(SEED, 0, &key), false);
        let found = (1..100).find_map(|step| {
            for cpu in (0..each).filter(|_| step <= steps).map(|number| number % 4) {
                let consider = || candidates.consider(tag, (0, &key), &mut sketches[cpu], || 0);
                is_watching |= candidates.count(tag, Access::Read, &mut tallies[cpu], consider);
            }
            let now = 2 * WINDOW + WINDOW * step / 100;
            let surges =
                is_watching.then(|| harvester.glance(candidates, tallies, THRESHOLD, now))?;
            is_watching = surges.is_watching;
            surges.rates.first().map(|(_, rate)| (step, rate.total().round()))
        });
        assert_eq!(found.map(|it| it.1), expected.map(|_| each as f64 * 100.0), "{each}");
        assert!(found.zip(expected).is_none_or(|((step, _), due)| (due..=due + 1).contains(&step)));
    }
}
