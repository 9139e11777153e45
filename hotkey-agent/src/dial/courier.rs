//! Carries the agent's own commands to whichever node has their key.

use std::{collections::HashMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use redis::{Cmd, Script, Value, cmd};
use tokio::time::sleep;

use super::{Address, Dialer, Line, LineError, Login};
use crate::{
    cluster::{Atlas, slot},
    moment::Moment,
};

/// Before a command is tried again. The first tries only follow redirections, and need none.
pub(crate) fn pause_after(failures: u32) -> Option<Duration> {
    const PROMPT_TRIES: u32 = 2;
    const LONGEST: Duration = Duration::from_millis(100);
    let millis = failures.saturating_sub(PROMPT_TRIES).saturating_pow(2);
    (millis > 0).then(|| LONGEST.min(Duration::from_millis(millis.into())))
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Undelivered {
    /// The command has not been carried out.
    #[error("{0}")]
    Refused(LineError),
    #[error("{0}")]
    InDoubt(LineError),
}

impl Undelivered {
    /// Whether the agent's user may not do this.
    pub(crate) fn is_denied(&self) -> bool {
        self.code() == Some("NOPERM") || matches!(self, Self::Refused(LineError::Credentials))
    }

    pub(crate) fn code(&self) -> Option<&str> {
        match self {
            Self::Refused(LineError::Refused(code)) => Some(code),
            _ => None,
        }
    }
}

/// A Lua script with its digest.
pub(crate) struct Lua {
    source: &'static str,
    digest: String,
}

impl Lua {
    pub(crate) fn new(source: &'static str) -> Self {
        Self { source, digest: Script::new(source).get_hash().into() }
    }
}

/// It keeps one connection to each node and database, which all callers share.
pub(crate) struct Courier {
    dialer: Arc<Dialer>,
    login: Login,
    seeds: Vec<Address>,
    pub(crate) atlas: Arc<Atlas>,
    lines: Mutex<HashMap<(Address, u32), Line>>,
}

impl Courier {
    /// How long a command is tried again.
    const PATIENCE: Duration = Duration::from_secs(5);

    pub(crate) fn new(dialer: Arc<Dialer>, login: Login, seeds: Vec<Address>) -> Self {
        Self { dialer, login, seeds, atlas: Arc::default(), lines: Mutex::default() }
    }

    /// Follows redirections, and waits out a failover. A command whose fate is unknown is sent
    /// again only if it `is_repeatable`.
    pub(crate) async fn send(
        &self,
        (key, database): (&[u8], u32),
        command: &Cmd,
        is_repeatable: bool,
    ) -> Result<Value, Undelivered> {
        let (slot, deadline) = (slot(key), Moment::now() + Self::PATIENCE);
        let (mut detour, mut failures, mut is_owner_away) = (None::<Address>, 0, false);
        loop {
            // Any other node redirects to the one that has taken its place.
            let owner =
                || self.atlas.topology.load().owner(slot).filter(|_| !is_owner_away).cloned();
            let seed = || self.seeds[failures as usize % self.seeds.len()].clone();
            let is_asking = detour.is_some();
            let node = detour.take().or_else(owner).unwrap_or_else(seed);
            let failure = match self.attempt((&node, database), command, is_asking).await {
                Ok(value) => return Ok(value),
                Err(failure) => failure,
            };
            is_owner_away = !is_owner_away
                && matches!(failure, Undelivered::Refused(LineError::Io(_) | LineError::Silent));
            match &failure {
                Undelivered::Refused(LineError::Redirected { is_lasting, host, port }) => {
                    match node.neighbour(host, *port) {
                        Some(owner) if *is_lasting => self.atlas.learn(slot, &owner),
                        other => detour = other,
                    }
                }
                Undelivered::Refused(LineError::Io(_) | LineError::Lost | LineError::Silent) => {
                    self.atlas.doubt();
                }
                Undelivered::InDoubt(_) if is_repeatable => self.atlas.doubt(),
                _ if matches!(failure.code(), Some("TRYAGAIN" | "CLUSTERDOWN" | "LOADING")) => {}
                _ => return Err(failure),
            }
            if Moment::now() >= deadline {
                return Err(failure);
            }
            failures += 1_u32;
            if let Some(pause) = pause_after(failures).filter(|_| detour.is_none()) {
                sleep(pause).await;
            }
        }
    }

    /// Runs a script on `keys`, which share a slot.
    pub(crate) async fn run(
        &self,
        (script, keys): (&Lua, &[&[u8]]),
        arguments: impl redis::ToRedisArgs,
        is_repeatable: bool,
    ) -> Result<Value, Undelivered> {
        let call = |name, text: &str| {
            cmd(name).arg(text).arg(keys.len()).arg(keys).arg(&arguments).clone()
        };
        match self.send((keys[0], 0), &call("EVALSHA", &script.digest), is_repeatable).await {
            Err(failure) if failure.code() == Some("NOSCRIPT") => {
                self.send((keys[0], 0), &call("EVAL", script.source), is_repeatable).await
            }
            outcome => outcome,
        }
    }

    /// Sends a command to this very node, once.
    pub(crate) async fn ask(&self, node: &Address, command: &Cmd) -> Result<Value, Undelivered> {
        self.attempt((node, 0), command, false).await
    }

    async fn attempt(
        &self,
        (node, database): (&Address, u32),
        command: &Cmd,
        is_asking: bool,
    ) -> Result<Value, Undelivered> {
        let place = (node.clone(), database);
        let known = self.lines.lock().get(&place).filter(|line| line.is_open()).cloned();
        let line = match known {
            Some(line) => line,
            None => {
                let opened = Line::open(&self.dialer, (node, &self.login, database), drop).await;
                let mut lines = self.lines.lock();
                lines.retain(|_, line| line.is_open());
                lines.entry(place.clone()).or_insert(opened.map_err(Undelivered::Refused)?).clone()
            }
        };
        let outcome =
            if is_asking { line.call_asking(command).await } else { line.call(command).await };
        outcome.map_err(|error| match error {
            LineError::Refused(_) | LineError::Redirected { .. } | LineError::Credentials => {
                Undelivered::Refused(error)
            }
            _ => {
                self.lines.lock().remove(&place);
                Undelivered::InDoubt(error)
            }
        })
    }
}
