//! A long mixed load, under which memory and descriptors must stay flat. `scripts/soak` runs it.

use std::net::{Shutdown, SocketAddr};
use std::thread;
use std::time::{Duration, Instant};

use crate::common::client::storing;
use crate::common::{
    Client, ServerProcess, announce, number_from_env, on_both_drivers_at_once, values,
};
use fastrand::Rng;

const CLIENTS: usize = 4;
/// The pause between a client's steps. It keeps the load light enough to run beside other work.
const PAUSE: Duration = Duration::from_millis(5);
/// The length of the warm-up, in connections. Pools and heaps grow to fit the worst mix of requests
/// that they have seen, which depends on the work done and not on the time. So the warm-up counts
/// connections, and runs at full speed.
const WARM_UP_CONNECTIONS: u64 = 30_000;
/// The number of periods in a run. Memory and descriptors are measured after each period.
const PERIODS: u32 = 20;
/// The most that buffer pools and the allocator may grow after the warm-up.
const MEMORY_SLACK_BYTES: u64 = 4 << 20;

/// Draws a key and a length for its value. Most keys have small values, and a few have large ones.
fn key_and_len(rng: &mut Rng) -> (String, usize) {
    match rng.u32(..200) {
        0 => (format!("large{}", rng.u32(..200)), rng.usize(..900_000)),
        1..20 => (format!("medium{}", rng.u32(..4000)), rng.usize(..30_000)),
        _ => (format!("small{}", rng.u32(..50_000)), rng.usize(..500)),
    }
}

fn pipeline(client: &mut Client, rng: &mut Rng) {
    let keys: Vec<_> = (0..rng.usize(1..20)).map(|_| key_and_len(rng)).collect();
    let mut requests = Vec::new();
    for (key, len) in &keys {
        let value = values::piece(key, rng.u64(..), *len);
        requests.extend(match rng.u8(..8) {
            0 => format!("delete {key} noreply\r\n").into_bytes(),
            1 => format!("touch {key} 2 noreply\r\n").into_bytes(),
            2..5 => {
                let line = format!("set {key} 0 0 {} noreply\r\n", value.len());
                [line.as_bytes(), &value, b"\r\n"].concat()
            }
            _ => Vec::new(),
        });
    }
    requests.extend(
        keys.iter()
            .flat_map(|(key, _)| format!("get {key}\r\n").into_bytes()),
    );
    client.send(requests);
    for (key, _) in keys {
        let is_sound = client
            .value()
            .is_none_or(|value| values::ids(&key, &value).is_some());
        assert!(is_sound, "nobody stored this value under {key}");
    }
}

/// Opens a short connection, does one random thing on it, and then closes or resets it.
fn visit(address: SocketAddr, rng: &mut Rng) {
    let mut client = Client::connect(address);
    match rng.u8(..8) {
        0 => client.send(&storing("set", "unfinished", &[0; 100_000])[..rng.usize(..90_000)]),
        1 => client.send(format!("get large{}\r\n", rng.u32(..200)).repeat(20)),
        2 => client.send("lru_crawler metadump all\r\n"),
        3 => assert!(client.stats("conns").len() > 1),
        4 => assert_eq!(client.ask("nonsense"), "ERROR"),
        5 => assert_eq!(client.ask_binary(0, "absent", b"").0, 1),
        6 => {
            client.send("mn\r\n");
            client.socket().shutdown(Shutdown::Write).unwrap();
            assert_eq!(client.rest(), b"MN\r\n");
        }
        _ => pipeline(&mut client, rng),
    }
    if rng.bool() {
        client.reset();
    }
}

fn load(address: SocketAddr, length: Duration, pause: Duration) {
    let (mut client, mut rng) = (Client::connect(address), Rng::new());
    let started = Instant::now();
    while started.elapsed() < length {
        match rng.u8(..4) {
            0 => visit(address, &mut rng),
            _ => pipeline(&mut client, &mut rng),
        }
        thread::sleep(pause);
    }
}

fn soak(server: &ServerProcess, period: Duration) {
    let mut control = server.connect();
    let driver = control.stats("settings")["io_backend"].clone();
    let sockets = server.open_sockets();
    let load_and_settle = |control: &mut Client, length, pause| {
        thread::scope(|scope| {
            for _ in 0..CLIENTS {
                scope.spawn(|| load(server.addresses[0], length, pause));
            }
        });
        control.wait_for_stat("curr_connections", |open| open == 1);
        crate::common::wait_until("the sockets are closed", || {
            server.open_sockets() == sockets
        });
        // Threads report their buffer use in steps, so `buffer_bytes` need not return to 0.
        control.wait_for_stat("buffer_bytes", |bytes| bytes < 1 << 20);
        server.settled_memory_bytes("VmRSS")
    };

    let mut warm_bytes = 0;
    while control.stat("total_connections") < WARM_UP_CONNECTIONS {
        warm_bytes = warm_bytes.max(load_and_settle(
            &mut control,
            Duration::from_secs(1),
            Duration::ZERO,
        ));
    }
    assert!(control.stat("evictions") > 0, "the cache is not full");
    let descriptors = server.descriptors().len();

    for number in 1..=PERIODS {
        let bytes = load_and_settle(&mut control, period, PAUSE);
        let counts = [
            "total_connections",
            "cmd_get",
            "cmd_set",
            "evictions",
            "slabs_moved",
        ]
        .map(|name| format!("{name} {}", control.stat(name)))
        .join(", ");
        announce(&format!(
            "{driver} {number}/{PERIODS}: {} kB, {counts}",
            bytes >> 10
        ));
        assert_eq!(server.descriptors().len(), descriptors);
        assert!(
            bytes <= warm_bytes + MEMORY_SLACK_BYTES,
            "memory has grown from {warm_bytes} to {bytes} bytes"
        );
    }
}

#[test]
#[ignore = "takes 20 minutes; scripts/soak runs it"]
fn memory_and_descriptors_stay_flat_under_a_mixed_load() {
    let length = Duration::from_secs(number_from_env("RINGCACHED_SECONDS").unwrap_or(1200));
    on_both_drivers_at_once(&["-m", "64"], |server| soak(server, length / PERIODS));
}
