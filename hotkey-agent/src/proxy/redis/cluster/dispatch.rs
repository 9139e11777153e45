//! Sends a batch, and again those of its parts that a node has turned away.

use std::{io, mem, time::Duration};

use tokio::time::sleep;

use super::{
    Router,
    batch::{Progress, Target},
    link::Lost,
    merge::Merge,
    nodes::Obstacle,
    setback::Setback,
};
use crate::{
    dial::{Address, pause_after},
    moment::Moment,
    proxy::redis::increments::IN_DOUBT,
};

/// How long a command is tried again, from its first failure.
const PATIENCE: Duration = Duration::from_secs(5);
/// Of the replies that wait for an earlier one, or to be merged.
const MAX_HELD_BYTES: usize = 1 << 30;

const LOST: &[u8] = b"-CLUSTERDOWN hotkey lost its connection to the node\r\n";
const UNSETTLED: &[u8] = b"-TRYAGAIN the key's slot is moving\r\n";

/// The outcome of a request of the router's own.
pub(super) struct Answer {
    pub(super) reply: Vec<u8>,
    pub(super) link: Option<(Address, u64)>,
    pub(super) was_asking: bool,
    /// No node carried it out, though one might have later.
    pub(super) was_turned_away: bool,
}

impl Router<'_> {
    pub(super) async fn run_batch(&mut self) -> io::Result<()> {
        self.resolve().await?;
        self.batch.clear();
        Ok(())
    }

    /// Runs a request on the keys that were last found, and keeps its reply from the client.
    pub(super) async fn ask(
        &mut self,
        target: Target,
        request: &[u8],
        preliminaries: usize,
    ) -> io::Result<Answer> {
        self.batch.add_to(target, request, Merge::Kept).preliminaries = preliminaries;
        self.resolve().await?;
        Ok(self.take_answer())
    }

    pub(super) fn take_answer(&mut self) -> Answer {
        let part = self.batch.parts.remove(0);
        self.batch.clear();
        let reply = match part.progress {
            Progress::Answered(reply) | Progress::Failed(reply) => reply,
            Progress::Unsent | Progress::Sent(_) => LOST.into(),
        };
        let was_turned_away = reply.starts_with(b"-CLUSTERDOWN") || reply.starts_with(b"-TRYAGAIN");
        Answer { reply, link: part.link, was_asking: part.detour.is_some(), was_turned_away }
    }

    pub(super) async fn resolve(&mut self) -> io::Result<()> {
        if self.batch.jobs.is_empty() {
            return Ok(());
        }
        self.prepare().await;
        let exchanged = self.exchange().await;
        self.follow_up().await;
        exchanged
    }

    pub(super) async fn exchange(&mut self) -> io::Result<()> {
        let (mut answered, mut rounds, mut deadline) = (0, 0, None);
        while answered < self.batch.jobs.len() {
            if let Some(pause) = pause_after(rounds) {
                self.client.flush().await?;
                sleep(pause).await;
            }
            self.send().await;
            let mut held = 0;
            let unanswered = answered..self.batch.jobs.len();
            for job in unanswered {
                let is_next = job == answered;
                let may_stream = is_next && self.batch.jobs[job].merge == Merge::Only;
                for part in self.batch.jobs[job].parts.clone() {
                    held +=
                        self.receive(part, may_stream, MAX_HELD_BYTES.saturating_sub(held)).await?;
                }
                if is_next && self.deliver(job).await? {
                    (answered, held) = (answered + 1, 0);
                }
            }
            if answered < self.batch.jobs.len() {
                // A blocked command that is redirected has not failed for all that time.
                let deadline = *deadline.get_or_insert_with(|| Moment::now() + PATIENCE);
                self.batch.retry(
                    self.batch.is_optional
                        || (Moment::now() >= deadline && !(self.batch.may_block && rounds < 16)),
                );
                rounds += 1;
                Box::pin(self.gather()).await?;
            }
        }
        self.nodes.links.iter_mut().for_each(|link| link.release());
        Ok(())
    }

    async fn send(&mut self) {
        let Self { nodes, batch, .. } = self;
        let (topology, mut obstacles) = (nodes.atlas.topology.load_full(), Vec::new());
        for part in batch.parts.iter_mut().filter(|it| matches!(it.progress, Progress::Unsent)) {
            let node = part.detour.clone().unwrap_or_else(|| nodes.choose(&part.target, &topology));
            let known = obstacles.iter().find(|(other, _)| *other == node);
            let link = match known.cloned() {
                Some((_, obstacle)) => Err(obstacle),
                None => nodes
                    .open(&node, matches!(part.target, Target::Replica(_)))
                    .await
                    .inspect_err(|obstacle| {
                        obstacles.push((node.clone(), obstacle.clone()));
                    }),
            };
            part.progress = match (link, &part.target) {
                (Ok(link), Target::Link { serial, .. }) if link.serial != *serial => {
                    Progress::Answered(LOST.into())
                }
                (Err(_), Target::Link { .. }) => Progress::Answered(LOST.into()),
                (Ok(link), target) => {
                    if let Target::Link { is_asking: true, .. } = target {
                        part.detour = Some(node.clone());
                    }
                    if part.detour.is_some() {
                        link.output.extend(b"*1\r\n$6\r\nASKING\r\n");
                    }
                    link.output.extend(&batch.requests[part.request.clone()]);
                    part.link = Some((node, link.serial));
                    Progress::Sent(link.serial)
                }
                (Err(Obstacle::Refused(reply)), _) => Progress::Answered(reply),
                (Err(Obstacle::Unreachable(reply)), _) => {
                    part.detour = None;
                    Progress::Failed(reply)
                }
            };
        }
        let mut position = 0;
        while let Some(link) = nodes.links.get_mut(position) {
            match link.output.is_empty() || link.flush(nodes.atlas).await.is_ok() {
                true => position += 1,
                false => drop(nodes.links.remove(position)),
            }
        }
    }

    /// Learns what became of a part that was sent. Returns how many bytes it holds.
    async fn receive(&mut self, at: usize, may_stream: bool, room: usize) -> io::Result<usize> {
        if let Progress::Sent(serial) = self.batch.parts[at].progress {
            let mut outcome = self.read(at, serial, may_stream, room).await?;
            if let Ok((_, doubtful)) = &mut outcome
                && let Some(setback) = doubtful.take()
            {
                *doubtful = Box::pin(self.confirm(at, setback)).await;
            }
            let part = &mut self.batch.parts[at];
            let writes = self.batch.keys[part.keys.clone()].iter().any(|key| key.is_write);
            let progress = match outcome {
                Ok((reply, None)) => Progress::Answered(reply),
                Ok((reply, Some(setback))) => {
                    part.detour = None;
                    match setback {
                        Setback::Moved(slot, owner) => {
                            self.nodes.atlas.learn(slot, &owner);
                            if let Target::Any | Target::Slot(_) = part.target {
                                part.target = Target::Slot(slot);
                            }
                            Progress::Failed(UNSETTLED.into())
                        }
                        Setback::Ask(node) => {
                            part.detour = Some(node);
                            Progress::Failed(UNSETTLED.into())
                        }
                        Setback::Scattered => {
                            part.is_scattered = true;
                            Progress::Failed(reply)
                        }
                        Setback::Later => Progress::Failed(reply),
                    }
                }
                Err(Lost) => {
                    self.nodes.close(serial);
                    self.nodes.atlas.doubt();
                    part.detour = None;
                    if writes {
                        Progress::Answered(IN_DOUBT.into())
                    } else {
                        Progress::Failed(LOST.into())
                    }
                }
            };
            part.progress = match (progress, &part.target) {
                // What the link's state was for has been given up.
                (Progress::Failed(reply), Target::Link { .. }) => Progress::Answered(reply),
                (progress, _) => progress,
            };
        }
        Ok(match &self.batch.parts[at].progress {
            Progress::Answered(reply) => reply.len(),
            _ => 0,
        })
    }

    /// A reply that has been streamed to the client comes back empty.
    async fn read(
        &mut self,
        at: usize,
        serial: u64,
        may_stream: bool,
        room: usize,
    ) -> io::Result<Result<(Vec<u8>, Option<Setback>), Lost>> {
        let Self { nodes, batch, client, .. } = self;
        let (atlas, part) = (nodes.atlas, &batch.parts[at]);
        let Some(link) = nodes.find(serial) else {
            return Ok(Err(Lost));
        };
        let (mut setback, mut cause) = (None, None);
        for number in 0..usize::from(part.detour.is_some()) + part.preliminaries {
            let Ok(reply) = link.reply(atlas, room).await else {
                return Ok(Err(Lost));
            };
            if reply.starts_with(b"-") && (number > 0 || part.detour.is_none()) {
                setback = setback.or(Setback::parse(&reply, &link.address));
                cause.get_or_insert(reply);
            }
        }
        let is_error = loop {
            // The server drops a client that leaves while it is blocked.
            if batch.may_block && client.has_ended {
                return Err(io::ErrorKind::ConnectionAborted.into());
            }
            tokio::select! {
                biased;
                start = link.peek(atlas) => match start {
                    Ok(start) => break start.starts_with(b"-"),
                    Err(lost) => return Ok(Err(lost)),
                },
                () = client.read(), if batch.may_block => {}
            }
        };
        if may_stream && !is_error {
            // Half a reply cannot be taken back, so a loss here ends the client's connection.
            while !(link.piece(atlas, |piece| client.queue(piece)).await)
                .map_err(|Lost| io::ErrorKind::ConnectionReset)?
            {
                client.relieve().await?;
            }
            return Ok(Ok((Vec::new(), None)));
        }
        Ok(link.reply(atlas, room).await.map(|reply| match cause {
            Some(cause) if reply.starts_with(b"-EXECABORT") => match setback {
                Some(_) => (cause, setback),
                None => {
                    ([b"-EXECABORT Transaction discarded because of: ", &cause[1..]].concat(), None)
                }
            },
            Some(cause) if is_error => (cause, None),
            _ => {
                let setback = Setback::parse(&reply, &link.address);
                (reply, setback)
            }
        }))
    }

    /// Gives the client a job's reply, if all of its parts have theirs.
    async fn deliver(&mut self, job: usize) -> io::Result<bool> {
        let job = &self.batch.jobs[job];
        let parts = &mut self.batch.parts[job.parts.clone()];
        if !parts.iter().all(|part| matches!(part.progress, Progress::Answered(_))) {
            return Ok(false);
        }
        let mut replies = parts.iter_mut().filter_map(|part| match &mut part.progress {
            Progress::Answered(reply) => Some(mem::take(reply)),
            _ => None,
        });
        let reply = match job.merge {
            Merge::Kept => return Ok(true),
            Merge::Only => replies.next().unwrap_or_default(),
            merge => merge.apply(&replies.collect::<Vec<_>>(), &job.order),
        };
        self.client.send(&reply).await.map(|()| true)
    }
}
