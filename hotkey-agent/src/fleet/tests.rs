use std::collections::HashMap;

use hotkey_tests::{Host, Server, seeded};
use proptest::prelude::*;

use super::{
    record::{Origin, Record},
    replica::Stored,
    report::{Flow, Report, Reporter},
    store::Store,
    *,
};
use crate::{
    detect::Policy,
    detect::Rate,
    dial::{Address, Dialer, Line, Login},
    key::Key,
    registry::{Mitigation, Snapshot},
};

fn id(number: u32) -> KeyId {
    KeyId { cache: "cache".into(), key: Key::new(&number.to_be_bytes()) }
}

fn identity() -> Identity {
    Identity { id: "id".into(), node: "node".into(), sides: HashMap::new() }
}

fn policy() -> Policy {
    Policy { cooldown: Duration::ZERO, ..Policy::plain(1000) }
}

fn with_store(test: impl AsyncFnOnce(Store)) {
    let host = Host::isolated();
    let _redis = Server::redis(&host);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    host.enter(|| {
        runtime.block_on(async {
            let server = Address { host: "127.0.0.1".into(), port: 6379 };
            let line =
                Line::open(&Dialer::new(None, None), (&server, &Login::default(), 0), drop).await;
            test(Store { line: line.unwrap(), registry_channel: "channel".into() }).await;
        });
    });
}

#[test]
fn the_store_sums_each_agents_latest_report_however_often_it_is_sent() {
    let mut random = fastrand::Rng::with_seed(4);
    with_store(async |store| {
        let mut latest = HashMap::new();
        for round in 0..40 {
            // Some have more keys than Lua passes to one command.
            let keys = (0..if round % 10 == 0 { 4096 } else { 20 }).map(id);
            let rates: HashMap<_, _> = keys
                .map(|id| (id, f64::from(random.u32(..3) * 250)))
                .filter(|it| it.1 > 0.0)
                .collect();
            let flow = |rate| Flow { at_server: [rate, 0.0], ..Flow::default() };
            let report = Report {
                shares: Some(
                    rates.iter().map(|(id, &rate)| (id.clone(), flow(rate), false)).collect(),
                ),
                summary: identity().summarise(&Findings::default(), 0.0),
            };
            latest.insert(round % 4, rates);
            let sum = |id: &KeyId| latest.values().filter_map(|it| it.get(id)).sum::<f64>();
            for _ in 0..random.u8(1..3) {
                let receipt =
                    store.report(&(round % 4).to_string(), &policy(), &report).await.unwrap();
                assert_eq!(receipt.agents, latest.len());
                for (id, ..) in report.shares.iter().flatten() {
                    assert_eq!(receipt.due.contains_key(id), sum(id) >= 1000.0);
                }
            }
            store
                .report(&(round % 4).to_string(), &policy(), &Report { shares: None, ..report })
                .await
                .unwrap();
            let sums = store.rates((0..30).map(id).collect()).await.unwrap();
            for id in (0..30).map(id) {
                assert_eq!(sums.get(&id).map_or(0.0, |rate| rate.total()), sum(&id));
            }
        }
    });
}

#[test]
fn the_latest_order_wins_in_whatever_order_records_arrive() {
    let mut random = fastrand::Rng::with_seed(4);
    let record = |origin, written| Record::new(origin, Mitigation::Coalesce, written);
    with_store(async |store| {
        for key in 0..50 {
            let last = record([Origin::Manual, Origin::Deleted][key as usize % 2], 3);
            let mut records = [
                record(Origin::Manual, 1),
                record(Origin::Deleted, 2),
                record(Origin::Auto, 4),
                last.clone(),
            ];
            random.shuffle(&mut records);
            for record in records {
                store.write(&vec![(id(key), record)], random.bool()).await.unwrap();
            }
            assert_eq!(store.load().await.unwrap().1.records[&id(key)], Stored::Record(last));
        }
    });
}

#[test]
fn an_order_is_not_restored_once_its_deletion_has_run_out() {
    with_store(async |store| {
        let order = vec![(id(0), Record::new(Origin::Manual, Mitigation::Coalesce, 1))];
        let deletion =
            Record { expires: Some(3), ..Record::new(Origin::Deleted, Mitigation::None, 2) };
        store.write(&vec![(id(0), deletion)], false).await.unwrap();
        let report = Reporter::default().report(
            (&identity(), &policy()),
            &Findings::default(),
            &Snapshot::new(),
        );
        store.report("agent", &policy(), &report).await.unwrap();
        store.write(&order, true).await.unwrap();
        assert!(store.load().await.unwrap().1.records.is_empty());
    });
}

proptest! {
    #![proptest_config(seeded(64))]

    #[test]
    fn no_key_is_left_out_that_is_busier_than_the_report_admits(
        agents in 1_usize..5000,
        rates in prop::collection::vec(0.0..3.0_f64, 0..2000),
    ) {
        let rate = |exponent: f64| Rate { reads: 10_f64.powf(exponent * 2.0 - 3.0), ..Rate::default() };
        let rates: Rates = (0..).map(id).zip(rates.into_iter().map(rate)).collect();
        let findings = Findings { rates: rates.into(), ..Findings::default() };
        let mut reporter = Reporter::default();
        reporter.agents = agents;
        let reports = (0..5).map(|_| reporter.report((&identity(), &policy()), &findings, &Snapshot::new()));
        let (shares, summary) = reports.filter_map(|it| Some((it.shares?, it.summary))).last().unwrap();
        let reported: std::collections::HashSet<_> = shares.iter().map(|(id, ..)| id).collect();
        prop_assert!(summary.unreported <= 100.0);
        for (_, rate) in findings.rates.iter().filter(|(id, _)| !reported.contains(id)) {
            prop_assert!(rate.total() as f32 <= summary.unreported);
        }
    }
}
