//! What spares the server the requests for a hot key, whatever the protocol.
//!
//! A *variant* is a read together with all that its reply depends on: the server, the database,
//! the protocol version and the user. The proxy spells it as bytes, and equal bytes get equal
//! replies.
//!
//! Invalidation removes nothing. It changes a [`Stamp`], and an answer or a flight is used only
//! while the stamp that was read before its fetch began is still the current one.

mod coalesce;
mod combine;
mod hot_key;
mod lead;
mod local_cache;
mod outbox;
mod permit;
mod read;
mod shield;
mod write_behind;

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
pub(crate) use coalesce::{Flight, Joined};
pub(crate) use combine::{Cargo, Drive, Landing, Ticket};
pub(crate) use hot_key::{HotKey, HotKeys, Outcome, Outcomes};
pub(crate) use lead::{Lead, Reply};
pub(crate) use permit::Permit;
pub(crate) use shield::{Feed, Shield};
pub(crate) use write_behind::{CounterId, Number};

/// A larger reply is streamed to the one client that asked for it.
pub(crate) const MAX_REPLY_BYTES: usize = 8 << 20;

/// For each cache.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct Limits {
    pub(crate) ttl: Duration,
    pub(crate) entries: usize,
    pub(crate) bytes: usize,
    pub(crate) wait: Duration,
}

/// How a read is to be answered.
pub(crate) enum Served {
    /// With these bytes, from the local cache or from another read's fetch.
    Locally(Bytes),
    /// By the server, whose reply is then shared.
    Leading(Arc<Lead>),
    /// Ask again when this flight has landed or is overdue.
    Later(Arc<Flight>),
    /// By the server.
    Directly,
}

/// Tells whether a key may have changed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
struct Stamp {
    /// Tells apart the times that a key was hot.
    promotion: u64,
    writes: u64,
    /// Commands that may have changed any key, or who may read it.
    flushes: u64,
    /// Times when writes may have gone unnoticed.
    lapses: u64,
}

#[cfg(test)]
mod tests;
