//! Requests whose values are on flash.

use std::sync::Arc;

use crate::clock::Expiry;
use crate::command::Shortage;
use crate::connection::Wait;
use crate::connection::harness::Rig;
use crate::connection::harness::conversation::{Conversation, expand, setup};
use crate::disk::File;
use crate::disk::fake::FakeDisk;
use crate::flash::{DiskRead, FlashEvent, fake};
use crate::protocol::udp;
use crate::store::{Mode, Put, Stub, WriteError};

fn session_on(file: Arc<dyn File>) -> Conversation {
    let setup = setup(|it| {
        it.options.memory_bytes = 6 << 20;
        it.options.max_value_bytes = 256 << 10;
        it.options.policy.flash.recache_rate = u32::MAX;
        // Evict by age. Otherwise the filler values, which nobody reads, would never displace the
        // values that the tests have read.
        it.options.policy.segmented = false;
    });
    Conversation::on(Rig::on_flash(setup, file, 16))
}

fn new_session() -> Conversation {
    session_on(fake::file_on(&FakeDisk::default()).unwrap())
}

fn stub_of(rig: &Rig, key: &str) -> Option<Stub> {
    let store = &rig.service.store;
    (store.stubs().find(store.key(key.as_bytes()), rig.now())).map(|it| it.stub)
}

/// Writes a filler value under one of 100 keys. There are few enough keys that the flash log wraps
/// around without evicting anything.
fn write_other(rig: &Rig) {
    let (store, number) = (&rig.service.store, fastrand::u32(..100));
    let put = Put::new(Mode::Set, &[0; 100_000], 0, Expiry::NEVER);
    let name = format!("other{number}");
    while let Err(error) = store.put(store.key(name.as_bytes()), &put, rig.now()) {
        assert!(error == WriteError::FlashBusy && rig.settle_flash());
    }
    rig.settle_flash();
}

fn press_until(rig: &Rig, is_done: impl Fn() -> bool) {
    assert!((0..5000).any(|_| {
        write_other(rig);
        is_done()
    }));
}

/// Writes filler values until the values of `keys` have moved to the flash file.
fn spill(rig: &Rig, keys: &[impl AsRef<str>]) {
    press_until(rig, || {
        keys.iter().all(|key| stub_of(rig, key.as_ref()).is_some())
    });
    rig.service.store.stubs().sync().unwrap();
}

fn count(rig: &Rig, event: FlashEvent) -> u64 {
    rig.service
        .flash
        .as_ref()
        .unwrap()
        .status()
        .counters
        .get(event)
}

/// Sends the request, and returns the disk reads that it has caused.
fn begin(session: &mut Conversation, request: &str) -> Vec<DiskRead> {
    session
        .link
        .deliver(&mut session.rig, expand(request).as_bytes());
    assert_eq!(session.link.wait(), Wait::Disk);
    let now = session.rig.now();
    let reads = session.rig.workers[0].reads.as_mut().unwrap();
    std::iter::from_fn(|| reads.next_read(now)).collect()
}

/// Completes the disk reads in reverse order, and returns the replies.
fn end(session: &mut Conversation, reads: Vec<DiskRead>) -> String {
    let now = session.rig.now();
    for mut read in reads.into_iter().rev() {
        assert!(!session.link.resume(&mut session.rig));
        let outcome = read.perform();
        (session.rig.workers[0].reads.as_mut().unwrap()).finish(read, outcome, now);
    }
    session.link.drain(&mut session.rig);
    String::from_utf8(std::mem::take(&mut session.link.replies)).unwrap()
}

