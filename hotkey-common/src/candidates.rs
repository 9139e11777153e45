//! Exact counts for the keys that the sketch singles out.

use bytemuck::{Pod, Zeroable};

use crate::{
    Access, KeyBuf, Sketch, lane,
    platform::{SharedU64, forget_memory, masked},
};

const VACANT: u64 = 0;

/// Which key owns each slot of the [`Tally`]. All CPUs and the agent share one table.
///
/// A key can only live in the [`WAYS`](Self::WAYS) slots of its set, whose tags fill one cache
/// line. Counters claim vacant slots; only the agent vacates them.
#[repr(C, align(64))]
pub struct Candidates {
    sets: [Set; Self::SLOTS / Self::WAYS],
    tags: [SharedU64; Self::SLOTS],
    /// For each slot, the [`STRIDE`](Self::STRIDE)s until its alarm rings, or 0 once it has.
    fuses: [SharedU64; Self::SLOTS],
    records: [Record; Self::SLOTS],
}

/// All that a request reads of the table if its key is no candidate. A packet finds the TLB cold,
/// and these take a quarter of the tags' pages.
#[repr(C)]
struct Set {
    /// A byte of each slot's tag, which is odd, or 0.
    marks: SharedU64,
    /// The last key that had a large reply without being a candidate.
    heavy: SharedU64,
}

// SAFETY: the table holds only atomic integers, and zero marks a vacant slot.
unsafe impl Zeroable for Candidates {}

/// Written just after the tag is claimed, so a reader checks it against the tag.
#[repr(C)]
struct Record {
    cache: SharedU64,
    nanos: SharedU64,
    key: [SharedU64; KeyBuf::LANES],
}

/// A key as it entered the table.
pub struct Admission {
    /// The index of the cache that was asked.
    pub cache: u32,
    /// The monotonic clock at the first request that was counted exactly.
    pub nanos: u64,
    /// The key.
    pub key: KeyBuf,
}

/// One CPU's reads and writes for each slot. They are never reset, and wrap.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Tally(pub [[u32; 2]; Candidates::SLOTS]);

/// One CPU's reply bytes for each slot, likewise.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Volume(pub [u64; Candidates::SLOTS]);

/// Bytes at once that get a key admitted at its next request, however rarely it is asked for.
const HEAVY_BYTES: u64 = 8 << 10;

impl Candidates {
    /// How many keys the table holds.
    pub const SLOTS: usize = 4096;
    /// How many consecutive slots make a set.
    pub const WAYS: usize = 8;
    /// A set with fewer keys than this takes any key, so a quiet server's counts are all exact.
    /// Beyond it, each further key needs twice the evidence, so noise cannot fill a set.
    pub const OPEN_WAYS: usize = 4;

    /// Each CPU shortens a slot's fuse at one of so many requests, to spare it a shared write.
    const STRIDE: u32 = 16;

    /// Counts a request in `tally`, if its key is a candidate or `consider` makes it one.
    ///
    /// `tag` is the key's [`tag`](Self::tag). Returns whether the slot's [alarm](Self::arm) rings.
    #[inline(always)]
    pub fn count(
        &self,
        tag: u64,
        access: Access,
        tally: &mut Tally,
        consider: impl FnOnce() -> Option<usize>,
    ) -> bool {
        let Some(slot) = self.slot_of(tag).or_else(consider) else {
            return false;
        };
        let count = &mut tally.0[masked(slot, Self::SLOTS - 1)][masked(access as usize, 1)];
        *count = count.wrapping_add(1);
        if !count.is_multiple_of(Self::STRIDE) {
            return false;
        }
        // A race loses a stride, or rings twice.
        let fuse = &self.fuses[masked(slot, Self::SLOTS - 1)];
        let left = fuse.get();
        if left > 0 {
            fuse.set(left - 1);
        }
        left == 1
    }

    /// Has the alarm of `slot` ring after about so many more requests, or with 0 never.
    pub fn arm(&self, slot: usize, requests: u64) {
        self.fuses[slot].set(requests.div_ceil(Self::STRIDE.into()));
    }

    /// Whether the alarm of `slot` has yet to ring.
    pub fn is_armed(&self, slot: usize) -> bool {
        self.fuses[slot].get() > 0
    }

    /// Adds reply bytes to the key with this tag, or with 0 to none.
    #[inline(always)]
    pub fn credit(&self, tag: u64, bytes: u64, volume: &mut Volume) {
        if tag == VACANT {
            return;
        }
        match self.slot_of(tag) {
            Some(slot) => {
                let sum = &mut volume.0[masked(slot, Self::SLOTS - 1)];
                *sum = sum.wrapping_add(bytes);
            }
            None if bytes >= HEAVY_BYTES => self.set_at(Self::set(tag)).heavy.set(tag),
            None => {}
        }
    }

