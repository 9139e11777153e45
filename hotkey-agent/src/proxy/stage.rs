//! A session's surroundings without any socket, for tests and fuzzing.

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    sync::LazyLock,
    time::{Duration, Instant},
};

use super::{
    Counters, Site,
    buffer::Buffer,
    turn::{SharedDesk, Turn},
};
use crate::{
    config::{Config, Flags},
    dial::Dialer,
    key::{Key, KeyId},
    moment::Moment,
    registry::{Mitigation, Promotion, Registry, Rules},
};

pub(super) const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);

static CONFIG: LazyLock<Config> =
    LazyLock::new(|| Config::load(Flags::default()).expect("the defaults are valid"));

thread_local! {
    static DESK: SharedDesk = Counters::new(&CONFIG, 1, 1).expect("a descriptor").desks.remove(0);
}

pub(super) struct Stage {
    pub(super) site: Site,
}

impl Stage {
    /// A cache in which the key `hot` has this mitigation.
    pub(super) fn with(mitigation: Mitigation) -> Self {
        let (site, _) = Site::new(&CONFIG, 0, 1, Dialer::new(None, None).into());
        let registry = Registry::new(Duration::ZERO);
        let order = Promotion { mitigation, split_factor: 1, ttl: None };
        let id = KeyId { cache: site.cache.name.clone(), key: Key::new(b"hot") };
        registry.promote(id, order, Instant::now()).expect("there is room");
        site.shield.follow(&registry.snapshot(), &Rules::default(), Moment::now());
        site.shield.reset_feed(true);
        site.shield.hot_keys().values().for_each(|hot| hot.watch());
        Self { site }
    }

    /// `outputs` are for the server and for the client.
    pub(super) fn turn<T>(
        &self,
        outputs: &mut [Buffer; 2],
        work: impl FnOnce(&mut Turn<'_>) -> T,
    ) -> T {
        let ([to_server, to_client], hot) = (outputs, self.site.shield.hot_keys());
        DESK.with(|desk| {
            let (desk, outputs) = (&mut desk.lock(), (to_server, to_client));
            work(&mut Turn::new((&self.site, &hot), desk, outputs, Moment::now()))
        })
    }
}
