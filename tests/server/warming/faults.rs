//! Tests that a source which is slow, gone, busy, old or wrong causes misses and no other harm.

use std::net::TcpListener;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, RwLock};

use nix::sys::signal::Signal;

use super::mock::{Mock, usual};
use super::{NO_COPY, PATIENT, await_end, from, play, source_with};
use crate::common::{ServerProcess, on_both_drivers, wait_until};

/// Waits for a warning with this text, and asserts that it is the only one about warming.
#[track_caller]
fn assert_one_warning(server: &ServerProcess, text: &str) {
    server.wait_for_log(text);
    let log = server.log();
    let warnings = log
        .matches("cannot warm from")
        .chain(log.matches("cannot copy"));
    assert_eq!(warnings.count(), 1, "{log}");
}

/// Starts a mock, and returns it with a lock. While the test holds the lock for writing, the mock
/// delays its answers to lines that start with `start`.
fn holding(start: &'static str, answer: fn(&str) -> String) -> (Mock, Arc<RwLock<()>>) {
    let lock = Arc::new(RwLock::new(()));
    let held = Arc::clone(&lock);
    let mock = Mock::start(move |line| {
        let _turn = line.starts_with(start).then(|| held.read());
        answer(line)
    });
    (mock, lock)
}

#[test]
fn a_source_that_is_gone_costs_misses_until_the_time_is_up() {
    let server = ServerProcess::start(&["--warm-from=/nonexistent/source.sock", "--warm-time=2"]);
    let mut client = server.connect();
    play(
        &mut client,
        "get k => END
         incr k 1 => NOT_FOUND
         add new 0 0 1|x => STORED",
    );
    await_end(&mut client);
    assert_one_warning(&server, "/nonexistent/source.sock: No such file");
}

#[test]
fn a_source_that_never_answers_holds_up_neither_requests_nor_a_stop() {
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    let flag = format!("--warm-from={}", silent.local_addr().unwrap());
    on_both_drivers(&[&flag], |server| {
        let mut client = server.connect();
        // If each get waited for its own timeout, this loop would take longer than `PATIENCE`.
        (0..1000).for_each(|number| assert_eq!(client.get(&format!("k{number}")), None));
        assert_eq!(client.stat("warming_timeouts"), 1000);
        assert_one_warning(server, "it has not answered in time");
        server.signal(Signal::SIGTERM);
        assert!(server.wait().success());
    });
}

#[test]
fn a_source_that_stalls_is_used_again_once_it_answers() {
    let source = source_with(10, 24);
    let server = ServerProcess::start(&[&from(&source), NO_COPY]);
    let mut client = server.connect();
    wait_until("the source answers", || client.get("k0").is_some());
    source.while_stopped(|| {
        play(&mut client, "get k1 => END\n delete k2 => NOT_FOUND");
        assert_one_warning(&server, "it has not answered in time");
    });
    wait_until("the source answers again", || client.get("k1").is_some());
    assert_eq!(client.get("k2"), None);
}

#[test]
fn a_request_waits_for_its_own_key_alone_and_loses_to_a_write_that_overtakes_it() {
    let (mock, lock) = holding("mg", usual);
    let server = ServerProcess::start(&[mock.flag(), NO_COPY, PATIENT, "-t", "1"]);
    let (mut waiter, mut other) = (server.connect(), server.connect());
    let held = lock.write().unwrap();
    waiter.send("get a b c d\r\n");
    wait_until("the fetch has begun", || mock.count("mg") > 0);
    play(
        &mut other,
        "set a 0 0 3|new => STORED
         get a => VALUE a 0 3|new|END
         set b 0 -1 3|new => STORED
         flush_prefix c => OK",
    );
    drop(held);
    let reply = Vec::from_iter((0..5).map(|_| waiter.line())).join("|");
    assert_eq!(reply, "VALUE a 0 3|new|VALUE d 0 3|old|END");
    assert_eq!((mock.count("mg"), mock.count("mn")), (4, 1), "one batch");
}

#[test]
fn a_delete_that_waits_is_carried_out_though_its_client_has_gone() {
    let (mock, lock) = holding("mg", usual);
    on_both_drivers(&[mock.flag(), NO_COPY, PATIENT], |server| {
        let (held, fetches) = (lock.write().unwrap(), mock.count("mg"));
        let (mut closing, mut crashing) = (server.connect(), server.connect());
        closing.send("delete a noreply\r\n");
        wait_until("the fetch has begun", || mock.count("mg") > fetches);
        crashing.send("mn\r\ndelete b noreply\r\n");
        assert_eq!(crashing.line(), "MN");
        drop(closing);
        crashing.reset();
        let mut client = server.connect();
        // After two round trips, the server has most likely noticed that the clients are gone.
        assert_eq!(
            client.stat("warming_writes") + client.stat("delete_hits"),
            0
        );
        drop(held);
        client.wait_for_stat("delete_hits", |hits| hits == 2);
        assert_eq!(client.ask("get a b"), "END");
    });
}

