mod growing;
mod lanes;

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use tempfile::TempDir;

use super::change_log::{ChangeLog, FrameSink};
use super::files::{FileLocation, Files, create_directory};
use super::frame::{self, HEADER_BYTES, PREAMBLE_BYTES};
use super::load::load;
use super::record::{Deadline, SyncPoint};
use super::status::{Phase, SharedPhase};
use super::{replay_frame, replay_stream};
use crate::clock::{Clock, Expiry, Now};
use crate::disk::fake::FakeDisk;
use crate::disk::{Disk, SystemDisk};
use crate::store::{
    Change, ChangeOrigin, Delete, Fetch, Mode, Observer, Options, Put, ScanCursor, Store,
};
use crate::sync::lock;

const UNIX_MS: u64 = 1_700_000_000_000;
const SNAPSHOT: &[u8] = include_bytes!("../../../tests/fixtures/format-1/snapshot");
const JOURNAL: &[u8] = include_bytes!("../../../tests/fixtures/format-1/journal.2");

fn at(uptime_ms: u64) -> Now {
    Now::new(uptime_ms, UNIX_MS + uptime_ms)
}

fn store(megabytes: u64, threads: usize) -> Store {
    Store::new(Options {
        memory_bytes: megabytes << 20,
        threads,
        ..Options::default()
    })
    .unwrap()
}

fn keys(store: &Store, now: Now) -> Vec<Vec<u8>> {
    let (mut cursor, mut keys) = (ScanCursor::default(), Vec::new());
    while store
        .walks()
        .scan(&mut cursor, now, |item| keys.push(item.key().to_vec()))
        .has_more()
    {}
    keys.sort();
    keys
}

/// A store, the stream of frames in which its changes are recorded, and its change log.
struct Recorded(Store, Arc<Mutex<Vec<u8>>>, Arc<ChangeLog>);

impl FrameSink for Mutex<Vec<u8>> {
    fn push(&self, frames: &[u8]) {
        lock(self).extend(frames);
    }
}

impl Recorded {
    fn new(store: Store) -> Self {
        let (log, stream) = (
            Arc::new(ChangeLog::default()),
            Arc::new(Mutex::new(frame::preamble(frame::FormatVersion::NEWEST))),
        );
        log.attach_sink(stream.clone());
        log.observe(&store);
        Self(store, stream, log)
    }

    fn set(&self, key: &str, bytes: usize, exptime: i64, now: Now) {
        let value = vec![b'v'; bytes];
        let put = Put::new(Mode::Set, &value, 0, Expiry::from_exptime(exptime, now));
        self.0.put(self.0.key(key.as_bytes()), &put, now).unwrap();
    }

    fn stream(&self) -> Vec<u8> {
        self.2.submit();
        lock(&self.1).clone()
    }
}

/// Writes these files into `directory`, loads the directory, and returns the loaded keys.
fn load_files(directory: &Path, contents: &[(&str, &[u8])]) -> anyhow::Result<Vec<Vec<u8>>> {
    for (name, bytes) in contents {
        // Remove the file first, because some file systems flush a file that is overwritten.
        SystemDisk.remove(&directory.join(name))?;
        fs::write(directory.join(name), bytes)?;
    }
    let (store, clock) = (store(2, 1), Clock::start());
    load(
        &Files::open(&FileLocation::Directory(directory.to_owned()))?,
        &store,
        clock,
        &SharedPhase::new(Phase::Serving),
    )?;
    Ok(keys(&store, clock.now()))
}

#[test]
fn a_change_to_any_byte_of_either_file_stops_the_load() {
    let directory = TempDir::new().unwrap();
    let sound = [("snapshot", SNAPSHOT), ("journal.2", JOURNAL)];
    for (name, bytes) in sound {
        load_files(directory.path(), &sound).unwrap();
        for offset in 0..bytes.len() {
            let mut damaged = bytes.to_vec();
            damaged[offset] ^= 1 << (offset % 8);
            let outcome = load_files(directory.path(), &[(name, &damaged)]);
            assert!(
                outcome.is_err_and(|error| error.to_string().contains(name)),
                "{name} at {offset}"
            );
        }
    }
}

#[test]
fn a_snapshot_that_is_cut_anywhere_stops_the_load() {
    let directory = TempDir::new().unwrap();
    for len in 0..SNAPSHOT.len() {
        let contents = [("snapshot", &SNAPSHOT[..len]), ("journal.2", JOURNAL)];
        let error = load_files(directory.path(), &contents).unwrap_err();
        assert!(error.to_string().contains("cut short"), "at {len}: {error}");
    }
}

