//! A clean stop saves the cache, and the next start loads it.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use crate::common::{ServerProcess, wait_until};
use crate::model::{cas_of, dump, failed_start, fill, start_in, stop, write_randomly};
use fastrand::Rng;
use nix::sys::signal::Signal;
use tempfile::tempdir;

#[test]
fn every_way_to_stop_keeps_every_item_whatever_the_next_flags() {
    let (directory, mut rng) = (tempdir().unwrap(), Rng::with_seed(1));
    let rounds = [
        (Some(Signal::SIGTERM), ["-t", "3", "-m", "128"]),
        (Some(Signal::SIGINT), ["-t", "1", "-f", "2"]),
        (Some(Signal::SIGUSR1), ["-t", "2", "--journal", "-v"]),
        (None, ["-t", "2", "--journal", "-A"]),
        (None, ["-t", "4", "-m32", "-A"]),
    ];
    let mut before = Default::default();
    for (signal, args) in rounds {
        let mut server = start_in(directory.path(), &args);
        assert!(dump(&server) == before, "with {args:?}");
        write_randomly(&mut server.connect(), &mut rng, 300);
        before = dump(&server);
        match signal {
            Some(signal) => server.signal(signal),
            None => server.connect().send("shutdown\r\n"),
        }
        assert!(server.wait().success());
    }
    assert!(before.len() > 50);
    assert!(dump(&start_in(directory.path(), &[])) == before);
}

#[test]
fn meta_state_holds_and_a_delayed_flush_survive_a_stop_and_a_crash() {
    for journal in [false, true] {
        let directory = tempdir().unwrap();
        let args = &["--journal"][..journal.into()];
        let server = start_in(directory.path(), args);
        let mut client = server.connect();
        for key in ["stale", "claimed", "held"] {
            client.set(key, "x".repeat(1000));
        }
        client.ask("md stale I");
        client.ask("md claimed I");
        assert_eq!(client.ask("mg claimed"), "HD X W");
        assert_eq!(client.ask("delete held 1000"), "DELETED");
        assert_eq!(client.ask("flush_all 1000"), "OK");
        let restart = |server: ServerProcess| {
            if journal {
                drop(server)
            } else {
                stop(server)
            }
            start_in(directory.path(), args)
        };

        let server = restart(server);
        let mut client = server.connect();
        assert_eq!(client.ask("mg stale"), "HD X W");
        assert_eq!(client.ask("mg claimed"), "HD Z X");
        assert_eq!(client.ask("add held 0 0 1\r\nx"), "NOT_STORED");

        assert_eq!(client.ask("flush_all 2"), "OK");
        let server = restart(server);
        let mut client = server.connect();
        wait_until("the flush is due", || client.get("stale").is_none());
    }
}

#[test]
fn a_crash_brings_back_no_loaded_snapshot_and_no_cas_value() {
    let directory = tempdir().unwrap();
    let mut highest = 0;
    for clean in [true, false, false, true, true] {
        let server = start_in(directory.path(), &[]);
        let mut client = server.connect();
        client.set("gone", "x");
        assert!(cas_of(&mut client, "gone") > highest);
        highest = cas_of(&mut client, "gone");
        client.ask("delete gone");
        if clean { stop(server) } else { drop(server) }
    }
    assert!(highest < 1 << 40, "larger values make every item longer");

    let server = start_in(directory.path(), &[]);
    server.connect().set("key", "old");
    stop(server);
    assert_eq!(
        start_in(directory.path(), &[]).connect().set("key", "new"),
        "STORED"
    );
    assert_eq!(start_in(directory.path(), &[]).connect().get("key"), None);
}

#[test]
fn less_memory_keeps_what_was_read_and_what_is_new() {
    let directory = tempdir().unwrap();
    let server = start_in(directory.path(), &["-m", "64", "-t", "2"]);
    let mut client = server.connect();
    fill(&mut client, "read", 500, 1000);
    fill(&mut client, "old", 20_000, 1000);
    (0..500).for_each(|n| assert!(client.get(&format!("read{n}")).is_some()));
    fill(&mut client, "new", 500, 1000);
    stop(server);

    let server = start_in(directory.path(), &["-m", "8", "-t", "1"]);
    let mut client = server.connect();
    assert!(client.stat("curr_items") < 10_000);
    assert_eq!(
        client.stat("curr_items") + client.stat("load_evictions"),
        21_000
    );
    for key in (0..500).flat_map(|n| [format!("read{n}"), format!("new{n}")]) {
        assert!(client.get(&key).is_some(), "{key} is gone");
    }
}

