//! What is known about one key while it is mitigated.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{
            AtomicBool, AtomicI64, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::{Duration, SystemTime},
};

use crate::{
    key::Key,
    moment::{Moment, SharedMoment},
};

/// How long after the feed was asked to watch a key it may be asked again.
const WATCH_RETRY: Duration = Duration::from_secs(1);

/// By tag.
pub(crate) type HotKeys = foldhash::HashMap<u64, Arc<HotKey>>;

#[derive(Default)]
pub(crate) struct HotKey {
    pub(super) key: Key,
    pub(super) promotion: u64,
    pub(super) max_stale: Duration,
    /// Whether its reads are cached as well as coalesced.
    pub(super) is_cached: AtomicBool,
    pub(super) is_combined: AtomicBool,
    pub(super) is_written_behind: AtomicBool,
    has_increments: AtomicBool,
    /// Those that the proxy has answered, and the commands that it has sent for them.
    increments: AtomicU64,
    pub(super) increment_commands: AtomicU64,
    pub(super) writes: AtomicU64,
    /// When a write was last known to be under way whose end will not be announced.
    pub(super) suspected: SharedMoment,
    /// Until then its replies are taken to be unfit for sharing.
    pub(super) bypassed_until: SharedMoment,
    /// Whether the feed will report its next write. Cleared before `writes` rises.
    pub(super) is_watched: AtomicBool,
    watch_requested: SharedMoment,
    outcomes: [AtomicU64; 6],
    first_spared: OnceLock<SystemTime>,
    /// Reads of the key that the agent has sent on its own account.
    own_reads: AtomicU64,
    spared_so_far: [AtomicI64; 2],
}

#[derive(Clone, Copy)]
pub(crate) enum Outcome {
    Hit,
    Coalesced,
    Stale,
    Fetched,
    TimedOut,
    Direct,
}

/// How many reads ended in each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, utoipa::ToSchema)]
pub(crate) struct Outcomes {
    pub(crate) hit: u64,
    pub(crate) coalesced: u64,
    pub(crate) stale: u64,
    pub(crate) fetched: u64,
    pub(crate) timed_out: u64,
    pub(crate) direct: u64,
}

impl HotKey {
    /// Returns true if the caller should now ask the feed to watch this key.
    pub(crate) fn needs_watching(&self, now: Moment) -> bool {
        let is_due = self.is_cached.load(Relaxed)
            && !self.is_watched.load(SeqCst)
            && now.since(self.watch_requested.get()) >= WATCH_RETRY;
        if is_due {
            self.watch_requested.set(now);
            self.count_own_read();
        }
        is_due
    }

    pub(crate) fn watch(&self) {
        self.is_watched.store(true, SeqCst);
    }

    /// The feed has reported a write, and will report no further one unless it is asked again.
    pub(crate) fn unwatch(&self) {
        self.is_watched.store(false, SeqCst);
        self.watch_requested.set(Moment::default());
        self.invalidate();
    }

    pub(super) fn invalidate(&self) {
        self.writes.fetch_add(1, SeqCst);
    }

    /// Counts a read that its connection's state kept from being mitigated.
    pub(crate) fn pass(&self) {
        self.record(Outcome::Direct);
    }

    pub(crate) fn record(&self, outcome: Outcome) {
        let is_first = self.outcomes[outcome as usize].fetch_add(1, Relaxed) == 0;
        if is_first && matches!(outcome, Outcome::Hit | Outcome::Coalesced) {
            self.first_spared.get_or_init(SystemTime::now);
        }
    }

    pub(crate) fn outcomes(&self) -> Outcomes {
        Outcomes::from_counts(self.outcomes.each_ref().map(|count| count.load(Relaxed)))
    }

    pub(super) fn count_own_read(&self) {
        self.own_reads.fetch_add(1, Relaxed);
    }

    pub(crate) fn takes_increments(&self) -> bool {
        self.is_combined.load(Relaxed)
    }

    pub(crate) fn is_written_behind(&self) -> bool {
        self.is_written_behind.load(Relaxed)
    }

    pub(crate) fn note_increment(&self) {
        if !self.is_counter() {
            self.has_increments.store(true, Relaxed);
        }
    }

    /// Whether a client has sent an increment that could be combined.
    pub(crate) fn is_counter(&self) -> bool {
        self.has_increments.load(Relaxed)
    }

    pub(super) fn count_increments(&self, count: u64) {
        if self.increments.fetch_add(count, Relaxed) + count
            > self.increment_commands.load(Relaxed) + 1
        {
            self.first_spared.get_or_init(SystemTime::now);
        }
    }

    /// How many increments one command stood for.
    pub(crate) fn combining_ratio(&self) -> f64 {
        self.increments.load(Relaxed) as f64 / self.increment_commands.load(Relaxed).max(1) as f64
    }

    /// How many fewer reads and writes the server got than clients sent, since the last call.
    pub(super) fn take_spared(&self) -> [i64; 2] {
        let Outcomes { hit, coalesced, stale, .. } = self.outcomes();
        let reads = (hit + coalesced + stale).wrapping_sub(self.own_reads.load(Relaxed));
        let writes =
            self.increments.load(Relaxed).wrapping_sub(self.increment_commands.load(Relaxed));
        let spared = [reads, writes].map(u64::cast_signed);
        [0, 1]
            .map(|access| spared[access] - self.spared_so_far[access].swap(spared[access], Relaxed))
    }

    /// When the server was first spared a request.
    pub(crate) fn first_spared(&self) -> Option<SystemTime> {
        self.first_spared.get().copied()
    }
}

impl Outcomes {
    fn from_counts([hit, coalesced, stale, fetched, timed_out, direct]: [u64; 6]) -> Self {
        Self { hit, coalesced, stale, fetched, timed_out, direct }
    }

    pub(crate) fn by_name(self) -> [(&'static str, u64); 6] {
        [
            ("hit", self.hit),
            ("coalesced", self.coalesced),
            ("stale", self.stale),
            ("fetched", self.fetched),
            ("timed_out", self.timed_out),
            ("direct", self.direct),
        ]
    }

    pub(super) fn plus(self, other: Self) -> Self {
        let (ours, theirs) = (self.by_name(), other.by_name());
        Self::from_counts(std::array::from_fn(|at| ours[at].1 + theirs[at].1))
    }

    /// The share of reads that the local cache answered.
    pub(crate) fn hit_ratio(self) -> f64 {
        let reads: u64 = self.by_name().iter().map(|(_, count)| count).sum();
        self.hit as f64 / reads.max(1) as f64
    }

    /// How many reads one shared fetch answered, its own included.
    pub(crate) fn collapse_ratio(self) -> f64 {
        (self.fetched + self.coalesced) as f64 / self.fetched.max(1) as f64
    }
}
