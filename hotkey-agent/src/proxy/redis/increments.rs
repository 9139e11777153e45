//! Increments of hot keys, which are combined unless they are [written behind](super::deferral).

use std::time::Duration;

use bytes::Bytes;

use super::{
    Redis, Special,
    command::Lowercase,
    increment::Increment,
    reads::put_bulk,
    request::{self, Command},
};
use crate::{
    mitigate::Drive,
    proxy::{
        queue::Effect,
        ride::{MAX_RUN, Ride, Step},
        session::Stall,
        turn::Turn,
        words::{Scratch, number},
    },
};

pub(super) const IN_DOUBT: &[u8] =
    b"-ERR hotkey lost its connection to the server; the command may or may not have been applied\r\n";

const CANNOT_VOUCH: &[u8] = b"-ERR hotkey combined this connection's last write with others, so WAIT cannot vouch for it\r\n";
const WAIT_MEMORY: Duration = Duration::from_secs(600);

impl Redis {
    /// Returns whether the command has been dealt with. `rest` is the input behind it.
    pub(super) fn increment(
        &mut self,
        command: Command<'_>,
        rest: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<bool, Stall> {
        let Some(increment) = Increment::parse(command) else {
            return Ok(false);
        };
        if self.ride.is_some() {
            return self.ride_on(command, increment, turn);
        }
        let hot = turn.desk.keys.first().and_then(|(tag, _)| turn.hot.get(tag));
        let Some(hot) = hot.filter(|hot| hot.takes_increments()) else {
            return Ok(false);
        };
        if !self.state.allows_mitigation() || self.framer.is_inside() {
            return Ok(false);
        } else if hot.is_written_behind() {
            return self.defer(command, increment, hot, turn);
        }
        let Some(first) = increment.beside(increment) else {
            return Ok(false);
        };
        hot.note_increment();
        if Ride::may_board(&self.queue, turn) {
            let amounts = run(first, increment, rest);
            let (name, sign) = (increment.name.as_bytes(), [u8::from(first < 0)]);
            let (tag, field) =
                (turn.desk.keys[0].0.to_le_bytes(), increment.field.unwrap_or_default());
            turn.spell([self.state.scope(), name, &sign, &tag, field]);
            self.ride = Ride::board(hot, &amounts, turn);
            self.has_ridden |= self.ride.is_some();
        }
        self.ride.as_ref().map_or(Ok(false), |ride| Err(ride.wait()))
    }

    fn ride_on(
        &mut self,
        command: Command<'_>,
        increment: Increment<'_>,
        turn: &mut Turn<'_>,
    ) -> Result<bool, Stall> {
        match Ride::step(&mut self.ride)? {
            Step::Send(drive, cargo) => {
                self.has_ridden = false;
                match increment.field {
                    _ if cargo.increments == 1 => turn.to_server.extend(command.bytes),
                    field => {
                        let (count, name) =
                            if field.is_some() { (4, "HINCRBY") } else { (3, "INCRBY") };
                        let sum = cargo.sum.to_string();
                        write!(turn.to_server, "*{count}\r\n");
                        let words = [
                            Some(name.as_bytes()),
                            Some(increment.key),
                            field,
                            Some(sum.as_bytes()),
                        ];
                        words.into_iter().flatten().for_each(|word| put_bulk(word, turn.to_server));
                    }
                }
                self.queue.expect(Special::Sum(drive));
                self.queue.effect(Effect::key(turn.desk.keys[0].0));
                return Err(Stall::Replies);
            }
            Step::Answer(value) => {
                self.queue.answer_with(format_args!(":{value}\r\n"), turn.to_client);
            }
            Step::Fail(reply) => self.queue.answer(&reply, turn.to_client),
            Step::InDoubt => self.queue.answer_copy(IN_DOUBT, turn.to_client),
            Step::Forward => return Ok(false),
        }
        Ok(true)
    }

    /// `WAIT` covers the writes of its own connection only. Returns whether it has been refused.
    pub(super) fn refuse_wait(&mut self, command: Command<'_>, turn: &mut Turn<'_>) -> bool {
        let is_wait = Lowercase::new(command.words.at(0)).as_bytes().starts_with(b"wait");
        if !is_wait || turn.site.atlas.is_some() {
            return false;
        }
        turn.site.shield.uncombined_until.raise(turn.now + WAIT_MEMORY);
        let must_refuse = self.has_ridden
            && self.state.transaction.is_none()
            && command.missing == 0
            && !self.queue.is_unaligned();
        if must_refuse {
            self.queue.answer_later(Bytes::from_static(CANNOT_VOUCH));
        }
        must_refuse
    }
}

/// The amounts of an increment and of the like ones right behind it.
fn run(amount: i64, first: Increment<'_>, mut rest: &[u8]) -> Vec<i64> {
    let (mut amounts, mut scratch) = (vec![amount], Scratch::default());
    while amounts.len() < MAX_RUN
        && !rest.is_empty()
        && let Ok(command) = request::parse(rest, &mut scratch)
        && let Some(amount) = Increment::parse(command).and_then(|next| next.beside(first))
    {
        amounts.push(amount);
        rest = &rest[command.bytes.len()..];
    }
    amounts
}

pub(super) fn land(drive: Drive, reply: Bytes) {
    let is_refused = reply.starts_with(b"-NOPERM") || reply.starts_with(b"-ERR unknown command");
    match reply.strip_prefix(b":").and_then(|text| number(text.trim_ascii_end())) {
        Some(value) => drive.succeed(value),
        None if drive.is_single() => drive.fail(reply),
        None if is_refused || reply.ends_with(b"would overflow\r\n") => drive.disband(is_refused),
        None => drive.fail(reply),
    }
}
