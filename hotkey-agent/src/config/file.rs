//! The TOML file.

use std::{
    net::SocketAddr,
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use bytesize::ByteSize;
use serde::Deserialize;

use super::{
    AggregatorUrl, Attach, Cache, ConfigError,
    cache::{CacheName, CacheUrl},
    text,
};
use crate::registry::Rule;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct File {
    pub(super) cache: Vec<CacheTable>,
    pub(super) rule: Vec<Rule>,
    pub(super) iface: Vec<String>,
    pub(super) attach: Option<Attach>,
    pub(super) threshold: Option<NonZeroU32>,
    #[serde(with = "humantime_serde")]
    pub(super) cooldown: Option<Duration>,
    #[serde(with = "humantime_serde")]
    pub(super) hold_back: Option<Duration>,
    pub(super) max_flows: Option<NonZeroU32>,
    pub(super) observe: Option<bool>,
    pub(super) discover: Option<bool>,
    pub(super) redact_keys: Option<bool>,
    pub(super) pool_reads: Option<bool>,
    pub(super) count_bytes: Option<bool>,
    pub(super) byte_threshold: Option<ByteSize>,
    #[serde(with = "humantime_serde")]
    pub(super) local_ttl: Option<Duration>,
    pub(super) local_entries: Option<NonZeroU32>,
    pub(super) local_bytes: Option<ByteSize>,
    #[serde(with = "humantime_serde")]
    pub(super) coalesce_wait: Option<Duration>,
    pub(super) max_connections: Option<NonZeroU32>,
    pub(super) node_capacity: Option<NonZeroU32>,
    #[serde(with = "humantime_serde")]
    pub(super) max_replica_lag: Option<Duration>,
    pub(super) aggregator: Option<AggregatorUrl>,
    pub(super) aggregator_password_file: Option<PathBuf>,
    pub(super) sentinel_password_file: Option<PathBuf>,
    pub(super) tls_ca_file: Option<PathBuf>,
    pub(super) tls_cert_file: Option<PathBuf>,
    pub(super) tls_key_file: Option<PathBuf>,
    pub(super) node: Option<String>,
    pub(super) api: Option<SocketAddr>,
    pub(super) token_file: Option<PathBuf>,
}

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[cache]] table")]
pub(super) struct CacheTable {
    name: Option<CacheName>,
    url: CacheUrl,
    password_file: Option<PathBuf>,
    proxy: Option<SocketAddr>,
    #[serde(default)]
    steer: bool,
    #[serde(default)]
    trust_script_keys: bool,
}

impl From<CacheTable> for Cache {
    fn from(table: CacheTable) -> Self {
        let CacheTable { name, url, password_file, proxy, steer, trust_script_keys } = table;
        Self { password_file, proxy, steer, trust_script_keys, ..Self::new(name, url) }
    }
}

impl File {
    pub(super) fn load(path: &Path) -> Result<Self, ConfigError> {
        let text = text::read(path)?;
        toml::from_str(&text).map_err(|error| {
            // toml's own report quotes the line, which may hold a password.
            let start = error.span().map_or(0, |span| span.start);
            let lines_before = text.bytes().take(start).filter(|&byte| byte == b'\n');
            ConfigError::Line {
                path: path.into(),
                line: lines_before.count() + 1,
                message: text::without_credentials(error.message())
                    .replace("a nonzero u32", "a whole number from 1 up")
                    .replace("expected a duration", "expected a duration such as \"5s\"")
                    .replace("socket address syntax", "address; give one such as 127.0.0.1:9750"),
            }
        })
    }
}
