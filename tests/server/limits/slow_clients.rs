//! Tests that clients which are slow with large values delay nobody else, and are not closed while
//! they stay within the *share*, which is the memory allowed for transfers.
//!
//! Each test keeps its slow clients stalled while other clients are served. So nothing is timed: a
//! request that had to wait for the slow clients would never be answered.

use std::net::Shutdown;
use std::thread;

use crate::common::client::storing;
use crate::common::{
    Client, ServerProcess, allow_many_open_files, on_both_drivers_at_once, values, wait_until,
};

const MB: usize = 1 << 20;

fn value(key: &str, len: usize) -> Vec<u8> {
    values::piece(key, 1, len)
}

/// Connects and sends the first `sent` bytes of a set. Returns the client and the unsent bytes.
fn begin_set(server: &ServerProcess, key: &str, len: usize, sent: usize) -> (Client, Vec<u8>) {
    let (mut client, mut request) = (server.connect(), storing("set", key, &value(key, len)));
    let rest = request.split_off(sent);
    client.send(request);
    (client, rest)
}

fn was_reset(client: &Client) -> bool {
    client.socket().take_error().unwrap().is_some()
}

#[test]
fn sixty_four_unfinished_uploads_delay_no_get_and_are_all_stored() {
    on_both_drivers_at_once(&["-m", "256", "-I", "5m"], |server| {
        let mut other = server.connect();
        assert_eq!(other.set("big", value("big", 3 * MB / 2)), "STORED");
        let key = |number| format!("slow{number}");
        let writers: Vec<_> = (0..64)
            .map(|n| begin_set(server, &key(n), MB, MB - 100))
            .collect();
        other.wait_for_stat("transfer_bytes", |bytes| bytes >= 63 * MB as u64);
        assert!(other.get("big") == Some(value("big", 3 * MB / 2)));
        assert_eq!(other.get("slow0"), None);
        for (number, (mut writer, rest)) in writers.into_iter().enumerate() {
            writer.send(rest);
            assert_eq!(writer.line(), "STORED");
            assert!(other.get(&key(number)) == Some(value(&key(number), MB)));
        }
        assert_eq!(other.stat("buffer_waits") + other.stat("stalled_kicks"), 0);
    });
}

#[test]
fn forty_late_readers_share_their_values_and_get_them_whole() {
    const LEN: usize = 3 * MB / 2;
    on_both_drivers_at_once(&["-m", "256", "-I", "5m"], |server| {
        let (mut other, keys) = (server.connect(), ["a", "b", "c", "d", "e", "f", "g", "h"]);
        (keys.iter()).for_each(|key| assert_eq!(other.set(key, value(key, LEN)), "STORED"));
        let peak_bytes = server.settled_memory_bytes("VmHWM");
        let mut readers = [(); 40].map(|()| server.connect());
        (readers.iter_mut())
            .for_each(|it| it.send(keys.map(|key| format!("get {key}\r\n")).concat()));
        other.wait_for_stat("get_hits", |hits| hits >= 80);
        assert!(other.get("a") == Some(value("a", LEN)));
        assert!(server.memory_bytes("VmHWM") - peak_bytes < 8 << 20);
        let expected = keys.map(|key| Some(value(key, LEN)));
        for reader in &mut readers {
            assert!(expected.iter().all(|expected| reader.value() == *expected));
        }
        assert_eq!(other.stat("stalled_kicks"), 0);
    });
}

#[test]
fn clients_that_give_up_on_a_large_value_are_gone_at_once() {
    allow_many_open_files();
    on_both_drivers_at_once(&["-m", "512"], |server| {
        let mut control = server.connect();
        assert_eq!(control.set("big", value("big", MB)), "STORED");
        let tricklers: Vec<_> = (0..60)
            .map(|_| begin_set(server, "slow", MB, 1000))
            .collect();
        for _ in 0..11 {
            (0..100).for_each(|_| server.connect().send("get big\r\n"));
            control.wait_for_stat("curr_connections", |open| open == 61);
        }
        control.wait_for_stat("total_connections", |total| total == 1161);
        assert!(server.connect().get("big") == Some(value("big", MB)));
        assert_eq!(control.stat("rejected_connections"), 0);
        drop(tricklers);
        control.wait_for_stat("transfer_bytes", |bytes| bytes == 0);
    });
}

/// Starts five stalled writers, which leave 100 KB of the 5 MB that `-m 16` allows for transfers.
/// Returns them in the order in which they stalled.
fn use_up_share(server: &ServerProcess, control: &mut Client) -> Vec<(Client, Vec<u8>)> {
    let stall = |number: usize| {
        let writer = begin_set(
            server,
            &format!("stalled{number}"),
            MB - 20_000,
            MB - 21_000,
        );
        control.wait_for_stat("transfer_bytes", |bytes| {
            bytes as usize > number * MB + MB / 2
        });
        // The server's clock counts milliseconds, so pause to give each writer a different time.
        thread::sleep(std::time::Duration::from_millis(20));
        writer
    };
    (0..5).map(stall).collect()
}

