//! What the proxy must know about a command beyond its keys, which the shared table has.

use super::{
    pubsub::Subscribing,
    request::Command,
    state::{Change, Step},
};
use crate::{config::Cache, fleet, spread};

pub(super) enum Kind {
    /// Its reply depends on nothing but its one key.
    Read,
    /// `MGET`.
    MultiRead,
    /// It has one reply, and writes what the table says.
    Plain,
    /// It changes keys that the table lists as read.
    WritesItsKeys,
    Blocking,
    /// It may change any key, or who may read it.
    Flush,
    /// As `Flush`, and the server tells no other agent of it.
    Unreported,
    Asking,
    Transaction(Step),
    Change(Change),
    Subscribing(Subscribing),
    /// It may get no reply, or any number.
    Unalign,
    /// As `Flush`, and it may be a `SELECT` or an `AUTH` that the server has renamed.
    Disguised,
    /// The server may take it for any command.
    Ambiguous,
}

impl Kind {
    /// The table does not have the command, or not with that number of words.
    pub(super) fn of_unknown(command: Command<'_>) -> Self {
        match command.len() {
            _ if is_ambiguous(command) => Self::Ambiguous,
            ..=3 => Self::Disguised,
            _ if looks_like_login(command) => Self::Ambiguous,
            _ => Self::Flush,
        }
    }

    /// The command is one that the table has, with the right number of words.
    pub(super) fn of(command: Command<'_>, cache: &Cache) -> Self {
        let (words, arguments) = (command.words, command.len() - 1);
        match Lowercase::new(words.at(0)).as_bytes() {
            b"get"
            | b"getrange"
            | b"substr"
            | b"strlen"
            | b"getbit"
            | b"bitcount"
            | b"bitpos"
            | b"bitfield_ro"
            | b"type"
            | b"expiretime"
            | b"pexpiretime"
            | b"hget"
            | b"hgetall"
            | b"hmget"
            | b"hkeys"
            | b"hvals"
            | b"hlen"
            | b"hexists"
            | b"hstrlen"
            | b"smembers"
            | b"sismember"
            | b"smismember"
            | b"scard"
            | b"lrange"
            | b"lindex"
            | b"llen"
            | b"lpos"
            | b"zrange"
            | b"zrangebyscore"
            | b"zrangebylex"
            | b"zrevrange"
            | b"zrevrangebyscore"
            | b"zrevrangebylex"
            | b"zscore"
            | b"zmscore"
            | b"zcard"
            | b"zcount"
            | b"zlexcount"
            | b"zrank"
            | b"zrevrank"
            | b"xlen"
            | b"xrange"
            | b"xrevrange"
            | b"geopos"
            | b"geodist"
            | b"geohash"
            | b"geosearch"
            | b"georadius_ro"
            | b"georadiusbymember_ro" => Self::Read,
            b"exists" if arguments == 1 => Self::Read,
            b"mget" => Self::MultiRead,

            // It refreshes an estimate inside the value, which `GET` can see.
            b"pfcount" if command.missing == 0 => Self::WritesItsKeys,
            b"wait" | b"waitaof" => Self::Blocking,
            // Where this server is a fleet's store, every agent runs one each second.
            b"evalsha" if words.at(3).starts_with(fleet::PREFIX.as_bytes()) => Self::Plain,
            b"evalsha" if words.at(3).starts_with(spread::PREFIX.as_bytes()) => Self::Plain,
            b"swapdb" => Self::Unreported,
            b"eval" | b"evalsha" | b"fcall" if !cache.trust_script_keys => Self::Flush,
            b"flushall" | b"flushdb" | b"debug" | b"replicaof" | b"slaveof" | b"failover"
            | b"pfcount" => Self::Flush,
            b"acl" | b"config" | b"cluster" | b"module" => {
                match Lowercase::new(words.at(1)).as_bytes() {
                    b"get" | b"list" | b"whoami" | b"info" | b"nodes" | b"slots" | b"shards"
                    | b"myid" | b"keyslot" | b"countkeysinslot" | b"getkeysinslot" => Self::Plain,
                    b"setuser" | b"deluser" | b"load" => Self::Unreported,
                    _ => Self::Flush,
                }
            }

            b"asking" => Self::Asking,
            b"monitor" | b"sync" | b"psync" | b"replconf" | b"quit" => Self::Unalign,
            b"script" | b"hello" | b"client" if is_ambiguous(command) => Self::Ambiguous,
            b"script" if words.at(1).eq_ignore_ascii_case(b"debug") => Self::Unalign,
            b"auth" | b"hello" | b"select" | b"client" if command.missing > 0 => Self::Unalign,
            b"auth" if arguments == 1 => Self::Change(Change::User(b"default".into())),
            b"auth" => Self::Change(Change::User(words.at(1).into())),
            b"hello" => Self::Change(hello(command)),
            b"select" => Self::Change(Change::Database(words.at(1).into())),
            b"readonly" => Self::Change(Change::ReadOnly(true)),
            b"readwrite" => Self::Change(Change::ReadOnly(false)),
            b"reset" => Self::Change(Change::Reset),
            b"client" => client(command),
            name if waits_for_keys(name) => Self::Blocking,
            name if let Some(step) = Step::of(name) => Self::Transaction(step),
            name if let Some(it) = Subscribing::of(name, arguments) => Self::Subscribing(it),
            _ => Self::Plain,
        }
    }
}

