//! Counts the requests that the probe does not see, in the way that the probe would.

use std::{
    io,
    os::fd::{AsFd, BorrowedFd},
    sync::Arc,
    time::Duration,
};

use hotkey_common::{Access, Candidates, KeyBuf, Sketch, Tally, Totals, Volume};
use nix::sys::eventfd::{EfdFlags, EventFd};
use parking_lot::Mutex;

use super::turn::{Desk, SharedDesk};
use crate::{
    config::Config,
    detect::{Drained, Harvester, Surges},
    mitigate::Shield,
    moment::Moment,
};

/// One worker's counts.
pub(super) struct Counter {
    candidates: Arc<Candidates>,
    alarms: Arc<EventFd>,
    tally: Box<Tally>,
    volume: Box<Volume>,
    sketch: Box<Sketch>,
    /// By cache index.
    pub(super) totals: Vec<Totals>,
}

impl Counter {
    fn new(candidates: Arc<Candidates>, alarms: Arc<EventFd>, caches: usize) -> Self {
        Self {
            candidates,
            alarms,
            tally: bytemuck::zeroed_box(),
            volume: bytemuck::zeroed_box(),
            sketch: bytemuck::zeroed_box(),
            totals: vec![Totals::default(); caches],
        }
    }

    #[inline]
    pub(super) fn credit(&mut self, tag: u64, bytes: usize) {
        self.candidates.credit(tag, bytes as u64, &mut self.volume);
    }

    #[inline]
    pub(super) fn count(
        &mut self,
        tag: u64,
        (cache, key, access): (u32, &KeyBuf, Access),
        now: Moment,
    ) {
        self.totals[cache as usize].keys += 1;
        let Self { candidates, tally, sketch, .. } = self;
        let consider = || candidates.consider(tag, (cache, key), sketch, || now.nanos());
        if candidates.count(tag, access, tally, consider) {
            // Without it, the key is found when the window ends.
            let _ = self.alarms.write(1);
        }
    }
}

/// Every worker's counts.
pub(crate) struct Counters {
    pub(super) desks: Vec<SharedDesk>,
    pub(super) shields: Vec<Arc<Shield>>,
    candidates: Arc<Candidates>,
    alarms: Arc<EventFd>,
    harvester: Harvester,
    caches: usize,
}

impl Counters {
    pub(super) fn new(config: &Config, seed: u64, workers: usize) -> io::Result<Self> {
        let alarms = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?);
        let candidates = Arc::from(bytemuck::zeroed_box::<Candidates>());
        let desk = |_| {
            Desk::new(Counter::new(Arc::clone(&candidates), alarms.clone(), config.caches.len()))
        };
        let desks = (0..workers).map(desk).map(Mutex::new).map(Arc::new).collect();
        let names = config.caches.iter().map(|cache| cache.name.clone()).collect();
        let harvester = Harvester::new(seed, names, clock());
        let caches = config.caches.len();
        Ok(Self { desks, shields: Vec::new(), candidates, alarms, harvester, caches })
    }

    /// Readable when a key is worth a [`glance`](Self::glance).
    pub(crate) fn alarms(&self) -> BorrowedFd<'_> {
        self.alarms.as_fd()
    }

    pub(crate) fn glance(&mut self, threshold: u32) -> Surges {
        // It fails if none has rung.
        let _ = self.alarms.read();
        let tallies: Vec<_> = self.desks.iter().map(|desk| *desk.lock().counter.tally).collect();
        self.harvester.glance(&self.candidates, &tallies, threshold, clock())
    }

    /// Ends the current window.
    pub(crate) fn drain(&mut self, threshold: u32) -> Drained {
        let mut totals = vec![Totals::default(); self.caches];
        let (mut tallies, mut volumes, mut sketches) = (Vec::new(), Vec::new(), Vec::new());
        for desk in &self.desks {
            let counter = &mut desk.lock().counter;
            totals.iter_mut().zip(&counter.totals).for_each(|(sum, part)| *sum += part);
            tallies.push(*counter.tally);
            volumes.push(*counter.volume);
            sketches.push(*counter.sketch);
            bytemuck::write_zeroes(&mut *counter.sketch);
        }
        let sketched = self.harvester.read_sketches(&self.candidates, &sketches);
        let mut window =
            self.harvester.harvest(&self.candidates, (&tallies, &volumes), threshold, clock());
        window.spared = self.shields.iter().flat_map(|shield| shield.take_spared()).collect();
        Drained { window, totals, sketched, cost: [0; 2] }
    }
}

fn clock() -> Duration {
    Duration::from_nanos(Moment::now().nanos())
}
