//! Hands the replies on a carrier's connection to the passengers that they are for.

use std::{collections::VecDeque, mem, pin::Pin, task::Context, time::Duration};

use tokio::{
    io::AsyncRead,
    time::{Sleep, sleep},
};

use super::Seat;
use crate::{
    moment::Moment,
    proxy::{Site, buffer::Buffer, redis::Framer, side::Side},
};

/// Of the passengers' replies together. More would hold up those behind them.
const MAX_REPLY_BYTES: usize = 1 << 20;
/// How long nothing is pooled after replies were too large or too slow.
const PAUSE: Duration = Duration::from_secs(10);

/// Reads the passengers' replies, whether or not its own client is reading.
pub(in crate::proxy) struct Carrier {
    cargo: Cargo,
    line: Side,
    /// Gone once the passengers have been let go.
    deadline: Option<Pin<Box<Sleep>>>,
}

impl Carrier {
    pub(super) fn new(seats: VecDeque<Seat>, patience: Duration) -> Self {
        let deadline = Some(Box::pin(sleep(patience)));
        Self { cargo: Cargo::new(seats), line: Side::default(), deadline }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.cargo.seats.is_empty()
    }

    /// Returns whether anything was read.
    pub(super) fn receive(
        &mut self,
        (site, socket): (&Site, &mut (impl AsyncRead + Unpin)),
        server: &mut Side,
        context: &mut Context<'_>,
    ) -> bool {
        let has_read = self.line.read(socket, context);
        let is_in_step = self.cargo.unload(&mut self.line.input, &mut server.input);
        self.line.input.release();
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
                // An error may be about the carrier, so the passenger must get its own.
                seat.passenger.take_if(|_| matches!(first, b'-' | b'!'));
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

/// For fuzzing: no byte is lost or given twice, unless a passenger is sent to ask for itself.
#[cfg(any(test, feature = "fuzzing"))]
pub(in crate::proxy) fn unload_any<'a>(pieces: impl Iterator<Item = &'a [u8]>) {
    let (passenger, mut replies) = tokio::sync::oneshot::channel();
    let mut cargo = Cargo::new([Seat { replies_due: 2, passenger: Some(passenger) }].into());
    let ([mut input, mut own], mut total) = (<[Buffer; 2]>::default(), 0);
    for piece in pieces {
        input.extend(piece);
        total += piece.len();
        if !cargo.unload(&mut input, &mut own) {
            return;
        }
    }
    if let Ok(replies) = replies.try_recv() {
        assert_eq!(replies.len() + own.len(), total);
    }
}

#[cfg(test)]
mod tests {
    use tokio::sync::oneshot;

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
            assert_eq!(to_second.try_recv(), Err(oneshot::error::TryRecvError::Closed));
            assert_eq!(*own, *b">1\r\n+a\r\n>1\r\n+b\r\n+own\r\n");
        }
    }
}
