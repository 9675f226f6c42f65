//! Tests of large values, which are sent from and received into the store's own memory.

use crate::command::Shortage;
use crate::connection::Wait;
use crate::connection::harness::conversation::{Conversation, check, expand, setup};
use crate::connection::harness::{ClientLink, Setup};

const MB: usize = 1 << 20;

fn small_store(megabytes: u64) -> Conversation {
    Conversation::new(setup(|s| s.options.memory_bytes = megabytes << 20))
}

fn transfer_bytes(session: &Conversation) -> usize {
    session.rig.service.store.transfers().bytes()
}

/// A client that has announced a value of a million bytes, and sent `sent` of them.
fn writer(session: &mut Conversation, key: &str, sent: usize) -> ClientLink {
    let mut link = session.rig.connect(0);
    let request = format!("set {key} 0 0 1000000\r\n{}", "x".repeat(sent));
    assert_eq!(link.exchange(&mut session.rig, request.as_bytes()), b"");
    link
}

/// A client that has asked for a key, and read one byte of the reply.
fn reader(session: &mut Conversation, key: &str) -> ClientLink {
    let mut link = session.rig.connect(0);
    link.deliver(&mut session.rig, format!("get {key}\r\n").as_bytes());
    link.send(&mut session.rig, 1);
    link
}

fn finish(mut session: Conversation, links: impl IntoIterator<Item = ClientLink>) {
    (links.into_iter()).for_each(|link| link.close(&mut session.rig));
    session.finish();
}

#[test]
fn every_kind_of_write_takes_a_large_value() {
    check(
        "add k 7 0 20000|{20000} => STORED
         add k 0 0 20000|{20000} => NOT_STORED
         gets k => VALUE k 7 20000 #|{20000}|END
         cas k 0 0 20001 999|{20001} => EXISTS
         cas k 3 0 20001 $|{20001} => STORED
         append k 0 0 20000|{20000} => STORED
         prepend k 0 0 17000 noreply|{17000}|mg k s f => HD s57001 f3
         replace z 0 0 20000|{20000} => NOT_STORED
         ms aw== 20002 b k s T5 Oid|{20002} => HD kaw== b s20002 Oid
         ms z 20002 MR s|{20002} => NS s20002
         ms !!! 20002 b|{20002} => CLIENT_ERROR error decoding key
         set k 0 0 20000|{20001}|mn => CLIENT_ERROR bad data chunk|CLIENT_ERROR bad command line format|MN
         gat 9 k k => VALUE k 0 20002|{20002}|VALUE k 0 20002|{20002}|END
         md k I => HD
         mg k v t => VA 20002 t9 X W|{20002}
         set k 0 -1 20000|{20000}|get k => STORED|END",
    );
}

#[test]
fn a_reader_gets_the_value_that_it_was_promised_whatever_becomes_of_the_item() {
    let overwrite = format!("set k0 0 0 500000|{}", "y".repeat(500_000));
    for (change, afterwards) in [
        (&*overwrite, "HD s500000"),
        ("append k0 0 0 1|y", "HD s500001"),
        ("delete k0", "EN"),
        ("flush_all", "EN"),
        ("flush_prefix k", "EN"),
        ("touch k0 -1", "EN"),
    ] {
        let mut session = small_store(8);
        session.fill("k", 1, 500_000);
        let mut readers = [(); 3].map(|()| reader(&mut session, "k0"));
        assert_eq!(transfer_bytes(&session), 0);
        session.ask(change);
        session.play(&format!("mg k0 s => {afterwards}"));
        assert_eq!(transfer_bytes(&session), 500_000, "they share one copy");
        for number in 0..40 {
            let value = "z".repeat(400_000);
            session.play(&format!("set other{number} 0 0 400000|{value} => STORED"));
            session.ask("slabs reassign -1 0");
        }
        for link in &mut readers {
            link.drain(&mut session.rig);
            assert!(link.replies == expand("VALUE k0 0 500000|{500000}|END").as_bytes());
        }
        assert_eq!(transfer_bytes(&session), 0);
        finish(session, readers);
    }
}

#[test]
fn an_upload_holds_what_has_arrived_and_is_unseen_until_it_is_complete() {
    let mut session = Conversation::new(Setup::default());
    session.play("set k 0 0 3|old => STORED");
    let silent = writer(&mut session, "k", 0);
    assert_eq!(transfer_bytes(&session), 0);
    let mut slow = writer(&mut session, "k", 100_000);
    assert!((100_000..100_000 + (16 << 10)).contains(&transfer_bytes(&session)));
    writer(&mut session, "k", 999_999).close(&mut session.rig);
    assert!(transfer_bytes(&session) < 120_000);
    session.play("get k => VALUE k 0 3|old|END\nflush_all => OK");
    let rest = expand("{900000}|mg k s");
    assert_eq!(
        slow.exchange(&mut session.rig, rest.as_bytes()),
        b"STORED\r\nHD s1000000\r\n"
    );
    session.play("get k => VALUE k 0 1000000|{1000000}|END");
    finish(session, [silent, slow]);
}

#[test]
fn soon_after_a_prompt_value_the_next_one_gets_as_much_memory_in_advance() {
    let mut session = Conversation::new(Setup::default());
    let mut link = session.rig.connect(0);
    // Each value is announced after a pause, and follows its header after a delay.
    for (len, pause_ms, delay_ms, ahead_bytes) in [
        (200_000, 0, 0, 0),
        (900_000, 0, 0, 200_000),
        (100_000, 500, 50, 100_000),
        (100_000, 0, 0, 0),
        (100_000, 1000, 0, 0),
    ] {
        session.rig.advance(pause_ms);
        let header = format!("set k 0 0 {len}\r\n");
        assert_eq!(link.exchange(&mut session.rig, header.as_bytes()), b"");
        assert_eq!(transfer_bytes(&session), ahead_bytes);
        session.rig.advance(delay_ms);
        link.deliver_in_place(
            &mut session.rig,
            &expand(&format!("{{{len}}}")).as_bytes()[..len],
        );
        assert_eq!(link.exchange(&mut session.rig, b"\r\n"), b"STORED\r\n");
        session.play(&format!("get k => VALUE k 0 {len}|{{{len}}}|END"));
    }
    finish(session, [link]);
}

