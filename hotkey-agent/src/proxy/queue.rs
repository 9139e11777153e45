//! What a client is due, in order, and what each reply means for the local cache.

use std::{collections::VecDeque, fmt, sync::Arc};

use bytes::{Buf, Bytes};

use super::buffer::{Buffer, HIGH_WATER};
use crate::{
    mitigate::{Joined, Shield},
    moment::Moment,
};

/// A run of reads is one entry, and a write is two.
const MAX_DUES: usize = 8192;
const MAX_LOCAL_BYTES: usize = 16 << 20;
const IDLE_CAPACITY: usize = 32;

/// What a command may have done by the time it is answered.
#[derive(Clone, Copy, PartialEq)]
pub(super) struct Effect(u64);

impl Effect {
    /// It may change any key. This and the next two are even, unlike a tag.
    pub(super) const ANY_KEY: Self = Self(0);
    /// It changes no key, but later reads must not overtake it.
    pub(super) const BARRIER: Self = Self(2);
    /// As `ANY_KEY`, and other agents learn of it only from this one.
    pub(super) const UNREPORTED: Self = Self(4);

    pub(super) fn key(tag: u64) -> Self {
        Self(tag)
    }

    fn apply(self, shield: &Shield) {
        match self {
            Self::ANY_KEY => shield.flush(),
            Self::UNREPORTED => {
                shield.flush();
                shield.revoke();
                shield.outbox.note_everything();
            }
            Self::BARRIER => {}
            Self(tag) => shield.invalidate(tag),
        }
    }

    fn suspect(self, shield: &Shield) {
        match self {
            Self::ANY_KEY | Self::UNREPORTED => shield.suspect_all(Moment::now()),
            Self::BARRIER => {}
            Self(tag) => shield.suspect(tag, Moment::now()),
        }
    }
}

pub(super) enum Due<S> {
    /// The server's replies, passed on as they are. Each may stand for a write to any key.
    Replies {
        count: u64,
        flushes: bool,
    },
    /// Applies the oldest effect. It follows its reply, but before any byte of that is sent.
    Effect,
    Local(Bytes),
    /// A reply that the protocol's session must look at.
    Special(S),
    /// From here on, replies cannot be matched with requests.
    Unaligned,
}

pub(super) struct Queue<S> {
    shield: Arc<Shield>,
    dues: VecDeque<Due<S>>,
    effects: VecDeque<Effect>,
    flushing_runs: usize,
    local_replies: usize,
    local_bytes: usize,
    /// Of the variants that were fetched for others since the queue was last empty.
    pub(super) variant_bytes: usize,
    is_unaligned: bool,
    has_written_unaligned: bool,
    pub(super) joined: Joined,
    /// How many of the server's replies have been complete.
    pub(super) answered: u64,
}

