//! What the simulation needs to know about the real store: how much it holds, and which of its keys
//! are sampled.

use super::miniature::{TierSizes, WrittenItem};
use crate::store::{Hash, ItemKind, PAGE_BYTES, SIZE_GROUPS, SampledItem, Store};

/// The number of sampled keys in a full real store. They are half of the keys that the store's
/// eviction learns from.
const KEYS_IN_STORE: u64 = 4096;
/// The memory for an item's mark and for its share of the index.
const OVERHEAD_BYTES: u32 = 13;
/// The size of a flash stub, not counting its key.
const STUB_BYTES: u32 = 26;
/// The share of a flash tier that holds live values. The rest is free, or waits for the cleaner.
const LIVE_SHARE_OF_FLASH: f64 = 0.8;

/// The settings that decide how much a store holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Shape {
    pub limit_bytes: u64,
    reserved_bytes: u64,
    flash_bytes: u64,
    min_spilled_bytes: u32,
    /// How many times the sample has been halved to save work.
    halvings: u32,
}

impl Shape {
    /// Reads the store's current settings.
    pub fn of(store: &Store, halvings: u32) -> Self {
        Self {
            limit_bytes: store.admin().limit_bytes(),
            reserved_bytes: store.options().reserved_bytes,
            flash_bytes: (store.tier_bytes() as f64 * LIVE_SHARE_OF_FLASH) as u64,
            min_spilled_bytes: store.admin().policy().flash.min_value_bytes,
            halvings,
        }
    }

    /// Returns the room for items in a store that has this percentage of the memory limit.
    pub fn room(&self, percent: u64) -> TierSizes {
        // About one page is lost to the rounding of the index and of the marks.
        let lost_bytes = self.reserved_bytes + PAGE_BYTES as u64;
        let memory_bytes = (self.limit_bytes * percent / 100).saturating_sub(lost_bytes);
        let memory_bytes = memory_bytes.max(PAGE_BYTES as u64);
        TierSizes {
            bytes: memory_bytes + self.flash_bytes,
            memory_bytes,
        }
    }

    /// Returns the room that one sampled key stands for. A larger item is always sampled, and
    /// stands only for itself.
    fn bytes_per_key(&self) -> u64 {
        ((self.limit_bytes + self.flash_bytes) / KEYS_IN_STORE) << self.halvings
    }

    fn threshold(&self, bytes: u64) -> u64 {
        ((bytes << u32::BITS) / self.bytes_per_key()).clamp(1, 1 << u32::BITS)
    }

    /// Returns the threshold of each size group. The store must report a key if the low half of its
    /// hash is below the threshold.
    pub fn thresholds(&self) -> [u64; SIZE_GROUPS] {
        std::array::from_fn(|group| self.threshold(ItemKind::typical_bytes(group)))
    }

    /// Returns the sampling threshold of one item. An item that is small for its size group gets a
    /// lower threshold than the group, so that the number of sampled keys is bounded whatever their
    /// sizes.
    fn threshold_of(&self, item: &WrittenItem) -> u64 {
        self.threshold(ItemKind::typical_bytes(item.mark.group()).min(item.bytes.into()))
    }

    /// Returns whether the item's key is in the sample.
    pub fn samples(&self, item: &WrittenItem) -> bool {
        u64::from(item.hash.halves().0) < self.threshold_of(item)
    }

    /// Returns the number of real items that a sampled item stands for.
    pub fn weight(&self, item: &WrittenItem) -> f32 {
        (1_u64 << u32::BITS) as f32 / self.threshold_of(item) as f32
    }

    /// Converts an item to the form that a miniature stores. Returns `None` if the item's key is
    /// not in the sample.
    pub fn written(&self, hash: Hash, item: &SampledItem) -> Option<WrittenItem> {
        let stub_bytes = STUB_BYTES + u32::from(item.key_len);
        let spills =
            self.flash_bytes > 0 && item.bytes >= self.min_spilled_bytes.saturating_add(stub_bytes);
        let mut written = WrittenItem {
            hash,
            mark: item.mark,
            bytes: item.bytes + OVERHEAD_BYTES,
            memory_bytes: if spills { stub_bytes } else { item.bytes } + OVERHEAD_BYTES,
            weight: 0.0,
        };
        written.weight = self.weight(&written);
        self.samples(&written).then_some(written)
    }
}
