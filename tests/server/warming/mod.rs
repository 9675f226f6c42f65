//! `--warm-from`, with another ringcached as the source. `faults` has sources that misbehave.

mod faults;
mod mock;
mod together;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::common::client::storing;
use crate::common::{Client, ServerProcess, on_both_drivers, values, wait_until};

/// A flag for a long timeout. On a busy machine, the default timeout would turn hits into misses.
const PATIENT: &str = "--warm-timeout=60000";
const NO_COPY: &str = "--warm-rate=0";

/// Returns the `--warm-from` flag that names `source`.
fn from(source: &ServerProcess) -> String {
    format!("--warm-from={}", source.addresses[0])
}

/// Stores `k0`, `k1` and so on, with values of `len` bytes that `values::ids` can verify.
fn fill(client: &mut Client, count: u64, len: usize) {
    for number in 0..count {
        let (key, len) = (format!("k{number}"), len.max(24));
        client.send(format!("set {key} 0 0 {len} noreply\r\n"));
        client.send([values::piece(&key, number, len), b"\r\n".into()].concat());
    }
    assert_eq!(client.ask("mn"), "MN");
}

/// Starts a server that holds the items of [`fill`].
fn source_with(count: u64, len: usize) -> ServerProcess {
    let source = ServerProcess::start(&["-t", "1", "--lazy-memory", "-m", "256"]);
    fill(&mut source.connect(), count, len);
    source
}

/// Asserts that one multi-get finds all the items of [`fill`].
#[track_caller]
fn assert_has_all(client: &mut Client, count: u64) {
    let keys = Vec::from_iter((0..count).map(|number| format!("k{number}")));
    client.send(format!("get {}\r\n", keys.join(" ")));
    for (number, key) in (0..).zip(&keys) {
        let line = client.line();
        let len = line.strip_prefix(&format!("VALUE {key} 0 ")).expect(&line);
        let value = client.bytes(len.parse().unwrap());
        assert_eq!(values::ids(key, &value), Some(vec![number]));
        assert_eq!(client.line(), "");
    }
    assert_eq!(client.line(), "END");
}

/// Sends each request of `script` and checks its reply. A line of the script is `request => reply`,
/// where `|` stands for CRLF.
#[track_caller]
fn play(client: &mut Client, script: &str) {
    for line in script.lines().map(str::trim).filter(|it| !it.is_empty()) {
        let (request, reply) = line.split_once(" => ").unwrap();
        client.send(request.replace('|', "\r\n") + "\r\n");
        for expected in reply.split('|') {
            assert_eq!(client.line(), expected, "{line}");
        }
    }
}

fn await_end(client: &mut Client) {
    client.wait_for_stat("warming", |warming| warming == 0);
}

#[test]
fn the_copy_brings_every_item_with_its_flags_and_time_and_only_reads_the_source() {
    let source = source_with(5000, 100);
    let mut old = source.connect();
    play(
        &mut old,
        "set timed 4294967295 1000 1|t => STORED
         ms AAEgDQo= 1 b|b => HD
         set empty 0 0 0| => STORED",
    );
    let large = values::piece("large", 1, 900_000);
    assert_eq!(old.set("large", &large), "STORED");
    let writes = old.stat("cmd_set");

    let server = ServerProcess::start(&[&from(&source)]);
    let mut client = server.connect();
    await_end(&mut client);
    for stat in [
        "curr_items",
        "warming_expected",
        "warming_scanned",
        "warming_copied",
    ] {
        assert_eq!(client.stat(stat), 5004, "{stat}");
    }
    assert_eq!(
        (old.stat("cmd_set"), old.stat("curr_items")),
        (writes, 5004)
    );
    old.wait_for_stat("curr_connections", |connections| connections == 1);
    drop(source);

    assert_has_all(&mut client, 5000);
    assert!(client.get("large") == Some(large));
    play(
        &mut client,
        "mg AAEgDQo= b v t => VA 1 t-1|b
         mg empty s => HD s0",
    );
    let timed = client.ask("mg timed f t");
    let seconds = timed.strip_prefix("HD f4294967295 t").expect(&timed);
    assert!((900..1000).contains(&seconds.parse().unwrap()), "{timed}");
    wait_until("the end is logged", || {
        server
            .log()
            .contains("after 5004 items: the copy is complete")
    });
}

