//! Sessions against a scripted server, for the orders of events that sockets cannot pin down.

use hotkey_common::KeyBuf;
use hotkey_tests::resp;

use super::{
    memcached::{Binary, Text},
    redis::Redis,
    session::{self, Session},
    stage::{SERVER, Stage},
    *,
};
use crate::{
    mitigate::{Joined, Reply, Served},
    moment::Moment,
    registry::Mitigation,
};

impl Stage {
    fn new() -> Self {
        Self::with(Mitigation::LocalCache)
    }

    /// Whether another client would be answered locally. If not, it fills the cache.
    fn is_cached(&self) -> bool {
        let shield = &self.site.shield;
        let hot = &shield.hot_keys()[&shield.tag(&KeyBuf::new(b"hot"))];
        let (_, Served::Leading(lead)) =
            shield.read(hot, b"other", &mut Joined::default(), Moment::now())
        else {
            return true;
        };
        lead.set_reply(Reply::Value("old".into()));
        lead.set_key_life(Duration::MAX);
        false
    }

    /// Returns what goes to the server and to the client.
    fn play(&self, session: &mut impl Session, requests: &[u8], replies: &[u8]) -> [String; 2] {
        let mut outputs = Default::default();
        self.turn(&mut outputs, |turn| {
            session::take_requests(session, requests, turn, (false, true));
            assert_eq!(session::take_replies(session, replies, turn), replies.len());
        });
        outputs.map(|bytes| String::from_utf8_lossy(&bytes).into())
    }

    fn redis(&self) -> Redis {
        let mut session = Redis::new(self.site.shield.clone(), SERVER);
        self.play(&mut session, b"PING\r\n", b"+PONG\r\n");
        session
    }

    fn text(&self) -> Text {
        let mut session = Text::new(self.site.shield.clone(), SERVER);
        self.play(&mut session, b"mn\r\n", b"VERSION 1.6\r\n");
        session
    }

    /// Whether the last byte of `replies` ends a value that was cached just before it.
    fn invalidates(&self, mut session: impl Session, requests: &[u8], replies: &[u8]) -> bool {
        let last_line = replies[..replies.len() - 1].iter().rposition(|&byte| byte == b'\n');
        let (before, last) = replies.split_at(last_line.map_or(0, |at| at + 1));
        self.play(&mut session, requests, before);
        self.is_cached();
        assert!(self.is_cached());
        self.play(&mut session, b"", last);
        !self.is_cached()
    }
}

#[test]
fn a_redis_write_invalidates_as_it_is_acknowledged_and_nothing_else_does() {
    let writes = [
        "SET hot 1",
        "set \"h\\x6ft\" 1",
        "MSET a 1 hot 2",
        "RENAME a hot",
        "RENAME hot a",
        "MOVE hot 1",
        "COPY a hot",
        "SORT a STORE hot",
        "BLMOVE a hot LEFT LEFT 0",
        "MIGRATE h 1 '' 0 1 KEYS a hot",
        "PFCOUNT hot",
        "FLUSHDB",
        "SWAPDB 0 1",
        "EVAL script 0",
        "FCALL f 0",
        "JSON.SET a $ 1",
        "ACL SETUSER a off",
        "CONFIG SET requirepass a",
        "DEBUG RELOAD",
        "MULTI\nSET hot 1\nEXEC",
        "MULTI\nFLUSHALL\nGET a\nEXEC",
        "MULTI\nMULTI\nDEL hot\nEXEC",
    ];
    let others = [
        "SET a hot",
        "COPY hot a",
        "CONFIG GET a",
        "EVAL_RO script 1 hot",
        "MULTI\nDEL a\nEXEC",
        "CLIENT SETINFO a b",
    ];
    for lines in writes.iter().chain(&others) {
        let (stage, replies) = (Stage::new(), "+OK\r\n".repeat(lines.lines().count()));
        let invalidates =
            stage.invalidates(stage.redis(), format!("{lines}\n").as_bytes(), replies.as_bytes());
        assert_eq!(invalidates, writes.contains(lines), "{lines}");
    }
}

