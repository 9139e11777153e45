//! The agent at the limits of its tables, of the API and of its descriptors, under a memory cap.

use hotkey_tests::{Agent, Client, Host, Load, Server, eventually, resp};

const FULL: &str = "-ERR max number of clients reached\r\n";

fn capped(host: &Host, flags: &str) -> Agent {
    let agent = Agent::start(host, flags);
    agent.process.cap_memory();
    agent
}

#[test]
fn more_connections_than_the_flow_table_holds_are_joined_again() {
    let (host, application) = Host::pair();
    let _redis = Server::redis(&host);
    let agent = capped(&host, "--max-flows 256");
    let mut clients: Vec<_> = (0..900).map(|_| application.connect("192.0.2.1:6379")).collect();
    clients.iter_mut().for_each(|client| client.repeat("GET k", 2));
    assert_eq!(agent.totals()["keys"], 1800);

    // The second half of a command means nothing to a flow that has been forgotten.
    clients.iter_mut().for_each(|client| client.send("*2\r\n$3\r\nGET\r\n"));
    clients.iter_mut().for_each(|client| drop(client.exchange("$1\r\nk\r\n", "$-1\r\n")));
    let totals = agent.totals();
    let missed = 2700 - totals["keys"].as_u64().unwrap();
    assert!(missed > 0 && totals["unparsed_bytes"].as_u64().unwrap() >= missed, "{totals}");
}

#[test]
fn more_busy_keys_than_candidates_are_counted_as_refused_and_a_hotter_one_still_gets_in() {
    let host = Host::isolated();
    let _redis = Server::redis(&host);
    let agent = capped(&host, "--threshold 5000");
    let mut client = host.connect("127.0.0.1:6379");
    let mut ask = |keys: std::ops::Range<u32>, times: usize| {
        for key in keys.map(|key| key.to_string()) {
            client.send(resp([vec!["EXISTS"], vec![&key; times]].concat()));
            client.reply();
        }
    };
    let refused = || {
        ask(0..6000, 1500);
        agent.get("/status")["sketch"]["refused_requests"].as_u64().unwrap()
    };
    eventually(refused, |&count| count > 0);
    ask(7000..7001, 100_000);
    agent.await_hot("7000");
}

#[test]
fn the_api_refuses_a_huge_body_and_outlasts_idle_connections() {
    let host = Host::isolated();
    let agent = capped(&host, "--attach none --cache redis://127.0.0.1");
    let connect = || host.connect(agent.api());
    let mut uploader = connect();
    uploader.send("POST /hotkeys/k/promote HTTP/1.1\r\nHost: localhost\r\n");
    uploader.send("Content-Type: application/json\r\nContent-Length: 10000000000\r\n\r\n");
    assert!(uploader.exchange([b' '; 66_000], "\r\n").starts_with("HTTP/1.1 413"));

    let mut listener = connect();
    listener.exchange("GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n", "\r\n\r\n");
    let before = agent.process.descriptors().len();
    let mut idlers: Vec<_> = (0..700).map(|_| connect()).collect();
    assert_eq!(idlers[0].rest(), b"");
    agent.promote("k", "none");
    listener.exchange("", "promoted");
    eventually(|| agent.process.descriptors().len(), |&count| count <= before + 2 * 256);
}

#[test]
fn clients_are_turned_away_while_descriptors_are_left_for_the_api() {
    let host = Host::isolated();
    let _redis = Server::redis(&host);
    let agent = capped(&host, "--cache redis://127.0.0.1 --steer");
    agent.process.limit("nofile", 200);
    let greet = |client: &mut Client| client.call("PING");
    let mut clients = Vec::new();
    let connect = || {
        let mut client = host.connect("127.0.0.1:6379");
        let reply = greet(&mut client);
        clients.push(client);
        reply
    };
    eventually(connect, |reply| reply == FULL);
    let _idlers: Vec<_> = (0..100).map(|_| host.connect(agent.api())).collect();
    assert_eq!(agent.metric("hotkey_proxy_refused_connections_total"), 1.0);
    assert_eq!(greet(&mut clients[0]), "+PONG\r\n");
    clients.clear();
    eventually(|| greet(&mut host.connect("127.0.0.1:6379")), |reply| reply == "+PONG\r\n");
}

#[test]
fn an_agent_without_any_descriptor_serves_on_and_recovers() {
    // With `--discover` the agent sees every namespace, and must find only this test's.
    for (port, flags) in [(6379, ""), (16_393, "--discover")] {
        let (host, address) = (Host::isolated(), format!("127.0.0.1:{port}"));
        let _redis = Server::redis_with(&host, port, "");
        let agent = capped(&host, &format!("--cache redis://{address} --steer {flags}"));
        eventually(|| agent.process.log(), |log| log.contains("steering"));
        let mut client = host.connect(&address);
        client.repeat("PING", 1);

        agent.process.limit("nofile", 16);
        host.wire("new", &Host::isolated(), "eth0");
        let mut newcomer = host.connect(&address);
        newcomer.send("PING\r\n");
        let parts = ["the probe is degraded", "cannot accept a client", "cannot look for caches"];
        let load = || {
            client.repeat("GET hot", 100);
            agent.process.log()
        };
        eventually(load, |log| {
            parts[..2 + usize::from(port != 6379)].iter().all(|it| log.contains(it))
        });

        agent.process.limit("nofile", 4096);
        assert_eq!(newcomer.reply(), b"+PONG\r\n");
        let load_later = Load::redis(&host, &address, "GET later", 2000);
        agent.await_hot("later");
        eventually(|| agent.get("/status")["health"]["probe"].take(), |it| it["state"] == "ok");
        drop((load_later, agent.expecting("Too many open files")));
    }
}
