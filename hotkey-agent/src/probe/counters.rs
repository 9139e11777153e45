//! Reads what the programs counted.

use std::{
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use aya::maps::{Array, MapData, PerCpuArray, PerCpuValues, RingBuf};
use bytemuck::{Pod, TransparentWrapper};
use hotkey_common::{Candidates, Sketch, Tally, Totals, Volume, maps::Cost};
use nix::time::ClockId;

use super::{
    ProbeError,
    mapped::Mapped,
    object::{Object, Plain},
};
use crate::{
    config::Cache,
    detect::{Drained, Harvester, Sketched, Surges},
};

pub(super) struct Counters {
    harvester: Harvester,
    cache_count: u32,
    candidates: Mapped<Candidates>,
    tally: PerCpu<Tally>,
    volume: PerCpu<Volume>,
    cost: PerCpu<Cost>,
    totals: PerCpu<Totals>,
    sketches: PerCpu<Sketch>,
    bank: Array<MapData, u32>,
    idle_bank: u32,
    alarms: RingBuf<MapData>,
}

impl Counters {
    pub(super) fn new(object: &Object, caches: &[Cache]) -> Result<Self, ProbeError> {
        let names = caches.iter().map(|cache| cache.name.clone()).collect();
        Ok(Self {
            harvester: Harvester::new(object.seed(), names, kernel_time()?),
            cache_count: caches.len() as u32,
            candidates: Mapped::open(object)?,
            tally: PerCpu::open(object, "TALLY")?,
            volume: PerCpu::open(object, "VOLUME")?,
            cost: PerCpu::open(object, "COST")?,
            totals: PerCpu::open(object, "TOTALS")?,
            sketches: PerCpu::open(object, "SKETCHES")?,
            bank: object.map("BANK")?,
            idle_bank: 1,
            alarms: object.map("ALARMS")?,
        })
    }

    pub(super) fn drain(&mut self, threshold: u32) -> Result<Drained, ProbeError> {
        let totals = (0..self.cache_count)
            .map(|cache| self.totals.read(cache, |cpus| cpus.iter().sum()))
            .collect::<Result<_, _>>()?;
        let sketched = self.swap_sketches()?;
        let volumes = self.volume.read(0, <[_]>::to_vec)?;
        let cost = self.cost.read(0, |cpus| {
            cpus.iter()
                .fold([0; 2], |[packets, nanos], it| [packets + it.packets, nanos + it.nanos])
        })?;
        let candidates = &*self.candidates;
        let window = self.tally.read(0, |tallies| {
            Ok(self.harvester.harvest(candidates, (tallies, &volumes), threshold, kernel_time()?))
        })??;
        Ok(Drained { window, totals, sketched, cost })
    }

    pub(super) fn alarms(&self) -> BorrowedFd<'_> {
        self.alarms.as_fd()
    }

    pub(super) fn glance(&mut self, threshold: u32) -> Result<Surges, ProbeError> {
        while self.alarms.next().is_some() {}
        self.tally.read(0, |tallies| {
            Ok(self.harvester.glance(&self.candidates, tallies, threshold, kernel_time()?))
        })?
    }

    /// Empties the bank that has been idle for a whole window, so no program is still writing it.
    fn swap_sketches(&mut self) -> Result<Sketched, ProbeError> {
        let (summary, cpus) = self.sketches.read(self.idle_bank, |sketches| {
            (self.harvester.read_sketches(&self.candidates, sketches), sketches.len())
        })?;
        self.sketches.clear(self.idle_bank, cpus)?;
        self.bank.set(0, self.idle_bank, 0).map_err(ProbeError::map("BANK"))?;
        self.idle_bank ^= 1;
        Ok(summary)
    }
}

struct PerCpu<T: Pod> {
    name: &'static str,
    map: PerCpuArray<MapData, Plain<T>>,
}

impl<T: Pod> PerCpu<T> {
    fn open(object: &Object, name: &'static str) -> Result<Self, ProbeError> {
        let map = object.map(name)?;
        Ok(Self { name, map })
    }

    fn read<R>(&self, index: u32, read: impl FnOnce(&[T]) -> R) -> Result<R, ProbeError> {
        let values = self.map.get(&index, 0).map_err(ProbeError::map(self.name))?;
        Ok(read(Plain::peel_slice(&values)))
    }

    fn clear(&mut self, index: u32, cpus: usize) -> Result<(), ProbeError> {
        let zeros = PerCpuValues::try_from(vec![Plain(T::zeroed()); cpus]);
        self.map
            .set(index, zeros.map_err(ProbeError::map(self.name))?, 0)
            .map_err(ProbeError::map(self.name))
    }
}

/// The clock behind `bpf_ktime_get_ns`.
fn kernel_time() -> Result<Duration, ProbeError> {
    let now = ClockId::CLOCK_MONOTONIC.now();
    now.map(Duration::from).map_err(ProbeError::map("CANDIDATES"))
}
