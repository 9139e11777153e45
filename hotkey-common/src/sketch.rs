//! A Count-Min Sketch that knows its own noise.

use bytemuck::{Pod, Zeroable};

use crate::{Reservoir, platform::masked};

/// One CPU's approximate counts, over one window, of the keys that are not candidates.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Sketch {
    additions: u32,
    /// The square root of the mean cell, rounded down: the deviation of a cell under even load.
    deviation: u32,
    /// Requests for keys that stood out but found no room among the candidates.
    pub refused: u32,
    _padding: u32,
    /// Some of the requests that are counted only here.
    pub reservoir: Reservoir,
    cells: [[u16; Sketch::WIDTH]; Sketch::DEPTH],
}

impl Sketch {
    /// The number of rows.
    pub const DEPTH: usize = 4;
    /// The number of cells in a row.
    pub const WIDTH: usize = 2048;

    /// What a key must show on a quiet CPU to stand out.
    const LEAST_MARGIN: u32 = 4;

    /// Counts a request, and returns whether its key now exceeds the mean cell by so many `margins`.
    ///
    /// The margin follows this CPU's noise, not the threshold. A key that is spread over many CPUs
    /// shows a fraction of its rate on each, but so does the noise.
    #[inline(always)]
    pub(crate) fn add(&mut self, hash: u64, margins: u32) -> bool {
        let mut estimate = u16::MAX;
        for (row, cells) in self.cells.iter_mut().enumerate() {
            let cell = &mut cells[Self::column(hash, row)];
            *cell = cell.saturating_add(1);
            estimate = estimate.min(*cell);
        }
        self.additions = self.additions.wrapping_add(1);
        let mean = self.additions / Self::WIDTH as u32;
        if (self.deviation + 1) * (self.deviation + 1) <= mean {
            self.deviation += 1;
        }
        let margin = Self::LEAST_MARGIN + 2 * self.deviation;
        u32::from(estimate).saturating_sub(mean) >= margin.wrapping_mul(margins)
    }

    #[inline(always)]
    fn column(hash: u64, row: usize) -> usize {
        masked((hash >> (64 - (row as u32 + 1) * Self::WIDTH.ilog2())) as usize, Self::WIDTH - 1)
    }

    /// How often the key with this hash is in `sketches`, at most.
    pub fn estimate(sketches: &[Self], hash: u64) -> u64 {
        let sum =
            |row| sketches.iter().map(|it| u64::from(it.cells[row][Self::column(hash, row)])).sum();
        (0..Self::DEPTH).map(sum).min().unwrap_or(0)
    }

    /// A count that no key in `sketches`, summed over all of them, can have exceeded.
    pub fn ceiling(sketches: &[Self]) -> u64 {
        let row_ceiling = |row: usize| {
            let mut sums = [0u64; Self::WIDTH];
            for sketch in sketches {
                for (sum, &cell) in sums.iter_mut().zip(&sketch.cells[row]) {
                    // A full cell has stopped counting.
                    *sum += match cell {
                        u16::MAX => u64::from(sketch.additions),
                        _ => u64::from(cell),
                    };
                }
            }
            sums.into_iter().max()
        };
        (0..Self::DEPTH).filter_map(row_ceiling).min().unwrap_or(0)
    }
}
