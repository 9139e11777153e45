//! What every program does with a packet.

use aya_ebpf::{
    bindings::{BPF_ANY, BPF_NOEXIST},
    helpers::generated::bpf_ktime_get_ns,
};
use aya_log_ebpf::warn;
use hotkey_common::{
    Access, Candidates, Framing, KeyBuf, Packet, Protocol, Segment, Transport, maps::SeenWrite,
};

use crate::maps::{
    ALARMS, BANK, CANDIDATES, DATAGRAMS, FLOWS, GUARDED, LockedFlow, PORTS, SCRATCH, SEED,
    SKETCHES, Scratch, Sighting, TALLY, TOTALS, WRITES, is_local, is_own_port,
};
use crate::{credit::credit_to, meter::metered};

/// A datagram crosses the interfaces of one host within this time.
const CROSSING_NANOS: u64 = 10_000_000;
const WARNING_INTERVAL_NANOS: u64 = 60_000_000_000;
const EEXIST: i32 = 17;
/// Where the ports are in a TCP or UDP header.
pub(crate) const SOURCE: usize = 0;
const DESTINATION: usize = 2;

/// A packet as XDP or TC presents it.
pub(crate) trait Hook: Packet + Copy {
    /// The addresses between which bytes can be read in place.
    fn linear(&self) -> (usize, usize);
    /// The index of the interface that the packet is crossing.
    fn interface(&self) -> u64;
}

/// Counts the keys in a packet, if it is a request to a watched port on this host.
#[inline(always)]
pub(crate) fn observe(packet: impl Hook, framing: Framing) {
    if !is_other_port(packet, framing, DESTINATION) {
        metered(|| inspect(packet, framing));
    }
}

/// Whether a glance shows that the packet's port at this offset is not watched.
#[inline(always)]
pub(crate) fn is_other_port(packet: impl Hook, framing: Framing, offset: usize) -> bool {
    framing == Framing::Ethernet
        && plain_port(packet, offset).is_some_and(|port| watched(port).is_none())
}

/// Reads a port in place, if the packet is TCP or UDP in its most common form.
#[inline(always)]
fn plain_port(packet: impl Hook, offset: usize) -> Option<u16> {
    const LEN: usize = 58;
    let (start, end) = packet.linear();
    if start + LEN > end {
        return None;
    }
    // SAFETY: these bytes are within the packet, as just checked.
    let bytes = unsafe { &*(start as *const [u8; LEN]) };
    let be16 = |at: usize| u16::from_be_bytes([bytes[at], bytes[at + 1]]);
    match be16(12) {
        0x0800 if bytes[14] == 0x45 => Some(be16(34 + offset)),
        0x86dd if matches!(bytes[20], 6 | 17) => Some(be16(54 + offset)),
        _ => None,
    }
}

#[inline(always)]
pub(crate) fn watched(port: u16) -> Option<(Protocol, u32)> {
    let watch = *PORTS.get(port.into())?;
    Some((watch.protocol()?, watch.cache()))
}

/// A function of its own, so that the entry points of a hook share one copy.
#[inline(never)]
fn inspect(packet: impl Hook, framing: Framing) -> Option<()> {
    // SAFETY: this value and the other per-CPU values below belong to this CPU, where network
    // programs run one at a time.
    let scratch = unsafe { &mut *SCRATCH.get_ptr_mut(0)? };
    let Scratch { segment, reader, datagram, new_flow, last_warning_nanos } = scratch;
    if !reader.open(&packet) {
        return None;
    }
    segment.parse(framing, reader)?;
    let (protocol, cache) = watched(segment.port)?;
    if segment.payload_len() == 0 && !segment.is_syn() {
        return None;
    }
    // SAFETY: per-CPU, as above.
    let (totals, tally) =
        unsafe { (&mut *TOTALS.get_ptr_mut(cache)?, &mut *TALLY.get_ptr_mut(0)?) };
    let candidates = CANDIDATES.get(0)?;
    let id = segment.flow_id(SEED.load());

    let (entry, is_locked) = match segment.transport {
        Transport::Udp => {
            let counts = protocol == Protocol::Memcached
                && is_local(segment.destination)
                && is_first_sighting(id ^ u64::from(segment.sequence), packet.interface());
            (counts.then_some(core::ptr::from_mut(datagram))?, false)
        }
        Transport::Tcp => {
            let entry = match FLOWS.get_ptr_mut(id) {
                Some(entry) if !segment.is_syn() => Some(entry),
                _ if is_from_agent(segment) => {
                    // An earlier connection may have left a flow under these ports.
                    let _ = segment.is_syn().then(|| FLOWS.remove(id));
                    return None;
                }
                Some(entry) => Some(entry),
                // This host also forwards packets, for containers or as a router.
                None if is_local(segment.destination) => {
                    insert_flow(id, new_flow, last_warning_nanos)
                }
                None => return None,
            };
            entry.into_iter().for_each(prefetch);
            // SAFETY: the entry stays allocated while this program runs, and `busy` is atomic.
            let lock = |entry: *mut LockedFlow| unsafe { &(*entry).busy };
            let Some(entry) = entry.filter(|&entry| lock(entry).claim(1) == 0) else {
                totals.skipped_segments += 1;
                return None;
            };
            (entry, true)
        }
    };
    // SAFETY: holding `busy` keeps other CPUs away from the flow, and a datagram's is this CPU's.
    let LockedFlow { busy, payee, replied, flow } = unsafe { &mut *entry };
    *replied *= u32::from(!segment.is_syn());
    credit_to(segment.acknowledged, replied, payee);
    payee.ask();
    let (flushes, sequence) = (totals.flushes, &segment.sequence);
    flow.scan(protocol, segment, &packet, reader, totals, move |key, access| {
        let tag = Candidates::tag(SEED.load(), cache, key);
        let consider = || usize::try_from(hotkey_consider(tag, cache, key.as_lanes())).ok();
        if candidates.count(tag, access, tally, consider) {
            // A full ring has woken the agent already.
            let _ = ALARMS.output::<u64>(tag, 0);
        }
        payee.offer(tag, (*sequence).into());
        if access == Access::Write
            && protocol == Protocol::Memcached
            && GUARDED.get_ptr(tag).is_some()
        {
            report_write(cache, tag);
        }
    });
    if totals.flushes != flushes {
        report_write(cache, SeenWrite::EVERY_KEY);
    }
    if is_locked {
        busy.set(0);
    }
    Some(())
}

