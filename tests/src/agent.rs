//! The real `hotkey-agent` binary, and its API.

use std::{
    env,
    fmt::Debug,
    path::{Path, PathBuf},
    process::Command,
    sync::LazyLock,
    thread,
};

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Host, Process, Response, eventually, http, output};

/// `HOTKEY_TEST_AGENT` names the binary. Without it, one is built, so that it is never stale.
static BINARY: LazyLock<PathBuf> = LazyLock::new(|| {
    env::var_os("HOTKEY_TEST_AGENT").map(PathBuf::from).unwrap_or_else(|| {
        let arguments = ["build", "--workspace", "--bin=hotkey-agent", "--message-format=json"];
        let messages = output(Command::new(env!("CARGO")).args(arguments));
        let executable = messages.lines().find_map(|line| {
            Some(serde_json::from_str::<Value>(line).ok()?["executable"].as_str()?.into())
        });
        executable.expect("cargo names the binary")
    })
});

/// A running agent. Dropping it stops it, and fails unless it ends cleanly with no complaint in
/// its log that was not expected.
pub struct Agent {
    /// Its process.
    pub process: Process,
    /// Where it runs.
    pub host: Host,
    api: String,
    expected: Vec<&'static str>,
}

impl Agent {
    /// The path of the binary.
    pub fn binary() -> &'static Path {
        &BINARY
    }

    /// The agent with these arguments, subcommand included.
    pub fn command(host: &Host, arguments: &str) -> Command {
        let mut command = host.command(Self::binary());
        command.args(arguments.split_whitespace());
        command
    }

    /// Starts `hotkey-agent run`, and waits until it is ready.
    #[track_caller]
    pub fn start(host: &Host, flags: &str) -> Self {
        Self::spawn(host, &mut Self::command(host, &format!("run {flags}")))
    }

    /// As [`start`](Self::start), for a command that was prepared by hand.
    #[track_caller]
    pub fn spawn(host: &Host, command: &mut Command) -> Self {
        let api = |process: &Process| {
            let log = process.log();
            Some(log.split_once("ready api=")?.1.split_once('\n')?.0.to_owned())
        };
        let mut process = Process::spawn(command);
        process.await_ready(|process| api(process).is_some());
        let api = api(&process).expect("it is ready");
        Self { process, host: host.clone(), api, expected: Vec::new() }
    }

    /// Lets warnings that contain `text` pass.
    pub fn expecting(mut self, text: &'static str) -> Self {
        self.expected.push(text);
        self
    }

    /// The address of its API.
    pub fn api(&self) -> &str {
        &self.api
    }

    /// Ends it as `kill -9` does.
    pub fn kill(&mut self) {
        self.process.signal(Signal::SIGKILL);
        self.process.wait();
    }

    /// Sends a request such as `DELETE /hotkeys/k`.
    #[track_caller]
    pub fn request(&self, line: &str, headers: &[(&str, &str)], body: &str) -> Response {
        http::request(&self.host, &self.api, line, headers, body)
    }

    /// The JSON at `path`, which must exist.
    #[track_caller]
    pub fn get(&self, path: &str) -> Value {
        let response = self.request(&format!("GET {path}"), &[], "");
        assert_eq!(response.status, 200, "{}", response.text);
        response.json()
    }

    /// The entries of `/hotkeys`.
    #[track_caller]
    pub fn hot_keys(&self) -> Vec<Value> {
        self.get("/hotkeys")["hotkeys"].as_array().expect("a list").clone()
    }

    /// Waits until `key` is hot, and returns its entry.
    #[track_caller]
    pub fn await_hot(&self, key: &str) -> Value {
        let find = || self.hot_keys().into_iter().find(|entry| entry["raw_key"] == key);
        eventually(find, Option::is_some).expect("it is hot")
    }

    /// Promotes a key by hand, and returns its entry.
    #[track_caller]
    pub fn promote(&self, key_path: &str, mitigation: &str) -> Value {
        let body = format!(r#"{{"mitigation_type": "{mitigation}"}}"#);
        let response = self.request(&format!("POST /hotkeys/{key_path}/promote"), &[], &body);
        assert_eq!(response.status, 200, "{}", response.text);
        response.json()
    }

    /// Deletes a hot key by hand.
    #[track_caller]
    pub fn demote(&self, key_path: &str) {
        let response = self.request(&format!("DELETE /hotkeys/{key_path}"), &[], "");
        assert_eq!(response.status, 204, "{}", response.text);
    }

    /// Waits until `/status` has this `state`, and returns it all.
    #[track_caller]
    pub fn await_state(&self, state: &str) -> Value {
        eventually(|| self.get("/status"), |status| status["state"] == state)
    }

    /// Reads until the local cache gives the answer, and returns that.
    #[track_caller]
    pub fn until_hit<T: Debug>(&self, key: &str, mut read: impl FnMut() -> T) -> T {
        let hits = || self.get(&format!("/hotkeys/{key}/stats"))["outcomes"]["hit"].take();
        let look = || {
            let (before, reply) = (hits(), read());
            (hits() != before, reply)
        };
        eventually(look, |(was_hit, _)| *was_hit).1
    }

    /// The totals of a window that ended after this call.
    #[track_caller]
    pub fn totals(&self) -> Value {
        let windows = |status: &Value| status["windows"].as_u64().expect("a count");
        // The next window may have been drained already, and be about to be published.
        let wanted = windows(&self.get("/status")) + 2;
        eventually(|| self.get("/status"), |status| windows(status) >= wanted)["totals"].take()
    }

    /// The sum of the series in `/metrics` whose name and labels start with `prefix`.
    #[track_caller]
    pub fn metric(&self, prefix: &str) -> f64 {
        let page = self.request("GET /metrics", &[], "").text;
        let series = page.lines().filter(|line| line.starts_with(prefix));
        let values = series.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {prefix} in {page}"))
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        if thread::panicking() {
            return;
        }
        let is_complaint = |line: &&str| {
            [" WARN ", " ERROR ", "panicked"].iter().any(|word| line.contains(word))
                && !self.expected.iter().any(|text| line.contains(text))
        };
        if self.process.status().is_none() {
            self.process.signal(Signal::SIGTERM);
            assert!(self.process.wait().success(), "the agent did not stop cleanly");
        }
        assert_eq!(self.process.log().lines().find(is_complaint), None);
    }
}
