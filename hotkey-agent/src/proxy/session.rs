//! What each protocol must provide, and the loops that feed it.

use std::pin::Pin;

use super::{queue::Queue, turn::Turn};

pub(super) type Wait = Pin<Box<dyn Future<Output = ()> + Send>>;

/// Why no more requests can be taken for now.
pub(super) enum Stall {
    /// The rest of a request has yet to arrive.
    Incomplete,
    /// Replies must go out first.
    Backlog,
    /// The next request has been looked at, and waits for replies.
    Replies,
    /// The next request has been looked at, and waits for something that others share.
    Wait(Wait),
}

/// One client's conversation with the server. It does no I/O.
pub(super) trait Session: Send + Unpin {
    type Special;

    /// Whether the server goes on reading from a client that does not read its replies. Clients of
    /// such a server may write all of a pipeline first, so the proxy must not stop either.
    const READS_AHEAD: bool;

    fn queue(&mut self) -> &mut Queue<Self::Special>;

    /// Takes one request, or a piece of a long one, from `input`, which is not empty.
    fn request(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Result<usize, Stall>;

    fn is_inside_request(&self) -> bool;

    fn is_in_transaction(&self) -> bool {
        false
    }

    /// What the replies to the [lookups](Turn::lookups) depend on besides their bytes.
    fn scope(&self) -> &[u8] {
        &[]
    }

    /// No more requests are at hand.
    fn end_batch(&mut self, _turn: &mut Turn<'_>) {}

    /// Takes some or none of `input`, which is not empty. Returns `None` if it needs more.
    fn reply(&mut self, input: &[u8], turn: &mut Turn<'_>) -> Option<usize>;

    fn is_inside_reply(&self) -> bool;
}

/// Returns how many bytes were taken, and why not all of them.
pub(super) fn take_requests<S: Session>(
    session: &mut S,
    input: &[u8],
    turn: &mut Turn<'_>,
    (is_first_counted, is_client_blocked): (bool, bool),
) -> (usize, Option<Stall>) {
    let (counts, mut taken, mut stall) = (turn.counts, 0, None);
    turn.counts &= !is_first_counted;
    while taken < input.len() && stall.is_none() {
        let must_go_on = (S::READS_AHEAD && is_client_blocked) || session.is_inside_request();
        if !session.queue().has_room() && !must_go_on {
            let is_counted = is_first_counted && taken == 0;
            stall = Some(if is_counted { Stall::Replies } else { Stall::Backlog });
            break;
        }
        match session.request(&input[taken..], turn) {
            Ok(count) => taken += count,
            Err(reason) => stall = Some(reason),
        }
        turn.counts = counts;
    }
    if !session.is_inside_request() {
        session.end_batch(turn);
    }
    if matches!(stall, None | Some(Stall::Incomplete)) {
        session.queue().joined.clear();
    }
    (taken, stall)
}

/// Returns how many bytes were taken.
pub(super) fn take_replies(session: &mut impl Session, input: &[u8], turn: &mut Turn<'_>) -> usize {
    let mut taken = 0;
    loop {
        let is_inside = session.is_inside_reply();
        if !(is_inside || session.queue().settle(turn.to_client)) || taken == input.len() {
            return taken;
        }
        if !is_inside && session.queue().pass_unaligned(&input[taken..], turn.to_client) {
            return input.len();
        }
        match session.reply(&input[taken..], turn) {
            Some(count) => taken += count,
            None => return taken,
        }
    }
}
