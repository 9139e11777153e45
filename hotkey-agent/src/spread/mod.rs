//! Moves a key's load to other nodes of a cluster.
//!
//! The original key always stays where it is. A [`split`] key's writes wait in shards until they
//! are merged into it, and a [`replicate`]d key has short-lived copies. Which keys have either is
//! written in the cluster itself, in a [`directory`], so it holds without an aggregator.
//!
//! An agent trusts what it has read there for one [`LEASE`], and nothing is spread until a lease
//! after it was entered. An agent whose lease has run out asks about each key that it serves.

mod directory;
mod layout;
mod lifecycle;
mod reach;
mod replicas;
mod replicate;
mod report;
mod split;
mod steward;
mod unsplit;
mod view;

use std::{
    collections::HashMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64},
    },
    time::Duration,
};

use arc_swap::{ArcSwap, Guard};
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) use directory::read_any_listing;
use directory::{Listing, Phase};
use futures_util::future::join_all;
use layout::Layout;
pub(crate) use layout::{Mode, PREFIX};
use parking_lot::Mutex;
use reach::{Fault, Reach, decode};
use redis::cmd;
pub(crate) use replicas::Replicas;
pub(crate) use report::{Share, Standing};
pub(crate) use split::{Addition, Change};
pub(crate) use unsplit::unsplit;
pub(crate) use view::View;

use crate::{
    dial::Courier,
    mitigate::Permit,
    moment::Moment,
    registry::{ListOrder, Mitigation, Rules, Snapshot},
};

const LEASE: Duration = Duration::from_secs(1);
/// For each spread key.
const MAX_PERMITS: usize = 1024;

/// One key for as long as it keeps one layout.
pub(crate) struct Spread {
    reach: Arc<Reach>,
    key: Box<[u8]>,
    layout: Layout,
    /// Those of the shards or the copies.
    names: Vec<Vec<u8>>,
    /// The positions of those that can be used, by node.
    by_node: Mutex<Vec<Vec<usize>>>,
    /// The writes that each shard has taken, or the reads that this agent has had from each copy.
    counts: Vec<AtomicU64>,
    /// By user and command.
    permits: Mutex<HashMap<Vec<u8>, Permit>>,
    /// The directory has said so.
    was_active: AtomicBool,
    has_ended: AtomicBool,
    merges: split::Merges,
    copies: replicate::Copies,
}

impl Spread {
    fn new(reach: Arc<Reach>, key: &[u8], layout: Layout) -> Self {
        let count = layout.slots.len();
        Self {
            reach,
            key: key.into(),
            names: layout.names(key),
            layout,
            by_node: Mutex::new(vec![(0..count).collect()]),
            counts: (0..count).map(|_| AtomicU64::new(0)).collect(),
            permits: Mutex::default(),
            was_active: AtomicBool::new(false),
            has_ended: AtomicBool::new(false),
            merges: split::Merges::new(count),
            copies: replicate::Copies::new(count),
        }
    }

    pub(crate) fn mode(&self) -> Mode {
        self.layout.mode
    }

    /// The name and the slot of a shard or a copy.
    pub(crate) fn place(&self, position: usize) -> (&[u8], u16) {
        (&self.names[position], self.layout.slots[position])
    }

    /// Each node is as likely as any other, however many of them it has.
    pub(crate) fn pick(&self) -> usize {
        let by_node = self.by_node.lock();
        fastrand::choice(&*by_node).and_then(fastrand::choice).copied().unwrap_or(0)
    }

    fn regroup(&self) {
        let topology = self.reach.courier.atlas.topology.load();
        let mut by_node = HashMap::<_, Vec<_>>::new();
        for (position, &slot) in self.layout.slots.iter().enumerate() {
            by_node.entry(topology.owner(slot)).or_default().push(position);
        }
        *self.by_node.lock() = by_node.into_values().collect();
    }

    pub(crate) fn permit<T>(&self, who: &[u8], look: impl FnOnce(&mut Permit) -> T) -> T {
        let mut permits = self.permits.lock();
        if let Some(permit) = permits.get_mut(who) {
            return look(permit);
        } else if permits.len() == MAX_PERMITS {
            permits.clear();
        }
        look(permits.entry(who.into()).or_default())
    }
}

/// What a command does with a key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Usage {
    Read,
    /// A write that could have gone to a shard, and so changes neither type nor expiry.
    Add,
    Write,
}

