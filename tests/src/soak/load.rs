//! Clients that check every reply against the ledger.

use std::{
    io::{self, Write},
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::Duration,
};

use super::ledger::{Cache, KEYS, Ledger, value};
use crate::{Client, Host, resp};

/// They take the caches in turn.
pub(super) const WORKERS: usize = 4;
const WRITERS: usize = WORKERS / Cache::ALL.len();
const CONNECTIONS: usize = 8;
const HOT_KEYS: usize = 4;

/// A request for a key, with the version that it writes or the least that it may find.
#[derive(Clone, Copy)]
enum Request {
    Get { key: usize, floor: u64, life: u64 },
    Set { key: usize, version: u64 },
    Increment { key: usize, floor: u64 },
}

struct Connection<'a> {
    client: Client,
    cache: Cache,
    ledger: &'a Ledger,
    /// The server's, when it was opened.
    life: u64,
}

pub(super) fn work(
    worker: usize,
    ledger: &Ledger,
    mut random: fastrand::Rng,
    is_over: &AtomicBool,
) {
    let (cache, writer) = (Cache::ALL[worker % 2], worker / 2);
    let mut connections = Vec::new();
    while !is_over.load(SeqCst) {
        if connections.len() < CONNECTIONS {
            connections.extend(Connection::open("192.0.2.1", cache, ledger));
        }
        let mut batches = Vec::new();
        for (position, connection) in connections.iter_mut().enumerate() {
            // Writes to one key on two connections could arrive in either order.
            let owner = writer * CONNECTIONS + position;
            let depth = if random.u8(..4) == 0 { random.usize(2..12) } else { 1 };
            let batch: Vec<_> = (0..depth).map(|_| connection.draw(owner, &mut random)).collect();
            batches.push(connection.send(&batch).map(|()| batch));
        }
        let mut batches = batches.into_iter();
        connections.retain_mut(|connection| {
            let batch = batches.next().expect("one for each");
            let outcome =
                batch.and_then(|it| it.into_iter().try_for_each(|it| connection.check(it)));
            if let Err(error) = &outcome {
                assert!(
                    !ledger.has_lasted(cache, connection.life),
                    "{cache:?} is up, but: {error}"
                );
                ledger.unanswered.fetch_add(1, SeqCst);
            }
            outcome.is_ok() && random.u16(..500) > 0
        });
        thread::sleep(Duration::from_millis(1));
    }
}

/// Reads every key and counter, once the load has stopped.
pub(super) fn audit(host: &Host, ledger: &Ledger) {
    for cache in Cache::ALL {
        let connection = host.enter(|| Connection::open("127.0.0.1", cache, ledger));
        let mut connection = connection.expect("the server is up");
        (0..KEYS).try_for_each(|key| connection.read(key)).expect("the server is up");
        for (key, counter) in ledger.counters.iter().enumerate().filter(|_| cache == Cache::Redis) {
            let (name, floor) = (format!("counter:{key}"), counter.acknowledged.load(SeqCst));
            let reply = connection.client.call(&format!("GET {name}"));
            let value = reply.lines().nth(1).map_or(0, number);
            counter.check(&name, value, floor);
            // Increments that were lost unanswered must not hide one that is applied twice later.
            counter.sent.store(value, SeqCst);
            counter.acknowledged.store(value, SeqCst);
        }
    }
    ledger.tickets.lock().expect("no worker has failed").clear();
}

impl<'a> Connection<'a> {
    fn open(host: &str, cache: Cache, ledger: &'a Ledger) -> Option<Self> {
        let (life, client) = (ledger.life(cache), Client::connect(&cache.address(host)));
        assert!(client.is_ok() || !ledger.has_lasted(cache, life), "{cache:?} is up, but refuses");
        Some(Self { client: client.ok()?, cache, ledger, life })
    }

    fn read(&mut self, key: usize) -> io::Result<()> {
        let request = self.get(key);
        self.send(&[request]).and_then(|()| self.check(request))
    }

