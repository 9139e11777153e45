//! An agent's life in a fleet: connect, catch up, report, and start over when that fails.

use std::{
    convert::Infallible,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use redis::{PushInfo, PushKind, Value};
use tokio::{
    sync::{Notify, mpsc, watch},
    task::{JoinHandle, JoinSet},
    time::{sleep, timeout},
};
use tracing::{info, warn};

use super::{
    Aggregator, Identity, Local, Stop,
    locate::Locator,
    replica::{Replica, Revision},
    report::Reporter,
    store::{self, Store},
};
use crate::{
    config::AggregatorUrl,
    detect::Findings,
    dial::{Address, Dialer, Line, LineError},
    key::KeyId,
};

/// How long the start waits for the fleet's entries.
const FIRST_CONTACT: Duration = Duration::from_secs(1);
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(1);
/// A primary that was replaced while it was cut off goes on answering.
const RELOCATION_INTERVAL: Duration = Duration::from_secs(5);
/// A change that finds no room shows as a gap at the next report.
const MAX_QUEUED_CHANGES: usize = 1024;

enum Link {
    Up(Store, Address),
    Down(String),
}

pub(crate) struct Member {
    url: AggregatorUrl,
    dialer: Dialer,
    local: Arc<Local>,
    identity: Arc<Identity>,
    findings: watch::Sender<Findings>,
    stops: Arc<[Stop]>,
    pub(super) replica: Mutex<Replica>,
    /// Also signals each delivery of orders.
    link: watch::Sender<Link>,
    has_orders: Notify,
    agents: AtomicUsize,
}

/// How an agent stands with its fleet.
#[derive(serde::Serialize, utoipa::ToSchema)]
#[schema(as = FleetStatus)]
pub(crate) struct Standing {
    /// Where the store is, or why it is out of reach.
    #[serde(skip)]
    pub(crate) store: Result<Address, String>,
    pub(crate) agents: usize,
    pub(crate) pending_orders: usize,
    pub(crate) foreign_records: usize,
}

impl Aggregator {
    /// Makes this agent part of a fleet. The task that keeps it so never ends by itself.
    pub(crate) async fn join(
        &self,
        url: AggregatorUrl,
        dialer: Dialer,
        stops: Vec<Stop>,
    ) -> JoinHandle<Infallible> {
        let stops = stops.into_iter().map(|stop| stop.join(url.database, &self.identity.id));
        let member = Arc::new(Member {
            stops: stops.collect(),
            url,
            dialer,
            local: self.local.clone(),
            identity: self.identity.clone(),
            findings: self.findings.clone(),
            replica: Replica::new(self.local.clone()).into(),
            link: watch::Sender::new(Link::Down("it has not answered yet".into())),
            has_orders: Notify::new(),
            agents: AtomicUsize::new(1),
        });
        let mut contact = member.link.subscribe();
        self.member.get_or_init(|| member.clone());
        let task = tokio::spawn(member.keep_up());
        // A store that is slow to answer shows in `/status`.
        let _ = timeout(FIRST_CONTACT, contact.changed()).await;
        task
    }
}

impl Member {
    pub(crate) fn standing(&self) -> Standing {
        let (pending_orders, foreign_records) = self.replica.lock().backlog();
        let (store, agents) = match &*self.link.borrow() {
            Link::Up(_, address) => (Ok(address.clone()), self.agents.load(Relaxed)),
            Link::Down(cause) => (Err(cause.clone()), 1),
        };
        Standing { store, agents, pending_orders, foreign_records }
    }

    pub(super) fn store(&self) -> Option<Store> {
        match &*self.link.borrow() {
            Link::Up(store, _) => Some(store.clone()),
            Link::Down(_) => None,
        }
    }

    /// Returns when the store has the order for `id`, or is known to be out of reach.
    pub(super) async fn deliver(&self, id: &KeyId) {
        self.has_orders.notify_one();
        let mut link = self.link.subscribe();
        while self.store().is_some() && self.replica.lock().is_pending(id) {
            // The sender is `self`'s.
            let _ = link.changed().await;
        }
    }

    async fn keep_up(self: Arc<Self>) -> Infallible {
        let (mut locator, mut retry) = (Locator::new(self.url.clone()), FIRST_RETRY);
        let mut has_warned = false;
        loop {
            let Err(cause) = self.attend(&mut locator).await;
            let was_up = matches!(self.link.send_replace(Link::Down(cause.clone())), Link::Up(..));
            if was_up {
                self.stops.iter().for_each(|stop| stop.set_connected(false));
            }
            if was_up || !std::mem::replace(&mut has_warned, true) {
                warn!(cause, "the aggregator is out of reach; this agent decides alone");
            }
            retry = if was_up { FIRST_RETRY } else { LAST_RETRY.min(retry * 2) };
            // A fleet that lost its store at once does not return at once.
            sleep(retry.mul_f64(0.5 + fastrand::f64() / 2.0)).await;
        }
    }

    async fn attend(self: &Arc<Self>, locator: &mut Locator) -> Result<Infallible, String> {
        let address = locator.locate(&self.dialer).await?;
        let replaced = async {
            loop {
                sleep(RELOCATION_INTERVAL).await;
                match locator.locate(&self.dialer).await {
                    Ok(other) if other != address => return other,
                    _ => {}
                }
            }
        };
        tokio::select! {
            Err(error) = self.converse(&address) => Err(explain(error, &address)),
            other = replaced => Err(format!("it has moved from {address} to {other}")),
        }
    }

    async fn converse(self: &Arc<Self>, address: &Address) -> Result<Infallible, LineError> {
        let registry_channel = store::channel(self.url.database, "registry");
        let (sender, changes) = mpsc::channel(MAX_QUEUED_CHANGES);
        let ears = Ears { stops: self.stops.clone(), changes: Mutex::new(Some(sender)) };
        let target = (address, &self.url.login, self.url.database);
        let line = Line::open(&self.dialer, target, move |push| ears.hear(push)).await?;
        for channel in self.stops.iter().map(|stop| &stop.channel).chain([&registry_channel]) {
            line.subscribe(channel).await?;
        }
        let store = Store { line, registry_channel };
        let reporter = Reporter::default();
        let mut visit = Visit { member: self, store: store.clone(), changes, reporter };
        visit.catch_up().await?;
        visit.deliver_orders().await?;
        visit.report().await?;

        let mut announcers = JoinSet::new();
        for (position, stop) in self.stops.iter().enumerate() {
            stop.set_connected(true);
            let (member, line) = (self.clone(), store.line.clone());
            announcers.spawn(async move {
                member.stops[position].announce(&line, || member.agents.load(Relaxed)).await
            });
        }
        self.link.send_replace(Link::Up(store, address.clone()));
        info!(%address, "joined the fleet");
        tokio::select! {
            failure = visit.follow() => failure,
            Some(ended) = announcers.join_next() => {
                ended.unwrap_or_else(|crash| std::panic::resume_unwind(crash.into_panic()))
            }
        }
    }
}

fn explain(error: LineError, store: &Address) -> String {
    match error {
        LineError::Io(error) => error.to_string(),
        LineError::Redirected { is_lasting: true, .. } => {
            format!("{store} does not have the fleet's slot; a cluster needs redis+cluster://")
        }
        LineError::Refused(code) if code == "ERR" || code == "NOPERM" => {
            format!("{store} answered {code}; let the agent's user run scripts, TIME and pub/sub")
        }
        error => format!("{store}: {error}"),
    }
}

/// Takes the messages of one connection as they arrive, so that no request delays a notice.
struct Ears {
    stops: Arc<[Stop]>,
    /// Dropped when the connection ends.
    changes: Mutex<Option<mpsc::Sender<(String, Revision)>>>,
}

impl Ears {
    fn hear(&self, PushInfo { kind, data }: PushInfo) {
        match (kind, &data[..]) {
            (PushKind::Disconnection, _) => *self.changes.lock() = None,
            (PushKind::Message, [Value::BulkString(channel), Value::BulkString(message)]) => {
                match self.stops.iter().find(|stop| stop.channel.as_bytes() == channel) {
                    Some(stop) => stop.hear(message),
                    None => {
                        let changes =
                            self.changes.lock().clone().zip(store::parse_changes(message));
                        changes.map(|(queue, changes)| queue.try_send(changes));
                    }
                }
            }
            _ => {}
        }
    }
}

/// The work on one connection that must be done in order.
struct Visit<'a> {
    member: &'a Member,
    store: Store,
    changes: mpsc::Receiver<(String, Revision)>,
    reporter: Reporter,
}

