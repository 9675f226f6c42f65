//! Tests of a failover and of the switch back. Neither may end with two primaries, or with none.

use std::fs;

use fastrand::Rng;
use tempfile::tempdir;

use super::{Relay, assert_catches_up, primary, replica_of, wait_for_cause, wait_for_link};
use crate::common::{ServerProcess, wait_until};
use crate::model::{dump, failed_start, fill, start_in, stop, write_randomly};

const BOTH: [&str; 2] = ["--allow-replicas", "--allow-follow"];
const READ_ONLY: &str = "SERVER_ERROR read-only replica";

#[track_caller]
fn follow(server: &ServerProcess, address: impl std::fmt::Display) {
    let request = format!("replica follow {address}");
    assert_eq!(server.connect().ask(&request), "OK");
}

#[track_caller]
fn promote(server: &ServerProcess) {
    assert_eq!(server.connect().ask("replica promote"), "OK");
}

fn role(server: &ServerProcess) -> String {
    server.connect().stats("")["role"].clone()
}

#[test]
fn the_whole_drill_leaves_one_primary_through_restarts_and_back() {
    for journal in [&[][..], &["--journal"]] {
        let (a_files, b_files) = (tempdir().unwrap(), tempdir().unwrap());
        let start_a = || start_in(a_files.path(), &[&BOTH, journal].concat());
        let a = start_a();
        let to_a = Relay::to(&a);
        let follows_a = [&BOTH, journal, &["--replica-of", &to_a.address]].concat();
        let start_b = || start_in(b_files.path(), &follows_a);
        let (b, c) = (start_b(), replica_of(&a, &BOTH));
        let (to_b, mut rng) = (Relay::to(&b), Rng::with_seed(1));
        fill(&mut a.connect(), "key", 1000, 100);
        assert_catches_up(&b, &a);
        assert_catches_up(&c, &a);

        drop(a);
        wait_for_link(&c, "connecting");
        promote(&b);
        follow(&c, &to_b.address);
        write_randomly(&mut b.connect(), &mut rng, 200);
        assert_catches_up(&c, &b);

        // The old primary comes back, and a client that has missed the failover writes to it.
        let a = start_a();
        assert_eq!(a.connect().set("astray", "x"), "STORED");
        follow(&a, &to_b.address);
        assert_eq!(a.connect().set("astray", "x"), READ_ONLY);
        assert_catches_up(&a, &b);

        // Both servers restart with their original flags, which name the roles from before the
        // failover.
        let before = dump(&b);
        [a, b].into_iter().for_each(|it| {
            if journal.is_empty() {
                stop(it)
            } else {
                drop(it)
            }
        });
        let (a, b) = (start_a(), start_b());
        to_a.point_at(&a);
        to_b.point_at(&b);
        assert_eq!([role(&a), role(&b)], ["replica", "primary"]);
        assert_eq!(b.connect().stats("replication")["replica_promoted"], "1");
        assert_eq!(
            a.connect().stats("replication")["replica_primary"],
            to_b.address
        );
        assert!(dump(&b) == before);
        write_randomly(&mut b.connect(), &mut rng, 200);
        assert_catches_up(&a, &b);
        assert_catches_up(&c, &b);

        promote(&a);
        follow(&b, &to_a.address);
        write_randomly(&mut a.connect(), &mut rng, 200);
        assert_catches_up(&b, &a);
        assert_catches_up(&c, &b);
        for files in [&a_files, &b_files] {
            assert!(!files.path().join("role").exists());
        }
    }
}

#[test]
fn following_needs_the_flag_and_an_address() {
    let other = primary(&[]);
    let refusal = "CLIENT_ERROR replica follow not allowed without --allow-follow";
    for server in [primary(&[]), replica_of(&other, &[])] {
        let request = format!("replica follow {}", other.addresses[0]);
        assert_eq!(server.connect().ask(&request), refusal);
    }
    let server = ServerProcess::start(&["--allow-follow"]);
    let mut client = server.connect();
    for address in ["localhost", ":1", "localhost:0", "\u{e9}:1", "a\u{7}:1"] {
        let reply = client.ask(&format!("replica follow {address}"));
        assert!(reply.starts_with("CLIENT_ERROR expected a host"), "{reply}");
    }
    assert_eq!(client.ask("replica follow"), "ERROR");
    assert_eq!(client.set("key", "value"), "STORED");
    follow(&server, other.addresses[0]);
    assert_eq!(client.set("key", "value"), READ_ONLY);
}

