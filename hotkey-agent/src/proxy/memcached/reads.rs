//! The reads of hot keys.

use std::{mem, sync::Arc};

use bytes::Bytes;
use memchr::memchr;

use super::{
    line::Line,
    replies::Special,
    text::{Gate, Text},
};
use crate::{
    mitigate::{Lead, Served},
    proxy::{session::Stall, turn::Turn},
};

/// The server refuses a longer `O` flag.
const MAX_OPAQUE_FLAG_LEN: usize = 31;

impl Text {
    /// Returns whether the command has been dealt with.
    pub(super) fn mitigate(&mut self, line: Line<'_>, turn: &mut Turn<'_>) -> Result<bool, Stall> {
        match line.name() {
            b"get" | b"gets" if self.gate == Gate::Open => self.get(line, turn),
            b"mg" if self.gate == Gate::Open && is_shareable(line) => self.meta_get(line, turn),
            b"get" | b"gets" | b"mg" => {
                turn.pass_hot_keys();
                Ok(false)
            }
            _ => Ok(false),
        }
    }

    /// Each key's answer is its `VALUE` block, or nothing. Only a lone key waits for a flight.
    fn get(&mut self, line: Line<'_>, turn: &mut Turn<'_>) -> Result<bool, Stall> {
        self.close_fence(turn);
        let mut served = mem::take(&mut turn.desk.served);
        for (position, key) in line.words.from(1).enumerate() {
            let Some(hot) = turn.mitigated(position, &self.queue) else {
                served.push(Served::Directly);
                continue;
            };
            match turn.serve(hot, [&self.scope, line.name(), b" ", key], &mut self.queue) {
                Served::Later(flight) if line.words.len() == 2 => {
                    turn.desk.served = served;
                    return Err(Stall::Wait(Box::pin(flight.wait())));
                }
                Served::Later(_) => {
                    hot.pass();
                    served.push(Served::Directly);
                }
                other => served.push(other),
            }
        }
        let mut is_asked = false;
        for (position, key) in line.words.from(1).enumerate() {
            let lead = match &served[position] {
                Served::Locally(item) => {
                    self.queue.answer(item, turn.to_client);
                    continue;
                }
                Served::Leading(lead) => Some(lead.clone()),
                _ => None,
            };
            if !mem::replace(&mut is_asked, true) {
                turn.to_server.extend(line.name());
            }
            turn.to_server.extend(b" ");
            turn.to_server.extend(key);
            self.queue.expect(Special::Item { tag: turn.desk.keys[position].0, lead });
        }
        if is_asked {
            turn.to_server.extend(b"\r\n");
            self.queue.expect_reply();
        } else {
            self.queue.answer(&Bytes::from_static(b"END\r\n"), turn.to_client);
        }
        for (key, served) in line.words.from(1).zip(served.drain(..)) {
            if let Served::Leading(lead) = served {
                self.ask_key_life(lead, key, b"", turn);
            }
        }
        turn.desk.served = served;
        Ok(true)
    }

    /// Reads that differ only in `q` and in the opaque token share their answer.
    fn meta_get(&mut self, line: Line<'_>, turn: &mut Turn<'_>) -> Result<bool, Stall> {
        let Some(hot) = turn.mitigated(0, &self.queue) else {
            return Ok(false);
        };
        let (key, hides_miss) = (line.words.at(1), line.has_flag(b"q"));
        let flags = line.flags().filter(|flag| flag[0] != b'q');
        let parts = [&self.scope[..], b"mg ", key, b" "].into_iter();
        match turn.serve(hot, parts.chain(flags.clone().map(|flag| &flag[..1])), &mut self.queue) {
            Served::Locally(reply) if hides_miss && reply.starts_with(b"EN") => {}
            Served::Locally(reply) => {
                self.close_fence(turn);
                self.answer_meta(reply, line.flags().find(|flag| flag[0] == b'O'), turn);
            }
            Served::Leading(lead) => {
                self.close_fence(turn);
                let words = flags.flat_map(|flag| [b" ", flag]);
                [b"mg ", key].into_iter().chain(words).for_each(|it| turn.to_server.extend(it));
                turn.to_server.extend(b"\r\n");
                self.queue.expect(Special::Meta { lead: lead.clone(), hides_miss });
                // The time that is left would be wrong in a cached reply.
                if !line.has_flag(b"t") {
                    let encoding: &[u8] = if line.has_flag(b"b") { b" b" } else { b"" };
                    self.ask_key_life(lead, key, encoding, turn);
                }
            }
            Served::Later(flight) => return Err(Stall::Wait(Box::pin(flight.wait()))),
            Served::Directly => return Ok(false),
        }
        Ok(true)
    }

    fn answer_meta(&mut self, reply: Bytes, opaque: Option<&[u8]>, turn: &mut Turn<'_>) {
        let header = &reply[..memchr(b'\n', &reply).unwrap_or(0).saturating_sub(1)];
        let theirs = memchr::memmem::find(header, b" O").map(|space| space + 1);
        let (Some(opaque), Some(start)) = (opaque, theirs) else {
            return self.queue.answer(&reply, turn.to_client);
        };
        let end = memchr(b' ', &header[start..]).map_or(header.len(), |len| start + len);
        self.queue.answer(&reply.slice(..start), turn.to_client);
        self.queue.answer_copy(opaque, turn.to_client);
        self.queue.answer(&reply.slice(end..), turn.to_client);
    }

    /// It follows the read, so that a client's own `mg` wins the token of a stale item.
    fn ask_key_life(&mut self, lead: Arc<Lead>, key: &[u8], encoding: &[u8], turn: &mut Turn<'_>) {
        if lead.is_cacheable() {
            let key: Box<[u8]> = [key, encoding].concat().into();
            [b"mg ", &*key, b" t c\r\n"].into_iter().for_each(|part| turn.to_server.extend(part));
            self.queue.expect(Special::KeyLife { lead, key });
        }
    }
}

/// Whether each flag is given once, and asks only for what every client would be told.
fn is_shareable(line: Line<'_>) -> bool {
    let mut seen = 0_u16;
    line.flags().all(|flag| {
        let is_plain = flag.len() == 1 || (flag[0] == b'O' && flag.len() <= MAX_OPAQUE_FLAG_LEN);
        let bit = memchr(flag[0], b"bcfkOqstv").map_or(0, |at| 1 << at);
        seen ^= bit;
        is_plain && seen & bit != 0
    })
}
