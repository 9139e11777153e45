//! Caches in pods, which come and go.

use hotkey_tests::{Agent, Host, Load, Process, eventually};

use crate::startup::assert_refuses;

/// The agent sees every namespace of the machine, and must find only this test's.
const PORT: u16 = 16_391;

fn pod(node: &Host, number: u8) -> Process {
    let (pod, link) = (Host::isolated(), format!("pod{number}"));
    node.wire(&link, &pod, "eth0");
    node.run(&format!("ip link set {link} master bridge"));
    pod.assign("eth0", number);
    let script = format!(
        "echo redis-0 > /proc/sys/kernel/hostname; exec redis-server --port {PORT} --save '' --protected-mode no"
    );
    Process::spawn(pod.command_line("unshare --uts sh -c").arg(script))
}

#[test]
fn pods_are_found_told_apart_mitigated_and_released() {
    let node = Host::isolated();
    node.run("ip link add bridge up type bridge");
    node.assign("bridge", 1);
    let first = pod(&node, 2);
    let mut command = node.command_line(
        "setpriv --bounding-set=-all,+bpf,+net_admin,+perfmon,+sys_admin,+sys_ptrace",
    );
    command.arg(Agent::binary()).args(
        format!("run --discover --steer --threshold 100 --cache redis://127.0.0.1:{PORT}")
            .split(' '),
    );
    let agent = Agent::spawn(&node, &mut command).expecting("the feed is down");
    let await_caches = |numbers: &[u8]| {
        let names = || {
            let caches = agent.get("/status")["caches"].take();
            caches.as_array().unwrap().iter().map(|it| it["name"].clone()).collect::<Vec<_>>()
        };
        let expected: Vec<_> =
            numbers.iter().map(|it| format!("redis-{PORT}/redis-0:192.0.2.{it}")).collect();
        eventually(names, |names| *names == expected);
        expected
    };
    await_caches(&[2]);
    let second = pod(&node, 3);
    let names = await_caches(&[2, 3]);

    let load = Load::redis(&node, &format!("192.0.2.3:{PORT}"), "GET hot", 500);
    let entry = agent.await_hot("hot");
    assert_eq!([&entry["cache"], &entry["mitigation_type"]], [&*names[1], "local_cache"]);
    agent.until_hit("hot", || ());
    drop((load, second));
    await_caches(&[2]);
    drop(first);
    await_caches(&[]);
    // A namespace's end of the wire goes when nothing holds the namespace any more.
    eventually(|| node.run("ip link"), |links| !links.contains("pod"));
    eventually(|| agent.process.descriptors(), |all| !all.iter().any(|it| it.contains("bpf")));
}

#[test]
fn the_further_capabilities_are_named() {
    let mut command =
        Host::isolated().command_line("setpriv --bounding-set=-all,+bpf,+net_admin,+perfmon");
    command.arg(Agent::binary()).args(["run", "--discover", "--cache=redis://127.0.0.1:16392"]);
    assert_refuses(&mut command, &["CAP_SYS_ADMIN and CAP_SYS_PTRACE"]);
}
