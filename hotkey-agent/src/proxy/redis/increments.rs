//! Increments of hot keys: combined, or written behind.

use std::{mem, sync::Arc, time::Duration};

use bytes::Bytes;
use hotkey_common::Access;

use super::{
    Redis, Special,
    command::{Kind, Lowercase},
    reads::put_bulk,
    request::{self, Command},
    state,
};
use crate::{
    mitigate::{CounterId, Drive, HotKey, Number},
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

/// A command that adds to a number.
#[derive(Clone, Copy)]
pub(super) struct Increment<'a> {
    name: &'static str,
    key: &'a [u8],
    pub(super) field: Option<&'a [u8]>,
    pub(super) amount: Number,
}

impl<'a> Increment<'a> {
    /// Gives nothing unless the server is sure to read the amount in the same way.
    pub(super) fn parse(command: Command<'a>) -> Option<Self> {
        let words = Some(command.words).filter(|_| command.missing == 0)?;
        let (name, field, amount) = match (Lowercase::new(words.at(0)).as_bytes(), words.len()) {
            (b"incr", 2) => ("incr", None, Number::Integer(1)),
            (b"decr", 2) => ("decr", None, Number::Integer(-1)),
            (b"incrby", 3) => ("incrby", None, Number::Integer(integer(words.at(2))?)),
            (b"decrby", 3) => {
                ("decrby", None, Number::Integer(integer(words.at(2))?.checked_neg()?))
            }
            (b"hincrby", 4) => {
                ("hincrby", Some(words.at(2)), Number::Integer(integer(words.at(3))?))
            }
            (b"zincrby", 4) => ("zincrby", Some(words.at(3)), Number::Score(score(words.at(2))?)),
            _ => return None,
        };
        Some(Self { name, key: words.at(1), field, amount })
    }

    /// Its amount, if it can share a batch with `first`.
    fn beside(self, first: Self) -> Option<i64> {
        let (Number::Integer(ours), Number::Integer(theirs)) = (self.amount, first.amount) else {
            return None;
        };
        let is_like = (self.name, self.key, self.field) == (first.name, first.key, first.field);
        (is_like && (ours < 0) == (theirs < 0)).then_some(ours)
    }
}

/// The server takes no leading zero, and no `-0`.
fn integer(word: &[u8]) -> Option<i64> {
    number(word).filter(|_| !matches!(word, [b'0', _, ..] | [b'-', b'0', ..]))
}

/// A number of moderate size, in a form that every version of the server takes.
pub(super) fn score(word: &[u8]) -> Option<f64> {
    let is_plain = word.len() <= 32 && word.iter().all(|byte| b"0123456789.-".contains(byte));
    number(word).filter(|_| is_plain)
}

/// An increment that the server is to judge, before others like it are written behind.
pub(in crate::proxy) struct Trial {
    id: CounterId,
    hot: Arc<HotKey>,
    who: (Vec<u8>, u64),
}

impl Trial {
    pub(super) fn conclude(self, reply: &[u8], turn: &Turn<'_>) {
        let last_line = reply.trim_ascii_end().rsplit(|&byte| byte == b'\n').next();
        let value = match (reply.first(), last_line.unwrap_or_default()) {
            (Some(b':'), line) => number(&line[1..]).map(Number::Integer),
            (Some(b','), [_, text @ ..]) | (Some(b'$'), text) => number(text).map(Number::Score),
            _ => None,
        };
        if let Some(value) = value {
            turn.site.shield.write_behind.learn(self.id, &self.hot, self.who, value);
        }
    }
}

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

    fn defer(
        &mut self,
        command: Command<'_>,
        increment: Increment<'_>,
        hot: &Arc<HotKey>,
        turn: &mut Turn<'_>,
    ) -> Result<bool, Stall> {
        let (shield, tag) = (&turn.site.shield, turn.desk.keys[0].0);
        let Some(database) = self.state.database() else {
            return Ok(false);
        };
        if !self.queue.awaits_no_reply() {
            // It would overtake what is on its way. Behind a trial it waits, or a pipeline of
            // increments would never leave the server again.
            let is_behind_trial = matches!(self.queue.special(), Some(Special::Trial(_)));
            return if is_behind_trial && turn.to_client.is_empty() {
                Err(Stall::Replies)
            } else {
                Ok(false)
            };
        }
        let id = CounterId { tag, database, field: increment.field.map(Vec::from) };
        turn.spell([self.state.scope(), increment.name.as_bytes()]);
        let (who, flushes) = (&turn.desk.variant, shield.flushes());
        let deferral = match self.has_settled || turn.is_too_quiet || !self.queue.has_room() {
            true => None,
            false => shield.write_behind.defer(&id, (who, flushes), increment.amount, turn.now),
        };
        match deferral {
            Some(value) => {
                let reply = value.reply(self.state.is_resp3);
                self.queue.answer_with(format_args!("{reply}"), turn.to_client);
            }
            None => {
                let trial = Trial { id, hot: hot.clone(), who: (who.clone(), flushes) };
                self.settle(false, turn)?;
                turn.to_server.extend(command.bytes);
                self.queue.expect(Special::Trial(Box::new(trial)));
                self.queue.effect(Effect::key(tag));
            }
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

    /// Keeps a command that is passed on behind the increments that have been acknowledged.
    pub(super) fn overtake_nothing(
        &mut self,
        kind: &Kind,
        command: Command<'_>,
        turn: &Turn<'_>,
    ) -> Result<(), Stall> {
        let names_no_keys = matches!(
            kind,
            Kind::Flush | Kind::Unreported | Kind::Disguised | Kind::Transaction(state::Step::Exec)
        );
        self.settle(names_no_keys || command.missing > 0, turn)?;
        if Increment::parse(command).is_none() {
            let written = turn
                .desk
                .keys
                .iter()
                .filter(|(tag, access)| *access == Access::Write && turn.hot.contains_key(tag));
            written.for_each(|&(tag, _)| turn.site.shield.write_behind.forget(tag));
        }
        Ok(())
    }

    /// Holds a command back, once, until the increments of its keys or of all have been sent.
    fn settle(&mut self, is_for_all: bool, turn: &Turn<'_>) -> Result<(), Stall> {
        if mem::take(&mut self.has_settled) {
            return Ok(());
        }
        let tags =
            (!is_for_all).then(|| turn.desk.keys.iter().map(|&(tag, _)| tag).collect::<Vec<_>>());
        let wait = turn.site.shield.write_behind.settled(tags.as_deref());
        self.has_settled = wait.is_some();
        wait.map_or(Ok(()), |wait| Err(Stall::Wait(Box::pin(wait))))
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
