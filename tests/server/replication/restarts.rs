//! Tests of replication through restarts. A clean restart needs no new copy, no other restart
//! resumes the stream at a wrong position, and an interrupted copy loses nothing.

use std::fs;
use std::path::Path;

use fastrand::Rng;
use nix::sys::signal::Signal;
use tempfile::tempdir;

use super::{
    Relay, assert_catches_up, link_that_breaks_in_a_copy, primary, replica_of, wait_for_cause,
    wait_for_link, wait_until_caught_up,
};
use crate::common::{ServerProcess, wait_until};
use crate::model::{dump, fill, start_in, stop, write_randomly};
use crate::readiness::await_unready;

const PRIMARY: [&str; 1] = ["--allow-replicas"];

fn copies(replica: &ServerProcess) -> u64 {
    replica.connect().stat("replica_copies")
}

fn copy_files(from: &Path, to: &Path) {
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), to.join(entry.file_name())).unwrap();
    }
}

#[test]
fn a_clean_restart_of_any_server_in_a_chain_needs_no_copy() {
    for (files, megabytes) in [
        ("-e DIR/saved", 1),
        ("--data-dir DIR --journal", 1),
        ("--data-dir DIR -m 16 -o ext_path=DIR/flash:64m", 20),
    ] {
        let directories = [(); 3].map(|()| tempdir().unwrap());
        let start = |number: usize, primary: Option<&Relay>| {
            let files = files.replace("DIR", directories[number].path().to_str().unwrap());
            let mut args = Vec::from_iter(files.split(' ').chain(PRIMARY));
            args.extend(primary.iter().flat_map(|it| ["--replica-of", &it.address]));
            ServerProcess::start(&args)
        };
        let (mut chain, mut relays) = (Vec::new(), Vec::new());
        for number in 0..3 {
            chain.push(start(number, relays.last()));
            relays.push(Relay::to(&chain[number]));
        }
        let catch_up = |chain: &[ServerProcess]| {
            wait_until_caught_up(&chain[1], &chain[0]);
            wait_until_caught_up(&chain[2], &chain[1]);
        };
        for round in 0..megabytes {
            fill(&mut chain[0].connect(), &format!("{round}:"), 100, 10_000);
            catch_up(&chain);
        }
        let mut rng = Rng::with_seed(1);
        for number in [0, 1, 2, 0] {
            // Stop the server without waiting, so that the last writes may still be in flight.
            write_randomly(&mut chain[0].connect(), &mut rng, 100);
            stop(chain.remove(number));
            let above = number.checked_sub(1).map(|above| &relays[above]);
            chain.insert(number, start(number, above));
            relays[number].point_at(&chain[number]);
            write_randomly(&mut chain[0].connect(), &mut rng, 100);
            catch_up(&chain);
            let mut restarted = chain[number].connect();
            assert_eq!(restarted.stat("replicas_copied"), 0, "{files}");
            assert_eq!(restarted.stat("replica_copies"), 0, "{files}");
        }
        let items = dump(&chain[0]);
        assert!(items.len() > 100 * megabytes && chain[1..].iter().all(|it| dump(it) == items));
    }
}

#[test]
fn a_replica_that_has_missed_several_restarts_goes_on_from_the_saved_backlog() {
    let (far_files, near_files) = (tempdir().unwrap(), tempdir().unwrap());
    let mut primary = start_in(far_files.path(), &PRIMARY);
    let relay = Relay::to(&primary);
    let args = ["--replica-of", &relay.address, "--metrics", "0"];
    let replica = start_in(near_files.path(), &args);
    primary.connect().set("key", "value");
    assert_catches_up(&replica, &primary);
    stop(replica);
    for seed in 0..3 {
        write_randomly(&mut primary.connect(), &mut Rng::with_seed(seed), 100);
        stop(primary);
        primary = start_in(far_files.path(), &PRIMARY);
    }

    let replica = start_in(near_files.path(), &args);
    await_unready(replica.metrics_address(), "stale");
    assert_eq!(dump(&replica).len(), 1);
    relay.point_at(&primary);
    assert_catches_up(&replica, &primary);
    assert_eq!(copies(&replica), 0);
    assert_eq!(replica.connect().stat("replica_stale"), 0);
}

