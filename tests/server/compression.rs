//! `--compress` together with restarts, the journal, replicas and flash.

use std::fs;
use std::ops::Range;
use std::path::Path;

use ringcached::internals::ValueKind::{Html, Json, Php};
use tempfile::tempdir;

use crate::common::client::storing;
use crate::common::{Client, ServerProcess, on_both_drivers};
use crate::flash::FlashFolder;
use crate::model::{dump, failed_start, start_in, stop};
use crate::persistence::copy_of_fixture;
use crate::replication::{assert_catches_up, primary, replica_of};

/// A number of values that take about 31 MB uncompressed, so they fit in `-m 20` only with
/// compression.
pub const MORE_THAN_FIT_PLAIN: u64 = 54_000;

/// Returns a compressible value. It has no line ends, because [`dump`] reads each value as one
/// line.
fn value_of(number: u64) -> Vec<u8> {
    let mut value = [Json, Php, Html][number as usize % 3].value(number);
    value.retain(|&byte| byte != b'\n');
    value
}

fn write(client: &mut Client, numbers: Range<u64>) {
    for part in Vec::from_iter(numbers).chunks(1000) {
        let set = |&number: &u64| storing("set", &number.to_string(), &value_of(number));
        client.send(Vec::from_iter(part.iter().flat_map(set)));
        part.iter()
            .for_each(|_| assert_eq!(client.line(), "STORED"));
    }
}

/// Writes `count` values, numbered from 0. After the first 3,000 it waits for compression to begin,
/// so that no value is evicted because there is no dictionary yet.
pub fn fill(client: &mut Client, count: u64) {
    write(client, 0..3000);
    client.wait_for_stat("compress_items", |items| items >= 2970);
    write(client, 3000..count);
}

/// Reads the values of [`fill`], and returns the number of hits. Panics on a wrong value.
pub fn hits(client: &mut Client, count: u64) -> u64 {
    let mut hits = 0;
    for part in Vec::from_iter(0..count).chunks(200) {
        client.send(String::from_iter(
            part.iter().map(|number| format!("get {number}\r\n")),
        ));
        for &number in part {
            let value = client.value();
            assert!(
                value.as_ref().is_none_or(|it| *it == value_of(number)),
                "{number}"
            );
            hits += u64::from(value.is_some());
        }
    }
    hits
}

fn version_of(path: &Path) -> u8 {
    fs::read(path).unwrap()[8]
}

#[test]
fn replies_and_dumps_are_those_of_a_server_without_the_flag() {
    let commands = [
        "mg 1 s f k",
        "me 1",
        "touch 2 0",
        "incr 3 1",
        "append 4 0 0 1\r\n!",
        "mg 4 s",
        "prepend 5 0 0 1\r\n!",
        "md 6 I",
        "mg 6 s",
        "ms 7 1 MA s\r\n!",
        "add 8 0 0 1\r\nx",
        "mg 9 s T0 h",
        "mg 9 h",
    ];
    let converse = |server: &ServerProcess| {
        let mut client = server.connect();
        client.send("lru_crawler metadump all\r\n");
        let mut lines =
            Vec::from_iter(std::iter::repeat_with(|| client.line()).take_while(|it| it != "END"));
        lines.sort();
        lines.extend(commands.map(|command| client.ask(command)));
        client.send("gat 0 10\r\n");
        lines.push(format!("{:?}", client.value()));
        lines.push(format!("{:?}", server.connect().ask_binary(0, "11", b"")));
        // Leave out the slab class, which depends on the stored size. Also leave out the access
        // time and the CAS value, which differ between any two servers.
        let is_comparable = |word: &&str| {
            !["cls=", "la=", "cas="]
                .iter()
                .any(|it| word.starts_with(it))
        };
        Vec::from_iter(
            lines
                .iter()
                .map(|it| Vec::from_iter(it.split(' ').filter(is_comparable)).join(" ")),
        )
    };
    let plain = ServerProcess::start(&[]);
    write(&mut plain.connect(), 0..3000);
    let expected = converse(&plain);
    assert!(!plain.connect().stats("").contains_key("compress_items"));
    on_both_drivers(&["--compress"], |server| {
        let mut client = server.connect();
        fill(&mut client, 3000);
        client.wait_for_stat("compress_items", |items| items == 3000);
        assert!(client.stat("compress_plain_bytes") > 3 * client.stat("compress_stored_bytes"));
        assert_eq!(converse(server), expected);
        assert_eq!(client.ask("flush_all"), "OK");
        client.wait_for_stat("compress_dictionary_bytes", |bytes| bytes == 0);
    });
}

#[test]
fn a_cache_that_fits_only_compressed_comes_back_whole_after_a_stop_and_after_a_crash() {
    let (directory, args) = (tempdir().unwrap(), ["--compress", "-m", "20", "--journal"]);
    let mut server = start_in(directory.path(), &args);
    fill(&mut server.connect(), MORE_THAN_FIT_PLAIN);
    for crashes in [true, false, true] {
        if crashes {
            drop(server)
        } else {
            stop(server)
        }
        server = start_in(directory.path(), &args);
        assert_eq!(
            hits(&mut server.connect(), MORE_THAN_FIT_PLAIN),
            MORE_THAN_FIT_PLAIN
        );
        write(&mut server.connect(), 0..5000);
    }
}

