//! Tells the values on flash that are read often from those that are read now and then.
//!
//! A value that returns to memory pushes another one out, which wears the flash. So it takes three
//! reads, each soon after the last. Time is counted in bytes read from flash, which suits any load.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crate::store::Location;

const OFTEN: u32 = 3;
/// An epoch lasts until this fraction of the memory limit has been read from flash.
const EPOCHS_PER_MEMORY: u64 = 8;
const MEMORY_BYTES_PER_SLOT: u64 = 4 << 10;
const SLOTS: (u64, u64) = (1 << 12, 1 << 19);
const COUNT_BITS: u32 = 2;
const EPOCH_BITS: u32 = 14;

/// How often a value is read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Popularity {
    /// So often that it should return to memory.
    Hot,
    Cold,
}

/// The latest reads, in a table where a new one overwrites whatever is in its slot.
pub struct Recency {
    /// From the top: a tag, the epoch of the last read, and a count of reads.
    slots: Box<[AtomicU32]>,
    epoch_bytes: u64,
}

impl Recency {
    /// For a store of this size.
    pub fn new(memory_bytes: u64) -> Self {
        let slots = (memory_bytes / MEMORY_BYTES_PER_SLOT).clamp(SLOTS.0, SLOTS.1);
        Self {
            slots: (0..slots).map(|_| AtomicU32::new(0)).collect(),
            epoch_bytes: memory_bytes / EPOCHS_PER_MEMORY,
        }
    }

    /// Notes a read, when `read_bytes` have been read in all.
    pub fn note_read(&self, location: Location, read_bytes: u64) -> Popularity {
        let hash = location.0.wrapping_mul(0x9e37_79b9_7f4a_7c15);
        let slot = &self.slots[((hash >> 32) as usize * self.slots.len()) >> 32];
        let mark = |epoch: u64| {
            u32::from((hash >> 16) as u16) << EPOCH_BITS | (epoch % (1 << EPOCH_BITS)) as u32
        };
        let (epoch, old) = (read_bytes / self.epoch_bytes, slot.load(Relaxed));
        let is_recent = [mark(epoch), mark(epoch.wrapping_sub(1))].contains(&(old >> COUNT_BITS));
        let earlier = u32::from(is_recent) * (old % (1 << COUNT_BITS));
        let count = OFTEN.min(earlier + 1);
        slot.store(mark(epoch) << COUNT_BITS | count, Relaxed);
        match count {
            OFTEN => Popularity::Hot,
            _ => Popularity::Cold,
        }
    }
}