#[test]
fn an_old_primary_that_restarts_as_a_replica_gives_way_unless_it_has_more_items() {
    let first = primary(&[]);
    fill(&mut first.connect(), "key", 10, 1);
    let new = replica_of(&first, &BOTH);
    assert_catches_up(&new, &first);
    promote(&new);
    for items in [1, 11] {
        let directory = tempdir().unwrap();
        let old = start_in(directory.path(), &[]);
        fill(&mut old.connect(), "astray", items, 1);
        stop(old);
        let old = replica_of(&new, &["--data-dir", directory.path().to_str().unwrap()]);
        if items > 10 {
            old.wait_for_log("replica resync");
            assert!(!old.log().contains("promote "), "{}", old.log());
            assert_eq!(dump(&old).len(), items);
            assert_eq!(old.connect().ask("replica resync"), "OK");
        }
        assert_catches_up(&old, &new);
    }
}

#[test]
fn following_an_empty_server_by_mistake_loses_nothing() {
    let (server, empty) = (ServerProcess::start(&BOTH), primary(&[]));
    server.connect().set("key", "value");
    follow(&server, empty.addresses[0]);
    wait_for_link(&server, "diverged");
    wait_for_cause(&server, "other_cache");
    promote(&server);
    assert_eq!(server.connect().ask("append key 0 0 1\r\ns"), "STORED");
}

#[test]
fn a_primary_that_follows_its_own_replica_closes_no_circle() {
    let first = ServerProcess::start(&BOTH);
    fill(&mut first.connect(), "key", 100, 100);
    let second = replica_of(&first, &BOTH);
    assert_catches_up(&second, &first);
    follow(&first, second.addresses[0]);
    wait_for_cause(&second, "no_primary");
    second.wait_for_log("to one of them");
    let mut client = first.connect();
    let connections = client.stat("total_connections");
    wait_until("it has been turned away again and again", || {
        client.stat("total_connections") >= connections + 4
    });
    assert_eq!(second.connect().stat("replica_streaming"), 0);
    promote(&second);
    second.connect().set("later", "x");
    assert_catches_up(&first, &second);
    assert_eq!(dump(&first).len(), 101);
}

#[test]
fn a_role_lasts_until_the_flags_that_it_overrides_change() {
    let (one, other, directory) = (primary(&[]), primary(&[]), tempdir().unwrap());
    let [one, other] = [&one, &other].map(|it| it.addresses[0].to_string());
    let start = |args: &[&str]| start_in(directory.path(), args);
    promote(&start(&["--replica-of", &one]));
    for _ in 0..2 {
        assert_eq!(role(&start(&["--replica-of", &one])), "primary");
    }
    assert_eq!(role(&start(&["--replica-of", &other])), "replica");
    assert_eq!(role(&start(&["--replica-of", &one])), "replica");

    follow(&start(&["--allow-follow"]), &one);
    assert_eq!(role(&start(&["--allow-follow"])), "replica");
    assert_eq!(role(&start(&[])), "primary");
    assert_eq!(role(&start(&["--allow-follow"])), "primary");
}

#[test]
fn a_promotion_does_not_hold_for_the_files_of_another_cache() {
    let (first, directory) = (primary(&[]), tempdir().unwrap());
    first.connect().set("key", "value");
    let start = || replica_of(&first, &["--data-dir", directory.path().to_str().unwrap()]);
    let path = directory.path().join("role");
    let promoted = start();
    promote(&promoted);
    drop(promoted);
    let text = fs::read(&path).unwrap();
    fs::remove_file(&path).unwrap();
    let replica = start();
    assert_catches_up(&replica, &first);
    stop(replica);
    fs::write(&path, text).unwrap();
    assert_eq!(role(&start()), "replica");
}

#[test]
fn a_role_that_cannot_be_saved_or_read_is_an_error() {
    let (first, directory) = (primary(&[]), tempdir().unwrap());
    let args = ["--data-dir", directory.path().to_str().unwrap()];
    let replica = replica_of(&first, &args);
    fs::create_dir(directory.path().join("role.tmp")).unwrap();
    assert_eq!(
        replica.connect().ask("replica promote"),
        "SERVER_ERROR the role has changed, but cannot be saved"
    );
    assert_eq!(replica.connect().set("key", "value"), "STORED");
    fs::remove_dir(directory.path().join("role.tmp")).unwrap();
    stop(replica);

    let path = directory.path().join("role");
    assert!(fs::read_to_string(&path).unwrap().contains("primary none"));
    fs::write(&path, "something else").unwrap();
    for extra in [&[][..], &["--check-config"]] {
        assert!(failed_start(&[&args, extra].concat()).contains("role: "));
    }
    fs::remove_file(&path).unwrap();
    assert!(ServerProcess::start(&args).connect().get("key").is_some());
}
