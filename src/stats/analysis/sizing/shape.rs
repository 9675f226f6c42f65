//! What the simulation must know of the real store: its room, and which keys are sampled for it.

use super::miniature::{TierSizes, WrittenItem};
use crate::store::{Hash, ItemKind, PAGE_BYTES, SIZE_GROUPS, SampledItem, Store};

/// The sampled keys that fill the real store. These are half of those that eviction learns from.
const KEYS_IN_STORE: u64 = 4096;
/// An item's mark, and its share of the index.
const OVERHEAD_BYTES: u32 = 13;
/// A stub without its key.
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
    /// The sample has been halved so many times, to save work.
    halvings: u32,
}

impl Shape {
    /// The store as it is now.
    pub fn of(store: &Store, halvings: u32) -> Self {
        Self {
            limit_bytes: store.admin().limit_bytes(),
            reserved_bytes: store.options().reserved_bytes,
            flash_bytes: (store.tier_bytes() as f64 * LIVE_SHARE_OF_FLASH) as u64,
            min_spilled_bytes: store.admin().policy().flash.min_value_bytes,
            halvings,
        }
    }

    /// The room for items in a store with this percentage of the memory limit.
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

    /// The room that a sampled key stands for, unless its item alone is larger.
    fn bytes_per_key(&self) -> u64 {
        ((self.limit_bytes + self.flash_bytes) / KEYS_IN_STORE) << self.halvings
    }

    fn threshold(&self, bytes: u64) -> u64 {
        ((bytes << u32::BITS) / self.bytes_per_key()).clamp(1, 1 << u32::BITS)
    }

    /// By size group: the store must report the keys whose hash has a low half below this.
    pub fn thresholds(&self) -> [u64; SIZE_GROUPS] {
        std::array::from_fn(|group| self.threshold(ItemKind::typical_bytes(group)))
    }

    /// The threshold of one item. It is lower than that of the group if the item is small for the group,
    /// so that the number of sampled keys is bounded whatever their sizes.
    fn threshold_of(&self, item: &WrittenItem) -> u64 {
        self.threshold(ItemKind::typical_bytes(item.mark.group()).min(item.bytes.into()))
    }

    /// Whether the item's key is in the sample.
    pub fn samples(&self, item: &WrittenItem) -> bool {
        u64::from(item.hash.halves().0) < self.threshold_of(item)
    }

    /// The number of items that a sampled one stands for.
    pub fn weight(&self, item: &WrittenItem) -> f32 {
        (1_u64 << u32::BITS) as f32 / self.threshold_of(item) as f32
    }

    /// The item as a miniature takes it, if its key is in the sample.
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