#[test]
fn a_memory_file_is_kept_private_and_locked() {
    let directory = tempdir().unwrap();
    let path = directory.path().join("cache");
    let args = ["-e", path.to_str().unwrap()];
    let server = ServerProcess::start(&args);
    server.connect().set("key", "value");
    assert!(failed_start(&args).contains("another process has locked"));
    stop(server);
    for entry in fs::read_dir(&directory).unwrap() {
        assert_eq!(
            entry.unwrap().metadata().unwrap().permissions().mode() & 0o777,
            0o600
        );
    }
    assert_eq!(
        ServerProcess::start(&args).connect().get("key").unwrap(),
        b"value"
    );
}

#[test]
fn a_place_that_cannot_take_a_save_stops_the_start() {
    let directory = tempdir().unwrap();
    let path = directory.path().to_str().unwrap();
    assert!(failed_start(&["-e", path]).contains("is not a regular file"));
    assert!(failed_start(&["-e", &format!("{path}/none/cache")]).contains("cannot write in"));
}

pub fn copy_of_fixture(name: &str) -> tempfile::TempDir {
    let fixtures = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures");
    copy_of(&fixtures.join(name))
}

/// Copies the files of a folder into a new temporary folder.
pub fn copy_of(folder: &Path) -> tempfile::TempDir {
    let directory = tempdir().unwrap();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        fs::write(
            directory.path().join(entry.file_name()),
            fs::read(entry.path()).unwrap(),
        )
        .unwrap();
    }
    directory
}

/// The fixture must never be regenerated, because every release must open exactly these bytes.
#[test]
fn files_of_format_version_1_open() {
    let directory = copy_of_fixture("format-1");
    let server = start_in(directory.path(), &[]);
    assert_eq!(server.connect().ask("mg stale"), "HD X W");
    let keys: Vec<_> = dump(&server).into_keys().collect();
    assert_eq!(
        keys,
        ["empty", "flagged", "journaled", "plain", "stale", "touched"]
    );
    let mut client = server.connect();
    assert_eq!(client.get("plain").unwrap(), b"hello");
    assert_eq!(client.get("empty").unwrap(), b"");
    assert_eq!(client.get("journaled").unwrap(), b"after");
    assert_eq!(
        client.ask("mg flagged f c"),
        "HD f4294967295 c18446744073709551615"
    );
    assert!(client.ask("me flagged").contains(" exp=-1 "));
    assert_eq!(client.ask("mg touched s t"), "HD s600 t-1");
    assert_eq!(client.ask("add held 0 0 1\r\nx"), "NOT_STORED");
    client.set("next", "x");
    assert!(cas_of(&mut client, "next") > cas_of(&mut client, "journaled"));
}

#[test]
fn files_of_format_version_2_open() {
    let directory = copy_of_fixture("format-2");
    let server = start_in(directory.path(), &[]);
    let mut client = server.connect();
    assert_eq!(client.ask("mg log"), "HD X W");
    assert_eq!(
        client.get("log").unwrap(),
        format!("start{}end", "v".repeat(600)).as_bytes()
    );
}

#[test]
fn a_clean_stop_leaves_only_files_of_format_version_1() {
    let directory = copy_of_fixture("format-2");
    stop(start_in(directory.path(), &["--journal"]));
    for name in ["snapshot", "journal.3", "lock"] {
        assert!(
            fs::read(directory.path().join(name))
                .unwrap()
                .starts_with(b"RINGCACH\x01\0\0\0")
        );
    }
    assert_eq!(fs::read_dir(&directory).unwrap().count(), 3);
}

#[test]
fn a_flawed_file_stops_the_start_and_is_left_as_it_is() {
    type Spoil = fn(&mut Vec<u8>);
    let flaws: [(&str, Spoil, &str); 6] = [
        ("snapshot", |bytes| bytes[8] = 5, "needs a newer ringcached"),
        (
            "snapshot",
            |bytes| bytes[0] = b'x',
            "not in ringcached's format",
        ),
        ("snapshot", |bytes| bytes[200] ^= 1, "is damaged"),
        ("snapshot", |bytes| bytes.truncate(200), "is cut short"),
        ("journal.2", |bytes| bytes[30] ^= 1, "is damaged"),
        ("journal.2", |bytes| bytes[8] = 9, "version 9"),
    ];
    for (name, spoil, expected) in flaws {
        let directory = copy_of_fixture("format-1");
        let path = directory.path().join(name);
        let mut bytes = fs::read(&path).unwrap();
        spoil(&mut bytes);
        fs::write(&path, &bytes).unwrap();
        let message = failed_start(&["--data-dir", directory.path().to_str().unwrap()]);
        for part in [path.to_str().unwrap(), expected, "To start"] {
            assert!(message.contains(part), "no {part:?} in {message}");
        }
        assert_eq!(fs::read(&path).unwrap(), bytes);
    }
    let directory = copy_of_fixture("format-1");
    fs::remove_file(directory.path().join("journal.2")).unwrap();
    let message = failed_start(&["--data-dir", directory.path().to_str().unwrap()]);
    assert!(message.contains("journal.2 is missing"), "{message}");
}
