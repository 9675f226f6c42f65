//! Large values on their way to and from clients, and the share of the memory that they may hold.
//!
//! Memory is *in transfer* while it holds an unfinished upload, or a dead item that readers have
//! pinned. The cache cannot use it, and cannot evict it.
//!
//! An upload may take more memory only while all that it lacks would fit in the share. So the one
//! that took some last can always finish, and uploads never wait for each other in a circle.
//!
//! One small pinned value also keeps its whole page in the large class. While a flush, a page move or a
//! lowered limit wants such a page, the page is *blocked*, and blocked pages have the same share.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::arena::PAGE_BYTES;

/// The share is one value of the largest size, and this fraction of the memory limit.
const SHARE_DIVISOR: u64 = 4;

/// The memory in transfer, over all shards.
pub struct Transfers {
    max_value_bytes: usize,
    share_bytes: AtomicUsize,
    bytes: AtomicUsize,
    blocked_pages: AtomicUsize,
    /// Readers of a value, whether or not its item is dead.
    readers: AtomicUsize,
}

/// Whether an upload must keep within the share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    WithinShare,
    /// For one that is about to end, and so holds the memory only for a moment.
    AtOnce,
}

/// What an upload lacks does not fit in the share at present.
pub(super) struct OverShare;

impl Transfers {
    /// With none in transfer.
    pub(super) fn new(limit_bytes: u64, max_value_bytes: usize) -> Self {
        let transfers = Self {
            max_value_bytes,
            share_bytes: AtomicUsize::new(0),
            bytes: AtomicUsize::new(0),
            blocked_pages: AtomicUsize::new(0),
            readers: AtomicUsize::new(0),
        };
        transfers.follow_limit(limit_bytes);
        transfers
    }

    /// Sets the share for this memory limit.
    pub(super) fn follow_limit(&self, limit_bytes: u64) {
        let share_bytes = (limit_bytes / SHARE_DIVISOR) as usize + self.max_value_bytes;
        self.share_bytes.store(share_bytes, Relaxed);
    }

    /// How much may be in transfer.
    pub fn share_bytes(&self) -> usize {
        self.share_bytes.load(Relaxed)
    }

    /// How much is.
    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// By how much the share would be exceeded with `wanted_bytes` more.
    pub fn excess_bytes(&self, wanted_bytes: usize) -> usize {
        (self.bytes().saturating_add(wanted_bytes)).saturating_sub(self.share_bytes())
    }

    /// The bytes of the pages that are blocked.
    pub fn blocked_bytes(&self) -> usize {
        self.blocked_pages.load(Relaxed) * PAGE_BYTES
    }

    /// Replaces one shard's count of blocked pages.
    #[inline]
    pub(super) fn change_blocked_pages(&self, before: usize, after: usize) {
        if before != after {
            self.blocked_pages
                .fetch_add(after.wrapping_sub(before), Relaxed);
        }
    }

    /// Whether no connection is using the store's memory.
    pub fn is_idle(&self) -> bool {
        self.bytes() == 0 && self.readers.load(Relaxed) == 0
    }

    /// Counts `bytes` for an upload that lacks `lacking_bytes` in all, unless it must wait.
    pub(super) fn admit(
        &self,
        bytes: usize,
        lacking_bytes: usize,
        admission: Admission,
    ) -> Result<(), OverShare> {
        let add = |held: usize| {
            let fits = held + lacking_bytes <= self.share_bytes();
            (fits || admission == Admission::AtOnce).then_some(held + bytes)
        };
        let admitted = self.bytes.fetch_update(Relaxed, Relaxed, add);
        admitted.map(drop).map_err(|_| OverShare)
    }

    /// Counts the value of an item that has gone while it is pinned.
    #[inline]
    pub(super) fn add(&self, bytes: usize) {
        if bytes > 0 {
            self.bytes.fetch_add(bytes, Relaxed);
        }
    }

    /// Counts memory that is no longer in transfer.
    pub(super) fn subtract(&self, bytes: usize) {
        if bytes > 0 {
            self.bytes.fetch_sub(bytes, Relaxed);
        }
    }

    /// Counts a pin.
    pub(super) fn add_reader(&self) {
        self.readers.fetch_add(1, Relaxed);
    }

    /// Counts the end of a pin.
    pub(super) fn remove_reader(&self) {
        self.readers.fetch_sub(1, Relaxed);
    }
}
