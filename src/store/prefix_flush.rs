//! Tracks the prefix flushes that are under way in a store with an observer.
//!
//! A prefix flush is recorded when it begins, and that single record removes the matching keys from
//! a copy of the store, such as a replica. But until the flush's walk reaches a key, the copy can
//! receive the key's old value again: from a touch, an append, a move on flash or a snapshot. Such
//! a key is *repeated*. When the walk removes a repeated key, or the key is evicted before the walk
//! reaches it, that removal is recorded too. The removal of any other key needs no record.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use crate::clock::Now;
use crate::sync::{Padded, lock};

/// The log in which the removal of a repeated key is recorded.
pub trait AbsenceLog: Send + Sync {
    /// Records that the key has no item. The caller holds the lock of the key's shard, whose number
    /// is `shard`.
    fn record_absence(&self, shard: usize, key: &[u8], now: Now);
}

/// The state of one prefix flush in one shard.
struct Watch {
    /// The prefix that is being flushed. The address of this allocation identifies the flush.
    prefix: Arc<[u8]>,
    repeated: HashSet<Box<[u8]>>,
    log: Arc<dyn AbsenceLog>,
}

/// All prefix flushes that are under way in a store.
pub struct PrefixFlushes {
    under_way: AtomicUsize,
    by_shard: Box<[Padded<Mutex<Vec<Watch>>>]>,
}

/// A guard for one prefix flush. The flush counts as under way until its walk drops the guard.
pub struct PrefixFlush {
    flushes: Arc<PrefixFlushes>,
    prefix: Arc<[u8]>,
}

impl PrefixFlushes {
    /// Creates the tracker for a store with `shards` shards.
    pub fn new(shards: usize) -> Self {
        Self {
            under_way: AtomicUsize::new(0),
            by_shard: (0..shards).map(|_| Padded::default()).collect(),
        }
    }

    /// Starts to track a flush. Call this before the flush is recorded, so that every change that
    /// follows the flush's record is checked against the prefix.
    pub fn begin(self: &Arc<Self>, prefix: &[u8], log: Arc<dyn AbsenceLog>) -> PrefixFlush {
        let prefix: Arc<[u8]> = prefix.into();
        self.under_way.fetch_add(1, Relaxed);
        for watches in &self.by_shard {
            lock(watches).push(Watch {
                prefix: Arc::clone(&prefix),
                repeated: HashSet::default(),
                log: Arc::clone(&log),
            });
        }
        let flushes = Arc::clone(self);
        PrefixFlush { flushes, prefix }
    }

    /// Notes that a copy has been given the key's item. The caller holds the lock of the key's
    /// shard. If the item went to the copy as a recorded change, call this after recording that
    /// change.
    #[inline(always)]
    pub fn note_repeat(&self, shard: usize, key: &[u8]) {
        if self.under_way.load(Relaxed) > 0 {
            self.add_repeated(shard, key);
        }
    }

    #[cold]
    fn add_repeated(&self, shard: usize, key: &[u8]) {
        for watch in lock(&self.by_shard[shard]).iter_mut() {
            if key.starts_with(&watch.prefix) {
                watch.repeated.insert(key.into());
            }
        }
    }

    /// Returns whether any prefix flush is under way.
    #[inline(always)]
    pub fn any(&self) -> bool {
        self.under_way.load(Relaxed) > 0
    }

    /// Notes that the key's item has been flushed, evicted or lost, and records the removal if the
    /// key is repeated. The caller holds the lock of the key's shard.
    #[cold]
    pub fn note_loss(&self, shard: usize, key: &[u8], now: Now) {
        for watch in lock(&self.by_shard[shard]).iter_mut() {
            if watch.repeated.remove(key) {
                watch.log.record_absence(shard, key, now);
            }
        }
    }
}

impl Drop for PrefixFlush {
    fn drop(&mut self) {
        for watches in &self.flushes.by_shard {
            lock(watches).retain(|watch| !Arc::ptr_eq(&watch.prefix, &self.prefix));
        }
        self.flushes.under_way.fetch_sub(1, Relaxed);
    }
}
