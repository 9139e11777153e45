//! The entry points: one for each hook and framing.

use aya_ebpf::{
    bindings::{__sk_buff, TC_ACT_UNSPEC, xdp_action::XDP_PASS, xdp_md},
    helpers::generated::{bpf_skb_load_bytes, bpf_xdp_get_buff_len, bpf_xdp_load_bytes},
    macros::{classifier, xdp},
    programs::{TcContext, XdpContext},
};
use hotkey_common::{Framing, Packet, platform::masked};

use crate::{
    credit::credit,
    observe::{Hook, observe},
};

// `TC_ACT_UNSPEC` passes the packet on to the next program; `TC_ACT_OK` would skip the rest.

#[classifier]
fn hotkey_tc(context: TcContext) -> i32 {
    observe(Skb(context.skb.skb), Framing::Ethernet);
    TC_ACT_UNSPEC
}

#[classifier]
fn hotkey_tc_ip(context: TcContext) -> i32 {
    observe(Skb(context.skb.skb), Framing::Ip);
    TC_ACT_UNSPEC
}

#[classifier]
fn hotkey_egress(context: TcContext) -> i32 {
    credit(Skb(context.skb.skb), Framing::Ethernet);
    TC_ACT_UNSPEC
}

#[classifier]
fn hotkey_egress_ip(context: TcContext) -> i32 {
    credit(Skb(context.skb.skb), Framing::Ip);
    TC_ACT_UNSPEC
}

/// Only `cargo xtask bench` loads it, to compare the others with.
#[classifier]
fn hotkey_empty(_context: TcContext) -> i32 {
    TC_ACT_UNSPEC
}

#[xdp(frags)]
fn hotkey_xdp(context: XdpContext) -> u32 {
    observe(Frame(context.ctx), Framing::Ethernet);
    XDP_PASS
}

// In generic mode, a program that takes fragments is given a copy of the `sk_buff` that lacks its
// link-layer length, and every TC program behind it then misreads the packet (seen on Linux 6.18).
// Without `frags`, the kernel makes the packet linear instead.
#[xdp]
fn hotkey_xdp_generic(context: XdpContext) -> u32 {
    observe(Frame(context.ctx), Framing::Ethernet);
    XDP_PASS
}

#[xdp]
fn hotkey_xdp_ip(context: XdpContext) -> u32 {
    observe(Frame(context.ctx), Framing::Ip);
    XDP_PASS
}

/// `len`, which is from 1 to `N`, in a form that Linux 6.1 can see is in that range.
#[inline(always)]
fn bounded<const N: usize>(len: u32) -> u32 {
    const { assert!(N.is_power_of_two()) };
    masked((len as usize).wrapping_sub(1), N - 1) as u32 + 1
}

#[derive(Clone, Copy)]
struct Skb(*mut __sk_buff);

impl Packet for Skb {
    #[inline(always)]
    fn size(&self) -> u32 {
        TcContext::new(self.0).len()
    }

    #[inline(always)]
    fn copy<const N: usize>(&self, offset: u32, len: u32, into: &mut [u8; N]) -> bool {
        let into = into.as_mut_ptr().cast();
        // SAFETY: the context is live, and at most `N` bytes are written.
        unsafe { bpf_skb_load_bytes(self.0.cast(), offset, into, bounded::<N>(len)) == 0 }
    }
}

impl Hook for Skb {
    #[inline(always)]
    fn linear(&self) -> (usize, usize) {
        let context = TcContext::new(self.0);
        (context.data(), context.data_end())
    }

    #[inline(always)]
    fn interface(&self) -> u64 {
        // SAFETY: the context is live.
        unsafe { (*self.0).ifindex }.into()
    }
}

/// The helpers that reach into fragments need Linux 5.18.
#[derive(Clone, Copy)]
struct Frame(*mut xdp_md);

impl Packet for Frame {
    #[inline(always)]
    fn size(&self) -> u32 {
        // SAFETY: the context is live.
        unsafe { bpf_xdp_get_buff_len(self.0) as u32 }
    }

    #[inline(always)]
    fn copy<const N: usize>(&self, offset: u32, len: u32, into: &mut [u8; N]) -> bool {
        let into = into.as_mut_ptr().cast();
        // SAFETY: the context is live, and at most `N` bytes are written.
        unsafe { bpf_xdp_load_bytes(self.0, offset, into, bounded::<N>(len)) == 0 }
    }
}

impl Hook for Frame {
    #[inline(always)]
    fn linear(&self) -> (usize, usize) {
        let context = XdpContext::new(self.0);
        (context.data(), context.data_end())
    }

    #[inline(always)]
    fn interface(&self) -> u64 {
        XdpContext::new(self.0).ingress_ifindex() as u64
    }
}
