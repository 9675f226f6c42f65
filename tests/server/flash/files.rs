//! Tests of how a starting server treats the file that `ext_path` names.

use std::fs;
use std::os::unix::fs::{FileExt, MetadataExt, PermissionsExt, lchown, symlink};

use super::{FlashFolder, MB, fill, hits};
use crate::common::ServerProcess;
use crate::model::failed_start;

#[test]
fn the_command_line_of_grafanas_charts_starts() {
    let place = FlashFolder::new();
    let options = format!(
        "--extended=modern,track_sizes,ext_path={}:90M,ext_wbuf_size=16",
        place.path("file")
    );
    let server = ServerProcess::start(&[&options]);
    assert_eq!(
        server.connect().stats("settings")["ext_wbuf_size"],
        (16 * MB).to_string()
    );
    assert!(server.connect().stat("extstore_limit_maxbytes") >= 88 * MB);
}

#[test]
fn a_file_that_memcached_has_left_is_taken_over_and_made_private_and_locked() {
    let place = FlashFolder::new();
    fs::write(place.path("file"), vec![b'm'; 12 << 20]).unwrap();
    fs::set_permissions(place.path("file"), fs::Permissions::from_mode(0o644)).unwrap();
    let server = ServerProcess::start(&["-m8", &place.flag("file", 64)]);
    let metadata = fs::metadata(place.path("file")).unwrap();
    assert_eq!((metadata.mode() & 0o777, metadata.len()), (0o600, 64 * MB));
    let mut client = server.connect();
    fill(&mut client, 0..600);
    assert!(failed_start(&[&place.flag("file", 8)]).contains("locked by another process"));
    assert_eq!(hits(&mut client, 0..600), 600);
}

#[test]
fn odd_options_that_memcached_starts_with_start_with_a_warning() {
    let place = FlashFolder::new();
    let path = place.flag("file", 128) + ":chunked";
    let server = ServerProcess::start(&[&path, "-oext_io_depth=4,ext_max_frag=1.5"]);
    for warning in [
        "ext_io_depth has no effect",
        "bucket",
        "ext_max_frag=1.5 is taken as 1",
    ] {
        assert!(server.log().contains(warning), "{warning}");
    }
    let mut client = server.connect();
    assert_eq!(client.stats("settings")["ext_max_frag"], "1.00");
    assert_eq!(client.ask("extstore max_frag -1"), "OK");
    assert_eq!(client.stats("settings")["ext_max_frag"], "0.00");
}

#[test]
fn a_link_is_followed_unless_it_is_another_users() {
    let place = FlashFolder::new();
    fs::set_permissions(place.path(""), fs::Permissions::from_mode(0o1777)).unwrap();
    symlink("second", place.path("first")).unwrap();
    symlink(place.path("file"), place.path("second")).unwrap();
    let _server = ServerProcess::start(&[&place.flag("first", 8)]);
    assert_eq!(fs::metadata(place.path("file")).unwrap().len(), 8 * MB);
    // Only root can change a link's owner. Without root, the second server follows the link and
    // finds the file locked.
    let is_planted = lchown(place.path("second"), Some(65533), None).is_ok();
    let cause = if is_planted {
        "could have planted"
    } else {
        "locked by another"
    };
    assert!(failed_start(&[&place.flag("first", 8)]).contains(cause));
}

#[test]
fn a_file_with_many_holes_gets_all_of_its_space() {
    let place = FlashFolder::new();
    let file = fs::File::create(place.path("file")).unwrap();
    (0..100).for_each(|part| file.write_all_at(&[1; 4096], part << 18).unwrap());
    file.sync_all().unwrap();
    let _server = ServerProcess::start(&[&place.flag("file", 32)]);
    assert!(file.metadata().unwrap().blocks() * 512 >= 32 * MB);
}

#[test]
fn a_bad_path_or_size_stops_the_start_and_the_check_with_its_cause() {
    let place = FlashFolder::new();
    let mut newer = [&b"RINGFLSH\x02"[..], &[0; 23]].concat();
    newer.extend(crc32fast::hash(&newer).to_le_bytes());
    newer.resize(4096, 0);
    let files = [("notes", &b"a user's own file\n"[..]), ("newer", &newer)];
    for (name, contents) in files {
        fs::write(place.path(name), contents).unwrap();
    }
    fs::set_permissions(place.path(""), fs::Permissions::from_mode(0o700)).unwrap();
    fs::create_dir(place.path("open")).unwrap();
    fs::set_permissions(place.path("open"), fs::Permissions::from_mode(0o777)).unwrap();
    for (target, name) in [
        ("notes", "link"),
        ("../file", "open/link"),
        ("loop", "loop"),
    ] {
        symlink(target, place.path(name)).unwrap();
    }
    for (value, cause) in [
        ("file", "expected FILE:SIZE"),
        ("file:64", "needs a unit"),
        ("file:2m", "at least 8 MB"),
        ("file:lots", "bad size"),
        ("file:900t", "cannot set aside"),
        ("absent/file:8m", "No such file or directory"),
        (".:8m", "not a regular file"),
        ("link:8m", "not a flash file"),
        ("open/link:8m", "another user could have planted"),
        ("loop:8m", "more than 16 symbolic links"),
        ("notes:8m", "not a flash file"),
        ("newer:8m", "needs a newer ringcached"),
    ] {
        for task in ["-v", "--check-config"] {
            let message = failed_start(&[task, &format!("-oext_path={}", place.path(value))]);
            assert!(
                message.contains(cause) && message.contains("ext_path"),
                "{value}: {message}"
            );
        }
    }
    assert!(
        files
            .iter()
            .all(|(name, contents)| fs::read(place.path(name)).unwrap() == *contents)
    );
    assert!(!fs::exists(place.path("file")).unwrap());
    assert!(
        failed_start(&[&place.flag("file", 8), &place.flag("file", 8)]).contains("named twice")
    );
}

#[test]
fn a_file_that_is_damaged_or_cut_short_under_the_server_gives_misses_and_stats() {
    for io in ["auto", "epoll"] {
        let place = FlashFolder::new();
        let server = ServerProcess::on_driver(io, &["-m8", &place.flag("file", 64)]);
        let mut client = server.connect();
        fill(&mut client, 0..1200);
        client.wait_for_stat("extstore_io_queue", |count| count == 0);
        let file = fs::OpenOptions::new()
            .write(true)
            .open(place.path("file"))
            .unwrap();
        file.write_all_at(&[0; 1 << 20], MB).unwrap();
        file.set_len(20 * MB).unwrap();
        let missed = 1200 - hits(&mut client, 0..1200);
        assert!((100..800).contains(&missed), "{missed}");
        assert_eq!(client.stat("miss_from_extstore"), missed);
        assert!(client.stat("badcrc_from_extstore") > 0 && client.stat("extstore_io_errors") > 0);
        server.wait_for_log("cannot read the flash tier");
    }
}
