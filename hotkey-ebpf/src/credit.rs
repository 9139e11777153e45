//! Credits the bytes of replies to the keys that were asked for.

use hotkey_common::{Framing, Payee, Segment, Transport};

use crate::{
    maps::{CANDIDATES, FLOWS, SCRATCH, SEED, Scratch, VOLUME},
    meter::metered,
    observe::{Hook, SOURCE, is_other_port, watched},
};

/// Finding the flow of every reply would double the probe's cost. The bytes of a smaller packet show
/// in what the next request acknowledges.
const LEAST_WEIGHED: u32 = 1024;

#[inline(always)]
pub(crate) fn credit(packet: impl Hook, framing: Framing) {
    if packet.size() >= LEAST_WEIGHED && !is_other_port(packet, framing, SOURCE) {
        metered(|| weigh(packet, framing));
    }
}

#[inline(never)]
fn weigh(packet: impl Hook, framing: Framing) -> Option<()> {
    // SAFETY: per-CPU values belong to this CPU, where network programs run one at a time.
    let Scratch { segment, reader, .. } = unsafe { &mut *SCRATCH.get_ptr_mut(0)? };
    reader.open(&packet).then_some(())?;
    segment.parse(framing, reader)?;
    watched(segment.source_port)?;
    let len = segment.payload_len();
    (len > 0 && segment.transport == Transport::Tcp).then_some(())?;
    segment.turn_round();
    // SAFETY: the entry stays allocated while this program runs. A race with its requests can at
    // worst credit one reply to the wrong key.
    let flow = unsafe { &mut *FLOWS.get_ptr_mut(segment.flow_id(SEED.load()))? };
    if flow.replied == 0 {
        flow.replied = segment.sequence;
    }
    credit_to(segment.sequence.wrapping_add(len), &mut flow.replied, &mut flow.payee)
}

/// Only what lies beyond `replied` counts, so neither a retransmission nor a second interface does.
#[inline(always)]
pub(crate) fn credit_to(end: u32, replied: &mut u32, payee: &mut Payee) -> Option<()> {
    let new = end.wrapping_sub(*replied);
    if *replied == 0 || Segment::are_far_apart(end, *replied) {
        *replied = end;
    } else if new.cast_signed() > 0 {
        *replied = end;
        // SAFETY: it belongs to this CPU, where network programs run one at a time.
        let volume = unsafe { &mut *VOLUME.get_ptr_mut(0)? };
        CANDIDATES.get(0)?.credit(payee.reply(), new.into(), volume);
    }
    Some(())
}
