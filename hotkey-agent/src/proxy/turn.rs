//! What a session has at hand while it works through one batch of bytes.

use std::sync::Arc;

use bytemuck::Zeroable;
use bytes::Bytes;
use hotkey_common::{Access, Cause, KeyBuf, Payee, Totals};
use parking_lot::Mutex;

use super::{
    Site,
    buffer::Buffer,
    counter::Counter,
    pool::{Lookups, Trip},
    queue::Queue,
    words::Scratch,
};
use crate::{
    mitigate::{HotKey, HotKeys, Outcome, Served},
    moment::Moment,
};

/// Only the monitor ever contends for the lock, once a window.
pub(super) type SharedDesk = Arc<Mutex<Desk>>;

/// The working memory of one worker, so that no command needs its own.
pub(super) struct Desk {
    pub(super) counter: Counter,
    pub(super) scratch: Scratch,
    /// The name or key that is being looked at.
    pub(super) word: KeyBuf,
    /// The tags of the current command's keys.
    pub(super) keys: Vec<(u64, Access)>,
    pub(super) variant: Vec<u8>,
    /// For each key of a read that has several.
    pub(super) served: Vec<Served>,
    /// That of the connection whose turn it is.
    pub(super) payee: Payee,
    /// Those that are open, one for each scope.
    pub(super) trips: Vec<Trip>,
}

impl Desk {
    pub(super) fn new(counter: Counter) -> Self {
        Self {
            counter,
            scratch: Scratch::default(),
            word: KeyBuf::zeroed(),
            keys: Vec::new(),
            variant: Vec::new(),
            served: Vec::new(),
            payee: Payee::default(),
            trips: Vec::new(),
        }
    }
}

pub(super) struct Turn<'a> {
    pub(super) site: &'a Site,
    pub(super) hot: &'a HotKeys,
    pub(super) desk: &'a mut Desk,
    pub(super) to_server: &'a mut Buffer,
    pub(super) to_client: &'a mut Buffer,
    pub(super) now: Moment,
    /// False if the probe counts this connection, or the current command has been counted.
    pub(super) counts: bool,
    /// The server must hear from this connection, or it will close it as idle.
    pub(super) is_too_quiet: bool,
    /// Those that this turn has put in `to_server`.
    pub(super) lookups: Lookups,
    /// How the last read that was [served](Self::serve) ended.
    outcome: Outcome,
    /// The last command, if it was a read that was answered here.
    echo: Option<Echo<'a>>,
}

/// A pipeline often repeats a hot read. All of it arrived before the turn, so one answer will do.
struct Echo<'a> {
    hot: &'a HotKey,
    /// Of the request, with which the desk's variant ends.
    len: usize,
    reply: Bytes,
}

impl<'a> Turn<'a> {
    /// It counts, on a connection that is not too quiet.
    pub(super) fn new(
        (site, hot): (&'a Site, &'a HotKeys),
        desk: &'a mut Desk,
        (to_server, to_client): (&'a mut Buffer, &'a mut Buffer),
        now: Moment,
    ) -> Self {
        Self {
            site,
            hot,
            desk,
            to_server,
            to_client,
            now,
            counts: true,
            is_too_quiet: false,
            lookups: Lookups::default(),
            outcome: Outcome::Direct,
            echo: None,
        }
    }

    /// Starts on a command.
    #[inline]
    pub(super) fn command(&mut self, is_known: bool) {
        self.desk.keys.clear();
        if let Some(totals) = self.totals() {
            totals.commands += 1;
            totals.unknown_commands += u64::from(!is_known);
        }
    }

    /// Takes the desk's word as a key of the current command, and returns its tag.
    #[inline]
    pub(super) fn key(&mut self, access: Access) -> u64 {
        let tag = self.site.shield.tag(&self.desk.word);
        self.count(tag, access);
        tag
    }

