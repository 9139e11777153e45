use std::time::SystemTime;

use hotkey_common::KeyBuf;

use super::*;
use crate::{
    key::{Key, KeyId},
    moment::Moment,
    registry::{Entry, Mitigation, Rule, Rules, Snapshot, Source},
};

const SECOND: Duration = Duration::from_secs(1);
const MILLISECOND: Duration = Duration::from_millis(1);
const LIMITS: Limits =
    Limits { ttl: SECOND, entries: 3, bytes: 1000, wait: Duration::from_millis(250) };

struct Bench {
    shield: Arc<Shield>,
    tag: u64,
    now: Moment,
}

impl Bench {
    fn new(mitigation: Mitigation, max_stale: Duration) -> Self {
        let shield = Arc::new(Shield::new("cache".into(), (1, 0), Feed::Tracking, LIMITS));
        let bench = Self { tag: shield.tag(&KeyBuf::new(b"k")), shield, now: Moment::now() };
        bench.shield.reset_feed(true);
        bench.promote(mitigation, max_stale);
        bench
    }

    fn cached() -> Self {
        Self::new(Mitigation::LocalCache, Duration::ZERO)
    }

    fn promote(&self, mitigation: Mitigation, max_stale: Duration) {
        let (onset, detected_at) = (SystemTime::now(), SystemTime::now());
        let entry = Entry {
            mitigation,
            split_factor: 1,
            source: Source::Auto,
            onset,
            detected_at,
            expires: None,
        };
        let id = KeyId { cache: "cache".into(), key: Key::new(b"k") };
        let rules = Rules(
            [Rule {
                pattern: "*".into(),
                cache: None,
                mitigation,
                max_stale,
                write_behind: false,
                split_factor: None,
                list_order: None,
            }]
            .into(),
        );
        self.shield.follow(&Snapshot::from([(id, entry)]), &rules, self.now);
        self.shield.hot_keys().values().for_each(|hot| hot.watch());
    }

    fn read_as(&self, joined: &mut Joined, variant: &str) -> Served {
        self.shield.read(&self.shield.hot_keys()[&self.tag], variant.as_bytes(), joined, self.now).1
    }

    #[track_caller]
    fn lead(&self, variant: &str) -> Arc<Lead> {
        match self.read_as(&mut Joined::default(), variant) {
            Served::Leading(lead) => lead,
            _ => panic!("{variant} is not fetched"),
        }
    }

    fn hit(&self, variant: &str) -> Option<Bytes> {
        local(self.read_as(&mut Joined::default(), variant))
    }

    #[track_caller]
    fn follower(&self) -> Joined {
        let mut joined = Joined::default();
        assert!(matches!(self.read_as(&mut joined, "v"), Served::Later(_)));
        joined
    }
}

fn local(served: Served) -> Option<Bytes> {
    match served {
        Served::Locally(reply) => Some(reply),
        _ => None,
    }
}

fn land(lead: Arc<Lead>, value: &str) {
    lead.set_reply(Reply::Value(value.to_owned().into()));
    lead.set_key_life(Duration::MAX);
}

#[test]
fn a_fetch_from_before_an_invalidation_answers_only_the_reads_from_before_it() {
    let invalidations: [fn(&Bench); 6] = [
        |bench| bench.shield.invalidate(bench.tag),
        |bench| bench.shield.suspect(bench.tag, bench.now),
        |bench| bench.shield.flush(),
        |bench| bench.shield.reset_feed(true),
        |bench| bench.shield.hot_keys()[&bench.tag].unwatch(),
        |bench| {
            [Mitigation::None, Mitigation::LocalCache]
                .into_iter()
                .for_each(|it| bench.promote(it, Duration::ZERO));
        },
    ];
    for invalidate in invalidations {
        let bench = Bench::cached();
        let (slow, mut early) = (bench.lead("v"), bench.follower());
        invalidate(&bench);
        let later = bench.lead("v");
        land(slow, "old");
        drop(later);
        assert_eq!(bench.hit("v"), None);
        assert_eq!(local(bench.read_as(&mut early, "v")).unwrap(), "old");
    }
}

