//! Tests of the flash tier together with a store, on a fake disk.

mod lanes;
mod load;

use std::io;
use std::sync::Arc;

use fastrand::Rng;

use super::format::BLOCK_BYTES;
use super::{Flash, FlashEvent, fake};
use crate::clock::{Expiry, Now};
use crate::config::FlashSettings;
use crate::disk::File;
use crate::disk::fake::FakeDisk;
use crate::store::{Delete, Mode, Options, Put, Store, WriteError};

const MB: usize = 1 << 20;

struct FlashFixture {
    store: Store,
    flash: Arc<Flash>,
    file: Arc<dyn File>,
    uptime_ms: u64,
}

/// A file that accepts every write and keeps nothing, for tests that only count keys.
struct NullFile;

impl File for NullFile {
    fn size(&self) -> io::Result<u64> {
        Ok(0)
    }
    fn read(&self, _: &mut [u8], _: u64) -> io::Result<usize> {
        Ok(0)
    }
    fn write(&self, _: &[u8], _: u64) -> io::Result<()> {
        Ok(())
    }
    fn truncate(&self, _: u64) -> io::Result<()> {
        Ok(())
    }
    fn reserve(&self, _: u64, _: u64) -> io::Result<()> {
        Ok(())
    }
    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}

fn small_store() -> Options {
    Options {
        memory_bytes: 8 * MB as u64,
        max_value_bytes: MB / 4,
        hash_seed: 1,
        ..Options::default()
    }
}

/// Returns a key of 20 bytes.
fn name_of(key: usize) -> String {
    format!("key:{key:016}")
}

fn value_of(key: usize, len: usize) -> Vec<u8> {
    let mut value = key.to_le_bytes().repeat(len / 8 + 1);
    value.truncate(len);
    value
}

impl FlashFixture {
    fn new(flash_megabytes: u64) -> Self {
        Self::with(small_store(), flash_megabytes, &fake::settings())
    }

    fn with(options: Options, flash_megabytes: u64, settings: &FlashSettings) -> Self {
        let file = fake::file_on(&FakeDisk::default()).unwrap();
        Self::on(file, options, flash_megabytes, settings)
    }

    fn on(file: Arc<dyn File>, options: Options, megabytes: u64, settings: &FlashSettings) -> Self {
        let store = Store::new(options).unwrap();
        let flash = fake::attach(&store, Arc::clone(&file), megabytes, settings);
        store.stubs().end_load();
        Self {
            store,
            flash,
            file,
            uptime_ms: 0,
        }
    }

    /// Creates the store and the tier that `-m 64 -t 2 -o ext_path=FILE:1G` would give.
    fn of_the_usual_size() -> Self {
        let config = crate::Config::from_args(["-m64", "-t2", "-oext_path=unused:1G"]).unwrap();
        Self::on(Arc::new(NullFile), config.store, 1024, &config.flash)
    }

    fn now(&self) -> Now {
        Now::new(self.uptime_ms, 1_800_000_000_000 + self.uptime_ms)
    }

    fn try_set(&self, key: usize, len: usize, expiry: Expiry) -> Result<(), WriteError> {
        let (name, value) = (name_of(key), value_of(key, len));
        let put = Put::new(Mode::Set, &value, 0, expiry);
        (self
            .store
            .put(self.store.key(name.as_bytes()), &put, self.now()))
        .map(drop)
    }

    /// Stores a value. The tier's background work runs only when the write has to wait for it.
    fn set(&self, key: usize, len: usize) {
        while let Err(error) = self.try_set(key, len, Expiry::NEVER) {
            assert_eq!(error, WriteError::FlashBusy);
            assert!(self.settle(), "it would wait for ever");
        }
    }

    fn settle(&self) -> bool {
        self.flash.settle(&self.store, self.now())
    }

    fn delete(&self, key: usize) {
        let name = name_of(key);
        (self.store.delete(
            self.store.key(name.as_bytes()),
            &Delete::default(),
            self.now(),
        ))
        .unwrap();
    }

    /// Returns whether the key is in the cache. A wrong value fails the test.
    fn has(&self, key: usize) -> bool {
        let found = self
            .store
            .get(self.store.key(name_of(key).as_bytes()), self.now());
        found.is_ok_and(|(_, value)| {
            assert!(value == value_of(key, value.len()), "key {key}");
            true
        })
    }

    fn count(&self, event: FlashEvent) -> u64 {
        self.flash.status().counters.get(event)
    }

