//! TLS on both drivers.

use std::io::Write;
use std::time::{Duration, Instant};

use rustls::version::{TLS12, TLS13};

use super::certificates::Authority;
use super::setup::{TlsSetup, is_served};
use crate::common::client::storing;
use crate::common::{
    Client, ServerProcess, on_both_drivers, on_both_drivers_at_once, run_to_end, values,
};

#[test]
fn large_and_pipelined_replies_arrive_whole_in_both_versions() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&[]), |server| {
        for version in [&TLS12, &TLS13] {
            let mut client = setup.authority.connect(server.addresses[0], version, None);
            let (large, small) = (values::piece("l", 1, 1_000_000), values::piece("s", 1, 100));
            client.send([storing("set", "l", &large), storing("set", "s", &small)].concat());
            assert_eq!([client.line(), client.line()], ["STORED"; 2]);
            client
                .send(("get l\r\n".to_owned() + &"get s\r\n".repeat(1000)).repeat(10) + "quit\r\n");
            for _ in 0..10 {
                assert!(client.value().as_ref() == Some(&large));
                assert!((0..1000).all(|_| client.value().as_ref() == Some(&small)));
            }
            // This also checks for close_notify, since rustls reports an error if it is missing.
            assert_eq!(client.rest(), b"");
        }
    });
}

#[test]
fn replies_are_sent_after_the_clients_close_notify() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&[]), |server| {
        let (mut client, value) = (setup.connect(server), values::piece("k", 1, 500_000));
        assert_eq!(client.set("k", &value), "STORED");
        client.send("get k\r\n".repeat(10));
        client.stream.get_mut().conn.send_close_notify();
        client.stream.get_mut().flush().unwrap();
        assert!((0..10).all(|_| client.value().as_ref() == Some(&value)));
        assert_eq!(client.rest(), b"");
    });
}

#[test]
fn writes_are_run_when_the_client_closes_without_reading_its_tickets() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&[]), |server| {
        let (mut control, mut client) = (setup.connect(server), setup.connect(server));
        assert_eq!(control.set("stale", "v"), "STORED");
        let tls = client.stream.get_mut();
        tls.conn.complete_io(&mut tls.sock).unwrap();
        // Wait for the session tickets, and leave them unread. Closing a socket that has unread
        // bytes sends a reset.
        assert_eq!(tls.sock.peek(&mut [0]).unwrap(), 1);
        let set = |n: usize| format!("set k{n} 0 0 1 noreply\r\nv\r\n");
        let requests = (0..1000).map(set).collect::<String>() + "delete stale noreply\r\n";
        server.while_stopped(|| {
            let tls = client.stream.get_mut();
            tls.conn.writer().write_all(requests.as_bytes()).unwrap();
            while tls.conn.wants_write() {
                tls.conn.write_tls(&mut tls.sock).unwrap();
            }
            drop(client);
        });
        control.wait_for_stat("curr_connections", |open| open == 1);
        assert_eq!(
            (control.stat("curr_items"), control.get("stale")),
            (1000, None)
        );
    });
}

#[test]
fn plain_text_is_served_only_on_a_notls_listener() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&["-l", "notls:127.0.0.2:0"]), |server| {
        let mut mistaken = server.connect();
        mistaken.send("set k 0 0 5\r\nplain\r\n");
        assert!(!mistaken.rest().starts_with(b"STORED"));

        let mut plain = Client::connect(server.addresses[1]);
        assert_eq!(plain.get("k"), None);
        assert_eq!(plain.stat("ssl_handshake_errors"), 1);
        assert_eq!(setup.connect(server).set("k", "secret"), "STORED");
        assert_eq!(plain.get("k").unwrap(), b"secret");
    });
}

#[test]
fn a_forged_record_ends_its_connection() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&[]), |server| {
        let mut client = setup.connect(server);
        assert_eq!(client.ask("mn"), "MN");
        let record = [&[23, 3, 3, 0, 32][..], &[0; 32]].concat();
        client.stream.get_mut().sock.write_all(&record).unwrap();
        assert!(!is_served(client));
        assert_eq!(setup.connect(server).stat("ssl_proto_errors"), 1);
    });
}

#[test]
fn client_certificates_are_checked_as_the_verify_mode_says() {
    let setup = TlsSetup::new();
    let (member, impostor) = (setup.authority.issue(), Authority::new().issue());
    for (mode, expected) in [
        (0, [true, true, true]),
        (1, [true, true, false]),
        (2, [true, false, false]),
    ] {
        on_both_drivers(
            &setup.args(&["-o", &format!("ssl_verify_mode={mode}")]),
            |server| {
                for version in [&TLS12, &TLS13] {
                    let served = [Some(&member), None, Some(&impostor)].map(|identity| {
                        is_served(
                            setup
                                .authority
                                .connect(server.addresses[0], version, identity),
                        )
                    });
                    assert_eq!(served, expected, "mode {mode}, {version:?}");
                }
            },
        );
    }
}

