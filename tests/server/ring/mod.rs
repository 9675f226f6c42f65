//! Tests that provoke the rare paths of the drivers with real events. If the system forbids
//! io_uring, the tests print a notice and run the same events against the epoll driver.

use std::fs;
use std::time::{Duration, Instant};

use crate::common::client::storing;
use crate::common::{
    Client, ServerProcess, allow_many_open_files, announce, confine, on_both_drivers, run_to_end,
    values, wait_until,
};
use nix::sys::resource::Resource;
use nix::sys::signal::Signal;

const LARGE_BYTES: usize = 900_000;

fn driver(server: &ServerProcess) -> String {
    server.connect().stats("settings")["io_backend"].clone()
}

/// Asserts that each of `counters` is above 0 under io_uring, and is 0 under epoll.
fn assert_provoked(server: &ServerProcess, counters: &[&str]) {
    let (mut client, on_ring) = (server.connect(), driver(server) == "uring");
    for counter in counters {
        assert_eq!(client.stat(counter) > 0, on_ring, "{counter}");
    }
}

fn assert_serves(client: &mut Client, key: &str) {
    let value = values::piece(key, 1, 50_000);
    assert_eq!(client.set(key, &value), "STORED");
    assert!(client.get(key) == Some(value));
}

#[test]
fn no_byte_is_lost_when_receive_buffers_run_out() {
    // Use many threads, because each thread then has fewer receive buffers.
    on_both_drivers(&["-t", "16"], |server| {
        let mut clients: Vec<_> = (0..300)
            .map(|number| (format!("k{number}"), server.connect()))
            .collect();
        server
            .connect()
            .wait_for_stat("curr_connections", |open| open == 301);
        let value = |key: &str| values::piece(key, 1, 50_000);
        server.while_stopped(|| {
            for (key, client) in &mut clients {
                client.send(storing("set", key, &value(key)));
            }
        });
        for (key, client) in &mut clients {
            assert_eq!(client.line(), "STORED");
            assert!(client.get(key) == Some(value(key)));
        }
        assert_provoked(server, &["ring_buffers_exhausted"]);
    });
}

#[test]
fn a_burst_that_overflows_both_queues_is_served_in_full() {
    /// The number of clients, which is more than the completion queue holds.
    const CLIENTS: usize = 2300;
    allow_many_open_files();
    on_both_drivers(&["-t", "1", "-c", "2400", "-b", "2400"], |server| {
        let arrive = |number| {
            let mut client = server.connect();
            client.send(format!("mg absent O{number}\r\n"));
            client
        };
        let mut clients: Vec<_> = server.while_stopped(|| (0..CLIENTS).map(arrive).collect());
        for (number, client) in clients.iter_mut().enumerate() {
            assert_eq!(client.line(), format!("EN O{number}"));
        }
        assert_provoked(
            server,
            &["ring_submissions_full", "ring_completions_overflowed"],
        );
        server.while_stopped(|| clients.into_iter().for_each(Client::reset));
        server
            .connect()
            .wait_for_stat("curr_connections", |open| open == 1);
    });
}

#[test]
fn accepting_pauses_without_descriptors_and_resumes_with_them() {
    for io in ["auto", "epoll"] {
        let mut command = ServerProcess::command(&["--io", io, "-t", "2", "--metrics", "0"]);
        let server =
            ServerProcess::spawn(confine::limit(&mut command, Resource::RLIMIT_NOFILE, 48));
        let mut control = server.connect();
        assert_eq!(control.ask("mn"), "MN");
        let mut clients: Vec<_> = (0..80).map(|_| server.connect()).collect();
        control.wait_for_stat("listen_disabled_num", |pauses| pauses > 4);
        assert_serves(&mut control, "meanwhile");
        for _ in 0..10 {
            let mut probe = Client::connect(server.metrics_address());
            assert_eq!(probe.ask("GET /healthz HTTP/1.1\r\n"), "HTTP/1.1 200 OK");
        }

        // A loop that spins would count thousands of pauses a second.
        let (pauses, seconds) = (
            control.stat("listen_disabled_num"),
            control.stat("uptime") + 1,
        );
        assert!(pauses <= 2 * 11 * seconds, "{pauses} pauses in {seconds} s");
        server.wait_for_log("not accepting");
        assert!((1..=2).contains(&server.log().matches("not accepting").count()));

        let mut last = clients.pop().unwrap();
        drop(clients);
        assert_serves(&mut last, "afterwards");
        control.wait_for_stat("accepting_conns", |accepting| accepting == 1);
    }
}

/// Returns a client that has asked for large values and reads none, so that its socket is full and
/// the server's send cannot complete.
fn stuck_reader(server: &ServerProcess, control: &mut Client) -> Client {
    let mut client = server.connect();
    client.send("get large\r\n".repeat(100));
    let mut hits = 0;
    wait_until("its replies have stopped", || {
        let earlier_hits = std::mem::replace(&mut hits, control.stat("get_hits"));
        control
            .stats("conns")
            .values()
            .any(|state| state == "conn_mwrite")
            && hits == earlier_hits
    });
    client
}

