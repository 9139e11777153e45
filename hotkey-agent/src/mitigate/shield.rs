//! All that stands between one cache's hot keys and its server.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64, AtomicUsize,
            Ordering::{Relaxed, SeqCst},
        },
    },
};

use arc_swap::{ArcSwap, Guard};
use dashmap::DashMap;
use hotkey_common::{Candidates, KeyBuf};
use parking_lot::Mutex;

use super::{
    HotKey, HotKeys, Limits, Outcomes, Stamp, coalesce::Flights, combine::Lane,
    local_cache::LocalCache, outbox::Outbox, write_behind::WriteBehind,
};
use crate::{
    key::{Key, KeyId},
    moment::{Moment, SharedMoment},
    registry::{Mitigation, Rules, Snapshot, Source},
};

const MAX_LANES: usize = 16_384;
const MAX_LANE_NAME: usize = 1024;

/// How writes that bypass the proxy become known.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Feed {
    /// The server reports the next write to each key that it was asked to watch.
    Tracking,
    /// At best, they are seen on their way to the server.
    Wire,
}

pub(crate) struct Shield {
    name: Arc<str>,
    /// The seed and the cache's index, from which tags are made.
    tagging: (u64, u32),
    feed: Feed,
    pub(crate) limits: Limits,
    hot: ArcSwap<HotKeys>,
    pub(super) cache: LocalCache,
    pub(super) flights: Flights,
    lanes: DashMap<Box<[u8]>, Arc<Lane>, foldhash::fast::RandomState>,
    lane_count: AtomicUsize,
    pub(crate) write_behind: WriteBehind,
    promotions: AtomicU64,
    pub(super) flushes: AtomicU64,
    lapses: AtomicU64,
    revocations: AtomicU64,
    /// A client waits for its writes to be replicated, so until then none is combined.
    pub(crate) uncombined_until: SharedMoment,
    pub(super) suspected: SharedMoment,
    is_feed_up: AtomicBool,
    /// It relies on other agents' notices, and cannot hear them.
    is_cut_off: AtomicBool,
    /// Takes the writes that no server reports.
    pub(crate) outbox: Outbox,
    /// Of the keys that are no longer hot. Held while `hot` is replaced.
    past_outcomes: Mutex<Outcomes>,
}

