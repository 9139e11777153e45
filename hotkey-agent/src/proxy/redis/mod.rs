//! RESP2 and RESP3.

mod cluster;
mod command;
mod feed;
mod increments;
mod inline;
mod pubsub;
mod reads;
mod reply;
mod request;
mod role;
mod state;

use std::{mem, net::SocketAddr, sync::Arc, time::Duration};

#[cfg(any(test, feature = "fuzzing"))]
pub use cluster::fuzzing::cluster_replies;
pub(super) use cluster::{follow_cluster, route};
use command::Kind;
pub(super) use feed::follow_writes;
use hotkey_common::{
    Access, Protocol,
    command::{KeyFinder, Role, Syntax},
};
use increments::Trial;
use pubsub::{Notice, Subscribing};
pub(super) use reply::Framer;
use request::{Command, Fault, Rest};
use state::{Change, State};

use super::{
    capture::Capture,
    queue::{Effect, Queue},
    ride::Ride,
    session::{Session, Stall},
    turn::Turn,
};
use crate::mitigate::{Drive, Lead, Reply, Shield};

pub(super) enum Special {
    /// The change takes hold unless the reply is an error.
    Change(Box<Change>),
    Subscribing(Subscribing),
    /// The reply to our own `PTTL`, which the client does not see.
    KeyLife(Arc<Lead>),
    Fetch(Arc<Lead>),
    /// The reply to a combined increment, which the client does not see.
    Sum(Drive),
    Trial(Box<Trial>),
    /// The header of an `MGET` from which keys were taken out. Its elements are the next `dues`.
    Spliced {
        keys: usize,
        dues: usize,
    },
}

/// What the value that is passing is to the client.
#[derive(Clone, Copy, PartialEq)]
enum Frame {
    Reply { first: u8, is_refusal: bool },
    Notice(Notice),
}

enum Input {
    Commands,
    Rest(Box<Rest>),
    /// The client broke the protocol, so the server must judge whatever follows.
    Raw,
}

pub(super) struct Redis {
    queue: Queue<Special>,
    state: State,
    input: Input,
    framer: Framer,
    frame: Frame,
    capture: Capture,
    ride: Option<Box<Ride>>,
    /// The next command has waited for the increments that were written behind.
    has_settled: bool,
    /// Its last write went out on another connection.
    has_ridden: bool,
}

impl Redis {
    pub(super) fn new(shield: Arc<Shield>, server: SocketAddr) -> Self {
        Self {
            queue: Queue::new(shield),
            state: State::new(server),
            input: Input::Commands,
            framer: Framer::default(),
            frame: Frame::Notice(Notice::Message),
            capture: Capture::default(),
            ride: None,
            has_settled: false,
            has_ridden: false,
        }
    }

    fn command(
        &mut self,
        command: Command<'_>,
        rest: &[u8],
        turn: &mut Turn<'_>,
    ) -> Result<(), Stall> {
        if command.len() == 0 {
            // The server ignores it.
            turn.to_server.extend(command.bytes);
            return Ok(());
        }
        let finder = find_keys(command, turn);
        let kind = match finder {
            Some(_) => Kind::of(command, &turn.site.cache),
            None => Kind::of_unknown(command),
        };
        let is_read = matches!(kind, Kind::Read | Kind::MultiRead);
        let is_hot = turn.has_hot_key();
        if (self.ride.is_some() || (is_hot && !is_read)) && self.increment(command, rest, turn)? {
            return Ok(());
        }
        if matches!(kind, Kind::Blocking) && self.refuse_wait(command, turn) {
            return Ok(());
        }
        if turn.site.shield.write_behind.is_used() {
            self.overtake_nothing(&kind, command, turn)?;
        }
        self.has_settled = false;
        if is_read && is_hot && self.mitigate(&kind, command, turn)? {
            return Ok(());
        }
        turn.to_server.extend(command.bytes);
        if is_read && !is_hot && self.state.allows_mitigation() && command::is_lookup(command) {
            turn.lookups.count += 1;
            turn.lookups.bytes += command.bytes.len();
        }
        let writes_all_keys = matches!(kind, Kind::WritesItsKeys);
        self.expect(kind);
        for &(tag, access) in &turn.desk.keys {
            if access == Access::Write || writes_all_keys {
                self.has_ridden = false;
                self.effect(Effect::key(tag));
            }
        }
        if command.missing > 0 {
            self.input = Input::Rest(Box::new(Rest::new(command.missing, finder)));
        }
        Ok(())
    }