    /// Checks the store's integrity, and returns its numbers of items and of evictions.
    fn totals(&self) -> (usize, u64) {
        self.store.check_integrity(self.now());
        let (mut cursor, mut stubs) = (Default::default(), 0);
        let mut count = |item: crate::store::Item| stubs += u64::from(item.stub().is_some());
        while self
            .store
            .walks()
            .scan(&mut cursor, self.now(), &mut count)
            .has_more()
        {}
        assert_eq!(stubs, self.flash.status().values);
        let report = self.store.report(self.now());
        (report.items(), report.class_events().evicted)
    }
}

#[test]
fn the_keys_of_800_000_values_of_about_a_kilobyte_fit_in_64_mb() {
    let (bench, mut rng) = (FlashFixture::of_the_usual_size(), Rng::with_seed(1));
    (0..800_000).for_each(|key| bench.set(key, rng.usize(600..=1200)));
    let report = bench.store.report(bench.now());
    assert_eq!(
        (report.items(), report.class_events().evicted),
        (800_000, 0)
    );
}

#[test]
fn values_of_mixed_sizes_are_all_kept_while_the_file_has_room() {
    let (bench, mut rng) = (FlashFixture::of_the_usual_size(), Rng::with_seed(1));
    let count = 700 * MB / 31_000;
    (0..count).for_each(|key| bench.set(key, rng.usize(2000..=60_000)));
    assert_eq!(bench.totals(), (count, 0));
}

#[test]
fn values_leave_memory_before_small_items_do_whichever_came_first() {
    let bench = FlashFixture::new(64);
    (0..10_000).for_each(|key| bench.set(key, 100));
    (10_000..13_000).for_each(|key| bench.set(key, 10_000));
    (13_000..23_000).for_each(|key| bench.set(key, 100));
    assert_eq!(bench.totals(), (23_000, 0));
    assert!((0..23_000).all(|key| bench.has(key)));
}

#[test]
fn when_the_keys_no_longer_fit_the_oldest_go_and_new_values_are_still_taken() {
    let bench = FlashFixture::on(Arc::new(NullFile), small_store(), 256, &fake::settings());
    (0..200_000).for_each(|key| bench.set(key, 600));
    let (items, evictions) = bench.totals();
    assert!(
        items > 60_000 && items + evictions as usize == 200_000,
        "{items}"
    );
    let is_there = |key: usize| {
        let mut is_there = false;
        let name = name_of(key);
        (bench.store.copier()).peek(bench.store.key(name.as_bytes()), bench.now(), |it| {
            is_there = it.is_some()
        });
        is_there
    };
    assert!((150_000..200_000).all(is_there));
}

#[test]
fn compaction_keeps_every_live_value_of_a_file_that_is_rewritten_many_times() {
    let (bench, mut rng) = (FlashFixture::new(24), Rng::with_seed(1));
    (0..1500).for_each(|key| bench.set(key, 12_000));
    (0..8000).for_each(|_| bench.set(rng.usize(..1500), rng.usize(600..24_000)));
    assert_eq!(bench.totals(), (1500, 0));
    assert!((0..1500).all(|key| bench.has(key)));
    let amplification =
        bench.count(FlashEvent::ByteWritten) as f64 / bench.count(FlashEvent::ByteSpilled) as f64;
    assert!(
        bench.count(FlashEvent::ValueRescued) > 0 && amplification < 2.0,
        "{amplification}"
    );
}

#[test]
fn a_full_file_drops_its_oldest_values_and_compacts_nothing() {
    let bench = FlashFixture::new(16);
    (0..5000).for_each(|key| bench.set(key, 10_000));
    bench.settle();
    let (items, evictions) = bench.totals();
    assert_eq!(evictions, bench.count(FlashEvent::ValueEvicted));
    // Items of one tick have the same rank, so values reach the log only roughly in the order of
    // writing.
    let (oldest, disorder) = (5000 - items, 200);
    assert!(items > 1800 && (oldest + disorder..5000).all(|key| bench.has(key)));
    assert!(!(0..oldest - disorder).any(|key| bench.has(key)));
    assert_eq!(bench.count(FlashEvent::ValueRescued), 0);
}

