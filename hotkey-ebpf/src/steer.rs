//! Hands new connections for a cache's port to the proxy (Linux 5.9).

use aya_ebpf::{
    bindings::{
        bpf_sk_lookup,
        sk_action::{SK_DROP, SK_PASS},
    },
    macros::sk_lookup,
    programs::SkLookupContext,
};
use hotkey_common::maps::{Endpoint, listener_index};

use crate::maps::{LISTENERS, PORTS, SERVED, is_local, is_own_port};

const AF_INET6: u32 = 10;
const IPPROTO_TCP: u32 = 6;

/// Without an assigned socket, the kernel goes on to find the server's.
#[sk_lookup]
fn hotkey_steer(context: SkLookupContext) -> u32 {
    // SAFETY: the context is live.
    let lookup = unsafe { &*context.lookup };
    match route(lookup) {
        Some(Route::Listener(index)) => {
            // It fails for a cache that is not steered.
            let _ = LISTENERS.redirect_sk_lookup(&context, index, 0);
            SK_PASS
        }
        Some(Route::Refusal) => SK_DROP,
        None => SK_PASS,
    }
}

enum Route {
    Listener(u32),
    /// The client is told what the host of a server that is down would tell it.
    Refusal,
}

#[inline(always)]
fn route(lookup: &bpf_sk_lookup) -> Option<Route> {
    let port = read(&lookup.local_port);
    let watch = *PORTS.get(port)?;
    if watch.protocol().is_none() || read(&lookup.protocol) != IPPROTO_TCP {
        return None;
    }
    let is_ipv6 = read(&lookup.family) == AF_INET6;
    let remote = Address::new(is_ipv6, &lookup.remote_ip4, &lookup.remote_ip6);
    let local = Address::new(is_ipv6, &lookup.local_ip4, &lookup.local_ip6);
    // The first comparison covers an address so new that the agent has not listed it yet.
    let is_from_agent = is_own_port(u16::from_be(read(&lookup.remote_port)), is_ipv6)
        && (remote.is(local) || is_local(remote.0));
    // NAT can bring a remote client to a loopback address. The proxy would make it look local.
    let would_gain_trust = local.is_loopback() && !remote.is_loopback();
    if is_from_agent || would_gain_trust {
        return None;
    }
    // A client that would be refused must be, or it will not try the server's other addresses.
    let any = if is_ipv6 { [0, 0] } else { [0, Address::MAPPED.into()] };
    let endpoint = |address| Endpoint { address, port: port.into() };
    let (any, dialled) = (endpoint(any), endpoint(local.0));
    let is_listed = |endpoint| SERVED.get_ptr(endpoint).is_some();
    // First, since the agent lists a returned endpoint before it stops awaiting it.
    let is_awaited = is_listed(any.awaited()) || is_listed(dialled.awaited());
    match is_listed(any) || is_listed(dialled) {
        true => Some(Route::Listener(listener_index(watch.cache(), is_ipv6))),
        false => is_awaited.then_some(Route::Refusal),
    }
}

/// An IPv6 or IPv4-mapped address, as two lanes.
#[derive(Clone, Copy)]
struct Address([u64; 2]);

impl Address {
    const MAPPED: u32 = 0xffff_0000;

    #[inline(always)]
    fn new(is_ipv6: bool, v4: &u32, [a, b, c, d]: &[u32; 4]) -> Self {
        let lane = |first: u32, second: u32| u64::from(second) << 32 | u64::from(first);
        match is_ipv6 {
            true => Self([lane(read(a), read(b)), lane(read(c), read(d))]),
            false => Self([0, lane(Self::MAPPED, read(v4))]),
        }
    }

    #[inline(always)]
    fn is(self, other: Self) -> bool {
        self.0[0] == other.0[0] && self.0[1] == other.0[1]
    }

    #[inline(always)]
    fn is_loopback(self) -> bool {
        let is_v4 = self.0[1] as u32 == Self::MAPPED && (self.0[1] >> 32) as u8 == 127;
        self.0[0] == 0 && (is_v4 || self.0[1] == 1 << 56)
    }
}

/// The verifier refuses the wider loads that the compiler would make of neighbouring fields.
#[inline(always)]
fn read<T: Copy>(field: &T) -> T {
    // SAFETY: a reference is valid for reading.
    unsafe { core::ptr::read_volatile(field) }
}
