//! Large values, long pipelines and careless clients, under a memory cap.

use std::{io::Write, time::Duration};

use hotkey_tests::{Proxied, eventually, resp};
use nix::sys::signal::Signal;

use super::{OK, bulk, get, item, warm, warm_memcached};

/// The cap is far below what each test would take if the proxy held what passes.
fn capped(rig: Proxied) -> Proxied {
    rig.agent.process.cap_memory();
    rig
}

fn sizes() -> impl Iterator<Item = usize> {
    [16 << 10, 32 << 10, 64 << 10].into_iter().flat_map(|size| size - 45..size + 3)
}

#[test]
fn redis_replies_of_each_size_around_the_buffers_are_intact() {
    let redis = capped(Proxied::redis("", ""));
    let mut client = warm(&redis);
    for size in sizes().chain([8 << 20]) {
        let value = "0123456789".repeat(size / 10 + 1)[..size].to_owned();
        assert_eq!(client.call(&format!("SET hot {value}")), OK);
        for _ in 0..3 {
            client.send("GET hot\r\nPING\r\nGET hot\r\n");
            let replies = [(); 3].map(|()| client.reply()).concat();
            assert!(replies == format!("{0}+PONG\r\n{0}", bulk(&value)).as_bytes(), "size {size}");
        }
    }
}

#[test]
fn memcached_replies_of_each_size_around_the_buffers_are_intact() {
    let memcached = capped(Proxied::memcached("", ""));
    let mut client = warm_memcached(&memcached);
    for size in sizes() {
        let value = "0123456789".repeat(size / 10 + 1)[..size].to_owned();
        client.exchange(format!("set hot 0 0 {size}\r\n{value}\r\n"), "STORED\r\n");
        let expected = item("hot", &value).repeat(2) + "END\r\n";
        assert!((0..3).all(|_| get(&mut client, "hot none hot") == expected), "size {size}");
    }
}

#[test]
fn the_largest_value_is_streamed_both_ways() {
    const SIZE: usize = 512 << 20;
    let redis = capped(Proxied::redis("", ""));
    let (mut client, piece) = (warm(&redis), vec![b'v'; 1 << 20]);
    client.send(format!("*3\r\n$3\r\nSET\r\n$3\r\nhot\r\n${SIZE}\r\n"));
    (0..SIZE / piece.len()).for_each(|_| client.send(&piece));
    assert_eq!(client.exchange("\r\n", "\r\n"), OK);
    client.send("GET hot\r\n");
    let reply = client.reply();
    let value = &reply["$536870912\r\n".len()..reply.len() - 2];
    assert!(value.len() == SIZE && value.chunks(piece.len()).all(|chunk| chunk == piece));
    drop(redis.agent.expecting("the feed is down"));
}

#[test]
fn a_redis_client_may_write_a_huge_pipeline_before_it_reads() {
    const COUNT: usize = 150_000;
    let redis = capped(Proxied::redis("", ""));
    let (mut client, value) = (warm(&redis), "v".repeat(1000));
    client.call(&format!("SET hot {value}"));
    redis.until_hit("hot", || client.call("GET hot"));
    client.send([resp(["GET", "hot"]), resp(["INCR", &"n".repeat(100)])].concat().repeat(COUNT));
    for number in 1..=COUNT {
        assert!(client.reply() == bulk(&value).as_bytes());
        assert_eq!(client.reply(), format!(":{number}\r\n").as_bytes());
    }
    redis.until_hit("hot", || client.call("GET hot"));
}

#[test]
fn a_memcached_client_that_never_reads_is_made_to_wait() {
    let memcached = capped(Proxied::memcached("", ""));
    let mut client = warm_memcached(&memcached);
    client.exchange(format!("set hot 0 0 100000\r\n{}\r\n", "v".repeat(100_000)), "STORED\r\n");
    client.socket().set_write_timeout(Some(Duration::from_secs(1))).unwrap();
    assert!(client.socket().write_all(&b"get hot\r\n".repeat(10_000_000)).is_err());
    assert_eq!(get(&mut memcached.client(), "hot").len(), 100_027);
}

#[test]
fn a_command_with_more_keys_than_the_queue_holds_goes_through() {
    let redis = capped(Proxied::redis("", ""));
    let mut client = warm(&redis);
    assert_eq!(client.call(&format!("DEL {}hot", "k ".repeat(50_000))), ":1\r\n");
    assert_eq!(client.call("GET hot"), "$-1\r\n");
}

#[test]
fn a_client_beyond_the_limit_is_told_and_seats_come_free() {
    let redis = capped(Proxied::redis("", "--max-connections 2"));
    let mut seated = [(); 2].map(|()| redis.client());
    seated.iter_mut().for_each(|client| client.repeat("PING", 1));
    assert_eq!(redis.client().rest(), b"-ERR max number of clients reached\r\n");
    assert_eq!(redis.agent.get("/status")["health"]["proxy"]["state"], "degraded");
    drop(seated);
    eventually(|| redis.agent.metric("hotkey_proxy_connections"), |&count| count == 0.0);
    assert_eq!(redis.client().call("PING"), "+PONG\r\n");
}

#[test]
fn a_request_beyond_the_servers_limits_gets_its_refusal() {
    let redis = capped(Proxied::redis("", ""));
    let requests = [
        "*2\r\n$3\r\nGET\r\n$2000000000\r\n".into(),
        "*3000000000\r\n".into(),
        "*1\r\n".repeat(1000),
        "k".repeat(66_000),
    ];
    for request in requests {
        let [proxied, direct] =
            [redis.client(), redis.direct()].map(|mut it| it.exchange(&request, "\r\n"));
        assert!(direct.starts_with("-ERR Protocol error"), "{direct}");
        assert_eq!(proxied, direct);
    }
}

#[test]
fn a_reply_may_be_nested_as_deeply_as_the_server_can() {
    let redis = capped(Proxied::redis("", ""));
    let script = "local t = {} for _ = 1, 100000 do t = {t} end return t";
    let [proxied, direct] = [warm(&redis), redis.direct()].map(|mut client| {
        client.send(resp(["EVAL", script, "0"]));
        (client.reply(), client.call("GET hot"))
    });
    assert!(direct.0.starts_with(&b"*1\r\n".repeat(1000)) && proxied == direct);
}

#[test]
fn the_waiters_for_a_stalled_fetch_give_up_and_are_counted() {
    const WAITERS: usize = 400;
    let redis = capped(Proxied::redis("", "--coalesce-wait 2s"));
    redis.agent.promote("hot", "coalesce");
    let mut clients: Vec<_> = (0..=WAITERS).map(|_| redis.client()).collect();
    clients.iter_mut().for_each(|client| client.repeat("PING", 1));
    redis.server.process.pause();
    clients.iter_mut().for_each(|client| client.send("GET hot\r\n"));
    eventually(|| redis.outcomes("hot"), |outcomes| outcomes["timed_out"] == WAITERS);
    redis.server.process.signal(Signal::SIGCONT);
    clients.iter_mut().for_each(|client| assert_eq!(client.reply(), b"$-1\r\n"));
    drop(redis.agent.expecting("the feed is down"));
}
