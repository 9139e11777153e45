//! Makes one reply of several nodes' replies.

use super::plan::is_reserved;
use crate::proxy::{
    redis::reply::{Framer, header},
    words::number,
};

/// A cursor has room for this many primaries.
const CURSOR_RADIX: u64 = 1024;

const GARBLED: &[u8] = b"-ERR hotkey cannot merge the nodes' replies\r\n";

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Merge {
    /// There is one part.
    Only,
    /// There is one part, and its reply is for the router.
    Kept,
    /// Arrays of values, put back in the order of the keys.
    Values,
    Sum,
    /// The sum, less hotkey's own keys.
    Size {
        hidden: i64,
    },
    /// Each has changed something, and says the same.
    Agreed,
    Joined,
    /// One part, whose text must not lead the client to look for the cluster.
    Info,
    /// Arrays of integers, of which each position's lowest counts.
    Least,
    /// Any that is not null.
    Found,
    Scan {
        position: usize,
        is_last: bool,
    },
}

impl Merge {
    /// Any part's error is the reply. `order` has, for each key, the position of its part.
    pub(super) fn apply(self, replies: &[Vec<u8>], order: &[usize]) -> Vec<u8> {
        let error = replies.iter().find(|reply| reply.starts_with(b"-")).cloned();
        error.or_else(|| self.combine(replies, order)).unwrap_or_else(|| GARBLED.into())
    }

    fn combine(self, replies: &[Vec<u8>], order: &[usize]) -> Option<Vec<u8>> {
        let arrays = || replies.iter().map(|reply| elements(reply)).collect::<Option<Vec<_>>>();
        Some(match self {
            Self::Only | Self::Kept | Self::Agreed => replies.first()?.clone(),
            Self::Values => {
                let mut parts: Vec<_> = arrays()?.into_iter().map(Vec::into_iter).collect();
                let values = order.iter().map(|&part| parts.get_mut(part)?.next());
                array(&values.collect::<Option<Vec<_>>>()?)
            }
            Self::Sum | Self::Size { .. } => {
                let sum =
                    replies.iter().try_fold(0_i64, |sum, it| sum.checked_add(header(it).ok()?.0));
                let hidden = if let Self::Size { hidden } = self { hidden } else { 0 };
                format!(":{}\r\n", sum?.saturating_sub(hidden).max(0)).into()
            }
            Self::Info => {
                let reply = replies.first().filter(|it| matches!(it[..], [b'$' | b'=', ..]))?;
                let text = header(reply).ok()?.1.strip_suffix(b"\r\n")?;
                let text = String::from_utf8_lossy(text)
                    .replace("_mode:cluster\r", "_mode:standalone\r")
                    .replace("cluster_enabled:1", "cluster_enabled:0");
                format!("{}{}\r\n{text}\r\n", char::from(reply[0]), text.len()).into()
            }
            Self::Joined => visible(arrays()?.concat()),
            Self::Least => array(&arrays()?.into_iter().reduce(|least, other| {
                least.into_iter().zip(other).map(|(a, b)| a.min(b)).collect()
            })?),
            Self::Found => {
                let is_found = |reply: &&Vec<u8>| {
                    matches!(header(reply), Ok((0.., _))) && reply[0] == b'$' && !is_hidden(reply)
                };
                let found: Vec<_> = replies.iter().filter(is_found).collect();
                fastrand::choice(found).cloned().unwrap_or_else(|| {
                    replies
                        .iter()
                        .find(|reply| !is_hidden(reply))
                        .cloned()
                        .unwrap_or(b"$-1\r\n".into())
                })
            }
            Self::Scan { position, is_last } => {
                let [cursor, keys] = elements(replies.first()?)?[..] else {
                    return None;
                };
                let cursor = match number::<u64>(header(cursor).ok()?.1.trim_ascii_end())? {
                    0 if is_last => 0,
                    0 => position as u64 + 1,
                    cursor => cursor.checked_mul(CURSOR_RADIX)? + position as u64,
                };
                let cursor = cursor.to_string();
                array(&[
                    format!("${}\r\n{cursor}\r\n", cursor.len()).as_bytes(),
                    &visible(elements(keys)?),
                ])
            }
        })
    }
}

/// A node's own cursor, and that node's position among the primaries.
pub(super) fn split_cursor(word: &[u8]) -> Option<(u64, usize)> {
    number::<u64>(word).map(|cursor| (cursor / CURSOR_RADIX, (cursor % CURSOR_RADIX) as usize))
}

fn is_hidden(key: &[u8]) -> bool {
    header(key).is_ok_and(|(_, name)| is_reserved(name))
}

fn visible(mut keys: Vec<&[u8]>) -> Vec<u8> {
    keys.retain(|key| !is_hidden(key));
    array(&keys)
}

fn elements(array: &[u8]) -> Option<Vec<&[u8]>> {
    let (count, mut rest) = header(array).ok().filter(|_| array[0] == b'*')?;
    // A push message is no element, and none belongs in these replies.
    let next =
        |_| rest.split_off(..Framer::default().advance(rest).ok()?).filter(|it| it[0] != b'>');
    (0..count).map(next).collect()
}

fn array(elements: &[&[u8]]) -> Vec<u8> {
    let mut array = format!("*{}\r\n", elements.len()).into_bytes();
    elements.iter().for_each(|element| array.extend(*element));
    array
}
