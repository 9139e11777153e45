//! The writes that a shard can take, and their replies.

use crate::{
    mitigate::Number,
    proxy::redis::{
        command::Lowercase,
        increment::{Increment, score},
        request::Command,
    },
    spread::{Addition, Change},
};

const MAX_COMMAND_BYTES: usize = 16 << 10;

pub(super) fn parse(command: Command<'_>) -> Option<Addition> {
    let words = Some(command.words).filter(|_| command.bytes.len() <= MAX_COMMAND_BYTES)?;
    let rest = words.from(2).map(Vec::from);
    let changes = match (Lowercase::new(words.at(0)).as_bytes(), words.len()) {
        (b"sadd", 3..) => rest.map(Change::Member).collect(),
        (b"lpush", 3..) => rest.map(|element| Change::Push { element, is_left: true }).collect(),
        (b"rpush", 3..) => rest.map(|element| Change::Push { element, is_left: false }).collect(),
        (b"zadd", 4) => {
            vec![Change::Score {
                member: words.at(3).into(),
                score: score(words.at(2))?,
                is_increment: false,
            }]
        }
        _ => match Increment::parse(command).map(|it| (it.amount, it.field))? {
            (Number::Integer(amount), None) => vec![Change::Count(amount)],
            (Number::Score(score), Some(member)) => {
                vec![Change::Score { member: member.into(), score, is_increment: true }]
            }
            _ => return None,
        },
    };
    Some(Addition(changes))
}

/// `size` is the counter's value or the list's length after it, as far as that is known.
pub(super) fn reply(addition: &Addition, size: i64, is_resp3: bool) -> Vec<u8> {
    let number = match addition.0[..] {
        [Change::Score { score, is_increment: true, .. }] => Number::Score(score),
        [Change::Count(_) | Change::Push { .. }, ..] => Number::Integer(size),
        _ => Number::Integer(addition.0.len() as i64),
    };
    number.reply(is_resp3).to_string().into()
}