/// Writes 400 values, and reads them after each round of other writes, until the log has wrapped
/// three times. A `stride` above 1 scatters them among values that nobody reads. Returns the fewest
/// hits of any round.
fn read_while_the_log_wraps(bench: &FlashFixture, stride: usize) -> usize {
    let wanted = || (0..400).map(|number| number * stride);
    (0..400 * stride).for_each(|key| bench.set(key, 25_000));
    let round = |round: usize| {
        (0..700).for_each(|key| bench.set(round * 10_000 + key, 25_000));
        bench.settle();
        wanted().filter(|&key| bench.has(key)).count()
    };
    (1..=12).map(round).min().unwrap()
}

#[test]
fn values_that_are_read_outlast_a_log_that_wraps() {
    let (together, scattered) = (FlashFixture::new(64), FlashFixture::new(64));
    assert!(read_while_the_log_wraps(&together, 1) >= 390);
    assert!(read_while_the_log_wraps(&scattered, 4) >= 390);
    let copied_bytes =
        |it: &FlashFixture| it.count(FlashEvent::ByteWritten) - it.count(FlashEvent::ByteSpilled);
    let rescued = scattered.count(FlashEvent::ValueRescued);
    assert!(rescued >= 400 && copied_bytes(&scattered) >= rescued * 25_000);
    // A segment that is full of values that are read stays where it is.
    assert!(together.count(FlashEvent::ValueRescued) < rescued / 2);
    scattered.totals();
}

#[test]
fn no_value_is_carried_forward_from_a_segment_that_is_fuller_than_max_frag_allows() {
    let mut options = small_store();
    options.policy.flash.max_live_ratio = 0.01;
    let bench = FlashFixture::with(options, 64, &fake::settings());
    assert!(read_while_the_log_wraps(&bench, 4) < 100);
    assert_eq!(bench.count(FlashEvent::ValueRescued), 0);
}

#[test]
fn values_of_8_mb_all_reach_the_file_from_sixteen_shards() {
    let flags = ["-m512", "-t16", "-I8m", "-oext_path=unused:900M"];
    let config = crate::Config::from_args(flags).unwrap();
    let bench = FlashFixture::on(Arc::new(NullFile), config.store, 900, &config.flash);
    (0..110).for_each(|key| bench.set(key, 8_000_000));
    assert_eq!(bench.totals(), (110, 0));
}

#[test]
fn deleted_expired_and_flushed_values_give_their_segments_back_without_a_read() {
    for way in 0..3 {
        let mut bench = FlashFixture::new(32);
        for key in 0..2000 {
            bench
                .try_set(key, 10_000, Expiry::from_exptime(10, bench.now()))
                .unwrap();
            bench.settle();
        }
        match way {
            0 => (0..2000).for_each(|key| bench.delete(key)),
            1 => bench.store.flush(Expiry::PASSED, bench.now()),
            _ => bench.uptime_ms += 11_000,
        }
        while bench.store.upkeep(0, bench.now()).has_more() {}
        bench.file.truncate(0).unwrap();
        bench.settle();
        let used = bench
            .flash
            .status()
            .segments
            .iter()
            .filter(|it| it.sequence > 0)
            .count();
        assert_eq!(
            (bench.totals(), used, bench.count(FlashEvent::IoError)),
            ((0, 0), 1, 0)
        );
    }
}

#[test]
fn drop_unread_has_compaction_keep_only_values_that_have_been_read() {
    let mut options = small_store();
    options.policy.flash.drop_unread = true;
    let bench = FlashFixture::with(options, 16, &fake::settings());
    (0..1500).for_each(|key| bench.set(key, 10_000));
    assert!((0..500).step_by(4).all(|key| bench.has(key)));
    (0..500)
        .filter(|key| key % 4 > 1)
        .for_each(|key| bench.delete(key));
    (1500..2200).for_each(|key| bench.set(key, 10_000));
    bench.settle();
    assert!(
        bench.count(FlashEvent::RescueSkipped) > 50 && bench.count(FlashEvent::ValueRescued) > 50
    );
    assert!((0..100).all(|key| bench.has(key) == (key % 4 == 0)));
}

#[test]
fn damage_anywhere_costs_only_the_values_that_it_touches_also_through_compaction() {
    let (bench, mut rng) = (FlashFixture::new(24), Rng::with_seed(1));
    (0..20_000).for_each(|key| bench.set(key, 1000));
    bench.settle();
    // There are enough faults to hit every field of a record.
    for _ in 0..1000 {
        let offset = rng.u64(BLOCK_BYTES as u64..8 * MB as u64);
        bench.file.write(&[rng.u8(..); 16], offset).unwrap();
    }
    let sound: Vec<_> = (0..8000).step_by(2).filter(|&key| bench.has(key)).collect();
    assert!((3400..3700).contains(&sound.len()), "{}", sound.len());
    (1..8000).step_by(2).for_each(|key| bench.delete(key));
    (20_000..29_000).for_each(|key| bench.set(key, 1000));
    bench.settle();
    assert!(bench.count(FlashEvent::RescueFailed) > 0 && bench.totals().1 == 0);
    assert!(sound.iter().all(|&key| bench.has(key)));
}

