//! A sample of keys, which the store follows whether they are cached or not.
//!
//! A key's hash decides whether it is in the sample. The chance is in proportion to the item's size, so
//! that each sampled key stands for about the same amount of memory, and a few large items teach as much
//! as the many small ones that they could displace.
//!
//! The sample keeps a copy of each key's mark, and counts how each wait for the next use has ended.
//! It takes no lock. Two threads that race can miscount one event, which the model does not notice.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::histogram::{AGE_BINS, AgeHistogram, age_bin};
use super::mark::{ItemKind, Mark, Tick};
use crate::store::key::Hash;
use crate::store::racy::zeroed;

/// The keys that are followed at a time.
const KEYS: usize = 32 << 10;
/// A key may lie in any of so many neighbouring places.
const WAYS: usize = 4;
/// The keys stand for so many times the cache's capacity. So the sample also shows what would be gained
/// by keeping an item for much longer.
const CAPACITIES: u64 = 4;

/// How a key's wait for its next use has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitEnd {
    /// The key was read, or a read missed it.
    Reused,
    /// The value was replaced, deleted or expired, or the sample has given its place to another key.
    Unused,
}

/// The sampled keys of a store.
pub struct Sample {
    /// Each has the top half of its key's hash, and below that the mark. A vacant place is 0.
    keys: Box<[AtomicU64]>,
    /// By [`WaitEnd`], kind and age: the waits that have ended since the model last asked.
    endings: Box<[AtomicU32]>,
    bytes_per_key: AtomicU64,
    /// The threshold of the largest size group that has been stored. It spares most keys any other test.
    widest_threshold: AtomicU64,
}

impl Default for Sample {
    fn default() -> Self {
        let cells = 2 * ItemKind::COUNT * AGE_BINS;
        Self {
            keys: zeroed(KEYS),
            endings: (0..cells).map(|_| AtomicU32::new(0)).collect(),
            bytes_per_key: AtomicU64::new(1),
            widest_threshold: AtomicU64::new(0),
        }
    }
}

impl Sample {
    /// Sizes the sample for a cache that holds so many bytes.
    pub fn set_capacity(&self, bytes: u64) {
        (self.bytes_per_key).store((CAPACITIES * bytes / KEYS as u64).max(1), Relaxed);
    }

    /// The memory that one sampled key of the size group stands for.
    pub fn weight_bytes(&self, group: usize) -> u64 {
        (self.bytes_per_key.load(Relaxed)).max(ItemKind::typical_bytes(group))
    }

    /// A key of the size group is sampled if the low half of its hash is below this.
    fn threshold(&self, group: usize) -> u64 {
        (ItemKind::typical_bytes(group) << u32::BITS) / self.weight_bytes(group)
    }

    /// Starts to sample the size group, which has its first item.
    pub fn admit_group(&self, group: usize) {
        (self.widest_threshold).fetch_max(self.threshold(group), Relaxed);
    }

    /// Whether [`Self::follow`] needs to hear of the key.
    #[inline(always)]
    pub fn may_have(&self, hash: Hash) -> bool {
        u64::from(hash.halves().0) < self.widest_threshold.load(Relaxed)
    }

    /// Ends the key's wait, if the key is being followed. With a `next` mark, another wait begins.
    #[inline(never)]
    pub fn follow(&self, hash: Hash, ending: WaitEnd, next: Option<Mark>, now: Tick) {
        let (low, high) = hash.halves();
        let places = &self.keys[high as usize % (KEYS / WAYS) * WAYS..][..WAYS];
        let own = (places.iter()).find(|it| (it.load(Relaxed) >> u32::BITS) as u32 == high);
        let next = next.filter(|mark| u64::from(low) < self.threshold(mark.group()));
        let entry = next.map_or(0, |mark| {
            u64::from(high) << u32::BITS | u64::from(mark.to_bits())
        });
        let stalest = || {
            let staleness =
                |place: &&AtomicU64| mark_in(place).map_or(u32::MAX, |it| now.age_of(it));
            next.and(places.iter().max_by_key(staleness))
        };
        let (place, ending) = match own {
            Some(own) => (Some(own), ending),
            None => (stalest(), WaitEnd::Unused),
        };
        if let Some(place) = place {
            if let Some(old) = mark_in(place) {
                self.cell(ending, old.kind().index(), age_bin(now.age_of(old)))
                    .fetch_add(1, Relaxed);
            }
            place.store(entry, Relaxed);
        }
    }

    fn cell(&self, ending: WaitEnd, kind: usize, bin: usize) -> &AtomicU32 {
        &self.endings[(ending as usize * ItemKind::COUNT + kind) * AGE_BINS + bin]
    }

    /// The waits of one kind that have ended in this way since the last call, by age.
    pub fn take_endings(&self, ending: WaitEnd, kind: ItemKind) -> [f32; AGE_BINS] {
        std::array::from_fn(|bin| match self.cell(ending, kind.index(), bin) {
            cell if cell.load(Relaxed) == 0 => 0.0,
            cell => cell.swap(0, Relaxed) as f32,
        })
    }

    /// Drops the waits that have ended and have not been taken yet.
    pub fn drop_endings(&self) {
        self.endings.iter().for_each(|cell| cell.store(0, Relaxed));
    }

    /// Counts the keys that are waiting now, by kind and age.
    pub fn count_waiting(&self, waiting: &mut AgeHistogram, now: Tick) {
        waiting.clear();
        for mark in self.keys.iter().filter_map(mark_in) {
            waiting[mark.kind()][age_bin(now.age_of(mark))] += 1.0;
        }
    }
}

fn mark_in(place: &AtomicU64) -> Option<Mark> {
    Some(Mark::from_bits(place.load(Relaxed) as u32)).filter(|&mark| mark != Mark::FREE)
}
