//! The view of a whole stored item, including its value, under the shard's lock.

use super::classes::ClassId;
use super::handle::Handle;
use super::item::{Attributes, Chunk};
use super::queue::LruQueue;
use super::racy::Racy;
use super::rank::{EvictionState, Mark, Rank, Ranking};
use super::slabs::Slabs;
use super::tier::Stub;
use crate::clock::Now;
use crate::compress::{BlockHeader, Damaged, Dictionaries};

/// A stored item, borrowed while its shard is locked.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    chunk: Chunk<&'a [u8]>,
    handle: Handle,
    slabs: &'a Slabs,
}

impl<'a> Item<'a> {
    /// Returns the view of the item at `handle`.
    #[inline]
    pub(super) fn new(slabs: &'a Slabs, handle: Handle) -> Self {
        let chunk = slabs.chunk(handle);
        Self {
            chunk,
            handle,
            slabs,
        }
    }

    /// Returns whether the item's value is in extents rather than in its chunk.
    #[inline]
    pub(super) fn is_large(self) -> bool {
        self.chunk.is_large()
    }

    /// Returns the location of the item's value, if the value is in the lower tier.
    #[inline]
    pub fn stub(self) -> Option<Stub> {
        self.chunk.stub()
    }

    /// Returns whether the item has expired.
    #[inline]
    pub(super) fn has_expired(self, now: Now) -> bool {
        self.chunk.has_expired(now)
    }

    /// Returns the item's key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.chunk.key()
    }

    /// Returns the item's chunk in the form in which a lock-free reader sees it.
    #[inline]
    pub(super) fn memory(self) -> Racy<'a> {
        self.slabs.racy(self.handle)
    }

    /// Returns the client's flags.
    #[inline]
    pub fn flags(self) -> u32 {
        self.chunk.flags()
    }

    /// Returns the CAS value.
    #[inline]
    pub fn cas(self) -> u64 {
        self.chunk.cas()
    }

    /// Returns the flags, CAS value, expiry and state together.
    #[inline]
    pub fn attributes(self) -> Attributes {
        self.chunk.attributes()
    }

    /// Returns the header of the item's compressed block, if its value is compressed.
    #[inline]
    pub fn block_header(self) -> Option<BlockHeader> {
        self.chunk.block_header()
    }

    /// Returns the dictionaries of the item's store.
    #[inline]
    pub fn dictionaries(self) -> &'a Dictionaries {
        self.slabs.dictionaries()
    }

    /// Returns the length of the value as it is stored, in memory or in the lower tier. For a
    /// compressed value, this is the compressed length.
    #[inline]
    pub fn stored_len(self) -> usize {
        self.chunk.stored_len()
    }

    /// Returns the length of the value as its client wrote it.
    #[inline]
    pub fn value_len(self) -> usize {
        self.chunk.value_len()
    }

    /// Returns the bytes of header, key and plain value, wherever and however the value is stored.
    pub fn item_bytes(self) -> usize {
        self.attributes().header_bytes() + self.chunk.key_len() + self.value_len()
    }

    /// Returns what the item adds to the `bytes` stat, which leaves out a value that is on flash.
    pub fn memory_bytes(self) -> usize {
        self.chunk.item_bytes()
    }

    /// Returns the class in which the item is stored.
    #[inline]
    pub fn class(self) -> ClassId {
        self.slabs.class_of(self.handle)
    }

    /// Returns the item's mark, which says how often and when the item was used.
    #[inline]
    pub(super) fn mark(self) -> Mark {
        self.slabs.mark(self.handle)
    }

    /// Returns the store's ranking, which turns a mark into a rank or an idle time.
    #[inline]
    pub(super) fn ranking(self) -> &'a Ranking {
        self.slabs.ranking()
    }

    /// Returns the item's rank, computed for the bytes that it takes up in memory.
    pub(super) fn rank(self, now: Now) -> Rank {
        self.rank_for(self.slabs.taken_bytes(self.handle), now)
    }

    /// Returns the item's rank, computed for the bytes that it takes up in the lower tier.
    pub(super) fn rank_in_tier(self, now: Now) -> Rank {
        self.rank_for(
            self.item_bytes() - self.value_len() + self.stored_len(),
            now,
        )
    }

    fn rank_for(self, bytes: usize, now: Now) -> Rank {
        self.ranking()
            .rank(self.mark(), bytes, self.ranking().tick(now))
    }

    /// Returns the queue under which `stats items` counts the item.
    pub fn queue(self, now: Now) -> LruQueue {
        self.ranking().queue(self.mark(), self.ranking().tick(now))
    }

    /// Returns whether the item has been read since it was written.
    pub fn fetched(self) -> bool {
        self.eviction_state().fetched
    }

    /// Returns the item's record of reads, which a copy of the item in another store keeps.
    #[inline]
    pub fn eviction_state(self) -> EvictionState {
        self.mark().state()
    }

    /// Returns the seconds since the item was last written or read.
    pub fn idle_seconds(self, now: Now) -> u64 {
        self.ranking().idle_seconds(self.mark(), now)
    }

    /// Calls `visit` with the pieces of the value as it is stored. The value must be in memory.
    pub(super) fn visit_stored<T>(self, visit: impl FnOnce(&[&[u8]]) -> T) -> T {
        match self.chunk.is_large() {
            true => visit(&Vec::from_iter(self.slabs.large_value(self.handle))),
            false => visit(&[self.bytes_in_chunk()]),
        }
    }

    #[inline(always)]
    fn bytes_in_chunk(self) -> &'a [u8] {
        assert!(!self.chunk.is_stub(), "the value is not in memory");
        &self.chunk.0[self.chunk.value_at()..][..self.stored_len()]
    }

    /// Appends the value as it is stored to `out`. The value must be in memory.
    #[inline(always)]
    pub fn copy_stored(self, out: &mut Vec<u8>) {
        if !self.chunk.is_large() {
            out.extend_from_slice(self.bytes_in_chunk());
        } else {
            out.reserve(self.value_len());
            (self.slabs.large_value(self.handle)).for_each(|piece| out.extend_from_slice(piece));
        }
    }

    /// Appends the plain value to `out`. The value must be in memory.
    pub fn copy_value(self, out: &mut Vec<u8>) -> Result<(), Damaged> {
        match self.block_header() {
            Some(_) => self.expand(None, |plain| out.extend_from_slice(plain)),
            None => {
                self.copy_stored(out);
                Ok(())
            }
        }
    }

    /// Expands a compressed item's value, and calls `read` with the plain value. If the item is a
    /// stub, `loaded` must be its block, as read from the lower tier.
    pub fn expand<T>(
        self,
        loaded: Option<&[u8]>,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<T, Damaged> {
        let header = self.block_header().expect("the value is compressed");
        let copy = |buffer: &mut Vec<u8>| {
            buffer.extend_from_slice(loaded.unwrap_or_else(|| self.bytes_in_chunk()));
            true
        };
        self.dictionaries().expand(header, copy, read)
    }
}
