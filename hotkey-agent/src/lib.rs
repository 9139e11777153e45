//! Finds hot Redis and memcached keys on the wire, and defuses them.
//!
//! The interface is the `hotkey-agent` command and its REST API. This library only holds the code.

mod agent;
mod analyze;
mod api;
mod cli;
mod cluster;
mod config;
mod descriptors;
mod detect;
mod dial;
mod fleet;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod key;
mod mitigate;
mod moment;
mod monitor;
mod probe;
mod proxy;
mod registry;
mod spread;
mod view;

pub use cli::main;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use fleet::simulation;
