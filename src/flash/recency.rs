//! Tells the values on flash that are read often from those that are read now and then.
//!
//! A value that returns to memory pushes another value out to flash, which wears the disk. So a
//! value returns only after three reads, each soon after the one before. Time is measured in bytes
//! read from flash rather than in seconds, so that the rule suits any load. It is divided into
//! *epochs*, and two reads are close if they fall in the same epoch or in consecutive epochs.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::store::Location;

/// The number of close reads that make a value hot.
const HOT_READS: u32 = 3;
/// An epoch lasts until the memory limit divided by this number has been read from flash.
const EPOCHS_PER_MEMORY: u64 = 8;
const MEMORY_BYTES_PER_SLOT: u64 = 4 << 10;
const SLOTS: (u64, u64) = (1 << 12, 1 << 19);
const COUNT_BITS: u32 = 2;
const EPOCH_BITS: u32 = 14;

/// How often a value is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Popularity {
    /// The value is read so often that it should return to memory.
    Hot,
    Cold,
}

/// A hash table of recent reads. A new read overwrites whatever its slot holds.
pub struct Recency {
    /// Each slot holds, from the top bit down: a tag from the location's hash, the epoch of the
    /// last read, and a count of reads.
    slots: Box<[AtomicU32]>,
    epoch_bytes: u64,
}

impl Recency {
    /// Creates an empty table for a store with a memory limit of `memory_bytes`.
    pub fn new(memory_bytes: u64) -> Self {
        let slots = (memory_bytes / MEMORY_BYTES_PER_SLOT).clamp(SLOTS.0, SLOTS.1);
        Self {
            slots: (0..slots).map(|_| AtomicU32::new(0)).collect(),
            epoch_bytes: memory_bytes / EPOCHS_PER_MEMORY,
        }
    }

    /// Records a read of the value at `location`, and returns the value's popularity. `read_bytes`
    /// is the total that has been read from flash so far, and serves as the clock.
    pub fn note_read(&self, location: Location, read_bytes: u64) -> Popularity {
        let hash = location.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let slot = &self.slots[((hash >> 32) as usize * self.slots.len()) >> 32];
        let mark = |epoch: u64| {
            u32::from((hash >> 16) as u16) << EPOCH_BITS | (epoch % (1 << EPOCH_BITS)) as u32
        };
        let (epoch, old) = (read_bytes / self.epoch_bytes, slot.load(Relaxed));
        let is_recent = [mark(epoch), mark(epoch.wrapping_sub(1))].contains(&(old >> COUNT_BITS));
        let earlier = u32::from(is_recent) * (old % (1 << COUNT_BITS));
        let count = HOT_READS.min(earlier + 1);
        slot.store(mark(epoch) << COUNT_BITS | count, Relaxed);
        match count {
            HOT_READS => Popularity::Hot,
            _ => Popularity::Cold,
        }
    }
}
