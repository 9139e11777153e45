//! Settings. Flags beat `HOTKEY_*` variables, which beat the file.

mod access;
mod aggregator;
mod cache;
mod file;
mod flags;
mod mitigation;
mod text;
mod tls;
mod url;

use std::{
    net::{IpAddr, Ipv4Addr, SocketAddr},
    path::PathBuf,
    time::Duration,
};

pub(crate) use access::{Access, AccessFlags};
pub(crate) use aggregator::{AggregatorUrl, Deployment};
use cache::CacheName;
pub(crate) use cache::{Cache, caches_from_urls, is_cache_name};
use file::File;
pub(crate) use flags::Flags;
use serde::{Deserialize, Serialize};
pub(crate) use text::read_token;

use crate::{
    dial::{Dialer, OwnPortTable, Tls},
    mitigate::Limits,
    registry::Rules,
};

pub(crate) const DEFAULT_API: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 9750);

/// Which hook the probe uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Attach {
    /// TC, or XDP on an interface where TC fails
    #[default]
    Auto,
    /// XDP: in the driver if it can, else generic
    Xdp,
    /// TC ingress
    Tc,
    /// No probe; needs no privileges
    None,
}

/// Settings that have been merged and checked. It holds secrets, so it has no `Debug`.
#[derive(Clone)]
pub(crate) struct Config {
    /// The config file and the token file.
    pub(crate) sources: Vec<PathBuf>,
    pub(crate) discover: bool,
    pub(crate) redact_keys: bool,
    pub(crate) pool_reads: bool,
    pub(crate) count_bytes: bool,
    pub(crate) byte_threshold: f64,
    pub(crate) caches: Vec<Cache>,
    /// Empty means all.
    pub(crate) interfaces: Vec<String>,
    pub(crate) attach: Attach,
    pub(crate) max_flows: u32,
    pub(crate) threshold: u32,
    pub(crate) cooldown: Duration,
    pub(crate) hold_back: Duration,
    pub(crate) observe: bool,
    pub(crate) rules: Rules,
    pub(crate) limits: Limits,
    pub(crate) max_connections: usize,
    pub(crate) node_capacity: u32,
    pub(crate) max_replica_lag: Duration,
    pub(crate) aggregator: Option<AggregatorUrl>,
    /// For the URLs that ask for it.
    pub(crate) tls: Option<Tls>,
    pub(crate) node: String,
    pub(crate) api: SocketAddr,
    pub(crate) token: Option<String>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    #[error("cannot read {}: {cause}", path.display())]
    Unreadable { path: PathBuf, cause: String },
    #[error("{}, line {line}: {message}", path.display())]
    Line { path: PathBuf, line: usize, message: String },
    #[error("{0}")]
    Invalid(String),
}