#[test]
fn every_command_answers_as_the_source_would_for_a_key_that_has_not_arrived() {
    let source = source_with(3000, 24);
    let mut old = source.connect();
    for key in "a b c d e f g h i j k l m n o".split(' ') {
        assert_eq!(old.ask(&format!("set {key} 7 0 2\r\n10")), "STORED");
    }
    play(&mut old, "md n I => HD");
    let cas = old.ask("mg j c").replace("HD c", "");
    on_both_drivers(&[&from(&source), NO_COPY, PATIENT], |server| {
        let mut client = server.connect();
        let script = format!(
            "get a absent a => VALUE a 7 2|10|VALUE a 7 2|10|END
             add b 0 0 1|x => NOT_STORED
             replace c 0 0 1|x => STORED
             incr d 5 => 15
             append e 0 0 1|x => STORED
             get e => VALUE e 7 3|10x|END
             delete f => DELETED
             delete f => NOT_FOUND
             touch g 100 => TOUCHED
             gat 100 h => VALUE h 7 2|10|END
             mg i v f N30 => VA 2 f7|10
             cas j 0 0 1 {cas}|x => STORED
             cas j 0 0 1 {cas}|y => EXISTS
             ma aw== b v => VA 2|11
             mg n s => HD s2 X W
             add absent 0 0 1|x => STORED"
        );
        play(&mut client, &script);
        assert!(client.ask("me l").starts_with("ME l "));
        let binary = server.connect().ask_binary(0x00, "m", b"");
        assert_eq!(binary, (0, b"\0\0\0\x0710".into()));
        client.send(storing("append", "o", &[b'x'; 100_000]));
        assert_eq!(client.line(), "STORED");
        assert_eq!(client.ask("mg o s"), "HD s100002");

        assert_has_all(&mut client, 3000);
        assert_eq!(client.stat("warming_fetched"), 3015);
        assert_eq!(client.stat("warming_timeouts"), 0);
        assert_eq!(client.stat("warming"), 1);
    });
}

#[test]
fn what_clients_write_here_wins_even_once_it_has_gone() {
    let source = source_with(10, 24);
    let server = ServerProcess::start(&[&from(&source), NO_COPY, PATIENT, "-m", "4"]);
    let mut client = server.connect();
    play(
        &mut client,
        "set k0 0 -1 1|x => STORED
         delete k1 => DELETED
         touch k2 -1 => TOUCHED
         set k3 0 0 1|x => STORED",
    );
    assert!(client.set("k4", vec![0; 2 << 20]).contains("too large"));
    assert_eq!(client.set("k5", vec![0; 100_000]), "STORED");
    let mut fillers = (0..).map(|number| format!("filler{number}"));
    while client.ask("me k3") != "EN" || client.ask("me k5") != "EN" {
        for (key, len) in fillers
            .by_ref()
            .take(2000)
            .zip([1; 499].iter().chain(&[100_000]).cycle())
        {
            client.send(storing("set", &key, &vec![0; *len]));
        }
        (0..2000).for_each(|_| assert_eq!(client.line(), "STORED"));
    }
    assert_eq!(client.ask("get k0 k1 k2 k3 k4 k5"), "END");
    assert!(client.get("k6").is_some());
}

#[test]
fn flushes_drop_the_items_that_have_yet_to_arrive() {
    let source = source_with(30, 24);
    let start = || ServerProcess::start(&[&from(&source), NO_COPY, PATIENT]);
    let (at_once, delayed) = (start(), start());
    let mut client = at_once.connect();
    play(
        &mut client,
        "mg k10 s => HD s24
         flush_prefix k1 => OK
         get k1 k10 k11 => END
         mg k2 s => HD s24
         flush_all => OK
         get k2 k3 => END",
    );
    assert_eq!(client.stat("warming"), 0);

    let mut client = delayed.connect();
    play(&mut client, "flush_all 3|mg k2 s => OK|HD s24");
    await_end(&mut client);
    assert_eq!(client.ask("get k2 k3"), "END");
}

#[test]
fn at_the_bound_on_written_keys_warming_ends() {
    let source = source_with(10, 24);
    let server = ServerProcess::start(&[&from(&source), NO_COPY, PATIENT, "--warm-max-writes=2"]);
    let mut client = server.connect();
    play(
        &mut client,
        "delete k0 => DELETED
         set k1 0 0 1|x => STORED
         set k1 0 0 1|y => STORED
         mg k2 s => HD s24
         get absent1 absent2 absent3 => END",
    );
    assert_eq!(
        (client.stat("warming"), client.stat("warming_writes")),
        (1, 2)
    );
    play(&mut client, "delete k3 => DELETED");
    assert_eq!(client.stat("warming"), 0);
    assert_eq!(client.ask("get k0 k3 k4"), "END");
    server.wait_for_log("--warm-max-writes");
}

#[test]
fn at_the_bound_on_flushed_prefixes_warming_ends() {
    let source = source_with(10, 24);
    let server = ServerProcess::start(&[&from(&source), NO_COPY, PATIENT, "-m4"]);
    let mut client = server.connect();
    (0..1024).for_each(|number| assert_eq!(client.ask(&format!("flush_prefix {number}:")), "OK"));
    play(
        &mut client,
        "mg k0 s => HD s24
         flush_prefix k1 => OK
         get k1 => END",
    );
    assert_eq!(client.stat("warming"), 0);
}

