//! How much memory there is, and how it is cut up.

use anyhow::Result;

use crate::config::draft::Draft;
use crate::config::fields::Config;
use crate::config::setting::{Setting, extended, flag, long};
use crate::config::values::{Digits, MB, factor_above, item_size, megabytes};

/// The settings for memory and its size classes.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    let initial = Config::initial();
    vec![
        flag('m', "memory-limit", "Memory for items and their index, in megabytes or with a unit as in `4G`; at least 2 MB")
            .value("SIZE", |text| megabytes(text, 2), |to, bytes| to.config.memory_bytes = bytes)
            .lenient(Digits::Whole)
            .default(initial.memory_bytes / MB)
            .shows_live("maxbytes", |live| live.memory_bytes),
        long("lazy-memory", "Take memory as it is needed instead of all at start, and allow an `-m` above what the machine or cgroup has")
            .switch(|to| to.config.lazy_memory = true)
            .shows("lazy_memory", |c| c.lazy_memory),
        long("buffer-memory", "Memory that all connection buffers share, in megabytes or with a unit")
            .value("SIZE", |text| megabytes(text, 1), |to, bytes| to.config.buffer_bytes = bytes)
            .shows("read_buf_mem_limit", |c| c.buffer_bytes / MB),
        extended("read_buf_mem_limit", "The same as `--buffer-memory`; 0, for no limit, has no effect")
            .value("SIZE", buffer_limit, set_buffer_limit),
        flag('I', "max-item-size", "Largest item, in bytes or with a unit; from `1k` to `1024m`, and at most half of `-m`")
            .value("SIZE", item_size, |to, bytes| to.config.max_item_bytes = bytes)
            .default(format!("{}m", initial.max_item_bytes / MB))
            .shows("item_size_max", |c| c.max_item_bytes)
            .shows("client_flags_size", |_| size_of::<u32>()),
        flag('M', "disable-evictions", "Refuse writes when memory is full instead of evicting")
            .switch(|to| to.config.evictions = false)
            .shows("evictions", |c| if c.evictions { "on" } else { "off" }),
        flag('f', "slab-growth-factor", "Ratio between neighbouring size classes, above 1")
            .value("FACTOR", |text| factor_above(text, 1.0), |to, factor| to.config.growth_factor = factor)
            .lenient(Digits::Decimal)
            .shows("growth_factor", |c| c.growth_factor),
        flag('n', "slab-min-size", "Room for key, value and flags in the smallest size class")
            .integer("BYTES", 1..=i32::MAX as usize, set_smallest_chunk)
            .lenient(Digits::Whole)
            .shows("chunk_size", |c| c.min_chunk_bytes),
        flag('k', "lock-memory", "Keep the process out of swap; the locked-memory limit must cover it")
            .switch(|to| to.config.lock_memory = true)
            .shows("lock_memory", |c| c.lock_memory),
        extended("track_sizes", "Keep the histogram that `stats sizes` shows")
            .switch(|to| to.config.track_sizes = true)
            .shows("track_sizes", |c| c.track_sizes),
    ]
}

fn set_smallest_chunk(to: &mut Draft, bytes: usize) {
    const MOST_BYTES: usize = MB / 2;
    if bytes > MOST_BYTES {
        to.config.warn(format!(
            "-n {bytes} is lowered to {MOST_BYTES}, half a page"
        ));
    }
    to.config.min_chunk_bytes = bytes.min(MOST_BYTES);
}

fn buffer_limit(text: &str) -> Result<Option<usize>> {
    (text != "0").then(|| megabytes(text, 1)).transpose()
}

fn set_buffer_limit(to: &mut Draft, limit: Option<usize>) {
    match limit {
        Some(bytes) => to.config.buffer_bytes = bytes,
        None => (to.config)
            .warn("-o read_buf_mem_limit=0 has no effect: connection buffers always have a limit"),
    }
}
