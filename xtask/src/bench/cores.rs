//! Keeps work on one core.

use std::{panic, thread};

use nix::{
    sched::{CpuSet, sched_setaffinity},
    unistd::Pid,
};

/// Runs `work` on a thread of its own. The processes that it starts stay on that core too.
pub(super) fn on<T: Send>(core: usize, work: impl FnOnce() -> T + Send) -> T {
    let pinned = || {
        let mut cores = CpuSet::new();
        let outcome = cores.set(core).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores));
        outcome.expect("there are two cores");
        work()
    };
    thread::scope(|scope| scope.spawn(pinned).join()).unwrap_or_else(|it| panic::resume_unwind(it))
}
