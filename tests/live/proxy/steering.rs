//! `--steer`, and what the proxy must not open to the network.

use std::io::ErrorKind;

use hotkey_tests::{Agent, Client, Host, Server, eventually, resp};

use super::{OK, get};
use crate::startup::assert_refuses;

const STEER: &str = "--cache redis://127.0.0.1 --steer";
const PONG: &str = "+PONG\r\n";

fn connections(agent: &Agent) -> f64 {
    agent.metric("hotkey_proxy_connections")
}

#[test]
fn every_kernel_steers_new_connections_and_lets_go_when_the_agent_dies() {
    let (host, application) = Host::pair();
    let _redis = Server::redis(&host);
    let mut earlier = application.connect("192.0.2.1:6379");
    let mut agent = Agent::start(&host, STEER).expecting("the feed is down");
    let routes = [
        (&application, "192.0.2.1:6379"),
        (&application, "[2001:db8::1]:6379"),
        (&host, "127.0.0.1:6379"),
        (&host, "[::1]:6379"),
    ];
    let mut clients = routes.map(|(from, address)| from.connect(address));
    clients.iter_mut().chain([&mut earlier]).for_each(|it| assert_eq!(it.call("SET k 1"), OK));
    assert_eq!(connections(&agent), 4.0);
    assert!(clients[0].call("CLIENT INFO").contains(" addr=192.0.2.1:"));
    assert_eq!(agent.totals()["keys"], 5);

    agent.kill();
    assert_eq!(clients[0].rest(), b"");
    assert_eq!(earlier.call("PING"), PONG);
    routes.iter().for_each(|(from, address)| assert_eq!(from.connect(address).call("PING"), PONG));
}

#[test]
fn memcached_is_steered_and_mitigated_without_the_probe() {
    let (host, application) = Host::pair();
    let _memcached = Server::memcached(&host);
    let agent =
        Agent::start(&host, "--cache memcached://localhost --steer --attach none --threshold 20");
    let mut client = application.connect("192.0.2.1:11211");
    let hit_ratio = || {
        (0..10).for_each(|_| assert_eq!(get(&mut client, "hot"), "END\r\n"));
        agent.request("GET /hotkeys/hot/stats", &[], "").json()["local_cache_hit_ratio"].as_f64()
    };
    eventually(hit_ratio, |ratio| *ratio > Some(0.5));
}

