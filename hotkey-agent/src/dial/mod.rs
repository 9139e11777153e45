//! Opens the agent's connections to servers.

mod connection;
mod courier;
mod redis;
mod tls;

use std::{
    collections::HashMap,
    fmt, io,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    ops::Deref,
    sync::Arc,
    time::Duration,
};

use connection::{Claim, Stream};
pub(crate) use connection::{Connection, abort, tune};
pub(crate) use courier::{Courier, Lua, Undelivered, pause_after};
use hotkey_common::maps::OwnPorts;
use parking_lot::Mutex;
pub(crate) use redis::{Line, LineError};
pub(crate) use tls::{Tls, TlsFiles};
use tokio::{
    net::{TcpSocket, lookup_host},
    time::timeout,
};

use crate::moment::Moment;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
const NAME_LIFE: Duration = Duration::from_secs(5);
const MAX_NAMES: usize = 4096;

/// Where the kernel programs look up which connections are the agent's own.
pub(crate) type OwnPortTable = Arc<dyn Deref<Target = OwnPorts> + Send + Sync>;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Address {
    /// A name, or an address without brackets.
    pub(crate) host: Arc<str>,
    pub(crate) port: u16,
}

impl Address {
    /// An address that the server at this one gave. A host that it leaves out is its own.
    pub(crate) fn neighbour(&self, host: &str, port: u16) -> Option<Self> {
        let is_plain = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.:".contains(&byte);
        let host = if host.is_empty() { self.host.clone() } else { host.into() };
        (port != 0 && host.len() <= 253 && host.bytes().all(is_plain))
            .then_some(Self { host, port })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.host.contains(':') {
            true => write!(f, "[{}]:{}", self.host, self.port),
            false => write!(f, "{}:{}", self.host, self.port),
        }
    }
}

/// It holds a password, so it has no `Debug`.
#[derive(Clone, Default, PartialEq)]
pub(crate) struct Login {
    pub(crate) user: Option<Vec<u8>>,
    pub(crate) password: Option<Vec<u8>>,
}

pub(crate) struct Dialer {
    own_ports: Option<OwnPortTable>,
    tls: Option<Tls>,
    /// With the time until which each answer holds.
    resolved: Mutex<HashMap<Address, (Moment, Vec<SocketAddr>)>>,
}

impl Dialer {
    pub(crate) fn new(own_ports: Option<OwnPortTable>, tls: Option<Tls>) -> Self {
        Self { own_ports, tls, resolved: Mutex::default() }
    }

    pub(crate) async fn connect(&self, server: &Address) -> io::Result<Connection> {
        self.connect_to_any(server, self.resolve(server).await?).await
    }

    pub(crate) async fn resolve(&self, server: &Address) -> io::Result<Vec<SocketAddr>> {
        if let Ok(ip) = server.host.parse() {
            return Ok(vec![SocketAddr::new(ip, server.port)]);
        }
        let (expires, addresses) = self.resolved.lock().get(server).cloned().unwrap_or_default();
        if Moment::now() < expires {
            return Ok(addresses);
        }
        let addresses = match lookup_host((&*server.host, server.port)).await {
            Ok(found) => found.collect(),
            // A name server that is down need not take the cache with it.
            Err(_) if !addresses.is_empty() => addresses,
            Err(error) => return Err(io::Error::other(format!("{}: {error}", server.host))),
        };
        let mut resolved = self.resolved.lock();
        if resolved.len() == MAX_NAMES {
            resolved.clear();
        }
        resolved.insert(server.clone(), (Moment::now() + NAME_LIFE, addresses.clone()));
        Ok(addresses)
    }

    /// Tries each of `addresses`. A certificate must name `server`.
    pub(crate) async fn connect_to_any(
        &self,
        server: &Address,
        addresses: Vec<SocketAddr>,
    ) -> io::Result<Connection> {
        let mut failure = io::Error::other("the server has no address that this client may use");
        for address in addresses {
            let attempt = timeout(CONNECT_TIMEOUT, self.connect_to(server, address)).await;
            match attempt.unwrap_or(Err(io::ErrorKind::TimedOut.into())) {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = io::Error::other(format!("{address}: {error}")),
            }
        }
        Err(failure)
    }

    async fn connect_to(&self, server: &Address, mut at: SocketAddr) -> io::Result<Connection> {
        if at.ip().to_canonical().is_ipv4() {
            at.set_ip(at.ip().to_canonical());
        }
        let (socket, any): (_, IpAddr) = match at {
            SocketAddr::V4(_) => (TcpSocket::new_v4()?, Ipv4Addr::UNSPECIFIED.into()),
            SocketAddr::V6(_) => (TcpSocket::new_v6()?, Ipv6Addr::UNSPECIFIED.into()),
        };
        let mut claim = None;
        if let Some(own_ports) = &self.own_ports {
            // Bound like this, the port is known before the SYN leaves, and is no one else's.
            socket.bind(SocketAddr::new(any, 0))?;
            claim = Some(Claim::new(own_ports.clone(), socket.local_addr()?));
        }
        let plain = socket.connect(at).await?;
        tune(&plain)?;
        let stream = match &self.tls {
            Some(tls) => Stream::Tls(Box::pin(tls.secure(&server.host, plain)).await?.into()),
            None => Stream::Plain(plain),
        };
        Ok(Connection { _claim: claim, stream, address: at })
    }
}
