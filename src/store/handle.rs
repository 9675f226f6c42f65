//! The 32-bit address of a chunk, by which the index refers to an item.

use std::num::NonZeroU32;

/// Where a chunk is in its shard: the slot of its page, and its number in that page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(NonZeroU32);

impl Handle {
    const CHUNK_BITS: u32 = 16;
    /// The most chunks that a page may be cut into.
    pub const MAX_CHUNKS: usize = 1 << Self::CHUNK_BITS;
    /// The most pages that one shard may have.
    pub const MAX_SLOTS: usize = (1 << 15) - 1;

    /// The chunk with this number, in the page at `slot`.
    #[inline]
    pub fn new(slot: usize, chunk: usize) -> Self {
        let raw = ((slot + 1) << Self::CHUNK_BITS) | chunk;
        Self::from_raw(raw as u32).expect("slots are counted from 1")
    }

    /// The chunk that lies `count` further on in the same page.
    #[inline(always)]
    pub fn plus(self, count: usize) -> Self {
        Self(self.0.saturating_add(count as u32))
    }

    /// The reverse of [`Self::raw`]. The number 0 stands for no handle.
    #[inline]
    pub fn from_raw(raw: u32) -> Option<Self> {
        NonZeroU32::new(raw).map(Self)
    }

    /// The handle as a bucket or a free list stores it.
    #[inline]
    pub fn raw(self) -> u32 {
        self.0.get()
    }

    /// The place of the chunk's page in its shard's table.
    #[inline]
    pub fn slot(self) -> usize {
        ((self.raw() >> Self::CHUNK_BITS) as usize).wrapping_sub(1)
    }

    /// The chunk's number in its page. In the large class, this counts blocks.
    #[inline]
    pub fn chunk(self) -> usize {
        self.raw() as usize % Self::MAX_CHUNKS
    }
}
