//! Lets the lookups that several clients send at the same moment share one client's connection.
//!
//! A write to the server and a read of its reply cost far more than the bytes in them. So the first
//! connection with nothing but lookups to send waits for the others that are ready to run, and
//! carries theirs ahead of its own. No session sees this: each gets its replies as if they had come
//! on its own connection.
//!
//! A passenger keeps its requests until it has their replies. They change nothing, so whatever goes
//! wrong, it can still send them itself.

use std::{
    collections::VecDeque,
    mem,
    pin::Pin,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    task::{Context, Poll},
    time::Duration,
};

use tokio::{
    io::AsyncRead,
    sync::oneshot,
    time::{Sleep, sleep},
};

use super::{Site, buffer::Buffer, redis::Framer, side::Side, turn::Desk};
use crate::moment::{Moment, SharedMoment};

/// A longer pipeline is worth a write of its own.
const MAX_SEAT_BYTES: usize = 4 << 10;
const MAX_SEATS: usize = 128;
/// Of the passengers' replies together. More would hold up those behind them.
const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long nothing is pooled after replies were too large or too slow.
const PAUSE: Duration = Duration::from_secs(10);

/// What all workers know about pooling for one cache.
#[derive(Default)]
pub(crate) struct Pooling {
    /// The server closes a connection whose replies pile up, which must not be for another's.
    pub(super) is_output_limited: AtomicBool,
    paused_until: SharedMoment,
    /// Those that went out on another client's connection.
    pub(crate) lookups: AtomicU64,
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
        now: Moment,
    ) -> Self {
        let Some(pooling) = &site.pooling else {
            return Self::Alone;
        };
        if requests.len() > MAX_SEAT_BYTES
            || pooling.is_output_limited.load(Relaxed)
            || now < pooling.paused_until.get()
        {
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
        Self::Carrying(Box::new(Carrier {
            cargo: Cargo::new(seats),
            line: Side::default(),
            deadline: Some(Box::pin(sleep(site.shield.limits.wait))),
        }))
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
                if !(carrier.cargo.seats.is_empty() || server.has_ended) {
                    return has_moved;
                }
                mem::take(&mut carrier.line.input).recycle();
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

/// Reads the passengers' replies, whether or not its own client is reading.
pub(super) struct Carrier {
    cargo: Cargo,
    line: Side,
    /// Gone once the passengers have been let go.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Carrier {
    fn receive(
        &mut self,
        (site, socket): (&Site, &mut (impl AsyncRead + Unpin)),
        server: &mut Side,
        context: &mut Context<'_>,
    ) -> bool {
        let has_read = self.line.read(socket, context);
        let is_in_step = self.cargo.unload(&mut self.line.input, &mut server.input);
        server.has_ended = self.line.has_ended || !is_in_step;
        let is_overdue = |deadline: &mut Pin<Box<Sleep>>| {
            !has_read && deadline.as_mut().poll(context).is_ready()
        };
        if self.cargo.bytes > MAX_REPLY_BYTES && self.deadline.take().is_some()
            || self.deadline.take_if(is_overdue).is_some()
        {
            self.cargo.seats.iter_mut().for_each(|seat| seat.passenger = None);
            site.pooling.iter().for_each(|it| it.paused_until.raise(Moment::now() + PAUSE));
        }
        has_read
    }
}

/// Tells the passengers' replies from the carrier's own bytes.
struct Cargo {
    seats: VecDeque<Seat>,
    framer: Framer,
    /// The value that is passing is a message for the carrier's client.
    is_push: bool,
    /// So far, for the first seat.
    replies: Vec<u8>,
    bytes: usize,
}

impl Cargo {
    fn new(seats: VecDeque<Seat>) -> Self {
        Self { seats, framer: Framer::default(), is_push: false, replies: Vec::new(), bytes: 0 }
    }

    /// Returns false if `input` makes no sense, after which nobody can tell whose a reply is.
    fn unload(&mut self, input: &mut Buffer, own: &mut Buffer) -> bool {
        while let (Some(seat), Some(&first)) = (self.seats.front_mut(), input.first()) {
            if !self.framer.is_inside() {
                self.is_push = first == b'>';
            }
            let piece = match self.framer.advance(input) {
                Ok(count) => &input[..count],
                Err(fault) => return fault.is_incomplete(),
            };
            self.bytes += piece.len();
            if self.is_push {
                own.extend(piece);
            } else if seat.passenger.is_some() {
                self.replies.extend_from_slice(piece);
            }
            input.consume(piece.len());
            seat.replies_due -= usize::from(!self.is_push && !self.framer.is_inside());
            if let Some(seat) = self.seats.pop_front_if(|seat| seat.replies_due == 0) {
                // Its client may have left.
                let replies = mem::take(&mut self.replies);
                drop(seat.passenger.map(|passenger| passenger.send(replies)));
            }
        }
        if !input.is_empty() {
            own.extend(input);
            input.clear();
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_passenger_gets_its_replies_and_the_carrier_the_rest_wherever_they_are_cut() {
        let stream = b">1\r\n+a\r\n$2\r\n>>\r\n*2\r\n_\r\n:1\r\n>1\r\n+b\r\n-NOPERM\r\n+own\r\n";
        for cut in 0..stream.len() {
            let ((first, mut to_first), (second, mut to_second)) =
                (oneshot::channel(), oneshot::channel());
            let seat = |(replies_due, it)| Seat { replies_due, passenger: Some(it) };
            let mut cargo = Cargo::new([(2, first), (1, second)].map(seat).into());
            let [mut input, mut own] = <[Buffer; 2]>::default();
            for piece in [&stream[..cut], &stream[cut..]] {
                input.extend(piece);
                assert!(cargo.unload(&mut input, &mut own));
            }
            assert_eq!(to_first.try_recv().unwrap(), b"$2\r\n>>\r\n*2\r\n_\r\n:1\r\n");
            assert_eq!(to_second.try_recv().unwrap(), b"-NOPERM\r\n");
            assert_eq!(*own, *b">1\r\n+a\r\n>1\r\n+b\r\n+own\r\n");
        }
    }
}