/// What this agent's registry says that a key should have.
#[derive(Clone, Copy, PartialEq)]
struct Wish {
    mode: Mode,
    count: usize,
    list_order: Option<ListOrder>,
}

/// All the spread keys of one cluster.
pub(crate) struct Spreads {
    pub(crate) reach: Arc<Reach>,
    pub(crate) replicas: Replicas,
    wishes: ArcSwap<HashMap<Box<[u8]>, Wish>>,
    view: ArcSwap<View>,
    /// Why a key is not spread as the registry says.
    pub(crate) trouble: Mutex<Option<String>>,
}

impl Spreads {
    pub(crate) fn new(courier: Arc<Courier>, max_replica_lag: Duration) -> Self {
        let (wishes, view, trouble) = Default::default();
        let replicas = Replicas::new(courier.clone(), max_replica_lag);
        Self { reach: Reach::new(courier).into(), replicas, wishes, view, trouble }
    }

    pub(crate) fn view(&self) -> Guard<Arc<View>> {
        self.view.load()
    }

    pub(crate) fn follow(&self, cache: &str, registry: &Snapshot, rules: &Rules) {
        let entries =
            registry.iter().filter(|(id, _)| *id.cache == *cache && !id.key.is_truncated());
        let read_from_replicas =
            entries.clone().filter(|(_, it)| it.mitigation == Mitigation::ReplicaReads);
        self.replicas.follow(read_from_replicas.map(|(id, _)| id.key.kept()));
        let wishes = entries.filter_map(|(id, entry)| {
            let mode = match entry.mitigation {
                Mitigation::Split => Mode::Split,
                Mitigation::Replicate => Mode::Replicate,
                _ => return None,
            };
            let list_order = rules.find(id).and_then(|rule| rule.list_order);
            let count = (entry.split_factor as usize).clamp(2, layout::MAX_COUNT);
            Some((id.key.kept().into(), Wish { mode, count, list_order }))
        });
        self.wishes.store(Arc::new(wishes.collect()));
    }

    /// Brings all acknowledged writes into the key, for a command that is to see it whole.
    pub(crate) async fn before(&self, key: &[u8]) -> Result<(), Fault> {
        for spread in self.find(key).await?.iter().filter(|it| it.mode() == Mode::Split) {
            spread.merge().await?;
        }
        Ok(())
    }

    /// Brings shards and copies in line with a write, which must not be acknowledged until then.
    pub(crate) async fn after(&self, key: &[u8], usage: Usage) {
        let Ok(spreads) = self.find(key).await else {
            return replicate::outlast_copies().await;
        };
        for spread in spreads {
            match spread.mode() {
                Mode::Replicate => spread.remove_copies().await,
                Mode::Split if usage == Usage::Add && spread.is_present() => {}
                // If it fails, the next merge passes on the key's type and expiry.
                Mode::Split => drop(spread.merge().await),
            }
        }
    }

    async fn find(&self, key: &[u8]) -> Result<Vec<Arc<Spread>>, Fault> {
        let view = self.view.load_full();
        let known = view.by_key.get(key);
        let mut spreads: Vec<_> = known.into_iter().flatten().map(|(it, _)| it.clone()).collect();
        if Moment::now() < view.valid_until {
            return if known.is_some_and(Vec::is_empty) {
                Err(Fault::Foreign)
            } else {
                Ok(spreads)
            };
        }
        match lifecycle::recorded(&self.reach, key).await {
            Ok(Some(layout)) if spreads.iter().all(|it| it.layout.epoch != layout.epoch) => {
                spreads.push(Spread::new(self.reach.clone(), key, layout).into());
            }
            Err(fault) if !fault.is_denied() => return Err(fault),
            _ => {}
        }
        Ok(spreads)
    }

    /// How many of the cluster's keys are hotkey's own.
    pub(crate) async fn count_hidden(&self) -> i64 {
        let view = self.view.load_full();
        let own = view
            .all()
            .flat_map(|(it, _)| it.names.iter().cloned().chain([layout::record(&it.key)]));
        let names = own.chain((!view.is_empty()).then(layout::directory));
        let exists = async |name: Vec<u8>| {
            decode(self.reach.courier.send((&name, 0), cmd("EXISTS").arg(&name), true).await)
                .unwrap_or(0_i64)
        };
        join_all(names.map(exists)).await.into_iter().sum()
    }

    /// For an agent that stops, and may be the last.
    pub(crate) async fn merge_all(&self) {
        let view = self.view.load_full();
        join_all(view.keys().map(|key| self.before(key))).await;
    }
}