    fn get(&self, key: usize) -> Request {
        let bounds = &self.ledger.keys[self.cache as usize][key];
        let life = bounds.life.load(SeqCst);
        Request::Get { key, floor: bounds.acknowledged.load(SeqCst), life }
    }

    fn draw(&self, owner: usize, random: &mut fastrand::Rng) -> Request {
        let hot = (self.ledger.focus.load(SeqCst) + random.usize(..HOT_KEYS)) % KEYS;
        let key = if random.bool() { hot } else { random.usize(..KEYS) };
        match random.u8(..10) {
            0 if self.cache == Cache::Redis => {
                let key = key - key % HOT_KEYS;
                let counter = &self.ledger.counters[key];
                counter.sent.fetch_add(1, SeqCst);
                Request::Increment { key, floor: counter.acknowledged.load(SeqCst) + 1 }
            }
            ..8 if key % (WRITERS * CONNECTIONS) == owner => {
                let sent = &self.ledger.keys[self.cache as usize][key].sent;
                Request::Set { key, version: sent.fetch_add(1, SeqCst) + 1 }
            }
            _ => self.get(key),
        }
    }

    fn send(&mut self, batch: &[Request]) -> io::Result<()> {
        let encode = |request: &Request| match (self.cache, *request) {
            (Cache::Redis, Request::Get { key, .. }) => resp(["GET", &format!("key:{key}")]),
            (Cache::Redis, Request::Set { key, version }) => {
                resp(["SET", &format!("key:{key}"), &value(key, version)])
            }
            (_, Request::Increment { key, .. }) => resp(["INCR", &format!("counter:{key}")]),
            (Cache::Memcached, Request::Get { key, .. }) => format!("get key:{key}\r\n").into(),
            (Cache::Memcached, Request::Set { key, version }) => {
                let value = value(key, version);
                format!("set key:{key} 0 0 {}\r\n{value}\r\n", value.len()).into()
            }
        };
        self.client.socket().write_all(&batch.iter().flat_map(encode).collect::<Vec<_>>())
    }

    fn check(&mut self, request: Request) -> io::Result<()> {
        let (ledger, cache, head) = (self.ledger, self.cache, self.client.try_line()?);
        let keys = &ledger.keys[cache as usize];
        match request {
            _ if head.starts_with("-LOADING") => return Err(io::Error::other(head)),
            Request::Get { key, floor, life } if ["$-1", "END"].contains(&&*head) => {
                let is_lost = cache == Cache::Memcached && !ledger.has_lasted(cache, life);
                assert!(floor == 0 || is_lost, "{cache:?} has lost version {floor} of key {key}");
            }
            Request::Get { key, floor, .. } => {
                let found = self.client.try_line()?;
                let version = number(found.split(':').next().unwrap_or_default());
                assert_eq!(found, value(key, version));
                keys[key].check(&format!("{cache:?}'s key {key}"), version, floor);
                if cache == Cache::Memcached {
                    assert_eq!(head, format!("VALUE key:{key} 0 {}", found.len()));
                    assert_eq!(self.client.try_line()?, "END");
                }
            }
            Request::Set { key, version } => {
                assert!(["+OK", "STORED"].contains(&&*head), "{head}");
                keys[key].acknowledged.store(version, SeqCst);
                keys[key].life.store(self.life, SeqCst);
            }
            Request::Increment { key, floor } => {
                let (counter, ticket) =
                    (&ledger.counters[key], number(head.trim_start_matches(':')));
                counter.check(&format!("counter {key}"), ticket, floor);
                counter.acknowledged.fetch_max(ticket, SeqCst);
                let is_new =
                    ledger.tickets.lock().expect("no worker has failed").insert((key, ticket));
                assert!(is_new, "counter {key} gave {ticket} twice");
            }
        }
        ledger.replies.fetch_add(1, SeqCst);
        Ok(())
    }
}

#[track_caller]
fn number(text: &str) -> u64 {
    text.parse().unwrap_or_else(|_| panic!("{text:?} is no number"))
}
