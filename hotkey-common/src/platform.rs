//! The few operations that are spelled differently in BPF and in user space.

use core::sync::atomic::AtomicU64;

pub(crate) use imp::{forget_memory, repeat};

/// Returns `value & mask`, in a form from which the verifier learns the bound.
///
/// LLVM drops a mask that it can prove redundant, and the verifier cannot repeat the proof.
#[inline(always)]
pub fn masked(value: usize, mask: usize) -> usize {
    imp::opaque(value) & mask
}

/// A number that several CPUs use at once. `core`'s atomic operations do not compile for BPF.
#[repr(transparent)]
pub struct SharedU64(AtomicU64);

impl SharedU64 {
    /// Reads the number.
    #[inline(always)]
    pub fn get(&self) -> u64 {
        imp::load(&self.0)
    }

    /// Replaces the number.
    #[inline(always)]
    pub fn set(&self, value: u64) {
        imp::store(&self.0, value);
    }

    /// Clears the bits of `mask`.
    #[cfg(not(target_arch = "bpf"))]
    pub fn clear_bits(&self, mask: u64) {
        self.0.fetch_and(!mask, core::sync::atomic::Ordering::AcqRel);
    }

    /// Sets the bits of `mask`.
    #[inline(always)]
    pub fn set_bits(&self, mask: u64) {
        imp::or(&self.0, mask);
    }

    /// Replaces the number if it is zero. Returns what it was.
    #[inline(always)]
    pub fn claim(&self, value: u64) -> u64 {
        imp::claim(&self.0, value)
    }
}

#[cfg(not(target_arch = "bpf"))]
mod imp {
    use core::sync::atomic::{AtomicU64, Ordering};

    #[inline(always)]
    pub(super) fn opaque(value: usize) -> usize {
        value
    }

    #[inline(always)]
    pub(crate) fn forget_memory() {}

    #[inline(always)]
    pub(crate) fn repeat(mut step: impl FnMut() -> bool) {
        while step() {}
    }

    #[inline(always)]
    pub(super) fn load(cell: &AtomicU64) -> u64 {
        cell.load(Ordering::Acquire)
    }

    #[inline(always)]
    pub(super) fn store(cell: &AtomicU64, value: u64) {
        cell.store(value, Ordering::Release);
    }

    #[inline(always)]
    pub(super) fn or(cell: &AtomicU64, mask: u64) {
        cell.fetch_or(mask, Ordering::AcqRel);
    }

    #[inline(always)]
    pub(super) fn claim(cell: &AtomicU64, value: u64) -> u64 {
        match cell.compare_exchange(0, value, Ordering::AcqRel, Ordering::Acquire) {
            Ok(previous) | Err(previous) => previous,
        }
    }
}

#[cfg(target_arch = "bpf")]
mod imp {
    use core::{arch::asm, mem, sync::atomic::AtomicU64};

    // The barriers are `goto +0`, which the kernel removes. An empty template would give two
    // source lines the same instruction, and the kernel refuses such line information.

    #[inline(always)]
    pub(super) fn opaque(mut value: usize) -> usize {
        // SAFETY: the instruction does nothing.
        unsafe { asm!("goto +0 /* {0} */", inout(reg) value, options(nomem, nostack)) };
        value
    }

    /// Makes the compiler read memory again. The verifier knows nothing about a value that comes
    /// from a map, so the paths that led here merge into one.
    #[inline(always)]
    pub(crate) fn forget_memory() {
        // SAFETY: the instruction does nothing.
        unsafe { asm!("goto +0", options(nostack)) };
    }

    /// Calls `step` until it returns false, through `bpf_loop` (Linux 5.17).
    #[inline(always)]
    pub(crate) fn repeat<F: FnMut() -> bool>(mut step: F) {
        type Callback<F> = extern "C" fn(u64, &mut F) -> u64;
        const BPF_FUNC_LOOP: usize = 181;
        const BPF_MAX_LOOPS: u32 = 1 << 23;

        extern "C" fn callback<F: FnMut() -> bool>(_index: u64, step: &mut F) -> u64 {
            u64::from(!step())
        }

        // SAFETY: in BPF, a call to a small integer is a call to the helper of that number, and
        // this is the signature of `bpf_loop`.
        let bpf_loop: extern "C" fn(u32, Callback<F>, &mut F, u64) -> i64 =
            unsafe { mem::transmute(BPF_FUNC_LOOP) };
        bpf_loop(BPF_MAX_LOOPS, callback::<F>, &mut step, 0);
    }

    #[inline(always)]
    pub(super) fn load(cell: &AtomicU64) -> u64 {
        // SAFETY: the cell is live, and an aligned 64-bit access is not torn in BPF.
        unsafe { cell.as_ptr().read_volatile() }
    }

    #[inline(always)]
    pub(super) fn store(cell: &AtomicU64, value: u64) {
        // SAFETY: as for `load`.
        unsafe { cell.as_ptr().write_volatile(value) }
    }

    #[inline(always)]
    pub(super) fn or(cell: &AtomicU64, mask: u64) {
        // SAFETY: an atomic operation (Linux 5.12) on a live, aligned atomic.
        unsafe {
            asm!(
                "lock *(u64 *)({cell} + 0) |= {mask}",
                cell = in(reg) cell.as_ptr(),
                mask = in(reg) mask,
                options(nostack),
            );
        }
    }

    #[inline(always)]
    pub(super) fn claim(cell: &AtomicU64, value: u64) -> u64 {
        let mut previous = 0;
        // SAFETY: an atomic operation (Linux 5.12) on a live, aligned atomic.
        unsafe {
            asm!(
                "r0 = cmpxchg_64({cell} + 0, r0, {value})",
                cell = in(reg) cell.as_ptr(),
                value = in(reg) value,
                inout("r0") previous,
                options(nostack),
            );
        }
        previous
    }
}