#[test]
fn a_full_cache_needs_no_copy_after_a_restart() {
    let (directory, args) = (tempdir().unwrap(), ["--allow-replicas", "-m", "32"]);
    let full = start_in(directory.path(), &args);
    for (prefix, bytes) in [("a", 1000), ("b", 100), ("c", 300)] {
        fill(&mut full.connect(), prefix, 30_000, bytes);
    }
    assert!(full.connect().stat("evictions") > 0);
    let relay = Relay::to(&full);
    let replica = ServerProcess::start(&["--replica-of", &relay.address]);
    wait_for_link(&replica, "streaming");
    stop(full);
    let full = start_in(directory.path(), &args);
    relay.point_at(&full);
    full.connect().set("last", "value");
    wait_until("the write arrives", || {
        replica.connect().get("last").is_some()
    });
    assert_eq!(full.connect().stat("replicas_copied"), 0);
}

/// A server that does not know about the position file, such as an older release, changes the other
/// files and leaves a stale position behind. The test imitates that by restoring the file.
#[test]
fn a_position_is_ignored_once_another_process_has_changed_the_files() {
    for (journal, is_killed) in [
        (&[][..], false),
        (&["--journal"], false),
        (&["--journal"], true),
    ] {
        let (directory, args) = (tempdir().unwrap(), [&PRIMARY, journal].concat());
        let first = start_in(directory.path(), &args);
        first.connect().set("key", "old");
        let relay = Relay::to(&first);
        let replica = ServerProcess::start(&["--replica-of", &relay.address]);
        assert_catches_up(&replica, &first);
        stop(first);

        let path = directory.path().join("position");
        let position = fs::read(&path).unwrap();
        let other = start_in(directory.path(), journal);
        other.connect().set("key", "new");
        if is_killed {
            drop(other)
        } else {
            stop(other)
        }
        fs::write(&path, position).unwrap();

        let last = start_in(directory.path(), &args);
        assert!(last.log().contains("has changed since it was written"));
        relay.point_at(&last);
        assert_catches_up(&replica, &last);
        assert_eq!(copies(&replica), 2);
    }
}

#[test]
fn a_primary_that_starts_from_a_backup_is_not_followed_from_a_later_offset() {
    let (directory, backup) = (tempdir().unwrap(), tempdir().unwrap());
    stop(start_in(directory.path(), &PRIMARY));
    copy_files(directory.path(), backup.path());
    let first = start_in(directory.path(), &PRIMARY);
    let relay = Relay::to(&first);
    let replica = ServerProcess::start(&["--replica-of", &relay.address]);
    first.connect().set("one", "value");
    assert_catches_up(&replica, &first);

    let second = start_in(backup.path(), &PRIMARY);
    second.connect().set("two", "value");
    let position = |server: &ServerProcess| server.connect().stat("replication_position");
    assert_eq!(position(&first), position(&second));
    relay.point_at(&second);
    assert_catches_up(&replica, &second);
    assert_eq!(copies(&replica), 2);
}

#[test]
fn a_replica_whose_files_lack_items_takes_a_copy() {
    let primary = primary(&[]);
    fill(&mut primary.connect(), "key", 3000, 10_000);
    let address = primary.addresses[0].to_string();
    let flash = "-m 16 -o ext_path=DIR/flash:64m";
    for (before, after) in [("-m 64", "-m 16"), ("-m 64", "-I 4k"), (flash, "-m 64")] {
        let directory = tempdir().unwrap();
        let start = |flags: &str| {
            let flags = flags.replace("DIR", directory.path().to_str().unwrap());
            let args = flags.split(' ').chain(["--replica-of", &address]);
            let replica = start_in(directory.path(), &Vec::from_iter(args));
            wait_for_link(&replica, "streaming");
            replica
        };
        stop(start(before));
        assert_eq!(copies(&start(after)), 1, "{after}");
    }
}

