//! Child processes that do not outlive their test.

use std::{
    fs,
    process::{Child, Command, ExitStatus},
    thread,
    time::Duration,
};

use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::NamedTempFile;

use crate::eventually;

const ADVICE: &str = "`cargo xtask test` installs what the tests need";

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let result = match command.output() {
        Ok(result) => result,
        Err(error) => panic!("cannot run {command:?}: {error}; {ADVICE}"),
    };
    let [printed, errors] = [&result.stdout, &result.stderr].map(|it| String::from_utf8_lossy(it));
    assert!(result.status.success(), "{command:?}: {}\n{printed}{errors}", result.status);
    printed.into()
}

/// Killed when dropped. If the test is failing, its output is shown.
pub struct Process {
    child: Child,
    log: NamedTempFile,
}

impl Process {
    /// Starts `command`, and collects what it prints.
    #[track_caller]
    pub fn spawn(command: &mut Command) -> Self {
        let log = tempfile::Builder::new().append(true).tempfile().expect("a temporary file");
        let sink = || log.as_file().try_clone().expect("a file descriptor");
        match command.stdout(sink()).stderr(sink()).spawn() {
            Ok(child) => Self { child, log },
            Err(error) => panic!("cannot start {command:?}: {error}; {ADVICE}"),
        }
    }

    /// The process ID.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// What it has printed so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into()
    }

    /// Sends a signal. The process must not have been waited for.
    pub fn signal(&self, signal: Signal) {
        kill(Pid::from_raw(self.id().cast_signed()), signal).expect("the process exists");
    }

    /// Stops it until it gets `SIGCONT`.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        let status = || fs::read_to_string(format!("/proc/{}/status", self.id()));
        eventually(|| status().is_ok_and(|status| status.contains("State:\tT")), |&it| it);
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("the process is a child")
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        eventually(|| self.status(), Option::is_some).expect("it has ended")
    }

    /// Waits until `is_ready`, and fails at once if the process ends instead.
    #[track_caller]
    pub fn await_ready(&mut self, mut is_ready: impl FnMut(&Self) -> bool) {
        let (_, status) =
            eventually(|| (is_ready(self), self.status()), |it| it.0 || it.1.is_some());
        assert_eq!(status, None, "the process ended early");
    }

    /// The time that its live threads have spent on a CPU.
    pub fn cpu_time(&self) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).expect("it is running");
        let nanos = threads.flatten().filter_map(|thread| {
            let statistics = fs::read_to_string(thread.path().join("schedstat")).ok()?;
            statistics.split(' ').next()?.parse::<u64>().ok()
        });
        Duration::from_nanos(nanos.sum())
    }

    /// What each of its descriptors stands for.
    pub fn descriptors(&self) -> Vec<String> {
        let all = fs::read_dir(format!("/proc/{}/fd", self.id())).expect("it is running").flatten();
        all.filter_map(|it| Some(fs::read_link(it.path()).ok()?.display().to_string())).collect()
    }

    /// Sets a soft limit, by its name in `prlimit`.
    pub fn limit(&self, resource: &str, value: u64) {
        output(
            Command::new("prlimit")
                .args([format!("--pid={}", self.id()), format!("--{resource}={value}:")]),
        );
    }

    /// From now on, it dies if it takes 64 MiB more than it has.
    pub fn cap_memory(&self) {
        self.limit("data", self.memory("VmData") + (64 << 20));
    }

    /// A size from `/proc/PID/status`, such as `VmRSS` or `VmHWM`, in bytes.
    pub fn memory(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap_or_default();
        let kilobytes = status.lines().find_map(|line| {
            line.strip_prefix(field)?.split_whitespace().nth(1)?.parse::<u64>().ok()
        });
        kilobytes.expect("the process is running") << 10
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = self.log();
            let is_banner = |line: &&str| line.contains("# WARNING Memory overcommit");
            let lines: Vec<&str> = log.lines().filter(|line| !is_banner(line)).collect();
            let last = lines[lines.len().saturating_sub(20)..].join("\n");
            eprintln!("--- output of process {}\n{last}", self.id());
        }
    }
}
