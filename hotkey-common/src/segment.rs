//! From the link layer down to a TCP or UDP payload.

use bytemuck::Zeroable;

use crate::{Reader, lane, platform::forget_memory};

const ETHER_IPV4: u16 = 0x0800;
const ETHER_IPV6: u16 = 0x86dd;
const ETHER_VLAN_TAGS: [u16; 3] = [0x8100, 0x88a8, 0x9100];
const MAX_VLAN_TAGS: usize = 2;

const IP_HOP_BY_HOP: u8 = 0;
const IP_TCP: u8 = 6;
const IP_UDP: u8 = 17;
const IP_ROUTING: u8 = 43;
const IP_FRAGMENT: u8 = 44;
const IP_DESTINATION_OPTIONS: u8 = 60;
const MAX_EXTENSION_HEADERS: usize = 4;

const TCP_SYN: u8 = 0x02;
const TCP_ACK: u8 = 0x10;

/// What a packet starts with.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Framing {
    /// An Ethernet header, which loopback devices also have.
    Ethernet,
    /// An IP header, as on a tun device.
    Ip,
}

/// The protocol above IP.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Zeroable)]
#[repr(u8)]
pub enum Transport {
    /// TCP.
    Tcp = 0,
    /// UDP.
    Udp,
}

/// What the headers say about one TCP segment or UDP datagram.
#[derive(Clone, Copy, Debug, Zeroable)]
#[repr(C)]
pub struct Segment {
    /// The sender's IPv6 or IPv4-mapped address, as two lanes.
    pub source: [u64; 2],
    /// The receiver's address, in the same form.
    pub destination: [u64; 2],
    /// TCP's sequence number. For UDP, the IPv4 identification and the checksum.
    pub sequence: u32,
    /// The next byte that the sender expects, or 0.
    pub acknowledged: u32,
    /// The offset of the payload in the packet.
    pub(crate) start: u32,
    /// Where the payload ends according to the headers. A capture may hold less.
    pub(crate) end: u32,
    /// The sender's port.
    pub source_port: u16,
    /// The receiver's port.
    pub port: u16,
    /// TCP or UDP.
    pub transport: Transport,
    flags: u8,
}

impl Segment {
    /// Reads the headers from a reader that was just opened, and narrows it to the payload.
    ///
    /// Returns `None` for other protocols, for damaged headers, and for IP fragments after the
    /// first.
    #[inline(always)]
    pub fn parse(&mut self, framing: Framing, reader: &mut Reader) -> Option<()> {
        let ether_type = match framing {
            Framing::Ethernet => skip_ethernet(reader),
            Framing::Ip if reader.peek() >> 4 == 6 => ETHER_IPV6,
            Framing::Ip => ETHER_IPV4,
        };
        forget_memory();
        let protocol = match ether_type {
            ETHER_IPV4 => self.parse_ipv4(reader)?,
            ETHER_IPV6 => self.parse_ipv6(reader)?,
            _ => return None,
        };
        forget_memory();
        self.parse_transport(protocol, reader)?;
        self.start = reader.position();
        if self.start > self.end.min(reader.end()) {
            return None;
        }
        reader.narrow(self.start, self.end);
        forget_memory();
        Some(())
    }

    /// Whether no TCP window could hold both sequence numbers, so that they are of two connections.
    #[inline(always)]
    pub fn are_far_apart(one: u32, other: u32) -> bool {
        const MAX_WINDOW: u32 = 64 << 20;
        one.wrapping_sub(other).wrapping_add(MAX_WINDOW) > 2 * MAX_WINDOW
    }

    /// The length of the payload.
    #[inline(always)]
    pub fn payload_len(&self) -> u32 {
        self.end.wrapping_sub(self.start)
    }

    /// Whether this opens a TCP connection, from either end.
    #[inline(always)]
    pub fn is_syn(&self) -> bool {
        self.flags & TCP_SYN != 0
    }

    #[inline(always)]
    pub(crate) fn is_ack(&self) -> bool {
        self.flags & TCP_ACK != 0
    }

    /// Whether it came over IPv6.
    #[inline(always)]
    pub fn is_ipv6(&self) -> bool {
        self.source[0] != 0 || self.source[1] as u32 != 0xffff_0000
    }

    /// Swaps sender and receiver, so that a reply has the [ID](Self::flow_id) of its requests.
    #[inline(always)]
    pub fn turn_round(&mut self) {
        core::mem::swap(&mut self.source, &mut self.destination);
        core::mem::swap(&mut self.source_port, &mut self.port);
    }

