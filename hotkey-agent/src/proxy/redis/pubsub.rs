//! Tells the replies to subscribing from messages. It gets one reply for each channel, and in RESP2
//! both are plain arrays.

use super::{reply::header, request::Fault};

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Family {
    Channel,
    Pattern,
    Shard,
}

/// A command that subscribes or unsubscribes, and has not had all of its replies.
pub(crate) struct Subscribing {
    family: Family,
    joins: bool,
    /// `None` if it leaves all of its family.
    left: Option<usize>,
}

impl Subscribing {
    /// `name` is in lower case.
    pub(super) fn of(name: &[u8], arguments: usize) -> Option<Self> {
        let Notice::Confirmation { family, joins } = Notice::named(name)? else {
            return None;
        };
        Some(Self { family, joins, left: Some(arguments).filter(|&count| count > 0) })
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Notice {
    /// No command is waiting for it.
    Message,
    Confirmation {
        family: Family,
        joins: bool,
    },
}

impl Notice {
    /// Looks at the first word of an array. The error says that it has not all arrived.
    pub(super) fn recognise(input: &[u8]) -> Result<Option<Self>, Fault> {
        match first_word(input) {
            Err(Fault::Malformed) => Ok(None),
            word => word.map(Self::named),
        }
    }

    /// A confirmation has the name of its command.
    fn named(word: &[u8]) -> Option<Self> {
        let (family, verb) = match word {
            b"subscribe" | b"unsubscribe" | b"message" => (Family::Channel, word),
            [b'p', verb @ ..] => (Family::Pattern, verb),
            [b's', verb @ ..] => (Family::Shard, verb),
            _ => return None,
        };
        match verb {
            b"message" => Some(Self::Message),
            b"subscribe" => Some(Self::Confirmation { family, joins: true }),
            b"unsubscribe" => Some(Self::Confirmation { family, joins: false }),
            _ => None,
        }
    }
}

fn first_word(input: &[u8]) -> Result<&[u8], Fault> {
    let (3.., rest) = header(input)? else {
        return Ok(b"");
    };
    if *rest.first().ok_or(Fault::Incomplete)? != b'$' {
        return Ok(b"");
    }
    match header(rest)? {
        (len @ 0..=12, rest) => rest.get(..len as usize).ok_or(Fault::Incomplete),
        _ => Ok(b""),
    }
}

/// How many there are of each family.
#[derive(Default)]
pub(super) struct Subscriptions([i64; 3]);

impl Subscriptions {
    #[inline]
    pub(super) fn any(&self) -> bool {
        self.0 != [0; 3]
    }

    /// Takes a notice that ended with `count`. Returns whether it was the last that `due` needs.
    pub(super) fn take(
        &mut self,
        notice: Notice,
        count: i64,
        due: Option<&mut Subscribing>,
    ) -> bool {
        let Notice::Confirmation { family, joins } = notice else {
            return false;
        };
        // The server counts channels and patterns together.
        self.0[family as usize] = match family {
            Family::Channel => count.saturating_sub(self.0[Family::Pattern as usize]),
            Family::Pattern => count.saturating_sub(self.0[Family::Channel as usize]),
            Family::Shard => count,
        };
        match due.filter(|due| (due.family, due.joins) == (family, joins)).map(|due| &mut due.left)
        {
            Some(Some(left)) => {
                *left -= 1;
                *left == 0
            }
            Some(None) => self.0[family as usize] == 0,
            None => false,
        }
    }
}