#[test]
fn a_minimum_version_turns_older_clients_away() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&["-o", "ssl_min_version=tlsv1.3"]), |server| {
        assert!(!is_served(setup.authority.connect(
            server.addresses[0],
            &TLS12,
            None
        )));
        assert!(is_served(setup.connect(server)));
    });
}

#[test]
fn a_handshake_that_drags_on_is_ended_however_it_trickles() {
    let setup = TlsSetup::new();
    on_both_drivers_at_once(&setup.args(&["-o", "ssl_handshake_timeout=2"]), |server| {
        let mut established = setup.connect(server);
        assert_eq!(established.ask("mn"), "MN");
        let (started, mut silent, mut trickler) =
            (Instant::now(), server.connect(), server.connect());
        // Start a record that is too long to be completed one byte at a time.
        trickler.send([22, 3, 1, 0x3f, 0xff]);
        crate::common::wait_until("it is closed", || {
            trickler.socket().write_all(&[0]).is_err()
        });
        assert!(started.elapsed() >= Duration::from_secs(2));
        assert_eq!(silent.rest(), b"");
        assert_eq!(established.stat("ssl_handshake_errors"), 2);
    });
}

#[test]
fn a_watcher_sees_tls_errors_and_stats_have_the_age_of_the_certificates() {
    let setup = TlsSetup::new();
    let server = ServerProcess::start(&setup.args(&[]));
    let (mut admin, mut watcher) = (setup.connect(&server), setup.connect(&server));
    assert_eq!(watcher.ask("watch connevents"), "OK");
    server.connect().send("get in the clear\r\n");
    let line = std::iter::repeat_with(|| watcher.line()).find(|it| !it.contains("conn_new"));
    assert!(line.unwrap().contains(" type=conntlserr fd="));

    admin.wait_for_stat("time_since_server_cert_refresh", |seconds| seconds >= 2);
    let asked = Instant::now();
    assert_eq!(admin.ask("refresh_certs"), "OK");
    assert!(admin.stat("time_since_server_cert_refresh") <= asked.elapsed().as_secs());
}

#[test]
fn refresh_certs_takes_a_good_certificate_and_keeps_the_old_one_over_a_bad() {
    let setup = TlsSetup::new();
    on_both_drivers(&setup.args(&[]), |server| {
        let (mut admin, successor) = (setup.connect(server), Authority::new());
        // The first file holds no certificate, and the second holds one that does not match the
        // key.
        for bad in ["garbage".to_owned(), successor.issue().certificate.pem()] {
            setup.write("cert", &bad);
            let answer = admin.ask("refresh_certs");
            assert!(
                answer.starts_with("ERROR") && answer.contains("/cert"),
                "{answer}"
            );
            assert!(is_served(setup.connect(server)));
        }
        setup.install_certificate_from(&successor);
        assert_eq!(admin.ask("refresh_certs"), "OK");
        assert!(is_served(successor.connect(
            server.addresses[0],
            &TLS13,
            None
        )));
        assert!(!is_served(setup.connect(server)));
        assert!(is_served(admin));
        setup.install_certificate_from(&setup.authority);
    });
}

#[test]
fn a_hangup_takes_a_good_certificate_and_keeps_the_old_one_over_a_bad() {
    let (setup, successor) = (TlsSetup::new(), Authority::new());
    let server = ServerProcess::start(&setup.args(&[]));
    let hang_up = |text| {
        server.signal(nix::sys::signal::Signal::SIGHUP);
        crate::common::wait_until(text, || server.log().contains(text));
    };
    setup.write("cert", "garbage");
    hang_up("keeping the old certificates");
    assert!(is_served(setup.connect(&server)));
    setup.install_certificate_from(&successor);
    hang_up("reloaded the certificates");
    assert!(is_served(successor.connect(
        server.addresses[0],
        &TLS13,
        None
    )));
}

#[test]
fn a_bad_certificate_stops_the_start_and_is_named() {
    let setup = TlsSetup::new();
    setup.write("cert", "garbage");
    let output = run_to_end(&mut ServerProcess::command(&setup.args(&[])));
    assert!(!output.status.success());
    assert!(String::from_utf8_lossy(&output.stderr).contains("/cert holds no PEM certificate"));
}
