//! The real binary against real servers and clients, in network namespaces.

#![expect(clippy::unwrap_used, reason = "these are tests, including their helper functions")]

mod analyze;
mod api;
mod attach;
mod bandwidth;
mod care;
mod cluster;
mod command_table;
mod counting;
mod detection;
mod discovery;
mod exhaustion;
mod fleet;
mod kernels;
mod packages;
mod proxy;
mod soak;
mod spread;
mod startup;
mod tls;
mod views;