impl Shield {
    pub(crate) fn new(name: Arc<str>, tagging: (u64, u32), feed: Feed, limits: Limits) -> Self {
        Self {
            name,
            tagging,
            feed,
            limits,
            hot: ArcSwap::default(),
            cache: LocalCache::new(limits),
            flights: Flights::default(),
            lanes: DashMap::default(),
            lane_count: AtomicUsize::new(0),
            write_behind: WriteBehind::default(),
            promotions: AtomicU64::new(0),
            flushes: AtomicU64::new(0),
            lapses: AtomicU64::new(0),
            revocations: AtomicU64::new(0),
            uncombined_until: SharedMoment::default(),
            suspected: SharedMoment::default(),
            is_feed_up: AtomicBool::new(false),
            is_cut_off: AtomicBool::new(false),
            outbox: Outbox::default(),
            past_outcomes: Mutex::default(),
        }
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    #[inline]
    pub(crate) fn tag(&self, key: &KeyBuf) -> u64 {
        Candidates::tag(self.tagging.0, self.tagging.1, key)
    }

    /// Load it after reading the request that it is to serve.
    pub(crate) fn hot_keys(&self) -> Guard<Arc<HotKeys>> {
        self.hot.load()
    }

    /// Takes on the registry's keys, and frees the answers that are of no more use.
    pub(crate) fn follow(&self, registry: &Snapshot, rules: &Rules, now: Moment) {
        let mut past_outcomes = self.past_outcomes.lock();
        let (earlier, mut hot) = (self.hot.load_full(), HotKeys::default());
        let entries = registry.iter().filter(|(id, _)| id.cache == self.name);
        if self.feed == Feed::Wire {
            // Another agent may cache a key that this one leaves alone.
            let keys = entries.clone().map(|(id, _)| (self.tag(&id.key.to_buf()), id.key.clone()));
            self.outbox.list(keys);
        }
        for (id, entry) in entries {
            let is_cached = match entry.mitigation {
                Mitigation::LocalCache => true,
                Mitigation::Coalesce | Mitigation::Combine => false,
                _ => continue,
            };
            let tag = self.tag(&id.key.to_buf());
            let max_stale = rules.find(id).map(|rule| rule.max_stale).unwrap_or_default();
            let kept = earlier.get(&tag).filter(|key| key.max_stale == max_stale);
            let key = kept.cloned().unwrap_or_else(|| {
                let mut key = HotKey::default();
                key.key = id.key.clone();
                key.promotion = self.promotions.fetch_add(1, Relaxed);
                key.max_stale = max_stale;
                Arc::new(key)
            });
            if self.feed == Feed::Wire && is_cached && !key.is_cached.load(Relaxed) {
                // Nothing was looking out for its writes until now.
                key.suspected.raise(now);
                key.invalidate();
                key.watch();
            }
            key.is_cached.store(is_cached, Relaxed);
            let (rule, is_ordered) = (rules.find(id), entry.mitigation == Mitigation::Combine);
            // Rates do not show which writes are increments, so that choice is made here.
            let is_open = entry.source == Source::Auto && rule.is_none() && !is_cached;
            key.is_combined.store(is_ordered || is_open, Relaxed);
            let is_allowed = rule.is_some_and(|rule| rule.write_behind) && !id.key.is_truncated();
            key.is_written_behind.store(is_ordered && is_allowed, Relaxed);
            hot.insert(tag, key);
        }
        let gone =
            earlier.iter().filter(|(tag, key)| hot.get(tag).is_none_or(|it| !Arc::ptr_eq(it, key)));
        *past_outcomes = gone.fold(*past_outcomes, |sum, (_, key)| sum.plus(key.outcomes()));
        let max_stale: HashMap<_, _> =
            hot.values().map(|it| (it.promotion, it.max_stale)).collect();
        self.hot.store(Arc::new(hot));
        self.lanes.retain(|_, lane| !lane.is_idle(now));
        self.lane_count.store(self.lanes.len(), Relaxed);
        self.cache.retain(|answer| {
            let max_stale = max_stale.get(&answer.stamp.promotion);
            max_stale.is_some_and(|&it| now < answer.expires.max(answer.fetched + it))
        });
    }

    /// Gives nothing if there are too many.
    pub(crate) fn lane(&self, variant: &[u8]) -> Option<Arc<Lane>> {
        if let Some(lane) = self.lanes.get(variant) {
            return Some(lane.clone());
        }
        let has_room =
            variant.len() <= MAX_LANE_NAME && self.lane_count.fetch_add(1, Relaxed) < MAX_LANES;
        has_room.then(|| self.lanes.entry(variant.into()).or_default().clone())
    }

    pub(super) fn stamp(&self, hot: &HotKey) -> Stamp {
        Stamp {
            promotion: hot.promotion,
            writes: hot.writes.load(SeqCst),
            flushes: self.flushes.load(SeqCst),
            lapses: self.lapses.load(SeqCst),
        }
    }

    /// The server has applied a write. A key that turns hot after this is fetched after it too.
    pub(crate) fn invalidate(&self, tag: u64) {
        if let Some(hot) = self.hot.load().get(&tag) {
            hot.invalidate();
        }
        self.outbox.note(tag);
    }

    /// The server has run a command that may have changed any key.
    pub(crate) fn flush(&self) {
        self.flushes.fetch_add(1, SeqCst);
        if self.feed == Feed::Wire {
            self.outbox.note_everything();
        }
    }

    /// A write is on its way, and nothing will tell when it has been applied.
    pub(crate) fn suspect(&self, tag: u64, now: Moment) {
        self.suspect_here(tag, now);
        self.outbox.note(tag);
    }

    fn suspect_here(&self, tag: u64, when: Moment) {
        if let Some(hot) = self.hot.load().get(&tag) {
            hot.suspected.raise(when);
            hot.invalidate();
        }
    }

    /// As [`suspect`](Self::suspect), for any key. Nothing is cached before `when`.
    pub(crate) fn suspect_all(&self, when: Moment) {
        self.suspected.raise(when);
        self.flush();
    }

    /// Other agents may write `key`, or any key, without further notice before `until`.
    pub(crate) fn hold(&self, key: Option<&Key>, until: Moment) {
        match key {
            Some(key) => self.suspect_here(self.tag(&key.to_buf()), until),
            None => {
                self.suspected.raise(until);
                self.revoke();
                self.flushes.fetch_add(1, SeqCst);
            }
        }
    }

    /// Other agents' notices have started afresh or ended.
    pub(crate) fn reset_bus(&self, is_cut_off: bool) {
        self.is_cut_off.store(is_cut_off, SeqCst);
        self.lapses.fetch_add(1, SeqCst);
    }

    /// Whether writes that this agent does not carry would become known.
    pub(crate) fn may_cache(&self) -> bool {
        self.is_feed_up() && !self.is_cut_off.load(SeqCst)
    }

    pub(crate) fn is_feed_up(&self) -> bool {
        self.is_feed_up.load(SeqCst)
    }

    /// The feed has started afresh or ended. Either way, the server watches no key for it.
    pub(crate) fn reset_feed(&self, is_up: bool) {
        self.is_feed_up.store(is_up, SeqCst);
        if self.feed == Feed::Tracking {
            self.hot.load().values().for_each(|hot| hot.unwatch());
        }
        self.lapses.fetch_add(1, SeqCst);
    }

    pub(crate) fn cached_tags(&self) -> HashSet<u64> {
        let hot = self.hot.load();
        hot.iter().filter(|(_, key)| key.is_cached.load(Relaxed)).map(|(tag, _)| *tag).collect()
    }

    /// Since the start.
    pub(crate) fn outcomes(&self) -> Outcomes {
        let past = self.past_outcomes.lock();
        self.hot.load().values().fold(*past, |sum, key| sum.plus(key.outcomes()))
    }

    /// How many reads and writes of each key the server was spared since the last call.
    pub(crate) fn take_spared(&self) -> Vec<(KeyId, [i64; 2])> {
        let id = |hot: &HotKey| KeyId { cache: self.name.clone(), key: hot.key.clone() };
        self.hot.load().values().map(|hot| (id(hot), hot.take_spared())).collect()
    }

    /// The local cache's entries and bytes.
    pub(crate) fn size(&self) -> (usize, usize) {
        self.cache.size()
    }

    /// A user may have lost a right.
    pub(crate) fn revoke(&self) {
        self.revocations.fetch_add(1, SeqCst);
    }

    pub(crate) fn revocations(&self) -> u64 {
        self.revocations.load(SeqCst)
    }

    pub(crate) fn flushes(&self) -> u64 {
        self.flushes.load(Relaxed)
    }
}