    fn expect(&mut self, kind: Kind) {
        self.state.is_asking = matches!(kind, Kind::Asking);
        let is_in_multi = self.state.transaction.is_some();
        match kind {
            Kind::Unalign => self.queue.unalign(),
            Kind::Ambiguous => {
                self.queue.unalign();
                self.queue.effect(Effect::ANY_KEY);
            }
            Kind::Disguised => {
                self.expect_change(Change::Disguised);
                self.effect(Effect::ANY_KEY);
            }
            Kind::Transaction(step) if self.state.would_leave(step) => {
                self.expect_change(Change::Leave);
                self.queue.effect(Effect::BARRIER);
                self.state.step(step).into_iter().for_each(|it| self.queue.effect(it));
            }
            // These change how the replies inside `EXEC`'s are framed.
            Kind::Subscribing(_) | Kind::Change(Change::Hello { .. }) if is_in_multi => {
                self.queue.unalign();
            }
            Kind::Subscribing(_) if self.queue.is_full() => self.queue.unalign(),
            Kind::Subscribing(subscribing) => {
                self.queue.expect(Special::Subscribing(subscribing));
                self.queue.effect(Effect::BARRIER);
            }
            Kind::Change(change) => {
                let change = self.state.begin(change);
                self.expect_change(change);
                self.queue.effect(Effect::BARRIER);
            }
            Kind::Read | Kind::MultiRead | Kind::Plain
                if !self.queue.is_full() && self.state.begin_admission() =>
            {
                self.queue.expect(Special::Change(Box::new(Change::Admit)));
            }
            kind => {
                self.queue.expect_reply();
                match kind {
                    Kind::Flush => self.effect(Effect::ANY_KEY),
                    Kind::Unreported => self.effect(Effect::UNREPORTED),
                    Kind::Blocking => self.queue.effect(Effect::BARRIER),
                    Kind::Transaction(step) => {
                        self.state.step(step).into_iter().for_each(|it| self.queue.effect(it));
                    }
                    _ => {}
                }
            }
        }
    }

    fn expect_change(&mut self, change: Change) {
        match self.queue.is_full() {
            true => self.queue.unalign(),
            false => self.queue.expect(Special::Change(Box::new(change))),
        }
    }

    /// Inside `MULTI` it counts both now and at `EXEC`, since the `MULTI` may have been refused.
    fn effect(&mut self, effect: Effect) {
        self.queue.effect(effect);
        self.state.defer(effect);
    }

    fn take(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Result<Result<usize, Stall>, Fault> {
        match &mut self.input {
            Input::Commands => {
                let mut scratch = mem::take(&mut turn.desk.scratch);
                let taken = request::parse(input, &mut scratch).map(|command| {
                    self.command(command, &input[command.bytes.len()..], turn)
                        .map(|()| command.bytes.len())
                });
                turn.desk.scratch = scratch;
                taken
            }
            Input::Rest(rest) => {
                let (count, key) = rest.advance(input)?;
                turn.to_server.extend(&input[..count]);
                turn.desk.keys.clear();
                let key = key.map(|access| {
                    turn.desk.word = *rest.word();
                    (turn.key(access), access)
                });
                if rest.is_done() {
                    self.input = Input::Commands;
                }
                if let Some((tag, Access::Write)) = key {
                    self.effect(Effect::key(tag));
                }
                Ok(Ok(count))
            }
            Input::Raw => Err(Fault::Malformed),
        }
    }

    /// Tells what the value at the start of `input` is, if enough of it has arrived.
    fn recognise(&mut self, input: &[u8]) -> Option<Frame> {
        let is_subscribing = matches!(self.queue.special(), Some(Special::Subscribing(_)));
        let may_be_notice = match input[0] {
            b'>' => true,
            b'*' => !self.state.is_resp3 && (is_subscribing || self.state.subscriptions.any()),
            _ => false,
        };
        let notice = if may_be_notice { Notice::recognise(input).ok()? } else { None };
        Some(match notice {
            None if input[0] == b'>' || self.queue.is_empty() => Frame::Notice(Notice::Message),
            None => Frame::Reply { first: input[0], is_refusal: reply::is_refusal(input) },
            Some(notice) => Frame::Notice(notice),
        })
    }

    fn end_reply(&mut self, first: u8, turn: &Turn<'_>) {
        let is_error = matches!(first, b'-' | b'!');
        match self.queue.replied() {
            None | Some(Special::Subscribing(_)) => {}
            Some(Special::Change(change)) => match *change {
                // Both of the commands that it may be say `+OK`.
                Change::Disguised => self.state.end(Change::Unknown, first == b'+'),
                change => self.state.end(change, !is_error),
            },
            Some(Special::KeyLife(lead)) => match (first, u64::try_from(self.framer.integer)) {
                (b':', Ok(millis)) => lead.set_key_life(Duration::from_millis(millis)),
                // It has no expiry, or does not exist.
                (b':', Err(_)) => lead.set_key_life(Duration::MAX),
                _ => self.state.refuse_key_life(),
            },
            Some(Special::Fetch(lead)) => {
                let kind = if is_error { Reply::Error } else { Reply::Value };
                lead.set_reply(match self.capture.finish(kind) {
                    Reply::Value(reply) if reply == b"+QUEUED\r\n"[..] => Reply::Private,
                    reply => reply,
                });
            }
            Some(Special::Sum(drive)) => increments::land(drive, self.capture.take()),
            Some(Special::Trial(trial)) => trial.conclude(&self.capture.take(), turn),
            Some(Special::Spliced { dues, .. }) => self.queue.discard(dues),
        }
    }

    fn end_notice(&mut self, notice: Notice) {
        let subscribing = match self.queue.special() {
            Some(Special::Subscribing(subscribing)) => Some(subscribing),
            _ => None,
        };
        if self.state.subscriptions.take(notice, self.framer.integer, subscribing) {
            self.queue.replied();
        }
    }
}

/// Counts the command and its keys so far. Gives nothing if the table does not describe it.
fn find_keys(command: Command<'_>, turn: &mut Turn<'_>) -> Option<KeyFinder> {
    turn.desk.word.assign(command.words.at(0));
    let syntax = Syntax::of(Protocol::Redis, &turn.desk.word);
    turn.command(syntax.is_some());
    let mut finder = KeyFinder::new(syntax.filter(|it| it.accepts(command.len() as u32))?);
    for (after, word) in (0..command.len() as u32 - 1).rev().zip(command.words.from(1)) {
        let role = finder.advance(after);
        if role != Role::Other {
            turn.desk.word.assign(word);
            if let Some(access) = finder.read(role, &turn.desk.word) {
                turn.key(access);
            }
        }
    }
    Some(finder)
}

impl Session for Redis {
    type Special = Special;