#[test]
fn a_failing_disk_leaves_a_memory_cache_and_is_used_again_when_it_works() {
    let disk = FakeDisk::default();
    let bench = FlashFixture::on(
        fake::file_on(&disk).unwrap(),
        small_store(),
        64,
        &fake::settings(),
    );
    (0..1500).for_each(|key| bench.set(key, 10_000));
    disk.change_faults(|faults| faults.operations_left = Some(0));
    for key in 1500..3000 {
        bench.settle();
        assert_eq!(bench.try_set(key, 10_000, Expiry::NEVER), Ok(()));
    }
    assert!(bench.flash.status().is_failing && bench.count(FlashEvent::IoError) > 0);
    assert!(!bench.has(0) && (2600..3000).all(|key| bench.has(key)));

    disk.change_faults(|faults| faults.operations_left = None);
    bench.settle();
    let (_, evictions) = bench.totals();
    (3000..5000).for_each(|key| bench.set(key, 10_000));
    assert!(!bench.flash.status().is_failing && evictions > 0);
    assert!((3000..5000).all(|key| bench.has(key)) && bench.totals().1 == evictions);
}

#[test]
fn the_write_limit_holds_and_what_exceeds_it_is_evicted_and_counted() {
    let write_limit = Some(2 * MB);
    let mut bench = FlashFixture::with(
        small_store(),
        64,
        &FlashSettings {
            write_limit,
            ..fake::settings()
        },
    );
    for key in 0..5000 {
        bench.uptime_ms += 1;
        bench.set(key, 10_000);
    }
    // The limit allows one second's worth at once, and then its rate for the 4.3 s after memory has
    // filled.
    let spilled = bench.count(FlashEvent::ByteSpilled) as usize;
    assert!((10 * MB..11 * MB).contains(&spilled), "{spilled}");
    assert_eq!(bench.totals().1, bench.count(FlashEvent::LimitedSpill));
}

#[test]
fn a_value_that_is_larger_than_its_shard_takes_other_shards_values_and_no_keys() {
    let options = Options {
        memory_bytes: 128 * MB as u64,
        threads: 4,
        max_value_bytes: 60 * MB,
        ..small_store()
    };
    let bench = FlashFixture::on(Arc::new(NullFile), options, 2048, &FlashSettings::default());
    (0..2000).for_each(|key| bench.set(key, 20));
    (2000..3500).for_each(|key| bench.set(key, 100_000));
    bench.set(3500, 40 * MB);
    assert_eq!(bench.totals(), (3501, 0));
}

/// A file in which one block cannot be read.
struct BadBlock(Arc<dyn File>, u64);

impl File for BadBlock {
    fn size(&self) -> io::Result<u64> {
        self.0.size()
    }
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        match (offset..offset + buffer.len() as u64).contains(&self.1) {
            true => Err(io::Error::other("a bad block")),
            false => self.0.read(buffer, offset),
        }
    }
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.0.write(bytes, offset)
    }
    fn truncate(&self, size: u64) -> io::Result<()> {
        self.0.truncate(size)
    }
    fn reserve(&self, offset: u64, bytes: u64) -> io::Result<()> {
        self.0.reserve(offset, bytes)
    }
    fn sync(&self) -> io::Result<()> {
        self.0.sync()
    }
}

#[test]
fn a_block_that_cannot_be_read_costs_compaction_only_the_values_near_it() {
    let file = BadBlock(fake::file_on(&FakeDisk::default()).unwrap(), 100_000);
    let bench = FlashFixture::on(Arc::new(file), small_store(), 16, &fake::settings());
    (0..1700).for_each(|key| bench.set(key, 10_000));
    // The first segment, which has the bad block, loses more values than any other.
    (1..900).step_by(2).for_each(|key| bench.delete(key));
    (0..60).step_by(4).for_each(|key| bench.delete(key));
    (1700..2200).for_each(|key| bench.set(key, 10_000));
    bench.settle();
    assert!(bench.count(FlashEvent::IoError) > 0);
    assert!(bench.totals().0 >= 1745 - 15);
}
