//! A replica holds what its primary holds, through broken links, and takes over when told to.

mod failover;
mod links;
mod restarts;

use self::links::{Relay, link_of_version_1, link_that_breaks_in_a_copy};
use crate::common::{Client, ServerProcess, wait_until};
use crate::model::{cas_of, dump, fill, start_in, stop, write_randomly};
use crate::readiness::await_unready;
use fastrand::Rng;
use nix::sys::signal::Signal;
use tempfile::tempdir;

pub fn primary(args: &[&str]) -> ServerProcess {
    ServerProcess::start(&[&["--allow-replicas"], args].concat())
}

pub fn replica_of(primary: &ServerProcess, args: &[&str]) -> ServerProcess {
    ServerProcess::start(&[&["--replica-of", &primary.addresses[0].to_string()], args].concat())
}

fn wait_for_link(replica: &ServerProcess, link: &str) {
    wait_until(link, || replica.connect().stats("")["replica_link"] == link);
}

#[track_caller]
fn wait_for_cause(replica: &ServerProcess, cause: &str) {
    wait_until(cause, || {
        replica.connect().stats("replication")["replica_cause"] == cause
    });
}

#[track_caller]
fn wait_until_caught_up(replica: &ServerProcess, primary: &ServerProcess) {
    let (mut near, mut far) = (replica.connect(), primary.connect());
    wait_until("the replica has caught up", || {
        far.stat("replicas_connected") > 0
            && near.stat("replica_position") == far.stat("replication_position")
            && near.stat("replica_streaming") == 1
    });
}

#[track_caller]
pub fn assert_catches_up(replica: &ServerProcess, primary: &ServerProcess) {
    wait_until_caught_up(replica, primary);
    assert!(dump(replica) == dump(primary), "the replica differs");
}

#[test]
fn a_replica_equals_its_primary_however_often_the_link_breaks() {
    for io in ["auto", "epoll"] {
        let primary = primary(&["-t", "3", "-m", "128", "--io", io]);
        let (mut client, mut rng) = (primary.connect(), Rng::with_seed(7));
        fill(&mut client, "before", 1000, 5000);
        let relay = Relay::to(&primary);
        let replica = ServerProcess::start(&["--replica-of", &relay.address, "-t", "2"]);
        for round in 1..=60 {
            let count = rng.usize(1..200);
            write_randomly(&mut client, &mut rng, count);
            match rng.u32(..20) {
                0 if round > 30 => assert_eq!(client.ask("flush_all"), "OK"),
                1 => assert_eq!(replica.connect().ask("replica resync"), "OK"),
                2..8 => relay.cut(),
                _ => {}
            }
            if round % 15 == 0 {
                write_randomly(&mut client, &mut rng, 50);
                assert_catches_up(&replica, &primary);
            }
        }
    }
}

#[test]
fn a_short_break_needs_no_new_copy() {
    let primary = primary(&[]);
    let relay = Relay::to(&primary);
    let replica = ServerProcess::start(&["--replica-of", &relay.address]);
    assert_catches_up(&replica, &primary);
    relay.cut();
    primary.connect().set("key", "value");
    assert_catches_up(&replica, &primary);
    assert_eq!(replica.connect().stat("replica_copies"), 1);
}

#[test]
fn values_that_only_move_between_memory_and_flash_are_journalled_and_not_replicated() {
    let directory = tempdir().unwrap();
    let file = format!(
        "ext_path={}:64m,ext_recache_rate=1",
        directory.path().join("flash").display()
    );
    let flags = ["--journal", "--allow-replicas", "-m", "16", "-o", &file];
    let primary = start_in(directory.path(), &flags);
    let mut client = primary.connect();
    fill(&mut client, "key", 2000, 10_000);
    let replica = replica_of(&primary, &[]);
    wait_for_link(&replica, "streaming");
    let position = client.stat("replication_position");
    for _ in 0..2 {
        (0..2000).for_each(|n| assert!(client.get(&format!("key{n}")).is_some()));
    }
    assert!(client.stat("recache_from_extstore") > 100);
    assert_eq!(client.stat("replication_position"), position);
    client.set("last", "value");
    wait_until("the last write has come", || {
        replica.connect().get("last").is_some()
    });
    assert_eq!(replica.connect().stat("curr_items"), 2001);
}

