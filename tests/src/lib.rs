//! A laboratory of throwaway hosts with real servers and agents in them.
//!
//! The tests, the demo and the benchmarks share it. Everything runs in network namespaces that
//! have no way out, and whatever goes wrong panics with the reason.

mod agent;
mod browser;
mod certificates;
mod client;
mod cluster;
mod fleet;
mod host;
mod http;
mod load;
mod network;
pub mod packets;
mod process;
mod proxied;
pub mod requests;
mod server;
mod sidecars;
pub mod soak;
mod wait;

pub use agent::Agent;
pub use browser::Browser;
pub use certificates::Certificates;
pub use client::{Client, resp};
pub use cluster::Cluster;
pub use fleet::Fleet;
pub use host::Host;
pub use http::Response;
pub use load::Load;
pub use network::Network;
pub use process::{Process, output};
use proptest::test_runner::{Config, RngSeed};
pub use proxied::Proxied;
pub use server::Server;
pub use sidecars::Sidecars;
pub use wait::{eventually, pace, patience};

/// The same cases on every run, unless `PROPTEST_RNG_SEED` or `PROPTEST_CASES` says otherwise.
pub fn seeded(cases: u32) -> Config {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(0x686f_746b_6579),
        failure_persistence: None,
        ..Config::default()
    };
    proptest::test_runner::contextualize_config(config)
}