#[test]
fn a_set_from_a_client_that_closes_runs_before_a_later_delete() {
    on_both_drivers_at_once(&["-m", "16"], |server| {
        let mut control = server.connect();
        let _stalled = use_up_share(server, &mut control);
        let mut client = server.connect();
        client.send([b"set k 0 0 20000 noreply\r\n", &[b'x'; 20_000][..], b"\r\n"].concat());
        client.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.rest(), b"");
        assert_eq!(control.ask("delete k"), "DELETED");
        assert_eq!(control.stat("stalled_kicks"), 0);
    });
}

#[test]
fn past_the_share_the_writer_that_has_stalled_longest_is_closed_and_no_other() {
    on_both_drivers_at_once(&["-m", "16"], |server| {
        let mut control = server.connect();
        let mut stalled = use_up_share(server, &mut control);
        let (mut newcomer, rest) = begin_set(server, "new", MB, 50_000);
        let (oldest, _) = stalled.remove(0);
        wait_until("the oldest is reset", || was_reset(&oldest));
        newcomer.send(rest);
        assert_eq!(newcomer.line(), "STORED");
        for (mut writer, rest) in stalled {
            writer.send(rest);
            assert_eq!(writer.line(), "STORED");
        }
        assert_eq!(control.stat("stalled_kicks"), 1);
        server.wait_for_log("used up their share of 5 MB");
    });
}

#[test]
fn a_writer_that_waits_for_the_share_and_closes_is_gone() {
    on_both_drivers_at_once(&["-m", "16"], |server| {
        let mut control = server.connect();
        let _stalled = use_up_share(server, &mut control);
        let (mut waiter, _) = begin_set(server, "new", MB, 30_000);
        control.wait_for_stat("buffer_waits", |waits| waits > 0);
        waiter.socket().shutdown(Shutdown::Write).unwrap();
        assert_eq!(waiter.rest(), b"");
        assert_eq!(control.get("new"), None);
    });
}

#[test]
fn readers_of_dead_items_are_closed_only_until_the_rest_fit_the_share() {
    on_both_drivers_at_once(&["-m", "128", "-I", "16m"], |server| {
        let (mut control, keys) = (server.connect(), ["a", "b", "c", "d", "e"]);
        let ask = |key: &'static str| {
            assert_eq!(control.set(key, value(key, 15 * MB)), "STORED");
            let mut reader = server.connect();
            assert!(reader.ask(&format!("get {key}")).starts_with("VALUE"));
            (key, reader)
        };
        let readers = keys.map(ask);
        assert_eq!(control.ask("flush_all"), "OK");
        control.wait_for_stat("transfer_bytes", |bytes| bytes <= 48 << 20);
        assert_eq!(control.stat("stalled_kicks"), 2);
        // The server releases a connection's memory just before it closes the socket.
        let mut survivors = Vec::from(readers);
        wait_until("two readers are reset", || {
            survivors.retain(|(_, reader)| !was_reset(reader));
            survivors.len() <= 3
        });
        let read = |(key, mut reader): (&str, Client)| {
            assert!(reader.bytes(15 * MB) == value(key, 15 * MB))
        };
        assert_eq!(survivors.into_iter().map(read).count(), 3);
    });
}

#[test]
fn readers_that_stall_with_a_little_of_every_page_are_closed_when_the_pages_are_needed() {
    on_both_drivers_at_once(&["-m", "64"], |server| {
        let mut control = server.connect();
        let fill = |control: &mut Client, count: usize, len: usize| {
            let set = |n| format!("set {len}:{n} 0 0 {len} noreply\r\n{}\r\n", "x".repeat(len));
            control.send(String::from_iter((0..count).map(set)));
            control.stat("curr_items")
        };
        fill(&mut control, 3400, 17_000);
        let readers = [0, 1, 2, 3].map(|first| {
            let get = |n| format!("get 17000:{}\r\n", (first + 4 * n) * 61 % 3400);
            let mut reader = Client::connect_narrow(server.addresses[0]);
            reader.send(String::from_iter((0..850).map(get)));
            reader
        });
        // A value is pinned only once its reply no longer fits the socket's buffers.
        let mut hits = 0;
        wait_until("every reader has stalled", || {
            let earlier_hits = std::mem::replace(&mut hits, control.stat("get_hits"));
            let states = control.stats("conns");
            let sending = states.values().filter(|&state| state == "conn_mwrite");
            sending.count() >= readers.len() && hits >= 100 && hits == earlier_hits
        });
        assert_eq!(control.ask("flush_all"), "OK");
        // About 450,000 such items fit into an empty cache.
        wait_until("the small items have the memory", || {
            fill(&mut control, 400_000, 100) >= 350_000
        });
        assert!(readers.iter().any(was_reset) && control.stat("stalled_kicks") > 0);
    });
}

#[test]
fn fast_writers_that_together_exceed_the_share_take_turns() {
    on_both_drivers_at_once(&["-m", "16"], |server| {
        let request = &storing("set", "k", &value("k", MB));
        thread::scope(|scope| {
            for mut client in [(); 32].map(|()| server.connect()) {
                scope.spawn(move || {
                    client.send(request);
                    assert_eq!(client.line(), "STORED");
                });
            }
        });
    });
}