#[test]
fn a_server_bound_to_loopback_stays_closed_to_other_hosts() {
    let (host, application) = Host::pair();
    // Started first, the agent does not know yet where the server will listen.
    let early = Agent::start(&host, &format!("{STEER} --proxy 0.0.0.0:7000"));
    let early = early.expecting("the feed is down").expecting("cannot reach the server");
    let _redis = Server::redis_with(&host, 6379, "--bind 127.0.0.1");
    let ping = |from: &Host, address| from.enter(|| Client::connect(address)?.try_call("PING"));
    eventually(|| ping(&host, "127.0.0.1:6379").is_ok(), |&is_served| is_served);
    for address in ["192.0.2.1:6379", "[2001:db8::1]:6379", "192.0.2.1:7000"] {
        assert!(ping(&application, address).is_err(), "{address}");
    }
    assert_eq!(ping(&host, "127.0.0.1:7000").unwrap(), PONG);
    drop(early);

    // A client that tries IPv6 first must be refused there, or it would not go on to IPv4.
    let agent = Agent::start(&host, STEER);
    for (from, address) in [(&application, "192.0.2.1:6379"), (&host, "[::1]:6379")] {
        assert_eq!(ping(from, address).unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
    let mut local = host.connect("127.0.0.1:6379");
    assert_eq!((local.call("PING"), connections(&agent)), (PONG.into(), 1.0));
}

#[test]
fn protected_mode_still_refuses_other_hosts() {
    let (host, application) = Host::pair();
    let _redis = Server::redis_with(&host, 6379, "--protected-mode yes");
    host.run("sysctl -w net.ipv4.conf.eth0.route_localnet=1");
    host.run(
        "nft add table nat ; add chain nat in { type nat hook prerouting priority -100 ; } ; \
              add rule nat in tcp dport 8000 dnat to 127.0.0.1:6379",
    );
    let agent = Agent::start(&host, &format!("{STEER} --proxy [::]:7000"));
    agent.promote("hot", "local_cache");
    let mut local = host.connect("127.0.0.1:6379");
    local.call("SET hot secret");
    (0..20).for_each(|_| local.repeat("GET hot", 5));
    for address in [
        "192.0.2.1:6379",
        "[2001:db8::1]:6379",
        "192.0.2.1:7000",
        "[2001:db8::1]:7000",
        "192.0.2.1:8000",
    ] {
        assert!(application.connect(address).reply().starts_with(b"-DENIED"), "{address}");
    }
}

#[test]
fn a_setting_that_cannot_work_is_refused() {
    let host = Host::isolated();
    let _redis = Server::redis(&host);
    let _first = Agent::start(&host, &format!("{STEER} --api 127.0.0.1:0"));
    let cases = [
        (STEER, "another agent already steers port 6379"),
        ("--steer", "add --cache"),
        ("--proxy 127.0.0.1:7000", "exactly one --cache"),
        ("--cache redis://127.0.0.1 --proxy 0.0.0.0:6379", "use --steer"),
        ("--cache redis://192.0.2.9 --steer", "needs the server on this host"),
        ("--cache redis://127.0.0.1 --proxy 127.0.0.1:9750", "with --proxy"),
    ];
    for (flags, expected) in cases {
        assert_refuses(&mut Agent::command(&host, &format!("run {flags}")), &[expected]);
    }
}

#[test]
fn clients_are_refused_while_the_server_is_down_and_come_back_to_the_proxy() {
    let (host, application) = Host::pair();
    let redis = Server::redis(&host);
    let flags = format!("{STEER} --attach none");
    let agent = Agent::start(&host, &flags).expecting("the feed is down").expecting("cannot reach");
    drop(redis);
    // A health check that only connects must find the server down.
    await_refusal(&application, "192.0.2.1:6379");
    let _redis = Server::redis(&host);
    let mut client = await_admission(&application, "192.0.2.1:6379");
    assert_eq!(client.call("PING"), PONG);
    eventually(|| connections(&agent), |&count| count == 1.0);
}

#[test]
fn no_client_gets_past_the_proxy_while_the_server_binds_one_address_after_another() {
    let (host, application) = Host::pair();
    let redis = Server::redis(&host);
    let flags = format!("{STEER} --attach none");
    let _agent =
        Agent::start(&host, &flags).expecting("the feed is down").expecting("cannot reach");
    drop(redis);
    await_refusal(&application, "192.0.2.1:6379");
    let _redis = Server::redis_with(&host, 6379, "--bind ::");
    let mut first = await_admission(&application, "[2001:db8::1]:6379");
    first.send(resp(["CONFIG", "SET", "bind", ":: 0.0.0.0"]));
    assert_eq!(first.reply(), OK.as_bytes());
    let seen_as = await_admission(&application, "192.0.2.1:6379").call("CLIENT INFO");
    assert!(seen_as.contains(" addr=192.0.2.1:"), "{seen_as}");
}

fn await_refusal(from: &Host, address: &str) {
    let failure = || from.enter(|| Client::connect(address)).err().map(|it| it.kind());
    eventually(failure, |&it| it == Some(ErrorKind::ConnectionRefused));
}

fn await_admission(from: &Host, address: &str) -> Client {
    let mut client = None;
    let connect = || {
        client = from.enter(|| Client::connect(address)).ok();
        client.is_some()
    };
    eventually(connect, |&is_in| is_in);
    client.unwrap()
}
