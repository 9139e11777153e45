//! Where agents' reports meet and become decisions.
//!
//! Without a [`store`], the fleet is this one agent. With one, the agent is a [`member`]: it sends
//! a [`report`] each window, keeps a [`replica`] of the shared registry, and passes writes over the
//! [`bus`]. While the store is out of reach, it decides [`local`]ly again.

mod bus;
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) mod fuzzing;
mod local;
mod locate;
mod member;
mod record;
mod replica;
mod report;
#[cfg(feature = "simulation")]
pub mod simulation;
mod store;
mod summary;

use std::{
    sync::{Arc, OnceLock},
    time::{Duration, Instant},
};

pub(crate) use bus::Stop;
pub(crate) use local::Local;
pub(crate) use locate::Locator;
pub(crate) use member::{Member, Standing};
pub(crate) use summary::{Identity, Side, Summary};
use tokio::{sync::watch, time::timeout};

use crate::{
    detect::{Findings, Rates},
    key::KeyId,
    registry::{Entry, Full, Promotion},
};

/// The start of the names of the keys and channels that a fleet keeps in its store.
pub(crate) const PREFIX: &str = "{hotkey}:";

/// How long the API waits for the store before it answers from what this agent knows.
const API_PATIENCE: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
pub(crate) enum Refusal {
    #[error(transparent)]
    Full(#[from] Full),
    #[error("a newer version of hotkey wrote this key's record; send the request to such an agent")]
    Foreign,
    #[error("too many orders wait for the aggregator; try again when /status is ok")]
    Backlog,
}

#[derive(Clone)]
pub(crate) struct Aggregator {
    local: Arc<Local>,
    identity: Arc<Identity>,
    findings: watch::Sender<Findings>,
    member: Arc<OnceLock<Arc<Member>>>,
}

impl Aggregator {
    pub(crate) fn in_process(local: Local, identity: Identity) -> Self {
        let (local, identity) = (local.into(), identity.into());
        Self { local, identity, findings: watch::Sender::default(), member: Arc::default() }
    }

    /// Takes what one window showed.
    pub(crate) fn report(&self, findings: Findings, now: Instant) {
        let mut rates = findings.rates.clone();
        if findings.is_early {
            // Old rates must not renew a lease.
            let hot = self.local.registry.snapshot();
            Arc::make_mut(&mut rates).retain(|id, _| !hot.contains_key(id));
        }
        self.findings.send_replace(findings);
        if self.member().is_none_or(|member| member.store().is_none()) {
            self.local.decide(&rates, now);
        }
    }

    pub(crate) fn member(&self) -> Option<&Member> {
        self.member.get().map(|member| &**member)
    }

    pub(crate) async fn promote(&self, id: KeyId, order: Promotion) -> Result<Entry, Refusal> {
        let Some(member) = self.member() else {
            return Ok(self.local.registry.promote(id, order, Instant::now())?);
        };
        let entry = member.replica.lock().promote(&id, order)?;
        // An order that is not delivered in time stays pending.
        let _ = timeout(API_PATIENCE, member.deliver(&id)).await;
        Ok(entry)
    }

    /// Returns whether the key was there.
    pub(crate) async fn demote(&self, id: &KeyId) -> Result<bool, Refusal> {
        let Some(member) = self.member() else {
            return Ok(self.local.registry.demote(id, Instant::now()));
        };
        let was_there = member.replica.lock().demote(id)?;
        let _ = timeout(API_PATIENCE, member.deliver(id)).await;
        Ok(was_there)
    }

    /// The fleet's rates for `ids`, or failing that this agent's.
    pub(crate) async fn rates<'a>(&self, ids: impl IntoIterator<Item = &'a KeyId>) -> Arc<Rates> {
        let ids = ids.into_iter().cloned().collect();
        if let Some(store) = self.member().and_then(Member::store)
            && let Ok(Ok(rates)) = timeout(API_PATIENCE, store.rates(ids)).await
        {
            return rates.into();
        }
        self.findings.borrow().rates.clone()
    }

    /// What each agent last said of itself, or failing that only this one.
    pub(crate) async fn summaries(&self) -> Vec<Summary> {
        if let Some(store) = self.member().and_then(Member::store)
            && let Ok(Ok(summaries)) = timeout(API_PATIENCE, store.summaries()).await
            && !summaries.is_empty()
        {
            return summaries;
        }
        vec![self.identity.summarise(&self.findings.borrow(), 0.0)]
    }
}

#[cfg(test)]
mod tests;