impl<S> Queue<S> {
    pub(super) fn new(shield: Arc<Shield>) -> Self {
        Self {
            shield,
            dues: VecDeque::new(),
            effects: VecDeque::new(),
            flushing_runs: 0,
            local_replies: 0,
            local_bytes: 0,
            variant_bytes: 0,
            is_unaligned: false,
            has_written_unaligned: false,
            joined: Joined::default(),
            answered: 0,
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.dues.is_empty()
    }

    /// Whether the server has answered all that it was sent.
    pub(super) fn awaits_no_reply(&self) -> bool {
        self.local_replies == self.dues.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.dues.len() >= MAX_DUES
    }

    pub(super) fn has_room(&self) -> bool {
        !self.is_full() && self.local_bytes + self.variant_bytes < MAX_LOCAL_BYTES
    }

    pub(super) fn is_unaligned(&self) -> bool {
        self.is_unaligned
    }

    /// Whether a read must go to the server, behind what is already on its way.
    ///
    /// A write to another key counts too: it may take the lock under which this one is read.
    #[inline]
    pub(super) fn holds_back(&self) -> bool {
        self.is_unaligned || self.flushing_runs > 0 || !self.has_room() || !self.effects.is_empty()
    }

    #[inline]
    pub(super) fn expect_reply(&mut self) {
        match self.dues.back_mut() {
            Some(Due::Replies { count, .. }) => *count += 1,
            _ => self.push(Due::Replies { count: 1, flushes: false }),
        }
    }

    pub(super) fn expect(&mut self, special: S) {
        self.push(Due::Special(special));
    }

    /// Notes an effect of the command whose reply was last expected.
    ///
    /// A full queue keeps no more detail, and takes it that any key was written.
    pub(super) fn effect(&mut self, effect: Effect) {
        self.joined.clear();
        if self.is_unaligned {
            self.has_written_unaligned |= effect != Effect::BARRIER;
            return effect.suspect(&self.shield);
        }
        let is_full = self.is_full();
        match self.dues.back_mut() {
            Some(Due::Replies { flushes, .. }) if is_full => {
                self.flushing_runs += usize::from(!std::mem::replace(flushes, true));
            }
            Some(Due::Effect)
                if self.effects.back() == Some(&Effect::ANY_KEY)
                    && effect != Effect::UNREPORTED => {}
            _ => {
                self.effects.push_back(if is_full { Effect::ANY_KEY } else { effect });
                self.dues.push_back(Due::Effect);
            }
        }
    }

    /// Answers without the server: at once if nothing is due before.
    #[inline]
    pub(super) fn answer(&mut self, reply: &Bytes, to_client: &mut Buffer) {
        match self.can_send(reply, to_client) {
            true => to_client.extend(reply),
            false => self.answer_later(reply.clone()),
        }
    }

    pub(super) fn answer_copy(&mut self, reply: &[u8], to_client: &mut Buffer) {
        match self.can_send(reply, to_client) {
            true => to_client.extend(reply),
            false => self.answer_later(Bytes::copy_from_slice(reply)),
        }
    }

    pub(super) fn answer_with(&mut self, reply: fmt::Arguments<'_>, to_client: &mut Buffer) {
        match self.can_send(&[], to_client) {
            true => to_client.write_fmt(reply),
            false => self.answer_later(reply.to_string().into()),
        }
    }

    pub(super) fn answer_later(&mut self, reply: Bytes) {
        self.local_replies += 1;
        self.local_bytes += reply.len();
        self.dues.push_back(Due::Local(reply));
    }

    /// Gives up matching replies, from the next request on.
    pub(super) fn unalign(&mut self) {
        self.push(Due::Unaligned);
        self.is_unaligned = true;
    }

    /// Gives up at once, because the server's bytes make no sense.
    pub(super) fn break_down(&mut self) {
        self.has_written_unaligned = true;
        self.discard(self.dues.len());
        self.dues.push_back(Due::Unaligned);
        self.is_unaligned = true;
    }

    pub(super) fn special(&mut self) -> Option<&mut S> {
        match self.dues.front_mut() {
            Some(Due::Special(special)) => Some(special),
            _ => None,
        }
    }

    /// The reply that was due first is complete.
    #[inline]
    pub(super) fn replied(&mut self) -> Option<S> {
        self.answered += 1;
        if let Some(Due::Replies { count, flushes }) = self.dues.front_mut() {
            *count -= 1;
            if *flushes {
                self.shield.flush();
            }
            if *count > 0 {
                return None;
            }
        }
        self.pop()
    }

    /// Forgets the first `count` dues, which will not be needed.
    pub(super) fn discard(&mut self, count: usize) {
        (0..count).for_each(|_| drop(self.pop()));
    }

    /// The server has refused the command that was just answered, so it has no effects.
    pub(super) fn waive_effects(&mut self) {
        while self.dues.pop_front_if(|due| matches!(due, Due::Effect)).is_some() {
            self.effects.pop_front();
        }
        self.note_if_empty();
    }

    /// A reply has come that may acknowledge any of the writes under way.
    pub(super) fn apply_effects_early(&self) {
        self.effects.iter().for_each(|effect| effect.apply(&self.shield));
    }

    /// Deals with the dues that need nothing from the server. Returns whether a reply may follow.
    #[inline]
    pub(super) fn settle(&mut self, to_client: &mut Buffer) -> bool {
        loop {
            match self.dues.front_mut() {
                Some(Due::Effect) => {}
                Some(Due::Local(reply)) => {
                    let count = reply.len().min(HIGH_WATER.saturating_sub(to_client.len()));
                    to_client.extend(&reply[..count]);
                    reply.advance(count);
                    self.local_bytes -= count;
                    if !reply.is_empty() {
                        return false;
                    }
                }
                _ => return true,
            }
            self.pop();
        }
    }

    /// Passes on all of `replies` if they cannot be matched. Returns whether it did.
    #[inline]
    pub(super) fn pass_unaligned(&self, replies: &[u8], to_client: &mut Buffer) -> bool {
        let is_unaligned = matches!(self.dues.front(), Some(Due::Unaligned));
        if is_unaligned {
            if self.has_written_unaligned {
                self.shield.flush();
            }
            to_client.extend(replies);
        }
        is_unaligned
    }

    pub(super) fn has_local_first(&self) -> bool {
        matches!(self.dues.front(), Some(Due::Local(_)))
    }

    /// Gives back the memory of a long pipeline that is over.
    pub(super) fn release(&mut self) {
        if self.dues.is_empty() && self.dues.capacity() > 8 * IDLE_CAPACITY {
            self.dues.shrink_to(IDLE_CAPACITY);
            self.effects.shrink_to(IDLE_CAPACITY);
        }
    }

    #[inline]
    fn can_send(&self, reply: &[u8], to_client: &Buffer) -> bool {
        self.dues.is_empty() && to_client.len() + reply.len() <= HIGH_WATER
    }

    fn push(&mut self, due: Due<S>) {
        if !self.is_unaligned {
            self.dues.push_back(due);
        }
    }

    fn note_if_empty(&mut self) {
        if self.dues.is_empty() {
            self.variant_bytes = 0;
        }
    }

    fn pop(&mut self) -> Option<S> {
        let due = self.dues.pop_front()?;
        self.note_if_empty();
        match due {
            Due::Special(special) => return Some(special),
            Due::Replies { flushes, .. } => self.flushing_runs -= usize::from(flushes),
            Due::Effect => self.effects.pop_front()?.apply(&self.shield),
            Due::Local(reply) => {
                self.local_replies -= 1;
                self.local_bytes -= reply.len();
            }
            Due::Unaligned => {}
        }
        None
    }
}

/// The server may yet apply the writes that it has not answered.
impl<S> Drop for Queue<S> {
    fn drop(&mut self) {
        let any_key = (self.flushing_runs > 0).then_some(Effect::ANY_KEY);
        self.effects.drain(..).chain(any_key).for_each(|effect| effect.suspect(&self.shield));
    }
}
