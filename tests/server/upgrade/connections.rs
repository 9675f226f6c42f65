//! Tests of what happens to each kind of connection in an upgrade.

use std::fs;
use std::io::Read;
use std::net::UdpSocket;
use std::os::unix::net::UnixStream;

use super::{Installation, on_both_drivers};
use crate::access::setup::{TlsSetup, is_served};
use crate::common::client::storing;
use crate::common::{Client, PATIENCE, allow_many_open_files, values, wait_until};

const BINARY_NOOP: u8 = 0x0a;

/// Returns a new client that has sent `bytes`, once the server has read all of them.
fn having_sent(site: &Installation, bytes: &[u8]) -> Client {
    const QUESTION_BYTES: u64 = "stats \r\n".len() as u64;
    let (mut control, mut client) = (site.connect(), site.connect());
    let mut expected = control.stat("bytes_read") + bytes.len() as u64;
    client.send(bytes);
    wait_until("the server has read the bytes", || {
        expected += QUESTION_BYTES;
        control.stat("bytes_read") == expected
    });
    client
}

#[test]
fn a_connection_goes_on_from_any_point_within_a_request() {
    let large = storing("set", "large", &values::piece("large", 1, 300_000));
    let oversized = storing("set", "oversized", &vec![b'x'; 1_100_000]);
    let long_key = format!("get {} a\r\nmn\r\n", "k".repeat(300));
    let hit = "VALUE a 0 1\r\n1\r\n";
    let cases: [(&[u8], usize, String); 9] = [
        (b"mn\r\n", 1, "MN\r\n".into()),
        (b"set b 0 0 5\r\nhello\r\n", 15, "STORED\r\n".into()),
        (b"get a missing a\r\n", 9, format!("{hit}{hit}END\r\n")),
        (b"get a \r\n", 6, format!("{hit}END\r\n")),
        (
            b"gat 1000 missing touched\r\n",
            19,
            "VALUE touched 0 1\r\n2\r\nEND\r\n".into(),
        ),
        (&large, 200_000, "STORED\r\n".into()),
        (&large, large.len() - 1, "STORED\r\n".into()),
        (
            &[&oversized[..], b"mn\r\n"].concat(),
            500_000,
            "SERVER_ERROR object too large for cache\r\nMN\r\n".into(),
        ),
        (
            long_key.as_bytes(),
            290,
            "CLIENT_ERROR bad command line format\r\nMN\r\n".into(),
        ),
    ];
    on_both_drivers(|io| {
        let site = Installation::start(io, "");
        let mut control = site.connect();
        assert_eq!(
            [control.set("a", "1"), control.set("touched", "2")],
            ["STORED"; 2]
        );
        let clients =
            (cases.each_ref()).map(|(request, cut, _)| having_sent(&site, &request[..*cut]));
        site.upgrade();
        for (mut client, (request, cut, reply)) in clients.into_iter().zip(&cases) {
            client.send(&request[*cut..]);
            assert_eq!(String::from_utf8_lossy(&client.bytes(reply.len())), *reply);
            if request[..] == large[..] {
                assert_eq!(
                    values::ids("large", &client.get("large").unwrap()),
                    Some(vec![1])
                );
            }
        }
        let seconds: u32 = control.ask("mg touched t")["HD t".len()..].parse().unwrap();
        assert!((900..=1000).contains(&seconds), "{seconds}");
    });
}

