//! The reads of hot keys.

use std::{mem, sync::Arc, sync::atomic::Ordering::Relaxed};

use super::{
    Redis, Special,
    command::{Kind, is_lookup},
    request::Command,
};
use crate::{
    cluster::slot,
    mitigate::{HotKey, Lead, Served},
    proxy::{buffer::Buffer, session::Stall, site::Errand, turn::Turn},
};

/// Sets the variant of an `MGET` element apart, since no command starts with it.
const ELEMENT: &[u8] = b"\0";

impl Redis {
    /// Returns whether the command has been dealt with.
    pub(super) fn mitigate(
        &mut self,
        kind: &Kind,
        command: Command<'_>,
        turn: &mut Turn<'_>,
    ) -> Result<bool, Stall> {
        // A local reply must not land inside a message that is passing.
        let is_mid_message = self.queue.is_empty() && self.framer.is_inside();
        let is_single = matches!(kind, Kind::Read);
        if !self.state.allows_mitigation()
            || is_mid_message
            || command.missing > 0
            || !(is_single || may_take_apart(command, turn))
        {
            turn.pass_hot_keys();
            return Ok(false);
        }
        if is_single { self.read(command, turn) } else { Ok(self.multi_read(command, turn)) }
    }

    fn read(&mut self, command: Command<'_>, turn: &mut Turn<'_>) -> Result<bool, Stall> {
        let Some(hot) = turn.mitigated(0, &self.queue) else {
            return Ok(false);
        };
        match turn.serve(hot, [self.state.scope(), command.bytes], &mut self.queue) {
            Served::Locally(reply) => {
                turn.answer((hot, command.bytes.len()), reply, &mut self.queue);
            }
            Served::Leading(lead) => {
                self.prepare_fetch(hot, &lead, command.words.at(1), turn);
                turn.to_server.extend(command.bytes);
                self.queue.expect(Special::Fetch(lead));
            }
            Served::Later(flight) => return Err(Stall::Wait(Box::pin(flight.wait()))),
            Served::Directly => return Ok(false),
        }
        Ok(true)
    }

    /// Returns whether the read, which is on its way to the server, has its reply expected.
    ///
    /// A connection that pools still asks for itself twice a second. The server then judges it, and
    /// does not take it for idle.
    #[inline]
    pub(super) fn look_up(&mut self, command: Command<'_>, turn: &mut Turn<'_>) -> bool {
        let may_pool = turn.site.pooling.as_ref().is_some_and(|it| it.is_open(turn.now))
            && self.is_poolable
            && self.state.allows_mitigation()
            && !self.queue.holds_back()
            && is_lookup(command);
        if !may_pool {
            return false;
        }
        let flushes = turn.site.shield.flushes();
        if self.pool_permit.allows(flushes, turn.now) {
            turn.lookups.count += 1;
            turn.lookups.bytes += command.bytes.len();
            self.queue.expect_reply();
        } else {
            self.queue.expect(Special::Renewal(flushes));
        }
        true
    }

    /// Asks the server only for the keys that cannot be answered here, and waits for no flight.
    fn multi_read(&mut self, command: Command<'_>, turn: &mut Turn<'_>) -> bool {
        let mut served = mem::take(&mut turn.desk.served);
        for (position, key) in command.words.from(1).enumerate() {
            let Some(hot) = turn.mitigated(position, &self.queue) else {
                served.push(Served::Directly);
                continue;
            };
            served.push(turn.serve(hot, [self.state.scope(), ELEMENT, key], &mut self.queue));
            match &served[position] {
                Served::Leading(lead) => self.prepare_fetch(hot, lead, key, turn),
                Served::Later(_) => hot.pass(),
                _ => {}
            }
        }
        let is_remote = |served: &Served| !matches!(served, Served::Locally(_));
        let (keys, remote) = (served.len(), served.iter().filter(|it| is_remote(it)).count());
        if remote == 0 {
            let mut header = Buffer::default();
            write!(header, "*{keys}\r\n");
            self.queue.answer_copy(&header, turn.to_client);
            header.recycle();
        } else {
            write!(turn.to_server, "*{}\r\n$4\r\nMGET\r\n", remote + 1);
            let asked = command.words.from(1).zip(&served).filter(|(_, it)| is_remote(it));
            asked.for_each(|(key, _)| put_bulk(key, turn.to_server));
            // A run of elements that are only passed on is one due.
            let is_passed = |it: &Served| matches!(it, Served::Directly | Served::Later(_));
            let dues = served.chunk_by(|a, b| is_passed(a) && is_passed(b)).count();
            self.queue.expect(Special::Spliced { keys, dues: dues + 1 });
        }
        for element in served.drain(..) {
            match element {
                Served::Locally(reply) => self.queue.answer(&reply, turn.to_client),
                Served::Leading(lead) => self.queue.expect(Special::Fetch(lead)),
                Served::Later(_) | Served::Directly => self.queue.expect_reply(),
            }
        }
        if remote > 0 {
            // Keeps the next command's reply out of the last run, which an error would discard.
            self.queue.answer_later(bytes::Bytes::new());
        }
        turn.desk.served = served;
        true
    }

    /// `PTTL` goes first: a key that expires in between then cannot pass for one that is missing.
    fn prepare_fetch(
        &mut self,
        hot: &Arc<HotKey>,
        lead: &Arc<Lead>,
        key: &[u8],
        turn: &mut Turn<'_>,
    ) {
        if turn.site.shield.is_feed_up() && hot.needs_watching(turn.now) {
            let request = redis::cmd("EXISTS").arg(key).get_packed_command();
            turn.site.send(Errand { request, watches: Some((hot.clone(), slot(key))) });
        }
        if lead.is_cacheable() && self.state.may_ask_key_life(turn.now) {
            turn.to_server.extend(b"*2\r\n$4\r\nPTTL\r\n");
            put_bulk(key, turn.to_server);
            self.queue.expect(Special::KeyLife(lead.clone()));
        }
    }
}

/// A cluster refuses keys of several slots, and would no longer do so with some taken out.
fn may_take_apart(command: Command<'_>, turn: &Turn<'_>) -> bool {
    if turn.site.is_standalone.load(Relaxed) || turn.site.atlas.is_some() {
        return true;
    }
    let first = slot(command.words.at(1));
    command.words.from(2).all(|key| slot(key) == first)
}

pub(super) fn put_bulk(word: &[u8], output: &mut Buffer) {
    write!(output, "${}\r\n", word.len());
    output.extend(word);
    output.extend(b"\r\n");
}
