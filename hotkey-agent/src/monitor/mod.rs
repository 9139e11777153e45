//! The loop that ends each window: drain, compute rates, report, publish. An alarm has it report a
//! surge at once.

mod outlook;

use std::{
    io,
    os::{fd::AsFd, unix::net::UnixStream},
    sync::Arc,
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use hotkey_common::{Protocol, Totals};
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
pub(crate) use outlook::{Outlook, Outlooks};
use tracing::warn;

use crate::{
    config::{Cache, Config},
    detect::{
        Drained, Findings, GLANCE_INTERVAL, Policy, Rate, Rates, SlidingLoads, SlidingRates, WINDOW,
    },
    fleet,
    key::KeyId,
    probe::{Attachment, Probe, ProbeError},
    proxy::Counters,
    spread,
};

/// What the last window showed.
#[derive(Clone, Default)]
pub(crate) struct Observation {
    /// How many have ended since the start.
    pub(crate) windows: u64,
    pub(crate) rates: Arc<Rates>,
    /// Since the start, for each cache.
    pub(crate) totals: Vec<Totals>,
    /// Key requests per second.
    pub(crate) demand: f64,
    /// Those of them that the proxy did not keep from the server.
    pub(crate) forwarded: f64,
    /// Since the start: the packets that the probe has worked on, and the nanoseconds that took.
    pub(crate) cost: [u64; 2],
    pub(crate) sketch_error: f64,
    pub(crate) uncounted_ceiling: u64,
    /// Since the start: requests whose key stood out but found no room to be counted exactly.
    pub(crate) refused: u64,
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) probe_error: Option<String>,
}

impl Observation {
    /// Adds that of another network namespace.
    fn beside(mut self, other: Self) -> Self {
        Arc::make_mut(&mut self.rates).extend(Rates::clone(&other.rates));
        self.totals.extend(other.totals);
        self.attachments.extend(other.attachments);
        Self {
            demand: self.demand + other.demand,
            forwarded: self.forwarded + other.forwarded,
            cost: [0, 1].map(|at| self.cost[at] + other.cost[at]),
            sketch_error: self.sketch_error.max(other.sketch_error),
            uncounted_ceiling: self.uncounted_ceiling.max(other.uncounted_ceiling),
            refused: self.refused + other.refused,
            probe_error: self.probe_error.or(other.probe_error),
            ..self
        }
    }
}

pub(crate) struct Monitor {
    probe: Option<Probe>,
    proxied: Option<Counters>,
    rates: SlidingRates,
    loads: SlidingLoads,
    policy: Arc<ArcSwap<Policy>>,
    report: Box<dyn FnMut(Findings) + Send>,
    /// It stands until the next window ends.
    drain_fault: Option<String>,
    /// What was last reported.
    findings: Findings,
    /// While this is set, alarms wait for it.
    next_glance: Option<Instant>,
    observation: Observation,
    published: Arc<ArcSwap<Observation>>,
}

/// The monitor's thread. Loading a program takes a while, so it does not share the API's.
pub(crate) struct Running {
    /// Closing it wakes the thread and ends it.
    stop: UnixStream,
    thread: JoinHandle<()>,
}

impl Running {
    pub(crate) fn has_crashed(&self) -> bool {
        self.thread.is_finished()
    }

    /// Returns once the probe is detached.
    pub(crate) fn stop(self) {
        drop(self.stop);
        // A panic has printed its own message.
        let _ = self.thread.join();
    }
}

impl Monitor {
    pub(crate) fn new(
        config: &Config,
        (probe, proxied): (Option<Probe>, Option<Counters>),
        policy: Arc<ArcSwap<Policy>>,
        report: Box<dyn FnMut(Findings) + Send>,
    ) -> Self {
        let has_slots = |cache: &Cache| (cache.name.clone(), cache.protocol == Protocol::Redis);
        let observation = Observation {
            totals: vec![Totals::default(); config.caches.len()],
            attachments: probe.as_ref().map(Probe::attachments).unwrap_or_default(),
            ..Observation::default()
        };
        Self {
            probe,
            proxied,
            rates: SlidingRates::default(),
            loads: SlidingLoads::new(config.caches.iter().map(has_slots).collect()),
            policy,
            report,
            findings: Findings::default(),
            next_glance: None,
            drain_fault: None,
            published: Arc::new(ArcSwap::from_pointee(observation.clone())),
            observation,
        }
    }

    pub(crate) fn observations(&self) -> Arc<ArcSwap<Observation>> {
        self.published.clone()
    }

    pub(crate) fn spawn(self) -> io::Result<Running> {
        let (stop, stopped) = UnixStream::pair()?;
        let thread =
            thread::Builder::new().name("monitor".into()).spawn(move || self.run(&stopped))?;
        Ok(Running { stop, thread })
    }

    fn run(mut self, stopped: &UnixStream) {
        let mut window_end = Instant::now() + WINDOW;
        while let Some(has_rung) = self.wait(stopped, window_end) {
            let mut outcome = self.probe.as_mut().map_or(Ok(()), Probe::maintain);
            let now = Instant::now();
            // Before the window ends, which sets every alarm anew.
            if has_rung || self.next_glance.is_some_and(|it| now >= it.min(window_end)) {
                outcome = self.glance().and(outcome);
            }
            if now >= window_end {
                self.drain_fault = self.end_window().err().map(|error| error.to_string());
                // After a stall, such as a suspended process, start afresh rather than catch up.
                window_end = (window_end + WINDOW).max(now + WINDOW / 2);
            }
            self.publish(outcome);
        }
    }

