//! Learns of writes that bypass the proxy, by the server's client tracking.
//!
//! The server reports the next write to each key that this connection has read, whatever the
//! database, and then forgets the key. So a key is read again whenever it is to be cached anew.

use std::{
    collections::VecDeque,
    convert::Infallible,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use hotkey_common::KeyBuf;
use redis::{Cmd, PushKind, Value, cmd};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};

use super::{reply::Framer, request, role::Role};
use crate::{
    dial::Address,
    mitigate::HotKey,
    proxy::{
        Site,
        feed::{self, Errands, Fault, HEARTBEAT, HEARTBEATS_PER_SURVEY, Line, PATIENCE},
    },
};

/// The settings that limit a client's output, and how each starts when it is off.
const OUTPUT_LIMITS: [(&str, &str); 2] =
    [("client-output-buffer-limit", "normal 0 0 "), ("maxmemory-clients", "0")];

enum Awaited {
    Pong,
    IdleTimeout,
    /// By position.
    OutputLimit(usize),
    Watch(Option<Arc<HotKey>>),
}

pub(in crate::proxy) async fn follow_writes(
    site: &Site,
    server: &Address,
    errands: &mut Errands,
) -> Result<Infallible, Fault> {
    let (mut line, is_cluster) = open(site, server).await?;
    site.is_standalone.store(!is_cluster, Relaxed);
    if is_cluster {
        // Without it, a replica redirects the read and tracks nothing.
        call(&mut line, "READONLY", &cmd("READONLY")).await?;
    }
    call(&mut line, "CLIENT TRACKING", cmd("CLIENT").arg(&["TRACKING", "ON"])).await?;
    // A router's clients are not owed a redirection, and many routers would burden a node.
    let is_node = is_cluster && site.atlas.is_none();
    let role = if is_node { Some(Role::open(site, server).await?) } else { None };
    feed::announce(site, server);
    tokio::select! {
        ended = listen(site, line, errands) => ended,
        Some(ended) = async { Some(role?.follow(site).await) } => ended,
    }
}

async fn listen(site: &Site, mut line: Line, errands: &mut Errands) -> Result<Infallible, Fault> {
    let (mut awaited, mut last_heard) = (VecDeque::new(), Instant::now());
    let (mut heartbeats, mut beat, mut may_survey) = (interval(HEARTBEAT), 0, true);
    heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
    loop {
        tokio::select! {
            biased;
            value = receive(&mut line) => {
                last_heard = Instant::now();
                match value? {
                    Value::Push { kind: PushKind::Invalidate, data } => invalidate(site, &data),
                    Value::Push { .. } => {}
                    reply => match (awaited.pop_front().ok_or(Fault::Garbled)?, reply) {
                        // A key that does not exist can change nodes without a report.
                        (Awaited::Watch(_), Value::Int(0)) if !site.is_standalone.load(Relaxed) => {}
                        (Awaited::Watch(Some(hot)), Value::Int(_)) => hot.watch(),
                        (Awaited::IdleTimeout, reply) => match field(&reply, "timeout") {
                            Some(seconds) => site.set_idle_timeout(seconds),
                            None => may_survey = false,
                        },
                        (Awaited::OutputLimit(at), reply) => note_output_limit(site, at, &reply),
                        // A key that the agent may not read stays unwatched, and so uncached.
                        _ => {}
                    },
                }
            }
            Some(errand) = errands.recv() => {
                line.send(&errand.request).await?;
                awaited.push_back(Awaited::Watch(errand.watches.map(|(hot, _)| hot)));
            }
            _ = heartbeats.tick() => {
                if !awaited.is_empty() && last_heard.elapsed() > PATIENCE {
                    return Err(Fault::Silent);
                }
                if may_survey && beat % HEARTBEATS_PER_SURVEY == 0 {
                    line.send(b"CONFIG GET timeout\r\n").await?;
                    awaited.push_back(Awaited::IdleTimeout);
                    for (at, (name, _)) in OUTPUT_LIMITS.iter().enumerate() {
                        line.send(format!("CONFIG GET {name}\r\n").as_bytes()).await?;
                        awaited.push_back(Awaited::OutputLimit(at));
                    }
                } else {
                    line.send(b"PING\r\n").await?;
                    awaited.push_back(Awaited::Pong);
                }
                beat += 1;
            }
        }
    }
}

/// Also tells whether the server is part of a cluster.
pub(super) async fn open(site: &Site, server: &Address) -> Result<(Line, bool), Fault> {
    let (mut line, login) = (Line::open(site, server).await?, &site.cache.login);
    if let Some(password) = &login.password {
        call(&mut line, "AUTH", cmd("AUTH").arg(&login.user).arg(password)).await?;
    }
    let greeting = ["3", "SETNAME", "hotkey-agent"];
    let hello = call(&mut line, "HELLO", cmd("HELLO").arg(&greeting)).await?;
    Ok((line, field::<String>(&hello, "mode").is_none_or(|mode| mode == "cluster")))
}

pub(super) async fn call(
    line: &mut Line,
    name: &'static str,
    command: &Cmd,
) -> Result<Value, Fault> {
    line.send(&command.get_packed_command()).await?;
    match timeout(PATIENCE, receive(line)).await.map_err(|_| Fault::Silent)?? {
        Value::ServerError(error) => {
            let code = error.code().escape_default().to_string();
            Err(match name == "AUTH" || code == "NOAUTH" || code == "DENIED" {
                true => Fault::Credentials(code),
                false => Fault::Refused(name, code),
            })
        }
        reply => Ok(reply),
    }
}

pub(super) async fn receive(line: &mut Line) -> Result<Value, Fault> {
    let measure = |input: &[u8]| {
        let mut framer = Framer::default();
        match framer.advance(input) {
            Ok(len) => Ok((!framer.is_inside()).then_some(len)),
            Err(request::Fault::Incomplete) => Ok(None),
            Err(request::Fault::Malformed) => Err(Fault::Garbled),
        }
    };
    redis::parse_redis_value(line.receive(measure).await?).map_err(|_| Fault::Garbled)
}

fn field<T: redis::FromRedisValue>(map: &Value, name: &str) -> Option<T> {
    let is_named = |key: &Value| matches!(key, Value::BulkString(key) if key == name.as_bytes());
    let (_, value) = map.as_map_iter()?.find(|(key, _)| is_named(key))?;
    redis::from_redis_value_ref(value).ok()
}

/// A server that lacks the setting answers with an empty map.
fn note_output_limit(site: &Site, at: usize, reply: &Value) {
    let (name, off) = OUTPUT_LIMITS[at];
    let is_off = matches!(reply, Value::Map(_))
        && field::<String>(reply, name).is_none_or(|value| value.starts_with(off));
    site.pooling.iter().for_each(|pooling| pooling.is_unlimited[at].store(is_off, Relaxed));
}

fn invalidate(site: &Site, data: &[Value]) {
    // A null stands for `FLUSHDB` or `FLUSHALL`, after which the server tracks nothing.
    let Some(Value::Array(keys)) = data.first() else {
        return site.shield.reset_feed(true);
    };
    let hot = site.shield.hot_keys();
    for key in keys {
        if let Value::BulkString(key) = key
            && let Some(hot) = hot.get(&site.shield.tag(&KeyBuf::new(key)))
        {
            hot.unwatch();
        }
    }
}
