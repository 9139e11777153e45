//! What all the connections to one cache share.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio_util::sync::CancellationToken;

use super::{pool::Pooling, upstream::Upstream};
use crate::{
    cluster::{Atlas, Topology},
    config::{Cache, Config},
    dial::{Address, Courier, Dialer},
    mitigate::{Feed, HotKey, Shield},
    registry,
    spread::Spreads,
};

/// Taken as the server's idle timeout while it has not told its own.
const ASSUMED_IDLE_TIMEOUT: Duration = Duration::from_secs(60);

pub(super) const MAX_ERRANDS: usize = 2 * registry::CAPACITY;

/// A request to be sent on the agent's own connection.
pub(super) struct Errand {
    pub(super) request: Vec<u8>,
    /// The key that the server watches once it has answered, and its slot.
    pub(super) watches: Option<(Arc<HotKey>, u16)>,
}

pub(crate) struct Site {
    pub(crate) cache: Cache,
    /// Among all the caches of the config.
    pub(crate) index: u32,
    pub(crate) shield: Arc<Shield>,
    pub(super) upstream: Upstream,
    /// Only where the proxy stands for a whole cluster.
    pub(super) atlas: Option<Arc<Atlas>>,
    /// Likewise.
    pub(crate) spreads: Option<Arc<Spreads>>,
    /// Unless every request is to stay on its own client's connection.
    pub(crate) pooling: Option<Pooling>,
    pub(super) courier: Arc<Courier>,
    pub(super) seats: Arc<Semaphore>,
    max_connections: usize,
    pub(crate) refused_connections: AtomicU64,
    pub(crate) failed_connections: AtomicU64,
    errands: mpsc::Sender<Errand>,
    /// For each server, why its feed is down, if it is.
    pub(super) feeds: Mutex<BTreeMap<Address, Option<String>>>,
    /// The first of those reasons.
    pub(crate) feed_fault: watch::Sender<Option<String>>,
    /// The server is known not to be part of a Redis Cluster.
    pub(crate) is_standalone: AtomicBool,
    /// A connection is closed as soon as it has had its replies.
    pub(super) is_draining: AtomicBool,
    /// Wakes every connection once that is set.
    pub(super) stop: CancellationToken,
    idle_timeout_seconds: AtomicU64,
}

impl Site {
    pub(super) fn new(
        config: &Config,
        index: u32,
        seed: u64,
        dialer: Arc<Dialer>,
    ) -> (Self, mpsc::Receiver<Errand>) {
        let cache = config.caches[index as usize].clone();
        let feed = match cache.protocol {
            hotkey_common::Protocol::Redis => Feed::Tracking,
            hotkey_common::Protocol::Memcached => Feed::Wire,
        };
        let (errands, receiver) = mpsc::channel(MAX_ERRANDS);
        let courier =
            Arc::new(Courier::new(dialer.clone(), cache.login.clone(), cache.addresses.clone()));
        let site = Self {
            index,
            shield: Arc::new(Shield::new(cache.name.clone(), (seed, index), feed, config.limits)),
            upstream: Upstream { dialer },
            atlas: cache.is_routed().then(|| courier.atlas.clone()),
            spreads: cache
                .is_routed()
                .then(|| Spreads::new(courier.clone(), config.max_replica_lag).into()),
            pooling: (config.pool_reads && !cache.is_routed()).then(Pooling::default),
            courier,
            seats: Arc::new(Semaphore::new(config.max_connections)),
            max_connections: config.max_connections,
            refused_connections: AtomicU64::new(0),
            failed_connections: AtomicU64::new(0),
            errands,
            feeds: Mutex::default(),
            feed_fault: watch::Sender::new(Some("the server has not answered yet".into())),
            is_standalone: AtomicBool::new(false),
            is_draining: AtomicBool::new(false),
            stop: CancellationToken::new(),
            idle_timeout_seconds: ASSUMED_IDLE_TIMEOUT.as_secs().into(),
            cache,
        };
        (site, receiver)
    }

    /// The one server, or the first node of the URL.
    pub(super) fn server(&self) -> &Address {
        &self.cache.addresses[0]
    }

    /// What the proxy routes by, once it knows.
    pub(crate) fn topology(&self) -> Option<Topology> {
        let topology = self.atlas.as_ref()?.topology.load();
        (!topology.primaries().is_empty()).then(|| Topology::clone(&topology))
    }

    pub(crate) fn connections(&self) -> usize {
        self.max_connections - self.seats.available_permits()
    }

    /// An errand that finds no room is dropped. Its key is then not cached, and asks again.
    pub(super) fn send(&self, errand: Errand) {
        let _ = self.errands.try_send(errand);
    }

    /// Zero means none.
    pub(super) fn set_idle_timeout(&self, seconds: u64) {
        self.idle_timeout_seconds.store(seconds, Relaxed);
    }

    /// Whether the server, having heard nothing for `silence`, may soon close a connection.
    pub(super) fn would_time_out(&self, silence: Duration) -> bool {
        let timeout = Duration::from_secs(self.idle_timeout_seconds.load(Relaxed));
        !timeout.is_zero() && silence * 3 > timeout
    }
}
