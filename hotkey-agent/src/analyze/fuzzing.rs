//! Fuzz targets for captures and for the key scanners.

use std::sync::LazyLock;

use bytemuck::Zeroable;
use hotkey_common::{Access, Flow, Framing, Protocol, Reader, Segment, Totals};

use crate::{
    config::{Cache, caches_from_urls},
    fuzzing::pieces,
    key::Key,
};

/// Any file gives an error, or counts that add up.
pub fn capture(input: &[u8]) {
    static CACHES: LazyLock<Vec<Cache>> =
        LazyLock::new(|| caches_from_urls(&[]).expect("the defaults are valid"));
    if let Ok(analysis) = super::analyze(input, &CACHES) {
        let counted: u64 = analysis.keys.iter().map(|key| key.reads + key.writes).sum();
        assert_eq!(counted, analysis.totals.keys);
    }
}

/// A stream that can be read has the same keys wherever it is cut, and when segments come twice.
pub fn scanners(input: &[u8]) {
    let whole = pieces(input).collect::<Vec<_>>().concat();
    for protocol in [Protocol::Redis, Protocol::Memcached] {
        let (uncut, cut) =
            (scan(protocol, [&whole[..]].into_iter(), 1), scan(protocol, pieces(input), 1));
        assert_eq!(scan(protocol, pieces(input), 2), cut);
        // A scanner that is lost guesses from where the segments start.
        if uncut.1.unparsed_bytes() + cut.1.unparsed_bytes() == 0 {
            assert_eq!(uncut, cut);
        }
    }
}

fn scan<'a>(
    protocol: Protocol,
    payloads: impl Iterator<Item = &'a [u8]>,
    copies: usize,
) -> (Vec<(Key, Access)>, Totals) {
    let (mut flow, mut reader, mut segment) = (Flow::zeroed(), Reader::zeroed(), Segment::zeroed());
    let (mut keys, mut totals, mut sequence) = (Vec::new(), Totals::default(), u32::MAX - 20);
    for payload in [None].into_iter().chain(payloads.filter(|it| !it.is_empty()).map(Some)) {
        let packet = &packet(sequence, payload)[..];
        sequence = sequence.wrapping_add(payload.map_or(1, |it| it.len() as u32));
        for _ in 0..copies {
            assert!(reader.open(packet) && segment.parse(Framing::Ip, &mut reader).is_some());
            flow.scan(protocol, &segment, packet, &mut reader, &mut totals, |key, access| {
                keys.push((key.into(), access));
            });
        }
    }
    (keys, totals)
}

/// TCP over IPv4. Without a payload it is a SYN.
fn packet(sequence: u32, payload: Option<&[u8]>) -> Vec<u8> {
    let mut headers = [0; 40];
    (headers[0], headers[9], headers[32]) = (0x45, 6, 0x50);
    headers[24..28].copy_from_slice(&sequence.to_be_bytes());
    headers[33] = if payload.is_some() { 0x10 } else { 0x02 };
    [&headers, payload.unwrap_or_default()].concat()
}
