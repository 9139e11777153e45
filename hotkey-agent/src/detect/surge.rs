//! Finds that a key has turned hot without waiting for the window to end.
//!
//! An alarm says only that a key has had many requests, and not how fast. So the key is watched
//! from then on, for as long as it keeps up the threshold's rate.

use std::time::Duration;

use super::Rate;
use crate::key::KeyId;

/// How often watched keys are looked at, and the least time that a rate is measured over.
pub(crate) const GLANCE_INTERVAL: Duration = Duration::from_millis(50);

/// A key as its alarm was heard.
pub(super) struct Sighting {
    pub(super) id: KeyId,
    pub(super) slot: usize,
    pub(super) tag: u64,
    /// The slot's running reads and writes.
    pub(super) sum: [u32; 2],
    /// So far in the window.
    pub(super) requests: u64,
    pub(super) at: Duration,
}

pub(crate) struct Surges {
    /// Of the keys that are at the threshold's rate, and have had a second's worth of it.
    pub(crate) rates: Vec<(KeyId, Rate)>,
    /// Whether another glance is due, alarm or not.
    pub(crate) is_watching: bool,
}

/// Holds a slot at most once.
#[derive(Default)]
pub(super) struct Watch(Vec<Sighting>);

impl Watch {
    pub(super) fn add(&mut self, sighting: Sighting) {
        if self.0.iter().all(|other| other.slot != sighting.slot) {
            self.0.push(sighting);
        }
    }

    /// `counted_since` gives a key's reads and writes since its sighting, if it still has its slot.
    pub(super) fn review(
        &mut self,
        counted_since: impl Fn(&Sighting) -> Option<[u64; 2]>,
        threshold: u32,
        now: Duration,
    ) -> Surges {
        let mut rates = Vec::new();
        self.0.retain(|sighting| {
            let (Some(counts), elapsed) =
                (counted_since(sighting), now.saturating_sub(sighting.at))
            else {
                return false;
            };
            if elapsed < GLANCE_INTERVAL {
                return true;
            }
            let [reads, writes] = counts.map(|count| count as f64 / elapsed.as_secs_f64());
            let requests = sighting.requests + counts[0] + counts[1];
            let is_fast = reads + writes >= f64::from(threshold);
            if is_fast && requests >= threshold.into() {
                let since_onset = Duration::from_secs_f64(requests as f64 / (reads + writes));
                let rate = Rate { reads, writes, since_onset, ..Rate::default() };
                rates.push((sighting.id.clone(), rate));
                return false;
            }
            is_fast
        });
        Surges { rates, is_watching: !self.0.is_empty() }
    }
}
