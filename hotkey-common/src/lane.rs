//! Eight bytes at a time. A lane is a `u64` whose lowest byte comes first on the wire.

use crate::platform::masked;

pub(crate) const WIDTH: u32 = 8;

const ONES: u64 = 0x0101_0101_0101_0101;
const HIGH_BITS: u64 = ONES << 7;

/// Reads the lane at `at & mask`. The buffer is a lane longer than `mask`.
#[inline(always)]
pub(crate) fn read(bytes: &[u8], at: u32, mask: usize) -> u64 {
    bytes
        .get(masked(at as usize, mask)..)
        .and_then(<[u8]>::first_chunk)
        .map_or(0, |lane| u64::from_le_bytes(*lane))
}

/// Keeps the first `count` bytes, from 1 to 8.
#[inline(always)]
pub(crate) const fn first(lane: u64, count: u32) -> u64 {
    lane & u64::MAX.wrapping_shr(64u32.wrapping_sub(count * 8))
}

/// The position of the first `byte`, or 8.
#[inline(always)]
pub(crate) fn find(lane: u64, byte: u8) -> u32 {
    find_below(lane ^ (ONES * u64::from(byte)), 1)
}

/// The position of the first byte that is less than `limit` (at most 128), or 8.
#[inline(always)]
pub(crate) fn find_below(lane: u64, limit: u8) -> u32 {
    let matches = lane.wrapping_sub(ONES * u64::from(limit)) & !lane & HIGH_BITS;
    // BPF cannot count trailing zeros. This adds up the bytes before the first match instead.
    let before = (matches.wrapping_sub(1) & !matches & HIGH_BITS) >> 7;
    (before.wrapping_mul(ONES) >> 56) as u32
}

/// How many bytes have their lowest bit set.
#[inline(always)]
pub(crate) fn count_odd(lane: u64) -> u32 {
    ((lane & ONES).wrapping_mul(ONES) >> 56) as u32
}

/// A bijection in which each input bit flips about half of the output bits.
#[inline(always)]
pub(crate) const fn mix(mut lane: u64) -> u64 {
    lane = (lane ^ (lane >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    lane = (lane ^ (lane >> 29)).wrapping_mul(0xd6e8_feb8_6659_fd93);
    lane ^ (lane >> 32)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn searches_agree_with_a_plain_loop() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..100_000 {
            let bytes = [(); 8].map(|()| *random.choice(b"\0\x01\n\x0b !a\x80\x8a\xff").unwrap());
            let position = |test: fn(&u8) -> bool| bytes.iter().position(test).unwrap_or(8) as u32;
            let lane = u64::from_le_bytes(bytes);
            assert_eq!(find(lane, b'\n'), position(|&byte| byte == b'\n'));
            assert_eq!(find_below(lane, b'!'), position(|&byte| byte < b'!'));
        }
    }
}
