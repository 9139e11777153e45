//! Chooses between the local cache, another read's fetch and the server.

use std::sync::{
    Arc, OnceLock,
    atomic::Ordering::{Relaxed, SeqCst},
};

use bytes::Bytes;
use tokio::sync::SetOnce;

use super::{
    Flight, HotKey, Joined, Lead, Outcome, Served, Shield, coalesce::Boarding, local_cache::Answer,
};
use crate::moment::Moment;

impl Shield {
    /// Decides how to answer a read, which arrived no later than `now`.
    pub(crate) fn read(
        self: &Arc<Self>,
        hot: &Arc<HotKey>,
        variant: &[u8],
        joined: &mut Joined,
        now: Moment,
    ) -> (Outcome, Served) {
        let (outcome, served) = self.decide(hot, variant, joined, now);
        if !matches!(served, Served::Later(_)) {
            hot.record(outcome);
        }
        (outcome, served)
    }

    fn decide(
        self: &Arc<Self>,
        hot: &Arc<HotKey>,
        variant: &[u8],
        joined: &mut Joined,
        now: Moment,
    ) -> (Outcome, Served) {
        let stamp = self.stamp(hot);
        let fresh = self.cache.read(variant, now, |answer| {
            let is_fresh = answer.stamp == stamp && now < answer.expires;
            is_fresh.then(|| (answer.reply.clone(), answer.wants_refresh(now)))
        });
        let fresh = match fresh {
            Some((reply, false)) => return (Outcome::Hit, Served::Locally(reply)),
            fresh => fresh.map(|(reply, _)| reply),
        };
        if let (None, Some(flight)) = (&fresh, joined.find(variant)) {
            return self.ride(hot, flight, now);
        }
        if now < hot.bypassed_until.get() {
            return (Outcome::Direct, Served::Directly);
        }
        // Where a stale value can be had, a stalled server is not sent the same read again.
        let has_stale = self.stale(hot, variant, now).is_some();
        let will_do =
            |flight: &Flight| flight.stamp == stamp && (now < flight.deadline || has_stale);
        let (started, deadline) = (now, now + self.limits.wait);
        let start = |variant| Flight { variant, stamp, started, deadline, reply: SetOnce::new() };
        match (self.flights.board(variant, will_do, start), fresh) {
            (Boarding::Follower(_), Some(reply)) => (Outcome::Hit, Served::Locally(reply)),
            (Boarding::Follower(flight), None) => {
                joined.add(&flight);
                self.ride(hot, &flight, now)
            }
            (Boarding::Leader(flight), _) => {
                joined.add(&flight);
                // These are read after the stamp, so a watch that ended in between spoils it.
                let is_cacheable =
                    hot.is_cached.load(Relaxed) && hot.is_watched.load(SeqCst) && self.may_cache();
                let (shield, hot) = (self.clone(), hot.clone());
                let (reply, key_life) = (OnceLock::new(), OnceLock::new());
                let lead = Lead { shield, hot, flight, is_cacheable, reply, key_life };
                (Outcome::Fetched, Served::Leading(Arc::new(lead)))
            }
        }
    }

    fn ride(&self, hot: &HotKey, flight: &Arc<Flight>, now: Moment) -> (Outcome, Served) {
        match flight.reply.get() {
            Some(Some(reply)) => (Outcome::Coalesced, Served::Locally(reply.clone())),
            Some(None) => (Outcome::Direct, Served::Directly),
            None if now < flight.deadline => (Outcome::Coalesced, Served::Later(flight.clone())),
            None => match self.stale(hot, &flight.variant, now) {
                Some(reply) => (Outcome::Stale, Served::Locally(reply)),
                None => (Outcome::TimedOut, Served::Directly),
            },
        }
    }

    /// A flush may have taken away the right to read, so nothing from before one is given out.
    fn stale(&self, hot: &HotKey, variant: &[u8], now: Moment) -> Option<Bytes> {
        let is_allowed = |answer: &Answer| {
            now < answer.fetched + hot.max_stale
                && answer.stamp.flushes == self.flushes.load(SeqCst)
        };
        self.cache.read(variant, now, |answer| is_allowed(answer).then(|| answer.reply.clone()))
    }
}
