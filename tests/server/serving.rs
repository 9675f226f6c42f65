//! The real binary over sockets, on both drivers.

use std::fs;
use std::net::{Shutdown, TcpListener, UdpSocket};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use crate::common::client::{binary_request, storing};
use crate::common::{
    Client, PATIENCE, announce, on_both_drivers, on_both_drivers_at_once, values, wait_until,
};
use nix::sys::signal::Signal;

const BINARY_GET: u8 = 0x00;
const BINARY_NOOP: u8 = 0x0a;

#[test]
fn every_connection_sees_one_cache() {
    on_both_drivers(&[], |server| {
        let mut clients: Vec<_> = (0..12).map(|_| server.connect()).collect();
        for (number, client) in clients.iter_mut().enumerate() {
            assert_eq!(
                client.set(&format!("k{number}"), number.to_string()),
                "STORED"
            );
        }
        for client in &mut clients {
            for number in 0..12 {
                assert_eq!(
                    client.get(&format!("k{number}")),
                    Some(number.to_string().into())
                );
            }
        }
        assert_eq!(
            server.connect().ask_binary(BINARY_GET, "k7", b""),
            (0, b"\0\0\0\x007".into())
        );
    });
}

#[test]
fn racing_increments_each_get_a_number_of_their_own() {
    const CLIENTS: usize = 6;
    const EACH: usize = 3000;
    on_both_drivers(&[], |server| {
        assert_eq!(server.connect().set("n", "0"), "STORED");
        let race = |mut client: Client| {
            client.send("incr n 1\r\n".repeat(EACH));
            (0..EACH)
                .map(|_| client.line().parse().unwrap())
                .collect::<Vec<usize>>()
        };
        let clients: Vec<_> = (0..CLIENTS).map(|_| server.connect()).collect();
        let racers: Vec<_> = clients
            .into_iter()
            .map(|client| thread::spawn(move || race(client)))
            .collect();
        let mut numbers: Vec<_> = racers
            .into_iter()
            .flat_map(|racer| racer.join().unwrap())
            .collect();
        numbers.sort_unstable();
        assert!(numbers.into_iter().eq(1..=CLIENTS * EACH));
    });
}

#[test]
fn values_of_every_magnitude_come_back_whole_and_in_order() {
    on_both_drivers(&["-I", "4m"], |server| {
        let mut client = server.connect();
        let lengths = (5..22).flat_map(|bits| [(1 << bits) - 1, 1 << bits, (1 << bits) + 1]);
        let items: Vec<_> = lengths
            .map(|len| (format!("k{len}"), values::piece("", 1, len)))
            .collect();
        for (key, value) in &items {
            client.send(storing("set", key, value));
        }
        client.send(storing("set", "too-large", &vec![0; 5 << 20]));
        client.send(
            items
                .iter()
                .map(|(key, _)| format!("get {key}\r\n"))
                .collect::<String>(),
        );
        assert!(items.iter().all(|_| client.line() == "STORED"));
        assert_eq!(client.line(), "SERVER_ERROR object too large for cache");
        assert!(
            items
                .into_iter()
                .all(|(_, value)| client.value() == Some(value))
        );
    });
}

#[test]
fn replies_are_all_sent_before_a_half_close_or_quit_ends_the_connection() {
    on_both_drivers(&[], |server| {
        let value = values::piece("k", 1, 700_000);
        assert_eq!(server.connect().set("k", &value), "STORED");
        for ending in ["", "quit\r\n", "set unfinished 0 0 10\r\nabc"] {
            let mut client = server.connect();
            client.send("get k\r\n".repeat(20) + ending);
            if ending != "quit\r\n" {
                client.socket().shutdown(Shutdown::Write).unwrap();
            }
            assert!((0..20).all(|_| client.value().as_ref() == Some(&value)));
            assert_eq!(client.rest(), b"");
        }
        assert_eq!(server.connect().get("unfinished"), None);
    });
}

