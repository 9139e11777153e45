//! The fuzz target for the replies that the router reads.

use super::{merge::Merge, setback::Setback};
use crate::{cluster::Topology, dial::Address, fuzzing::pieces, proxy::redis::reply::Framer};

/// Whatever nodes reply, the client gets exactly one reply. Each piece is a node's.
pub fn cluster_replies(input: &[u8]) {
    let replies: Vec<_> = pieces(input).filter(|it| is_one_reply(it)).map(<[u8]>::to_vec).collect();
    let node = Address { host: "node".into(), port: 1 };
    for reply in &replies {
        Setback::parse(reply, &node);
        if let Ok(ranges) = redis::parse_redis_value(reply)
            .and_then(|it| Ok(redis::from_redis_value::<Vec<_>>(it)?))
        {
            Topology::parse(&ranges, &node);
        }
    }
    let merges = [
        Merge::Values,
        Merge::Sum,
        Merge::Size { hidden: 1 },
        Merge::Agreed,
        Merge::Joined,
        Merge::Info,
        Merge::Least,
        Merge::Found,
        Merge::Scan { position: 1023, is_last: false },
    ];
    let order: Vec<_> = (0..replies.len()).rev().collect();
    for merge in merges {
        let merged = merge.apply(&replies, &order);
        assert!(is_one_reply(&merged), "{}", merged.escape_ascii());
    }
}

fn is_one_reply(bytes: &[u8]) -> bool {
    let mut framer = Framer::default();
    framer.advance(bytes) == Ok(bytes.len()) && !framer.is_inside()
}
