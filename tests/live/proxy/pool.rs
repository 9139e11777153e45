//! Lookups that go out on another client's connection.

use std::{net::Shutdown, thread};

use hotkey_tests::{Client, Proxied, eventually};
use nix::sys::signal::Signal;

use super::{OK, bulk};

/// Enough that each worker has several.
fn crowd(redis: &Proxied) -> Vec<Client> {
    let count = 8 * thread::available_parallelism().unwrap().get();
    let admit = |_| {
        let mut client = redis.client();
        client.repeat("PING", 1);
        client
    };
    let mut direct = redis.direct();
    eventually(|| direct.calls("config|get"), |&calls| calls >= 3);
    (0..count).map(admit).collect()
}

/// Each client may pool for the next half second.
fn renew(clients: &mut [Client]) {
    clients.iter_mut().for_each(|client| client.send("GET none\r\n"));
    clients.iter_mut().for_each(|client| drop(client.reply()));
}

/// The agent finds all that `send` does waiting.
fn at_once(redis: &Proxied, send: impl FnOnce()) {
    redis.agent.process.pause();
    send();
    redis.agent.process.signal(Signal::SIGCONT);
}

fn send_at_once(redis: &Proxied, clients: &mut [Client], request: impl Fn(usize) -> String) {
    at_once(redis, || (0..).zip(clients).for_each(|(number, it)| it.send(request(number))));
}

fn pooled(redis: &Proxied) -> f64 {
    redis.agent.metric("hotkey_proxy_pooled_reads_total")
}

#[test]
fn each_client_gets_its_own_replies_as_its_own_user_database_and_protocol() {
    let redis = Proxied::redis("", "");
    let mut direct = redis.direct();
    direct.call("ACL SETUSER low on nopass +@all ~none");
    direct.call("SET k zero");
    direct.call("SELECT 1");
    direct.call("SET k one");
    let kinds = [
        ("PING", "$4\r\nzero\r\n$-1\r\n"),
        ("SELECT 1", "$3\r\none\r\n$-1\r\n"),
        ("HELLO 3", "$4\r\nzero\r\n_\r\n"),
        ("AUTH low x", "-NOPERM"),
        ("MULTI", "+QUEUED\r\n+QUEUED\r\n"),
    ];
    let mut clients: Vec<_> = kinds.iter().flat_map(|_| crowd(&redis)).collect();
    let kind = |number: usize| kinds[number % kinds.len()];
    clients.iter_mut().enumerate().for_each(|(number, it)| drop(it.call(kind(number).0)));
    renew(&mut clients);
    send_at_once(&redis, &mut clients, |_| "GET k\r\nGET missing\r\n".into());
    for (number, client) in clients.iter_mut().enumerate() {
        let replies = String::from_utf8([client.reply(), client.reply()].concat()).unwrap();
        assert!(replies.starts_with(kind(number).1), "{replies} after {}", kind(number).0);
    }
    assert!(pooled(&redis) > 0.0);
}

#[test]
fn a_write_does_not_overtake_a_lookup_that_rides() {
    let redis = Proxied::redis("", "--coalesce-wait 1m");
    let mut clients = crowd(&redis);
    renew(&mut clients);
    redis.server.process.pause();
    send_at_once(&redis, &mut clients, |number| format!("GET {number}\r\n"));
    eventually(|| pooled(&redis), |&count| count > 0.0);
    (0..).zip(&mut clients).for_each(|(number, it)| it.send(format!("SET {number} 1\r\n")));
    redis.server.process.signal(Signal::SIGCONT);
    for client in &mut clients {
        assert_eq!([client.reply(), client.reply()].concat(), b"$-1\r\n+OK\r\n");
    }
    drop(redis.agent.expecting("the feed is down"));
}

