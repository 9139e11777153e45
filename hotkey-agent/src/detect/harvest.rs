//! Turns the candidate table into a window, and makes room in it for the next.

use std::{cmp::Reverse, sync::Arc, time::Duration};

use hotkey_common::{Candidates, Sketch, Tally, Volume};

use super::{
    KeyCount, Sampled, Sketched, WINDOW, Window,
    surge::{Sighting, Surges, Watch},
};
use crate::{cluster, key::KeyId};

/// A key with fewer requests in a window gives up its slot. If it then turns hot it is admitted
/// anew, and the time of that admission marks its onset.
const LEAST_KEPT: u64 = 4;

/// A key with this share of the threshold keeps its slot, however crowded its set is.
const WARM_DIVISOR: u32 = 4;
/// So many reply bytes give a key the same claim to its slot as a request does.
const BYTES_PER_REQUEST: u64 = 16 << 10;
/// How many keys the sketch's error is measured on.
const ERROR_SAMPLES: usize = 64;

pub(crate) struct Harvester {
    seed: u64,
    caches: Vec<Arc<str>>,
    /// The sums over all CPUs as of the last window.
    sums: Vec<[u32; 2]>,
    byte_sums: Vec<u64>,
    /// Saves reading a key again for as long as it keeps its slot.
    owners: Vec<Option<KeyId>>,
    window_start: Duration,
    /// The slots whose alarm was set, and has not been heard.
    is_armed: Vec<bool>,
    watch: Watch,
}

impl Harvester {
    /// Times are those of the clock that the counters stamp admissions with.
    pub(crate) fn new(seed: u64, caches: Vec<Arc<str>>, now: Duration) -> Self {
        Self {
            seed,
            caches,
            byte_sums: vec![0; Candidates::SLOTS],
            sums: vec![[0; 2]; Candidates::SLOTS],
            owners: vec![None; Candidates::SLOTS],
            window_start: now,
            is_armed: vec![false; Candidates::SLOTS],
            watch: Watch::default(),
        }
    }

    /// Ends the window at `now`, which is when `tallies` were read.
    pub(crate) fn harvest(
        &mut self,
        candidates: &Candidates,
        (tallies, volumes): (&[Tally], &[Volume]),
        threshold: u32,
        now: Duration,
    ) -> Window {
        let mut counts = Vec::new();
        let mut set = Vec::with_capacity(Candidates::WAYS);
        for first in (0..Candidates::SLOTS).step_by(Candidates::WAYS) {
            let mut requests = [0; Candidates::WAYS];
            for (slot, requests) in (first..).zip(&mut requests) {
                if let Some(mut count) = self.read_slot(candidates, slot, tallies, now) {
                    *requests = count.reads + count.writes;
                    let bytes = volumes.iter().fold(0_u64, |sum, it| sum.wrapping_add(it.0[slot]));
                    count.bytes =
                        bytes.wrapping_sub(std::mem::replace(&mut self.byte_sums[slot], bytes));
                    set.push((Reverse(*requests + count.bytes / BYTES_PER_REQUEST), slot));
                    counts.push(count);
                }
            }
            self.thin_out(candidates, &mut set, (threshold / WARM_DIVISOR).into());
            (first..).zip(requests).for_each(|it| self.arm(candidates, it, threshold.into()));
        }
        counts.retain(|count| count.reads + count.writes + count.bytes > 0);
        let length = now.saturating_sub(self.window_start);
        self.window_start = now;
        Window { length, counts, spared: Vec::new() }
    }

    /// Looks at the keys whose alarm has rung, between the ends of two windows.
    pub(crate) fn glance(
        &mut self,
        candidates: &Candidates,
        tallies: &[Tally],
        threshold: u32,
        now: Duration,
    ) -> Surges {
        for slot in 0..Candidates::SLOTS {
            if self.is_armed[slot] && !candidates.is_armed(slot) {
                self.is_armed[slot] = false;
                if let (Some(tag), Some((id, _))) =
                    (candidates.owner(slot), self.admitted(candidates, slot))
                {
                    let sum = sum_at(tallies, slot);
                    let [reads, writes] = since(self.sums[slot], sum);
                    self.watch.add(Sighting {
                        id,
                        slot,
                        tag,
                        sum,
                        requests: reads + writes,
                        at: now,
                    });
                }
            }
        }
        let counted_since = |it: &Sighting| {
            (candidates.owner(it.slot) == Some(it.tag))
                .then(|| since(it.sum, sum_at(tallies, it.slot)))
        };
        self.watch.review(counted_since, threshold, now)
    }

