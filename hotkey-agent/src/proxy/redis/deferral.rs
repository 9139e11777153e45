//! Increments that are written behind, and the commands that must not overtake them.

use std::{mem, sync::Arc};

use hotkey_common::Access;

use super::{Redis, Special, command::Kind, increment::Increment, request::Command, state};
use crate::{
    mitigate::{CounterId, HotKey, Number},
    proxy::{queue::Effect, session::Stall, turn::Turn, words::number},
};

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
    pub(super) fn defer(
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
