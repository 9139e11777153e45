//! Stands between clients and a cache, and answers the reads of hot keys itself.
//!
//! Each client has a connection of its own to the server, which gets the client's original bytes.
//! A [`session`] reads both directions without doing I/O, and keeps a [`queue`] of the replies that
//! the client is due. The [`pump`] moves bytes between the sockets and the session. Under
//! load, the lookups of several clients share one of their connections: see [`pool`].

mod accept;
mod buffer;
mod capture;
mod counter;
mod feed;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod memcached;
mod parting;
mod pool;
mod pump;
mod queue;
mod redis;
mod ride;
mod session;
mod side;
mod site;
#[cfg(any(test, feature = "fuzzing"))]
mod stage;
mod turn;
mod upstream;
mod words;
mod workers;

use std::{
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use accept::Door;
pub(crate) use counter::Counters;
use futures_util::future::join_all;
pub(crate) use site::Site;
use tokio::{
    net::TcpListener,
    task::JoinSet,
    time::{sleep, timeout},
};
use workers::Workers;

use crate::{
    config::{Attach, Config},
    dial::Dialer,
};

/// How long the start waits to learn whether a server is there.
const FIRST_CONTACT: Duration = Duration::from_secs(1);
const DRAIN_LIMIT: Duration = Duration::from_secs(5);
const SETTLING: Duration = Duration::from_millis(20);

/// Dropping it closes every connection.
pub(crate) struct Proxy {
    /// Feeds, and other work in the background.
    tasks: JoinSet<()>,
    listeners: JoinSet<()>,
    workers: Arc<Workers>,
    sites: Vec<Arc<Site>>,
    is_probed: bool,
}

/// How clients come to a listener.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    Addressed,
    Steered,
}

impl Proxy {
    /// Prepares a site for each cache that is proxied.
    pub(crate) async fn start(
        config: &Config,
        seed: u64,
        dialers: &[Arc<Dialer>],
    ) -> io::Result<(Self, Counters)> {
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let mut counters = Counters::new(config, seed, cores)?;
        let workers = Arc::new(Workers::start(&counters.desks)?);
        let (mut tasks, mut sites, mut contacts) = (JoinSet::new(), Vec::new(), Vec::new());
        for (index, _) in (0..).zip(&config.caches).filter(|(_, cache)| cache.is_proxied()) {
            let (site, errands) = Site::new(config, index, seed, dialers[index as usize].clone());
            let site = Arc::new(site);
            contacts.push(site.feed_fault.subscribe());
            match site.cache.is_routed() {
                true => tasks.spawn(redis::follow_cluster(site.clone(), errands)),
                false => tasks.spawn(feed::keep_up(site.clone(), site.server().clone(), errands)),
            };
            if let Some(spreads) = site.spreads.clone() {
                tasks.spawn(async move { spreads.keep_up().await });
            }
            let flushed = site.clone();
            tasks.spawn(async move {
                flushed.shield.write_behind.keep_flushing(&flushed.shield, &flushed.courier).await;
            });
            counters.shields.push(site.shield.clone());
            sites.push(site);
        }
        let contacted = async {
            for mut contact in contacts {
                let _ = contact.changed().await;
            }
        };
        // A server that is slow to answer shows in `/status`.
        let _ = timeout(FIRST_CONTACT, contacted).await;
        Ok((
            Self {
                tasks,
                listeners: JoinSet::new(),
                workers,
                sites,
                is_probed: config.attach != Attach::None,
            },
            counters,
        ))
    }

    pub(crate) fn sites(&self) -> Vec<Arc<Site>> {
        self.sites.clone()
    }

    pub(crate) fn serve(&mut self, site: &Arc<Site>, listener: TcpListener, arrival: Arrival) {
        let (site, workers) = (site.clone(), self.workers.clone());
        let door = Door { site, workers, arrival, is_probed: self.is_probed };
        self.listeners.spawn(door.admit(listener));
    }

    /// Takes no more clients, answers what has been asked, and sees to it that what has been
    /// acknowledged is in its key.
    pub(crate) async fn finish(&mut self) {
        // Connections that were steered here a moment ago have yet to be accepted.
        sleep(SETTLING).await;
        self.listeners.shutdown().await;
        for site in &self.sites {
            site.is_draining.store(true, Relaxed);
            site.stop.cancel();
        }
        let drained = async {
            while self.sites.iter().any(|site| site.connections() > 0) {
                sleep(SETTLING).await;
            }
        };
        // A blocking command may never end.
        let _ = timeout(DRAIN_LIMIT, drained).await;
        join_all(self.sites.iter().map(|site| site.shield.write_behind.close())).await;
        join_all(self.sites.iter().flat_map(|site| &site.spreads).map(|it| it.merge_all())).await;
    }

    /// Listeners and feeds never end by themselves.
    pub(crate) fn has_crashed(&mut self) -> bool {
        self.tasks.try_join_next().or(self.listeners.try_join_next()).is_some()
    }
}

#[cfg(test)]
mod tests;
