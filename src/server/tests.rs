//! Tests that need a shard to stay locked, which a test cannot arrange from outside the process.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread::sleep;
use std::time::{Duration, Instant};

use crate::http::MAX_CLIENTS;
use crate::store::Fetch;
use crate::{Config, Server};

const PATIENCE: Duration = Duration::from_secs(60);

fn send(address: SocketAddr, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(address).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(request.as_bytes()).unwrap();
    stream
}

fn answer(mut stream: TcpStream) -> String {
    let mut answer = String::new();
    stream.read_to_string(&mut answer).unwrap();
    answer
}

#[test]
fn health_fails_while_a_locked_shard_holds_up_a_loop_and_every_scrape() {
    let flags = ["-l", "127.0.0.1:0", "-m", "8", "-t", "1", "--metrics", "0"];
    let server = Server::start(Config::from_args(flags).unwrap()).unwrap();
    let (cache, http) = (server.addresses()[0], server.metrics_address().unwrap());
    let request = |path: &str| send(http, &format!("GET {path} HTTP/1.1\r\n\r\n"));
    let await_health = |text: &str| {
        let deadline = Instant::now() + PATIENCE;
        while !answer(request("/healthz")).contains(text) {
            assert!(Instant::now() < deadline, "/healthz never said {text}");
            sleep(Duration::from_millis(50));
        }
    };
    let stored = answer(send(cache, "set k 0 0 1\r\nv\r\nquit\r\n"));
    assert_eq!(stored, "STORED\r\n");
    await_health("200 OK");

    let (store, now) = (&server.service.store, server.hub.clock.now());
    let read = store.fetch(store.key(b"k"), &Fetch::default(), now, |_| {
        let _blocked = send(cache, "delete k\r\n");
        let mut scrapes: Vec<_> = (0..2 * MAX_CLIENTS).map(|_| request("/metrics")).collect();
        await_health("loop 0 has not turned for");
        assert!(answer(request("/healthz")).starts_with("HTTP/1.1 503"));
        assert!(answer(scrapes.pop().unwrap()).starts_with("HTTP/1.1 503"));
    });
    assert!(read.is_ok());
    await_health("200 OK");
    server.stop().unwrap();
}

#[test]
fn during_a_save_the_cache_is_closed_and_the_probes_answer() {
    let directory = tempfile::tempdir().unwrap();
    let flags = [
        "-l",
        "127.0.0.1:0",
        "-m",
        "8",
        "--metrics",
        "0",
        "--data-dir",
    ];
    let flags = flags.into_iter().chain(directory.path().to_str());
    let server = Server::start(Config::from_args(flags).unwrap()).unwrap();
    let (cache, http) = (server.addresses()[0], server.metrics_address().unwrap());
    let probe = |path: &str| answer(send(http, &format!("GET {path} HTTP/1.1\r\n\r\n")));
    assert_eq!(
        answer(send(cache, "set k 0 0 1\r\nv\r\nquit\r\n")),
        "STORED\r\n"
    );

    // End the loops first, or they would also wait for the shard lock that holds up the save.
    let mut server = server;
    server.hub.stop();
    super::join(&mut server.threads).unwrap();
    let (service, now) = (server.service.clone(), server.hub.clock.now());
    let (store, mut server, mut stop) = (&service.store, Some(server), None);
    let read = store.fetch(store.key(b"k"), &Fetch::default(), now, |_| {
        stop = server.take().map(|it| std::thread::spawn(|| it.stop()));
        // The other thread closes the port before it begins the save, which cannot end meanwhile.
        let is_closed = |_| {
            std::thread::sleep(std::time::Duration::from_millis(10));
            TcpStream::connect(cache).is_err()
        };
        assert!((0..500).any(is_closed));
        assert!(probe("/readyz").starts_with("HTTP/1.1 503"));
        assert!(probe("/healthz").starts_with("HTTP/1.1 200"));
    });
    assert!(read.is_ok());
    stop.unwrap().join().unwrap().unwrap();
}