    /// A key rings when it is half the threshold ahead of its last window, unless that made it hot.
    fn arm(&mut self, candidates: &Candidates, (slot, last): (usize, u64), threshold: u64) {
        let last = if self.owners[slot].is_some() { last } else { 0 };
        self.is_armed[slot] = last < threshold;
        candidates.arm(slot, if last < threshold { last + threshold.div_ceil(2) } else { 0 });
    }

    fn admitted(&self, candidates: &Candidates, slot: usize) -> Option<(KeyId, Duration)> {
        let admission = candidates.admission(self.seed, slot)?;
        let cache = self.caches.get(admission.cache as usize)?.clone();
        Some((KeyId { cache, key: (&admission.key).into() }, Duration::from_nanos(admission.nanos)))
    }

    pub(crate) fn read_sketches(&self, candidates: &Candidates, sketches: &[Sketch]) -> Sketched {
        // A key that has been counted exactly since before they were begun is not in them at all.
        let is_old = |&slot: &usize| {
            let admission = candidates.admission(self.seed, slot);
            admission
                .is_some_and(|it| Duration::from_nanos(it.nanos) + 2 * WINDOW < self.window_start)
        };
        let owned = (0..Candidates::SLOTS).filter(|&slot| self.owners[slot].is_some());
        let tags =
            owned.filter(is_old).filter_map(|slot| candidates.owner(slot)).take(ERROR_SAMPLES);
        let errors: Vec<_> = tags.map(|tag| Sketch::estimate(sketches, tag)).collect();
        Sketched {
            uncounted_ceiling: Sketch::ceiling(sketches),
            error: errors.iter().sum::<u64>() as f64 / errors.len().max(1) as f64,
            refused: sketches.iter().map(|sketch| u64::from(sketch.refused)).sum(),
            samples: self.samples(sketches),
        }
    }

    /// The samples in `sketches` whose slot can be told.
    fn samples(&self, sketches: &[Sketch]) -> Vec<Sampled> {
        let drawn = sketches.iter().flat_map(|sketch| sketch.reservoir.samples());
        let sampled = drawn.filter_map(|(sample, weight)| {
            let (start, is_whole) = sample.key();
            let cache = self.caches.get(sample.cache as usize)?.clone();
            Some(Sampled { cache, slot: cluster::slot_of_prefix(start, is_whole)?, weight })
        });
        sampled.collect()
    }

    /// Leaves a slot's counts for the next window if its key is still being written.
    fn read_slot(
        &mut self,
        candidates: &Candidates,
        slot: usize,
        tallies: &[Tally],
        now: Duration,
    ) -> Option<KeyCount> {
        let (id, admitted) = match &self.owners[slot] {
            Some(id) => (id.clone(), self.window_start),
            None => {
                let (id, admitted) = self.admitted(candidates, slot)?;
                self.owners[slot] = Some(id.clone());
                (id, admitted)
            }
        };
        let sum = sum_at(tallies, slot);
        let [reads, writes] = since(std::mem::replace(&mut self.sums[slot], sum), sum);
        Some(KeyCount {
            id,
            reads,
            writes,
            bytes: 0,
            counted_for: now.saturating_sub(admitted.max(self.window_start)),
        })
    }

    /// Vacates the quieter slots of one set, so that it takes at least one newcomer unasked.
    fn thin_out(
        &mut self,
        candidates: &Candidates,
        set: &mut Vec<(Reverse<u64>, usize)>,
        warm: u64,
    ) {
        set.sort_unstable();
        for (rank, (Reverse(requests), slot)) in set.drain(..).enumerate() {
            let needed = match rank + 1 {
                ..Candidates::OPEN_WAYS => LEAST_KEPT,
                // Even a set full of hot keys must let a hotter one in.
                Candidates::WAYS.. => u64::MAX,
                _ => warm.max(LEAST_KEPT),
            };
            if requests < needed {
                candidates.vacate(slot);
                self.owners[slot] = None;
            }
        }
    }
}

/// A slot's reads and writes on all CPUs.
fn sum_at(tallies: &[Tally], slot: usize) -> [u32; 2] {
    [0, 1].map(|access| tallies.iter().fold(0, |sum: u32, it| sum.wrapping_add(it.0[slot][access])))
}

fn since(before: [u32; 2], now: [u32; 2]) -> [u64; 2] {
    [0, 1].map(|access| now[access].wrapping_sub(before[access]).into())
}
