//! The settings for the amount of memory, and for how it is divided into size classes.

use anyhow::Result;

use super::eviction::Policy;
use crate::config::setting::{Setting, extended, flag, long};
use crate::config::values::{Digits, MB, factor_above, item_size, megabytes};
use crate::config::{Config, ConfigDraft};

/// The options that are fixed for the life of a store, and the policy that the store starts with.
#[derive(Clone, Debug)]
pub struct StoreOptions {
    /// Memory for items and the index. `-m` gives a whole number of megabytes, at least two.
    pub memory_bytes: u64,
    /// The part of `memory_bytes` that is set aside for the flash tier's write buffers.
    pub reserved_bytes: u64,
    /// The most that the memory limit may be raised to later. Only address space is reserved for
    /// the difference.
    pub ceiling_bytes: u64,
    /// The number of threads that serve requests, from which the number of shards is derived.
    pub threads: usize,
    pub max_value_bytes: usize,
    /// The ratio of each class's chunk size to that of the class before it.
    pub growth_factor: f64,
    /// Room for key, value and flags in the smallest class.
    pub min_payload_bytes: usize,
    /// Whether a full store evicts items. If false, it refuses writes instead.
    pub evictions: bool,
    /// Whether items have CAS values. If false, every item has the CAS value 0, and every
    /// comparison fails.
    pub cas: bool,
    /// Whether to keep a histogram of item sizes.
    pub track_sizes: bool,
    /// Whether to compress small values, with dictionaries that are learned from the values.
    pub compress: bool,
    /// The secret of the key hash. A server draws a random one at each start.
    pub hash_seed: u64,
    pub policy: Policy,
}

impl Default for StoreOptions {
    fn default() -> Self {
        Self {
            memory_bytes: 64 * MB as u64,
            reserved_bytes: 0,
            ceiling_bytes: 0,
            threads: 1,
            max_value_bytes: MB,
            growth_factor: 1.08,
            min_payload_bytes: 16,
            evictions: true,
            cas: true,
            track_sizes: false,
            compress: false,
            hash_seed: 0,
            policy: Policy::default(),
        }
    }
}

/// How the process acquires its memory, and how much it may use outside the store.
#[derive(Clone, Debug)]
pub struct MemorySettings {
    pub lazy_memory: bool,
    pub lock_memory: bool,
    /// The budget that all connection buffers share.
    pub buffer_bytes: usize,
}

impl Default for MemorySettings {
    fn default() -> Self {
        Self {
            lazy_memory: false,
            lock_memory: false,
            buffer_bytes: 64 * MB,
        }
    }
}

/// Returns the rows for memory and its size classes.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    let initial = Config::initial();
    vec![
        flag('m', "memory-limit", "Memory for items and their index, in megabytes or with a unit as in `4G`; at least 2 MB")
            .value("SIZE", |text| megabytes(text, 2), |to, bytes| to.config.store.memory_bytes = bytes as u64)
            .lenient(Digits::Whole)
            .default(initial.store.memory_bytes / MB as u64)
            .shows_live("maxbytes", |live| live.memory_bytes),
        long("lazy-memory", "Take memory as it is needed instead of all in the first seconds, and allow an `-m` above what the machine or cgroup has")
            .switch(|to| to.config.memory.lazy_memory = true)
            .shows("lazy_memory", |c| c.memory.lazy_memory),
        long("compress", "Compress values of 32 bytes to 16 KB with dictionaries that the server learns from them; clients see no difference")
            .switch(|to| to.config.store.compress = true)
            .shows("compress", |c| c.store.compress),
        long("buffer-memory", "Memory that all connection buffers share, in megabytes or with a unit")
            .value("SIZE", |text| megabytes(text, 1), |to, bytes| to.buffer_bytes = Some(bytes))
            .default("8 for each thread, at least 64")
            .shows("read_buf_mem_limit", |c| c.memory.buffer_bytes / MB),
        extended("read_buf_mem_limit", "The same as `--buffer-memory`; 0, which means no limit in memcached, has no effect")
            .value("SIZE", buffer_limit, set_buffer_limit),
        flag('I', "max-item-size", "Largest item, in bytes or with a unit; from `1k` to `1024m`, and at most half of `-m`")
            .value("SIZE", item_size, |to, bytes| to.config.store.max_value_bytes = bytes)
            .default(format!("{}m", initial.store.max_value_bytes / MB))
            .shows("item_size_max", |c| c.store.max_value_bytes)
            .shows("client_flags_size", |_| size_of::<u32>()),
        flag('M', "disable-evictions", "Refuse writes when memory is full instead of evicting")
            .switch(|to| to.config.store.evictions = false)
            .shows("evictions", |c| if c.store.evictions { "on" } else { "off" }),
        flag('f', "slab-growth-factor", "Ratio between neighbouring size classes, above 1")
            .value("FACTOR", |text| factor_above(text, 1.0), |to, factor| to.config.store.growth_factor = factor)
            .lenient(Digits::Decimal)
            .shows("growth_factor", |c| c.store.growth_factor),
        flag('n', "slab-min-size", "Room for key, value and flags in the smallest size class")
            .integer("BYTES", 1..=i32::MAX as usize, set_smallest_chunk)
            .lenient(Digits::Whole)
            .shows("chunk_size", |c| c.store.min_payload_bytes),
        flag('k', "lock-memory", "Keep the process out of swap; the locked-memory limit must cover it")
            .switch(|to| to.config.memory.lock_memory = true)
            .shows("lock_memory", |c| c.memory.lock_memory),
        extended("track_sizes", "Keep the histogram that `stats sizes` shows")
            .switch(|to| to.config.store.track_sizes = true)
            .shows("track_sizes", |c| c.store.track_sizes),
    ]
}

fn set_smallest_chunk(to: &mut ConfigDraft, bytes: usize) {
    const MOST_BYTES: usize = MB / 2;
    if bytes > MOST_BYTES {
        to.config.warn(format!(
            "-n {bytes} is lowered to {MOST_BYTES}, half a page"
        ));
    }
    to.config.store.min_payload_bytes = bytes.min(MOST_BYTES);
}

fn buffer_limit(text: &str) -> Result<Option<usize>> {
    (text != "0").then(|| megabytes(text, 1)).transpose()
}

fn set_buffer_limit(to: &mut ConfigDraft, limit: Option<usize>) {
    match limit {
        Some(bytes) => to.buffer_bytes = Some(bytes),
        None => (to.config)
            .warn("-o read_buf_mem_limit=0 has no effect: connection buffers always have a limit"),
    }
}
