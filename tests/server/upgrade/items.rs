//! Tests that the cache's items survive an upgrade.

use std::fs;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use nix::sys::signal::Signal;

use super::{Installation, assert_holds, fill, on_both_drivers, signal, stat_field, under_load};
use crate::common::{ServerProcess, wait_until};

#[test]
fn upgrades_under_load_lose_no_request_and_no_item() {
    on_both_drivers(|io| {
        let site = Installation::start(io, "");
        fill(&mut site.connect(), 0..20_000, 200);
        under_load(&site, (20_000, 200), || {
            for (threads, next_io) in [(3, io), (1, "epoll"), (4, "auto"), (2, io)] {
                let before = site.serving_pid();
                site.configure(&format!("-t {threads} --io {next_io}"));
                site.upgrade();
                assert_ne!(site.serving_pid(), before);
            }
        });
        assert_holds(&mut site.connect(), 0..20_000, 200);
        wait_until("only the keeper and the server are left", || {
            site.pids().len() == 2
        });
    });
}

#[test]
fn items_keep_their_cas_values_leases_holds_and_marks() {
    on_both_drivers(|io| {
        let site = Installation::start(io, "");
        let mut client = site.connect();
        assert_eq!(client.ask("set read 7 0 1\r\nx"), "STORED");
        assert_eq!(client.set("unread", "x"), "STORED");
        let described = client.ask("mg read c f t");
        assert_eq!(client.ask("mg leased N1000"), "HD W");
        assert_eq!(
            [client.set("stale", "x"), client.set("held", "x")],
            ["STORED"; 2]
        );
        assert_eq!(client.ask("md stale I"), "HD");
        assert_eq!(client.ask("delete held 1000"), "DELETED");
        let cas = |reply: String| reply["HD c".len()..].parse::<u64>().unwrap();
        let mut issued =
            Vec::from_iter((0..100).map(|it| cas(client.ask(&format!("ms {it} 1 c\r\nx")))));

        site.upgrade();
        assert_eq!(
            [client.ask("mg read h"), client.ask("mg unread h")],
            ["HD h1", "HD h0"]
        );
        assert_eq!(client.ask("mg read c f t"), described);
        assert_eq!(client.ask("mg leased N1000"), "HD Z");
        assert!(client.ask("mg stale").contains(" X"));
        assert_eq!(client.ask("add held 0 0 1\r\nx"), "NOT_STORED");
        issued.sort_unstable();
        assert!(cas(client.ask("ms new 1 c\r\nx")) > issued[99]);

        assert_eq!(client.ask("flush_all 1"), "OK");
        site.upgrade();
        wait_until("the flush takes effect", || client.get("read").is_none());
    });
}

#[test]
fn what_clients_change_before_its_item_has_come_stays_changed() {
    on_both_drivers(|io| {
        for flush in ["flush_prefix 1", "flush_all"] {
            let site =
                Installation::start_with(io, "", |it| _ = it.env("RINGCACHED_STOP_AT", "Filling"));
            let mut client = site.connect();
            fill(&mut client, 0..20_000, 200);
            site.server.signal(Signal::SIGUSR2);
            let successor = super::failures::stopped_process(&site);
            // These requests are already in the socket when the new process continues, so they run
            // while nearly all items have yet to arrive.
            client.send(format!("{flush}\r\n"));
            client.send(String::from_iter(
                (2000..2500).map(|it| format!("delete {it} noreply\r\n")),
            ));
            client.send(String::from_iter(
                (3000..3500).map(|it| format!("set {it} 0 -1 1 noreply\r\nx\r\n")),
            ));
            signal(successor, Signal::SIGCONT);
            assert_eq!(client.line(), "OK");
            client.wait_for_stat("warming", |warming| warming == 0);
            for number in (1000..2500).chain(3000..3500) {
                assert_eq!(client.get(&number.to_string()), None, "{flush}: {number}");
            }
            match flush {
                "flush_all" => assert_eq!(client.stat("curr_items"), 0),
                _ => assert_holds(&mut client, 3500..10_000, 200),
            }
        }
    });
}

#[test]
fn the_source_of_a_finished_warming_is_not_read_again() {
    let source = ServerProcess::start(&[]);
    assert_eq!(source.connect().set("key", "old"), "STORED");
    let options = format!("--warm-from {} --warm-timeout 60000", source.addresses[0]);
    let site = Installation::start("auto", &options);
    let mut client = site.connect();
    assert_eq!(client.ask("delete key"), "DELETED");
    client.wait_for_stat("warming", |warming| warming == 0);
    site.upgrade();
    assert_eq!(client.get("key"), None);
}

/// Returns the resident anonymous memory of a process in megabytes, or 0 if the process has ended.
fn anonymous_megabytes(pid: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("RssAnon:"));
    line.map_or(0, |it| {
        it.split_whitespace()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
            >> 10
    })
}

/// Returns false for a child that has yet to call `exec`, since `/proc` shows its parent's memory.
fn has_own_memory(pid: u32) -> bool {
    const PF_FORKNOEXEC: u64 = 0x40;
    stat_field(pid, 6).is_some_and(|flags| flags.parse::<u64>().unwrap() & PF_FORKNOEXEC == 0)
}

#[test]
fn the_two_processes_together_stay_within_the_limit_and_a_tenth() {
    const LIMIT_MB: u64 = 256;
    const BUFFERS_MB: u64 = 24;
    let site = Installation::start("auto", &format!("-m {LIMIT_MB} -t 1"));
    fill(&mut site.connect(), 0..50_000, 4000);
    let is_done = AtomicBool::new(false);
    let peak_mb = thread::scope(|scope| {
        let watcher = scope.spawn(|| {
            let mut peak_mb = 0;
            while !is_done.load(Relaxed) {
                // Read the growing process first, so that a page that moves meanwhile is not
                // counted twice.
                let pids = site
                    .pids()
                    .into_iter()
                    .rev()
                    .filter(|&it| has_own_memory(it));
                peak_mb = peak_mb.max(pids.map(anonymous_megabytes).sum());
            }
            peak_mb
        });
        site.upgrade();
        is_done.store(true, Relaxed);
        watcher.join().unwrap()
    });
    assert!(
        (LIMIT_MB / 2..LIMIT_MB + LIMIT_MB / 10 + BUFFERS_MB).contains(&peak_mb),
        "{peak_mb} MB"
    );
    assert_holds(&mut site.connect(), 0..50_000, 4000);
    wait_until("the keeper is small", || {
        anonymous_megabytes(site.server.pid()) < 8
    });
}

#[test]
fn a_cache_that_fits_only_compressed_outlasts_upgrades_and_a_crash_after_them() {
    use crate::compression::{MORE_THAN_FIT_PLAIN as COUNT, fill, hits};
    let files = "--data-dir DIR/data --journal";
    let mut site = Installation::start("auto", &format!("--compress -m 20 {files}"));
    fill(&mut site.connect(), COUNT);
    site.upgrade();
    assert_eq!(hits(&mut site.connect(), COUNT), COUNT);
    fill(&mut site.connect(), 6000);
    site.configure(&format!("-m 64 {files}"));
    site.upgrade();
    assert_eq!(hits(&mut site.connect(), COUNT), COUNT);
    assert!(!site.connect().stats("").contains_key("compress_items"));
    site.crash_and_restart();
    assert_eq!(hits(&mut site.connect(), COUNT), COUNT);
}