#[test]
fn a_write_invalidates_from_behind_a_streamed_value_or_a_full_queue() {
    let streamed = resp(["MSET", "a", &"x".repeat(100_000), "hot", "1"]);
    let stage = Stage::new();
    let mut session = stage.redis();
    let (head, tail) = streamed.split_at(70_000);
    stage.play(&mut session, head, b"");
    assert!(stage.invalidates(session, tail, b"+OK\r\n"));

    let pipeline = "SET a 1\n".repeat(20_000) + "SET hot 1\n";
    assert!(stage.invalidates(stage.redis(), pipeline.as_bytes(), &b"+OK\r\n".repeat(20_001)));
}

#[test]
fn a_write_without_a_reply_is_covered_by_the_next_reply() {
    let stage = Stage::new();
    let mut session = stage.redis();
    stage.play(&mut session, b"CLIENT REPLY SKIP\nSET hot 1\nPING\n", b"");
    let flushes = stage.site.shield.flushes();
    stage.play(&mut session, b"", b"+PONG\r\n");
    assert_eq!(stage.site.shield.flushes(), flushes + 1);
}

#[test]
fn a_write_whose_client_has_left_invalidates() {
    let stage = Stage::new();
    stage.is_cached();
    stage.play(&mut stage.redis(), b"SET hot 1\n", b"");
    assert!(!stage.is_cached());
}

#[test]
fn a_slow_read_that_a_write_overtook_is_neither_cached_nor_shared() {
    let stage = Stage::new();
    let [mut slow, mut writer, mut later] = [(); 3].map(|()| stage.redis());
    let [fetch, _] = stage.play(&mut slow, b"GET hot\n", b"");
    assert_eq!(fetch, "*2\r\n$4\r\nPTTL\r\n$3\r\nhot\r\nGET hot\n");
    stage.play(&mut writer, b"SET hot new\n", b"+OK\r\n");
    assert_eq!(stage.play(&mut later, b"GET hot\n", b"")[0], fetch);
    assert_eq!(stage.play(&mut later, b"", b":-1\r\n$3\r\nnew\r\n")[1], "$3\r\nnew\r\n");
    assert_eq!(stage.play(&mut slow, b"", b":-1\r\n$3\r\nold\r\n")[1], "$3\r\nold\r\n");
    assert_eq!(stage.play(&mut writer, b"GET hot\n", b""), ["", "$3\r\nnew\r\n"]);
}

#[test]
fn a_memcached_write_invalidates_as_it_is_known_to_be_applied() {
    let cases: [(&[u8], &[u8], bool); 9] = [
        (b"set hot 0 0 1\r\n1\r\n", b"STORED\r\n", true),
        (b"delete hot noreply\r\n", b"VERSION 1.6\r\n", true),
        (b"ma hot q v\r\n", b"HD\r\n", true),
        (b"md aG90 b\r\n", b"HD\r\n", true),
        (b"mg hot T1\r\n", b"HD\r\n", true),
        (b"gat 1 a hot\r\n", b"END\r\n", true),
        (b"flush_all\r\n", b"OK\r\n", true),
        (b"set a 0 0 12\r\ndelete hot\r\n\r\n", b"STORED\r\n", false),
        (b"stats\r\n", b"STAT a 1\r\nEND\r\nVERSION 1.6\r\n", false),
    ];
    for (requests, replies, expected) in cases {
        let stage = Stage::new();
        assert_eq!(
            stage.invalidates(stage.text(), requests, replies),
            expected,
            "{}",
            requests.escape_ascii()
        );
    }
    // Delete and flush, each also quiet, when the reply is that to a no-op.
    for (opcode, key) in [(0x04, "hot"), (0x14, "hot"), (0x08, ""), (0x18, "")] {
        let (stage, request) =
            (Stage::new(), hotkey_tests::requests::binary(opcode, &[], key.as_bytes(), &[]));
        let reply = [&[0x81, 0x04][..], &[0; 22]].concat();
        assert!(stage.invalidates(Binary::new(stage.site.shield.clone()), &request, &reply));
    }
}