#[test]
fn every_command_answers_as_it_does_for_a_value_in_memory() {
    let binary = |opcode: u8, extras: &[u8], value: &[u8]| {
        let mut header = [0; 24];
        (header[0], header[1], header[3], header[4]) = (0x80, opcode, 1, extras.len() as u8);
        header[11] = (extras.len() + 1 + value.len()) as u8;
        [&header, extras, b"k", value].concat()
    };
    let texts = "get k; gets k k; gat 100 k; gats 100 absent k; touch k 100; delete k; delete k 100; incr k 5; \
        decr k 5; append k 0 0 2|ab; prepend k 0 0 2|ab; append k 0 0 20000|{20000}; add k 0 0 1|a; \
        replace k 0 0 1|a; cas k 0 0 1 77|a; cas k 0 0 1 78|a; set k 0 0 1|a; mg k v f s c k t; mg k s; \
        mg k v T100 t; mg k v C77; mg k v C78; mg k v R1000000; mg aw== b v k; md k I T50 E78; md k x E78; \
        ms k 2 MA E78|ab; ms k 2 MP C78|ab; ms k 1 I C5 E79|a; ma k v E78; flush_prefix k; flush_all";
    let binaries = [
        binary(0x00, &[], &[]),
        binary(0x0c, &[], &[]),
        binary(0x0e, &[], b"ab"),
        binary(0x1c, &[0, 0, 0, 100], &[]),
        binary(0x1d, &[0, 0, 0, 100], &[]),
        binary(0x05, &[0; 20], &[]),
    ];
    let requests = texts
        .split("; ")
        .map(|it| expand(it).into_bytes())
        .chain(binaries);
    let (mut in_memory, mut on_flash) = (Conversation::new(Default::default()), new_session());
    for (request, len) in requests.flat_map(|it| [(it.clone(), 600), (it, 40_000)]) {
        let replies = [&mut in_memory, &mut on_flash].map(|session| {
            let value = format!("12{}", "~".repeat(len - 2));
            session.play(&format!(
                "flush_all => OK\nms k {len} F9 T5000 E77|{value} => HD"
            ));
            if session.rig.service.flash.is_some() {
                spill(&session.rig, &["k"]);
            }
            let mut link = session.rig.connect(0);
            let mut reply = link.exchange(&mut session.rig, &request);
            link.close(&mut session.rig);
            // A CAS value that the store has chosen depends on the writes before it.
            if request[0] == 0x80 && matches!(request[1], 0x0e | 0x05) {
                reply[16..24].fill(0);
            }
            (reply, session.ask("mg k v f t"))
        });
        assert!(
            replies[0] == replies[1],
            "{} of {len}",
            request.escape_ascii()
        );
    }
    assert_eq!(count(&on_flash.rig, FlashEvent::AbandonedRead), 0);
    on_flash.finish();
}

#[test]
fn me_and_metadump_give_the_size_of_a_value_on_flash() {
    let mut session = new_session();
    session.fill("k", 1, 10_000);
    let sizes = |session: &mut Conversation| {
        [("me k0", "k0 "), ("lru_crawler metadump all", "key=k0 ")].map(|(request, key)| {
            let reply = session.ask(request);
            let (_, rest) = reply
                .split_once(key)
                .unwrap()
                .1
                .split_once("size=")
                .unwrap();
            let digits = rest.split(|it: char| !it.is_ascii_digit()).next();
            digits.unwrap().parse::<usize>().unwrap()
        })
    };
    let in_memory = sizes(&mut session);
    spill(&session.rig, &["k0"]);
    assert!((10_000..10_100).contains(&in_memory[0]));
    assert_eq!(sizes(&mut session), in_memory);
    session.finish();
}

#[test]
fn only_a_request_that_needs_the_value_reads_the_disk() {
    let mut session = new_session();
    session.fill("k", 4, 5000);
    spill(&session.rig, &["k0", "k1", "k2", "k3"]);
    session.play(
        "get absent => END
        touch k0 100 => TOUCHED
        mg k0 s t f c h l => HD s5000 t100 f0 c# h1 l0
        mg k0 v C$ => HD
        add k0 0 0 1|a => NOT_STORED
        md k0 I => HD
        delete k1 => DELETED
        set k2 0 0 1|a => STORED
        cas k3 0 0 1 99999|a => EXISTS",
    );
    assert!(session.ask("lru_crawler metadump all").contains("key=k3 "));
    session.expect_stats("stats", "extstore_objects_read=0 get_extstore=0");
    session.play("mg k0 v => VA 5000 X W|{5000}");
    session.expect_stats("stats", "extstore_objects_read=1 get_extstore=1 get_hits=3");
    session.finish();
}

#[test]
fn the_reads_of_a_multi_get_and_a_pipeline_are_in_flight_together_and_replies_keep_their_order() {
    let mut session = new_session();
    for (key, len) in [
        ("a", 600),
        ("b", 30_000),
        ("c", 700),
        ("d", 800),
        ("small", 1),
    ] {
        session.play(&format!("set {key} 0 0 {len}|{{{len}}} => STORED"));
    }
    spill(&session.rig, &["a", "b", "c", "d"]);
    let reads = begin(
        &mut session,
        "get a small absent b|mg d s|mg c v|append d 0 0 1|y|mn",
    );
    assert_eq!(reads.len(), 4);
    let expected = "VALUE a 0 600|{600}|VALUE small 0 1|x|VALUE b 0 30000|{30000}|END|HD s800|VA 700|{700}|STORED|MN";
    assert!(end(&mut session, reads) == expand(expected));
    session.finish();
}