    /// Sleeps until there is work. Tells whether an alarm has rung, or nothing when told to stop.
    fn wait(&self, stopped: &UnixStream, window_end: Instant) -> Option<bool> {
        let wakers = self.probe.iter().flat_map(Probe::wakers);
        let watch = |fd| PollFd::new(fd, PollFlags::POLLIN);
        let mut fds: Vec<_> = [stopped.as_fd()].into_iter().chain(wakers).map(watch).collect();
        let first_alarm = fds.len();
        if self.next_glance.is_none() {
            fds.extend(self.probe.iter().map(Probe::alarms).map(watch));
            fds.extend(self.proxied.iter().map(Counters::alarms).map(watch));
        }
        let until = self.next_glance.unwrap_or(window_end).min(window_end);
        let timeout = until.saturating_duration_since(Instant::now());
        // `poll` counts whole milliseconds, and rounding down would wake it too early.
        let timeout = PollTimeout::try_from(timeout + Duration::from_millis(1));
        // An interruption is only an early wake-up.
        let _ = poll(&mut fds, timeout.unwrap_or(PollTimeout::MAX));
        let is_ready = |fd: &PollFd<'_>| fd.any() == Some(true);
        (!is_ready(&fds[0])).then(|| fds[first_alarm..].iter().any(is_ready))
    }

    /// Reports the last window again, with the rates of the keys that have turned hot since.
    fn glance(&mut self) -> Result<(), ProbeError> {
        let policy = self.policy.load_full();
        let threshold = policy.threshold;
        let probed = self.probe.as_mut().map(|probe| probe.glance(threshold)).transpose();
        let proxied = self.proxied.as_mut().map(|counters| counters.glance(threshold));
        self.next_glance = None;
        for surges in probed?.into_iter().chain(proxied) {
            if surges.is_watching {
                self.next_glance = Some(Instant::now() + GLANCE_INTERVAL);
            }
            let is_news = |(id, rate): &(KeyId, Rate)| {
                // A moment's rate must not decide how many shards a key gets.
                let is_spread = policy.rules.find(id).is_some_and(|it| it.mitigation.has_shards());
                !is_own(id)
                    && !is_spread
                    && self.findings.rates.get(id).is_none_or(|it| it.total() < rate.total())
            };
            let news: Vec<_> = surges.rates.into_iter().filter(is_news).collect();
            if !news.is_empty() {
                Arc::make_mut(&mut self.findings.rates).extend(news);
                self.findings.is_early = true;
                self.report();
            }
        }
        Ok(())
    }

    /// The rates go out first, so that no reader finds a new entry without its rate.
    fn report(&mut self) {
        self.observation.rates = self.findings.rates.clone();
        self.published.store(Arc::new(self.observation.clone()));
        (self.report)(self.findings.clone());
    }

    fn end_window(&mut self) -> Result<(), ProbeError> {
        let policy = self.policy.load_full();
        let threshold = policy.threshold;
        self.observation.windows += 1;
        let (probed, outcome) =
            match self.probe.as_mut().map(|probe| probe.drain(threshold)).transpose() {
                Ok(drained) => (drained, Ok(())),
                Err(error) => (None, Err(error)),
            };
        let proxied = self.proxied.as_mut().map(|counters| counters.drain(threshold));
        self.findings = Findings::default();
        if let Some(mut drained) = probed.into_iter().chain(proxied).reduce(Drained::merged) {
            let ceiling = drained.sketched.uncounted_ceiling;
            drained.window.counts.retain(|it| !is_own(&it.id) && policy.is_notable(it, ceiling));
            let length = drained.window.length;
            let keys = |totals: &[Totals]| totals.iter().map(|it| it.keys).sum::<u64>();
            let asked = keys(&drained.totals).saturating_sub(keys(&self.observation.totals)) as f64;
            let spared =
                drained.window.spared.iter().flat_map(|(_, counts)| counts).sum::<i64>() as f64;
            [self.observation.demand, self.observation.forwarded] =
                [asked, (asked - spared).max(0.0)].map(|it| (it / length.as_secs_f64()).round());
            let rates = Arc::new(self.rates.advance(drained.window, threshold));
            // Totals that lack the probe's part would seem to have been reset.
            if outcome.is_ok() {
                (self.observation.totals, self.observation.cost) = (drained.totals, drained.cost);
            }
            self.observation.uncounted_ceiling = drained.sketched.uncounted_ceiling;
            self.observation.sketch_error = drained.sketched.error;
            self.observation.refused += drained.sketched.refused;
            let loads = self.loads.advance(
                length,
                (&self.observation.totals, drained.sketched.samples),
                &rates,
            );
            self.findings = Findings {
                rates,
                is_early: false,
                loads: loads.into(),
                uncounted_ceiling: drained.sketched.uncounted_ceiling,
            };
        }
        self.report();
        outcome
    }

    fn publish(&mut self, outcome: Result<(), ProbeError>) {
        let error = self.drain_fault.clone().or(outcome.err().map(|error| error.to_string()));
        if error.is_some() && error != self.observation.probe_error {
            warn!(error, "the probe is degraded");
        }
        self.observation.probe_error = error;
        if let Some(probe) = &self.probe {
            self.observation.attachments = probe.attachments();
        }
        self.published.store(Arc::new(self.observation.clone()));
    }
}

/// Whether it is agents that ask for the key, and not clients.
fn is_own(id: &KeyId) -> bool {
    [fleet::PREFIX, spread::PREFIX].iter().any(|it| id.key.kept().starts_with(it.as_bytes()))
}