    const READS_AHEAD: bool = true;

    fn queue(&mut self) -> &mut Queue<Special> {
        &mut self.queue
    }

    fn request(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Result<usize, Stall> {
        if let Some(len) = turn.repeat(input, &mut self.queue) {
            return Ok(len);
        }
        self.take(input, turn).unwrap_or_else(|fault| match fault {
            Fault::Incomplete => Err(Stall::Incomplete),
            Fault::Malformed => {
                self.input = Input::Raw;
                self.queue.unalign();
                self.queue.effect(Effect::ANY_KEY);
                turn.unparsed(input.len());
                turn.to_server.extend(input);
                Ok(input.len())
            }
        })
    }

    fn is_inside_request(&self) -> bool {
        matches!(self.input, Input::Rest(_))
    }

    fn reply(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Option<usize> {
        if !self.framer.is_inside() {
            self.frame = self.recognise(input)?;
            if let (Frame::Reply { first: b'*', .. }, Some(Special::Spliced { keys, .. })) =
                (self.frame, self.queue.special())
            {
                let header_len = memchr::memchr(b'\n', input)? + 1;
                write!(turn.to_client, "*{keys}\r\n");
                self.queue.replied();
                return Some(header_len);
            }
        }
        let piece = match self.framer.advance(input) {
            Ok(count) => &input[..count],
            Err(Fault::Incomplete) => return None,
            Err(Fault::Malformed) => {
                self.framer = Framer::default();
                self.queue.break_down();
                return Some(0);
            }
        };
        match (self.frame, self.queue.special()) {
            (Frame::Reply { .. }, Some(Special::KeyLife(_))) => {}
            (Frame::Reply { .. }, Some(Special::Sum(_))) => self.capture.extend(piece),
            (Frame::Reply { .. }, Some(Special::Fetch(_) | Special::Trial(_))) => {
                self.capture.extend(piece);
                turn.to_client.extend(piece);
            }
            _ => turn.to_client.extend(piece),
        }
        match self.frame {
            _ if self.framer.is_inside() => {}
            Frame::Reply { first, is_refusal } => {
                self.end_reply(first, turn);
                if is_refusal {
                    self.queue.waive_effects();
                }
            }
            Frame::Notice(notice) => self.end_notice(notice),
        }
        Some(piece.len())
    }

    fn scope(&self) -> &[u8] {
        self.state.scope()
    }

    fn is_in_transaction(&self) -> bool {
        self.state.transaction.is_some()
    }

    fn is_inside_reply(&self) -> bool {
        self.framer.is_inside()
    }
}