#[test]
fn a_read_sees_whatever_has_happened_to_its_key_while_the_disk_worked() {
    for (other, reply) in [
        ("delete k", "END"),
        ("flush_all", "END"),
        ("flush_prefix k", "END"),
        ("touch k -1", "END"),
        ("set k 0 0 3|new", "VALUE k 0 3|new|END"),
        ("append k 0 0 1|y", "VALUE k 0 5001|{5000}y|END"),
        ("mn", "VALUE k 0 5000|{5000}|END"),
    ] {
        for reuses_the_segment in [false, true] {
            let mut session = new_session();
            session.play("set k 0 0 5000|{5000} => STORED");
            spill(&session.rig, &["k"]);
            let reads = begin(&mut session, "get k");
            let mut link = session.rig.connect(0);
            link.exchange(&mut session.rig, expand(other).as_bytes());
            link.close(&mut session.rig);
            let (rig, opened) = (&session.rig, count(&session.rig, FlashEvent::SegmentOpened));
            press_until(rig, || {
                !reuses_the_segment || count(rig, FlashEvent::SegmentOpened) > opened + 48
            });
            assert!(end(&mut session, reads) == expand(reply), "after {other}");
            session.expect_stats(
                "stats",
                "badcrc_from_extstore=0 miss_from_extstore=0 evictions=0",
            );
            // The value is unchanged but compaction has moved it, so it must be read a second time.
            if other == "mn" && reuses_the_segment {
                assert_eq!(count(&session.rig, FlashEvent::ValueRead), 2);
            }
            session.finish();
        }
    }
}

#[test]
fn a_damaged_or_unreadable_value_is_a_miss_with_a_stat() {
    let file = fake::file_on(&FakeDisk::default()).unwrap();
    let mut session = session_on(Arc::clone(&file));
    session.fill("k", 3, 5000);
    spill(&session.rig, &["k0", "k1", "k2"]);
    let len = file.size().unwrap();
    (0..len)
        .step_by(4000)
        .for_each(|offset| file.write(b"?", offset).unwrap());
    session.play("get k0 => END\nappend k1 0 0 1|y => NOT_STORED\nmg k0 s => EN");
    file.truncate(0).unwrap();
    session.play("mg k2 v => EN");
    session.expect_stats(
        "stats",
        "miss_from_extstore=3 badcrc_from_extstore=2 extstore_io_errors=1 get_hits=0",
    );
    session.finish();
}

#[test]
fn a_value_that_is_read_often_returns_to_memory_unchanged() {
    let mut session = new_session();
    session.play("ms k 5000 F9 T100 E77|{5000} => HD");
    spill(&session.rig, &["k"]);
    for _ in 0..10 {
        session.play("mg k v f t c => VA 5000 f9 t100 c77|{5000}");
    }
    session.expect_stats("stats", "get_extstore=3 recache_from_extstore=1");
    session.play("extstore recache_rate 0 => OK\nset j 0 0 5000|{5000} => STORED");
    spill(&session.rig, &["j"]);
    (0..10).for_each(|_| session.play("mg j v => VA 5000|{5000}"));
    session.expect_stats("stats", "get_extstore=13 recache_from_extstore=1");
    session.finish();
}

#[test]
fn a_writer_that_outruns_the_disk_waits_for_a_second_and_only_then_are_items_evicted() {
    let mut session = new_session();
    session.play("set small 0 0 1|x => STORED");
    let mut writer = session.rig.connect(0);
    let request = |key| expand(&format!("set k{key} 0 0 10000 noreply|{{10000}}"));
    writer.deliver(
        &mut session.rig,
        (0..1500).map(request).collect::<String>().as_bytes(),
    );
    for _ in 0..9 {
        writer.drain(&mut session.rig);
        assert_eq!(writer.wait(), Wait::Memory(Shortage::Flash));
        session
            .play("set small 0 0 1|y => STORED\nget k0 => VALUE k0 0 10000|{10000}|END\nwait 110");
    }
    session.expect_stats("stats", "evictions=0 extstore_write_waits=1");
    session.rig.advance(20);
    writer.resume(&mut session.rig);
    writer.drain(&mut session.rig);
    assert_eq!(writer.wait(), Wait::Input(1));
    let stats = session.stats("stats");
    assert!(stats["evictions"] == stats["extstore_writes_refused"] && stats["evictions"] != "0");

    session.rig.settle_flash();
    writer.deliver(
        &mut session.rig,
        (0..1500).map(request).collect::<String>().as_bytes(),
    );
    writer.drain(&mut session.rig);
    assert_eq!(writer.wait(), Wait::Memory(Shortage::Flash));
    writer.close(&mut session.rig);
    session.finish();
}

