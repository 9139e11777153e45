//! Clients that come through the proxy.

mod automatic;
mod clients;
mod combine;
mod consistency;
mod differential;
mod limits;
mod memcached;
mod pool;
mod redis;
mod redis_access;
mod redis_modes;
mod steering;
mod write_behind;

use hotkey_tests::{Client, Proxied};

const OK: &str = "+OK\r\n";

fn bulk(value: &str) -> String {
    format!("${}\r\n{value}\r\n", value.len())
}

/// Has the key `hot` cached with the value `1`, and returns the client that read it.
#[track_caller]
fn warm(redis: &Proxied) -> Client {
    let mut client = redis.client();
    assert_eq!(client.call("SET hot 1"), OK);
    redis.agent.promote("hot", "local_cache");
    assert_eq!(redis.until_hit("hot", || client.call("GET hot")), bulk("1"));
    client
}

/// As [`warm`], for memcached.
#[track_caller]
fn warm_memcached(memcached: &Proxied) -> Client {
    let mut client = memcached.client();
    client.exchange("set hot 0 0 1\r\n1\r\n", "STORED\r\n");
    memcached.agent.promote("hot", "local_cache");
    assert_eq!(
        memcached.until_hit("hot", || get(&mut client, "hot")),
        item("hot", "1") + "END\r\n"
    );
    client
}

#[track_caller]
fn get(client: &mut Client, keys: &str) -> String {
    client.exchange(format!("get {keys}\r\n"), "END\r\n")
}

fn item(key: &str, value: &str) -> String {
    format!("VALUE {key} 0 {}\r\n{value}\r\n", value.len())
}
