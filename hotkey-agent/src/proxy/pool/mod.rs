//! Lets the lookups that several clients send at the same moment share one client's connection.
//!
//! A write to the server and a read of its reply cost far more than the bytes in them. So the first
//! connection with nothing but lookups to send waits for the others that are ready to run, and
//! carries theirs ahead of its own. No session sees this: each gets its replies as if they had come
//! on its own connection.
//!
//! A passenger keeps its requests until it has their replies. They change nothing, so whatever goes
//! wrong, it can still send them itself.

pub(super) mod carrier;

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    task::{Context, Poll},
};

use carrier::Carrier;
use tokio::{io::AsyncRead, sync::oneshot};

use super::{Site, buffer::Buffer, side::Side, turn::Desk};
use crate::moment::{Moment, SharedMoment};

/// A longer pipeline is worth a write of its own.
const MAX_SEAT_BYTES: usize = 4 << 10;
const MAX_SEATS: usize = 128;
/// What all workers know about pooling for one cache.
#[derive(Default)]
pub(crate) struct Pooling {
    /// For each of the two settings by which the server closes a connection whose replies pile up,
    /// whether it is known to be off. Nobody must be closed for another's replies.
    pub(super) is_unlimited: [AtomicBool; 2],
    paused_until: SharedMoment,
    /// Those that went out on another client's connection.
    pub(crate) lookups: AtomicU64,
}

impl Pooling {
    #[inline]
    pub(super) fn is_open(&self, now: Moment) -> bool {
        self.is_unlimited.iter().all(|it| it.load(Relaxed)) && now >= self.paused_until.get()
    }
}

/// Reads in a connection's output that could as well go out on any connection of its scope.
#[derive(Clone, Copy, Default)]
pub(super) struct Lookups {
    pub(super) count: usize,
    pub(super) bytes: usize,
}

/// Open to passengers until the connection that began it is next polled.
pub(super) struct Trip {
    cache: u32,
    scope: Vec<u8>,
    requests: Buffer,
    seats: VecDeque<Seat>,
}

struct Seat {
    replies_due: usize,
    /// Dropping it sends the passenger to its own connection.
    passenger: Option<oneshot::Sender<Vec<u8>>>,
}

/// A connection's part in the pool.
#[derive(Default)]
pub(super) enum Role {
    #[default]
    Alone,
    Gathering,
    /// This many bytes at the start of its output have gone out on another connection.
    Riding(usize, oneshot::Receiver<Vec<u8>>),
    Carrying(Box<Carrier>),
}

impl Role {
    /// `requests` are all that the server owes the connection a reply to, and they are `lookups`.
    pub(super) fn board(
        (site, desk): (&Site, &mut Desk),
        scope: &[u8],
        (requests, lookups): (&[u8], Lookups),
    ) -> Self {
        if requests.len() > MAX_SEAT_BYTES {
            return Self::Alone;
        }
        match desk.trips.iter_mut().find(|trip| trip.is_for(site, scope)) {
            Some(trip) if trip.seats.len() == MAX_SEATS => Self::Alone,
            Some(trip) => {
                let (passenger, replies) = oneshot::channel();
                trip.requests.extend(requests);
                trip.seats
                    .push_back(Seat { replies_due: lookups.count, passenger: Some(passenger) });
                Self::Riding(requests.len(), replies)
            }
            None => {
                let (requests, seats) = Default::default();
                desk.trips.push(Trip { cache: site.index, scope: scope.into(), requests, seats });
                Self::Gathering
            }
        }
    }

    /// Closes the trip that this connection began, and puts its requests first in `output`.
    pub(super) fn depart(site: &Site, desk: &mut Desk, scope: &[u8], output: &mut Buffer) -> Self {
        let trip = desk.trips.extract_if(.., |trip| trip.is_for(site, scope)).next();
        let (Some(Trip { mut requests, seats, .. }), Some(pooling)) =
            (trip.filter(|trip| !trip.seats.is_empty()), &site.pooling)
        else {
            return Self::Alone;
        };
        pooling.lookups.fetch_add(seats.iter().map(|seat| seat.replies_due as u64).sum(), Relaxed);
        requests.extend(output);
        mem::replace(output, requests).recycle();
        Self::Carrying(Box::new(Carrier::new(seats, site.shield.limits.wait)))
    }

    pub(super) fn may_send(&self) -> bool {
        matches!(self, Self::Alone | Self::Carrying(_))
    }

    /// Takes the place of reading from the server. Returns whether anything happened.
    pub(super) fn receive(
        &mut self,
        (site, socket): (&Site, &mut (impl AsyncRead + Unpin)),
        server: &mut Side,
        context: &mut Context<'_>,
    ) -> bool {
        match self {
            Self::Alone | Self::Gathering => return false,
            Self::Riding(sent, replies) => match Pin::new(replies).poll(context) {
                Poll::Pending => return false,
                Poll::Ready(Ok(replies)) => {
                    server.output.consume(*sent);
                    server.input.extend(&replies);
                }
                Poll::Ready(Err(_)) => {}
            },
            Self::Carrying(carrier) => {
                let has_moved = carrier.receive((site, socket), server, context);
                if !(carrier.is_empty() || server.has_ended) {
                    return has_moved;
                }
            }
        }
        *self = Self::Alone;
        true
    }
}

impl Trip {
    fn is_for(&self, site: &Site, scope: &[u8]) -> bool {
        self.cache == site.index && self.scope == scope
    }
}