#[test]
fn an_answer_lives_a_fifth_of_its_key_up_to_the_cap_with_jitter() {
    for (key_life, longest) in [(Duration::MAX, 1000), (60 * SECOND, 1000), (SECOND, 200)] {
        let lives = [(); 30].map(|()| {
            let mut bench = Bench::cached();
            let lead = bench.lead("v");
            lead.set_key_life(key_life);
            land(lead, "value");
            (0..).find(|_| {
                bench.now = bench.now + MILLISECOND;
                bench.hit("v").is_none()
            })
        });
        let (least, most) =
            (lives.iter().min().unwrap().unwrap(), lives.iter().max().unwrap().unwrap());
        assert!(
            longest * 7 / 10 < least && least + longest / 20 < most && most < longest,
            "{lives:?}"
        );
    }
}

#[test]
fn a_busy_variant_is_refreshed_before_it_expires_while_others_still_hit() {
    fastrand::seed(1);
    let mut bench = Bench::cached();
    land(bench.lead("v"), "value");
    let _refresh = loop {
        bench.now = bench.now + Duration::from_micros(10);
        if let Served::Leading(lead) = bench.read_as(&mut Joined::default(), "v") {
            break lead;
        }
    };
    assert_eq!(bench.hit("v").unwrap(), "value");
}

#[test]
fn the_least_recently_used_goes_first_by_count_and_by_size() {
    let mut bench = Bench::cached();
    ["a", "b", "c"].into_iter().for_each(|variant| land(bench.lead(variant), "value"));
    bench.now = Moment::now();
    assert!(bench.hit("a").is_some());
    land(bench.lead("d"), "value");
    assert_eq!(["a", "b", "c", "d"].map(|it| bench.hit(it).is_some()), [true, false, true, true]);

    land(bench.lead("e"), &"x".repeat(999));
    assert_eq!(bench.shield.size(), (1, 1000));
    land(bench.lead("f"), &"x".repeat(1000));
    assert_eq!((bench.hit("e").is_some(), bench.hit("f")), (true, None));
    bench.promote(Mitigation::None, Duration::ZERO);
    assert_eq!(bench.shield.size(), (0, 0));
}

#[test]
fn an_error_reaches_the_waiters_but_is_not_kept() {
    let bench = Bench::cached();
    let (lead, mut follower) = (bench.lead("v"), bench.follower());
    lead.set_reply(Reply::Error("-ERR".into()));
    land(lead, "ignored");
    assert_eq!(local(bench.read_as(&mut follower, "v")).unwrap(), "-ERR");
    assert_eq!(bench.hit("v"), None);
}

#[test]
fn a_waiter_asks_the_server_itself_when_the_leader_leaves_or_is_late() {
    let mut bench = Bench::cached();
    let (lead, mut follower) = (bench.lead("v"), bench.follower());
    drop(lead);
    assert!(matches!(bench.read_as(&mut follower, "v"), Served::Directly));

    let (_late, mut follower) = (bench.lead("v"), bench.follower());
    bench.now = bench.now + LIMITS.wait;
    assert!(matches!(bench.read_as(&mut follower, "v"), Served::Directly));
    assert_eq!(bench.shield.outcomes().timed_out, 1);
}

#[test]
fn a_rule_allows_a_stale_value_on_timeout_but_not_after_a_flush() {
    let mut bench = Bench::new(Mitigation::Coalesce, 10 * SECOND);
    land(bench.lead("v"), "old");
    let (_late, mut follower) = (bench.lead("v"), bench.follower());
    bench.now = bench.now + LIMITS.wait;
    assert_eq!(local(bench.read_as(&mut follower, "v")).unwrap(), "old");
    assert_eq!(bench.hit("v").unwrap(), "old");
    bench.shield.flush();
    assert!(matches!(bench.read_as(&mut follower, "v"), Served::Directly));
}

#[test]
fn without_the_feed_reads_are_coalesced_but_not_cached() {
    let bench = Bench::cached();
    bench.shield.reset_feed(false);
    bench.promote(Mitigation::LocalCache, Duration::ZERO);
    let (lead, mut follower) = (bench.lead("v"), bench.follower());
    land(lead, "value");
    assert!(local(bench.read_as(&mut follower, "v")).is_some());
    assert_eq!(bench.hit("v"), None);
}

#[test]
fn after_a_suspected_write_an_answer_lives_only_as_long_as_the_suspicion_is_old() {
    let mut bench = Bench::cached();
    bench.shield.suspect(bench.tag, bench.now);
    land(bench.lead("v"), "value");
    assert_eq!(bench.hit("v"), None);
    bench.now = bench.now + 20 * MILLISECOND;
    land(bench.lead("v"), "value");
    assert!(bench.hit("v").is_some());
    bench.now = bench.now + 20 * MILLISECOND;
    assert_eq!(bench.hit("v"), None);
}
