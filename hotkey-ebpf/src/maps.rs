//! Everything that outlives a packet. The agent finds these by name.

use aya_ebpf::{
    Global,
    bindings::{BPF_F_MMAPABLE, BPF_F_NO_PREALLOC},
    macros::map,
    maps::{Array, HashMap, LpmTrie, LruHashMap, PerCpuArray, RingBuf, SockMap, lpm_trie::Key},
};
use hotkey_common::{
    Candidates, Flow, Payee, Reader, Segment, Sketch, Tally, Totals, Volume,
    maps::{Cost, Endpoint, MAX_ADDRESSES, MAX_CACHES, MAX_GUARDED, OwnPorts, SeenWrite, Watch},
    platform::SharedU64,
};

/// A flow, and a lock that is never waited for.
#[repr(C)]
pub(crate) struct LockedFlow {
    pub(crate) busy: SharedU64,
    pub(crate) payee: Payee,
    /// The sequence number up to which replies have been credited, or 0.
    pub(crate) replied: u32,
    pub(crate) flow: Flow,
}

/// Where and when a datagram was first seen.
#[repr(C)]
pub(crate) struct Sighting {
    pub(crate) interface: u64,
    pub(crate) nanos: u64,
}

/// Working memory that is too large for the stack, or that the verifier must not track.
#[repr(C)]
pub(crate) struct Scratch {
    pub(crate) segment: Segment,
    pub(crate) reader: Reader,
    pub(crate) datagram: LockedFlow,
    /// Stays all zeros, as the value to insert for a new flow.
    pub(crate) new_flow: LockedFlow,
    pub(crate) last_warning_nanos: u64,
}

/// Drawn by the agent at each start, so that nobody can prepare keys that collide.
#[unsafe(no_mangle)]
pub(crate) static SEED: Global<u64> = Global::new(0);

/// By port number.
#[map]
pub(crate) static PORTS: Array<Watch> = Array::with_max_entries(1 << 16, 0);

/// This host's IPv6 and IPv4-mapped addresses.
#[map]
static ADDRESSES: LpmTrie<[u64; 2], u8> = LpmTrie::with_max_entries(MAX_ADDRESSES, 0);

/// By flow ID. The agent sets the size.
#[map]
pub(crate) static FLOWS: LruHashMap<u64, LockedFlow> = LruHashMap::with_max_entries(1, 0);

/// By a hash of the datagram's headers.
#[map]
pub(crate) static DATAGRAMS: LruHashMap<u64, Sighting> = LruHashMap::with_max_entries(16_384, 0);

#[map]
pub(crate) static SCRATCH: PerCpuArray<Scratch> = PerCpuArray::with_max_entries(1, 0);

/// By cache index.
#[map]
pub(crate) static TOTALS: PerCpuArray<Totals> = PerCpuArray::with_max_entries(MAX_CACHES, 0);

/// Which of the two `SKETCHES` is in use. The agent drains the other.
#[map]
pub(crate) static BANK: Array<u32> = Array::with_max_entries(1, 0);

#[map]
pub(crate) static SKETCHES: PerCpuArray<Sketch> = PerCpuArray::with_max_entries(2, 0);

/// The agent maps this into its own memory (Linux 5.5).
#[map]
pub(crate) static CANDIDATES: Array<Candidates> = Array::with_max_entries(1, BPF_F_MMAPABLE);

#[map]
pub(crate) static TALLY: PerCpuArray<Tally> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub(crate) static VOLUME: PerCpuArray<Volume> = PerCpuArray::with_max_entries(1, 0);

#[map]
pub(crate) static COST: PerCpuArray<Cost> = PerCpuArray::with_max_entries(1, 0);

/// The agent maps this into its own memory too.
#[map]
static OWN_PORTS: Array<OwnPorts> = Array::with_max_entries(1, BPF_F_MMAPABLE);

/// The tags of the memcached keys that the proxy caches.
#[map]
pub(crate) static GUARDED: HashMap<u64, u8> =
    HashMap::with_max_entries(MAX_GUARDED, BPF_F_NO_PREALLOC);

/// [`SeenWrite`] records (Linux 5.8).
#[map]
pub(crate) static WRITES: RingBuf = RingBuf::with_byte_size(SeenWrite::RING_BYTES, 0);

/// A record only wakes the agent, which finds the slots whose alarm has rung.
#[map]
pub(crate) static ALARMS: RingBuf = RingBuf::with_byte_size(4096, 0);

#[map]
pub(crate) static SERVED: HashMap<Endpoint, u8> =
    HashMap::with_max_entries(MAX_ADDRESSES, BPF_F_NO_PREALLOC);

/// By `listener_index`. The kernel removes a socket when it is closed.
#[map]
pub(crate) static LISTENERS: SockMap = SockMap::with_max_entries(2 * MAX_CACHES, 0);

#[inline(always)]
pub(crate) fn is_local(address: [u64; 2]) -> bool {
    /// Puts the address, which follows four bytes of length, where the stack takes whole lanes.
    #[repr(C, align(8))]
    struct Aligned(u32, Key<[u64; 2]>);

    let key = Aligned(0, Key::new(128, address));
    ADDRESSES.get(&key.1).is_some()
}

#[inline(always)]
pub(crate) fn is_own_port(port: u16, is_ipv6: bool) -> bool {
    OWN_PORTS.get(0).is_some_and(|ports| ports.contains(port, is_ipv6))
}
