//! Has the kernel hand new connections for a cache's port to the proxy.

use std::{
    collections::{HashMap, HashSet},
    fs::File,
    net::{IpAddr, Ipv4Addr, Ipv6Addr, TcpListener},
    os::{
        linux::net::SocketAddrExt,
        unix::net::{SocketAddr, UnixDatagram},
    },
    time::{Duration, Instant},
};

use aya::{
    maps::{MapData, SockMap},
    programs::sk_lookup::SkLookupLink,
};
use hotkey_common::maps::{Endpoint, listener_index};

use super::{Mirror, ProbeError, error::describe, listening, object::Object};

/// Listing the listeners walks the kernel's table of connections, so it is not done often.
const REFRESH_INTERVAL: Duration = Duration::from_secs(5);
/// A server that starts or ends can be seen with only some of its addresses.
const TIME_TO_BIND: Duration = Duration::from_secs(2);

const EVERY_ADDRESS: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::UNSPECIFIED), IpAddr::V6(Ipv6Addr::UNSPECIFIED)];

/// Once this is dropped, or the process dies, new connections reach the servers again.
pub(crate) struct Steering {
    _link: SkLookupLink,
    listeners: SockMap<MapData>,
    claims: Vec<UnixDatagram>,
    /// By port. An address that the server has left is awaited: its clients are refused until it is
    /// seen again, so that none of them comes back past the proxy. That ends at a deadline, which
    /// is set once the server listens elsewhere.
    addresses: HashMap<u16, HashMap<IpAddr, Option<Instant>>>,
    served: Mirror<Endpoint>,
    refreshed: Instant,
    is_awaiting: bool,
}

impl Steering {
    pub(super) fn attach(object: &mut Object) -> Result<Self, ProbeError> {
        let namespace = File::open("/proc/thread-self/ns/net").map_err(refused)?;
        let program = object.steer()?;
        let link = program.attach(namespace).and_then(|link| program.take_link(link));
        let _link = link.map_err(refused)?;
        Ok(Self {
            _link,
            listeners: object.map("LISTENERS")?,
            claims: Vec::new(),
            addresses: HashMap::new(),
            served: Mirror::open(object, "SERVED")?,
            refreshed: Instant::now(),
            is_awaiting: false,
        })
    }

    /// Steers `port`, which is that of the cache with this index, to one listener per IP version.
    pub(crate) fn divert(
        &mut self,
        cache: u32,
        port: u16,
        listeners: &[TcpListener],
    ) -> Result<(), ProbeError> {
        // Two agents would each steer the other's connections to the server, without end.
        let claim = SocketAddr::from_abstract_name(format!("hotkey-agent/steer/{port}"))
            .and_then(|name| UnixDatagram::bind_addr(&name));
        self.claims.push(claim.map_err(|cause| ProbeError::SteeredTwice { port, cause })?);
        for listener in listeners {
            let index = listener_index(cache, listener.local_addr().map_err(refused)?.is_ipv6());
            self.listeners.set(index, listener, 0).map_err(refused)?;
        }
        // Awaited only if the server is down now.
        self.addresses.insert(port, EVERY_ADDRESS.map(|it| (it, Some(Instant::now()))).into());
        self.refresh()
    }

    /// Due several times a second. `is_in_doubt` says that a server may just have gone.
    pub(crate) fn maintain(&mut self, is_in_doubt: bool) -> Result<(), ProbeError> {
        if is_in_doubt || self.is_awaiting || self.refreshed.elapsed() >= REFRESH_INTERVAL {
            self.refresh()
        } else {
            Ok(())
        }
    }

    fn refresh(&mut self) -> Result<(), ProbeError> {
        self.refreshed = Instant::now();
        let listening = listening::list("/proc/thread-self".as_ref()).map_err(refused)?;
        let mut served = HashSet::new();
        self.is_awaiting = false;
        for (&port, addresses) in &mut self.addresses {
            let current = listening.iter().filter(|it| it.port() == port).map(|it| it.ip());
            let current: Vec<IpAddr> = current.collect();
            let now = self.refreshed;
            addresses.retain(|address, deadline| {
                if current.is_empty() || current.contains(address) {
                    *deadline = None;
                    return true;
                }
                *deadline.get_or_insert(now + TIME_TO_BIND) > now
            });
            addresses.extend(current.iter().map(|&address| (address, None)));
            for address in addresses.keys() {
                let (endpoint, is_bound) = (endpoint(*address, port), current.contains(address));
                served.insert(if is_bound { endpoint } else { endpoint.awaited() });
                self.is_awaiting |= !is_bound;
            }
        }
        self.served.replace(&served)
    }
}

fn endpoint(address: IpAddr, port: u16) -> Endpoint {
    let address = match address {
        IpAddr::V4(address) => address.to_ipv6_mapped(),
        IpAddr::V6(address) => address,
    };
    Endpoint { address: bytemuck::cast(address.octets()), port: port.into() }
}

fn refused(error: impl std::error::Error + 'static) -> ProbeError {
    ProbeError::Steering(describe(&error))
}
