//! Where in a cluster each command goes.

use std::hash::BuildHasher;

use hotkey_common::{
    Access, KeyBuf, Protocol,
    command::{KeyFinder, Role, Syntax},
};

use super::merge::Merge;
use crate::{
    cluster::slot,
    proxy::redis::{
        command::{Lowercase, is_ambiguous, waits_for_keys},
        pubsub::Subscribing,
        request::Command,
        state::Step,
    },
};

const NODE_ONLY: &str = "connect to a node for it";
const ONE_CONNECTION: &str = "it needs a single connection to the server";

const RESERVED: &str = "keys that start with __hotkey_spread__: are hotkey's own";

pub(super) fn is_script(command: Command<'_>) -> bool {
    let name = Lowercase::new(command.words.at(0));
    name.as_bytes().starts_with(b"eval") || name.as_bytes().starts_with(b"fcall")
}

pub(super) fn is_reserved(key: &[u8]) -> bool {
    key.starts_with(crate::spread::PREFIX.as_bytes())
}

pub(super) enum Plan {
    /// To the owner of its first key, or without one to any node.
    Keyed,
    /// It has effects but no key. It is given one, which keeps it in order and from being repeated.
    Keyless,
    /// It has the wrong number of words, which any node can say.
    Misspelt,
    /// Each slot's keys go to its owner. A key and what belongs to it are `step` words.
    Split {
        step: usize,
        merge: Merge,
    },
    Blocking,
    /// To every primary.
    Everywhere(Merge),
    Scan,
    Info,
    Transaction(Step),
    Subscribing(Subscribing),
    Login,
    Reset,
    Quit,
    Unsupported(&'static str),
}

/// A key of a command.
#[derive(Clone, Copy)]
pub(super) struct Touch {
    pub(super) slot: u16,
    pub(super) hash: u64,
    pub(super) is_write: bool,
    /// Among the words. It is 0 for what only stands in for a key.
    pub(super) position: usize,
}

impl Touch {
    fn new(key: &[u8], access: Access, position: usize) -> Self {
        let hash = foldhash::fast::FixedState::default().hash_one(key);
        Self { slot: slot(key), hash, is_write: access == Access::Write, position }
    }
}

impl Plan {
    /// Leaves the command's keys in `keys`.
    pub(super) fn of(command: Command<'_>, keys: &mut Vec<Touch>) -> Self {
        keys.clear();
        if is_ambiguous(command) {
            return Self::Unsupported("take the NUL out of its name or option");
        }
        let (words, mut word) = (command.words, KeyBuf::new(command.words.at(0)));
        let Some(syntax) = Syntax::of(Protocol::Redis, &word) else {
            // A module's command mostly starts with its key. If not, the node redirects it.
            keys.push(Touch::new(words.at(1), Access::Write, 1));
            return if is_reserved(words.at(1)) {
                Self::Unsupported(RESERVED)
            } else {
                Self::Keyed
            };
        };
        if !syntax.accepts(words.len() as u32) {
            return Self::Misspelt;
        }
        let mut finder = KeyFinder::new(syntax);
        for (after, text) in (0..words.len() as u32 - 1).rev().zip(words.from(1)) {
            let role = finder.advance(after);
            if role != Role::Other {
                word.assign(text);
                keys.extend(
                    finder
                        .read(role, &word)
                        .map(|access| Touch::new(text, access, words.len() - 1 - after as usize)),
                );
            }
        }
        if keys.iter().any(|key| is_reserved(words.at(key.position))) {
            return Self::Unsupported(RESERVED);
        }
        let is_spread = keys.iter().any(|key| key.slot != keys[0].slot);
        let split = |step, merge| Self::Split { step, merge };
        let (name, second) = (Lowercase::new(words.at(0)), || Lowercase::new(words.at(1)));
        match name.as_bytes() {
            b"mget" if is_spread => split(1, Merge::Values),
            b"mset" if is_spread && words.len() % 2 == 1 => split(2, Merge::Agreed),
            b"del" | b"unlink" | b"exists" | b"touch" if is_spread => split(1, Merge::Sum),
            name if waits_for_keys(name) => {
                // Reading a stream for a group is not to be repeated either.
                keys.iter_mut().for_each(|key| key.is_write = true);
                Self::Blocking
            }
            name if let Some(step) = Step::of(name) => Self::Transaction(step),
            b"migrate" | b"restore-asking" => Self::Unsupported(NODE_ONLY),
            _ if !keys.is_empty() => Self::Keyed,

            b"publish" | b"spublish" | b"eval" | b"evalsha" | b"fcall" => {
                keys.push(Touch::new(words.at(1), Access::Write, 0));
                if name.as_bytes() == b"spublish" { Self::Keyed } else { Self::Keyless }
            }
            b"dbsize" => Self::Everywhere(Merge::Size { hidden: 0 }),
            b"keys" => Self::Everywhere(Merge::Joined),
            b"randomkey" => Self::Everywhere(Merge::Found),
            b"flushall" | b"flushdb" => Self::Everywhere(Merge::Agreed),
            b"scan" => Self::Scan,
            b"info" => Self::Info,
            // Each node tells only of its own keys.
            b"subscribe" | b"psubscribe" if words.from(1).any(|it| it.starts_with(b"__key")) => {
                Self::Unsupported("subscribe to each node for keyspace notifications")
            }
            b"script" | b"function" => match second().as_bytes() {
                b"load" | b"flush" | b"delete" | b"restore" => Self::Everywhere(Merge::Agreed),
                b"exists" => Self::Everywhere(Merge::Least),
                b"list" | b"dump" | b"help" => Self::Keyed,
                _ => Self::Unsupported(NODE_ONLY),
            },

            b"ssubscribe" | b"sunsubscribe" => Self::Unsupported("use SUBSCRIBE and PUBLISH"),
            name if let Some(it) = Subscribing::of(name, words.len() - 1) => Self::Subscribing(it),
            b"auth" | b"hello" => Self::Login,
            b"reset" => Self::Reset,
            b"quit" => Self::Quit,

            b"client" => match second().as_bytes() {
                b"setname" => Self::Login,
                b"getname" | b"setinfo" | b"id" | b"info" | b"help" => Self::Keyed,
                b"list" | b"kill" | b"pause" | b"unpause" => Self::Unsupported(NODE_ONLY),
                _ => Self::Unsupported(ONE_CONNECTION),
            },
            b"acl" | b"config" | b"cluster" | b"module" => match second().as_bytes() {
                b"whoami" | b"get" | b"keyslot" | b"list" => Self::Keyed,
                _ => Self::Unsupported(NODE_ONLY),
            },
            b"wait" | b"waitaof" | b"monitor" | b"asking" | b"readonly" | b"readwrite" => {
                Self::Unsupported(ONE_CONNECTION)
            }
            b"bgrewriteaof" | b"bgsave" | b"debug" | b"failover" | b"lastsave" | b"latency"
            | b"memory" | b"psync" | b"pubsub" | b"replconf" | b"replicaof" | b"save"
            | b"shutdown" | b"slaveof" | b"slowlog" | b"sync" => Self::Unsupported(NODE_ONLY),
            _ => Self::Keyed,
        }
    }

    pub(super) fn can_share_batch(&self) -> bool {
        matches!(self, Self::Keyed | Self::Keyless | Self::Misspelt | Self::Split { .. })
    }
}

/// It quotes only a command's name and subcommand, and of those only plain letters.
pub(super) fn refusal(command: Command<'_>, advice: &str) -> Vec<u8> {
    let has_subcommands = matches!(
        Lowercase::new(command.words.at(0)).as_bytes(),
        b"acl" | b"client" | b"cluster" | b"config" | b"function" | b"module" | b"script"
    );
    let plain = |word: &[u8]| -> String {
        let letters = word.iter().filter(|byte| byte.is_ascii_alphabetic() || **byte == b'-');
        letters.take(32).map(|byte| char::from(byte.to_ascii_uppercase())).collect()
    };
    let words = command.words.from(0).take(1 + usize::from(has_subcommands));
    let name = words.map(plain).collect::<Vec<_>>().join(" ");
    format!("-ERR {name} does not work through hotkey's cluster proxy: {advice}\r\n").into()
}