/// Returns a store of 8 MB and three stalled uploads, which leave less than a million bytes of its
/// 3 MB share for transfers.
fn with_share_used_up() -> (Conversation, [ClientLink; 3]) {
    let mut session = small_store(8);
    let stalled = ["a", "b", "c"].map(|key| writer(&mut session, key, 800_000));
    assert!(stalled.iter().all(|link| link.wait() == Wait::Input(1)));
    (session, stalled)
}

#[test]
fn past_the_share_an_upload_waits_and_nothing_else_does() {
    let (mut session, [first, others @ ..]) = with_share_used_up();
    let mut waiter = writer(&mut session, "k", 50_000);
    assert_eq!(waiter.wait(), Wait::Memory(Shortage::Share(1_000_000)));
    assert!(!waiter.wants_input(&session.rig));
    session.play("set v 0 0 500000|{500000}|get v => STORED|VALUE v 0 500000|{500000}|END");
    session.expect_stats("stats", "buffer_waits=1 transfer_limit_bytes=3145728");

    first.close(&mut session.rig);
    waiter.drain(&mut session.rig);
    let reply = waiter.exchange(&mut session.rig, expand("{950000}").as_bytes());
    assert_eq!(reply, b"STORED\r\n");
    finish(session, others.into_iter().chain([waiter]));
}

#[test]
fn a_write_that_has_arrived_whole_runs_at_once_even_past_the_share() {
    let (mut session, stalled) = with_share_used_up();
    let mut waiter = writer(&mut session, "k", 50_000);
    waiter.deliver(&mut session.rig, expand("{950000}").as_bytes());
    session.play("mg k s => HD s1000000");
    finish(session, stalled.into_iter().chain([waiter]));
}

#[test]
fn an_upload_that_waits_ends_with_its_input() {
    let (mut session, stalled) = with_share_used_up();
    let mut waiter = writer(&mut session, "k", 50_000);
    waiter.half_close(&mut session.rig);
    assert!(waiter.is_finished());
    finish(session, stalled.into_iter().chain([waiter]));
}

#[test]
fn uploads_that_together_exceed_the_share_all_finish() {
    let mut session = small_store(8);
    let request = expand("set k 0 0 1000000|{1000000}");
    let mut links: Vec<_> = (0..20)
        .map(|_| (session.rig.connect(0), request.as_bytes()))
        .collect();
    for _ in 0..1000 {
        for (link, rest) in &mut links {
            if link.wants_input(&session.rig) {
                let read = rest.split_off(..rest.len().min(60_000)).unwrap();
                link.deliver_in_place(&mut session.rig, read);
            }
            link.drain(&mut session.rig);
            assert!(transfer_bytes(&session) <= 3 * MB);
        }
    }
    assert!(links.iter().all(|(link, _)| link.replies == b"STORED\r\n"));
    finish(session, links.into_iter().map(|(link, _)| link));
}

#[test]
fn with_a_reader_on_every_page_values_of_any_size_are_still_stored() {
    let mut session = small_store(8);
    session.fill("k", 80, 100_000);
    let keys = (0..80).step_by(4).map(|number| format!("k{number}"));
    let readers: Vec<_> = keys.map(|key| reader(&mut session, &key)).collect();
    for len in [1, 100, 5000, 16_000, 1_000_000] {
        session.fill("new", 20, len);
        session.play(&format!("get new19 => VALUE new19 0 {len}|{{{len}}}|END"));
    }
    assert_eq!(
        transfer_bytes(&session),
        0,
        "items that nobody reads go first"
    );
    finish(session, readers);
}

#[test]
fn a_write_waits_and_is_not_refused_while_readers_hold_all_the_memory() {
    let mut session = small_store(8);
    session.fill("k", 8, 1_000_000);
    let readers = [0, 1, 2, 3, 4, 5, 6, 7].map(|n| reader(&mut session, &format!("k{n}")));
    session.play("flush_all => OK");
    let mut link = session.rig.connect(0);
    link.deliver(
        &mut session.rig,
        expand("set k 0 0 900000|{900000}").as_bytes(),
    );
    assert_eq!(link.wait(), Wait::Memory(Shortage::Pinned));
    (readers.into_iter()).for_each(|reader| reader.close(&mut session.rig));
    link.drain(&mut session.rig);
    assert_eq!(link.replies, b"STORED\r\n");
    finish(session, [link]);
}

#[test]
fn without_evictions_an_upload_that_finds_no_room_is_refused_in_step() {
    let mut session = Conversation::new(setup(|s| {
        (s.options.memory_bytes, s.options.evictions) = (2 << 20, false);
    }));
    session.fill("k", 2, 900_000);
    session.play(
        "add z 0 0 900000|{900000}|mn => SERVER_ERROR out of memory storing object|MN
         set k0 0 0 900000|{900000}|mg k0 => SERVER_ERROR out of memory storing object|EN
         set k0 0 0 900000|{900000} => STORED",
    );
    let report = session.rig.service.store.report(session.rig.now());
    assert_eq!(report.class_events().outofmemory, 2);
    session.finish();
}