#[test]
fn the_last_journal_cut_anywhere_gives_its_whole_frames_and_no_other_may_be_cut() {
    let source = Recorded::new(store(2, 1));
    let set = |key| {
        source.set(key, 20, 0, at(0));
        source.stream().len()
    };
    let ends = ["a", "b", "c"].map(set);
    let (stream, directory) = (source.stream(), TempDir::new().unwrap());
    for len in 0..=stream.len() {
        let found = load_files(directory.path(), &[("journal.1", &stream[..len])]).unwrap();
        assert_eq!(found.len(), ends.iter().filter(|&&end| end <= len).count());
    }
    let zeros = [&stream[..], &[0; 5000]].concat();
    assert_eq!(
        load_files(directory.path(), &[("journal.1", &zeros)])
            .unwrap()
            .len(),
        3
    );
    let contents = [
        ("journal.1", &stream[..ends[1] + 1]),
        ("journal.2", &stream),
    ];
    assert!(load_files(directory.path(), &contents).is_err());
}

#[test]
fn a_touch_repeats_no_large_value_and_outlives_the_first_expiry() {
    // The test's clock is years behind the real clock that the load uses, so every expiry set here
    // has passed by the time of the load.
    let source = Recorded::new(store(8, 1));
    let touch = |key: &str, exptime| {
        let touch = Some(Expiry::from_exptime(exptime, at(0)));
        let fetch = Fetch {
            touch,
            ..Fetch::default()
        };
        let key = source.0.key(key.as_bytes());
        source.0.fetch(key, &fetch, at(0), |_| ()).unwrap();
    };
    ["kept", "lapsed"]
        .iter()
        .for_each(|key| source.set(key, 10_000, 60, at(0)));
    let before = source.stream().len();
    [("kept", 120), ("lapsed", 120), ("kept", 0)]
        .into_iter()
        .for_each(|(key, exptime)| touch(key, exptime));
    let (stream, directory) = (source.stream(), TempDir::new().unwrap());
    assert!(stream.len() < before + 100);
    assert_eq!(
        load_files(directory.path(), &[("journal.1", &stream)]).unwrap(),
        [b"kept"]
    );
}

#[test]
fn a_copy_with_more_memory_drops_what_was_evicted_and_then_removed() {
    let source = Recorded::new(store(2, 1));
    ["deleted", "prefix:key", "spared"]
        .iter()
        .for_each(|key| source.set(key, 1000, 0, at(0)));
    (0..5000).for_each(|n| source.set(&format!("z{n}"), 1000, 0, at(0)));
    assert!(keys(&source.0, at(0))[0].starts_with(b"z"));
    assert!(
        source
            .0
            .delete(source.0.key(b"deleted"), &Delete::default(), at(0))
            .is_err()
    );
    let mut cursor = ScanCursor::default();
    while source
        .0
        .walks()
        .flush_prefix(&mut cursor, b"prefix:", at(0))
        .has_more()
    {}

    let copy = store(16, 1);
    replay_stream(&copy, &source.stream(), at(0)).unwrap();
    assert_eq!(keys(&copy, at(0))[0], b"spared");
}

/// Starts a prefix flush of a thousand keys, and runs `meanwhile`. Then writes other keys until
/// some of the thousand have been evicted, and finishes the flush.
fn flush_prefix_around_evictions(meanwhile: impl FnOnce(&Recorded)) -> Recorded {
    let (source, mut cursor) = (Recorded::new(store(2, 1)), ScanCursor::default());
    // In flat mode, new items that nobody reads also displace those that `meanwhile` has read.
    (source.0.admin()).change_policy(|policy| policy.segmented = false);
    (0..1000).for_each(|n| source.set(&format!("prefix:{n}"), 400, 0, at(0)));
    let mut step = || (source.0.walks()).flush_prefix(&mut cursor, b"prefix:", at(0));
    assert!(step().has_more());
    meanwhile(&source);
    let before = flushed_keys(&source.0);
    (0..20_000).for_each(|n| source.set(&format!("other:{n}"), 400, 0, at(0)));
    assert!(flushed_keys(&source.0) < before);
    while step().has_more() {}
    source
}

fn flushed_keys(store: &Store) -> usize {
    let keys = keys(store, at(0));
    keys.iter().filter(|it| it.starts_with(b"prefix:")).count()
}

