//! The settings of the flash tier, which use the names of memcached's extstore.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::config::ConfigDraft;
use crate::config::setting::{Setting, extended};
use crate::config::values::{Digits, MB, megabytes, share};

/// The smallest flash file. A smaller file would have too few segments to keep some free.
const MIN_FILE_MEGABYTES: usize = 8;
/// The write buffers take at most `-m` divided by this number.
const QUEUE_DIVISOR: usize = 16;
/// The buckets that memcached can reserve a file for.
const BUCKETS: [&str; 6] = [
    "default",
    "compact",
    "chunked",
    "coldcompact",
    "lowttl",
    "old",
];

/// One flash file, as an `ext_path` option gives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlashFile {
    pub path: PathBuf,
    pub bytes: u64,
    /// Whether the option names a bucket other than `default`. A bucket has no effect here, and
    /// causes a warning.
    pub(in crate::config) has_bucket: bool,
}

impl FlashFile {
    /// Parses `FILE:SIZE` or `FILE:SIZE:BUCKET`.
    fn parse(text: &str) -> Result<Self> {
        let bucket = text
            .rsplit_once(':')
            .filter(|(_, last)| BUCKETS.contains(last));
        let (path, size) = (bucket.map_or(text, |(rest, _)| rest).rsplit_once(':'))
            .context("expected FILE:SIZE, as in /data/cache:64G")?;
        ensure!(!path.is_empty(), "the path is empty");
        if !size.ends_with(|c: char| c.is_ascii_alphabetic()) {
            bail!("the size needs a unit m, g or t, as in {path}:64G");
        }
        Ok(Self {
            path: path.into(),
            bytes: megabytes(size, MIN_FILE_MEGABYTES).context("bad size")? as u64,
            has_bucket: bucket.is_some_and(|(_, bucket)| bucket != "default"),
        })
    }
}

/// The flash settings that are fixed at start. The tier is on if `files` is not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlashSettings {
    pub files: Vec<FlashFile>,
    /// The largest size of a segment, in bytes.
    pub page_bytes: usize,
    pub write_buffer_bytes: usize,
    /// The number of threads that read from flash when the driver is epoll.
    pub threads: usize,
    /// The most bytes to write to flash in a second, or `None` for no limit.
    pub write_limit: Option<usize>,
}

impl Default for FlashSettings {
    fn default() -> Self {
        Self {
            files: Vec::new(),
            page_bytes: 64 * MB,
            write_buffer_bytes: 4 * MB,
            threads: 8,
            write_limit: None,
        }
    }
}

impl FlashSettings {
    /// Returns how many bytes may wait to be written to flash, when `-m` is `memory_bytes`.
    pub fn queue_bytes(&self, memory_bytes: usize) -> usize {
        (memory_bytes / QUEUE_DIVISOR / MB * MB).clamp(MB, self.write_buffer_bytes)
    }

    /// Returns how much of `memory_bytes` is set aside for the write buffers. Nothing is set aside
    /// without flash, or from a store of less than 16 MB.
    pub(in crate::config) fn reserved_bytes(&self, memory_bytes: usize) -> usize {
        let is_taken = !self.files.is_empty() && memory_bytes >= QUEUE_DIVISOR * MB;
        usize::from(is_taken) * self.queue_bytes(memory_bytes)
    }
}

/// The flash settings that the `extstore` command can change. `docs/configuration.md` describes
/// them under their `ext_` names.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashPolicy {
    pub min_value_bytes: u32,
    /// One read in this many moves its value back into memory. 0 leaves values on flash however
    /// often they are read.
    pub recache_rate: u32,
    /// The number of segments to keep free. With `None`, it is derived from the number of segments.
    pub compact_under: Option<u32>,
    /// A segment is compacted only if the fraction of it that is live data is below this ratio.
    pub max_live_ratio: f64,
    pub drop_unread: bool,
}

