//! The prefix flushes that are under way in a store with an observer.
//!
//! A flush is recorded as it begins, and that one record removes its keys from a copy. But until the walk
//! comes to a key, the copy can get the key's old value again: from a touch, an append or a move on flash,
//! or from a snapshot. Such a key is *repeated*. Only for a repeated key is it recorded that the walk
//! has removed the key, or that the key has been evicted before the walk came.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use foldhash::HashSet;

use crate::clock::Now;
use crate::sync::{Padded, lock};

/// Whoever records the absence of a key.
pub trait AbsenceLog: Send + Sync {
    /// It is called under the lock of the key's shard, which has this number.
    fn record_absence(&self, shard: usize, key: &[u8], now: Now);
}

/// One flush, as one shard sees it.
struct Watch {
    /// Its address tells the flush from any other.
    prefix: Arc<[u8]>,
    repeated: HashSet<Box<[u8]>>,
    log: Arc<dyn AbsenceLog>,
}

/// Every flush that is under way.
pub struct PrefixFlushes {
    under_way: AtomicUsize,
    by_shard: Box<[Padded<Mutex<Vec<Watch>>>]>,
}

/// One flush, which is under way until its walk drops this.
pub struct PrefixFlush {
    flushes: Arc<PrefixFlushes>,
    prefix: Arc<[u8]>,
}

impl PrefixFlushes {
    /// For so many shards.
    pub fn new(shards: usize) -> Self {
        Self {
            under_way: AtomicUsize::new(0),
            by_shard: (0..shards).map(|_| Padded::default()).collect(),
        }
    }

    /// It must come before the flush is recorded, so that whatever follows that record sees it.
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

    /// Notes that a copy has been given the item of a key in this locked shard. If the copy was given a
    /// record, this must follow that record.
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

    /// Whether any flush is under way.
    #[inline(always)]
    pub fn any(&self) -> bool {
        self.under_way.load(Relaxed) > 0
    }

    /// Hears that the item of a key in this locked shard has been flushed, evicted or lost, and has that
    /// recorded if the key is repeated.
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