#[test]
fn a_value_that_is_rewritten_during_a_prefix_flush_and_then_evicted_does_not_outlast_it() {
    let source = flush_prefix_around_evictions(|Recorded(store, ..)| {
        let append = Put::new(Mode::Append, b"+", 0, Expiry::NEVER);
        let touch = Fetch {
            touch: Some(Expiry::from_exptime(100, at(0))),
            ..Fetch::default()
        };
        for (n, key) in keys(store, at(0)).iter().enumerate() {
            match n % 2 {
                0 => drop(store.put(store.key(key), &append, at(0)).unwrap()),
                _ => drop(store.fetch(store.key(key), &touch, at(0), |_| ()).unwrap()),
            }
        }
    });
    let copy = store(32, 1);
    replay_stream(&copy, &source.stream(), at(0)).unwrap();
    assert_eq!(flushed_keys(&copy), 0);
    assert_eq!(keys(&copy, at(0)).len(), 20_000);
}

#[test]
fn a_value_that_is_copied_during_a_prefix_flush_and_then_evicted_does_not_outlast_it() {
    let (copy, mut copied_at) = (store(32, 1), 0);
    let source = flush_prefix_around_evictions(|source| {
        copied_at = source.stream().len();
        let (walks, mut cursor) = (source.0.walks(), ScanCursor::default());
        let mut take = |item: crate::store::Item| {
            let put = Put::new(Mode::Set, b"copied", 0, Expiry::NEVER);
            copy.put(copy.key(item.key()), &put, at(0)).unwrap();
        };
        while walks.scan_all(&mut cursor, at(0), &mut take).has_more() {}
        assert!(flushed_keys(&copy) > 0);
    });
    let mut stream = source.stream();
    stream.drain(PREAMBLE_BYTES..copied_at);
    replay_stream(&copy, &stream, at(0)).unwrap();
    assert_eq!(flushed_keys(&copy), 0);
}

#[test]
fn a_prefix_flush_is_one_record_but_for_the_keys_that_are_written_meanwhile() {
    let (source, mut cursor) = (Recorded::new(store(128, 4)), ScanCursor::default());
    (0..20_000).for_each(|n| source.set(&format!("prefix:{n}"), 1, 0, at(0)));
    let before = source.stream().len();
    let mut step = || (source.0.walks()).flush_prefix(&mut cursor, b"prefix:", at(0));
    assert!(step().has_more());
    (0..10).for_each(|n| source.set(&format!("prefix:{n}"), 1, 0, at(0)));
    while step().has_more() {}
    let (stream, copy) = (source.stream(), store(32, 1));
    assert!(stream.len() - before < 1000);
    replay_stream(&copy, &stream, at(0)).unwrap();
    assert_eq!(keys(&copy, at(0)), keys(&source.0, at(0)));
}

#[test]
fn evictions_are_no_longer_recorded_once_a_prefix_flush_has_ended() {
    let source = flush_prefix_around_evictions(|_| ());
    (0..20_000).for_each(|n| source.set(&format!("prefix:{n}"), 400, 0, at(0)));
    let copy = store(32, 1);
    replay_stream(&copy, &source.stream(), at(0)).unwrap();
    assert_eq!(flushed_keys(&copy), 20_000);
}

#[test]
fn a_delayed_flush_that_threads_see_at_different_times_is_copied_exactly() {
    for seed in 0..50 {
        let (source, mut rng) = (Recorded::new(store(128, 4)), fastrand::Rng::with_seed(seed));
        source.0.flush(Expiry::from_exptime(1, at(0)), at(0));
        for n in 0..12 {
            let now = at(if rng.u8(..4) == 0 { 2000 } else { 900 });
            source.set(&format!("key{n}"), 1, 0, now);
            if rng.u8(..12) == 0 {
                source.0.flush(Expiry::from_exptime(100, at(900)), at(900));
            }
        }
        let (expected, copy) = (keys(&source.0, at(2000)), store(8, 1));
        replay_stream(&copy, &source.stream(), at(0)).unwrap();
        assert_eq!(keys(&copy, at(2000)), expected, "seed {seed}");
    }
}

#[test]
fn restarts_never_stretch_an_expiry() {
    let mut deadline = Deadline(UNIX_MS + 60_000);
    for restart in 0..100 {
        let now = Now::new(restart * 7, UNIX_MS + restart * 100);
        let next = Deadline::of(deadline.expiry(now), now);
        assert!((deadline.0 - 63..=deadline.0).contains(&next.0));
        deadline = next;
    }
}

