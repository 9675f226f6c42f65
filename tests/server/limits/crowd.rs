//! Tests that other clients are still served while a *crowd* of 600 clients stalls in the middle of
//! reading or writing large values.

use std::io::Write;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::client::storing;
use crate::common::{
    Client, ServerProcess, allow_many_open_files, on_both_drivers_at_once, values, wait_until,
};

const NON_READERS: usize = 300;
const STALLED_WRITERS: usize = 300;
const READ_BYTES: usize = 900 << 10;
/// The number of unrelated items, none of which may be evicted. They fill most of the memory that
/// is left beside the readers' values and the allowance for transfers. About 7 MB stay free, since
/// each of the two shards may keep 2.5 empty pages, and returns any more only at its next upkeep.
const BYSTANDERS: usize = 360;
const BYSTANDER_BYTES: usize = 100_000;
/// The memory that the process may use beyond `-m`: 24 MB, and the default `--buffer-memory`.
const ALLOWANCE_MB: u64 = 24 + 64;
/// The longest that a new client's large set may take. `docs/security.md` promises this bound.
const NEWCOMER_LIMIT: Duration = Duration::from_secs(10);

/// The number of bytes that a slow client reads or writes at a time. It waits for `SIP_PAUSE` after
/// each such step.
const SIP_BYTES: usize = 16 << 10;
const SIP_PAUSE: Duration = Duration::from_millis(50);

fn store(client: &mut Client, key: &str, len: usize) {
    assert_eq!(client.set(key, values::piece(key, 1, len)), "STORED");
}

fn assert_holds(client: &mut Client, key: &str, len: usize) {
    assert!(
        client.get(key) == Some(values::piece(key, 1, len)),
        "{key} is lost or wrong"
    );
}

fn gather_crowd(address: SocketAddr, keys: usize) -> Vec<Client> {
    let non_reader = |number| {
        let mut client = Client::connect_narrow(address);
        client.send(format!("get wanted{}\r\n", number % keys).repeat(500));
        client
    };
    let stalled_writer = |number| {
        let mut client = Client::connect(address);
        let request = storing("set", &format!("stalled{number}"), &[b'x'; 1_000_000]);
        client.send(&request[..request.len() / 2]);
        client
    };
    let non_readers = (0..NON_READERS).map(non_reader);
    non_readers
        .chain((0..STALLED_WRITERS).map(stalled_writer))
        .collect()
}

/// Asks for `count` large values, and reads them slowly until `hurry` is set.
fn read_slowly(mut client: Client, count: usize, hurry: &AtomicBool) {
    let line = format!("VALUE wanted0 0 {READ_BYTES}\r\n");
    let reply = [
        line.as_bytes(),
        &values::piece("wanted0", 1, READ_BYTES),
        b"\r\nEND\r\n",
    ]
    .concat();
    client.send("get wanted0\r\n".repeat(count));
    for expected in reply.repeat(count).chunks(SIP_BYTES) {
        assert!(client.bytes(expected.len()) == expected);
        if !hurry.load(Relaxed) {
            thread::sleep(SIP_PAUSE);
        }
    }
}

fn write_slowly(mut client: Client, key: &str, len: usize, sip_bytes: usize, hurry: &AtomicBool) {
    for sip in storing("set", key, &values::piece(key, 1, len)).chunks(sip_bytes) {
        client
            .socket()
            .write_all(sip)
            .expect("the slow writer was dropped");
        if !hurry.load(Relaxed) {
            thread::sleep(SIP_PAUSE);
        }
    }
    assert_eq!(client.line(), "STORED");
}

fn assert_newcomer_is_served(server: &ServerProcess, key: &str) {
    let started = Instant::now();
    store(&mut server.connect(), key, 500_000);
    assert!(
        started.elapsed() < NEWCOMER_LIMIT,
        "a new set took too long"
    );
}

/// Asserts that small requests do not wait behind the crowd. A request that did wait would be
/// answered only after some of the crowd had been closed, so this looks for rounds of small
/// requests during which no client was closed.
fn assert_small_requests_do_not_queue(server: &ServerProcess) {
    let (mut client, mut prompt_rounds) = (server.connect(), 0);
    wait_until("small requests are served with no client closed", || {
        let kicks = client.stat("stalled_kicks");
        store(&mut client, "small", 1000);
        assert_holds(&mut client, "small", 1000);
        prompt_rounds += usize::from(client.stat("stalled_kicks") == kicks);
        prompt_rounds >= 19
    });
}

fn withstand_crowd(server: &ServerProcess, megabytes: u64, keys: usize) {
    let mut control = server.connect();
    let bystanders = || (0..BYSTANDERS).map(|number| format!("bystander{number}"));
    bystanders().for_each(|key| store(&mut control, &key, BYSTANDER_BYTES));
    (0..keys).for_each(|number| store(&mut control, &format!("wanted{number}"), READ_BYTES));

    let (crowd_has_left, never) = (&AtomicBool::new(false), &AtomicBool::new(false));
    thread::scope(|scope| {
        // These two slow clients hold their memory for as long as the crowd stays.
        scope.spawn(|| read_slowly(server.connect(), 12, crowd_has_left));
        scope.spawn(|| write_slowly(server.connect(), "early", 900_000, 1000, crowd_has_left));
        control.wait_for_stat("transfer_bytes", |bytes| bytes > 0);

        let crowd = gather_crowd(server.addresses[0], keys);
        thread::scope(|midst| {
            midst.spawn(|| read_slowly(server.connect(), 1, never));
            midst.spawn(|| write_slowly(server.connect(), "late", 400_000, SIP_BYTES, never));
            midst.spawn(|| assert_newcomer_is_served(server, "at-once"));
            assert_small_requests_do_not_queue(server);
            control.wait_for_stat("stalled_kicks", |kicks| kicks > 0);
            assert_newcomer_is_served(server, "later");
            assert_small_requests_do_not_queue(server);
        });
        let was_reset = |client: &Client| client.socket().take_error().unwrap().is_some();
        wait_until("a stalled writer is reset", || {
            crowd[NON_READERS..].iter().any(was_reset)
        });
        drop(crowd);
        crowd_has_left.store(true, Relaxed);
    });

    assert!(control.stat("buffer_waits") > 0);
    assert_eq!(control.stat("evictions"), 0);
    bystanders().for_each(|key| assert_holds(&mut control, &key, BYSTANDER_BYTES));
    for (key, len) in [
        ("early", 900_000),
        ("late", 400_000),
        ("at-once", 500_000),
        ("later", 500_000),
    ] {
        assert_holds(&mut control, key, len);
    }
    let peak_mb = server.memory_bytes("VmHWM") >> 20;
    assert!(
        peak_mb < megabytes + ALLOWANCE_MB,
        "{peak_mb} MB at -m {megabytes}"
    );
    control.wait_for_stat("curr_connections", |open| open == 1);
    control.wait_for_stat("buffer_bytes", |bytes| bytes < 1 << 20);
    assert_eq!(control.stat("transfer_bytes"), 0);
}

#[test]
fn a_stalled_crowd_harms_nobody_else() {
    allow_many_open_files();
    // In the first run all readers ask for the same value, and in the second each has its own.
    for (megabytes, keys) in [(64, 1), (432, NON_READERS)] {
        on_both_drivers_at_once(&["-m", &megabytes.to_string()], |server| {
            withstand_crowd(server, megabytes, keys)
        });
    }
}
