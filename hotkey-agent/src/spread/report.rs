//! How a key is spread, for the API.

use std::sync::atomic::Ordering::Relaxed;

use super::{Phase, Spreads};
use crate::{dial::Address, key::Key};

/// A shard, a copy or a replica.
#[derive(serde::Serialize, utoipa::ToSchema)]
pub(crate) struct Share {
    node: Option<String>,
    /// A replica has neither.
    key: Option<String>,
    slot: Option<u16>,
    count: u64,
}

/// How a key stands with what its entry asks for.
pub(crate) enum Standing {
    Wanted,
    Active,
    /// It is being folded, to be laid out anew.
    Draining,
}

impl Spreads {
    /// Gives nothing for a key that this agent is not to spread.
    pub(crate) fn report(&self, key: &[u8]) -> Option<(Standing, Vec<Share>)> {
        let share = |node: Option<&Address>, count| Share {
            node: node.map(ToString::to_string),
            key: None,
            slot: None,
            count,
        };
        if let Some(replicas) = self.replicas.report(key) {
            let standing = if replicas.is_empty() { Standing::Wanted } else { Standing::Active };
            return Some((
                standing,
                replicas.iter().map(|(node, count)| share(Some(node), *count)).collect(),
            ));
        }
        let (wish, view) = (*self.wishes.load().get(key)?, self.view());
        let Some((spread, phase)) = view.by_key.get(key).and_then(|all| all.last()) else {
            return Some((Standing::Wanted, Vec::new()));
        };
        let topology = self.reach.courier.atlas.topology.load();
        let shares = spread.counts.iter().enumerate().map(|(position, count)| {
            let (name, slot) = spread.place(position);
            let count = count.load(Relaxed);
            Share {
                key: Some(Key::new(name).to_string()),
                slot: Some(slot),
                ..share(topology.owner(slot), count)
            }
        });
        let standing = match phase {
            Phase::Starting => Standing::Wanted,
            Phase::Active if spread.layout.suits(wish) => Standing::Active,
            _ => Standing::Draining,
        };
        Some((standing, shares.collect()))
    }
}
