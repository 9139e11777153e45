//! The flags of `run`, each with its environment variable.

use std::{net::SocketAddr, num::NonZeroU32, path::PathBuf, time::Duration};

use bytesize::ByteSize;
use clap::{Arg, builder::BoolishValueParser};

use super::Attach;

/// Defaults are applied after the file is read, so they appear here only as help text.
#[derive(Clone, Default, clap::Args)]
pub(crate) struct Flags {
    /// TOML file. Flags beat HOTKEY_* variables, which beat the file
    #[arg(long, env = "HOTKEY_CONFIG", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,

    /// Cache to watch, as redis://HOST:PORT, memcached://HOST:PORT or redis+cluster://HOST:PORT,…;
    /// rediss for TLS; repeatable
    /// [default: Redis on 6379 and memcached on 11211]
    // Parsed later, because clap would echo a password with its error.
    #[arg(long, env = "HOTKEY_CACHE", hide_env_values = true, value_name = "URL")]
    pub(super) cache: Vec<String>,

    /// Name of the one cache. Agents that give a cache the same name are counted together
    /// [default: <protocol>-<port>]
    #[arg(long, env = "HOTKEY_CACHE_NAME", value_name = "NAME")]
    pub(super) cache_name: Option<String>,

    /// Address on which to proxy the one cache [default: no proxy]
    #[arg(long, env = "HOTKEY_PROXY", value_name = "ADDR", value_parser = address)]
    pub(super) proxy: Option<SocketAddr>,

    /// Hand new connections for each cache's port to the proxy
    #[arg(long, env = "HOTKEY_STEER", switch())]
    pub(super) steer: Option<bool>,

    /// Serve each network namespace that listens on a cache's port, such as a pod's
    #[arg(long, env = "HOTKEY_DISCOVER", switch())]
    pub(super) discover: Option<bool>,

    /// Show each key as its hash, in the API, the metrics and the log
    #[arg(long, env = "HOTKEY_REDACT_KEYS", switch())]
    pub(super) redact_keys: Option<bool>,

    /// Credit large replies to their keys as they leave, with an egress program [default: true]
    #[arg(long, env = "HOTKEY_COUNT_BYTES", switch())]
    pub(super) count_bytes: Option<bool>,

    /// Detect and report; mitigate nothing automatically
    #[arg(long, env = "HOTKEY_OBSERVE", switch())]
    pub(super) observe: Option<bool>,

    /// File that holds the password for the agent's own connection to a cache; or set
    /// HOTKEY_PASSWORD
    #[arg(long, env = "HOTKEY_PASSWORD_FILE", value_name = "FILE")]
    pub(super) password_file: Option<PathBuf>,

    /// Take it that scripts write only the keys they declare, and keep other keys cached
    #[arg(long, env = "HOTKEY_TRUST_SCRIPT_KEYS", switch())]
    pub(super) trust_script_keys: Option<bool>,

    /// Under load, send several Redis clients' lookups on one of their connections [default: true]
    #[arg(long, env = "HOTKEY_POOL_READS", switch())]
    pub(super) pool_reads: Option<bool>,

    /// The longest that a reply is cached [default: 1s]
    #[arg(long, env = "HOTKEY_LOCAL_TTL", value_name = "TIME")]
    #[arg(value_parser = humantime::parse_duration)]
    pub(super) local_ttl: Option<Duration>,

    /// Replies in each local cache [default: 2048]
    #[arg(long, env = "HOTKEY_LOCAL_ENTRIES", value_name = "N", value_parser = positive)]
    pub(super) local_entries: Option<NonZeroU32>,

    /// Size of each local cache [default: 64MiB]
    #[arg(long, env = "HOTKEY_LOCAL_BYTES", value_name = "SIZE")]
    pub(super) local_bytes: Option<ByteSize>,

    /// How long a read waits for another's fetch before it asks the server itself [default: 250ms]
    #[arg(long, env = "HOTKEY_COALESCE_WAIT", value_name = "TIME")]
    #[arg(value_parser = humantime::parse_duration)]
    pub(super) coalesce_wait: Option<Duration>,

    /// Clients that the proxy serves at once, for each cache [default: 20000]
    #[arg(long, env = "HOTKEY_MAX_CONNECTIONS", value_name = "N", value_parser = positive)]
    pub(super) max_connections: Option<NonZeroU32>,

    /// Writes per second that one cluster node should take for one key. It decides how many shards
    /// or copies a key gets [default: 25000]
    #[arg(long, env = "HOTKEY_NODE_CAPACITY", value_name = "N", value_parser = positive)]
    pub(super) node_capacity: Option<NonZeroU32>,

