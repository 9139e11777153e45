//! Redis Cluster: which slot a key is in, and which node has it.

use arc_swap::ArcSwap;
use redis::{Value, cmd, from_redis_value_ref};
use tokio::sync::Notify;

use crate::dial::{Address, Dialer, Line, LineError, Login};

pub(crate) const SLOTS: u16 = 16_384;

pub(crate) fn slot(key: &[u8]) -> u16 {
    crc16::State::<crc16::XMODEM>::calculate(hash_tag(key).unwrap_or(key)) % SLOTS
}

/// The slot of a key of which only the start may be known.
pub(crate) fn slot_of_prefix(start: &[u8], is_whole: bool) -> Option<u16> {
    (is_whole || hash_tag(start).is_some()).then(|| slot(start))
}

/// The part between the first braces, which alone decides the slot.
fn hash_tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(b'{', key)? + 1..];
    Some(&rest[..memchr::memchr(b'}', rest)?]).filter(|tag| !tag.is_empty())
}

#[derive(Clone, PartialEq)]
pub(crate) struct Topology {
    /// In the order of their first slots.
    primaries: Vec<Address>,
    /// Each behind its primary.
    replicas: Vec<(Address, Address)>,
    /// For each slot, a position among the primaries, or one past them.
    owners: Box<[u16]>,
}

impl Default for Topology {
    fn default() -> Self {
        let owners = vec![u16::MAX; SLOTS.into()].into();
        Self { primaries: Vec::new(), replicas: Vec::new(), owners }
    }
}

impl Topology {
    /// Asks one node. Gives nothing if it is not part of a cluster.
    pub(crate) async fn fetch(
        dialer: &Dialer,
        node: &Address,
        login: &Login,
    ) -> Result<Option<Self>, LineError> {
        match Line::ask::<Vec<Vec<Value>>>(dialer, (node, login), cmd("CLUSTER").arg("SLOTS")).await
        {
            Ok(ranges) => Self::parse(&ranges, node).map(Some).ok_or(LineError::Garbled),
            Err(LineError::Refused(code)) if code == "ERR" => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Asks `nodes` in turn, until one knows of a slot. The error is that of the first.
    pub(crate) async fn discover(
        dialer: &Dialer,
        nodes: impl IntoIterator<Item = Address>,
        login: &Login,
    ) -> Result<Self, String> {
        let mut first_failure = None;
        for node in nodes {
            let failure = match Self::fetch(dialer, &node, login).await {
                Ok(Some(topology)) if !topology.primaries.is_empty() => return Ok(topology),
                Ok(Some(_)) => "no slot is assigned".into(),
                Ok(None) => "it is not part of a cluster; write redis://".into(),
                Err(error) => error.to_string(),
            };
            first_failure.get_or_insert(format!("cannot get the slots from {node}: {failure}"));
        }
        Err(first_failure.unwrap_or_default())
    }

    pub(crate) fn parse(ranges: &[Vec<Value>], asked: &Address) -> Option<Self> {
        let number = |value| from_redis_value_ref::<u16>(value).ok();
        let address = |node: &Value| match node.as_sequence()? {
            [host, port, ..] => {
                let host: Option<String> = from_redis_value_ref(host).ok()?;
                asked.neighbour(&host.unwrap_or_default(), from_redis_value_ref(port).ok()?)
            }
            _ => None,
        };
        let (mut topology, mut assigned) = (Self::default(), Vec::new());
        for range in ranges {
            let [first, last, primary, replicas @ ..] = &range[..] else {
                return None;
            };
            // A node that has no address leaves its slots without an owner.
            if let Some(primary) = address(primary) {
                topology
                    .replicas
                    .extend(replicas.iter().filter_map(address).map(|it| (primary.clone(), it)));
                assigned.push((number(first)?, number(last)?, primary));
            }
        }
        assigned.sort();
        for (first, last, primary) in assigned {
            topology.assign(first..=last, primary);
        }
        topology.replicas.sort();
        topology.replicas.dedup();
        Some(topology)
    }

    pub(crate) fn assign(&mut self, slots: std::ops::RangeInclusive<u16>, owner: Address) {
        let known = self.primaries.iter().position(|primary| *primary == owner);
        let position = known.unwrap_or(self.primaries.len());
        let slots = usize::from(*slots.start())..=usize::from(*slots.end());
        if let Some(owners) = self.owners.get_mut(slots).filter(|_| position < SLOTS.into()) {
            owners.fill(position as u16);
            self.primaries.extend(known.is_none().then_some(owner));
        }
    }

    pub(crate) fn owner(&self, slot: u16) -> Option<&Address> {
        self.primaries.get(usize::from(*self.owners.get(usize::from(slot))?))
    }

    pub(crate) fn primaries(&self) -> &[Address] {
        &self.primaries
    }

    pub(crate) fn replicas_of(&self, primary: &Address) -> impl Iterator<Item = &Address> {
        self.replicas.iter().filter(move |it| it.0 == *primary).map(|(_, replica)| replica)
    }

    /// Whom to ask for the next topology: every node in a random order, and then `seeds`.
    pub(crate) fn informants(&self, seeds: &[Address]) -> Vec<Address> {
        let replicas = self.replicas.iter().map(|(_, replica)| replica);
        let mut nodes: Vec<_> = self.primaries.iter().chain(replicas).cloned().collect();
        fastrand::shuffle(&mut nodes);
        // A cluster that has moved as a whole is found again only through the seeds' names.
        nodes.truncate(3);
        [&nodes, seeds].concat()
    }
}

/// What all connections to one cluster know of it.
#[derive(Default)]
pub(crate) struct Atlas {
    pub(crate) topology: ArcSwap<Topology>,
    pub(crate) doubt: Notify,
}

impl Atlas {
    /// A node has said that `slot` is now `owner`'s.
    pub(crate) fn learn(&self, slot: u16, owner: &Address) {
        if self.topology.load().owner(slot) != Some(owner) {
            self.topology.rcu(|known| {
                let mut topology = Topology::clone(known);
                topology.assign(slot..=slot, owner.clone());
                topology
            });
        }
        self.doubt();
    }

    /// Has the topology fetched again soon.
    pub(crate) fn doubt(&self) {
        self.doubt.notify_one();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_braces_count_and_only_if_they_hold_something() {
        // The check value of CRC-16/XMODEM.
        assert_eq!(slot(b"123456789"), 0x31c3);
        for (key, part) in [("{a}b", "a"), ("x{a}{b}", "a"), ("x{{a}}", "{a")] {
            assert_eq!(slot(key.as_bytes()), slot(part.as_bytes()), "{key}");
        }
        assert_eq!(hash_tag(b"x{}{b}"), None);
        assert_eq!(slot_of_prefix(b"x{a", false), None);
        assert_eq!(slot_of_prefix(b"x{a}", false), Some(slot(b"a")));
    }
}
