//! A record of the latest evictions, which is kept only while somebody watches them.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::classes::ClassId;
use crate::sync::lock;

/// Evictions that wait to be taken. Further ones are only counted.
const MAX_WAITING: usize = 4096;

/// An item that has been evicted.
pub struct Evicted {
    pub key: Vec<u8>,
    /// Whether it was ever read.
    pub fetched: bool,
    /// `None` for never.
    pub ttl_seconds: Option<u64>,
    pub idle_seconds: u64,
    pub class: ClassId,
    pub value_len: usize,
}

/// Shards add to it under their locks, and a watcher takes from it.
#[derive(Default)]
pub struct EvictionLog {
    enabled: AtomicBool,
    /// With the number of those that did not fit.
    waiting: Mutex<(Vec<Evicted>, u64)>,
}

impl EvictionLog {
    /// Turning it off forgets what was waiting.
    pub fn set_enabled(&self, enabled: bool) {
        if self.enabled.swap(enabled, Relaxed) != enabled {
            self.take();
        }
    }

    /// Whether anybody watches evictions.
    #[inline]
    pub(super) fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Keeps it for the watchers, or counts it as lost if too many wait.
    pub(super) fn add(&self, eviction: Evicted) {
        let (waiting, lost) = &mut *lock(&self.waiting);
        if waiting.len() < MAX_WAITING {
            waiting.push(eviction);
        } else {
            *lost += 1;
        }
    }

    /// The evictions since the last call, and how many more there were.
    pub fn take(&self) -> (Vec<Evicted>, u64) {
        std::mem::take(&mut *lock(&self.waiting))
    }
}
