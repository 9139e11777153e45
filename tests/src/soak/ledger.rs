//! What has been sent and acknowledged, and so what a reply may say.

use std::{
    collections::HashSet,
    sync::{
        Mutex,
        atomic::{AtomicU64, AtomicUsize, Ordering::SeqCst},
    },
};

pub(super) const KEYS: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Cache {
    Redis,
    Memcached,
}

impl Cache {
    pub(super) const ALL: [Self; 2] = [Self::Redis, Self::Memcached];

    pub(super) fn address(self, host: &str) -> String {
        format!("{host}:{}", [6379, 11211][self as usize])
    }
}

/// A number that only rises: a counter, or the version of a key that has one writer.
#[derive(Default)]
pub(super) struct Bounds {
    pub(super) sent: AtomicU64,
    pub(super) acknowledged: AtomicU64,
    /// The server's life in which the last acknowledged write was sent.
    pub(super) life: AtomicU64,
}

impl Bounds {
    /// `floor` is what had been acknowledged when the request was sent.
    #[track_caller]
    pub(super) fn check(&self, name: &str, seen: u64, floor: u64) {
        let ceiling = self.sent.load(SeqCst);
        assert!((floor..=ceiling).contains(&seen), "{name} is {seen}, outside {floor}..={ceiling}");
    }
}

pub(super) struct Ledger {
    /// For each cache.
    pub(super) keys: [Vec<Bounds>; 2],
    /// They are in Redis.
    pub(super) counters: Vec<Bounds>,
    /// What increments have been answered with since the last audit, by counter.
    pub(super) tickets: Mutex<HashSet<(usize, u64)>>,
    /// For each cache, a number that rises before its server is killed, and again once it is back.
    pub(super) lives: [AtomicU64; 2],
    /// The first of the keys that are hot.
    pub(super) focus: AtomicUsize,
    pub(super) replies: AtomicU64,
    pub(super) unanswered: AtomicU64,
}

impl Default for Ledger {
    fn default() -> Self {
        let all = || (0..KEYS).map(|_| Bounds::default()).collect();
        let (tickets, lives, focus, replies, unanswered) = Default::default();
        Self { keys: [all(), all()], counters: all(), tickets, lives, focus, replies, unanswered }
    }
}

impl Ledger {
    pub(super) fn life(&self, cache: Cache) -> u64 {
        self.lives[cache as usize].load(SeqCst)
    }

    /// Whether the server has been up without a break from `life` until now.
    pub(super) fn has_lasted(&self, cache: Cache, life: u64) -> bool {
        life.is_multiple_of(2) && self.life(cache) == life
    }
}

/// It names its key and version, and a few span several packets.
pub(super) fn value(key: usize, version: u64) -> String {
    let padding = if (key as u64 + version).is_multiple_of(64) { 20_000 } else { version % 200 };
    format!("{version}:{key}:{}", "x".repeat(padding as usize))
}