#[test]
fn a_replica_refuses_writes_until_it_is_promoted() {
    let primary = primary(&[]);
    let replica = replica_of(&primary, &[]);
    let (mut far, mut near) = (primary.connect(), replica.connect());
    far.set("key", "1");
    assert_catches_up(&replica, &primary);
    far.ask("md key I");
    wait_until("it is stale, and nobody wins it", || {
        near.ask("mg key") == "HD X"
    });
    let writes = [
        "set key 0 0 1\r\n2",
        "incr key 1",
        "delete key",
        "gat 5 key",
        "mg new N30",
        "flush_all",
        "flush_prefix k",
    ];
    writes
        .iter()
        .for_each(|write| assert_eq!(near.ask(write), "SERVER_ERROR read-only replica"));
    assert_eq!(near.get("key").unwrap(), b"1");
    assert!(near.ask("me key").starts_with("ME key "));
    assert_eq!(near.stats("")["role"], "replica");
    assert_eq!(far.ask("replica promote"), "CLIENT_ERROR not a replica");

    assert_eq!(near.ask("replica promote"), "OK");
    far.set("unheard", "x");
    assert_eq!(near.ask("incr key 1"), "2");
    assert_eq!(near.stats("")["role"], "primary");
    wait_until("the link has closed", || {
        far.stat("replicas_connected") == 0
    });
    assert_eq!(near.get("unheard"), None);
    near.set("new", "x");
    assert!(cas_of(&mut near, "new") > cas_of(&mut far, "unheard"));
}

#[test]
fn a_primary_that_comes_back_empty_wipes_nothing_unasked() {
    let directory = tempdir().unwrap();
    let first = start_in(directory.path(), &["--allow-replicas"]);
    let relay = Relay::to(&first);
    let replica = ServerProcess::start(&["--replica-of", &relay.address, "--metrics", "0"]);
    first.connect().set("key", "value");
    assert_catches_up(&replica, &first);

    stop(first);
    let warm = start_in(directory.path(), &["--allow-replicas"]);
    relay.point_at(&warm);
    warm.connect().set("another", "value");
    assert_catches_up(&replica, &warm);
    assert_eq!(replica.connect().stat("replica_copies"), 1);

    drop(warm);
    let empty = start_in(directory.path(), &["--allow-replicas"]);
    relay.point_at(&empty);
    wait_for_link(&replica, "diverged");
    await_unready(replica.metrics_address(), "diverged");
    assert_eq!(dump(&replica).len(), 2);
    let mut client = empty.connect();
    let connections = client.stat("total_connections");
    wait_until("the replica has refused two more copies", || {
        client.stat("total_connections") >= connections + 3
    });
    assert_eq!(client.stat("replicas_copied"), 0);
    assert_eq!(replica.connect().ask("replica resync"), "OK");
    assert_catches_up(&replica, &empty);
    assert_eq!(client.stat("replicas_copied"), 1);
}

#[test]
fn the_old_primary_can_follow_the_one_that_replaced_it() {
    let (old_files, new_files) = (tempdir().unwrap(), tempdir().unwrap());
    let args = ["--journal", "--allow-replicas"];
    let old = start_in(old_files.path(), &args);
    let new = replica_of(
        &old,
        &[
            &args[..],
            &["--data-dir", new_files.path().to_str().unwrap()],
        ]
        .concat(),
    );
    write_randomly(&mut old.connect(), &mut Rng::with_seed(1), 200);
    assert_catches_up(&new, &old);
    drop(old);
    assert_eq!(new.connect().ask("replica promote"), "OK");
    write_randomly(&mut new.connect(), &mut Rng::with_seed(2), 200);
    let before = dump(&new);
    drop(new);

    let new = start_in(new_files.path(), &args);
    assert!(dump(&new) == before);
    let old = replica_of(&new, &["--data-dir", old_files.path().to_str().unwrap()]);
    assert_catches_up(&old, &new);
}

