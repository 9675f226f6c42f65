//! Holds the records of changes until a batch takes them.
//!
//! Each shard has its own buffer of records, called a *lane*, so writes to different shards do not
//! contend. A batch empties the lanes one after another. This keeps the order of each key's
//! changes, but not the order between different keys. A record that concerns all keys, such as a
//! flush, is a *barrier*: all lanes are emptied first, and the barrier is placed after their
//! records.
//!
//! Batches are numbered from 1. An *offset* counts the bytes of all frames since the process
//! started. The `ordered` lock is taken before the lock of any lane.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};

use super::frame::Frames;
use crate::store::{ChangeOrigin, FlushEpoch};
use crate::sync::{Padded, lock};

/// A lane adds its bytes to the shared end offset only once it has gathered a *step* of them. This
/// is the largest step.
const MAX_STEP_BYTES: usize = 16 << 10;
/// The limit on the steps of all lanes together. With many shards, the steps are made smaller to
/// stay within this limit.
const MAX_UNCOUNTED_BYTES: usize = 16 << 20;
/// The buffer capacity that all lanes together keep between batches. Each lane may keep at least
/// `MIN_KEPT_BYTES_PER_LANE`.
const KEPT_BYTES: usize = 8 << 20;
const MIN_KEPT_BYTES_PER_LANE: usize = 64 << 10;

/// Returns the most by which [`Pending::end_offset`] can fall short of the true offset, in a store
/// with this many shards.
pub fn uncounted_bytes(shards: usize) -> u64 {
    (shards * MAX_STEP_BYTES).min(MAX_UNCOUNTED_BYTES) as u64
}

#[derive(Default)]
struct JournalLane {
    /// Whether the lane holds records. It changes only under the lane's lock, and lets a batch skip
    /// empty lanes without locking them.
    has_records: AtomicBool,
    records: Mutex<LaneRecords>,
}

#[derive(Default)]
struct LaneRecords {
    frames: Frames,
    /// How many bytes of `frames` have already been added to the shared end offset.
    counted_bytes: usize,
    /// The flush epoch that began with the last recorded flush.
    epoch: FlushEpoch,
}

struct Lanes {
    by_shard: Box<[Padded<JournalLane>]>,
    step_bytes: usize,
}

/// The records that have left their lanes, in their final order.
#[derive(Default)]
struct Ordered {
    frames: Frames,
    /// An empty buffer that is swapped with a lane's frames, so that those frames can be copied
    /// after the lane's lock has been released.
    spare: Frames,
    /// The offset at which `frames` start.
    offset: u64,
    epoch: FlushEpoch,
}

/// The counters that writing threads read. Each counter changes only about once a batch.
#[derive(Default)]
struct CommitProgress {
    taken_batches: AtomicU64,
    last_batch: AtomicU64,
    end_offset: AtomicU64,
}

/// The number and the end offset of a batch that has been taken for writing.
#[derive(Clone, Copy)]
pub struct Taken {
    pub number: u64,
    pub end_offset: u64,
}

/// The records of all shards that no batch has taken yet.
#[derive(Default)]
pub struct Pending {
    lanes: OnceLock<Lanes>,
    ordered: Padded<Mutex<Ordered>>,
    progress: Padded<CommitProgress>,
}

impl Pending {
    /// Creates a lane for each shard. Until this has been called, only barriers may be added.
    pub fn open_lanes(&self, shards: usize) {
        let lanes = Lanes {
            by_shard: (0..shards).map(|_| Padded::default()).collect(),
            step_bytes: uncounted_bytes(shards) as usize / shards,
        };
        assert!(self.lanes.set(lanes).is_ok(), "one store at most");
    }

    fn lanes(&self) -> &[Padded<JournalLane>] {
        self.lanes.get().map_or(&[], |lanes| &lanes.by_shard)
    }

    /// Returns the number of the last batch that may hold a record from the calling thread, or 0 if
    /// nothing has been recorded yet.
    #[inline]
    pub fn last_batch(&self) -> u64 {
        self.progress.last_batch.load(Relaxed)
    }

    /// Returns the offset after the last record. The result is rough: it leaves out the bytes that
    /// the lanes have not yet added to the shared offset.
    pub fn end_offset(&self) -> u64 {
        self.progress.end_offset.load(Relaxed)
    }

    /// Returns the number of bytes that [`Self::end_offset`] leaves out. This is slow, because it
    /// visits every lane.
    #[cold]
    pub fn count_lanes(&self) -> u64 {
        let filled = self
            .lanes()
            .iter()
            .filter(|it| it.has_records.load(Relaxed));
        let records = filled.map(|lane| lock(&lane.records));
        records
            .map(|it| (it.frames.len() - it.counted_bytes) as u64)
            .sum()
    }

