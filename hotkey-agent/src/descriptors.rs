//! How many more files and sockets the process may open.

use std::os::fd::{AsFd, AsRawFd};

use nix::sys::resource::{Resource, getrlimit};

/// The proxy leaves this many to the API, and the API half of them to the feeds and the probe.
pub(crate) const RESERVE: u64 = 64;

/// A new descriptor is the lowest that is free, so its number tells how many are left at most.
pub(crate) fn are_left(count: u64, any: impl AsFd) -> bool {
    let limit = getrlimit(Resource::RLIMIT_NOFILE).map_or(u64::MAX, |(soft, _)| soft);
    any.as_fd().try_clone_to_owned().is_ok_and(|next| next.as_raw_fd() as u64 + count < limit)
}