    #[inline]
    fn count(&mut self, tag: u64, access: Access) {
        let Desk { counter, word, keys, payee, .. } = self.desk;
        keys.push((tag, access));
        if self.counts {
            counter.count(tag, (self.site.index, word, access), self.now);
            payee.offer(tag, self.now.nanos());
        }
    }

    /// Credits what has gone to the client since it had `before` bytes waiting.
    #[inline]
    pub(super) fn credit(&mut self, before: usize) {
        if self.counts && self.to_client.len() > before {
            self.desk.counter.credit(self.desk.payee.reply(), self.to_client.len() - before);
        }
    }

    pub(super) fn unparsed(&mut self, bytes: usize) {
        if let Some(totals) = self.totals() {
            totals.add_unparsed(Cause::Malformed, bytes as u32);
        }
    }

    /// Whether any key of the current command is hot.
    #[inline]
    pub(super) fn has_hot_key(&self) -> bool {
        self.desk.keys.iter().any(|(tag, _)| self.hot.contains_key(tag))
    }

    /// Counts the current command's hot keys as read without mitigation.
    pub(super) fn pass_hot_keys(&self) {
        self.desk.keys.iter().filter_map(|(tag, _)| self.hot.get(tag)).for_each(|hot| hot.pass());
    }

    /// The current command's key at `position`, if it is hot and its read may leave the line.
    #[inline]
    pub(super) fn mitigated<S>(
        &self,
        position: usize,
        queue: &Queue<S>,
    ) -> Option<&'a Arc<HotKey>> {
        let (tag, _) = self.desk.keys.get(position)?;
        let hot = self.hot.get(tag)?;
        if queue.holds_back() || (self.is_too_quiet && self.to_server.is_empty()) {
            hot.pass();
            return None;
        }
        Some(hot)
    }

    /// Makes the desk's variant of `parts`.
    #[inline]
    pub(super) fn spell<'p>(&mut self, parts: impl IntoIterator<Item = &'p [u8]>) {
        self.desk.variant.clear();
        parts.into_iter().for_each(|part| self.desk.variant.extend_from_slice(part));
    }

    /// Decides how to answer the read whose variant is made of `parts`.
    #[inline]
    pub(super) fn serve<'p, S>(
        &mut self,
        hot: &Arc<HotKey>,
        parts: impl IntoIterator<Item = &'p [u8]>,
        queue: &mut Queue<S>,
    ) -> Served {
        self.spell(parts);
        let (outcome, served) =
            self.site.shield.read(hot, &self.desk.variant, &mut queue.joined, self.now);
        self.outcome = outcome;
        if matches!(served, Served::Leading(_)) {
            queue.variant_bytes += self.desk.variant.len();
        }
        served
    }

    /// Answers the read that was just served, which has `len` bytes and one key.
    #[inline]
    pub(super) fn answer<S>(
        &mut self,
        (hot, len): (&'a HotKey, usize),
        reply: Bytes,
        queue: &mut Queue<S>,
    ) {
        queue.answer(&reply, self.to_client);
        self.echo = Some(Echo { hot, len, reply });
    }

    /// Answers the request at the start of `input` if it repeats the last, and gives its length.
    #[inline]
    pub(super) fn repeat<S>(&mut self, input: &[u8], queue: &mut Queue<S>) -> Option<usize> {
        let (echo, variant) = (self.echo.as_ref()?, &self.desk.variant);
        let (len, (tag, access)) = (echo.len, *self.desk.keys.first()?);
        if !input.starts_with(&variant[variant.len() - len..]) || queue.holds_back() {
            self.echo = None;
            return None;
        }
        echo.hot.record(self.outcome);
        queue.answer(&echo.reply, self.to_client);
        self.command(true);
        self.count(tag, access);
        Some(len)
    }

    #[inline]
    fn totals(&mut self) -> Option<&mut Totals> {
        self.counts.then(|| &mut self.desk.counter.totals[self.site.index as usize])
    }
}