#[test]
fn a_flush_ends_the_wait_and_drops_the_item_on_its_way() {
    let (mock, lock) = holding("mg", usual);
    let server = ServerProcess::start(&[mock.flag(), PATIENT]);
    let (held, mut waiter) = (lock.write().unwrap(), server.connect());
    waiter.send("get a\r\n");
    wait_until("the fetch has begun", || mock.count("mg a") > 0);
    assert_eq!(server.connect().ask("flush_all"), "OK");
    assert_eq!(waiter.line(), "END");
    drop(held);
    assert_eq!(waiter.ask("get a"), "END");
}

#[test]
fn a_source_that_refuses_dumps_is_still_asked_for_keys() {
    let source = ServerProcess::start(&["-X"]);
    source.connect().set("k", "v");
    let server = ServerProcess::start(&[&from(&source), PATIENT]);
    assert_one_warning(&server, "metadump not allowed");
    let mut client = server.connect();
    assert_eq!(client.get("k").unwrap(), b"v");
    assert_eq!(client.stat("warming"), 1);
}

#[test]
fn a_busy_source_is_copied_once_it_is_free() {
    static IS_BUSY: AtomicBool = AtomicBool::new(true);
    let mock = Mock::start(
        |line| match line.starts_with("lru_crawler") && IS_BUSY.load(Relaxed) {
            true => "BUSY currently processing crawler request|".into(),
            false => usual(line),
        },
    );
    let server = ServerProcess::start(&[mock.flag(), PATIENT]);
    let mut client = server.connect();
    wait_until("it has tried again", || mock.count("lru_crawler") > 1);
    assert_eq!(client.get("other").unwrap(), b"old");
    IS_BUSY.store(false, Relaxed);
    await_end(&mut client);
    assert_eq!(client.get("k").unwrap(), b"old");
    assert_one_warning(&server, "busy with another dump");
}

#[test]
fn a_source_whose_hash_table_is_growing_counts_as_busy() {
    let mock = Mock::start(|line| match line.starts_with("lru_crawler") {
        true => "OK|ERROR locked try again later|".into(),
        false => usual(line),
    });
    assert_one_warning(&ServerProcess::start(&[mock.flag(), PATIENT]), "it is busy");
}

#[test]
fn a_wrong_reply_is_a_miss() {
    for (reply, reason) in [
        ("VA 3 f0 t-1 O9|old|", "it answered \"VA 3"),
        ("VA 3 f0 O0|old|", "it answered \"VA 3"),
        ("VA 2 f0 t-1 O0|old|", "a value of the wrong length"),
        ("SERVER_ERROR out of memory|", "it answered \"SERVER_ERROR"),
        (&*"x".repeat(5000).leak(), "a line without end"),
    ] {
        let mock = Mock::start(move |line| match line.starts_with("mg") {
            true => reply.into(),
            false => usual(line),
        });
        let server = ServerProcess::start(&[mock.flag(), NO_COPY, PATIENT]);
        assert_eq!(server.connect().get("k"), None);
        assert_one_warning(&server, reason);
    }
}

#[test]
fn a_key_with_a_line_end_in_it_sends_the_source_no_command() {
    for version in ["VERSION 1.5.22|", "VERSION 1.6.21|"] {
        let mock = Mock::start(move |line| match line {
            "version" => version.into(),
            _ => usual(line),
        });
        let server = ServerProcess::start(&[mock.flag(), NO_COPY, PATIENT]);
        server.connect().ask_binary(0x00, "k\r\nflush_all\r\n", b"");
        assert_eq!((mock.count("version"), mock.count("flush_all")), (1, 0));
    }
}

/// Answers as memcached 1.5 does, which has no `mg` and cannot dump by walking its hash table. The
/// clock of this mock is decades behind.
fn memcached_1_5(line: &str) -> String {
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["version"] => "VERSION 1.5.6 Ubuntu|".into(),
        ["stats"] => "STAT time 1000000|STAT curr_items 4|END|".into(),
        ["lru_crawler", "metadump", "all"] => {
            let line = |key| format!("key={key} exp=1005000 la=1 cas=1 fetch=no\n");
            ["copied", "read", "counted", "touched"].map(line).concat() + "END|"
        }
        ["gets", ref keys @ ..] => {
            let hits = keys.iter().map(|key| format!("VALUE {key} 9 1 5|1|"));
            hits.collect::<String>() + "END|"
        }
        _ => "ERROR|".into(),
    }
}

#[test]
fn items_of_a_memcached_1_5_get_their_true_time_from_the_dump() {
    let (mock, lock) = holding("lru_crawler", memcached_1_5);
    let held = lock.write().unwrap();
    let server = ServerProcess::start(&[mock.flag(), PATIENT, "--warm-ttl=500"]);
    let mut client = server.connect();
    play(
        &mut client,
        "get read => VALUE read 9 1|1|END
         incr counted 1 => 2
         touch touched 2000 => TOUCHED",
    );
    let mut assert_seconds = |key: &str, most: u64| {
        let reply = client.ask(&format!("mg {key} t"));
        let seconds = reply.strip_prefix("HD t").expect(&reply).parse().unwrap();
        assert!((most - 100..=most).contains(&seconds), "{key}: {reply}");
    };
    assert_seconds("read", 500);
    drop(held);
    await_end(&mut server.connect());
    for key in ["copied", "read", "counted"] {
        assert_seconds(key, 4999);
    }
    assert_seconds("touched", 2000);
    assert_eq!(client.get("counted").unwrap(), b"2");
}
