//! The settings of the flash tier, and the parser of `ext_path`.

use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use super::fields::Config;
use super::values::{MB, megabytes};

/// A smaller file would have too few segments to keep some free.
const MIN_FILE_MEGABYTES: usize = 8;
/// The write buffers take at most this fraction of `-m`.
const QUEUE_DIVISOR: usize = 16;
/// What memcached lets a file be set aside for.
const BUCKETS: [&str; 5] = ["default", "compact", "coldcompact", "lowttl", "old"];

/// One `ext_path`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlashFile {
    pub path: PathBuf,
    pub bytes: u64,
    /// Whether it names one of memcached's buckets, which has no effect.
    pub(super) has_bucket: bool,
}

impl FlashFile {
    /// From `FILE:SIZE`, or `FILE:SIZE:BUCKET`.
    pub(super) fn parse(text: &str) -> Result<Self> {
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

/// What is fixed at start. The tier is on if there are files.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FlashSettings {
    pub files: Vec<FlashFile>,
    /// The limit on the size of a segment.
    pub page_bytes: usize,
    pub write_buffer_bytes: usize,
    /// Those that read for the epoll driver.
    pub threads: usize,
    /// In bytes a second.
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
    /// What may wait to be written, beside a store of this size.
    pub fn queue_bytes(&self, memory_bytes: usize) -> usize {
        (memory_bytes / QUEUE_DIVISOR / MB * MB).clamp(MB, self.write_buffer_bytes)
    }
}

impl Config {
    /// The part of `-m` that the flash tier's write buffers take.
    pub(crate) fn flash_queue_bytes(&self) -> usize {
        let is_taken = !self.flash.files.is_empty() && self.memory_bytes >= QUEUE_DIVISOR * MB;
        usize::from(is_taken) * self.flash.queue_bytes(self.memory_bytes)
    }
}

/// What the `extstore` command can change. `docs/flash.md` explains each field.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FlashPolicy {
    pub min_value_bytes: u32,
    /// 0 leaves values on flash however often they are read.
    pub recache_rate: u32,
    /// The segments to keep free. `None` follows from their number.
    pub compact_under: Option<u32>,
    /// Only a segment with less live data than this share is compacted.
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
