//! From a listener to a running connection.

use std::{
    io::{self, Write},
    net,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use hotkey_common::Protocol;
use tokio::{
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use super::{
    Arrival, Site,
    buffer::HIGH_WATER,
    memcached,
    pump::{Link, Pump},
    redis,
    turn::SharedDesk,
    upstream::Ends,
    workers::Workers,
};
use crate::{
    descriptors,
    dial::{self, Connection},
    moment::{Moment, SharedMoment},
};

/// Out of descriptors, `accept` would fail again at once.
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

pub(super) struct Door {
    pub(super) site: Arc<Site>,
    pub(super) workers: Arc<Workers>,
    pub(super) arrival: Arrival,
    /// Whether the probe counts what is sent to the cache's port.
    pub(super) is_probed: bool,
}

impl Door {
    pub(super) async fn admit(self, listener: TcpListener) {
        loop {
            let accepted = listener.accept().await.and_then(|(client, _)| client.into_std());
            match accepted {
                Ok(client) => self.seat(client),
                Err(error) => {
                    fail(&self.site, "cannot accept a client", &error);
                    sleep(ACCEPT_PAUSE).await;
                }
            }
        }
    }

    fn seat(&self, client: net::TcpStream) {
        let Ok(seat) = self.site.seats.clone().try_acquire_owned() else {
            return refuse(client, &self.site);
        };
        let (site, arrival, is_probed) = (self.site.clone(), self.arrival, self.is_probed);
        self.workers.spawn(|desk| async move {
            // Boxed, so that the task does not carry its state for as long as it lives.
            let connected = Box::pin(connect(client, site, desk, arrival, is_probed)).await;
            if let Some((link, _router)) = connected {
                serve(link).await;
            }
            drop(seat);
        });
    }
}

fn refuse(mut client: net::TcpStream, site: &Site) {
    site.refused_connections.fetch_add(1, Relaxed);
    // What each server says when it is full. The client is turned away either way.
    let _ = client.write_all(match site.cache.protocol {
        Protocol::Redis => b"-ERR max number of clients reached\r\n",
        Protocol::Memcached => b"ERROR Too many open connections\r\n",
    });
}

/// Gives nothing if the client has left or is turned away, or the server cannot be reached. In
/// place of a cluster, it connects to a task that routes.
async fn connect(
    client: net::TcpStream,
    site: Arc<Site>,
    desk: SharedDesk,
    arrival: Arrival,
    is_probed: bool,
) -> Option<(Link, Option<AbortOnDropHandle<()>>)> {
    if !descriptors::are_left(descriptors::RESERVE, &client) {
        refuse(client, &site);
        return None;
    }
    let ends = Ends { client: client.peer_addr().ok()?, local: client.local_addr().ok()? };
    let client = TcpStream::from_std(client).ok()?;
    dial::tune(&client).ok()?;
    let counts = !is_probed || ends.local.port() != site.cache.port;
    if site.atlas.is_some() {
        let (server, far_end) = Connection::in_process(HIGH_WATER);
        let router = tokio::spawn(redis::route(site.clone(), ends, far_end));
        return Some((
            Link { client, server, site, desk, counts },
            Some(AbortOnDropHandle::new(router)),
        ));
    }
    match site.upstream.connect_for(site.server(), ends, arrival).await {
        Ok(server) => Some((Link { client, server, site, desk, counts }, None)),
        Err(error) => {
            fail(&site, "cannot reach the server for a client", &error);
            dial::abort(&client);
            None
        }
    }
}

async fn serve(link: Link) {
    let (shield, server) = (link.site.shield.clone(), link.server.address);
    if link.site.cache.protocol == Protocol::Redis {
        return Pump::run(link, redis::Redis::new(shield, server)).await;
    }
    // As in memcached, the first byte settles the protocol.
    let mut first = [0];
    let peeked = tokio::select! {
        peeked = link.client.peek(&mut first) => peeked,
        () = link.server.stirs() => Ok(0),
        () = link.site.stop.cancelled() => return,
    };
    match peeked {
        Ok(1) if first == [memcached::BINARY_MAGIC] => {
            Pump::run(link, memcached::Binary::new(shield)).await;
        }
        _ => Pump::run(link, memcached::Text::new(shield, server)).await,
    }
}

pub(super) fn fail(site: &Site, what: &str, error: &io::Error) {
    static QUIET_UNTIL: std::sync::LazyLock<SharedMoment> =
        std::sync::LazyLock::new(Default::default);
    site.failed_connections.fetch_add(1, Relaxed);
    if Moment::now() >= QUIET_UNTIL.get() {
        QUIET_UNTIL.set(Moment::now() + WARNING_INTERVAL);
        warn!(cache = %site.cache.name, %error, "{what}");
    }
}