#[test]
fn a_reset_with_a_send_in_flight_frees_the_slot_for_a_stranger() {
    // With one thread, each new connection reuses the slot of the connection that closed last.
    on_both_drivers(&["-t", "1"], |server| {
        let mut control = server.connect();
        assert_eq!(control.set("large", vec![b'x'; LARGE_BYTES]), "STORED");
        let sockets = server.open_sockets();
        for round in 0..20 {
            let victim = stuck_reader(server, &mut control);
            let mut stranger = server.while_stopped(|| {
                victim.reset();
                server.connect()
            });
            assert_serves(&mut stranger, &format!("stranger{round}"));
            control.wait_for_stat("curr_connections", |open| open == 2);
            let mut heir = server.connect();
            heir.send("mn\r\nquit\r\n");
            assert_eq!(heir.rest(), b"MN\r\n");
        }
        wait_until("all are closed", || server.open_sockets() == sockets);
        assert!(control.stat("buffer_bytes") < LARGE_BYTES as u64);
    });
}

#[test]
fn a_stop_does_not_wait_for_a_send_that_cannot_complete() {
    on_both_drivers(&[], |server| {
        let mut control = server.connect();
        assert_eq!(control.set("large", vec![b'x'; LARGE_BYTES]), "STORED");
        let _stuck = stuck_reader(server, &mut control);
        server.signal(Signal::SIGTERM);
        assert!(server.wait().success());
    });
}

#[test]
fn a_reset_that_comes_with_the_last_bytes_is_noticed() {
    const LAST_BYTES: [&str; 3] = ["set k 0 0 5\r\nab", "delete k noreply\r\n", "mn\r\n"];
    on_both_drivers(&["-t", "1", "-c", "8000"], |server| {
        let (mut control, mut rng) = (server.connect(), fastrand::Rng::with_seed(1));
        for last_bytes in LAST_BYTES.iter().cycle().take(6000) {
            let mut client = server.connect();
            // The bytes and the reset must both arrive just as the server starts to receive. With
            // this random delay, a few connections in a thousand hit that moment.
            let due = Instant::now() + Duration::from_nanos(rng.u64(..40_000));
            while Instant::now() < due {}
            client.send(last_bytes);
            client.reset();
        }
        // The server accepts in order, so a reply here shows that it has accepted all the others.
        assert_eq!(server.connect().ask("mn"), "MN");
        control.wait_for_stat("curr_connections", |open| open == 1);
    });
}

#[test]
fn a_low_locked_memory_limit_shrinks_the_rings_and_then_is_named() {
    let is_root = nix::unistd::geteuid().is_root();
    // The limit counts all the processes of a user, so use a user that no other test runs as.
    let args = ["-t", "4", "-u", "daemon"];
    let start = |bytes| {
        let mut command = ServerProcess::command(&args);
        let server = ServerProcess::spawn(confine::limit(
            &mut command,
            Resource::RLIMIT_MEMLOCK,
            bytes,
        ));
        assert_serves(&mut server.connect(), "key");
        server
    };
    let (low, none) = (start(128 << 10), start(0));
    if driver(&ServerProcess::on_driver("auto", &[])) != "uring"
        || !confine::rings_count_as_locked_memory()
    {
        return announce(
            "the locked-memory limit is NOT being tested: no ring counts against it here",
        );
    }
    assert_eq!(driver(&none), "epoll");
    assert!(
        none.log_line("instead of io_uring")
            .unwrap()
            .contains("ulimit -l")
    );
    if driver(&low) != "uring" {
        assert!(!is_root, "four small rings fit the limit");
        announce(
            "small rings are NOT being tested: this user's other rings have used up the limit",
        );
    }
}

#[test]
fn under_a_seccomp_filter_auto_falls_back_with_one_line_and_uring_fails() {
    let sysctl = fs::read_to_string("/proc/sys/kernel/io_uring_disabled").unwrap_or_default();
    let cause = if matches!(sysctl.trim(), "1" | "2") {
        "io_uring_disabled"
    } else {
        "seccomp"
    };

    let server = ServerProcess::spawn(confine::forbid_io_uring(&mut ServerProcess::command(&[
        "-t", "3",
    ])));
    assert_eq!(driver(&server), "epoll");
    assert_serves(&mut server.connect(), "key");
    assert_eq!(server.log().matches("instead of io_uring").count(), 1);
    assert!(
        server
            .log_line("instead of io_uring")
            .unwrap()
            .contains(cause)
    );

    let refused = run_to_end(confine::forbid_io_uring(&mut ServerProcess::command(&[
        "--io", "uring",
    ])));
    let message = String::from_utf8_lossy(&refused.stderr);
    assert!(!refused.status.success());
    assert!(
        message.contains("cannot use io_uring") && message.contains(cause),
        "{message}"
    );
}
