//! Verified load through a steering agent, while all around it goes wrong.
//!
//! A round puts each [fault](faults) to the load once, in random order. Then the load stops, every
//! key is compared with what was acknowledged, and the agent's resources are counted at rest.

mod faults;
mod ledger;
mod load;

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    thread,
    time::{Duration, Instant},
};

use faults::{Fault, Scene};
use ledger::Ledger;

use crate::eventually;

/// The allocator keeps some of what a busy moment took.
const MEMORY_SLACK: u64 = 4 << 20;

/// The state after one round. Counts are since the start.
#[derive(Clone, Copy, Debug)]
pub struct Round {
    /// Replies that were checked.
    pub replies: u64,
    /// Requests whose connection broke when their server was killed.
    pub unanswered: u64,
    /// Reads that the local cache answered.
    pub hits: u64,
    /// Reads that went out on another client's connection.
    pub pooled: u64,
    /// Keys that turned hot.
    pub promotions: u64,
    /// The agent's resident bytes.
    pub memory: u64,
    /// Its open files and sockets.
    pub descriptors: usize,
    /// Those of them that are BPF maps, programs or links.
    pub bpf_objects: usize,
}

/// Runs at least two rounds, and panics at a wrong reply, a lost write or growth.
pub fn run(duration: Duration, seed: u64, mut on_round: impl FnMut(&Round)) -> Vec<Round> {
    let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(seed));
    let (mut scene, ledger) = (Scene::new(), Ledger::default());
    let mut rounds: Vec<Round> = Vec::new();
    while rounds.len() < 2 || start.elapsed() < duration {
        play(&mut scene, &ledger, &mut random);
        load::audit(&scene.cache_host, &ledger);
        scene.agent.await_state("ok");
        eventually(|| scene.agent.metric("hotkey_proxy_connections"), |&count| count == 0.0);
        let has_not_grown = |now: &Round| {
            rounds.first().is_none_or(|first| {
                now.descriptors <= first.descriptors && now.bpf_objects == first.bpf_objects
            })
        };
        let round = eventually(|| take_stock(&scene, &ledger), has_not_grown);
        on_round(&round);
        rounds.push(round);
    }
    let (early, last) = (&rounds[..rounds.len().div_ceil(4)], rounds[rounds.len() - 1]);
    let settled = early.iter().map(|round| round.memory).max().unwrap_or(0);
    assert!(last.memory <= settled + MEMORY_SLACK, "memory grew from {settled} to {}", last.memory);
    assert!(last.hits > 0 && last.pooled > 0, "the load missed a mitigation: {last:?}");
    rounds
}

fn play(scene: &mut Scene, ledger: &Ledger, random: &mut fastrand::Rng) {
    /// Lets the load end when a fault panics, too.
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, SeqCst);
        }
    }

    let (is_over, application) = (&AtomicBool::new(false), &scene.application.clone());
    thread::scope(|scope| {
        let _stop = Stop(is_over);
        for worker in 0..load::WORKERS {
            let random = random.fork();
            scope.spawn(move || application.enter(|| load::work(worker, ledger, random, is_over)));
        }
        let mut faults = Fault::ALL;
        random.shuffle(&mut faults);
        for fault in faults {
            if random.bool() {
                ledger.focus.store(random.usize(..ledger::KEYS), SeqCst);
            }
            thread::sleep(Duration::from_millis(random.u64(300..900)));
            scene.inflict(fault, ledger, random);
        }
    });
}

fn take_stock(scene: &Scene, ledger: &Ledger) -> Round {
    let (agent, descriptors) = (&scene.agent, scene.agent.process.descriptors());
    let metric = |name| agent.metric(name) as u64;
    Round {
        replies: ledger.replies.load(SeqCst),
        unanswered: ledger.unanswered.load(SeqCst),
        hits: metric(r#"hotkey_proxy_hot_reads_total{cache="redis",outcome="hit"}"#),
        pooled: metric("hotkey_proxy_pooled_reads_total"),
        promotions: metric("hotkey_promotions_total"),
        memory: agent.process.memory("VmRSS"),
        descriptors: descriptors.len(),
        bpf_objects: descriptors.iter().filter(|it| it.contains("bpf")).count(),
    }
}
