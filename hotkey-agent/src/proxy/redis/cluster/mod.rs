//! Makes a Redis Cluster look like one server.
//!
//! A router takes the server's place behind an ordinary session, so hot keys are mitigated as
//! anywhere else. Each client has its own router, with its own connections to the [`nodes`]. The
//! router makes a [`plan`] for each command, gathers those at hand in a [`batch`], and sees each to
//! its end through redirections ([`dispatch`]).

mod addition;
mod batch;
mod client;
mod dispatch;
mod divert;
#[cfg(any(test, feature = "fuzzing"))]
pub(super) mod fuzzing;
mod link;
mod login;
mod merge;
mod nodes;
mod plan;
mod setback;
mod subscriber;
mod survey;
mod transaction;
mod upkeep;

use std::{io, sync::Arc};

use batch::{Batch, Target};
use client::{Client, MAX_REQUEST_BYTES, Next};
use divert::Diverted;
use merge::Merge;
use nodes::Nodes;
use plan::Plan;
use subscriber::Subscriber;
pub(in crate::proxy) use survey::follow_cluster;
use tokio::io::DuplexStream;
use transaction::{Transaction, Watch};
use upkeep::Names;

use super::request::{self, Command};
use crate::{
    dial::Address,
    moment::Moment,
    proxy::{
        Site,
        buffer::Buffer,
        upstream::Ends,
        words::{MAX_HELD, Scratch},
    },
    spread::{Spreads, Usage},
};

/// How often `RANDOMKEY` is sent while some keys are hotkey's own.
const RANDOM_DRAWS: usize = 256;
const OK: &[u8] = b"+OK\r\n";

struct Router<'a> {
    client: Client,
    nodes: Nodes<'a>,
    batch: Batch,
    /// A node has shown that the client needs no further password.
    is_admitted: bool,
    /// A node has shown that the client may use `MULTI`.
    may_transact: bool,
    transaction: Option<Transaction>,
    watch: Option<Watch>,
    subscriber: Option<Subscriber>,
    spreads: &'a Spreads,
    /// Tells this client's connection from others.
    serial: usize,
    diverted: Vec<Diverted>,
    /// The keys that are watched, or in the transaction.
    held_names: Names,
    /// When the client last wrote a key that is read from replicas.
    wrote_replicated: Moment,
    copies_refused_until: Moment,
}

/// Serves the session at the other end of `stream`, until either wants no more.
pub(in crate::proxy) async fn route(site: Arc<Site>, ends: Ends, stream: DuplexStream) {
    if let (Some(atlas), Some(spreads)) = (&site.atlas, &site.spreads) {
        let mut router = Router {
            client: Client::new(stream),
            nodes: Nodes::new(&site, atlas, ends),
            batch: Batch::default(),
            is_admitted: false,
            may_transact: false,
            transaction: None,
            watch: None,
            subscriber: None,
            spreads,
            serial: fastrand::usize(..),
            diverted: Vec::new(),
            held_names: Names::default(),
            wrote_replicated: Moment::default(),
            copies_refused_until: Moment::default(),
        };
        // An error means that the client's connection cannot go on. It is closed either way.
        let _ = router.serve().await;
        let _ = router.client.flush().await;
    }
}