#[test]
fn protocols_and_logins_are_kept_and_a_new_demand_for_a_login_holds() {
    on_both_drivers(|io| {
        let site = Installation::start(io, "-s DIR/socket");
        fs::write(site.path("logins"), "ann:secret\n").unwrap();
        let mut local = Client::over(UnixStream::connect(site.path("socket")).unwrap());
        let (mut binary, mut stranger) = (site.connect(), site.connect());
        assert_eq!(local.set("key", "value"), "STORED");
        assert_eq!(binary.ask_binary(BINARY_NOOP, "", b"").0, 0);
        site.upgrade();
        assert_eq!(local.get("key").unwrap(), b"value");
        binary.send("get key, in what is not this connection's protocol\r\n");
        assert!(!binary.rest().starts_with(b"VALUE"));

        site.configure("-s DIR/socket -Y DIR/logins");
        site.upgrade_until(super::TAKEN_OVER);
        assert!(local.ask("get key").starts_with("CLIENT_ERROR"));
        assert_eq!(local.set("login", "ann secret"), "STORED");
        site.upgrade_until(super::TAKEN_OVER);
        assert_eq!(local.get("key").unwrap(), b"value");
        assert!(stranger.ask("get key").starts_with("CLIENT_ERROR"));
        assert!(UnixStream::connect(site.path("socket")).is_ok());

        site.configure("");
        site.upgrade();
        assert_eq!(local.rest(), b"");
        wait_until("the socket's file has gone", || {
            !site.path("socket").exists()
        });
    });
}

#[test]
fn a_client_that_is_not_reading_gets_every_reply_in_the_end() {
    on_both_drivers(|io| {
        let site = Installation::start(io, "");
        let (mut control, value) = (site.connect(), values::piece("large", 1, 900_000));
        assert_eq!(
            [control.set("large", &value), control.set("count", "0")],
            ["STORED"; 2]
        );
        let mut reader = having_sent(&site, "get large\r\nincr count 1\r\n".repeat(30).as_bytes());
        site.upgrade();
        assert_ne!(control.get("count").unwrap(), b"30");
        for count in 1..=30 {
            assert!(reader.value().unwrap() == value);
            assert_eq!(reader.line(), count.to_string());
        }
    });
}

#[test]
fn tls_connections_and_watchers_end_cleanly() {
    let setup = TlsSetup::new();
    on_both_drivers(|io| {
        let site = Installation::start(io, &setup.args(&[]).join(" "));
        let (mut client, mut watcher) = (setup.connect(&site.server), setup.connect(&site.server));
        assert_eq!(watcher.ask("watch evictions"), "OK");
        assert_eq!(client.set("count", "0"), "STORED");
        client.send("incr count 1 noreply\r\n".repeat(2000));
        site.upgrade_until(super::TAKEN_OVER);
        // These reads would fail if the server had not ended each session with close_notify.
        assert_eq!(client.stream.read_to_end(&mut Vec::new()).unwrap(), 0);
        assert_eq!(watcher.stream.read_to_end(&mut Vec::new()).unwrap(), 0);
        assert!(is_served(setup.connect(&site.server)));
        assert_eq!(setup.connect(&site.server).get("count").unwrap(), b"2000");

        let site = Installation::start(io, "");
        let mut watcher = site.connect();
        assert_eq!(watcher.ask("watch evictions"), "OK");
        site.upgrade();
        assert_eq!(watcher.rest(), b"");
    });
}

#[test]
fn udp_the_metrics_and_a_crowd_move_whatever_the_number_of_threads() {
    allow_many_open_files();
    on_both_drivers(|io| {
        let options = "-U-1 --metrics 127.0.0.1:0";
        let site = Installation::start(io, options);
        let udp_address = site.server.udp_address();
        let mut crowd = Vec::from_iter((0..300).map(|_| site.connect()));
        for threads in [1, 5] {
            site.configure(&format!("{options} -t {threads}"));
            site.upgrade();
            assert_eq!(site.connect().stat("threads"), threads);
            crowd
                .iter_mut()
                .for_each(|client| assert_eq!(client.ask("mn"), "MN"));
            // The kernel spreads new connections and datagrams over all the sockets that the first
            // process bound, so each of those sockets must still be served.
            for _ in 0..30 {
                assert_eq!(site.connect().ask("mn"), "MN");
                let (client, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 100]);
                client.set_read_timeout(Some(PATIENCE)).unwrap();
                (client.send_to(b"\0\0\0\0\0\x01\0\0mn\r\n", udp_address)).unwrap();
                let len = client.recv(&mut reply).unwrap();
                assert_eq!(&reply[8..len], b"MN\r\n");
            }
            let mut http = Client::connect(site.server.metrics_address());
            assert_eq!(http.ask("GET /readyz HTTP/1.1\r\n"), "HTTP/1.1 200 OK");
        }
    });
}