#[test]
fn passengers_ask_for_themselves_when_their_carrier_is_killed_or_cut_off() {
    for (flags, is_killed) in [("--coalesce-wait 1m", true), ("", false)] {
        let redis = Proxied::redis("", flags);
        let (mut clients, mut direct) = (crowd(&redis), redis.direct());
        let info = clients[0].call("CLIENT INFO");
        let address = info.split(' ').find_map(|it| it.strip_prefix("addr=")).unwrap();
        let port = address.rsplit(':').next().unwrap();
        renew(&mut clients);
        redis.host.run(&format!(
            "nft add table ip t ; add chain ip t c {{ type filter hook input priority 0 ; }} ; \
             add rule ip t c tcp sport {port} drop"
        ));
        // The first to ask carries the others.
        send_at_once(&redis, &mut clients, |_| "GET k\r\n".into());
        eventually(|| pooled(&redis), |&count| count > 0.0);
        if is_killed {
            assert_eq!(direct.call(&format!("CLIENT KILL {address}")), OK);
        }
        clients[1..].iter_mut().for_each(|client| assert_eq!(client.reply(), b"$-1\r\n"));
    }
}

#[test]
fn large_replies_arrive_whole_past_a_client_that_does_not_read() {
    let redis = Proxied::redis("", "--coalesce-wait 1m");
    redis.agent.process.cap_memory();
    let (mut clients, value) = (crowd(&redis), "v".repeat(8 << 20));
    redis.direct().call(&format!("SET k {value}"));
    renew(&mut clients);
    send_at_once(&redis, &mut clients, |_| "GET k\r\n".into());
    for client in clients.iter_mut().rev() {
        assert!(client.reply() == bulk(&value).as_bytes());
    }
    assert!(pooled(&redis) > 0.0);
}

#[test]
fn nothing_is_pooled_if_that_is_turned_off_or_the_server_limits_output() {
    let limited = "--client-output-buffer-limit normal 1mb 0 0";
    for (arguments, flags) in
        [("", "--pool-reads=false"), (limited, ""), ("--maxmemory-clients 1gb", "")]
    {
        let redis = Proxied::redis(arguments, flags);
        let mut clients = crowd(&redis);
        renew(&mut clients);
        send_at_once(&redis, &mut clients, |_| "GET k\r\n".into());
        clients.iter_mut().for_each(|client| assert_eq!(client.reply(), b"$-1\r\n"));
        assert_eq!(pooled(&redis), 0.0);
    }
}

#[test]
fn a_carrier_that_has_said_all_still_gets_its_reply() {
    let redis = Proxied::redis("", "");
    let (mut clients, value) = (crowd(&redis), "v".repeat(100_000));
    redis.direct().call(&format!("SET k {value}"));
    renew(&mut clients);
    at_once(&redis, || {
        clients[0].send("GET none\r\n");
        clients[0].socket().shutdown(Shutdown::Write).unwrap();
        clients[1..].iter_mut().for_each(|client| client.send("GET k\r\n"));
    });
    assert_eq!(clients[0].rest(), b"$-1\r\n");
    assert!(pooled(&redis) > 0.0);
}

#[test]
fn a_client_that_was_let_in_only_while_there_was_no_password_gains_nothing() {
    let redis = Proxied::redis("", "");
    let mut clients = crowd(&redis);
    let (half, mut owner) = (clients.len() / 2, redis.client());
    owner.call("CONFIG SET requirepass secret");
    clients[half..].iter_mut().for_each(|client| *client = redis.client());
    clients[half..].iter_mut().for_each(|it| assert!(it.call("PING").starts_with("-NOAUTH")));
    owner.call("ACL SETUSER default nopass");
    (0..2).for_each(|_| renew(&mut clients));
    owner.call("CONFIG SET requirepass other");
    send_at_once(&redis, &mut clients, |_| "GET k\r\n".into());
    for (number, client) in clients.iter_mut().enumerate() {
        assert_eq!(client.reply().starts_with(b"-NOAUTH"), number >= half);
    }
    drop(redis.agent.expecting("the feed is down"));
}

#[test]
fn a_client_that_pools_is_still_heard_on_its_own_connection() {
    let redis = Proxied::redis("", "");
    let (mut clients, mut direct) = (crowd(&redis), redis.direct());
    renew(&mut clients);
    clients.iter_mut().for_each(|client| client.repeat("PING", 1));
    let last_commands = || {
        send_at_once(&redis, &mut clients, |_| "GET k\r\n".into());
        clients.iter_mut().for_each(|client| drop(client.reply()));
        direct.call("CLIENT LIST").matches(" cmd=get ").count()
    };
    let count = 8 * thread::available_parallelism().unwrap().get();
    eventually(last_commands, |&heard| heard == count);
    assert!(pooled(&redis) > 0.0);
}