#[test]
fn a_damaged_position_file_costs_only_a_copy() {
    // Damage byte 30, or the last byte. The last byte belongs to the saved backlog, which the
    // replica has not yet received.
    for from_end in [None, Some(1)] {
        let directory = tempdir().unwrap();
        let first = start_in(directory.path(), &PRIMARY);
        let relay = Relay::to(&first);
        let replica = ServerProcess::start(&["--replica-of", &relay.address]);
        assert_catches_up(&replica, &first);
        let elsewhere = ServerProcess::start(&[]);
        relay.point_at(&elsewhere);
        wait_for_cause(&replica, "refused");
        first.connect().set("key", "value");
        stop(first);

        let path = directory.path().join("position");
        let mut position = fs::read(&path).unwrap();
        let at = from_end.map_or(30, |bytes| position.len() - bytes);
        position[at] ^= 1;
        fs::write(&path, position).unwrap();
        let second = start_in(directory.path(), &PRIMARY);
        relay.point_at(&second);
        assert_catches_up(&replica, &second);
        assert_eq!(copies(&replica), 2);
    }
}

#[test]
fn a_copy_that_is_cut_off_loses_nothing_and_one_that_ends_leaves_nothing_over() {
    let (far_files, near_files) = (tempdir().unwrap(), tempdir().unwrap());
    let args = ["--allow-replicas", "--journal", "--metrics", "0"];
    let first = start_in(far_files.path(), &args);
    fill(&mut first.connect(), "kept", 4000, 1000);
    fill(&mut first.connect(), "gone", 1000, 1000);
    assert_eq!(first.connect().ask("delete gone0 1000"), "DELETED");
    let relay = Relay::to(&first);
    let follows = [&args[..], &["--replica-of", &relay.address]].concat();
    let second = start_in(near_files.path(), &follows);
    let third = replica_of(&second, &["--metrics", "0"]);
    assert_catches_up(&second, &first);
    assert_catches_up(&third, &second);

    drop(first);
    let first = start_in(far_files.path(), &args);
    assert_eq!(first.connect().ask("flush_prefix gone"), "OK");
    fill(&mut first.connect(), "kept", 4000, 999);
    relay.point_at_address(link_that_breaks_in_a_copy(&first));
    for replica in [&second, &third] {
        await_unready(replica.metrics_address(), "stale");
        wait_until("part of the copy has come", || {
            (dump(replica).values()).any(|(entry, _)| entry.value.len() == 999)
        });
        let mut client = replica.connect();
        assert_eq!(client.stat("curr_items"), 4999);
        assert_eq!(client.stat("replica_stale"), 1);
    }

    relay.point_at(&first);
    assert_catches_up(&second, &first);
    assert_catches_up(&third, &second);
    assert_eq!(copies(&third), 1);
    assert_eq!(third.connect().stat("replica_stale"), 0);
    drop(second);
    let alone = start_in(near_files.path(), &["--journal"]);
    assert!(dump(&alone) == dump(&first), "the journal differs");
    assert_eq!(alone.connect().ask("add gone0 0 0 1\r\nx"), "STORED");
}

#[test]
fn old_items_make_way_for_a_copy_that_needs_their_memory() {
    let primary = primary(&[]);
    fill(&mut primary.connect(), "old", 45_000, 1000);
    let replica = replica_of(&primary, &[]);
    wait_for_link(&replica, "streaming");
    replica.signal(Signal::SIGSTOP);
    let mut client = primary.connect();
    // These overflow the backlog and the sockets, so the replica never hears of the flush.
    (0..4).for_each(|_| fill(&mut client, "old", 10_000, 1000));
    assert_eq!(client.ask("flush_all"), "OK");
    fill(&mut client, "new", 45_000, 1000);
    replica.signal(Signal::SIGCONT);
    wait_until("it is copied again", || copies(&replica) == 2);
    assert_eq!(replica.connect().stat("curr_items"), 45_000);
    assert_eq!(replica.connect().stat("evictions"), 0);
}
