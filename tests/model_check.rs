//! Uses loom to check the protocol between a lock-free reader and a writer, in every order that the
//! memory model allows.
//!
//! The `versions` module is the store's own source file, compiled against loom's atomics. The shard
//! is a model, with one index entry and two chunks of two words each. The words are relaxed
//! atomics, because a racing load in the real store guarantees no more than that.

use loom::sync::atomic::{self, AtomicU32, Ordering::Relaxed};
use loom::sync::{Arc, Mutex};
use loom::thread;

#[path = "../src/store/racy/versions.rs"]
mod versions;

use versions::{Changes, Generation, Version, Versions};

/// The tag of the key that is read. `OTHER_TAG` belongs to a different key.
const TAG: u8 = 1;
const OTHER_TAG: u8 = 2;
/// The value of the index entry when the key has no item.
const ABSENT: u32 = u32::MAX;
/// The key's first value. `NEW` replaces it, and `FOREIGN` is only ever stored under the other key.
const OLD: u32 = 10;
const NEW: u32 = 20;
const FOREIGN: u32 = 30;

struct ModelShard {
    versions: Versions,
    generation: Generation,
    lock: Mutex<Changes>,
    /// The index entry: the number of the key's chunk, or `ABSENT`.
    entry: AtomicU32,
    /// The chunks. A value is stored as the same number in both words, so a torn read can be seen.
    chunks: [[AtomicU32; 2]; 2],
}

#[derive(Clone, Copy, PartialEq)]
enum Validation {
    Made,
    LeftOut,
}

impl ModelShard {
    fn new() -> Self {
        Self {
            versions: Versions::new(),
            generation: Generation::default(),
            lock: Mutex::default(),
            entry: AtomicU32::new(0),
            chunks: [OLD, FOREIGN].map(|value| [value, value].map(AtomicU32::new)),
        }
    }

    fn version(&self) -> Version {
        (self.versions).read(TAG, &self.generation, self.generation.read())
    }

    fn copy(&self) -> Option<[u32; 2]> {
        let chunk = self.chunks.get(self.entry.load(Relaxed) as usize)?;
        Some(chunk.each_ref().map(|word| word.load(Relaxed)))
    }

    fn read(&self, validation: Validation) -> Option<u32> {
        let version = self.version();
        let mut copy = self.copy();
        if validation == Validation::Made && !self.versions.validate(TAG, version) {
            let _locked = self.lock.lock().unwrap();
            copy = self.copy();
        }
        let [first, second] = copy?;
        assert!(first == second && first != FOREIGN, "a wrong value");
        Some(first)
    }

    fn command(&self, write: impl FnOnce(&mut Changes)) {
        let mut changes = self.lock.lock().unwrap();
        write(&mut changes);
        changes.end(&self.versions);
    }

    fn fill(&self, chunk: usize, value: u32) {
        (self.chunks[chunk].iter()).for_each(|word| word.store(value, Relaxed));
    }
}

/// Reads the key twice while `writers` run. The two results must appear in `states`, in that order,
/// and a read after the writers have finished must give the last state.
fn check(
    validation: Validation,
    writers: &'static [fn(&ModelShard)],
    states: &'static [Option<u32>],
) {
    let mut model = loom::model::Builder::new();
    // Changing all the versions takes a thousand atomic accesses, so raise loom's limit.
    model.max_branches = 10_000;
    // With three threads, exploring every order would take minutes, so limit the preemptions.
    model.preemption_bound = (writers.len() > 1).then_some(3);
    model.check(move || {
        let shard = Arc::new(ModelShard::new());
        let spawn = |&write: &fn(&ModelShard)| {
            let shard = Arc::clone(&shard);
            thread::spawn(move || write(&shard))
        };
        let threads: Vec<_> = writers.iter().map(spawn).collect();
        let place = |read| states.iter().position(|&state| state == read);
        let [first, second] = [(); 2].map(|()| place(shard.read(validation)));
        assert!(first.is_some() && first <= second, "a wrong value");
        threads.into_iter().for_each(|it| it.join().unwrap());
        assert_eq!(shard.read(validation), states[states.len() - 1]);
    });
}

fn overwrite(shard: &ModelShard) {
    shard.command(|changes| {
        changes.begin(&shard.versions, TAG);
        shard.fill(0, NEW);
    });
}

/// Moves the key to another chunk. The key has no entry for a moment, and no reader may see that.
fn replace(shard: &ModelShard) {
    shard.command(|changes| {
        changes.begin(&shard.versions, TAG);
        shard.entry.store(ABSENT, Relaxed);
        shard.fill(1, NEW);
        changes.begin(&shard.versions, TAG);
        shard.entry.store(1, Relaxed);
    });
}

fn delete(shard: &ModelShard) {
    shard.command(|changes| {
        changes.begin(&shard.versions, TAG);
        shard.entry.store(ABSENT, Relaxed);
    });
}