#[test]
fn two_servers_that_follow_each_other_keep_their_items() {
    let directory = tempdir().unwrap();
    let first = start_in(directory.path(), &["--allow-replicas"]);
    let relay = Relay::to(&first);
    let second = primary(&["--replica-of", &relay.address]);
    first.connect().set("key", "value");
    assert_catches_up(&second, &first);
    stop(first);
    wait_for_link(&second, "connecting");

    let first = start_in(
        directory.path(),
        &[
            "--allow-replicas",
            "--replica-of",
            &second.addresses[0].to_string(),
        ],
    );
    relay.point_at(&first);
    for server in [&first, &second] {
        server.wait_for_log("not following its own primary");
        assert_eq!(server.connect().get("key").unwrap(), b"value");
    }
}

#[test]
fn a_stalled_replica_costs_the_primary_nothing_and_is_copied_again() {
    let primary = primary(&[]);
    let replica = replica_of(&primary, &[]);
    assert_catches_up(&replica, &primary);
    replica.signal(Signal::SIGSTOP);
    let (mut client, before) = (primary.connect(), primary.settled_memory_bytes("VmRSS"));
    (0..150).for_each(|round| fill(&mut client, "key", 100, 10_000 + round));
    assert!(primary.memory_bytes("VmRSS") < before + (32 << 20));
    replica.signal(Signal::SIGCONT);
    assert_catches_up(&replica, &primary);
    assert_eq!(replica.connect().stat("replica_copies"), 2);
}

#[test]
fn a_replica_needs_permission_and_the_login() {
    let unwilling = ServerProcess::start(&[]);
    let refused = replica_of(&unwilling, &[]);
    refused.wait_for_log("without --allow-replicas");

    let directory = tempdir().unwrap();
    let logins = directory.path().join("logins");
    std::fs::write(&logins, "user:secret\n").unwrap();
    let args = ["-Y", logins.to_str().unwrap()];
    let primary = primary(&args);
    let (anonymous, known) = (replica_of(&primary, &[]), replica_of(&primary, &args));
    let (mut far, mut near) = (primary.connect(), known.connect());
    [&mut far, &mut near]
        .iter_mut()
        .for_each(|client| assert_eq!(client.set("login", "user secret"), "STORED"));
    far.set("key", "value");
    wait_until("the write arrives", || near.get("key").is_some());
    anonymous.wait_for_log("unauthenticated");
    wait_for_cause(&anonymous, "login");
    assert_eq!(anonymous.connect().get("key"), None);
}

fn append_often(primary: &ServerProcess) {
    let mut client = primary.connect();
    client.send("append log 0 0 1 noreply\r\na\r\n".repeat(100));
    assert_eq!(client.ask("prepend log 0 0 1\r\np"), "STORED");
}

#[test]
fn appends_to_a_large_value_cut_off_no_replica_in_a_chain() {
    let first = primary(&[]);
    first.connect().set("log", "v".repeat(900_000));
    let second = replica_of(&first, &["--allow-replicas"]);
    let third = replica_of(&second, &[]);
    assert_catches_up(&second, &first);
    assert_catches_up(&third, &second);
    append_often(&first);
    for (replica, primary) in [(&second, &first), (&third, &second)] {
        assert_catches_up(replica, primary);
        assert_eq!(replica.connect().stat("replica_copies"), 1);
    }
}

#[test]
fn a_link_of_format_version_1_carries_appends_as_whole_items() {
    let primary = primary(&[]);
    primary.connect().set("log", "v".repeat(900_000));
    let replica = ServerProcess::start(&[
        "--allow-replicas",
        "--replica-of",
        &link_of_version_1(&primary),
    ]);
    assert_catches_up(&replica, &primary);
    append_often(&primary);
    assert_catches_up(&replica, &primary);
    assert!(replica.connect().stat("replication_position") > 2 * 900_000);
    write_randomly(&mut primary.connect(), &mut Rng::with_seed(3), 2000);
    assert_catches_up(&replica, &primary);
    assert_eq!(replica.connect().stat("replica_copies"), 1);
}