#[test]
fn a_value_that_waits_to_return_to_memory_has_nothing_evicted() {
    let mut session = new_session();
    session.play("set k 0 0 100000|{100000} => STORED");
    spill(&session.rig, &["k"]);
    let store = &session.rig.service.store;
    let put = Put::new(Mode::Set, &[0; 100_000], 0, Expiry::NEVER);
    let is_stored = |key: &u32| {
        store
            .put(store.key(&key.to_le_bytes()), &put, session.rig.now())
            .is_ok()
    };
    assert!((0..1000).take_while(is_stored).count() < 1000);
    session
        .link
        .deliver(&mut session.rig, b"append k 0 0 1\r\nx\r\n");
    for _ in 0..30 {
        session.rig.advance(100);
        session.link.drain(&mut session.rig);
    }
    assert_eq!(session.link.replies, b"");
    session.rig.settle_flash();
    session.link.drain(&mut session.rig);
    assert_eq!(std::mem::take(&mut session.link.replies), b"STORED\r\n");
    session.expect_stats("stats", "evictions=0");
    session.finish();
}

#[test]
fn clients_that_do_not_read_hold_bounded_memory_and_delay_nobody() {
    let mut session = new_session();
    session.play("extstore recache_rate 0 => OK");
    session.fill("k", 8, 200_000);
    let keys = Vec::from_iter((0..8).map(|it| format!("k{it}")));
    spill(&session.rig, &keys);
    let mut stalled = Vec::from_iter((0..100).map(|_| session.rig.connect(0)));
    for link in &mut stalled {
        link.deliver(
            &mut session.rig,
            format!("get {}\r\n", keys.join(" ")).as_bytes(),
        );
    }
    for _ in 0..100 {
        session.rig.load();
        stalled
            .iter_mut()
            .for_each(|link| _ = link.resume(&mut session.rig));
        session.rig.advance(10);
        session.rig.settle_flash();
    }
    assert!(stalled.iter().all(|link| link.wait() == Wait::Output));
    // Once the memory for sending from flash is used up, the clients share values that have moved
    // back into the store, instead of each holding its own copy.
    assert!(count(&session.rig, FlashEvent::Hit) * 200_000 < 13 << 20);
    session.play("get k7 => VALUE k7 0 200000|{200000}|END");
    stalled
        .into_iter()
        .for_each(|link| link.close(&mut session.rig));
    session.finish();
}

#[test]
fn a_connection_that_closes_during_a_read_leaves_nothing_behind() {
    let mut session = new_session();
    session.fill("k", 2, 5000);
    spill(&session.rig, &["k0", "k1"]);
    let reads = begin(&mut session, "get k0 k1");
    let closed = std::mem::replace(&mut session.link, session.rig.connect(0));
    closed.close(&mut session.rig);
    assert_eq!(end(&mut session, reads), "");
    session.rig.advance(1100);
    session.rig.load();
    session.expect_stats("stats", "get_aborted_extstore=2 extstore_io_queue=0");
    session.finish();
}

#[test]
fn a_datagram_waits_for_its_values() {
    let mut session = new_session();
    session.fill("k", 1, 600);
    spill(&session.rig, &["k0"]);
    let replies = session.rig.datagram(b"\0\x07\0\0\0\x01\0\0get k0\r\n");
    assert_eq!(
        udp::parse(&replies[0]).unwrap().1,
        expand("VALUE k0 0 600|{600}|END").as_bytes()
    );
    session.finish();
}

#[test]
fn the_extstore_command_changes_the_settings_and_stats_extstore_lists_the_segments() {
    let mut session = new_session();
    session.play(
        "extstore item_size 6000 => OK
        extstore max_frag 0.5 => OK
        extstore drop_unread 1 noreply =>
        extstore compact_under 5 => OK
        extstore item_age 60 => OK
        extstore free_memchunks 1 2 => OK
        extstore max_frag x => ERROR
        extstore item_size => ERROR
        extstore bogus 1 => ERROR",
    );
    let expected = "ext_item_size=6000 ext_max_frag=0.50 ext_drop_unread=yes ext_compact_under=5";
    session.expect_stats("stats settings", expected);
    session.play("set short 0 0 5999|{5999} => STORED\nset long 0 0 16000|{16000} => STORED");
    spill(&session.rig, &["long"]);
    assert_eq!(stub_of(&session.rig, "short"), None);
    session.expect_stats(
        "stats extstore",
        "0:version=1 15:version=0 15:bytes=0 15:bucket=0",
    );
    session.finish();

    let mut without = Conversation::new(Default::default());
    without.play("stats extstore => END");
    assert!(!without.ask("stats").contains("extstore"));
    without.finish();
}