/// Gives the key's chunk to another key if the chunk is free. Only the other key's version changes.
fn reuse(shard: &ModelShard) {
    shard.command(|changes| {
        if shard.entry.load(Relaxed) == ABSENT {
            changes.begin(&shard.versions, OTHER_TAG);
            shard.fill(0, FOREIGN);
        }
    });
}

fn flush_and_reuse(shard: &ModelShard) {
    shard.command(|changes| {
        changes.begin_all(&shard.versions);
        shard.entry.store(ABSENT, Relaxed);
        shard.fill(0, FOREIGN);
    });
}

#[test]
fn an_overwrite_in_place_is_seen_whole_or_not_at_all() {
    check(Validation::Made, &[overwrite], &[Some(OLD), Some(NEW)]);
}

#[test]
fn a_key_that_changes_its_chunk_is_never_missed() {
    check(Validation::Made, &[replace], &[Some(OLD), Some(NEW)]);
}

#[test]
fn a_chunk_that_a_third_thread_reuses_is_not_taken_for_the_keys() {
    check(Validation::Made, &[delete, reuse], &[Some(OLD), None]);
}

#[test]
fn a_flush_reaches_a_reader_of_any_tag() {
    check(Validation::Made, &[flush_and_reuse], &[Some(OLD), None]);
}

#[test]
#[should_panic = "a wrong value"]
fn without_the_validation_a_value_is_torn() {
    check(Validation::LeftOut, &[overwrite], &[Some(OLD), Some(NEW)]);
}

/// Checks a reader that loads its item's eviction mark and then marks the item as read. Meanwhile
/// upkeep moves the page's marks to another array, and gives the old array to another page. In this
/// test the model's chunks stand for those arrays.
fn check_marks(validation: Validation) {
    const READ: u32 = OLD + 1;
    let mut model = loom::model::Builder::new();
    model.max_branches = 10_000;
    model.check(move || {
        let shard = Arc::new(ModelShard::new());
        let mover = Arc::clone(&shard);
        let mover = thread::spawn(move || {
            mover.command(|changes| {
                changes.begin_all(&mover.versions);
                mover.chunks[1][0].store(mover.chunks[0][0].load(Relaxed), Relaxed);
                mover.entry.store(1, Relaxed);
                mover.chunks[0][0].store(FOREIGN, Relaxed);
            });
        });
        let version = shard.version();
        let cell = &shard.chunks[shard.entry.load(Relaxed) as usize][0];
        let mark = cell.load(Relaxed);
        if validation == Validation::LeftOut || shard.versions.validate(TAG, version) {
            assert_eq!(mark, OLD, "a wrong mark");
            cell.store(READ, Relaxed);
        }
        mover.join().unwrap();
        // The reader's write may have come too late to be copied, but the key never gets the mark
        // of another page.
        assert!([OLD, READ].contains(&shard.chunks[1][0].load(Relaxed)));
    });
}

#[test]
fn a_reader_gets_its_own_mark_while_the_marks_move() {
    check_marks(Validation::Made);
}

#[test]
#[should_panic = "a wrong mark"]
fn without_the_validation_a_reader_gets_another_pages_mark() {
    check_marks(Validation::LeftOut);
}

/// Checks a reader that finds its bucket before it reads the version. Meanwhile a resize moves the
/// index to another page, and the old page is reused. In this test `entry` names the index's page,
/// and the model's chunks stand for the pages.
fn check_early_look(generation: Validation) {
    let mut model = loom::model::Builder::new();
    model.max_branches = 10_000;
    model.check(move || {
        let shard = Arc::new(ModelShard::new());
        let resizer = Arc::clone(&shard);
        let resizer = thread::spawn(move || {
            resizer.command(|changes| {
                changes.begin_all(&resizer.versions);
                resizer.chunks[1][0].store(OLD, Relaxed);
                resizer.entry.store(1, Relaxed);
                resizer.generation.advance();
                resizer.chunks[0][0].store(FOREIGN, Relaxed);
            });
        });
        let seen = shard.generation.read();
        let bucket = &shard.chunks[shard.entry.load(Relaxed) as usize][0];
        let version = match generation {
            Validation::Made => shard.versions.read(TAG, &shard.generation, seen),
            Validation::LeftOut => shard.version(),
        };
        let found = bucket.load(Relaxed);
        if shard.versions.validate(TAG, version) {
            assert_eq!(found, OLD, "a wrong bucket");
        }
        resizer.join().unwrap();
    });
}

#[test]
fn a_bucket_that_was_found_before_a_resize_is_not_trusted_after_it() {
    check_early_look(Validation::Made);
}

#[test]
#[should_panic = "a wrong bucket"]
fn without_the_generation_a_reader_trusts_a_page_that_the_index_has_left() {
    check_early_look(Validation::LeftOut);
}
