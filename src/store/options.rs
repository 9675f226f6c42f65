//! What is fixed when a store is made, and the policy that can change while it runs.

use std::hash::{BuildHasher, RandomState};

/// Fixed for the life of a store.
#[derive(Clone, Debug)]
pub struct Options {
    /// Memory for items and the index.
    pub memory_bytes: u64,
    /// How far the limit may be raised later. Only address space is reserved for it.
    pub ceiling_bytes: u64,
    /// Threads that will use the store, from which the number of shards follows.
    pub threads: usize,
    pub max_value_bytes: usize,
    /// Ratio of one class's chunk size to the last one's.
    pub growth_factor: f64,
    /// Room for key, value and flags in the smallest class.
    pub min_payload_bytes: usize,
    /// False refuses writes to a full store.
    pub evictions: bool,
    /// False gives every item the CAS value 0, and fails every comparison.
    pub cas: bool,
    /// Keep a histogram of item sizes.
    pub track_sizes: bool,
    pub hash_seed: u64,
    pub policy: Policy,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            memory_bytes: 64 << 20,
            ceiling_bytes: 0,
            threads: 1,
            max_value_bytes: 1 << 20,
            growth_factor: 1.08,
            min_payload_bytes: 16,
            evictions: true,
            cas: true,
            track_sizes: false,
            hash_seed: RandomState::new().hash_one(()),
            policy: Policy::default(),
        }
    }
}

/// How eviction, page moves and the expiry sweep behave. `docs/memory.md` explains each field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Policy {
    /// False keeps one queue a class, which approximates LRU.
    pub segmented: bool,
    pub hot_percent: u32,
    pub warm_percent: u32,
    pub hot_max_factor: f64,
    pub warm_max_factor: f64,
    /// Items stored with at most this many seconds to live are evicted last.
    pub temporary_ttl: Option<u32>,
    /// 0: pages move only when a write needs one. 1: they follow the load. 2: sooner.
    pub automove: u8,
    /// Whether expired items are swept in the background.
    pub crawler: bool,
    pub crawler_sleep_us: u32,
    pub crawler_tocrawl: u32,
}

impl Policy {
    /// HOT and WARM together leave at least a fifth of a class to COLD.
    pub const MAX_HOT_AND_WARM_PERCENT: u32 = 80;
}

impl Default for Policy {
    fn default() -> Self {
        Self {
            segmented: true,
            hot_percent: 2,
            warm_percent: 78,
            hot_max_factor: 1.0,
            warm_max_factor: 50.0,
            temporary_ttl: None,
            automove: 1,
            crawler: true,
            crawler_sleep_us: 100,
            crawler_tocrawl: 0,
        }
    }
}