#[test]
fn without_the_flag_only_what_no_longer_fits_is_lost_and_the_files_return_to_version_1() {
    for (megabytes, all_fit) in [("64", true), ("20", false)] {
        let directory = tempdir().unwrap();
        let server = start_in(directory.path(), &["--compress", "-m", "20"]);
        fill(&mut server.connect(), MORE_THAN_FIT_PLAIN);
        stop(server);
        assert_eq!(version_of(&directory.path().join("snapshot")), 4);

        let server = start_in(directory.path(), &["-m", megabytes]);
        let (mut client, hits) = (
            server.connect(),
            hits(&mut server.connect(), MORE_THAN_FIT_PLAIN),
        );
        assert_eq!(hits + client.stat("load_evictions"), MORE_THAN_FIT_PLAIN);
        assert!(
            hits > 20_000 && (hits == MORE_THAN_FIT_PLAIN) == all_fit,
            "{hits} hits"
        );
        stop(server);
        assert_eq!(version_of(&directory.path().join("snapshot")), 1);
    }
}

#[test]
fn a_replica_with_the_flag_fits_all_and_one_without_is_fed_plain_values() {
    let primary = primary(&["--compress", "-m", "20"]);
    let start_both = || {
        [
            replica_of(&primary, &["--compress", "-m", "20"]),
            replica_of(&primary, &["-m", "64"]),
        ]
    };
    let streamed = start_both();
    fill(&mut primary.connect(), MORE_THAN_FIT_PLAIN);
    let copied = start_both();
    assert_eq!(primary.connect().ask("append 0 0 0 0\r\n"), "STORED");
    for replica in streamed.iter().chain(&copied) {
        assert_catches_up(replica, &primary);
        assert_eq!(replica.connect().stat("curr_items"), MORE_THAN_FIT_PLAIN);
    }
    assert!(
        !streamed[1]
            .connect()
            .stats("")
            .contains_key("compress_items")
    );
    assert_eq!(primary.connect().ask("flush_all"), "OK");
    (copied[0].connect()).wait_for_stat("compress_dictionaries", |count| count == 0);
}

#[test]
fn flash_holds_blocks_which_outlast_a_crash_and_a_start_without_the_flag() {
    const COUNT: u64 = 110_000;
    let (directory, place) = (tempdir().unwrap(), FlashFolder::new());
    let flash = place.flag("file", 64);
    let args = [
        "-m",
        "16",
        "-oext_item_size=300",
        &flash,
        "--allow-replicas",
        "--journal",
        "--compress",
    ];
    let server = start_in(directory.path(), &args);
    let mut client = server.connect();
    fill(&mut client, COUNT);
    let on_flash = client.stat("extstore_objects_used");
    let flash_bytes = client.stat("extstore_bytes_used");
    assert!(
        on_flash > 20_000 && flash_bytes < 200 * on_flash,
        "{on_flash} values take {flash_bytes} bytes"
    );
    assert_eq!(hits(&mut client, COUNT), COUNT);
    for number in 0..300 {
        assert_eq!(client.ask(&format!("append {number} 0 0 0\r\n")), "STORED");
    }
    assert_catches_up(&replica_of(&server, &["-m", "128"]), &server);
    drop(server);

    let server = start_in(directory.path(), &args);
    assert_eq!(hits(&mut server.connect(), COUNT), COUNT);
    stop(server);
    let server = start_in(directory.path(), &args[..args.len() - 1]);
    let compressed = server.connect().stat("compress_items");
    assert!(compressed > 20_000, "{compressed} values are compressed");
    assert_eq!(hits(&mut server.connect(), COUNT), COUNT);
}

/// The fixture must never be regenerated. Its flash file is truncated after the last record, to
/// keep it small.
#[test]
fn files_of_format_version_4_open_with_and_without_the_flag() {
    let value = |name: &str| {
        format!(
            r#"{{"name": "{name}", "notes": "{}"}}"#,
            "all is well; ".repeat(50) + "0123456789abcdefghijklmnopqrstuvwxyz"
        )
    };
    for flag in ["--compress", "-v"] {
        let directory = copy_of_fixture("format-4");
        let flash = format!("-oext_path={}:8m", directory.path().join("flash").display());
        let server = start_in(directory.path(), &[&flash, flag]);
        assert!(
            dump(&server)
                .keys()
                .eq(["appended", "journaled", "saved", "spilled"])
        );
        let mut client = server.connect();
        assert_eq!(client.stat("get_extstore"), 1);
        for name in ["journaled", "saved", "spilled"] {
            assert_eq!(client.get(name).unwrap(), value(name).as_bytes());
        }
        assert_eq!(
            client.get("appended").unwrap(),
            (value("appended") + "!").as_bytes()
        );
        assert_eq!(client.ask("mg saved f"), "HD f7");
    }
}

#[test]
fn a_damaged_dictionary_stops_the_start() {
    let directory = copy_of_fixture("format-4");
    let path = directory.path().join("snapshot");
    let mut bytes = fs::read(&path).unwrap();
    let magic_at = bytes
        .windows(4)
        .position(|it| it == [0x37, 0xa4, 0x30, 0xec]);
    bytes[magic_at.unwrap() + 500] ^= 1;
    fs::write(&path, bytes).unwrap();
    let message = failed_start(&[
        "--compress",
        "--data-dir",
        directory.path().to_str().unwrap(),
    ]);
    assert!(message.contains("is damaged"), "{message}");
}