#[test]
fn several_sources_are_asked_and_not_copied_and_a_key_that_they_disagree_on_is_a_miss() {
    let sources = [(); 3].map(|()| source_with(0, 0));
    for (number, source) in sources.iter().enumerate() {
        let mut client = source.connect();
        client.set(&format!("own{number}"), "v");
        client.set("same", "v");
        client.set("differs", number.min(1).to_string());
        client.set("unasked", "v");
    }
    let list = format!("{},{}", from(&sources[0]), sources[1].addresses[0]);
    let server = ServerProcess::start(&[&list, &from(&sources[2]), PATIENT]);
    let mut client = server.connect();
    let hits = |keys: &str| {
        keys.split(' ')
            .map(|key| format!("VALUE {key} 0 1|v|"))
            .collect::<String>()
    };
    let all = hits("own2 same own0");
    play(
        &mut client,
        &format!("get own2 differs same own0 => {all}END"),
    );
    let [first, _second, _third] = sources;
    drop(first);
    play(&mut client, &format!("get own1 => {}END", hits("own1")));
    assert_eq!(client.stat("curr_items"), 4);
}

#[test]
fn counters_stay_exact_and_deleted_keys_stay_gone_while_the_copy_races_the_clients() {
    const KEYS: u64 = 4000;
    const CLIENTS: u64 = 4;
    let source = source_with(KEYS, 400);
    let mut old = source.connect();
    (0..KEYS).for_each(|number| old.send(format!("set n{number} 0 0 3 noreply\r\n100\r\n")));
    assert_eq!(old.ask("mn"), "MN");
    on_both_drivers(&[&from(&source), PATIENT, "--warm-rate=2"], |server| {
        let is_done = AtomicBool::new(false);
        thread::scope(|scope| {
            // The workers replace the odd keys and never delete them, so this reader must never
            // miss.
            scope.spawn(|| {
                let mut client = server.connect();
                while !is_done.load(Relaxed) {
                    let key = format!("k{}", fastrand::u64(..KEYS) | 1);
                    assert!(client.get(&key).is_some(), "{key}");
                }
            });
            let work = |own: u64| {
                let mut client = server.connect();
                for number in 0..KEYS {
                    assert!(client.ask(&format!("incr n{number} 1")).starts_with("10"));
                    match (number % CLIENTS == own, number % 2) {
                        (false, _) => {}
                        (true, 0) => {
                            assert_eq!(client.ask(&format!("delete k{number}")), "DELETED")
                        }
                        (true, _) => assert_eq!(client.set(&format!("k{number}"), "new"), "STORED"),
                    }
                }
            };
            let workers = Vec::from_iter((0..CLIENTS).map(|own| scope.spawn(move || work(own))));
            let outcomes = Vec::from_iter(workers.into_iter().map(|worker| worker.join()));
            is_done.store(true, Relaxed);
            assert!(outcomes.iter().all(Result::is_ok));
        });
        let mut client = server.connect();
        await_end(&mut client);
        for number in 0..KEYS {
            assert_eq!(client.get(&format!("n{number}")).unwrap(), b"104");
            let expected = (number % 2 == 1).then(|| b"new".to_vec());
            assert_eq!(client.get(&format!("k{number}")), expected);
        }
        assert!(client.stat("warming_copied") > 0 && client.stat("warming_fetched") > 0);
    });
}

#[test]
fn the_copy_is_no_faster_than_its_rate() {
    let source = source_with(200, 10_000);
    let started = std::time::Instant::now();
    let server = ServerProcess::start(&[&from(&source), "--warm-rate=2"]);
    let mut client = server.connect();
    await_end(&mut client);
    assert_eq!(client.stat("warming_copied"), 200);
    assert!(started.elapsed().as_millis() >= 900);
}

#[test]
fn a_server_that_warms_on_traffic_copies_nothing_while_clients_still_use_the_source() {
    let source = source_with(100, 24);
    let start = |more| ServerProcess::start(&[&from(&source), PATIENT, "--warm-time=1", more]);
    let deferred = start("--warm-on-traffic");
    // Wait for another server's warming to end, which shows that `--warm-time` has passed.
    await_end(&mut start(NO_COPY).connect());
    let mut client = deferred.connect();
    assert_eq!((client.stat("warming"), client.stat("curr_items")), (1, 0));

    assert_eq!(source.connect().ask("delete k99"), "DELETED");
    assert_has_all(&mut client, 1);
    await_end(&mut client);
    assert_has_all(&mut client, 99);
    assert_eq!(client.get("k99"), None);
}
