//! RESP2 and RESP3.

mod cluster;
mod command;
mod deferral;
mod feed;
mod increment;
mod increments;
mod inline;
mod pubsub;
mod reads;
mod replies;
mod reply;
mod request;
mod role;
mod state;

use std::{mem, net::SocketAddr, sync::Arc};

#[cfg(any(test, feature = "fuzzing"))]
pub use cluster::fuzzing::cluster_replies;
pub(super) use cluster::{follow_cluster, route};
use command::Kind;
use deferral::Trial;
pub(super) use feed::follow_writes;
use hotkey_common::{
    Access, Protocol,
    command::{KeyFinder, Role, Syntax},
};
use pubsub::{Notice, Subscribing};
use replies::Frame;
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
use crate::mitigate::{Drive, Lead, Permit, Shield};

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
    /// A lookup that renews the permit to pool, as of this many flushes.
    Renewal(u64),
    /// The header of an `MGET` from which keys were taken out. Its elements are the next `dues`.
    Spliced {
        keys: usize,
        dues: usize,
    },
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
    /// It has sent no unknown command, which may have been a login under another name.
    is_poolable: bool,
    /// The server has lately answered a lookup on this very connection.
    pool_permit: Permit,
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
            is_poolable: true,
            pool_permit: Permit::default(),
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
        if is_read && !is_hot && self.look_up(command, turn) {
            return Ok(());
        }
        self.is_poolable &= finder.is_some();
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
        self.take_reply(input, turn)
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
