//! What the server knows about a connection, as far as replies depend on it.

use std::{mem, net::SocketAddr, time::Duration};

use super::pubsub::Subscriptions;
use crate::{
    moment::Moment,
    proxy::{queue::Effect, words::number},
};

/// A larger transaction counts as a write to any key.
const MAX_DEFERRED: usize = 1024;
/// Each refused `PTTL` is an entry in the server's ACL log.
const KEY_LIFE_RETRY: Duration = Duration::from_secs(10);

pub(crate) enum Change {
    /// The server has answered an ordinary command, so the client needs no further password.
    Admit,
    User(Vec<u8>),
    Hello {
        is_resp3: Option<bool>,
        user: Option<Vec<u8>>,
    },
    Database(Vec<u8>),
    ReadOnly(bool),
    Tracking(bool),
    Reset,
    /// A step has ended a transaction or a watch, unless the server refuses it.
    Leave,
    /// A command that is not known.
    Disguised,
    /// There is no telling what it does, or when.
    Unknown,
}

#[derive(Clone, Copy)]
pub(super) enum Step {
    Multi,
    Exec,
    Discard,
    Watch,
    Unwatch,
}

impl Step {
    /// `name` is in lower case.
    pub(super) fn of(name: &[u8]) -> Option<Self> {
        Some(match name {
            b"multi" => Self::Multi,
            b"exec" => Self::Exec,
            b"discard" => Self::Discard,
            b"watch" => Self::Watch,
            b"unwatch" => Self::Unwatch,
            _ => return None,
        })
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Admission {
    Unproven,
    Pending,
    Proven,
}

/// A [`Change`] takes hold with its reply, and a [`Step`] as it is sent.
pub(super) struct State {
    server: SocketAddr,
    admission: Admission,
    /// The server keeps it in when the default user gets a password, and may not keep others.
    has_logged_in: bool,
    /// `None` while it is not known.
    user: Option<Vec<u8>>,
    database: Vec<u8>,
    pub(super) is_resp3: bool,
    is_read_only: bool,
    is_tracking: bool,
    is_unknown: bool,
    pub(super) subscriptions: Subscriptions,
    /// The start of every variant that this connection reads.
    scope: Vec<u8>,
    /// What `EXEC` will do, while inside `MULTI`.
    pub(super) transaction: Option<Vec<Effect>>,
    is_watching: bool,
    pub(super) is_asking: bool,
    key_life_refused: Moment,
}

impl State {
    pub(super) fn new(server: SocketAddr) -> Self {
        let mut state = Self {
            server,
            admission: Admission::Unproven,
            has_logged_in: false,
            user: Some(b"default".into()),
            database: b"0".into(),
            is_resp3: false,
            is_read_only: false,
            is_tracking: false,
            is_unknown: false,
            subscriptions: Subscriptions::default(),
            scope: Vec::new(),
            transaction: None,
            is_watching: false,
            is_asking: false,
            key_life_refused: Moment::default(),
        };
        state.spell_scope();
        state
    }

    #[inline]
    pub(super) fn allows_mitigation(&self) -> bool {
        self.admission == Admission::Proven
            && self.user.is_some()
            && self.transaction.is_none()
            && !(self.is_watching || self.is_asking || self.is_tracking || self.is_unknown)
            && !self.subscriptions.any()
    }

    pub(super) fn database(&self) -> Option<u32> {
        number(&self.database)
    }

    pub(super) fn scope(&self) -> &[u8] {
        &self.scope
    }

    /// Returns whether the next reply should be looked at for proof of admission.
    #[inline]
    pub(super) fn begin_admission(&mut self) -> bool {
        let is_needed = self.admission == Admission::Unproven;
        if is_needed {
            self.admission = Admission::Pending;
        }
        is_needed
    }

    /// Returns what a successful reply to the command will mean.
    pub(super) fn begin(&mut self, change: Change) -> Change {
        match change {
            Change::Reset => {
                (self.transaction, self.is_watching) = (None, false);
                change
            }
            _ if self.transaction.is_some() => Change::Unknown,
            _ => change,
        }
    }

    pub(super) fn end(&mut self, change: Change, has_succeeded: bool) {
        match (change, has_succeeded) {
            (Change::Admit, true) => self.admission = Admission::Proven,
            (Change::Admit, false) => self.admission = Admission::Unproven,
            // Redis 7.0 logs the user in before it looks at the later options.
            (Change::Hello { user: Some(_), .. }, false) => self.user = None,
            (Change::Leave, false) => self.is_unknown = true,
            (_, false) | (Change::Leave, true) => {}
            (Change::User(user), true) => self.log_in(Some(user)),
            (Change::Hello { is_resp3, user }, true) => {
                self.is_resp3 = is_resp3.unwrap_or(self.is_resp3);
                self.log_in(user);
            }
            (Change::Database(database), true) => self.database = database,
            (Change::ReadOnly(is_on), true) => self.is_read_only = is_on,
            (Change::Tracking(is_on), true) => self.is_tracking = is_on,
            (Change::Unknown | Change::Disguised, true) => self.is_unknown = true,
            (Change::Reset, true) => {
                // These follow the requests, which may be further on already.
                let Self { is_watching, is_asking, .. } = *self;
                let transaction = self.transaction.take();
                *self = Self { transaction, is_watching, is_asking, ..Self::new(self.server) };
            }
        }
        self.spell_scope();
    }

    /// A refused `EXEC` ends its transaction all the same.
    pub(super) fn would_leave(&self, step: Step) -> bool {
        match step {
            Step::Discard => self.transaction.is_some(),
            Step::Unwatch => self.is_watching && self.transaction.is_none(),
            _ => false,
        }
    }

    /// Returns the effects that the step sets off.
    pub(super) fn step(&mut self, step: Step) -> Vec<Effect> {
        match (step, &mut self.transaction) {
            (Step::Multi, None) => self.transaction = Some(Vec::new()),
            (Step::Watch, None) => self.is_watching = true,
            (Step::Unwatch, None) => self.is_watching = false,
            (Step::Exec | Step::Discard, Some(effects)) => {
                let effects = mem::take(effects);
                (self.transaction, self.is_watching) = (None, false);
                return effects;
            }
            _ => {}
        }
        Vec::new()
    }

    pub(super) fn defer(&mut self, effect: Effect) {
        match &mut self.transaction {
            Some(effects) if effects.len() < MAX_DEFERRED => effects.push(effect),
            Some(effects) => effects[0] = Effect::ANY_KEY,
            None => {}
        }
    }

    pub(super) fn may_ask_key_life(&self, now: Moment) -> bool {
        now >= self.key_life_refused + KEY_LIFE_RETRY
    }

    pub(super) fn refuse_key_life(&mut self) {
        self.key_life_refused = Moment::now();
    }

    fn log_in(&mut self, user: Option<Vec<u8>>) {
        self.has_logged_in |= user.is_some();
        self.user = user.or(self.user.take());
        self.admission = Admission::Proven;
    }

    /// The user's length keeps its name from running into the request that follows.
    fn spell_scope(&mut self) {
        let user = self.user.as_deref().unwrap_or_default();
        let modes = u8::from(self.is_resp3)
            + 2 * u8::from(self.is_read_only)
            + 4 * u8::from(self.has_logged_in);
        let (server, database) = (self.server.ip(), self.database.escape_ascii());
        self.scope = format!("{server} {database} {modes} {} ", user.len()).into_bytes();
        self.scope.extend(user);
    }
}