    /// Counts a key that is no candidate in the sketch, and gives it a slot if it stands out.
    #[inline(always)]
    pub fn consider(
        &self,
        tag: u64,
        (cache, key): (u32, &KeyBuf),
        sketch: &mut Sketch,
        clock: impl FnOnce() -> u64,
    ) -> Option<usize> {
        let slot = self.admit(Self::set(tag), tag, sketch);
        match slot {
            Some(slot) => self.record(slot, cache, key, clock()),
            None => sketch.reservoir.offer(tag, cache, key),
        }
        slot
    }

    /// Identifies the owner of `slot` until the next [`vacate`](Self::vacate).
    pub fn owner(&self, slot: usize) -> Option<u64> {
        Some(self.tags[slot].get()).filter(|&tag| tag != VACANT)
    }

    /// The key in `slot`, unless the slot is vacant or is being filled right now.
    pub fn admission(&self, seed: u64, slot: usize) -> Option<Admission> {
        let record = &self.records[slot];
        let admission = Admission {
            cache: record.cache.get() as u32,
            key: bytemuck::cast(record.key.each_ref().map(SharedU64::get)),
            nanos: record.nanos.get(),
        };
        (self.owner(slot)? == Self::tag(seed, admission.cache, &admission.key)).then_some(admission)
    }

    /// Frees `slot` for another key.
    #[cfg(not(target_arch = "bpf"))]
    pub fn vacate(&self, slot: usize) {
        self.set_at(slot).marks.clear_bits(Self::in_lane(u8::MAX, slot));
        self.tags[slot].set(VACANT);
    }

    /// Stands for a key of one cache, wherever the seed is the same. It is always odd.
    #[inline(always)]
    pub fn tag(seed: u64, cache: u32, key: &KeyBuf) -> u64 {
        // The seed of each cache differs in many bits. The low bit keeps a tag from being vacant.
        key.hash(seed ^ u64::from(cache).wrapping_mul(0x9e37_79b9_7f4a_7c15)) | 1
    }

    /// The first slot of a key's set.
    #[inline(always)]
    fn set(tag: u64) -> usize {
        masked(tag as usize >> 1, Self::SLOTS / Self::WAYS - 1) * Self::WAYS
    }

    #[inline(always)]
    fn set_at(&self, slot: usize) -> &Set {
        &self.sets[masked(slot / Self::WAYS, Self::SLOTS / Self::WAYS - 1)]
    }

    /// Bits that neither the set nor the sketch depends on.
    #[inline(always)]
    fn mark(tag: u64) -> u8 {
        (tag >> 10) as u8 | 1
    }

    #[inline(always)]
    fn in_lane(mark: u8, slot: usize) -> u64 {
        u64::from(mark) << (slot % Self::WAYS * 8)
    }

    #[inline(always)]
    fn slot_of(&self, tag: u64) -> Option<usize> {
        let set = Self::set(tag);
        let way = lane::find(self.set_at(set).marks.get(), Self::mark(tag)) as usize;
        if way >= Self::WAYS {
            None
        } else if self.tag_at(set + way).get() == tag {
            Some(set + way)
        } else {
            self.find(set, tag)
        }
    }

    #[inline(always)]
    fn tag_at(&self, slot: usize) -> &SharedU64 {
        &self.tags[masked(slot, Self::SLOTS - 1)]
    }

    #[inline(always)]
    fn find(&self, set: usize, tag: u64) -> Option<usize> {
        (0..Self::WAYS).map(|way| set + way).find(|&slot| self.tag_at(slot).get() == tag)
    }

    #[inline(always)]
    fn admit(&self, set: usize, tag: u64, sketch: &mut Sketch) -> Option<usize> {
        let Set { marks, heavy } = self.set_at(set);
        let margins = (1 << (lane::count_odd(marks.get()) & 15)) >> Self::OPEN_WAYS;
        if !sketch.add(tag, margins) && heavy.get() != tag {
            return None;
        }
        forget_memory();
        // Another CPU may have claimed the same slot for the same key.
        let slot = self.find(set, VACANT).filter(|&slot| {
            let previous = self.tag_at(slot).claim(tag);
            previous == VACANT || previous == tag
        });
        match slot {
            Some(slot) => marks.set_bits(Self::in_lane(Self::mark(tag), slot)),
            None => sketch.refused = sketch.refused.wrapping_add(1),
        }
        slot
    }

    #[inline(always)]
    fn record(&self, slot: usize, cache: u32, key: &KeyBuf, nanos: u64) {
        let record = &self.records[masked(slot, Self::SLOTS - 1)];
        record.nanos.set(nanos);
        record.cache.set(cache.into());
        for (to, from) in record.key.iter().zip(key.as_lanes()) {
            to.set(*from);
        }
    }
}
