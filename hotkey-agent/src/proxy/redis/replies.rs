//! Matches what the server says with what the client is due.

use std::time::Duration;

use super::{Change, Fault, Framer, Notice, Redis, Special, increments, reply};
use crate::{
    mitigate::{Permit, Reply},
    proxy::turn::Turn,
};

/// What the value that is passing is to the client.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Frame {
    Reply { first: u8, is_refusal: bool },
    Notice(Notice),
}

impl Redis {
    #[inline]
    pub(super) fn take_reply(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Option<usize> {
        if !self.framer.is_inside() {
            self.frame = self.recognise(input)?;
            if input.starts_with(b"-NOAUTH ") {
                self.state.end(Change::Admit, false);
            }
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
            Some(Special::Renewal(_)) if is_error => self.pool_permit = Permit::default(),
            Some(Special::Renewal(flushes)) => self.pool_permit.grant(flushes, turn.now),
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
