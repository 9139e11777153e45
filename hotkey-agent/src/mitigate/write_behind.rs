//! Increments that are answered at once, and sent later on the agent's own connection.

use std::{
    collections::HashMap,
    fmt,
    sync::{
        Arc,
        atomic::{
            AtomicBool, AtomicU64,
            Ordering::{Relaxed, SeqCst},
        },
    },
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use redis::{Cmd, Value, cmd};
use tokio::{
    sync::{Notify, watch},
    time::timeout,
};
use tracing::warn;

use super::{HotKey, Shield, permit::Permit};
use crate::{
    config::MAX_PERIOD,
    dial::{Courier, LineError, Undelivered},
    moment::Moment,
};

const FLUSH_INTERVAL: Duration = Duration::from_millis(100);
const FLUSH_INCREMENTS: u64 = 100;
/// Beyond this, a counter's increments wait for the flush.
const MAX_PENDING: u64 = 100 * FLUSH_INCREMENTS;
/// A sum that came after its key had expired would bring the key back for good.
const EXPIRY_MARGIN: Duration = Duration::from_secs(2);
const MAX_COUNTERS: usize = 16_384;
/// A counter with more digits is left to the server, which knows when it overflows.
const MAX_MAGNITUDE: u64 = 1 << 61;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Number {
    Integer(i64),
    Score(f64),
}

impl Number {
    /// As Redis gives it.
    pub(crate) fn reply(self, is_resp3: bool) -> impl fmt::Display {
        fmt::from_fn(move |f| match self {
            Self::Integer(value) => write!(f, ":{value}\r\n"),
            Self::Score(value) if is_resp3 => write!(f, ",{value}\r\n"),
            Self::Score(value) => write!(f, "${}\r\n{value}\r\n", value.to_string().len()),
        })
    }

    fn plus(self, other: Self) -> Option<Self> {
        match (self, other) {
            (Self::Integer(a), Self::Integer(b)) => {
                a.checked_add(b).filter(|sum| sum.unsigned_abs() < MAX_MAGNITUDE).map(Self::Integer)
            }
            (Self::Score(a), Self::Score(b)) => (a + b).is_finite().then_some(Self::Score(a + b)),
            _ => None,
        }
    }
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct CounterId {
    pub(crate) tag: u64,
    pub(crate) database: u32,
    /// A hash's field, or a sorted set's member.
    pub(crate) field: Option<Vec<u8>>,
}

struct Counter {
    hot: Arc<HotKey>,
    /// The server's last answer, and all that was accepted since.
    value: Number,
    /// The sum and the number of the increments that have yet to be sent.
    pending: Option<(Number, u64)>,
    /// By user and command.
    permits: HashMap<Vec<u8>, Permit>,
    /// Until then an increment is sure to reach the key, and before it expires.
    accepts_until: Moment,
    /// How many other writes the key has had, any of which may have changed its expiry.
    other_writes: u64,
}

/// A counter's increments on their way. With none, it is a trial.
struct Parcel {
    id: CounterId,
    hot: Arc<HotKey>,
    sum: Number,
    count: u64,
    other_writes: u64,
}

#[derive(Default)]
struct Ledger {
    counters: HashMap<CounterId, Counter>,
    /// By tag, the last flush that has or will have increments of the key.
    owed: foldhash::HashMap<u64, u64>,
    flushes_begun: u64,
    is_closed: bool,
}

#[derive(Default)]
pub(crate) struct WriteBehind {
    ledger: Mutex<Ledger>,
    is_due: Notify,
    flushes_ended: watch::Sender<u64>,
    /// Spares the lock where no rule asks for any of this.
    is_used: AtomicBool,
    /// Increments that were acknowledged, and may not have been applied.
    pub(crate) lost: AtomicU64,
}

impl WriteBehind {
    #[inline]
    pub(crate) fn is_used(&self) -> bool {
        self.is_used.load(SeqCst)
    }

    /// Gives the reply, or nothing if the increment must go to the server. `who` is the user and the
    /// command's name.
    pub(crate) fn defer(
        &self,
        id: &CounterId,
        (who, flushes): (&[u8], u64),
        amount: Number,
        now: Moment,
    ) -> Option<Number> {
        let Ledger { counters, owed, flushes_begun, is_closed } = &mut *self.ledger.lock();

        let counter = counters.get_mut(id).filter(|it| now < it.accepts_until && !*is_closed)?;
        counter.permits.get_mut(who)?.allows(flushes, now).then_some(())?;
        let (sum, count) = match counter.pending {
            Some((sum, count)) => (sum.plus(amount)?, count + 1),
            None => (amount, 1),
        };
        counter.value = counter.value.plus(amount).filter(|_| count <= MAX_PENDING)?;
        counter.pending = Some((sum, count));
        counter.hot.count_increments(1);
        if count == FLUSH_INCREMENTS {
            self.is_due.notify_one();
        }
        owed.insert(id.tag, *flushes_begun + 1);
        Some(counter.value)
    }

    /// The server has run a client's own increment, which gave `value`.
    pub(crate) fn learn(
        &self,
        id: CounterId,
        hot: &Arc<HotKey>,
        (who, flushes): (Vec<u8>, u64),
        value: Number,
    ) {
        let counters = &mut self.ledger.lock().counters;
        if !self.is_used.swap(true, SeqCst) {
            self.is_due.notify_one();
        }
        if counters.len() < MAX_COUNTERS || counters.contains_key(&id) {
            let (hot, permits) = (hot.clone(), HashMap::new());
            let new = Counter {
                hot,
                value,
                pending: None,
                permits,
                accepts_until: Moment::default(),
                other_writes: 0,
            };
            let counter = counters.entry(id).or_insert(new);
            counter.rebase(value);
            counter.permits.entry(who).or_default().grant(flushes, Moment::now());
            if Moment::now() >= counter.accepts_until && counter.pending.is_none() {
                // Nothing is accepted before a trial has shown that it can be sent.
                let nothing = match value {
                    Number::Integer(_) => Number::Integer(0),
                    Number::Score(_) => Number::Score(0.0),
                };
                counter.pending = Some((nothing, 0));
            }
        }
    }

    /// Another write may have changed the key's counters, so the server must be asked again.
    pub(crate) fn forget(&self, tag: u64) {
        let counters = &mut self.ledger.lock().counters;
        for (_, counter) in counters.iter_mut().filter(|(id, _)| id.tag == tag) {
            counter.permits.clear();
            (counter.accepts_until, counter.other_writes) =
                (Moment::default(), counter.other_writes + 1);
        }
    }

    /// If increments of these keys have yet to reach the server, has them sent, and gives a wait.
    pub(crate) fn settled(
        &self,
        tags: Option<&[u64]>,
    ) -> Option<impl Future<Output = ()> + Send + use<>> {
        let owed = &self.ledger.lock().owed;
        let flush = match tags {
            Some(tags) => tags.iter().filter_map(|tag| owed.get(tag).copied()).max()?,
            None => owed.values().copied().max()?,
        };
        let mut ended = self.flushes_ended.subscribe();
        self.is_due.notify_one();
        Some(async move { drop(ended.wait_for(|&ended| ended >= flush).await) })
    }

    pub(crate) async fn keep_flushing(&self, shield: &Shield, courier: &Courier) {
        loop {
            match self.is_used() {
                true => drop(timeout(FLUSH_INTERVAL, self.is_due.notified()).await),
                false => self.is_due.notified().await,
            }
            self.flush(shield, courier).await;
        }
    }

    /// Accepts no more, and returns when the rest has been sent or given up.
    pub(crate) async fn close(&self) {
        self.ledger.lock().is_closed = true;
        if let Some(settled) = self.settled(None) {
            settled.await;
        }
    }

    async fn flush(&self, shield: &Shield, courier: &Courier) {
        let (number, due) = {
            let (ledger, now) = (&mut *self.ledger.lock(), Moment::now());
            ledger.counters.retain(|_, counter| {
                counter.permits.retain(|_, permit| !permit.has_lapsed(now));
                counter.pending.is_some() || !counter.permits.is_empty()
            });
            self.is_used.store(!ledger.counters.is_empty(), SeqCst);
            ledger.flushes_begun += 1;
            let due = ledger.counters.iter_mut().filter_map(|(id, counter)| {
                let (sum, count) = counter.pending.take()?;
                Some(Parcel {
                    id: id.clone(),
                    hot: counter.hot.clone(),
                    sum,
                    count,
                    other_writes: counter.other_writes,
                })
            });
            (ledger.flushes_begun, due.collect::<Vec<_>>())
        };
        let send = async |parcel: Parcel| {
            let Parcel { id, hot, sum, count, .. } = &parcel;
            let (key, asked) = (hot.key.kept(), Moment::now());
            let outcome =
                courier.send((key, id.database), &increment(key, id, *sum, *count), false).await;
            shield.invalidate(id.tag);
            hot.increment_commands.fetch_add(1.min(*count), Relaxed);
            let has_passed_trial =
                |cause: &Undelivered| *count == 0 && cause.code() == Some(LineError::NOT_A_NUMBER);
            let life = match outcome.as_ref().err().is_none_or(has_passed_trial) {
                true => courier.send((key, id.database), cmd("PTTL").arg(key), true).await.ok(),
                false => None,
            };
            let span = match life {
                Some(Value::Int(-1)) => MAX_PERIOD,
                Some(Value::Int(millis @ 0..)) => {
                    Duration::from_millis(millis.cast_unsigned()).min(MAX_PERIOD)
                }
                _ => Duration::ZERO,
            };
            // A worker's clock can be from before `asked`, so that would not do for "never".
            let until = span.checked_sub(EXPIRY_MARGIN).map(|span| asked + span);
            self.conclude(&parcel, outcome, until.unwrap_or_default());
        };
        join_all(due.into_iter().map(send)).await;
        self.ledger.lock().owed.retain(|_, flush| *flush > number);
        self.flushes_ended.send_replace(number);
    }

    fn conclude(
        &self,
        parcel: &Parcel,
        outcome: Result<Value, Undelivered>,
        accepts_until: Moment,
    ) {
        let (counters, count) = (&mut self.ledger.lock().counters, parcel.count);
        let Some(counter) = counters.get_mut(&parcel.id) else {
            return;
        };
        if counter.other_writes == parcel.other_writes {
            counter.accepts_until = accepts_until;
        }
        match outcome {
            Ok(Value::Int(value)) => counter.rebase(Number::Integer(value)),
            Ok(Value::Double(value)) => counter.rebase(Number::Score(value)),
            Ok(_) => {}
            Err(cause) if count > 0 => {
                self.lost.fetch_add(count, Relaxed);
                warn!(key = ?counter.hot.key, count, %cause, "increments written behind may be lost");
            }
            Err(_) => {}
        }
    }
}

impl Counter {
    fn rebase(&mut self, value: Number) {
        self.value = self.pending.and_then(|(sum, _)| value.plus(sum)).unwrap_or(value);
    }
}

/// A trial must not bring back a key that has been deleted since, so it names no number. The server
/// looks at the login and the permissions before it finds that out.
fn increment(key: &[u8], id: &CounterId, sum: Number, count: u64) -> Cmd {
    let amount = match sum {
        _ if count == 0 => "trial".into(),
        Number::Integer(sum) => sum.to_string(),
        Number::Score(sum) => format!("{sum:e}"),
    };
    match (sum, &id.field) {
        (Number::Score(_), member) => cmd("ZINCRBY").arg(key).arg(amount).arg(member).clone(),
        (_, Some(field)) => cmd("HINCRBY").arg(key).arg(field).arg(amount).clone(),
        (_, None) => cmd("INCRBY").arg(key).arg(amount).clone(),
    }
}
