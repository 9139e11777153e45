//! Follows one direction of one connection, so that each byte is scanned once and in order.

use bytemuck::Zeroable;

use crate::{
    Access, Cause, KeyBuf, Packet, Protocol, Reader, Segment, Totals, Transport,
    platform::{forget_memory, repeat},
    scan::Scanner,
};

/// Request ID, datagram number, datagram count and a reserved field precede a request over UDP.
const UDP_FRAME_LEN: u32 = 8;

#[derive(Clone, Copy, PartialEq, Eq, Zeroable)]
#[repr(u8)]
enum Phase {
    Unseen = 0,
    Requests,
    /// This host opened the connection, and happened to pick a watched port as its own.
    Replies,
}

/// What must be remembered between the segments of a connection. All zeros is a new flow.
#[derive(Zeroable)]
#[repr(C)]
pub struct Flow {
    phase: Phase,
    /// The sequence number of the SYN, to tell a repeated one from a new connection.
    initial: u32,
    /// The end of the latest segment.
    latest: u32,
    /// The next byte to scan. It jumps over a value at once, so segments inside a value may be
    /// lost or reordered without harm.
    wanted: u32,
    scanner: Scanner,
}

impl Flow {
    /// Scans the part of a segment that is new, and calls `on_key` for each key in it.
    ///
    /// `reader` is the one that `segment` was parsed from. A datagram stands alone: any flow will
    /// do for it.
    #[inline(always)]
    pub fn scan(
        &mut self,
        protocol: Protocol,
        segment: &Segment,
        packet: &(impl Packet + ?Sized),
        reader: &mut Reader,
        totals: &mut Totals,
        mut on_key: impl FnMut(&KeyBuf, Access),
    ) {
        let is_new = match segment.transport {
            Transport::Tcp => self.enter_stream(protocol, segment, reader, totals),
            Transport::Udp => self.enter_datagram(protocol, segment, reader, totals),
        };
        if !is_new {
            return;
        }
        forget_memory();
        self.scanner.resume(reader);
        {
            let (scanner, reader, totals) = (&mut self.scanner, &mut *reader, &mut *totals);
            repeat(move || {
                if reader.is_empty() && !reader.refill(packet) {
                    return false;
                }
                forget_memory();
                if let Some(access) = scanner.step(reader, totals) {
                    forget_memory();
                    totals.keys += 1;
                    on_key(scanner.key(), access);
                }
                reader.position() < reader.end()
            });
        }
        self.leave(segment, reader, totals);
    }

    /// Whether bytes are missing between those scanned so far and `segment`.
    pub fn has_gap_before(&self, segment: &Segment) -> bool {
        self.phase == Phase::Requests
            && !segment.is_syn()
            && !self.is_far_from(segment.sequence)
            && segment.sequence.wrapping_sub(self.wanted).cast_signed() > 0
    }

    #[inline(always)]
    fn is_far_from(&self, sequence: u32) -> bool {
        Segment::are_far_apart(sequence, self.latest)
    }

    /// Moves `reader` to the first new byte. Returns false if there is none.
    #[inline(always)]
    fn enter_stream(
        &mut self,
        protocol: Protocol,
        segment: &Segment,
        reader: &mut Reader,
        totals: &mut Totals,
    ) -> bool {
        let sequence = segment.sequence.wrapping_add(segment.is_syn().into());
        if segment.is_syn() {
            if self.phase == Phase::Unseen || self.initial != sequence {
                self.phase = match segment.is_ack() {
                    true => Phase::Replies,
                    false => Phase::Requests,
                };
                (self.initial, self.wanted) = (sequence, sequence);
                self.scanner.start(protocol);
            }
        } else if self.phase == Phase::Unseen || self.is_far_from(sequence) {
            (self.phase, self.wanted) = (Phase::Requests, sequence);
            self.scanner.start(protocol);
            self.scanner.lose(Cause::Joined);
        }
        self.latest = sequence.wrapping_add(segment.payload_len());
        if self.phase == Phase::Replies || self.latest.wrapping_sub(self.wanted).cast_signed() <= 0
        {
            return false;
        }
        let old = self.wanted.wrapping_sub(sequence);
        if old.cast_signed() < 0 {
            self.miss(old.wrapping_neg(), totals);
        } else {
            reader.skip(old);
        }
        true
    }

    #[inline(always)]
    fn enter_datagram(
        &mut self,
        protocol: Protocol,
        segment: &Segment,
        reader: &mut Reader,
        totals: &mut Totals,
    ) -> bool {
        // memcached refuses a request that spans datagrams.
        let datagram_count = (reader.lane(4) as u16).swap_bytes();
        if reader.available() < UDP_FRAME_LEN || datagram_count != 1 {
            totals.add_unparsed(Cause::Malformed, segment.payload_len());
            return false;
        }
        reader.skip(UDP_FRAME_LEN);
        self.scanner.start(protocol);
        true
    }

    #[inline(always)]
    fn leave(&mut self, segment: &Segment, reader: &Reader, totals: &mut Totals) {
        if segment.transport == Transport::Udp {
            self.scanner.abandon(reader, totals);
        }
        self.scanner.suspend(reader);
        let beyond = reader.position().wrapping_sub(segment.end);
        self.wanted = self.latest;
        if beyond.cast_signed() < 0 {
            self.miss(beyond.wrapping_neg(), totals);
        } else if !self.scanner.doubt(beyond) {
            self.wanted = self.wanted.wrapping_add(beyond);
        }
    }

    #[inline(always)]
    fn miss(&mut self, bytes: u32, totals: &mut Totals) {
        totals.add_unparsed(Cause::Gap, bytes);
        self.scanner.lose(Cause::Gap);
    }
}
