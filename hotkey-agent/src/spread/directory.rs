//! The list of a cluster's spread keys, which every agent reads several times a second.

use std::sync::LazyLock;

use redis::cmd;

use super::{Fault, Layout, Reach, decode, layout};
use crate::dial::Lua;

static SCRIPT: LazyLock<Lua> = LazyLock::new(|| Lua::new(include_str!("scripts/directory.lua")));

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// Some agent may not have heard of it yet.
    Starting,
    Active,
    Draining,
}

pub(super) struct Listing {
    pub(super) phase: Phase,
    pub(super) layout: Layout,
}

impl Listing {
    /// `VERSION PHASE UNTIL EPOCH LAYOUT`
    fn parse(text: &[u8]) -> Option<Self> {
        let words: Vec<_> = text.splitn(5, |&byte| byte == b' ').collect();
        let (phase, layout) = match words[..] {
            [b"1", b"starting", _, _, layout] => (Phase::Starting, layout),
            [b"1", b"active", _, _, layout] => (Phase::Active, layout),
            [b"1", b"draining", _, _, layout] => (Phase::Draining, layout),
            _ => return None,
        };
        Some(Self { phase, layout: Layout::parse(layout)? })
    }
}

/// Each key, with its listing if this version understands that.
pub(super) async fn read(reach: &Reach) -> Result<Vec<(Vec<u8>, Option<Listing>)>, Fault> {
    let name = layout::directory();
    let all: Vec<(Vec<u8>, Vec<u8>)> =
        decode(reach.courier.send((&name, 0), cmd("HGETALL").arg(&name), true).await)?;
    Ok(all.into_iter().map(|(key, text)| (key, Listing::parse(&text))).collect())
}

/// Renews the layouts with these epochs, and has those drain that nobody has renewed.
pub(super) async fn renew(reach: &Reach, epochs: Vec<&str>) -> Result<(), Fault> {
    decode(reach.courier.run((&SCRIPT, &[&layout::directory()]), ("renew", epochs), true).await)
}

/// Takes one of the script's steps for a layout. Returns whether it held.
pub(super) async fn step(
    reach: &Reach,
    step: &str,
    key: &[u8],
    layout: &Layout,
) -> Result<bool, Fault> {
    let arguments = (step, key, &layout.epoch, layout.text());
    decode(reach.courier.run((&SCRIPT, &[&layout::directory()]), arguments, true).await)
}

/// For fuzzing: a listing that is understood can be used, and its layout is written back unchanged.
#[cfg(any(test, feature = "fuzzing"))]
pub(crate) fn read_any_listing(text: &[u8]) {
    if let Some(Listing { layout, .. }) = Listing::parse(text) {
        let again = Layout::parse(layout.text().as_bytes()).expect("a layout reads back");
        assert_eq!(again.names(b"key"), layout.names(b"key"));
    }
}
