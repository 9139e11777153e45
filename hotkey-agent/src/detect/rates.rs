//! Requests per second over a sliding window.

use std::{
    collections::{HashMap, VecDeque},
    time::Duration,
};

use super::{WINDOW, Window};
use crate::key::KeyId;

/// How many windows a steady rate is averaged over.
const SPAN: usize = 5;

/// A shorter stretch is too easily a single burst to give a rate.
const LEAST_MEASURED: Duration = Duration::from_millis(500);

/// Fewer requests than this are too easily a rare key's chance to be taken for a rise.
const LEAST_EVIDENCE: u32 = 10;

/// Per second.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Rate {
    pub(crate) reads: f64,
    pub(crate) writes: f64,
    /// Of replies.
    pub(crate) bytes: f64,
    /// Since it last rose clearly, but no further back than the average reaches.
    pub(crate) since_onset: Duration,
    /// The reads and writes that the proxy keeps from the server: the lower of the average and
    /// the latest.
    pub(crate) spared: [f64; 2],
    /// The share of the measured time that lay before the onset.
    pub(crate) idle_share: f64,
}

impl Rate {
    /// Parts of a rate must each be measured like this, for their sum to be right at once.
    pub(crate) fn measured_from_onset(self) -> Self {
        let [reads, writes, bytes] =
            [self.reads, self.writes, self.bytes].map(|rate| rate / (1.0 - self.idle_share));
        Self { reads, writes, bytes, idle_share: 0.0, ..self }
    }

    pub(crate) fn total(self) -> f64 {
        self.reads + self.writes
    }
}

/// Every key that was counted lately.
pub(crate) type Rates = HashMap<KeyId, Rate>;

#[derive(Clone, Copy)]
struct Sample {
    reads: u64,
    writes: u64,
    bytes: u64,
    spared: [i64; 2],
    seconds: f64,
}

impl Sample {
    fn requests(self) -> f64 {
        (self.reads + self.writes) as f64
    }

    fn rate(self) -> Rate {
        let [reads, writes, bytes] =
            [self.reads, self.writes, self.bytes].map(|count| count as f64 / self.seconds);
        Rate {
            reads,
            writes,
            bytes,
            spared: self.spared.map(|count| count as f64 / self.seconds),
            ..Rate::default()
        }
    }
}

#[derive(Default)]
struct History {
    samples: VecDeque<Sample>,
    /// The only sample is one in which the rate jumped, so it probably covers part of a window.
    has_just_risen: bool,
    since_onset: Duration,
}

impl History {
    /// An average would hide a surge for seconds, so a clear rise starts the history over.
    fn push(&mut self, sample: Sample, counted_for: Duration) {
        let expected = self.sum().map_or(0.0, |sum| sum.rate().total() * sample.seconds);
        let is_surge = sample.requests() > expected * 1.25 + 4.0 * expected.sqrt();
        if is_surge || (self.has_just_risen && sample.requests() > expected) {
            self.samples.clear();
        }
        if self.samples.len() == SPAN {
            self.samples.pop_front();
        }
        self.samples.reserve_exact(SPAN - self.samples.len());
        self.samples.push_back(sample);
        self.since_onset = match is_surge && !self.has_just_risen {
            true => counted_for,
            false => (self.since_onset + counted_for).min(WINDOW * SPAN as u32),
        };
        self.has_just_risen = is_surge;
    }

    fn sum(&self) -> Option<Sample> {
        self.samples.iter().copied().reduce(|a, b| Sample {
            reads: a.reads + b.reads,
            writes: a.writes + b.writes,
            bytes: a.bytes + b.bytes,
            spared: [0, 1].map(|access| a.spared[access] + b.spared[access]),
            seconds: a.seconds + b.seconds,
        })
    }
}

/// Holds no more keys than `SPAN` windows can bring.
#[derive(Default)]
pub(crate) struct SlidingRates {
    histories: HashMap<KeyId, History>,
}

impl SlidingRates {
    pub(crate) fn advance(&mut self, window: Window, threshold: u32) -> Rates {
        let idle = Sample {
            reads: 0,
            writes: 0,
            bytes: 0,
            spared: [0; 2],
            seconds: window.length.max(LEAST_MEASURED).as_secs_f64(),
        };
        let mut latest = HashMap::with_capacity(window.counts.len());
        for count in window.counts {
            self.histories.entry(count.id.clone()).or_default();
            let (sample, counted_for) = latest.entry(count.id).or_insert((idle, Duration::ZERO));
            sample.reads += count.reads;
            sample.writes += count.writes;
            sample.bytes += count.bytes;
            *counted_for = count.counted_for.max(*counted_for);
        }
        for (id, spared) in window.spared {
            latest.entry(id).and_modify(|(sample, _)| sample.spared = spared);
        }
        let mut rates = Rates::with_capacity(self.histories.len());
        self.histories.retain(|id, history| {
            let (sample, counted_for) = latest.remove(id).unwrap_or((idle, window.length));
            history.push(sample, counted_for);
            let Some(mut sum) = history.sum().filter(|sum| sum.requests() > 0.0) else {
                return false;
            };
            // A key that is hot by its count alone is measured from its onset.
            if history.has_just_risen && sum.requests() >= f64::from(threshold) * sum.seconds {
                sum.seconds = counted_for.max(LEAST_MEASURED).as_secs_f64();
            }
            let mut idle_share = match history.has_just_risen && counted_for >= LEAST_MEASURED {
                true => (1.0 - counted_for.as_secs_f64() / sum.seconds).max(0.0),
                false => 0.0,
            };
            let span = (WINDOW * SPAN as u32).as_secs_f64();
            if sum.requests() < f64::from(LEAST_EVIDENCE.min(threshold))
                && history.samples.len() < SPAN
            {
                idle_share = 1.0 - (1.0 - idle_share) * sum.seconds / span.max(sum.seconds);
                sum.seconds = span.max(sum.seconds);
            }
            let (since_onset, spared) = (
                history.since_onset,
                [0, 1].map(|at| sum.rate().spared[at].min(sample.rate().spared[at])),
            );
            rates.insert(id.clone(), Rate { since_onset, spared, idle_share, ..sum.rate() });
            true
        });
        rates
    }
}