#[test]
fn several_addresses_of_both_families_lead_to_one_cache() {
    let mut addresses = "127.0.0.2:0,[::1]:0";
    if TcpListener::bind("[::1]:0").is_err() {
        announce("IPv6 is NOT being tested: this system has no ::1");
        addresses = "127.0.0.2:0,127.0.0.3:0";
    }
    on_both_drivers(&["-l", addresses], |server| {
        assert_eq!(server.addresses.len(), 3);
        assert_eq!(server.connect().set("k", "v"), "STORED");
        for &address in &server.addresses {
            assert_eq!(Client::connect(address).get("k").unwrap(), b"v");
        }
    });
}

#[test]
fn a_unix_socket_has_the_mode_asked_for_and_is_removed_at_a_stop() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    on_both_drivers(&["-s", path.to_str().unwrap(), "-a", "660"], |server| {
        assert_eq!(
            fs::metadata(&path).unwrap().permissions().mode() & 0o777,
            0o660
        );
        let value = values::piece("k", 1, 500_000);
        assert_eq!(server.connect().set("k", &value), "STORED");
        for _ in 0..6 {
            let stream = UnixStream::connect(&path).unwrap();
            stream.set_read_timeout(Some(PATIENCE)).unwrap();
            assert!(Client::over(stream).get("k").as_ref() == Some(&value));
        }
        server.signal(Signal::SIGINT);
        assert!(server.wait().success());
        assert!(!path.exists());
    });
}

/// Sends `request` in one datagram, and returns the joined payloads of the reply's datagrams.
fn ask_by_udp(socket: &UdpSocket, request: &str) -> Vec<u8> {
    socket
        .send(&[b"id\0\0\0\x01\0\0", request.as_bytes()].concat())
        .unwrap();
    let (mut reply, mut datagram) = (Vec::new(), [0; 2000]);
    for sequence in 0.. {
        let len = socket.recv(&mut datagram).unwrap();
        assert!(len <= 1400);
        assert_eq!(datagram[..4], [b'i', b'd', 0, sequence]);
        reply.extend(&datagram[8..len]);
        if datagram[4..6] == [0, sequence + 1] {
            break;
        }
    }
    reply
}

#[test]
fn udp_answers_in_numbered_datagrams_up_to_its_cap() {
    on_both_drivers(&["-U-1"], |server| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(server.udp_address()).unwrap();
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        socket.send(b"runt").unwrap();
        assert_eq!(ask_by_udp(&socket, "set k 0 0 1\r\nv\r\n"), b"STORED\r\n");

        let (mut client, value) = (server.connect(), values::piece("k", 1, 20_000));
        assert_eq!(client.get("k").unwrap(), b"v");
        assert_eq!(client.set("k", &value), "STORED");
        let expected = [b"VALUE k 0 20000\r\n", &value[..], b"\r\nEND\r\n"].concat();
        assert!(ask_by_udp(&socket, "get k\r\n") == expected);

        let refusal = ask_by_udp(&socket, &"get k\r\n".repeat(60));
        assert_eq!(refusal, b"SERVER_ERROR reply too large for UDP\r\n");
        assert_eq!(client.stat("udp_replies_refused"), 1);
    });
}

#[test]
fn a_port_that_is_bound_to_one_protocol_does_not_speak_the_other() {
    on_both_drivers(
        &["-B", "binary", "-l", "proto[ascii]:127.0.0.2:0"],
        |server| {
            assert_eq!(
                server.connect().ask_binary(BINARY_NOOP, "", b""),
                (0, Vec::new())
            );
            let mut client = server.connect();
            client.send("get a-key-as-long-as-a-binary-header\r\n");
            assert_eq!(client.rest(), b"");

            let mut client = Client::connect(server.addresses[1]);
            client.send(binary_request(BINARY_NOOP, "", b""));
            assert_eq!(client.line(), "ERROR");
        },
    );
}

#[test]
fn a_client_over_the_connection_limit_is_told_so_until_another_leaves() {
    on_both_drivers(&["-c", "5"], |server| {
        let mut clients: Vec<_> = (0..5).map(|_| server.connect()).collect();
        assert!(clients.iter_mut().all(|client| client.ask("mn") == "MN"));
        assert_eq!(
            server.connect().rest(),
            b"ERROR Too many open connections\r\n"
        );
        clients.pop();
        clients[0].wait_for_stat("curr_connections", |open| open == 4);
        assert_eq!(server.connect().ask("mn"), "MN");
        assert_eq!(clients[0].stat("rejected_connections"), 1);
    });
}