impl Config {
    pub(crate) fn load(flags: Flags) -> Result<Self, ConfigError> {
        let file = match &flags.config {
            Some(path) => File::load(path)?,
            None => File::default(),
        };
        let attach = flags.attach.or(file.attach).unwrap_or_default();
        let listed: Vec<_> = file.cache.iter().cloned().map(Cache::from).collect();
        let is_steering = flags.steer.unwrap_or(listed.iter().any(|cache| cache.steer));
        let mut caches = match flags.cache.is_empty() && !listed.is_empty() {
            true => cache::checked(listed, attach != Attach::None || is_steering)?,
            false => caches_from_urls(&flags.cache)?,
        };
        match (&flags.cache_name, &mut caches[..]) {
            (None, _) => {}
            (Some(name), [cache]) => {
                cache.name =
                    CacheName::try_from(name.clone()).map_err(ConfigError::Invalid)?.0.into();
            }
            _ => return Err(ConfigError::Invalid("--cache-name needs exactly one --cache".into())),
        }
        let are_named = !flags.cache.is_empty() || !file.cache.is_empty();
        mitigation::apply_flags(&mut caches, &flags, are_named)?;
        let limits = mitigation::limits(&flags, &file)?;
        let rules = mitigation::rules(&file, &caches)?;
        let max_replica_lag = mitigation::span(
            "max_replica_lag",
            flags.max_replica_lag.or(file.max_replica_lag),
            Duration::from_secs(1),
        )?;
        let aggregator = aggregator::load(&flags, &file)?;
        let tls = tls::load(&flags, &file, &caches, aggregator.as_ref())?;
        let max_connections = flags.max_connections.or(file.max_connections);
        let api = flags.api.or(file.api).unwrap_or(DEFAULT_API);
        let token = flags.token_file.or(file.token_file);
        let sources = flags.config.iter().chain(&token).cloned().collect();
        let token = token.as_deref().map(read_token).transpose()?;
        if token.is_none() && !api.ip().to_canonical().is_loopback() {
            return Err(ConfigError::Invalid(format!(
                "the API address {api} can be reached from other hosts; \
                 add --token-file, or use a loopback address"
            )));
        }
        let threshold = flags.threshold.or(file.threshold);
        let max_flows = flags.max_flows.or(file.max_flows);
        let cooldown = flags.cooldown.or(file.cooldown);
        let hold_back = flags.hold_back.or(file.hold_back);
        let discover = flags.discover.or(file.discover).unwrap_or(false);
        if discover && (attach == Attach::None || caches.iter().any(|cache| cache.proxy.is_some()))
        {
            return Err(ConfigError::Invalid(
                "--discover needs the probe, and --steer in place of --proxy".into(),
            ));
        }
        let byte_threshold =
            flags.byte_threshold.or(file.byte_threshold).map_or(25e6, |it| it.as_u64() as f64);
        Ok(Self {
            sources,
            discover,
            redact_keys: flags.redact_keys.or(file.redact_keys).unwrap_or(false),
            pool_reads: flags.pool_reads.or(file.pool_reads).unwrap_or(true),
            count_bytes: flags.count_bytes.or(file.count_bytes).unwrap_or(true),
            byte_threshold: if byte_threshold > 0.0 { byte_threshold } else { f64::INFINITY },
            caches,
            interfaces: match flags.iface.is_empty() {
                true => file.iface,
                false => flags.iface,
            },
            attach,
            max_flows: max_flows.map_or(32_768, u32::from),
            threshold: threshold.map_or(1000, u32::from),
            cooldown: period("cooldown", cooldown.unwrap_or(Duration::from_secs(5)))?,
            hold_back: period("hold_back", hold_back.unwrap_or(Duration::from_secs(60)))?,
            observe: flags.observe.or(file.observe).unwrap_or(false),
            rules,
            limits,
            max_connections: max_connections.map_or(20_000, |it| it.get() as usize),
            node_capacity: flags.node_capacity.or(file.node_capacity).map_or(25_000, u32::from),
            max_replica_lag,
            aggregator,
            tls,
            node: flags.node.or(file.node).unwrap_or_else(host_name),
            api,
            token,
        })
    }

    pub(crate) fn needs_kernel(&self) -> bool {
        self.attach != Attach::None || self.caches.iter().any(|cache| cache.steer)
    }

    /// For a server whose URL does or does not ask for TLS.
    pub(crate) fn dialer(&self, own_ports: Option<OwnPortTable>, is_tls: bool) -> Dialer {
        Dialer::new(own_ports, self.tls.clone().filter(|_| is_tls))
    }

    pub(crate) fn read_sources(&self) -> Vec<Option<Vec<u8>>> {
        self.sources.iter().map(|path| text::read_bytes(path).ok()).collect()
    }

    /// The first setting that differs in `new`, of those that a running agent keeps.
    pub(crate) fn needs_restart_for(&self, new: &Self) -> Option<&'static str> {
        let differences = [
            ("a cache", self.caches != new.caches),
            (
                "the probe",
                (&self.interfaces, self.attach, self.max_flows)
                    != (&new.interfaces, new.attach, new.max_flows),
            ),
            ("count_bytes", self.count_bytes != new.count_bytes),
            ("pool_reads", self.pool_reads != new.pool_reads),
            ("discover", self.discover != new.discover),
            ("redact_keys", self.redact_keys != new.redact_keys),
            ("hold_back", self.hold_back != new.hold_back),
            (
                "a limit",
                (self.limits, self.max_connections, self.max_replica_lag)
                    != (new.limits, new.max_connections, new.max_replica_lag),
            ),
            ("the aggregator", self.aggregator != new.aggregator),
            ("node", self.node != new.node),
            ("the API", (self.api, self.token.is_some()) != (new.api, new.token.is_some())),
        ];
        differences.into_iter().find_map(|(setting, differs)| differs.then_some(setting))
    }
}

/// The longest that anything is scheduled ahead.
pub(crate) const MAX_PERIOD: Duration = Duration::from_secs(10 * 365 * 24 * 3600);

fn period(name: &str, period: Duration) -> Result<Duration, ConfigError> {
    match (Duration::from_secs(1)..=MAX_PERIOD).contains(&period) {
        true => Ok(period),
        false => Err(ConfigError::Invalid(format!(
            "{name} is {}; give from 1s to 3650d",
            humantime::format_duration(period)
        ))),
    }
}

fn host_name() -> String {
    nix::unistd::gethostname().map_or("localhost".into(), |name| name.to_string_lossy().into())
}

#[cfg(test)]
mod tests;
