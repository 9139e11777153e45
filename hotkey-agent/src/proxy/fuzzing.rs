//! Fuzz targets for the proxy's framing.
//!
//! An input is a conversation. Each piece starts with who says it: `c` for a client and `s` for its
//! server, or `C` and `S` for a second connection.

use std::mem;

pub use super::redis::cluster_replies;
use super::{
    buffer::Buffer,
    memcached::{BINARY_MAGIC, Binary, Text},
    pool::carrier::unload_any,
    redis::Redis,
    session::{self, Session},
    stage::{SERVER, Stage},
    words::MAX_HELD,
};
use crate::{fuzzing::pieces, registry::Mitigation};

/// With no hot key, each side gets the other's bytes, and where they are cut makes no difference.
pub fn redis_proxy(input: &[u8]) {
    let open = |stage: &Stage| Redis::new(stage.site.shield.clone(), SERVER);
    let [whole, cut] = [usize::MAX, 3].map(|step| converse(input, Mitigation::None, step, open));
    for (whole, cut) in whole.iter().zip(&cut) {
        for side in [0, 1] {
            assert_eq!(whole.said[side], [&whole.outputs[side][..], &whole.held[side]].concat());
        }
        assert_eq!((&whole.outputs[1][..], whole.counted), (&cut.outputs[1][..], cut.counted));
    }
    mitigate(input, open);
    unload_any(pieces(input).filter_map(|piece| piece.strip_prefix(b"s")));
}

/// With no hot key, each side gets the other's bytes, but for the fences and their replies.
pub fn memcached_proxy(input: &[u8]) {
    fn check<S: Session>(input: &[u8], is_text: bool, open: impl Fn(&Stage) -> S + Copy) {
        for Connection { said, outputs, held, .. } in
            converse(input, Mitigation::None, usize::MAX, open)
        {
            assert!(is_within(&said[0][..said[0].len() - held[0].len()], &outputs[0]));
            assert!(is_within(&outputs[1], &said[1]));
            let lines = |bytes: &[u8]| memchr::memchr_iter(b'\n', bytes).count();
            // One more may be due, behind a request that has yet to end.
            let fences = 1 + lines(&outputs[0]) + lines(&held[0]) - lines(&said[0]);
            assert!(!is_text || lines(&said[1]) <= lines(&outputs[1]) + lines(&held[1]) + fences);
        }
        mitigate(input, open);
    }
    match input.get(1) == Some(&BINARY_MAGIC) {
        true => check(input, false, |stage| Binary::new(stage.site.shield.clone())),
        false => check(input, true, |stage| Text::new(stage.site.shield.clone(), SERVER)),
    }
}

fn mitigate<S: Session>(input: &[u8], open: impl Fn(&Stage) -> S + Copy) {
    for mitigation in [Mitigation::LocalCache, Mitigation::Combine] {
        converse(input, mitigation, usize::MAX, open);
    }
}

/// Each pair is the client's side and then the server's.
struct Connection<S> {
    session: S,
    said: [Vec<u8>; 2],
    held: [Buffer; 2],
    /// What has come of each side's bytes.
    outputs: [Buffer; 2],
    /// Commands and keys.
    counted: [u64; 2],
}

/// The session gets at most `step` new bytes at a time.
fn converse<S: Session>(
    input: &[u8],
    mitigation: Mitigation,
    step: usize,
    open: impl Fn(&Stage) -> S,
) -> [Connection<S>; 2] {
    let stage = Stage::with(mitigation);
    let mut connections = [(); 2].map(|()| {
        let (said, held, outputs, counted) = Default::default();
        Connection { session: open(&stage), said, held, outputs, counted }
    });
    for (speaker, bytes) in pieces(input).filter_map(<[u8]>::split_first) {
        let connection = &mut connections[usize::from(speaker.is_ascii_uppercase())];
        let side = usize::from(speaker.eq_ignore_ascii_case(&b's'));
        for bytes in bytes.chunks(step) {
            connection.said[side].extend(bytes);
            connection.held[side].extend(bytes);
            while connection.advance(&stage) {}
        }
    }
    connections
}

impl<S: Session> Connection<S> {
    /// Returns whether it took any bytes.
    fn advance(&mut self, stage: &Stage) -> bool {
        let Self { session, held: [requests, replies], outputs, counted, .. } = self;
        let before = requests.len() + replies.len();
        stage.turn(outputs, |turn| {
            replies.consume(session::take_replies(session, replies, turn));
            let (taken, stall) = session::take_requests(session, requests, turn, (false, false));
            requests.consume(taken);
            let is_starved = matches!(stall, Some(session::Stall::Incomplete));
            assert!(
                !is_starved || requests.len() <= 2 * MAX_HELD,
                "a request is held without bound"
            );
            let totals = mem::take(&mut turn.desk.counter.totals[0]);
            *counted = [counted[0] + totals.commands, counted[1] + totals.keys];
        });
        requests.len() + replies.len() < before
    }
}

/// Whether `part` is `whole` with some bytes left out.
fn is_within(part: &[u8], whole: &[u8]) -> bool {
    let mut whole = whole.iter();
    part.iter().all(|byte| whole.any(|other| other == byte))
}