impl Router<'_> {
    async fn serve(&mut self) -> io::Result<()> {
        let (mut scratch, mut held) = (Scratch::default(), Buffer::default());
        loop {
            let last_words: &[u8] = match self.client.next(&mut scratch, &mut held) {
                Next::Requests => {
                    self.take_all(&mut held, &mut scratch).await?;
                    continue;
                }
                Next::Incomplete(len) if len > MAX_REQUEST_BYTES => {
                    b"-ERR Protocol error: the request is over 1 GiB\r\n"
                }
                // Nobody gets much held for them without logging in.
                Next::Incomplete(len) if len > 2 * MAX_HELD && !self.admit().await? => {
                    return Ok(());
                }
                Next::Incomplete(_) => {
                    self.client.flush().await?;
                    held.release();
                    match self.await_request().await? {
                        true => continue,
                        false => return Ok(()),
                    }
                }
                Next::Malformed => b"-ERR Protocol error: malformed request\r\n",
            };
            return self.client.send(last_words).await;
        }
    }

    /// Takes the whole commands at the start of `held`, and gives the rest back.
    async fn take_all(&mut self, held: &mut Buffer, scratch: &mut Scratch) -> io::Result<()> {
        while let Ok(command @ Command { missing: 0, .. }) = request::parse(held, scratch) {
            let len = command.bytes.len();
            if command.len() > 0 {
                self.take(command).await?;
            }
            held.consume(len);
        }
        self.client.put_back(held);
        if !self.diverted.is_empty() {
            Box::pin(self.run_diverted()).await?;
        }
        self.run_batch().await
    }

    async fn take(&mut self, command: Command<'_>) -> io::Result<()> {
        let plan = Plan::of(command, &mut self.batch.found_keys);
        let is_free = self.transaction.is_none() && !self.is_confined();
        let has_one_key = matches!((&plan, &self.batch.found_keys[..]), (Plan::Keyed, [key]) if key.position == 1);
        let mut way = (is_free && has_one_key).then(|| self.way(command)).flatten();
        if way.is_some() && !self.batch.jobs.is_empty() {
            // What comes before may change the key.
            self.run_batch().await?;
            way = self.way(command);
        }
        if let Some(way) = way {
            return Box::pin(self.divert(command, way)).await;
        } else if !self.diverted.is_empty() {
            Box::pin(self.run_diverted()).await?;
        }
        if is_free && plan.can_share_batch() {
            if !self.batch.has_room() {
                self.run_batch().await?;
            }
            self.name_keys(command);
            match plan {
                Plan::Split { step, merge } => self.batch.add_split(command, step, merge),
                _ => self.batch.add(command.bytes, Merge::Only),
            }
            return Ok(());
        }
        // Each of the others is rare, and would make every router's future larger.
        Box::pin(self.take_alone(command, plan)).await
    }

    async fn take_alone(&mut self, command: Command<'_>, plan: Plan) -> io::Result<()> {
        self.run_batch().await?;
        match plan {
            Plan::Quit => {
                self.client.send(OK).await?;
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            Plan::Reset => return self.reset().await,
            Plan::Transaction(step) if !self.is_confined() => {
                return self.step(step, command).await;
            }
            _ if self.transaction.is_some() => return self.enqueue(command, &plan).await,
            Plan::Unsupported(advice) => return self.refuse(command, advice).await,
            Plan::Subscribing(subscribing) => {
                return self.ask_subscriber(command, Some(subscribing)).await;
            }
            _ if self.is_confined() => return self.ask_subscriber(command, None).await,
            Plan::Login => return self.log_in(command).await,
            Plan::Blocking => {
                self.client.flush().await?;
                self.name_keys(command);
                self.batch.add(command.bytes, Merge::Only);
                self.batch.may_block = true;
            }
            Plan::Everywhere(merge) => match self.nodes.primaries() {
                Ok(primaries) => self.add_everywhere(command, primaries, merge).await,
                Err(error) => return self.client.send(error).await,
            },
            Plan::Info => self.batch.add(command.bytes, Merge::Info),
            Plan::Scan => return self.scan(command).await,
            Plan::Keyed
            | Plan::Keyless
            | Plan::Misspelt
            | Plan::Split { .. }
            | Plan::Transaction(_) => {
                self.batch.add(command.bytes, Merge::Only);
            }
        }
        self.run_batch().await
    }

    async fn add_everywhere(
        &mut self,
        command: Command<'_>,
        mut nodes: Vec<Address>,
        mut merge: Merge,
    ) {
        self.name_spread_keys(if merge == Merge::Agreed { Usage::Write } else { Usage::Read });
        match &mut merge {
            Merge::Size { hidden } => *hidden = self.spreads.count_hidden().await,
            Merge::Found if !self.spreads.view().is_empty() => {
                nodes = nodes.iter().cycle().take(RANDOM_DRAWS.max(nodes.len())).cloned().collect();
            }
            _ => {}
        }
        self.batch.add_everywhere(command.bytes, nodes, merge);
    }

    fn name_spread_keys(&mut self, usage: Usage) {
        self.spreads.view().keys().for_each(|key| self.batch.names.push(key, usage, 0));
    }

    /// A cursor is a node's own, followed by the node's position.
    async fn scan(&mut self, command: Command<'_>) -> io::Result<()> {
        let primaries = match self.nodes.primaries() {
            Ok(primaries) => primaries,
            Err(error) => return self.client.send(error).await,
        };
        let Some((cursor, position)) = merge::split_cursor(command.words.at(1)) else {
            return self.client.send(b"-ERR invalid cursor\r\n").await;
        };
        let position = position.min(primaries.len() - 1);
        let mut request = redis::cmd("SCAN");
        command.words.from(2).fold(request.arg(cursor), |request, word| request.arg(word));
        let merge = Merge::Scan { position, is_last: position + 1 == primaries.len() };
        self.name_spread_keys(Usage::Read);
        let node = vec![primaries[position].clone()];
        self.batch.add_everywhere(&request.get_packed_command(), node, merge);
        self.run_batch().await
    }

    async fn refuse(&mut self, command: Command<'_>, advice: &str) -> io::Result<()> {
        self.client.send(&plan::refusal(command, advice)).await
    }

    /// Whether the router may answer this client itself. If not, the client has been told why.
    ///
    /// The session takes any reply but an error as proof that the client may read hot keys.
    async fn admit(&mut self) -> io::Result<bool> {
        if !self.is_admitted {
            self.batch.found_keys.clear();
            let reply = self.ask(Target::Any, b"PING\r\n", 0).await?.reply;
            self.is_admitted = !reply.starts_with(b"-") || reply.starts_with(b"-NOPERM");
            if !self.is_admitted {
                self.client.send(&reply).await?;
            }
        }
        Ok(self.is_admitted)
    }
}