#[test]
fn the_idle_timeout_closes_a_silent_client_and_spares_a_busy_one() {
    on_both_drivers_at_once(&["-o", "idle_timeout=2"], |server| {
        let mut busy = server.connect();
        let (started, mut silent) = (Instant::now(), server.connect());
        busy.wait_for_stat("idle_kicks", |kicks| kicks == 1);
        assert!(started.elapsed() >= Duration::from_secs(2));
        assert_eq!(silent.rest(), b"");
        assert_eq!(busy.ask("mn"), "MN");
    });
}

#[test]
fn an_item_is_gone_exactly_its_time_after_it_was_stored() {
    on_both_drivers_at_once(&["-t", "1"], |server| {
        let mut client = server.connect();
        for _ in 0..2 {
            assert_eq!(client.ask("set k 0 1 1\r\nv"), "STORED");
            let expires_by = Instant::now() + Duration::from_secs(1);
            wait_until("the item is gone", || {
                let is_overdue = Instant::now() >= expires_by;
                let is_gone = client.get("k").is_none();
                assert!(is_gone || !is_overdue, "the item has outlived its second");
                is_gone
            });
        }
    });
}

#[test]
fn a_pause_of_the_server_is_not_held_against_its_clients() {
    on_both_drivers_at_once(&["-t", "1", "-o", "idle_timeout=2"], |server| {
        // The value is so large that each reply ends the loop's turn. So most requests are still
        // unread after the first turn.
        let value = values::piece("k", 1, 300_000);
        assert_eq!(server.connect().set("k", &value), "STORED");
        let mut clients: Vec<_> = (0..5).map(|_| server.connect()).collect();
        assert!(clients.iter_mut().all(|client| client.ask("mn") == "MN"));
        server.while_stopped(|| {
            clients
                .iter_mut()
                .for_each(|client| client.send("get k\r\n"));
            // The pause is the input of this test: it must be longer than the idle timeout.
            thread::sleep(Duration::from_millis(2100));
        });
        assert!(
            clients
                .iter_mut()
                .all(|client| client.value().as_ref() == Some(&value))
        );
    });
}

#[test]
fn stats_conns_shows_each_socket_and_what_it_waits_for() {
    on_both_drivers(&[], |server| {
        let (mut control, mut writer) = (server.connect(), server.connect());
        writer.send("set k 0 0 10\r\nabc");
        let address = format!("tcp:{}", writer.socket().local_addr().unwrap());
        let listener = format!("tcp:{}", server.addresses[0]);
        let mut field = |address: &str, name: &str| {
            let stats = control.stats("conns");
            let is_it = |(key, value): (&String, &String)| {
                Some(key.strip_suffix(":addr")?.to_owned()).filter(|_| value == address)
            };
            Some(stats[&format!("{}:{name}", stats.iter().find_map(is_it)?)].clone())
        };
        crate::common::wait_until("it shows", || {
            field(&address, "state").is_some_and(|s| s == "conn_nread")
        });
        assert_eq!(field(&address, "listen_addr").unwrap(), listener);
        assert_eq!(field(&listener, "state").unwrap(), "conn_listening");
        drop(writer);
        crate::common::wait_until("it has gone", || field(&address, "state").is_none());
    });
}

