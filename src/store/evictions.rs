//! A log of recent evictions, which is kept only while a client watches evictions.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::classes::ClassId;
use crate::sync::lock;

/// The most evictions that the log holds until they are taken. Further evictions are only counted.
const MAX_WAITING: usize = 4096;

/// An item that has been evicted.
pub struct Evicted {
    pub key: Vec<u8>,
    /// Whether the item had been read since it was last written.
    pub fetched: bool,
    /// The time that the item had left to live, or `None` if it had no expiry.
    pub ttl_seconds: Option<u64>,
    pub idle_seconds: u64,
    pub class: ClassId,
    pub value_len: usize,
}

/// The evictions that have not been sent to the watchers yet. Shards add to the log under their own
/// locks, and a watcher takes from the log.
#[derive(Default)]
pub struct EvictionLog {
    enabled: AtomicBool,
    /// The logged evictions, and the number of further evictions that did not fit.
    waiting: Mutex<(Vec<Evicted>, u64)>,
}

impl EvictionLog {
    /// Turns the log on or off. Either change discards the evictions that are waiting.
    pub fn set_enabled(&self, enabled: bool) {
        if self.enabled.swap(enabled, Relaxed) != enabled {
            self.take();
        }
    }

    /// Returns whether any client watches evictions.
    #[inline]
    pub(super) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Logs an eviction for the watchers, or counts it as lost if the log is full.
    pub(super) fn add(&self, eviction: Evicted) {
        let (waiting, lost) = &mut *lock(&self.waiting);
        if waiting.len() < MAX_WAITING {
            waiting.push(eviction);
        } else {
            *lost += 1;
        }
    }

    /// Empties the log. Returns the evictions logged since the last call, and the number that were
    /// lost because the log was full.
    pub fn take(&self) -> (Vec<Evicted>, u64) {
        std::mem::take(&mut *lock(&self.waiting))
    }
}