#[test]
fn no_contents_of_a_frame_harm_the_store() {
    let (store, mut rng) = (store(4, 1), fastrand::Rng::with_seed(1));
    let mut rest = &SNAPSHOT[PREAMBLE_BYTES..];
    while !rest.is_empty() {
        let frame = rest.split_off(..frame::frame_bytes(rest)).unwrap();
        for _ in 0..2000 {
            let mut records = frame[HEADER_BYTES..].to_vec();
            let offset = rng.usize(..records.len());
            records[offset] = rng.u8(..);
            _ = replay_frame(&store, &records, at(0));
        }
    }
    store.check_integrity(at(0));
}

/// Returns a journal of three frames, each with a 3,000-byte value, and the position at which each
/// frame ends.
fn three_frames() -> (Vec<u8>, [usize; 3]) {
    let source = Recorded::new(store(2, 1));
    let ends = ["a", "b", "c"].map(|key| {
        source.set(key, 3000, 0, at(0));
        source.stream().len()
    });
    (source.stream(), ends)
}

#[test]
fn the_last_journal_may_turn_to_zeros_from_any_sector() {
    let ((stream, ends), directory) = (three_frames(), TempDir::new().unwrap());
    for start in (512..stream.len()).step_by(512) {
        let mut torn = stream.clone();
        torn[start..].fill(0);
        let found = load_files(directory.path(), &[("journal.1", &torn)]).unwrap();
        assert_eq!(
            found.len(),
            ends.iter().filter(|&&end| end <= start).count()
        );
    }
}

#[test]
fn a_hole_is_a_torn_tail_only_past_what_is_known_to_be_synced() {
    let ((mut stream, ends), directory) = (three_frames(), TempDir::new().unwrap());
    stream[4096..4608].fill(0);
    for (synced_bytes, keys) in [
        (None, None),
        (Some(ends[0]), Some(1)),
        (Some(ends[1]), None),
    ] {
        let files = Files::open(&FileLocation::Directory(directory.path().to_owned())).unwrap();
        let point = synced_bytes.map(|bytes| SyncPoint {
            journal: 1,
            bytes: bytes as u64,
        });
        files.set_synced(point).unwrap();
        drop(files);
        let found = load_files(directory.path(), &[("journal.1", &stream)]);
        assert_eq!(found.ok().map(|keys| keys.len()), keys);
    }
}

#[test]
fn a_prefix_flush_is_replayed_in_its_place_and_spares_later_writes() {
    let source = Recorded::new(store(2, 1));
    for (keys, prefix) in [
        (["a:1", "ab:1", "b:1"], "a:"),
        (["a:2", "b:2", "c"], "b:"),
        (["b:3", "b", "ca"], "cat"),
    ] {
        keys.iter().for_each(|key| source.set(key, 1, 0, at(0)));
        // Record the flush without carrying it out, as if the keys had been evicted, so that the
        // stream has no removals of single keys.
        source.2.record(
            ChangeOrigin::STORE,
            Change::PrefixFlushed(prefix.as_bytes()),
            at(0),
        );
    }
    let directory = TempDir::new().unwrap();
    let found = load_files(directory.path(), &[("journal.1", &source.stream())]).unwrap();
    assert_eq!(
        found,
        ["a:2", "ab:1", "b", "b:3", "c", "ca"].map(str::as_bytes)
    );
}

#[test]
fn a_power_cut_in_the_first_write_of_the_lock_file_stops_no_start() {
    let mut rng = fastrand::Rng::with_seed(1);
    for operations in (0..8).cycle().take(400) {
        let disk = FakeDisk::default();
        let files = Files::on(Arc::new(disk.clone())).unwrap();
        files.sync_directory().unwrap();
        disk.change_faults(|faults| faults.operations_left = Some(operations));
        let is_written = files.set_cas_ceiling(7).is_ok();
        drop(files);
        disk.cut_power(&mut rng);
        disk.change_faults(|faults| faults.operations_left = None);
        let bounds = Files::on(Arc::new(disk)).unwrap().read_bounds().unwrap();
        assert!(bounds.cas_ceiling == 7 || (bounds.cas_ceiling == 0 && !is_written));
    }
}

#[test]
fn the_parent_of_each_new_directory_is_synced() {
    let (root, disk) = (TempDir::new().unwrap(), FakeDisk::default());
    let path = root.path().join("cache/data");
    for _ in 0..2 {
        create_directory(&disk, &path).unwrap();
        assert!(path.is_dir());
        let parents = [&root.path().join("cache"), root.path()];
        assert_eq!(disk.synced_directories(), parents);
    }
}
