//! Runs the probe's scanner over a capture, and counts every key exactly.

mod capture;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod link;
mod streams;

use std::{
    cmp::Reverse,
    collections::{BTreeSet, HashMap},
    io::Read,
};

use bytemuck::Zeroable;
use capture::CaptureError;
use hotkey_common::{Access, Flow, Framing, KeyBuf, Protocol, Reader, Segment, Totals, Transport};
use streams::Streams;

use crate::{config::Cache, key::KeyId};

/// How many datagrams are remembered, to recognise them on a second interface.
const RECENT_DATAGRAMS: usize = 1 << 16;

pub(crate) struct Analysis {
    /// Busiest first.
    pub(crate) keys: Vec<KeyTotal>,
    pub(crate) totals: Totals,
    pub(crate) warnings: Vec<String>,
}

pub(crate) struct KeyTotal {
    pub(crate) id: KeyId,
    pub(crate) reads: u64,
    pub(crate) writes: u64,
}

/// Parses packets and counts their keys.
struct Counter<'a> {
    caches: HashMap<u16, &'a Cache>,
    reader: Reader,
    counts: HashMap<KeyId, [u64; 2]>,
    totals: Totals,
}

impl Counter<'_> {
    /// The headers of a packet that matters. Leaves the reader at its payload.
    fn request(&mut self, framing: Framing, packet: &[u8]) -> Option<Segment> {
        let mut segment = Segment::zeroed();
        self.reader.open(packet).then_some(())?;
        segment.parse(framing, &mut self.reader)?;
        let cache = self.caches.get(&segment.port)?;
        let is_spoken =
            segment.transport == Transport::Tcp || cache.protocol == Protocol::Memcached;
        (is_spoken && (segment.payload_len() > 0 || segment.is_syn())).then_some(segment)
    }

    /// Follows a call to `request` with the same packet.
    fn scan(&mut self, flow: &mut Flow, segment: &Segment, packet: &[u8]) {
        let cache = self.caches[&segment.port];
        let count = |key: &KeyBuf, access: Access| {
            let id = KeyId { cache: cache.name.clone(), key: key.into() };
            self.counts.entry(id).or_default()[access as usize] += 1;
        };
        flow.scan(cache.protocol, segment, packet, &mut self.reader, &mut self.totals, count);
    }
}

pub(crate) fn analyze(input: impl Read + Send, caches: &[Cache]) -> Result<Analysis, CaptureError> {
    let mut counter = Counter {
        caches: caches.iter().map(|cache| (cache.port, cache)).collect(),
        reader: Reader::zeroed(),
        counts: HashMap::new(),
        totals: Totals::default(),
    };
    let mut streams = Streams::default();
    let mut first_crossed = HashMap::new();
    let mut unknown_links = BTreeSet::new();
    let (mut packets, mut readable, mut requests, mut cut) = (0u64, 0u64, 0u64, 0u64);
    let damage = capture::read(input, |frame| {
        packets += 1;
        let Some((framing, packet)) = link::strip(frame.link, frame.bytes) else {
            unknown_links.insert(frame.link.0);
            return;
        };
        readable += 1;
        let Some(segment) = counter.request(framing, packet) else {
            return;
        };
        requests += 1;
        cut += u64::from(frame.is_cut);
        match segment.transport {
            Transport::Tcp => streams.push(&mut counter, &segment, framing, packet),
            Transport::Udp => {
                if first_crossed.len() == RECENT_DATAGRAMS {
                    first_crossed.clear();
                }
                let interface = link::interface(frame.link, frame.bytes);
                let datagram = (segment.flow_id(1), segment.sequence);
                if *first_crossed.entry(datagram).or_insert(interface) == interface {
                    counter.scan(&mut Flow::zeroed(), &segment, packet);
                }
            }
        }
    })?;
    streams.finish(&mut counter);
    if let (0, Some(&link)) = (readable, unknown_links.first()) {
        return Err(CaptureError::LinkType(link));
    }

    let mut warnings = Vec::new();
    if let Some(damage) = damage {
        warnings.push(format!("{damage}; the result covers the {packets} packets before that"));
    }
    warnings
        .extend(unknown_links.iter().map(|link| format!("skipped packets of link type {link}")));
    if cut > 0 {
        warnings.push(format!("{cut} requests were captured only in part; use `tcpdump -s 0`"));
    }
    if requests == 0 {
        let ports: Vec<String> = caches.iter().map(|cache| cache.port.to_string()).collect();
        warnings.push(format!(
            "none of the {packets} packets is a request to port {}; name the cache with --cache",
            ports.join(" or ")
        ));
    }
    let total = |(id, [reads, writes]): (KeyId, [u64; 2])| KeyTotal { id, reads, writes };
    let mut keys: Vec<KeyTotal> = counter.counts.into_iter().map(total).collect();
    keys.sort_unstable_by(|a, b| {
        (Reverse(a.reads + a.writes), &a.id).cmp(&(Reverse(b.reads + b.writes), &b.id))
    });
    Ok(Analysis { keys, totals: counter.totals, warnings })
}