impl Visit<'_> {
    async fn follow(&mut self) -> Result<Infallible, LineError> {
        let mut windows = self.member.findings.subscribe();
        loop {
            tokio::select! {
                changes = self.changes.recv() => self.take(changes.ok_or(LineError::Lost)?),
                () = self.member.has_orders.notified() => self.deliver_orders().await?,
                _ = windows.changed() => self.report().await?,
            }
        }
    }

    /// Changes that do not follow on are older than the last catching up, or come after a gap.
    fn take(&self, (from, changes): (String, Revision)) {
        let mut replica = self.member.replica.lock();
        if replica.revision == from {
            replica.apply(changes);
        }
    }

    /// Takes the changes that have arrived. Returns whether they led through `revision`.
    fn take_all(&mut self, revision: &str) -> bool {
        let mut has_passed = self.member.replica.lock().revision == revision;
        while let Ok(changes) = self.changes.try_recv() {
            self.take(changes);
            has_passed |= self.member.replica.lock().revision == revision;
        }
        has_passed
    }

    async fn catch_up(&mut self) -> Result<(), LineError> {
        let (mut clock, mut all) = self.store.load().await?;
        let lost = self.member.replica.lock().missing_from(&all);
        if !lost.is_empty() {
            self.store.write(&lost, true).await?;
            (clock, all) = self.store.load().await?;
        }
        let mut replica = self.member.replica.lock();
        replica.clock = clock;
        replica.replace(all);
        Ok(())
    }

    async fn deliver_orders(&mut self) -> Result<(), LineError> {
        let orders = self.member.replica.lock().pending();
        self.store.write(&orders, false).await?;
        // The store publishes what it takes before it answers.
        self.take_all("");
        if self.member.replica.lock().settle(&orders) {
            self.catch_up().await?;
        }
        if !orders.is_empty() && self.member.store().is_some() {
            self.member.link.send_modify(|_| {});
        }
        Ok(())
    }

    async fn report(&mut self) -> Result<(), LineError> {
        let Member { identity, local, replica, .. } = self.member;
        let findings = self.member.findings.borrow().clone();
        self.reporter.agents = self.member.agents.load(Relaxed);
        let policy = local.policy.load_full();
        let report =
            self.reporter.report((identity, &policy), &findings, &local.registry.snapshot());
        let mut receipt = self.store.report(&identity.id, &policy, &report).await?;
        self.member.agents.store(receipt.agents, Relaxed);
        replica.lock().clock = receipt.clock;
        if !self.take_all(&receipt.revision) {
            self.catch_up().await?;
        }
        for (id, rate) in &mut receipt.due {
            rate.since_onset = findings.rates.get(id).map(|it| it.since_onset).unwrap_or_default();
        }
        replica.lock().confirm();
        let records = replica.lock().decide(&receipt.due);
        self.store.write(&records, false).await
    }
}
