//! What the directory said, as of its last reading.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use super::{Listing, Phase, Spread, Spreads};
use crate::moment::Moment;

pub(super) type Listed = (Arc<Spread>, Phase);

#[derive(Default)]
pub(crate) struct View {
    /// A layout that is ending can stand before the next. A key with none has a foreign one.
    pub(super) by_key: foldhash::HashMap<Box<[u8]>, Vec<Listed>>,
    pub(super) valid_until: Moment,
}

impl View {
    pub(crate) fn is_empty(&self) -> bool {
        self.by_key.is_empty()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &[u8]> {
        self.by_key.keys().map(|key| &**key)
    }

    /// Whether a command on `key`, which arrived before `now`, needs nothing done for it.
    #[inline]
    pub(crate) fn is_plain(&self, key: &[u8], now: Moment) -> bool {
        now < self.valid_until && (self.is_empty() || !self.by_key.contains_key(key))
    }

    /// The key's shards or copies, if they may be used.
    pub(crate) fn active(&self, key: &[u8], now: Moment) -> Option<&Arc<Spread>> {
        match &self.by_key.get(key).filter(|_| now < self.valid_until)?[..] {
            [(spread, Phase::Active)] => Some(spread),
            _ => None,
        }
    }

    pub(super) fn all(&self) -> impl Iterator<Item = &Listed> {
        self.by_key.values().flatten()
    }
}

impl Spreads {
    pub(super) fn adopt(
        &self,
        earlier: &View,
        listings: &[(Vec<u8>, Option<Listing>)],
        valid_until: Moment,
    ) {
        let mut view = View { valid_until, ..View::default() };
        let is_listed = |it: &Spread| {
            listings
                .iter()
                .flat_map(|(_, listing)| listing)
                .any(|listing| listing.layout.epoch == it.layout.epoch)
        };
        // The directory may have been evicted, so what has left it is ended once more.
        for (spread, _) in
            earlier.all().filter(|(it, _)| !is_listed(it) && !it.has_ended.load(Relaxed))
        {
            view.by_key
                .entry(spread.key.clone())
                .or_default()
                .push((spread.clone(), Phase::Draining));
        }
        for (key, listing) in listings {
            let spreads = view.by_key.entry(key[..].into()).or_default();
            let Some(Listing { phase, layout }) = listing else {
                spreads.clear();
                continue;
            };
            let known = earlier
                .by_key
                .get(&key[..])
                .into_iter()
                .flatten()
                .find(|(it, _)| it.layout.epoch == layout.epoch);
            let new = || Spread::new(self.reach.clone(), key, layout.clone()).into();
            let spread = known.map_or_else(new, |(it, _)| it.clone());
            spread.regroup();
            spread.was_active.fetch_or(*phase == Phase::Active, Relaxed);
            spreads.push((spread, *phase));
        }
        self.view.store(view.into());
    }
}
