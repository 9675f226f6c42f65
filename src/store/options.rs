//! What is fixed when a store is made, and the policy that can change while it runs.

use std::hash::{BuildHasher, RandomState};

use crate::config::Config;
pub use crate::config::Policy;

/// Fixed for the life of a store.
#[derive(Clone, Debug)]
pub struct Options {
    /// Memory for items and the index.
    pub memory_bytes: u64,
    /// The part of it that is left to the flash tier's write buffers.
    pub reserved_bytes: u64,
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
            threads: 1,
            ..Self::from(&Config::initial())
        }
    }
}

impl From<&Config> for Options {
    fn from(config: &Config) -> Self {
        Self {
            memory_bytes: config.memory_bytes as u64,
            reserved_bytes: config.flash_queue_bytes() as u64,
            ceiling_bytes: 0,
            threads: config.threads,
            max_value_bytes: config.max_item_bytes,
            growth_factor: config.growth_factor,
            min_payload_bytes: config.min_chunk_bytes,
            evictions: config.evictions,
            cas: config.cas_enabled,
            track_sizes: config.track_sizes,
            hash_seed: RandomState::new().hash_one(()),
            policy: config.policy,
        }
    }
}
