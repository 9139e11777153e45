//! From counts to rates to decisions. Nothing here does I/O or reads a clock.

mod harvest;
mod load;
mod policy;
mod rates;
mod surge;

use std::{sync::Arc, time::Duration};

pub(crate) use harvest::Harvester;
use hotkey_common::Totals;
pub(crate) use load::{Load, Sampled, SlidingLoads};
pub(crate) use policy::{Policy, split_factor};
pub(crate) use rates::{Rate, Rates, SlidingRates};
pub(crate) use surge::{GLANCE_INTERVAL, Surges};

use crate::key::KeyId;

/// How often the counts are drained.
pub(crate) const WINDOW: Duration = Duration::from_secs(1);

/// What the probe or the proxy counted.
pub(crate) struct Drained {
    pub(crate) window: Window,
    /// Since the start, for each cache.
    pub(crate) totals: Vec<Totals>,
    pub(crate) sketched: Sketched,
    /// Since the start: the packets that the probe has worked on, and the nanoseconds that took.
    pub(crate) cost: [u64; 2],
}

/// The requests outside the exact counts, in the window before.
pub(crate) struct Sketched {
    /// The most that one key can have had.
    pub(crate) uncounted_ceiling: u64,
    /// The mean by which the sketch overstated keys whose count in it is known.
    pub(crate) error: f64,
    /// Those whose key stood out but found no room to be counted exactly.
    pub(crate) refused: u64,
    pub(crate) samples: Vec<Sampled>,
}

impl Drained {
    /// Adds the counts of other requests in the same window.
    pub(crate) fn merged(mut self, other: Self) -> Self {
        self.window.counts.extend(other.window.counts);
        self.totals.iter_mut().zip(&other.totals).for_each(|(sum, part)| *sum += part);
        self.window.spared.extend(other.window.spared);
        self.sketched.uncounted_ceiling += other.sketched.uncounted_ceiling;
        self.sketched.error += other.sketched.error;
        self.sketched.refused += other.sketched.refused;
        self.sketched.samples.extend(other.sketched.samples);
        self
    }
}

/// What is known at the end of a window.
#[derive(Clone, Default)]
pub(crate) struct Findings {
    pub(crate) rates: Arc<Rates>,
    /// It adds a surge to the window before.
    pub(crate) is_early: bool,
    pub(crate) loads: Arc<[Load]>,
    pub(crate) uncounted_ceiling: u64,
}

impl Findings {
    /// Of posts that have no cache in common.
    pub(crate) fn of_all(parts: impl Iterator<Item = Self> + Clone) -> Self {
        Self {
            rates: Arc::new(parts.clone().flat_map(|it| Rates::clone(&it.rates)).collect()),
            is_early: false,
            loads: parts.clone().flat_map(|it| it.loads.to_vec()).collect(),
            uncounted_ceiling: parts.map(|it| it.uncounted_ceiling).max().unwrap_or(0),
        }
    }
}

/// The exact counts of one window.
pub(crate) struct Window {
    pub(crate) length: Duration,
    /// A key can appear more than once.
    pub(crate) counts: Vec<KeyCount>,
    /// The reads and writes that the proxy kept from the server, less those that it added.
    pub(crate) spared: Vec<(KeyId, [i64; 2])>,
}

pub(crate) struct KeyCount {
    pub(crate) id: KeyId,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
    pub(crate) bytes: u64,
    /// For how much of the window the key was being counted.
    pub(crate) counted_for: Duration,
}

#[cfg(test)]
mod tests;