impl Default for FlashPolicy {
    fn default() -> Self {
        Self {
            min_value_bytes: 512,
            recache_rate: 2000,
            compact_under: None,
            max_live_ratio: 0.8,
            drop_unread: false,
        }
    }
}

/// Returns the rows for the flash tier.
#[rustfmt::skip]
pub(super) fn settings() -> Vec<Setting> {
    vec![
        extended("ext_path", "Keep values that do not fit in memory in this file, as in `/data/cache:64G`; may be repeated")
            .value("FILE:SIZE", FlashFile::parse, |to, file| to.config.flash.files.push(file))
            .adds_up()
            .shows_privately("ext_path", |c| {
                let files = c.flash.files.iter().map(|it| format!("{}:{}m", it.path.display(), it.bytes >> 20));
                files.collect::<Vec<_>>().join(",")
            }),
        extended("ext_item_size", "The shortest value that goes to flash")
            .integer("BYTES", 0..=u32::MAX, |to, bytes| to.config.store.policy.flash.min_value_bytes = bytes)
            .shows_live("ext_item_size", |live| live.policy.flash.min_value_bytes),
        extended("ext_write_limit", "The most megabytes a second to write to flash; values beyond that are evicted. 0 is no limit")
            .value("MB", |text| megabytes(text, 0), |to, bytes| to.config.flash.write_limit = Some(bytes).filter(|&it| it > 0))
            .shows("ext_write_limit", |c| c.flash.write_limit.unwrap_or(0)),
        extended("ext_page_size", "The largest segment, which is the unit of compaction and eviction")
            .value("MB", |text| megabytes(text, 1), |to, bytes| to.config.flash.page_bytes = bytes)
            .shows("ext_page_size", |c| c.flash.page_bytes / MB),
        extended("ext_wbuf_size", "Memory for values on their way to flash; it is part of `-m`, and at most a sixteenth")
            .value("MB", |text| megabytes(text, 1), |to, bytes| to.write_buffer_bytes = Some(bytes))
            .default("1 for four threads, at least 4")
            .shows("ext_wbuf_size", |c| c.flash.write_buffer_bytes),
        extended("ext_threads", "Threads that read from flash under epoll; io_uring needs none")
            .integer("N", 1..=1024, |to, threads| to.config.flash.threads = threads)
            .shows("ext_threads", |c| c.flash.threads),
        extended("ext_recache_rate", "Move a value back into memory on one read in N, as well as values that are read often; 0 never moves a value back")
            .integer("N", 0..=u32::MAX, |to, rate| to.config.store.policy.flash.recache_rate = rate)
            .shows_live("ext_recache_rate", |live| live.policy.flash.recache_rate),
        extended("ext_compact_under", "The number of segments to keep free, at least 3; 0 means 1% of all segments")
            .integer("N", 0..=u32::MAX, |to, free| to.config.store.policy.flash.compact_under = Some(free).filter(|&it| it > 0))
            .shows_live("ext_compact_under", |live| live.policy.flash.compact_under.unwrap_or(0)),
        extended("ext_max_frag", "Compact a segment only if its share of live data is below this, and below 0.9; if no segment qualifies, evict the oldest low-ranked values")
            .value("SHARE", share, set_max_live_ratio)
            .lenient(Digits::Decimal)
            .shows_live("ext_max_frag", |live| live.policy.flash.max_live_ratio),
        extended("ext_drop_unread", "Have compaction drop the values that have never been read")
            .switch(|to| to.config.store.policy.flash.drop_unread = true)
            .shows_live("ext_drop_unread", |live| live.policy.flash.drop_unread),
    ]
}

/// Sets `ext_max_frag`. memcached accepts any number, so a value outside 0 to 1 is clamped with a
/// warning instead of being refused.
fn set_max_live_ratio(to: &mut ConfigDraft, given: f64) {
    let share = given.clamp(0.0, 1.0);
    if share != given {
        (to.config).warn(format!(
            "-o ext_max_frag={given} is taken as {share}: a share is from 0 to 1"
        ));
    }
    to.config.store.policy.flash.max_live_ratio = share;
}