/// `name` is in lower case.
pub(super) fn waits_for_keys(name: &[u8]) -> bool {
    matches!(
        name,
        b"blpop"
            | b"brpop"
            | b"brpoplpush"
            | b"blmove"
            | b"blmpop"
            | b"bzpopmin"
            | b"bzpopmax"
            | b"bzmpop"
            | b"xread"
            | b"xreadgroup"
    )
}

/// Whether a read takes the server no longer than its reply does, and so is all but never in the
/// slow log, where it could show under another client's name.
pub(super) fn is_lookup(command: Command<'_>) -> bool {
    const NAMES: [&str; 9] =
        ["get", "mget", "hget", "hmget", "exists", "hexists", "sismember", "zscore", "strlen"];
    let is_named = |name: &&str| command.words.at(0).eq_ignore_ascii_case(name.as_bytes());
    command.missing == 0 && NAMES.iter().any(is_named)
}

/// The server compares names and options only up to a NUL, and so may see one that is not there.
pub(super) fn is_ambiguous(command: Command<'_>) -> bool {
    let has_nul = |word: &[u8]| word.contains(&0);
    match Lowercase::new(command.words.at(0)).as_bytes() {
        // A word that is too long to be held may have one.
        b"" | b"script" if command.missing > 0 && command.words.len() < 2 => true,
        b"script" => has_nul(command.words.at(1)),
        b"client" => command.words.from(1).take(2).any(has_nul),
        b"hello" => hello_options(command).any(|(option, _)| has_nul(option)),
        _ => has_nul(command.words.at(0)),
    }
}

/// Whether it has the arguments of a `HELLO` that logs in.
fn looks_like_login(command: Command<'_>) -> bool {
    matches!(command.words.at(1), b"2" | b"3")
        && hello_options(command).any(|(option, _)| option.eq_ignore_ascii_case(b"auth"))
}

/// Each option with its first argument.
fn hello_options(command: Command<'_>) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    let mut words = command.words.from(2);
    std::iter::from_fn(move || {
        let (option, argument) = (words.next()?, words.next());
        if option.eq_ignore_ascii_case(b"auth") {
            words.next();
        }
        Some((option, argument))
    })
}

fn hello(command: Command<'_>) -> Change {
    let logins = hello_options(command).filter(|(option, _)| option.eq_ignore_ascii_case(b"auth"));
    let user = logins.last().and_then(|(_, user)| user.map(Vec::from));
    Change::Hello { is_resp3: (command.len() > 1).then(|| command.words.at(1) == b"3"), user }
}

fn client(command: Command<'_>) -> Kind {
    let is_on = command.words.at(2).eq_ignore_ascii_case(b"on");
    match Lowercase::new(command.words.at(1)).as_bytes() {
        b"reply" if is_on => Kind::Plain,
        b"reply" => Kind::Unalign,
        b"tracking" => Kind::Change(Change::Tracking(is_on)),
        b"kill" | b"pause" => Kind::Flush,
        b"caching" | b"getname" | b"getredir" | b"help" | b"id" | b"info" | b"list"
        | b"no-evict" | b"no-touch" | b"setinfo" | b"setname" | b"trackinginfo" | b"unblock"
        | b"unpause" => Kind::Plain,
        _ => Kind::Change(Change::Unknown),
    }
}

/// A name in lower case. One that is too long to be a name reads as empty.
pub(super) struct Lowercase([u8; 24], usize);

impl Lowercase {
    #[inline]
    pub(super) fn new(word: &[u8]) -> Self {
        let mut lowered = Self([0; _], 0);
        if word.len() <= lowered.0.len() {
            lowered.0.iter_mut().zip(word).for_each(|(to, from)| *to = from.to_ascii_lowercase());
            lowered.1 = word.len();
        }
        lowered
    }

    #[inline]
    pub(super) fn as_bytes(&self) -> &[u8] {
        &self.0[..self.1]
    }
}
