//! Cuts a client's bytes into commands, exactly where the server will.

use bytemuck::Zeroable;
use hotkey_common::{
    Access, KeyBuf,
    command::{KeyFinder, Role},
};

use super::inline;
use crate::proxy::words::{MAX_HELD, Scratch, Words};

#[derive(Debug, PartialEq)]
pub(in crate::proxy) enum Fault {
    Incomplete,
    /// Or so unusual that servers may differ over it.
    Malformed,
}

impl Fault {
    pub(in crate::proxy) fn is_incomplete(&self) -> bool {
        *self == Self::Incomplete
    }
}

/// A whole command, or the first words of a long one.
#[derive(Clone, Copy)]
pub(super) struct Command<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) words: Words<'a>,
    /// How many words are yet to come.
    pub(super) missing: u32,
}

impl Command<'_> {
    pub(super) fn len(self) -> usize {
        self.words.len() + self.missing as usize
    }
}

#[inline]
pub(super) fn parse<'a>(input: &'a [u8], scratch: &'a mut Scratch) -> Result<Command<'a>, Fault> {
    scratch.spans.clear();
    if input.first() != Some(&b'*') {
        return inline::parse(input, scratch);
    }
    let (mut missing, mut end) = length(b'*', input)?;
    while missing > 0 {
        let span = length(b'$', &input[end..])
            .map(|(len, header_len)| end + header_len..end + header_len + len as usize);
        match span {
            Ok(span) if span.end + 2 <= input.len() => {
                // The server does not look at the two bytes after a word.
                (end, missing) = (span.end + 2, missing - 1);
                scratch.spans.push(span);
            }
            // The server must see a large length at once, since it may refuse it.
            Ok(span) if span.end > MAX_HELD => break,
            Ok(_) => return Err(Fault::Incomplete),
            Err(fault) => return Err(fault),
        }
    }
    let words = Words { text: input, spans: &scratch.spans };
    Ok(Command { bytes: &input[..end], words, missing })
}

/// A header's number, and the length of the header.
#[inline]
fn length(kind: u8, input: &[u8]) -> Result<(u32, usize), Fault> {
    if *input.first().ok_or(Fault::Incomplete)? != kind {
        return Err(Fault::Malformed);
    }
    let (mut at, mut number) = (1, 0_u32);
    loop {
        match &input[at..] {
            // The server refuses leading zeros.
            [digit @ b'0'..=b'9', ..] if at == 1 || number > 0 => {
                let next = u64::from(number) * 10 + u64::from(digit - b'0');
                number = i32::try_from(next).map_err(|_| Fault::Malformed)?.cast_unsigned();
                at += 1;
            }
            [b'\r', b'\n', ..] if at > 1 => return Ok((number, at + 2)),
            [] | [b'\r'] => return Err(Fault::Incomplete),
            _ => return Err(Fault::Malformed),
        }
    }
}

/// The part of a long command that is passed on as it comes.
pub(super) struct Rest {
    words_left: u32,
    /// Of the current word, with the two after it.
    bytes_left: usize,
    finder: KeyFinder,
    role: Role,
    word: KeyBuf,
}

impl Rest {
    pub(super) fn new(words_left: u32, finder: Option<KeyFinder>) -> Self {
        let finder = finder.unwrap_or(KeyFinder::zeroed());
        Self { words_left, bytes_left: 0, finder, role: Role::Other, word: KeyBuf::zeroed() }
    }

    /// Returns how much it took, and an access if that completes the [key](Self::word).
    pub(super) fn advance(&mut self, input: &[u8]) -> Result<(usize, Option<Access>), Fault> {
        if self.bytes_left == 0 {
            let (len, header_len) = length(b'$', input)?;
            (self.words_left, self.bytes_left) = (self.words_left - 1, len as usize + 2);
            self.role = self.finder.advance(self.words_left);
            self.word.assign(b"");
            return Ok((header_len, None));
        }
        let count = self.bytes_left.min(input.len());
        if self.role != Role::Other {
            self.word.extend(&input[..count.min(self.bytes_left.saturating_sub(2))]);
        }
        self.bytes_left -= count;
        let is_read = self.bytes_left == 0 && self.role != Role::Other;
        Ok((count, is_read.then(|| self.finder.read(self.role, &self.word)).flatten()))
    }

    pub(super) fn word(&self) -> &KeyBuf {
        &self.word
    }

    pub(super) fn is_done(&self) -> bool {
        self.words_left == 0 && self.bytes_left == 0
    }
}