    /// How far a replica may be behind, and still be read [default: 1s]
    #[arg(long, env = "HOTKEY_MAX_REPLICA_LAG", value_name = "TIME")]
    #[arg(value_parser = humantime::parse_duration)]
    pub(super) max_replica_lag: Option<Duration>,

    /// Interface to attach to; repeatable [default: all, loopback and later ones too]
    #[arg(long, env = "HOTKEY_IFACE", value_name = "NAME", value_delimiter = ',')]
    pub(super) iface: Vec<String>,

    /// Where in the kernel the probe runs [default: auto]
    #[arg(long, env = "HOTKEY_ATTACH", value_name = "HOOK")]
    pub(super) attach: Option<Attach>,

    /// Requests per second, summed over the fleet, at which a key is hot [default: 1000]
    #[arg(long, env = "HOTKEY_THRESHOLD", value_name = "N", value_parser = positive)]
    pub(super) threshold: Option<NonZeroU32>,

    /// Reply bytes per second, summed over the fleet, at which a key is hot; 0 for never
    /// [default: 25MB]
    #[arg(long, env = "HOTKEY_BYTE_THRESHOLD", value_name = "SIZE")]
    pub(super) byte_threshold: Option<ByteSize>,

    /// How long a hot key must stay under half the threshold to be demoted [default: 5s]
    #[arg(long, env = "HOTKEY_COOLDOWN", value_name = "TIME")]
    #[arg(value_parser = humantime::parse_duration)]
    pub(super) cooldown: Option<Duration>,

    /// How long a key that was demoted by hand is not promoted automatically [default: 60s]
    #[arg(long, env = "HOTKEY_HOLD_BACK", value_name = "TIME")]
    #[arg(value_parser = humantime::parse_duration)]
    pub(super) hold_back: Option<Duration>,

    /// Connections that the probe follows at once [default: 32768]
    #[arg(long, env = "HOTKEY_MAX_FLOWS", value_name = "N", value_parser = positive)]
    pub(super) max_flows: Option<NonZeroU32>,

    /// Redis that the fleet shares, as redis://, redis+cluster:// or redis+sentinel://; rediss for
    /// TLS [default: in-process]
    #[arg(long, env = "HOTKEY_AGGREGATOR", hide_env_values = true, value_name = "URL")]
    pub(super) aggregator: Option<String>,

    /// File that holds the aggregator's password; or set HOTKEY_AGGREGATOR_PASSWORD
    #[arg(long, env = "HOTKEY_AGGREGATOR_PASSWORD_FILE", value_name = "FILE")]
    pub(super) aggregator_password_file: Option<PathBuf>,

    /// File that holds the sentinels' password; or set HOTKEY_SENTINEL_PASSWORD
    #[arg(long, env = "HOTKEY_SENTINEL_PASSWORD_FILE", value_name = "FILE")]
    pub(super) sentinel_password_file: Option<PathBuf>,

    /// Authorities that rediss:// trusts, as PEM [default: the system's]
    #[arg(long, env = "HOTKEY_TLS_CA_FILE", value_name = "FILE")]
    pub(super) tls_ca_file: Option<PathBuf>,

    /// Certificate to show to rediss:// servers, as PEM
    #[arg(long, env = "HOTKEY_TLS_CERT_FILE", value_name = "FILE")]
    pub(super) tls_cert_file: Option<PathBuf>,

    /// That certificate's key [default: in its file]
    #[arg(long, env = "HOTKEY_TLS_KEY_FILE", value_name = "FILE")]
    pub(super) tls_key_file: Option<PathBuf>,

    /// This agent's name in the fleet [default: the host name]
    #[arg(long, env = "HOTKEY_NODE", value_name = "NAME")]
    pub(super) node: Option<String>,

    /// Address of the REST API; any but loopback needs --token-file [default: 127.0.0.1:9750]
    #[arg(long, env = "HOTKEY_API", value_name = "ADDR", value_parser = address)]
    pub(super) api: Option<SocketAddr>,

    /// File that holds the API's bearer token
    #[arg(long, env = "HOTKEY_TOKEN_FILE", value_name = "FILE")]
    pub(super) token_file: Option<PathBuf>,
}

trait Switch {
    /// On by itself; `--flag=false` overrides the file.
    fn switch(self) -> Self;
}

impl Switch for Arg {
    fn switch(self) -> Self {
        self.value_name("BOOL")
            .value_parser(BoolishValueParser::new())
            .num_args(0..=1)
            .require_equals(true)
            .default_missing_value("true")
            .hide_possible_values(true)
    }
}

fn positive(text: &str) -> Result<NonZeroU32, String> {
    text.parse().map_err(|_| format!("give a whole number from 1 to {}", u32::MAX))
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    text.parse().map_err(|_| "give an IP address and a port, as in 127.0.0.1:9750 or [::1]:9750")
}