    fn note_record(&self) {
        let batch = self.progress.taken_batches.load(SeqCst) + 1;
        if self.last_batch() < batch {
            self.progress.last_batch.fetch_max(batch, Relaxed);
        }
    }

    /// Calls `write` to append the record of a change to one key. The key's shard must be locked.
    /// The record is left out if the log already has a flush that the shard has not carried out
    /// yet, because that flush will undo the change.
    #[inline]
    pub fn add(&self, origin: ChangeOrigin, write: impl FnOnce(&mut Frames)) {
        let lanes = self.lanes.get().expect("a store is observed");
        let lane = &lanes.by_shard[origin.shard];
        let mut records = lock(&lane.records);
        if origin.epoch < records.epoch {
            return;
        }
        write(&mut records.frames);
        if !lane.has_records.load(Relaxed) {
            // `take` increments the number of batches and then reads this flag, while this thread
            // sets the flag and then reads that number. So either the batch that is being taken
            // includes this record, or this thread sees the new number and waits for the next
            // batch.
            lane.has_records.store(true, SeqCst);
            self.note_record();
        }
        let uncounted_bytes = records.frames.len() - records.counted_bytes;
        if uncounted_bytes >= lanes.step_bytes {
            records.counted_bytes += uncounted_bytes;
            (self.progress.end_offset).fetch_add(uncounted_bytes as u64, Relaxed);
        }
    }

    /// Calls `write` to append a barrier: a record that comes after all earlier records of all
    /// shards, and before all later records.
    pub fn add_barrier(&self, write: impl FnOnce(&mut Frames)) {
        self.put_barrier(&mut lock(&self.ordered), write);
    }

    /// Calls `write` to append the flush that begins `epoch` as a barrier, unless another shard has
    /// already reported that flush. Every shard calls this before its first change in the epoch, so
    /// no such change can get ahead of the barrier.
    pub fn add_flush(&self, epoch: FlushEpoch, write: impl FnOnce(&mut Frames)) {
        let mut ordered = lock(&self.ordered);
        if epoch > ordered.epoch {
            ordered.epoch = epoch;
            self.put_barrier(&mut ordered, write);
        }
    }

    fn put_barrier(&self, ordered: &mut Ordered, write: impl FnOnce(&mut Frames)) {
        // Raise `last_batch` before the lanes learn the new epoch. A write whose record `add` then
        // leaves out must still wait until the flush is committed.
        self.note_record();
        self.empty_lanes(ordered, |_| true);
        let before = ordered.frames.len();
        write(&mut ordered.frames);
        (self.progress.end_offset).fetch_add((ordered.frames.len() - before) as u64, Relaxed);
    }

    /// Moves all records so far into `batch`, which must be empty. Returns `None` if there are no
    /// records.
    pub fn take(&self, batch: &mut Frames) -> Option<Taken> {
        let mut ordered = lock(&self.ordered);
        let number = self.progress.taken_batches.load(Relaxed) + 1;
        if self.last_batch() < number {
            return None;
        }
        self.progress.taken_batches.store(number, SeqCst);
        self.empty_lanes(&mut ordered, |lane| lane.has_records.load(SeqCst));
        std::mem::swap(&mut ordered.frames, batch);
        ordered.offset += batch.len() as u64;
        let end_offset = ordered.offset;
        Some(Taken { number, end_offset })
    }

    fn empty_lanes(&self, ordered: &mut Ordered, is_wanted: impl Fn(&JournalLane) -> bool) {
        let (before, mut counted_bytes) = (ordered.frames.len(), 0);
        let kept_bytes = (KEPT_BYTES / self.lanes().len().max(1)).max(MIN_KEPT_BYTES_PER_LANE);
        for lane in self.lanes().iter().filter(|lane| is_wanted(lane)) {
            let mut records = lock(&lane.records);
            std::mem::swap(&mut records.frames, &mut ordered.spare);
            counted_bytes += std::mem::take(&mut records.counted_bytes);
            records.epoch = ordered.epoch;
            lane.has_records.store(false, Relaxed);
            drop(records);
            match self.lanes().len() == 1 && ordered.frames.len() == 0 {
                true => std::mem::swap(&mut ordered.frames, &mut ordered.spare),
                false => ordered.frames.append(&mut ordered.spare),
            }
            ordered.spare.clear_and_keep(kept_bytes);
        }
        // Joining frames drops their headers, so the lanes may have counted more bytes than were
        // added. The correction is then negative, and relies on wrapping arithmetic.
        let correction = (ordered.frames.len() - before).wrapping_sub(counted_bytes);
        (self.progress.end_offset).fetch_add(correction as u64, Relaxed);
    }
}
