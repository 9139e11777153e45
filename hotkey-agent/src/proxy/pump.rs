//! Moves bytes between a client, its session and the server.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use hotkey_common::Payee;
use tokio::{io::AsyncWrite, net::TcpStream};

use super::{
    Site,
    buffer::HIGH_WATER,
    parting::part,
    pool::Role,
    session::{self, Session, Stall, Wait},
    side::Side,
    turn::{SharedDesk, Turn},
};
use crate::{dial::Connection, moment::Moment};

pub(super) struct Link {
    pub(super) client: TcpStream,
    pub(super) server: Connection,
    pub(super) site: Arc<Site>,
    pub(super) desk: SharedDesk,
    /// Whether the probe leaves the counting to the proxy.
    pub(super) counts: bool,
}

enum Intake {
    Open,
    /// The session has seen all of the input, and needs more.
    Starved,
    Paused {
        is_counted: bool,
    },
    Waiting(Wait),
}

/// Completes when the conversation is over.
pub(super) struct Pump<S> {
    link: Link,
    session: S,
    client: Side,
    server: Side,
    intake: Intake,
    last_forwarded: Moment,
    payee: Payee,
    role: Role,
    /// The server drops what it has yet to send when a client ends, and pooled lookups must not
    /// lose their replies for coming behind others'. So the end waits for this many.
    pooled_until: u64,
}

impl<S: Session> Pump<S> {
    /// Serves the client until it leaves, or the agent stops.
    pub(super) async fn run(link: Link, session: S) {
        let site = link.site.clone();
        let (mut pump, mut stop, mut is_first) =
            (Self::new(link, session), pin!(site.stop.cancelled()), true);
        let served = poll_fn(|context| {
            // Once is enough to be woken, and each look takes a lock that all workers share.
            if std::mem::take(&mut is_first) {
                let _ = stop.as_mut().poll(context);
            }
            Pin::new(&mut pump).poll(context)
        });
        served.await;
        if site.is_draining.load(Relaxed) {
            Box::pin(part(&mut pump.link.client)).await;
        }
    }

    fn new(link: Link, session: S) -> Self {
        let (client, server) = Default::default();

        Self {
            link,
            session,
            client,
            server,
            payee: Payee::default(),
            intake: Intake::Open,
            role: Role::Alone,
            pooled_until: 0,
            last_forwarded: Moment::now(),
        }
    }

    fn read_server(&mut self, context: &mut Context<'_>) -> bool {
        if !matches!(self.role, Role::Alone) {
            let line = (&*self.link.site, &mut self.link.server);
            return self.role.receive(line, &mut self.server, context);
        }
        let has_room = self.client.output.len().max(self.server.input.len()) < HIGH_WATER;
        has_room && self.server.read(&mut self.link.server, context)
    }

    fn read_client(&mut self, context: &mut Context<'_>) -> bool {
        let (has_moved, next) = match &mut self.intake {
            Intake::Waiting(wait) => {
                (wait.as_mut().poll(context).is_ready(), Intake::Paused { is_counted: true })
            }
            Intake::Open | Intake::Starved if self.server.output.len() < HIGH_WATER => {
                (self.client.read(&mut self.link.client, context), Intake::Open)
            }
            _ => return false,
        };
        if has_moved {
            self.intake = next;
        }
        has_moved
    }

