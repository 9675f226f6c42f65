//! Tests that the values on flash survive a restart whenever their keys are saved.

use std::fs;

use super::{FlashFolder, MB, fill, hits, value_of};
use crate::common::ServerProcess;
use crate::model::{start_in, stop};
use crate::persistence::copy_of_fixture;

#[test]
fn a_clean_stop_keeps_every_value_and_rewrites_none() {
    for (flag, snapshot) in [("--data-dir", "saved/snapshot"), ("-e", "saved")] {
        let place = FlashFolder::new();
        let start = |threads, megabytes| {
            ServerProcess::start(&[
                "-m16",
                threads,
                flag,
                &place.path("saved"),
                &place.flag("file", megabytes),
            ])
        };
        let server = start("-t1", 128);
        fill(&mut server.connect(), 0..2000);
        stop(server);
        assert!(fs::metadata(place.path(snapshot)).unwrap().len() < 16 * MB);

        // Restart with a larger file, which must keep the values too.
        let server = start("-t3", 400);
        let mut client = server.connect();
        assert!(client.stat("extstore_bytes_spilled") < 8 * MB);
        fill(&mut client, 2000..2500);
        assert_eq!(hits(&mut client, 0..2500), 2500);
    }
}

#[test]
fn after_a_kill_the_journal_undoes_no_change_and_loses_no_value() {
    let place = FlashFolder::new();
    let args = [
        "-m8",
        "--journal",
        "--data-dir",
        &place.path("saved"),
        &place.flag("file", 80),
    ];
    for round in 0..4 {
        let server = ServerProcess::start(&args);
        let mut client = server.connect();
        if round == 0 {
            fill(&mut client, 0..1200);
        }
        let kept = 10 * round..1200;
        assert_eq!(hits(&mut client, 0..1200), kept.end - kept.start);
        for number in kept.clone().take(10) {
            assert_eq!(client.ask(&format!("delete {number}")), "DELETED");
        }
        let mut rng = fastrand::Rng::with_seed(round);
        for _ in 0..1200 {
            let number = rng.u64(100..1200);
            fill(&mut client, number..number + 1);
        }
        assert!(round == 0 || client.stat("extstore_compact_rescues") > 0);
    }
}

#[test]
fn a_small_file_that_grows_keeps_its_values() {
    let place = FlashFolder::new();
    let start = |megabytes| {
        ServerProcess::start(&[
            "-m8",
            "-e",
            &place.path("saved"),
            &place.flag("file", megabytes),
        ])
    };
    let server = start(24);
    fill(&mut server.connect(), 0..400);
    stop(server);
    assert_eq!(hits(&mut start(64).connect(), 0..400), 400);
}

#[test]
fn a_replicas_journal_keeps_values_that_were_appended_to_on_flash() {
    let place = FlashFolder::new();
    let primary = ServerProcess::start(&["-m128", "--allow-replicas"]);
    let (mut client, source) = (
        primary.connect(),
        format!("--replica-of={}", primary.addresses[0]),
    );
    let files = [
        "-m8",
        "--journal",
        "--data-dir",
        &place.path("saved"),
        &place.flag("file", 64),
    ];
    let replica = ServerProcess::start(&[&files[..], &[&source]].concat());
    fill(&mut client, 0..900);
    replica
        .connect()
        .wait_for_stat("curr_items", |count| count == 900);
    for number in 0..900 {
        assert_eq!(client.ask(&format!("append {number} 0 0 1\r\nx")), "STORED");
    }
    client.set("last", "x");
    let mut client = replica.connect();
    client.wait_for_stat("curr_items", |count| count == 901);
    assert_eq!(client.ask("replica promote"), "OK");
    drop(replica);
    let restarted = ServerProcess::start(&files);
    let mut client = restarted.connect();
    for number in 0..900 {
        assert!(
            client.get(&number.to_string()) == Some([value_of(number), b"x".into()].concat()),
            "{number}"
        );
    }
}

#[test]
fn without_the_file_or_with_another_its_items_are_dropped_with_a_word_and_the_rest_kept() {
    for is_given in [false, true] {
        let place = FlashFolder::new();
        let start = |flag: &str| ServerProcess::start(&["-m8", "-e", &place.path("saved"), flag]);
        let server = start(&place.flag("file", 64));
        fill(&mut server.connect(), 0..600);
        stop(server);
        let server = start(&if is_given {
            place.flag("other", 64)
        } else {
            "-v".into()
        });
        assert!(server.log().contains(if is_given {
            "no longer have"
        } else {
            "there is no ext_path"
        }));
        let mut client = server.connect();
        let items = client.stat("curr_items");
        assert!((1..400).contains(&items) && hits(&mut client, 0..600) == items);
    }
}

#[test]
fn without_a_snapshot_the_file_starts_empty() {
    let place = FlashFolder::new();
    for _ in 0..2 {
        let server = ServerProcess::start(&["-m8", &place.flag("file", 64)]);
        let mut client = server.connect();
        client.wait_for_stat("extstore_pages_used", |count| count == 0);
        assert_eq!(hits(&mut client, 0..1000), 0);
        fill(&mut client, 0..1000);
        assert!(client.get("0") == Some(value_of(0)));
    }
}

/// The fixture must never be regenerated. Its flash file is truncated after the last record, to
/// keep it small.
#[test]
fn files_of_format_version_3_open() {
    let directory = copy_of_fixture("format-3");
    let flag = format!("-oext_path={}:8m", directory.path().join("flash").display());
    let server = start_in(directory.path(), &[&flag]);
    let mut client = server.connect();
    assert_eq!(
        client.ask("mg flagged f c t s"),
        "HD f7 c18446744073709551615 t-1 s600"
    );
    assert_eq!(client.get("flagged").unwrap(), b"f".repeat(600));
    assert_eq!(client.get("large").unwrap(), b"0123456789".repeat(2000));
    assert_eq!(client.get("small").unwrap(), b"in memory");
    assert_eq!(
        (client.stat("curr_items"), client.stat("get_extstore")),
        (3, 2)
    );
}
