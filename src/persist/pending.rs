//! The records that no batch has taken yet.
//!
//! Each shard has a *lane* for its records, so a write shares nothing with the writes to other shards.
//! A batch takes one lane after the other. That keeps the order of each key's changes, though not the
//! order between keys. A record that concerns all keys, such as a flush, is a *barrier*: the lanes are
//! emptied first, and the barrier is put behind their records.
//!
//! Batches are numbered from 1. An *offset* counts the bytes of all frames since the process started.
//! The lock on `ordered` is taken before that of a lane.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};

use super::frame::Frames;
use crate::store::{ChangeOrigin, FlushEpoch};
use crate::sync::{Padded, lock};

/// A lane adds its bytes to the shared offset in steps of at most this size.
const MAX_STEP_BYTES: usize = 16 << 10;
/// The steps of all lanes together are at most this long.
const MAX_UNCOUNTED_BYTES: usize = 16 << 20;
/// The memory that the lanes together keep between batches, and the least that each one keeps.
const KEPT_BYTES: usize = 8 << 20;
const MIN_KEPT_BYTES_PER_LANE: usize = 64 << 10;

/// The most by which [`Pending::end_offset`] falls short in a store with so many shards.
pub fn uncounted_bytes(shards: usize) -> u64 {
    (shards * MAX_STEP_BYTES).min(MAX_UNCOUNTED_BYTES) as u64
}

#[derive(Default)]
struct JournalLane {
    /// Changed under the lock. It spares a batch the locks of the empty lanes.
    has_records: AtomicBool,
    records: Mutex<LaneRecords>,
}

#[derive(Default)]
struct LaneRecords {
    frames: Frames,
    /// The part of the frames that the shared offset includes.
    counted_bytes: usize,
    /// The epoch of the last flush that has been recorded.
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
    /// Changes places with a lane's frames, which are then copied without the lane's lock.
    spare: Frames,
    /// The offset at which `frames` start.
    offset: u64,
    epoch: FlushEpoch,
}

/// What writers read. Each number changes about once for each batch.
#[derive(Default)]
struct CommitProgress {
    taken_batches: AtomicU64,
    last_batch: AtomicU64,
    end_offset: AtomicU64,
}

/// A batch that has been taken.
#[derive(Clone, Copy)]
pub struct Taken {
    pub number: u64,
    pub end_offset: u64,
}

/// The records of all shards.
#[derive(Default)]
pub struct Pending {
    lanes: OnceLock<Lanes>,
    ordered: Padded<Mutex<Ordered>>,
    progress: Padded<CommitProgress>,
}

impl Pending {
    /// Makes a lane for each shard. Only barriers may come before this.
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

    /// No record that this thread has made is in a later batch than this one. It is 0 until there is a record.
    #[inline]
    pub fn last_batch(&self) -> u64 {
        self.progress.last_batch.load(Relaxed)
    }

    /// The offset after the last record, less what the lanes have yet to count.
    pub fn end_offset(&self) -> u64 {
        self.progress.end_offset.load(Relaxed)
    }

    /// The bytes that the lanes have yet to count. It looks at every lane.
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

    /// Has `write` append the record of a change to one key, whose shard is locked. The record is left
    /// out if a flush has been recorded that the shard has yet to carry out.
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
            // `take` counts its batch and then reads the flag. So either that batch finds the flag set,
            // or this thread finds the batch counted and waits for the next one.
            lane.has_records.store(true, SeqCst);
            self.note_record();
        }
        let uncounted_bytes = records.frames.len() - records.counted_bytes;
        if uncounted_bytes >= lanes.step_bytes {
            records.counted_bytes += uncounted_bytes;
            (self.progress.end_offset).fetch_add(uncounted_bytes as u64, Relaxed);
        }
    }

    /// Has `write` append a record that follows all records so far, and precedes all later ones.
    pub fn add_barrier(&self, write: impl FnOnce(&mut Frames)) {
        self.put_barrier(&mut lock(&self.ordered), write);
    }

    /// The same for the flush that begins this epoch, unless another shard has reported that flush.
    /// Every shard calls this before its first change in the epoch, and so waits for the barrier.
    pub fn add_flush(&self, epoch: FlushEpoch, write: impl FnOnce(&mut Frames)) {
        let mut ordered = lock(&self.ordered);
        if epoch > ordered.epoch {
            ordered.epoch = epoch;
            self.put_barrier(&mut ordered, write);
        }
    }

    fn put_barrier(&self, ordered: &mut Ordered, write: impl FnOnce(&mut Frames)) {
        // This comes first, since a write whose record is left out must wait for the flush.
        self.note_record();
        self.empty_lanes(ordered, |_| true);
        let before = ordered.frames.len();
        write(&mut ordered.frames);
        (self.progress.end_offset).fetch_add((ordered.frames.len() - before) as u64, Relaxed);
    }

    /// Moves all records so far to `batch`, which must be empty. `None` if there are none.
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
        // The lanes may have counted more than has been added, since frames have been joined.
        let correction = (ordered.frames.len() - before).wrapping_sub(counted_bytes);
        (self.progress.end_offset).fetch_add(correction as u64, Relaxed);
    }
}