    fn advance(&mut self) -> bool {
        let Self { link, session, client, server, intake, .. } = self;
        let takes_requests = !client.input.is_empty()
            && !server.has_ended
            && matches!(intake, Intake::Open | Intake::Paused { .. });
        if !takes_requests && server.input.is_empty() && !session.queue().has_local_first() {
            return false;
        }
        // Both are read after the bytes, which the guarantee of freshness relies on.
        let (now, hot) = (Moment::now(), link.site.shield.hot_keys());
        let before = (client.output.len(), server.output.len());
        let desk = &mut link.desk.lock();
        let outputs = (&mut server.output, &mut client.output);
        let turn = &mut Turn::new((&link.site, &hot), desk, outputs, now);
        turn.counts = link.counts;
        turn.is_too_quiet = link.site.would_time_out(now.since(self.last_forwarded));
        turn.desk.payee = self.payee;
        let mut taken = session::take_replies(session, &server.input, turn);
        turn.credit(before.0);
        server.input.consume(taken);
        let was_idle = session.queue().is_empty()
            && !session.is_inside_reply()
            && server.input.is_empty()
            && turn.to_server.is_empty();
        if takes_requests {
            let state = (matches!(intake, Intake::Paused { is_counted: true }), client.is_blocked);
            let replied = turn.to_client.len();
            if !state.0 {
                turn.desk.payee.ask();
            }
            let (count, stall) = session::take_requests(session, &client.input, turn, state);
            turn.credit(replied);
            client.input.consume(count);
            taken += count;
            *intake = match stall {
                None => Intake::Open,
                Some(Stall::Incomplete) => Intake::Starved,
                Some(Stall::Backlog) => Intake::Paused { is_counted: false },
                Some(Stall::Replies) => Intake::Paused { is_counted: true },
                Some(Stall::Wait(wait)) => {
                    // The wait has yet to be polled.
                    taken += 1;
                    Intake::Waiting(wait)
                }
            };
        }
        self.payee = turn.desk.payee;
        let has_only_lookups = turn.lookups.count > 0 && turn.lookups.bytes == turn.to_server.len();
        if was_idle && has_only_lookups && !turn.is_too_quiet {
            let requests = (&turn.to_server[..], turn.lookups);
            self.role = Role::board((turn.site, turn.desk), session.scope(), requests);
            self.pooled_until = session.queue().answered + turn.lookups.count as u64;
        }
        if turn.to_server.len() > before.1 && !matches!(self.role, Role::Riding(..)) {
            self.last_forwarded = now;
        }
        taken > 0 || (turn.to_client.len(), turn.to_server.len()) != before
    }

    fn is_busy(&mut self) -> bool {
        let queue = self.session.queue();
        !(queue.is_empty() || queue.is_unaligned())
            || self.session.is_inside_request()
            || self.session.is_inside_reply()
            || self.session.is_in_transaction()
            || !(self.client.input.is_empty()
                && self.client.output.is_empty()
                && self.server.output.is_empty())
    }

    /// Called when nothing can move. Passes on the client's end once all before it has gone out.
    fn is_over(&mut self, context: &mut Context<'_>) -> bool {
        let is_delivered = self.client.output.is_empty();
        if self.server.has_ended {
            return is_delivered;
        }
        let has_said_all = self.client.has_ended
            && self.server.output.is_empty()
            && matches!(self.intake, Intake::Open | Intake::Starved);
        if !has_said_all || self.client.is_closed {
            return has_said_all;
        }
        let is_idle = self.session.queue().is_empty() && !self.session.is_inside_reply();
        if is_idle && is_delivered {
            self.link.server.abort();
            return true;
        }
        let queue = self.session.queue();
        if !self.server.is_closed && (queue.answered >= self.pooled_until || queue.is_empty()) {
            // If it fails, so does the next read.
            self.server.is_closed =
                Pin::new(&mut self.link.server).poll_shutdown(context).is_ready();
        }
        false
    }
}

impl<S: Session> Future for Pump<S> {
    type Output = ();

    fn poll(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<()> {
        let pump = self.get_mut();
        if matches!(pump.role, Role::Gathering) {
            let (Link { site, desk, .. }, scope) = (&pump.link, pump.session.scope());
            pump.role = Role::depart(site, &mut desk.lock(), scope, &mut pump.server.output);
        }
        while pump.read_server(context)
            | pump.read_client(context)
            | pump.advance()
            | (pump.role.may_send() && pump.server.write(&mut pump.link.server, context))
            | pump.client.write(&mut pump.link.client, context)
        {}

        if matches!(pump.role, Role::Gathering) {
            // It runs again behind every other connection that is ready.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        if pump.is_over(context) || (pump.link.site.is_draining.load(Relaxed) && !pump.is_busy()) {
            return Poll::Ready(());
        }
        for side in [&mut pump.client, &mut pump.server] {
            side.input.release();
            side.output.release();
        }
        pump.session.queue().release();
        Poll::Pending
    }
}