#[test]
fn connections_are_spread_evenly_over_the_threads() {
    // The test uses epoll, because only there does `/proc` show which thread has which socket. Both
    // drivers balance connections by the same rule.
    let server = crate::common::ServerProcess::on_driver("epoll", &[]);
    let arrive = |_| {
        let mut client = server.connect();
        assert_eq!(client.ask("mn"), "MN");
        client
    };
    let mut clients: Vec<_> = (0..30).map(arrive).collect();
    let descriptors = fs::read_dir(format!("/proc/{}/fdinfo", server.pid())).unwrap();
    // A descriptor that the server has only for a moment may be closed before its file is read.
    let descriptions = descriptors.filter_map(|entry| fs::read_to_string(entry.ok()?.path()).ok());
    let watched = descriptions.map(|text| text.matches("tfd:").count());
    // Each thread watches ten connections, its listener and its wake-up descriptor.
    assert_eq!(
        watched.filter(|&count| count > 0).collect::<Vec<_>>(),
        [10 + 2; 3]
    );
    assert!(clients[0].stat("connections_rebalanced") > 0);
}

#[test]
fn shutdown_stops_the_server_only_where_it_is_allowed() {
    on_both_drivers(&[], |server| {
        let mut client = server.connect();
        assert!(client.ask("shutdown").contains("shutdown not enabled"));
        assert_eq!(client.ask("mn"), "MN");
    });
    on_both_drivers(&["-A"], |server| {
        let mut bystander = server.connect();
        assert_eq!(bystander.ask("mn"), "MN");
        server.connect().send("shutdown\r\n");
        assert!(server.wait().success());
        assert_eq!(bystander.rest(), b"");
    });
}

#[test]
fn every_request_that_arrived_before_a_reset_is_run() {
    on_both_drivers(&[], |server| {
        let (mut control, mut client) = (server.connect(), server.connect());
        assert_eq!(control.set("stale", "v"), "STORED");
        assert_eq!(client.ask("mn"), "MN");
        // Every second set asks for a reply, which the server will fail to send.
        let set = |n: usize| format!("set k{n} 0 0 1{}\r\nv\r\n", ["", " noreply"][n % 2]);
        server.while_stopped(|| {
            client.send((0..1000).map(set).collect::<String>() + "delete stale noreply\r\n");
            client.reset();
        });
        control.wait_for_stat("curr_connections", |open| open == 1);
        assert_eq!(
            (control.stat("curr_items"), control.get("stale")),
            (1000, None)
        );
    });
}

#[test]
fn a_unix_socket_is_taken_over_straight_after_a_kill() {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join("socket");
    for _ in 0..8 {
        let server =
            crate::common::ServerProcess::start(&["-m", "8", "-s", path.to_str().unwrap()]);
        let mut client = Client::over(std::os::unix::net::UnixStream::connect(&path).unwrap());
        assert_eq!(client.ask("mn"), "MN");
        drop(server);
    }
}

#[test]
fn a_watcher_sees_the_connections_and_requests_of_every_thread() {
    on_both_drivers(&["-f", "1.05", "-D", "/", "-R", "200"], |server| {
        let mut watcher = server.connect();
        assert_eq!(watcher.ask("watch mutations connevents"), "OK");
        for _ in 0..4 {
            let mut client = server.connect();
            let port = format!(" rport={} ", client.socket().local_addr().unwrap().port());
            assert_eq!(client.set("cart/1", "v"), "STORED");
            drop(client);
            for expected in [
                ["conn_new", &port],
                ["item_store", "key=cart%2F1"],
                ["conn_close", &port],
            ] {
                let line = watcher.line();
                assert!(expected.iter().all(|part| line.contains(part)), "{line}");
            }
        }
        drop(watcher);
        let mut client = server.connect();
        assert_eq!(
            client.ask("stats detail dump"),
            "PREFIX cart get 0 hit 0 set 4 del 0"
        );
        assert_eq!(client.line(), "END");
        client.wait_for_stat("log_watchers", |watchers| watchers == 0);
    });
}

#[test]
fn a_watcher_is_told_that_a_connection_has_idled_out() {
    let server = crate::common::ServerProcess::start(&["-o", "idle_timeout=1"]);
    let (mut idler, mut watcher) = (server.connect(), server.connect());
    assert_eq!(
        watcher.ask("watch connevents sysevents rawcmds proxyreqs"),
        "OK"
    );
    assert_eq!(idler.rest(), b"");
    let line = std::iter::repeat_with(|| watcher.line()).find(|it| it.contains("conn_close"));
    assert!(line.unwrap().contains(" reason=idle_timeout "));
}
