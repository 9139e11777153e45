//! The layouts of the maps through which the agent and the kernel programs talk.

use bytemuck::{Pod, Zeroable};

use crate::{
    Protocol,
    platform::{SharedU64, masked},
};

/// How many caches one agent can watch.
pub const MAX_CACHES: u32 = 256;

/// How many addresses of this host the probe can know.
pub const MAX_ADDRESSES: u32 = 16_384;

/// How many cached memcached keys the probe can guard: more than the registry holds.
pub const MAX_GUARDED: u32 = 16_384;

/// The value for one port in the `PORTS` map. All zeros means that the port is not watched.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Watch {
    protocol: u16,
    cache: u16,
}

impl Watch {
    /// Watches a port for the cache with this index.
    pub fn new(protocol: Protocol, cache: u16) -> Self {
        Self { protocol: protocol as u16 + 1, cache }
    }

    /// What is spoken on the port, if it is watched.
    #[inline(always)]
    pub fn protocol(self) -> Option<Protocol> {
        match self.protocol {
            0 => None,
            1 => Some(Protocol::Redis),
            _ => Some(Protocol::Memcached),
        }
    }

    /// The index of the cache.
    #[inline(always)]
    pub fn cache(self) -> u32 {
        self.cache.into()
    }
}

/// Where the proxy's listener for a cache is in the `LISTENERS` map.
#[inline(always)]
pub fn listener_index(cache: u32, is_ipv6: bool) -> u32 {
    cache * 2 + u32::from(is_ipv6)
}

/// A key of the `SERVED` map: an address and port where a steered server listens.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Pod, Zeroable)]
#[repr(C)]
pub struct Endpoint {
    /// IPv6 or IPv4-mapped, as two lanes. The unspecified address stands for all of its version.
    pub address: [u64; 2],
    /// The port.
    pub port: u64,
}

/// The local ports of the agent's own connections, which are neither counted nor steered.
#[repr(C)]
pub struct OwnPorts([SharedU64; Self::WORDS]);

impl OwnPorts {
    /// One bit for each port of each IP version.
    const WORDS: usize = (2 << 16) / 64;

    /// Whether the agent holds this port.
    #[inline(always)]
    pub fn contains(&self, port: u16, is_ipv6: bool) -> bool {
        let (word, mask) = self.locate(port, is_ipv6);
        word.get() & mask != 0
    }

    /// Records that the agent holds this port, or no longer does.
    #[cfg(not(target_arch = "bpf"))]
    pub fn set(&self, port: u16, is_ipv6: bool, is_own: bool) {
        let (word, mask) = self.locate(port, is_ipv6);
        if is_own { word.set_bits(mask) } else { word.clear_bits(mask) }
    }

    #[inline(always)]
    fn locate(&self, port: u16, is_ipv6: bool) -> (&SharedU64, u64) {
        let bit = usize::from(port) * 2 + usize::from(is_ipv6);
        (&self.0[masked(bit / 64, Self::WORDS - 1)], 1 << (bit % 64))
    }
}

/// A record of the `WRITES` ring: a write to a guarded key is on its way to the server.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct SeenWrite {
    /// The key's tag, or [`EVERY_KEY`](Self::EVERY_KEY).
    pub tag: u64,
    /// The index of the cache.
    pub cache: u64,
}

impl SeenWrite {
    /// No tag is even.
    pub const EVERY_KEY: u64 = 0;
    /// The size of the ring.
    pub const RING_BYTES: u32 = 256 << 10;
}

impl Endpoint {
    /// What is listed in its place while the server is expected back on it.
    #[inline(always)]
    #[must_use]
    pub fn awaited(self) -> Self {
        Self { port: self.port | 1 << u16::BITS, ..self }
    }
}

/// One CPU's value in the `COST` map: its work on the packets of watched ports.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
pub struct Cost {
    /// How many there were.
    pub packets: u64,
    /// An estimate from those that were timed.
    pub nanos: u64,
    /// When the last of those began.
    pub started: u64,
}

impl Cost {
    /// One packet in so many is timed. It is odd, so that requests and replies take turns.
    pub const SAMPLING: u64 = 61;
}
