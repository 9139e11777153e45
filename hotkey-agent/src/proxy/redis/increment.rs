//! Recognises the commands that add to a number.

use super::{command::Lowercase, request::Command};
use crate::{mitigate::Number, proxy::words::number};

#[derive(Clone, Copy)]
pub(super) struct Increment<'a> {
    pub(super) name: &'static str,
    pub(super) key: &'a [u8],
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
    pub(super) fn beside(self, first: Self) -> Option<i64> {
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
