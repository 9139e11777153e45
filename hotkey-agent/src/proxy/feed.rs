//! The agent's own connection to a server. Nothing is cached while it is down.

use std::{collections::BTreeMap, io, sync::Arc, time::Duration};

use hotkey_common::Protocol;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::mpsc,
    time::sleep,
};
use tracing::{info, warn};

use super::{Site, memcached, redis, site::Errand};
use crate::dial::{Address, Connection};

pub(super) const HEARTBEAT: Duration = Duration::from_secs(1);
/// A server that says nothing for this long is taken to be gone.
pub(super) const PATIENCE: Duration = Duration::from_secs(3);
/// Every so many heartbeats ask for the server's settings.
pub(super) const HEARTBEATS_PER_SURVEY: u64 = 30;

const FIRST_RETRY: Duration = Duration::from_millis(50);
const LAST_RETRY: Duration = Duration::from_secs(2);
const MAX_REPLY_BYTES: usize = 16 << 20;

pub(super) type Errands = mpsc::Receiver<Errand>;

/// It never quotes more of a reply than its first word, since a server may echo a password.
#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("{0}")]
    Io(#[from] io::Error),
    #[error("the server closed the agent's connection")]
    Closed,
    #[error("the node has become a replica")]
    Demoted,
    #[error("the server has not answered for {PATIENCE:?}")]
    Silent,
    #[error("the server's reply is not this cache's protocol; check its URL")]
    Garbled,
    #[error(
        "the server does not accept the agent ({0}); put a password in the cache's URL or in \
         --password-file"
    )]
    Credentials(String),
    #[error("the server refused {0} ({1}); it must be Redis 6 or later, and allow the command")]
    Refused(&'static str, String),
}

pub(super) async fn keep_up(site: Arc<Site>, server: Address, mut errands: Errands) {
    let mut retry = FIRST_RETRY;
    loop {
        let Err(fault) = match site.cache.protocol {
            Protocol::Redis => redis::follow_writes(&site, &server, &mut errands).await,
            Protocol::Memcached => memcached::keep_watch(&site, &mut errands).await,
        };
        let fault = Some(match site.atlas {
            Some(_) if !matches!(fault, Fault::Io(_)) => format!("{server}: {fault}"),
            _ => fault.to_string(),
        });
        let earlier = revise(&site, |feeds| feeds.insert(server.clone(), fault.clone()));
        if earlier.as_ref() != Some(&fault) {
            warn!(cache = %site.cache.name, fault, "the feed is down; hot keys are only coalesced");
        }
        retry = if earlier == Some(None) { FIRST_RETRY } else { LAST_RETRY.min(retry * 2) };
        sleep(retry).await;
    }
}

pub(super) fn announce(site: &Site, server: &Address) {
    revise(site, |feeds| feeds.insert(server.clone(), None));
    info!(cache = %site.cache.name, %server, "the feed is up");
}

/// Changes what is known of the feeds. If one has come or gone, no key counts as watched.
pub(super) fn revise<T>(
    site: &Site,
    change: impl FnOnce(&mut BTreeMap<Address, Option<String>>) -> T,
) -> T {
    let mut feeds = site.feeds.lock();
    let count_up =
        |feeds: &BTreeMap<_, Option<_>>| feeds.values().filter(|it| it.is_none()).count();
    let (before, result) = (count_up(&feeds), change(&mut feeds));
    if count_up(&feeds) != before {
        site.shield.reset_feed(count_up(&feeds) > 0);
    }
    if !feeds.is_empty() {
        site.feed_fault.send_replace(feeds.values().flatten().next().cloned());
    }
    result
}

/// A connection whose replies are read whole.
pub(super) struct Line {
    connection: Connection,
    input: Vec<u8>,
    taken: usize,
}

impl Line {
    pub(super) async fn open(site: &Site, server: &Address) -> Result<Self, Fault> {
        Ok(Self {
            connection: site.upstream.dialer.connect(server).await?,
            input: Vec::new(),
            taken: 0,
        })
    }

    pub(super) async fn send(&mut self, request: &[u8]) -> Result<(), Fault> {
        let sent = tokio::time::timeout(PATIENCE, async {
            self.connection.write_all(request).await?;
            self.connection.flush().await
        });
        Ok(sent.await.map_err(|_| Fault::Silent)??)
    }

    /// The next reply, whose length `measure` gives once it is complete. Cancelling loses nothing.
    pub(super) async fn receive(
        &mut self,
        measure: impl Fn(&[u8]) -> Result<Option<usize>, Fault>,
    ) -> Result<&[u8], Fault> {
        loop {
            if let Some(len) = measure(&self.input[self.taken..])? {
                self.taken += len;
                return Ok(&self.input[self.taken - len..self.taken]);
            }
            self.input.drain(..std::mem::take(&mut self.taken));
            if self.input.len() > MAX_REPLY_BYTES {
                return Err(Fault::Garbled);
            }
            self.input.reserve(4096);
            if self.connection.read_buf(&mut self.input).await? == 0 {
                return Err(Fault::Closed);
            }
        }
    }
}
