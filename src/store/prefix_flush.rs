//! The prefix flushes that are under way, which must hear of the keys that their walks will miss.
//!
//! A flush is recorded as it begins, and then each key that its walk removes. In between, a copy can
//! get an old value again: from a touch, an append or a move on flash, or from a snapshot. If that
//! item is evicted before the walk comes to it, the copy would keep it. So such an eviction is recorded.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};

use crate::clock::Now;
use crate::sync::lock;

/// One flush. It is under way for as long as its walk holds it.
pub trait PrefixFlush: Send + Sync {
    /// Hears, under the key's shard's lock, that a live item has been evicted or lost.
    fn note_loss(&self, shard: usize, key: &[u8], now: Now);
}

/// Every flush that is under way in a store with an observer.
#[derive(Default)]
pub struct PrefixFlushes {
    /// Spares evictions the lock. It is cleared by the first one after the last flush has ended.
    any: AtomicBool,
    flushes: Mutex<Vec<Weak<dyn PrefixFlush>>>,
}

impl PrefixFlushes {
    /// It must come before the flush is recorded, so that whatever follows that record sees it.
    pub fn add(&self, flush: &Arc<dyn PrefixFlush>) {
        let mut flushes = lock(&self.flushes);
        flushes.retain(|it| it.strong_count() > 0);
        flushes.push(Arc::downgrade(flush));
        self.any.store(true, Relaxed);
    }

    /// Whether any may be under way.
    #[inline(always)]
    pub fn any(&self) -> bool {
        self.any.load(Relaxed)
    }

    /// Tells each of them that the key's item has been evicted or lost.
    #[cold]
    pub fn note_loss(&self, shard: usize, key: &[u8], now: Now) {
        let mut flushes = lock(&self.flushes);
        flushes.retain(|it| {
            it.upgrade()
                .inspect(|it| it.note_loss(shard, key, now))
                .is_some()
        });
        self.any.store(!flushes.is_empty(), Relaxed);
    }
}
