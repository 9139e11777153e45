//! All that the agent runs in one network namespace.

use std::{sync::Arc, time::Duration};

use anyhow::{Context, ensure};
use arc_swap::ArcSwap;
use tokio::time::{interval, timeout};

use super::mitigation::Mitigation;
use crate::{
    config::{Cache, Config},
    detect::{Findings, Policy, WINDOW},
    dial::OwnPortTable,
    monitor::{Monitor, Outlook, Running},
    probe::Probe,
    registry::Registry,
};

/// Long enough for connections to drain, and for the flushes after that.
const STOP_GRACE: Duration = Duration::from_secs(20);

/// What all posts of an agent share.
#[derive(Clone)]
pub(super) struct Common {
    pub(super) registry: Arc<Registry>,
    pub(super) policy: Arc<ArcSwap<Policy>>,
}

pub(super) struct Post {
    pub(super) outlook: Outlook,
    pub(super) own_ports: Option<OwnPortTable>,
    mitigation: Option<Mitigation>,
    monitor: Running,
}

impl Post {
    /// It serves the calling thread's namespace. `report` gets what each window showed.
    pub(super) async fn start(
        config: &Config,
        common: &Common,
        report: impl FnMut(Findings) + Send + 'static,
    ) -> anyhow::Result<Self> {
        // Drawn at each start, so that nobody can prepare keys that collide.
        let seed = getrandom::u64().context("cannot get random bytes")?;
        let mut probe = config.needs_kernel().then(|| Probe::start(config, seed)).transpose()?;
        let own_ports = probe.as_ref().map(Probe::own_ports).transpose()?;
        let own_ports = own_ports.map(|table| Arc::new(table) as OwnPortTable);
        let dialer = |cache: &Cache| config.dialer(own_ports.clone(), cache.is_tls);
        let dialers: Vec<_> = config.caches.iter().map(dialer).map(Arc::new).collect();
        let (mitigation, counters) = match config.caches.iter().any(Cache::is_proxied) {
            true => {
                Some(Mitigation::start(config, (seed, &dialers), common, probe.as_mut()).await?)
            }
            false => None,
        }
        .unzip();
        let monitor =
            Monitor::new(config, (probe, counters), common.policy.clone(), Box::new(report));
        let outlook = Outlook {
            caches: config.caches.clone(),
            sites: mitigation.as_ref().map(Mitigation::sites).unwrap_or_default(),
            dialers,
            observations: monitor.observations(),
        };
        let monitor = monitor.spawn().context("cannot start a thread")?;
        Ok(Self { outlook, own_ports, mitigation, monitor })
    }

    /// An agent that serves old figures forever is worse than one that gets restarted.
    pub(super) async fn supervise(&mut self) -> anyhow::Result<()> {
        let mut ticks = interval(if self.mitigation.is_some() { WINDOW / 10 } else { WINDOW });
        loop {
            ticks.tick().await;
            let is_alive = !self.monitor.has_crashed()
                && self.mitigation.as_mut().is_none_or(Mitigation::maintain);
            ensure!(is_alive, super::CRASHED);
        }
    }

    pub(super) async fn stop(self) {
        if let Some(mitigation) = self.mitigation {
            let _ = timeout(STOP_GRACE, mitigation.stop()).await;
        }
        self.monitor.stop();
    }
}