    /// Hashes both addresses and both ports.
    #[inline(always)]
    pub fn flow_id(&self, seed: u64) -> u64 {
        let ports = u64::from(self.source_port) << 16 | u64::from(self.port);
        let salted = |lane: u64, place: u64| lane::mix(lane ^ seed.wrapping_mul(place));
        let low_halves =
            salted(ports, 1) ^ salted(self.source[1], 5) ^ salted(self.destination[1], 9);
        match self.source[0] | self.destination[0] {
            0 => low_halves,
            _ => low_halves ^ salted(self.source[0], 3) ^ salted(self.destination[0], 7),
        }
    }

    #[inline(always)]
    fn parse_ipv4(&mut self, reader: &mut Reader) -> Option<u8> {
        const FRAGMENT_OFFSET: u16 = 0x1fff;
        let mapped = |address: u64| [0, address << 32 | 0xffff_0000];

        let header_len = u32::from(reader.peek() & 0x0f) * 4;
        if reader.peek() >> 4 != 4 || header_len < 20 || be16(reader, 6) & FRAGMENT_OFFSET != 0 {
            return None;
        }
        self.end = ip_end(reader, 0, be16(reader, 2));
        self.sequence = be16(reader, 4).into();
        self.source = mapped(reader.lane(12));
        self.destination = mapped(reader.lane(16));
        let protocol = reader.lane(9) as u8;
        reader.skip(header_len);
        Some(protocol)
    }

    #[inline(always)]
    fn parse_ipv6(&mut self, reader: &mut Reader) -> Option<u8> {
        const HEADER_LEN: u32 = 40;
        const FRAGMENT_OFFSET: u16 = 0xfff8;

        self.end = ip_end(reader, HEADER_LEN, be16(reader, 4));
        self.sequence = 0;
        self.source = [reader.lane(8), reader.lane(16)];
        self.destination = [reader.lane(24), reader.lane(32)];
        let mut protocol = reader.lane(6) as u8;
        reader.skip(HEADER_LEN);
        for _ in 0..MAX_EXTENSION_HEADERS {
            let len = match protocol {
                IP_HOP_BY_HOP | IP_ROUTING | IP_DESTINATION_OPTIONS => {
                    (u32::from(reader.lane(1) as u8) + 1) * 8
                }
                IP_FRAGMENT if be16(reader, 2) & FRAGMENT_OFFSET == 0 => 8,
                _ => break,
            };
            protocol = reader.peek();
            reader.skip(len);
            forget_memory();
        }
        Some(protocol)
    }

    #[inline(always)]
    fn parse_transport(&mut self, protocol: u8, reader: &mut Reader) -> Option<()> {
        self.source_port = be16(reader, 0);
        self.port = be16(reader, 2);
        match protocol {
            IP_TCP if reader.available() >= 20 => {
                let header_len = u32::from(reader.lane(12) as u8 >> 4) * 4;
                self.transport = Transport::Tcp;
                self.sequence = (reader.lane(4) as u32).swap_bytes();
                self.flags = reader.lane(13) as u8;
                self.acknowledged = (reader.lane(8) as u32).swap_bytes();
                reader.skip(header_len);
                (header_len >= 20).then_some(())
            }
            IP_UDP if reader.available() >= 8 => {
                self.transport = Transport::Udp;
                self.sequence = self.sequence << 16 | u32::from(be16(reader, 6));
                (self.flags, self.acknowledged) = (0, 0);
                // Unlike IP's length, this one covers the later fragments.
                self.end = reader.position() + u32::from(be16(reader, 4));
                reader.skip(8);
                Some(())
            }
            _ => None,
        }
    }
}

/// Returns the type of what follows the header and its VLAN tags.
#[inline(always)]
fn skip_ethernet(reader: &mut Reader) -> u16 {
    reader.skip(12);
    for _ in 0..MAX_VLAN_TAGS {
        let [customer, service, legacy] = ETHER_VLAN_TAGS;
        let tag = be16(reader, 0);
        if tag != customer && tag != service && tag != legacy {
            break;
        }
        reader.skip(4);
    }
    let ether_type = be16(reader, 0);
    reader.skip(2);
    ether_type
}

/// Short frames are padded, so IP's length decides. It is zero in offloaded packets over 64 KiB.
#[inline(always)]
fn ip_end(reader: &Reader, uncounted: u32, len: u16) -> u32 {
    match len {
        0 => reader.end(),
        _ => reader.position() + uncounted + u32::from(len),
    }
}

#[inline(always)]
fn be16(reader: &Reader, ahead: u32) -> u16 {
    (reader.lane(ahead) as u16).swap_bytes()
}
