//! Warming together with the server's other features.

use std::fs;
use std::net::UdpSocket;

use nix::sys::signal::Signal;
use tempfile::tempdir;

use super::{NO_COPY, PATIENT, assert_has_all, await_end, fill, from, play, source_with};
use crate::access::setup::TlsSetup;
use crate::common::{Client, PATIENCE, ServerProcess, on_both_drivers, wait_until};
use crate::flash::FlashFolder;

#[test]
fn the_journal_and_a_replica_get_the_items_and_a_restart_does_not_warm_again() {
    let (source, directory) = (source_with(2000, 5000), tempdir().unwrap());
    let data_dir = format!("--data-dir={}", directory.path().display());
    let args = [
        &*from(&source),
        PATIENT,
        &data_dir,
        "--journal",
        "--allow-replicas",
    ]
    .map(String::from);
    let start = || ServerProcess::start(&args.each_ref().map(String::as_str));
    let (mut server, replica) = source.while_stopped(|| {
        let server = start();
        let replica = ServerProcess::start(&[&format!("--replica-of={}", server.addresses[0])]);
        (replica.connect()).wait_for_stat("replica_streaming", |streaming| streaming == 1);
        (server, replica)
    });
    let mut client = server.connect();
    assert_eq!(client.ask("delete k1999"), "DELETED");
    await_end(&mut client);
    assert_eq!(client.set("last", "v"), "STORED");
    let mut follower = replica.connect();
    wait_until("the replica has all", || follower.get("last").is_some());
    assert_has_all(&mut follower, 1999);

    server.signal(Signal::SIGKILL);
    server.wait();
    let server = start();
    let mut client = server.connect();
    assert_eq!((client.stat("warming"), client.get("k1999")), (0, None));
    assert_has_all(&mut client, 1999);
    assert!(server.log().contains("--warm-from is ignored"));
}

#[test]
fn a_source_that_is_larger_than_memory_goes_to_flash() {
    let (source, place) = (source_with(2000, 20_000), FlashFolder::new());
    let flash = place.flag("values", 128);
    let server =
        ServerProcess::start(&[&from(&source), PATIENT, "-m16", &flash, "--warm-rate=1000"]);
    let mut client = server.connect();
    assert_has_all(&mut client, 1000);
    await_end(&mut client);
    drop(source);
    assert_has_all(&mut client, 2000);
    assert!(client.stat("get_extstore") > 0);
}

#[test]
fn a_value_above_the_limit_is_left_behind() {
    let source = source_with(100, 100);
    source.connect().set("large", vec![0; 500_000]);
    let server = ServerProcess::start(&[&from(&source), PATIENT, "-I", "100k"]);
    let mut client = server.connect();
    assert_eq!(client.get("large"), None);
    await_end(&mut client);
    assert_eq!(client.stat("curr_items"), 100);
}

#[test]
fn a_udp_request_waits_for_its_key() {
    let source = source_with(1, 24);
    on_both_drivers(&[&from(&source), NO_COPY, PATIENT, "-U-1"], |server| {
        let (socket, mut reply) = (UdpSocket::bind("127.0.0.1:0").unwrap(), [0; 100]);
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        (socket.send_to(b"\0\x01\0\0\0\x01\0\0mg k0 s\r\n", server.udp_address())).unwrap();
        let len = socket.recv(&mut reply).unwrap();
        assert_eq!(&reply[8..len], b"HD s24\r\n");
    });
}

#[test]
fn a_source_on_a_unix_socket_can_be_renamed_to_free_its_path() {
    let directory = tempdir().unwrap();
    let [path, moved] =
        ["cache", "old"].map(|name| format!("{}/{name}", directory.path().display()));
    let source = ServerProcess::start(&["-s", &path]);
    fill(&mut source.connect(), 100, 100);
    fs::rename(&path, &moved).unwrap();
    let server = ServerProcess::start(&["-s", &path, "--warm-from", &moved]);
    await_end(&mut server.connect());
    assert_has_all(&mut server.connect(), 100);
}

#[test]
fn the_server_logs_in_over_tls_and_never_sends_its_password_unasked() {
    let (setup, logins) = (TlsSetup::new(), tempfile::NamedTempFile::new().unwrap());
    fs::write(&logins, "web:secret\n").unwrap();
    let logins = format!("-Y{}", logins.path().display());
    let start = |more: &[&str]| {
        let own = [
            "-l",
            "notls:127.0.0.2:0",
            "-ossl_verify_mode=2",
            &logins,
            PATIENT,
        ];
        ServerProcess::start(&setup.args(&[&own, more].concat()))
    };
    let logged_in = |server: &ServerProcess| {
        let mut client = Client::connect(server.addresses[1]);
        assert_eq!(client.set("login", "web secret"), "STORED");
        client
    };
    let source = start(&[]);
    fill(&mut logged_in(&source), 100, 50_000);
    let server = start(&[&format!(
        "--warm-from=localhost:{}",
        source.addresses[0].port()
    )]);
    let mut stranger = Client::connect(server.addresses[1]);
    play(&mut stranger, "get k0 => CLIENT_ERROR unauthenticated");
    assert_has_all(&mut logged_in(&server), 100);

    let open = source_with(1, 24);
    let server = start(&[&format!("--warm-from=notls:{}", open.addresses[0])]);
    assert_has_all(&mut logged_in(&server), 1);
    assert_eq!(open.connect().get("login"), None);

    let without_login = ServerProcess::start(&[&format!("--warm-from={}", source.addresses[1])]);
    without_login.wait_for_log("it needs a login");
}

#[test]
fn the_metrics_show_the_progress_and_the_server_is_ready_meanwhile() {
    let source = source_with(1, 24);
    let server = ServerProcess::start(&[&from(&source), NO_COPY, PATIENT, "--metrics=127.0.0.1:0"]);
    assert_has_all(&mut server.connect(), 1);
    let get = |path: &str| {
        let mut client = Client::connect(server.metrics_address());
        client.send(format!("GET {path} HTTP/1.1\r\n\r\n"));
        String::from_utf8(client.rest()).unwrap()
    };
    assert!(get("/readyz").starts_with("HTTP/1.1 200"));
    let metrics = get("/metrics");
    assert!(metrics.contains("\nringcached_warming 1\n"));
    assert!(metrics.contains("\nringcached_warming_fetched_total 1\n"));
}
