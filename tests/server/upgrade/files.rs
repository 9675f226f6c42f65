//! Tests that snapshots, the journal, flash and replicas keep their guarantees through an upgrade.

use nix::sys::signal::Signal;

use super::{
    Installation, TAKEN_OVER, assert_holds, command_in, fill, on_both_drivers, under_load,
};
use crate::common::{ServerProcess, wait_until};

#[test]
fn a_stop_right_after_an_upgrade_saves_the_whole_cache() {
    on_both_drivers(|io| {
        let mut site = Installation::start(io, "--data-dir DIR/data");
        fill(&mut site.connect(), 0..50_000, 200);
        site.upgrade_until(TAKEN_OVER);
        site.server.signal(Signal::SIGTERM);
        assert!(site.server.wait().success());
        site.server = ServerProcess::spawn(&mut command_in(&site.directory));
        assert_holds(&mut site.connect(), 0..50_000, 200);
    });
}

#[test]
fn the_journal_has_the_writes_of_every_process() {
    on_both_drivers(|io| {
        let mut site = Installation::start(io, "--data-dir DIR/data --journal");
        let mut client = site.connect();
        fill(&mut client, 0..5000, 200);
        under_load(&site, (4000, 200), || {
            for round in 1..=3 {
                site.upgrade_until(TAKEN_OVER);
                assert_eq!(client.ask(&format!("delete {}", 4000 + round)), "DELETED");
                // These writes are enough to trigger a compaction, which must wait until the last
                // item has arrived from the old process.
                fill(&mut client, 10_000..12_000, 4000);
            }
        });
        client.wait_for_stat("warming", |warming| warming == 0);
        let count = client.get("count1");
        site.crash_and_restart();
        let mut client = site.connect();
        assert_holds(&mut client, 0..4001, 200);
        (4001..=4003).for_each(|number| assert_eq!(client.get(&number.to_string()), None));
        assert_holds(&mut client, 10_000..12_000, 4000);
        assert_eq!(client.get("count1"), count);
    });
}

#[test]
fn values_on_flash_stay_there_with_and_without_a_journal() {
    for (io, files) in [("auto", ""), ("epoll", "--data-dir DIR/data --journal")] {
        let mut site =
            Installation::start(io, &format!("-m 32 -o ext_path=DIR/flash:256m {files}"));
        let mut client = site.connect();
        fill(&mut client, 0..3000, 20_000);
        under_load(&site, (3000, 20_000), || {
            site.upgrade();
            fill(&mut client, 3000..3500, 20_000);
            site.upgrade();
        });
        assert!(client.stat("extstore_objects_used") > 1000);
        assert_holds(&mut client, 0..3500, 20_000);
        if !files.is_empty() {
            site.crash_and_restart();
            assert_holds(&mut site.connect(), 0..3500, 20_000);
        }
    }
}

fn wait_until_caught_up(primary: &Installation, replica: &Installation) {
    let (mut primary, mut replica) = (primary.connect(), replica.connect());
    wait_until("the replica has caught up", || {
        replica.stat("replica_streaming") == 1
            && replica.stat("replica_position") == primary.stat("replication_position")
    });
}

#[test]
fn a_replica_needs_no_new_copy_whichever_side_is_upgraded() {
    on_both_drivers(|io| {
        let primary = Installation::start(io, "--allow-replicas");
        fill(&mut primary.connect(), 0..20_000, 200);
        let replica =
            Installation::start(io, &format!("--replica-of {}", primary.server.addresses[0]));
        wait_until_caught_up(&primary, &replica);
        under_load(&primary, (10_000, 200), || {
            for (round, site) in [&primary, &replica, &primary, &replica]
                .into_iter()
                .enumerate()
            {
                site.upgrade_until(TAKEN_OVER);
                assert_eq!(
                    primary.connect().ask(&format!("delete 1000{round}")),
                    "DELETED"
                );
            }
        });
        wait_until_caught_up(&primary, &replica);
        assert_eq!(replica.count_in_log("copying 127.0.0.1"), 1);
        let (mut writer, mut reader) = (primary.connect(), replica.connect());
        reader.wait_for_stat("warming", |warming| warming == 0);
        writer.wait_for_stat("warming", |warming| warming == 0);
        assert_holds(&mut reader, 0..10_000, 200);
        assert_eq!(reader.stat("curr_items"), writer.stat("curr_items"));
        for key in ["count0", "count1", "10000", "10001", "10002", "10003"] {
            let request = format!("mg {key} c s");
            assert_eq!(reader.ask(&request), writer.ask(&request));
        }

        // The replica's config still names the primary, but the promotion must outlast the upgrade.
        assert_eq!(reader.ask("replica promote"), "OK");
        replica.upgrade();
        assert_eq!(reader.set("key", "value"), "STORED");
    });
}

#[test]
fn a_server_that_was_told_to_follow_goes_on_following() {
    let primary = Installation::start("auto", "--allow-replicas");
    fill(&mut primary.connect(), 0..20_000, 200);
    let mut replica = Installation::start("auto", "--allow-follow --data-dir DIR/data");
    let request = format!("replica follow {}", primary.server.addresses[0]);
    assert_eq!(replica.connect().ask(&request), "OK");
    wait_until_caught_up(&primary, &replica);

    // Start a new copy from the primary while items are still arriving from the old process.
    replica.upgrade_until(TAKEN_OVER);
    assert_eq!(replica.connect().ask("replica resync"), "OK");
    assert_eq!(primary.connect().ask("delete 19999"), "DELETED");
    wait_until_caught_up(&primary, &replica);
    assert_holds(&mut replica.connect(), 0..19_999, 200);
    assert_eq!(replica.connect().stat("curr_items"), 19_999);
    replica.crash_and_restart();
    wait_until_caught_up(&primary, &replica);
}

#[test]
fn a_new_replica_gets_a_whole_copy_from_a_primary_that_is_still_filling() {
    let primary = Installation::start("auto", "--allow-replicas");
    fill(&mut primary.connect(), 0..100_000, 50);
    primary.upgrade_until(TAKEN_OVER);
    let replica = Installation::start(
        "auto",
        &format!("--replica-of {}", primary.server.addresses[0]),
    );
    wait_until_caught_up(&primary, &replica);
    assert_eq!(replica.connect().stat("curr_items"), 100_000);
}