#[test]
fn no_replica_of_a_chain_is_ready_while_one_above_it_lacks_a_copy() {
    let (first, metrics) = (primary(&[]), ["--metrics", "127.0.0.1:0"]);
    fill(&mut first.connect(), "key", 5000, 1000);
    let relay = Relay::to(&first);
    let second = primary(&[&metrics[..], &["--replica-of", &relay.address]].concat());
    let third = replica_of(&second, &metrics);
    let wait_for_status = |status: &str| {
        for server in [&second, &third] {
            wait_until(status, || {
                Client::connect(server.metrics_address())
                    .ask("GET /readyz HTTP/1.0\r\n")
                    .contains(status)
            });
        }
    };
    wait_for_status("200");
    relay.point_at_address(link_that_breaks_in_a_copy(&first));
    assert_eq!(second.connect().ask("replica resync"), "OK");
    wait_for_status("503");
    relay.point_at(&first);
    wait_for_status("200");
    assert_catches_up(&third, &second);
    assert_eq!(third.connect().stat("curr_items"), 5000);
}

#[test]
fn a_promotion_during_a_copy_logs_how_much_is_missing() {
    let primary = primary(&[]);
    fill(&mut primary.connect(), "key", 5000, 1000);
    let replica = ServerProcess::start(&[
        "--replica-of",
        &link_that_breaks_in_a_copy(&primary).to_string(),
    ]);
    let mut client = replica.connect();
    wait_until("part has come", || client.stat("curr_items") > 0);
    assert_eq!(client.ask("replica promote"), "OK");
    let items = client.stat("curr_items");
    let expected = format!(
        "it has {items} of about 5000 items, and lacks {}",
        5000 - items
    );
    replica.wait_for_log(&expected);
}

#[test]
fn lag_counts_from_the_first_primary_of_a_chain() {
    let first = primary(&[]);
    let second = replica_of(&first, &["--allow-replicas"]);
    let third = replica_of(&second, &[]);
    assert_catches_up(&third, &second);
    let lag = || {
        third.connect().stats("")["replica_lag_seconds"]
            .parse::<f64>()
            .unwrap()
    };
    drop(first);
    wait_until("the lag grows", || lag() > 2.0);
    assert_eq!(third.connect().stat("replica_streaming"), 1);
    assert_eq!(second.connect().ask("replica promote"), "OK");
    wait_until("it counts from the new primary", || lag() < 1.0);
}

#[test]
fn a_primary_that_has_lost_files_wipes_no_replica_and_is_followed_after_a_second_restart() {
    for (lost, items_left) in [(&["snapshot"][..], 1), (&["snapshot", "journal.2"], 0)] {
        let (directory, args) = (tempdir().unwrap(), ["--journal", "--allow-replicas"]);
        let server = start_in(directory.path(), &args);
        server.connect().set("saved", "x");
        stop(server);
        let server = start_in(directory.path(), &args);
        server.connect().set("journaled", "x");
        let relay = Relay::to(&server);
        let replica = ServerProcess::start(&["--replica-of", &relay.address]);
        assert_catches_up(&replica, &server);
        drop(server);
        lost.iter()
            .for_each(|name| std::fs::remove_file(directory.path().join(name)).unwrap());

        let server = start_in(directory.path(), &args);
        relay.point_at(&server);
        wait_for_link(&replica, "diverged");
        assert_eq!((dump(&server).len(), dump(&replica).len()), (items_left, 2));
        assert_eq!(replica.connect().ask("replica resync"), "OK");
        server.connect().set("later", "x");
        assert_catches_up(&replica, &server);
        drop(server);

        let server = start_in(directory.path(), &args);
        relay.point_at(&server);
        wait_until("it is copied again", || {
            replica.connect().stat("replica_copies") == 3
        });
        assert_catches_up(&replica, &server);
        assert_eq!(dump(&replica).len(), items_left + 1);
    }
}