/// Gives the key's new slot, or -1.
///
/// The verifier checks an exported function once, and not for each path of the scanner that leads
/// to it. It takes the pointer for one that may be null.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn hotkey_consider(tag: u64, cache: u32, key: *const [u64; KeyBuf::LANES]) -> i32 {
    let consider = || {
        // SAFETY: the caller's key is borrowed. The sketch is per-CPU, and the agent touches only
        // the other bank.
        let (key, sketch) = unsafe {
            (key.cast::<KeyBuf>().as_ref()?, SKETCHES.get_ptr_mut(*BANK.get(0)?)?.as_mut()?)
        };
        CANDIDATES.get(0)?.consider(tag, (cache, key), sketch, now)
    };
    consider().map_or(-1, |slot| slot as i32)
}

/// BPF has no such instruction. Loads that nothing waits for overlap the misses just as well.
#[inline(always)]
fn prefetch(entry: *mut LockedFlow) {
    const CACHE_LINE: usize = 64;
    // SAFETY: both are within the entry, and what they hold is not used.
    unsafe {
        entry.cast::<u8>().add(CACHE_LINE).read_volatile();
        entry.cast::<u8>().add(2 * CACHE_LINE).read_volatile();
    }
}

/// What the proxy forwards was counted on its way in.
#[inline(always)]
fn is_from_agent(segment: &Segment) -> bool {
    is_own_port(segment.source_port, segment.is_ipv6()) && is_local(segment.source)
}

#[inline(always)]
fn report_write(cache: u32, tag: u64) {
    // An agent that finds the ring nearly full assumes that records were lost.
    let _ = WRITES.output::<SeenWrite>(SeenWrite { tag, cache: cache.into() }, 0);
}

/// TCP has sequence numbers to show a packet that crosses two interfaces. UDP needs this.
#[inline(always)]
fn is_first_sighting(id: u64, interface: u64) -> bool {
    let nanos = now();
    // SAFETY: a torn read can at worst count one datagram twice.
    let is_repeat = unsafe { DATAGRAMS.get(id) }.is_some_and(|first| {
        first.interface != interface && nanos.wrapping_sub(first.nanos) < CROSSING_NANOS
    });
    if !is_repeat {
        // The table makes room by itself. Without the entry, a datagram may count twice.
        let _ = DATAGRAMS.insert(id, Sighting { interface, nanos }, BPF_ANY.into());
    }
    !is_repeat
}

#[inline(always)]
fn insert_flow(id: u64, new: &LockedFlow, last_warning: &mut u64) -> Option<*mut LockedFlow> {
    if let Err(error) = FLOWS.insert(id, new, BPF_NOEXIST.into())
        && error != -EEXIST
        && now().wrapping_sub(*last_warning) > WARNING_INTERVAL_NANOS
    {
        *last_warning = now();
        warn!((), "the flow table refused a connection (errno {})", -error);
    }
    FLOWS.get_ptr_mut(id)
}

#[inline(always)]
pub(crate) fn now() -> u64 {
    // SAFETY: this helper has no preconditions.
    unsafe { bpf_ktime_get_ns() }
}
