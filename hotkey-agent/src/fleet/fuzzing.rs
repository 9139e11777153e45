//! The fuzz target for what agents store and tell each other.

use std::{sync::Arc, time::Duration};

use arc_swap::ArcSwap;

use super::{
    Local, Stop,
    record::{Record, field, parse_field},
    replica::{Replica, Revision, Stored},
    report::Flow,
    store::{json, parse_changes},
};
use crate::{
    detect::Policy,
    key::{Key, KeyId},
    mitigate::{Feed, Limits, Shield},
    registry::Registry,
    spread,
};

/// What is understood can be acted on, and is written back unchanged.
pub fn records(input: &[u8]) {
    if let Some(record) = Record::parse(input) {
        let again = Record::parse(&json(&record)).expect("a record reads back");
        // JSON need not keep every digit of a later release's fractions.
        assert_eq!(Record { extensions: record.extensions.clone(), ..again }, record);
        let id = KeyId { cache: "cache".into(), key: Key::new(b"key") };
        adopt(Revision { name: String::new(), records: [(id, Stored::Record(record))].into() });
    }
    if let Some((_, revision)) = parse_changes(input) {
        adopt(revision);
    }
    if let Some(id) = parse_field(input) {
        assert_eq!(field(&id).as_bytes(), input);
    }
    for key in [Key::new(input), Key::from_path(&String::from_utf8_lossy(input))] {
        assert_eq!(Key::from_path(&key.path()), key);
    }
    if let Some(flow) = Flow::unpack(input) {
        assert!(flow.demand().total().is_finite());
    }
    spread::read_any_listing(input);
    let limits = Limits { ttl: Duration::ZERO, entries: 1, bytes: 1, wait: Duration::ZERO };
    Stop::new(Shield::new("cache".into(), (0, 0), Feed::Wire, limits).into(), true).hear(input);
}

fn adopt(revision: Revision) {
    let policy = Policy { mitigated: [("cache".into(), true)].into(), ..Policy::plain(1000) };
    let registry = Arc::new(Registry::new(Duration::ZERO));
    let local = Local { policy: ArcSwap::from_pointee(policy).into(), registry };
    Replica::new(local.into()).apply(revision);
}
