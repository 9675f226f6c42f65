//! A sample of keys, which the store follows whether they are cached or not.
//!
//! A key's hash decides whether the key is in the sample. The chance is in proportion to the item's
//! size, so that each sampled key stands for about the same amount of memory. A few large items
//! then teach the model as much as the many small items that they could displace.
//!
//! The sample keeps a copy of each key's mark. The time from one use of a key to the next is a
//! *wait*, and the sample counts how and at what age each wait has ended.
//!
//! The sample takes no lock. Two threads that race can miscount one event, which is too little to
//! affect the model.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::zeroed_slice_box;

use super::histogram::{AGE_BINS, AgeHistogram, age_bin};
use super::mark::{ItemKind, Mark, Tick};
use crate::store::key::Hash;

/// The table of keys is set-associative: a key may lie in any of this many neighbouring places.
const WAYS: usize = 4;
/// The sampled keys together stand for this many times the cache's capacity. So the sample also
/// shows what would be gained by keeping an item much longer than the cache does.
const CAPACITIES: u64 = 4;

/// How a key's wait for its next use has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum WaitEnd {
    /// The key was read, or a read missed it.
    Reused,
    /// The value was replaced, deleted or expired, or the sample has given the key's place to
    /// another key.
    Unused,
}

/// The sampled keys of a store.
pub struct Sample {
    /// Each entry has the high half of a key's hash, and below that the key's mark. A vacant place
    /// is 0.
    keys: Box<[AtomicU64]>,
    /// The number of waits that have ended since the last lesson, by [`WaitEnd`], kind and age.
    endings: Box<[AtomicU32]>,
    bytes_per_key: AtomicU64,
    /// The threshold of the largest size group that has been stored. Most keys' hashes are above
    /// this threshold, so one comparison shows that they are not sampled.
    widest_threshold: AtomicU64,
}

impl Sample {
    /// Creates a sample that follows up to `keys` keys at a time. `keys` must be a power of two.
    pub fn new(keys: usize) -> Self {
        assert!(keys.is_power_of_two() && keys >= WAYS);
        Self {
            keys: zeroed_slice_box(keys),
            endings: zeroed_slice_box(2 * ItemKind::COUNT * AGE_BINS),
            bytes_per_key: AtomicU64::new(1),
            widest_threshold: AtomicU64::new(0),
        }
    }

    /// Sets the sampling rate for a cache whose capacity is `bytes`.
    pub fn set_capacity(&self, bytes: u64) {
        (self.bytes_per_key).store(
            (CAPACITIES * bytes / self.keys.len() as u64).max(1),
            Relaxed,
        );
    }

    /// Returns the bytes that one sampled key of the size group stands for.
    pub fn weight_bytes(&self, group: usize) -> u64 {
        (self.bytes_per_key.load(Relaxed)).max(ItemKind::typical_bytes(group))
    }

    /// Returns the size group's threshold. A key is sampled if the low half of its hash is below
    /// the threshold.
    fn threshold(&self, group: usize) -> u64 {
        (ItemKind::typical_bytes(group) << u32::BITS) / self.weight_bytes(group)
    }

    /// Starts to sample a size group. It is called when the group gets its first item, and again
    /// when the capacity changes.
    pub fn admit_group(&self, group: usize) {
        (self.widest_threshold).fetch_max(self.threshold(group), Relaxed);
    }

    /// Returns whether the key may be in the sample, so that [`Self::follow`] must be called for
    /// it.
    #[inline(always)]
    pub fn may_have(&self, hash: Hash) -> bool {
        u64::from(hash.halves().0) < self.widest_threshold.load(Relaxed)
    }

    /// Ends the key's wait, if the key is being followed. If there is a `next` mark and the key is
    /// sampled at that mark's size, a new wait begins. A new key takes a vacant place, or else the
    /// place of the key that has waited longest in its set.
    #[inline(never)]
    pub fn follow(&self, hash: Hash, ending: WaitEnd, next: Option<Mark>, now: Tick) {
        let (low, high) = hash.halves();
        let places = &self.keys[(high as usize * WAYS) & (self.keys.len() - 1)..][..WAYS];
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

    /// Returns how many waits of this kind have ended in this way since the last call, by age.
    pub fn take_endings(&self, ending: WaitEnd, kind: ItemKind) -> [f32; AGE_BINS] {
        std::array::from_fn(|bin| match self.cell(ending, kind.index(), bin) {
            cell if cell.load(Relaxed) == 0 => 0.0,
            cell => cell.swap(0, Relaxed) as f32,
        })
    }

    /// Discards the counts of ended waits that the model has not taken yet.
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
