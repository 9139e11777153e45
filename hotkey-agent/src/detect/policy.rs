//! When a key becomes hot, what is done about it, and when it stops being so.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use super::{KeyCount, Rate, Rates};
use crate::{
    key::{KeyId, cache_names},
    registry::{Lease, MAX_SPLIT_FACTOR, Mitigation, Rules},
};

/// A write costs a cached key about four further commands, so caching needs more reads than that.
const READS_PER_WRITE_TO_CACHE: f64 = 10.0;
const READS_PER_WRITE_TO_KEEP_CACHING: f64 = 5.0;

const NOISE_DIVISOR: u64 = 32;

const HEADROOM_TO_SHRINK: f64 = 1.5;

/// Promotes at the threshold, and demotes after `cooldown` under half of it.
pub(crate) struct Policy {
    pub(crate) threshold: u32,
    /// Of reply bytes. It may be infinite.
    pub(crate) byte_threshold: f64,
    pub(crate) cooldown: Duration,
    pub(crate) rules: Rules,
    /// The caches whose keys are mitigated automatically, and whether they can be spread.
    pub(crate) mitigated: HashMap<Arc<str>, bool>,
    pub(crate) node_capacity: u32,
}

impl Policy {
    /// The defaults, for an agent that mitigates nothing.
    #[cfg(any(test, feature = "fuzzing", feature = "simulation"))]
    pub(crate) fn plain(threshold: u32) -> Self {
        Self {
            threshold,
            byte_threshold: f64::INFINITY,
            cooldown: Duration::from_secs(5),
            rules: Rules::default(),
            mitigated: HashMap::new(),
            node_capacity: threshold,
        }
    }

    /// The keys to promote or keep, hottest first. A key is demoted by letting its lease run out.
    ///
    /// `current` gives the mitigation and the split factor of a key that is hot. A lease has the
    /// one that suits its key's traffic, for each agent to [`adapt`](Self::adapt).
    pub(crate) fn decide(
        &self,
        rates: &Rates,
        current: impl Fn(&KeyId) -> Option<(Mitigation, u32)>,
        now: Instant,
    ) -> Vec<Lease> {
        let threshold = f64::from(self.threshold);
        let mut leases: Vec<Lease> = rates
            .iter()
            .filter(|(id, rate)| {
                self.heat(**rate) >= threshold
                    || (self.heat(**rate) >= threshold / 2.0 && current(id).is_some())
            })
            .map(|(id, rate)| Lease {
                id: id.clone(),
                frequency: rate.total(),
                mitigation: suit(*rate, current(id).map(|(mitigation, _)| mitigation)),
                split_factor: match self.rules.find(id).filter(|rule| rule.mitigation.has_shards())
                {
                    Some(_) => split_factor(
                        rate.total(),
                        self.node_capacity,
                        current(id).map_or(1, |(_, factor)| factor),
                    ),
                    None => current(id).map_or(1, |(_, factor)| factor),
                },
                since_onset: rate.since_onset,
                until: now + self.cooldown,
            })
            .collect();
        leases.sort_by(|a, b| b.frequency.total_cmp(&a.frequency));
        leases
    }

    /// A key's requests, or if that is more, those that are as near their threshold as its bytes.
    pub(crate) fn heat(&self, rate: Rate) -> f64 {
        rate.total().max(rate.bytes / self.byte_threshold * f64::from(self.threshold))
    }

    /// Whether a key is worth a rate, in a window where others may have had `uncounted_ceiling`
    /// requests unseen. On a busy server, most candidates got their slot by chance.
    pub(crate) fn is_notable(&self, count: &KeyCount, uncounted_ceiling: u64) -> bool {
        let least = uncounted_ceiling.min(self.threshold.into()) / NOISE_DIVISOR;
        let (reads, bytes) = ((count.reads + count.writes) as f64, count.bytes as f64);
        self.heat(Rate { reads, bytes, ..Rate::default() }) >= least as f64
    }

    /// What this agent does about a key that the fleet has found hot.
    pub(crate) fn adapt(
        &self,
        id: &KeyId,
        (suited, factor): (Mitigation, u32),
    ) -> (Mitigation, u32) {
        let Some(&is_cluster) = cache_names(&id.cache).find_map(|name| self.mitigated.get(name))
        else {
            return (Mitigation::None, 1);
        };
        let can_spread = is_cluster && !id.key.is_truncated();
        match self.rules.find(id).filter(|rule| can_spread || !rule.mitigation.needs_cluster()) {
            Some(rule) if rule.mitigation.has_shards() => {
                (rule.mitigation, rule.split_factor.unwrap_or(factor.max(2)))
            }
            rule => (rule.map_or(suited, |rule| rule.mitigation), 1),
        }
    }
}

/// The least power of two that gives each shard no more than `capacity`. A key that has `current`
/// shards gets fewer only once they would have room to spare.
pub(crate) fn split_factor(rate: f64, capacity: u32, current: u32) -> u32 {
    let needed = |rate: f64| {
        ((rate / f64::from(capacity)).ceil() as u32).clamp(2, MAX_SPLIT_FACTOR).next_power_of_two()
    };
    needed(rate).max(current.min(needed(rate * HEADROOM_TO_SHRINK)))
}

fn suit(rate: Rate, current: Option<Mitigation>) -> Mitigation {
    let reads_per_write = match current {
        Some(Mitigation::LocalCache) => READS_PER_WRITE_TO_KEEP_CACHING,
        _ => READS_PER_WRITE_TO_CACHE,
    };
    match rate.reads >= reads_per_write * rate.writes {
        true => Mitigation::LocalCache,
        false => Mitigation::Coalesce,
    }
}
