//! No client can take the server's memory, log or time from the others.

mod crowd;
mod slow_clients;

use std::io::Write;
use std::net::Shutdown;
use std::thread;

use crate::common::client::{binary_request, storing};
use crate::common::{ServerProcess, on_both_drivers, values};

/// A length that exceeds any buffer that a connection may have.
const ENDLESS_BYTES: usize = 48 << 20;

/// Runs `abuse` against a server, and asserts that the server's log and its memory barely grow.
fn assert_shrugs_off(abuse: impl Fn(&ServerProcess)) {
    on_both_drivers(&["-vv"], |server| {
        let mut bystander = server.connect();
        assert_eq!(bystander.set("kept", "safe"), "STORED");
        let (peak_bytes, log) = (server.settled_memory_bytes("VmHWM"), server.log());
        abuse(server);
        assert_eq!(bystander.get("kept").unwrap(), b"safe");
        let grown_mb = (server.memory_bytes("VmHWM") - peak_bytes) >> 20;
        assert!(grown_mb < 24, "memory has grown by {grown_mb} MB");
        // A busy machine can hold a loop up at any time, and the server logs that once a second.
        let count = |log: &str| {
            log.lines()
                .filter(|it| !it.contains(" stalled for "))
                .count()
        };
        let new_lines = count(&server.log()) - count(&log);
        assert!(new_lines < 5, "the log has grown by {new_lines} lines");
    });
}

#[test]
fn an_endless_line_ends_its_connection() {
    assert_shrugs_off(|server| {
        let mut client = server.connect();
        client.send([b'a'; 2048]);
        assert_eq!(client.rest(), b"CLIENT_ERROR line too long\r\n");
        assert!(
            server
                .connect()
                .socket()
                .write_all(&vec![b'a'; ENDLESS_BYTES])
                .is_err()
        );
        assert_eq!(server.connect().stat("long_lines"), 2);
    });
}

#[test]
fn an_endless_key_or_run_of_spaces_is_not_buffered() {
    assert_shrugs_off(|server| {
        let mut client = server.connect();
        client.send([b"get ", &vec![b'k'; ENDLESS_BYTES][..]].concat());
        assert!(client.line().starts_with("CLIENT_ERROR"));
        client.send([b"\r\nget kept", &vec![b' '; ENDLESS_BYTES][..], b"\r\n"].concat());
        assert_eq!(client.value().unwrap(), b"safe");
    });
}

#[test]
fn an_absurd_length_is_refused_before_its_data_arrives() {
    assert_shrugs_off(|server| {
        for command in ["set k 0 0 2000000000", "ms k 2000000000"] {
            let mut client = server.connect();
            assert_eq!(
                client.ask(command),
                "SERVER_ERROR object too large for cache"
            );
            client.send(vec![0; ENDLESS_BYTES]);
        }
        for len in ["-1", "4294967296", "99999999999999999999999"] {
            let answer = server.connect().ask(&format!("set k 0 0 {len}"));
            assert!(answer.starts_with("CLIENT_ERROR"), "{answer}");
        }
        let (mut client, mut append) = (server.connect(), binary_request(0x0e, "k", b""));
        append[8..12].copy_from_slice(&2_000_000_000_u32.to_be_bytes());
        client.send(append);
        assert_eq!(
            client.bytes(24)[6..8],
            [0, 3],
            "the status for a value that is too large"
        );
        client.send(vec![0; ENDLESS_BYTES]);
        assert_eq!(server.connect().stat("store_too_large"), 3);
    });
}

#[test]
fn a_flood_of_bad_commands_is_refused_one_by_one() {
    const COMMANDS: usize = 300_000;
    assert_shrugs_off(|server| {
        let mut client = server.connect();
        let mut writer = client.socket().try_clone().unwrap();
        thread::scope(|scope| {
            scope.spawn(move || {
                writer
                    .write_all(&b"\x1b[2J bogus\r\n".repeat(COMMANDS))
                    .unwrap();
                writer.shutdown(Shutdown::Write).unwrap();
            });
            assert!(client.rest() == b"ERROR\r\n".repeat(COMMANDS));
        });
        assert_eq!(server.connect().stat("bad_requests"), COMMANDS as u64);
    });
}

#[test]
fn a_flood_of_connections_that_send_noise_leaves_nothing_behind() {
    assert_shrugs_off(|server| {
        let (sockets, mut rng) = (server.open_sockets(), fastrand::Rng::with_seed(1));
        for number in 0..500 {
            let (mut client, mut noise) = (server.connect(), [0; 200]);
            rng.fill(&mut noise);
            noise[0] = [0x80, b'm'][number % 2];
            client.send(noise);
            client.reset();
        }
        assert_eq!(server.connect().ask("mn"), "MN");
        crate::common::wait_until("they are closed", || server.open_sockets() == sockets);
    });
}

#[test]
fn a_heavy_pipeliner_does_not_starve_a_light_client() {
    const BACKLOG: u64 = 2500;
    on_both_drivers(&["-t", "1", "-R", "20"], |server| {
        let (mut heavy, mut light) = (server.connect(), server.connect());
        assert_eq!(heavy.set("n", "0"), "STORED");
        assert_eq!(light.ask("mn"), "MN");
        // The light client's request arrives behind the whole backlog. The counter in its reply
        // shows how much of the backlog ran first.
        server.while_stopped(|| {
            heavy.send("incr n 1 noreply\r\n".repeat(BACKLOG as usize));
            light.send("incr n 0\r\n");
        });
        let ran_first: u64 = light.line().parse().unwrap();
        assert!(ran_first <= BACKLOG / 10, "{ran_first} requests ran first");
        assert_eq!(heavy.ask("incr n 0"), BACKLOG.to_string());
        assert!(light.stat("conn_yields") >= BACKLOG / 20 - 1);
    });
}

#[test]
fn a_pipeline_of_100_000_requests_may_be_written_before_any_reply_is_read() {
    const REQUESTS: usize = 100_000;
    on_both_drivers(&[], |server| {
        let mut client = server.connect();
        let key = |number| format!("a-key-of-quite-an-ordinary-length:{number:012}");
        let value = |number| values::piece(&key(number), 1, 200);
        let sets = (0..REQUESTS).map(|number| storing("set", &key(number), &value(number)));
        client.send(sets.collect::<Vec<_>>().concat());
        assert!(client.bytes(8 * REQUESTS) == b"STORED\r\n".repeat(REQUESTS));

        let gets = (0..REQUESTS).map(|number| format!("get {}\r\n", key(number)));
        client.send(gets.collect::<String>());
        assert!((0..REQUESTS).all(|number| client.value() == Some(value(number))));
    });
}

#[test]
fn the_smallest_budget_has_room_for_the_largest_item() {
    on_both_drivers(&["-I", "8m", "--buffer-memory", "1"], |server| {
        thread::scope(|scope| {
            for key in ["a", "b", "c"] {
                let mut client = server.connect();
                scope.spawn(move || {
                    let value = values::piece(key, 1, 8_000_000);
                    assert_eq!(client.set(key, &value), "STORED");
                    assert!(client.get(key) == Some(value));
                });
            }
        });
    });
}
