//! `incr` on hot keys. `decr` stops at zero, so it cannot be summed.

use std::iter;

use bytes::Bytes;

use super::{
    line::Line,
    replies::Special,
    text::{Gate, Text},
};
use crate::{
    mitigate::Drive,
    proxy::{
        queue::Effect,
        ride::{MAX_RUN, Ride, Step},
        session::Stall,
        turn::Turn,
        words::number,
    },
};

const IN_DOUBT: &[u8] = b"SERVER_ERROR the increment may or may not have been applied\r\n";

impl Text {
    /// Returns whether the command has been dealt with. `rest` is the input behind it.
    pub(super) fn increment(
        &mut self,
        line: Line<'_>,
        rest: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<bool, Stall> {
        if self.ride.is_none() {
            self.ride = self.board(line, rest, turn);
            return self.ride.as_ref().map_or(Ok(false), |ride| Err(ride.wait()));
        }
        match Ride::step(&mut self.ride)? {
            Step::Send(drive, cargo) => {
                turn.to_server.extend(b"incr ");
                turn.to_server.extend(line.words.at(1));
                write!(turn.to_server, " {}\r\n", cargo.sum);
                self.queue.expect(Special::Sum(drive));
                self.queue.effect(Effect::key(turn.desk.keys[0].0));
                return Err(Stall::Replies);
            }
            Step::Answer(value) => {
                self.queue
                    .answer_with(format_args!("{}\r\n", value.cast_unsigned()), turn.to_client);
            }
            Step::Fail(reply) => self.queue.answer(&reply, turn.to_client),
            Step::InDoubt => self.queue.answer_copy(IN_DOUBT, turn.to_client),
            Step::Forward => return Ok(false),
        }
        Ok(true)
    }

    fn board(&self, line: Line<'_>, rest: &[u8], turn: &mut Turn<'_>) -> Option<Box<Ride>> {
        if line.name() != b"incr" || line.words.len() != 3 || self.gate != Gate::Open {
            return None;
        }
        let hot = turn.hot.get(&turn.desk.keys.first()?.0).filter(|hot| hot.takes_increments())?;
        let amount = number::<i64>(line.words.at(2)).filter(|_| line.words.at(2)[0] != b'-')?;

        hot.note_increment();
        Ride::may_board(&self.queue, turn).then_some(())?;
        let repeats = rest.chunks(line.bytes.len()).take_while(|next| *next == line.bytes);
        let amounts: Vec<_> =
            iter::repeat_n(amount, 1 + repeats.take(MAX_RUN - 1).count()).collect();
        turn.spell([&self.scope, line.words.at(1)]);
        Ride::board(hot, &amounts, turn)
    }
}

pub(super) fn land(drive: Drive, line: &[u8]) {
    match number::<u64>(line.trim_ascii_end()) {
        Some(value) => drive.succeed(value.cast_signed()),
        None => drive.fail(Bytes::copy_from_slice(line)),
    }
}
