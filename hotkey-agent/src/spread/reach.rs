//! The way to a cluster, and what can go wrong on it.

use std::sync::{Arc, atomic::AtomicU64};

use prometheus_client::metrics::histogram::{Histogram, exponential_buckets};
use redis::Value;

use crate::dial::{Courier, Undelivered};

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum Fault {
    #[error("{0}")]
    Undelivered(Arc<Undelivered>),
    #[error("a newer version of hotkey has spread the key")]
    Foreign,
    #[error("a script's reply makes no sense")]
    Garbled,
}

impl From<Undelivered> for Fault {
    fn from(cause: Undelivered) -> Self {
        Self::Undelivered(cause.into())
    }
}

impl Fault {
    pub(super) fn is_denied(&self) -> bool {
        matches!(self, Self::Undelivered(cause) if cause.is_denied())
    }
}

pub(super) fn decode<T: redis::FromRedisValue>(
    outcome: Result<Value, Undelivered>,
) -> Result<T, Fault> {
    redis::from_redis_value(outcome?).map_err(|_| Fault::Garbled)
}

/// It also measures what is done there.
pub(crate) struct Reach {
    pub(super) courier: Arc<Courier>,
    /// Seconds that it takes to merge a key's shards, or to remove its copies.
    pub(crate) fan_out: Histogram,
    /// Acknowledged writes, or runs of them, that their key could not take.
    pub(crate) dropped: AtomicU64,
}

impl Reach {
    pub(super) fn new(courier: Arc<Courier>) -> Self {
        let fan_out = Histogram::new(exponential_buckets(0.000_125, 2.0, 16));
        Self { courier, fan_out, dropped: AtomicU64::new(0) }
    }
}