#[test]
fn a_command_that_the_server_does_not_begin_invalidates_nothing() {
    let refusals = [
        ("FLUSHALL\n", "-NOAUTH Authentication required.\r\n"),
        ("DEL hot hot\n", "-NOPERM this user has no permissions to run the 'del' command\r\n"),
        ("JSON.GET a\n", "-ERR unknown command 'JSON.GET'\r\n"),
    ];
    for (request, reply) in refusals {
        let stage = Stage::new();
        assert!(!stage.invalidates(stage.redis(), request.as_bytes(), reply.as_bytes()), "{reply}");
    }
    let stage = Stage::new();
    assert!(stage.invalidates(stage.redis(), b"EVAL script 0\n", b"-ERR it wrote first\r\n"));
}

#[test]
fn a_read_goes_to_the_server_while_the_connection_is_in_doubt() {
    let cases = [
        ("SET lock 1 NX\n", ""),
        ("\"select\\x00a\" 1\n", "+OK\r\n"),
        ("HELLO 2 \"AUTH\\x00\" low pw\n", "*0\r\n"),
        ("CLIENT TRACKING \"on\\x00\"\n", "+OK\r\n"),
        ("RENAMED-SELECT 1\n", "+OK\r\n"),
        ("RENAMED-HELLO 2 AUTH low pw\n", "*0\r\n"),
        ("GET a\n", "-NOAUTH Authentication required.\r\n"),
        ("MULTI\nDISCARD\n", "+OK\r\n-NOPERM\r\n"),
        ("WATCH hot\nUNWATCH\n", "+OK\r\n-NOPERM\r\n"),
    ];
    let settled = [
        ("SET lock 1 NX\n", "+OK\r\n"),
        ("HELLO 2 AUTH low \"p\\x00w\"\n", "*0\r\n"),
        ("JSON.GET a\n", "$-1\r\n"),
        ("MULTI\nDISCARD\n", "+OK\r\n+OK\r\n"),
    ];
    for case @ (requests, replies) in cases.iter().chain(&settled) {
        let stage = Stage::new();
        let mut session = stage.redis();
        stage.play(&mut session, requests.as_bytes(), replies.as_bytes());
        let [sent, _] = stage.play(&mut session, b"GET hot\n", b"");
        assert_eq!(sent == "GET hot\n", cases.contains(case), "{requests}");
    }
}

#[test]
fn the_fetches_of_one_client_hold_a_bounded_number_of_bytes() {
    let (stage, field) = (Stage::new(), "f".repeat(60_000));
    let reads: Vec<_> =
        (0..600).flat_map(|at| resp(["HGET", "hot", &format!("{at}{field}")])).collect();
    let [sent, _] = stage.play(&mut stage.redis(), &reads, b"");
    assert_eq!(sent.matches("HGET").count(), 600);
    assert_eq!(sent.matches("PTTL").count(), (16_usize << 20).div_ceil(60_060));
}

#[test]
fn a_repeated_read_is_answered_and_counted_each_time_but_never_past_a_write() {
    let stage = Stage::new();
    let mut session = stage.redis();
    stage.play(&mut session, b"GET hot\n", b":-1\r\n+old\r\n");
    let keys = || stage.turn(&mut Default::default(), |turn| turn.desk.counter.totals[0].keys);
    let before = keys();
    let played = stage.play(&mut session, b"GET hot\nGET hot\nGET hot\nDEL hot\nGET hot\n", b"");
    assert_eq!(played, ["DEL hot\nGET hot\n", "+old\r\n+old\r\n+old\r\n"]);
    assert_eq!((keys() - before, stage.site.shield.outcomes().hit), (5, 3));
}
