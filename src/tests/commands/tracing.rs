//! `watch` and `stats detail`.

use crate::connection::harness::conversation::{Conversation, check, check_with, setup};
use crate::connection::harness::packet::Packet;
use crate::connection::harness::{ClientLink, Setup};

fn watcher(session: &mut Conversation, request: &str) -> ClientLink {
    let mut link = session.rig.connect(0);
    assert_eq!(
        link.exchange(&mut session.rig, request.as_bytes()),
        b"OK\r\n"
    );
    link
}

/// Returns the lines that the watcher has received since the last call, without their timestamps
/// and `gid`s.
fn lines(session: &mut Conversation, link: &mut ClientLink) -> Vec<String> {
    link.drain(&mut session.rig);
    let text = String::from_utf8(std::mem::take(&mut link.replies)).unwrap();
    let event = |line: &str| line[line.find("type=").unwrap_or(0)..].to_owned();
    text.lines().map(event).collect()
}

#[test]
fn each_watcher_sees_its_own_topics_in_memcacheds_format() {
    let mut session = Conversation::new(setup(|s| s.options.memory_bytes = 512 << 20));
    let mut reads = watcher(&mut session, "watch\r\n");
    let mut writes = watcher(&mut session, "watch mutations deletions\r\n");
    session.play(
        "set a<b 0 50 2|hi|add a<b 0 0 1|x => STORED|NOT_STORED
         get a<b z|mg a<b v => VALUE a<b 0 2|hi|END|VA 2|hi
         md a<b|delete z => HD|NOT_FOUND",
    );
    writes.drain(&mut session.rig);
    assert!(
        writes
            .replies
            .starts_with(b"ts=1800000000.000000 gid=1 type=")
    );
    assert_eq!(
        lines(&mut session, &mut writes),
        [
            "type=item_store key=a%3Cb status=stored cmd=set ttl=50 clsid=1 cfd=0 size=2",
            "type=item_store key=a%3Cb status=not_stored cmd=add ttl=0 clsid=0 cfd=0 size=1",
            "type=deleted key=a%3Cb cmd=md clsid=1 size=2",
        ]
    );
    let hit = "type=item_get key=a%3Cb status=found clsid=1 cfd=0 size=2";
    let miss = "type=item_get key=z status=not_found clsid=0 cfd=0 size=0";
    assert_eq!(lines(&mut session, &mut reads), [hit, miss, hit]);
    session.expect_stats(
        "stats",
        "log_watchers=2 log_watcher_sent=6 get_hits=2 get_misses=1",
    );
    reads.half_close(&mut session.rig);
    assert!(reads.is_finished());
    [reads, writes]
        .into_iter()
        .for_each(|link| link.close(&mut session.rig));
    session.expect_stats("stats", "log_watchers=0");
}

#[test]
fn evictions_are_shown() {
    let mut session = Conversation::new(setup(|s| s.options.memory_bytes = 2 << 20));
    let mut link = watcher(&mut session, "watch evictions\r\n");
    session.fill("k", 3, 900_000);
    let lines = lines(&mut session, &mut link);
    assert!(lines[0].starts_with("type=eviction key=k0 fetch=no ttl=-1 la=0 clsid="));
    assert!(lines.len() == 1 && lines[0].ends_with(" size=900000"));
}

#[test]
fn a_slow_watcher_is_told_how_many_lines_it_has_lost() {
    let mut session = Conversation::new(Setup::default());
    let mut link = watcher(&mut session, "watch fetchers\r\n");
    session.play(&format!("get{} => END", " k".repeat(20_000)));
    let lines = lines(&mut session, &mut link);
    let lost = 20_000 - (lines.len() - 1);
    assert!(lost > 10_000 && *lines.last().unwrap() == format!("[skipped: {lost}]"));
    session.expect_stats("stats", &format!("log_watcher_skipped={lost}"));
}

#[test]
fn both_can_be_forbidden() {
    check("watch bogus => ERROR\nstats detail => CLIENT_ERROR usage: stats detail *");
    let refused = "watch => CLIENT_ERROR watch commands not allowed";
    check_with(setup(|s| s.rules.watch = false), refused);
    check_with(
        setup(|s| s.rules.dump = false),
        &format!("{refused}\nstats detail on => CLIENT_ERROR stats detail not allowed"),
    );
}

#[test]
fn requests_are_counted_by_prefix_while_detail_is_on() {
    check(
        "get cart:0|stats detail on => END|OK
         set cart:1 0 0 1|x|get cart:1 cart:2 plain => STORED|VALUE cart:1 0 1|x|END
         ms user:1:a 1|x|md user:1:a|touch user:2 5 => HD|HD|NOT_FOUND
         stats detail off|get cart:2 => OK|END
         stats detail dump => PREFIX cart get 2 hit 1 set 1 del 0|PREFIX user get 0 hit 0 set 1 del 1|END
         stats reset|stats detail dump => RESET|END",
    );
}

#[test]
fn detail_works_in_binary_and_its_table_is_bounded() {
    let mut session = Conversation::new(Setup::default());
    let stat = |key: &str| Packet::new(0x10, b"", key.as_bytes(), b"");
    assert_eq!(session.statuses(&stat("detail on")), [0]);
    for number in 0..1100 {
        session.call(&Packet::new(
            0x00,
            b"",
            format!("{number}:k").as_bytes(),
            b"",
        ));
    }
    let responses = session.call(&stat("detail dump"));
    assert_eq!(
        (responses.len(), &responses[0].key[..]),
        (2, &b"detailed"[..])
    );
    assert!(
        responses[0]
            .value
            .starts_with(b"PREFIX 0 get 1 hit 0 set 0 del 0\r\n")
    );
    assert_eq!(
        responses[0].value.split(|&byte| byte == b'\n').count(),
        1024 + 2
    );
    let uncounted = session
        .call(&stat(""))
        .into_iter()
        .find(|it| it.key == b"detail_uncounted");
    assert_eq!(uncounted.unwrap().value, b"76");
}

#[test]
fn a_value_that_is_too_large_is_watched_and_meta_commands_count_by_prefix() {
    let mut session = Conversation::new(setup(|s| s.options.max_value_bytes = 1024));
    let mut link = watcher(&mut session, "watch mutations\r\n");
    session.play(
        "stats detail on        => OK
         add a:1 0 0 2000|{2000} => SERVER_ERROR object too large for cache
         ms a:2 90000|{90000}   => SERVER_ERROR object too large for cache
         mg a:1 v|md a:1        => EN|NF
         stats detail dump      => PREFIX a get 1 hit 0 set 2 del 1|END",
    );
    let seen = lines(&mut session, &mut link);
    assert_eq!(seen.len(), 2, "{seen:?}");
    assert!(seen[0].contains("key=a%3A1 status=too_large cmd=add "));
    assert!(seen[1].contains("key=a%3A2 status=too_large cmd=set "));
}
