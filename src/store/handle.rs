//! The 32-bit address of a chunk, by which the index refers to an item.

use std::num::NonZeroU32;

/// The address of a chunk within its shard. It consists of the page's *slot*, which is the page's
/// position in the shard's table of pages, and the chunk's number in that page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Handle(NonZeroU32);

impl Handle {
    const CHUNK_BITS: u32 = 16;
    /// The most chunks that a page may be cut into.
    pub const MAX_CHUNKS: usize = 1 << Self::CHUNK_BITS;
    /// The most pages that one shard may have.
    pub const MAX_SLOTS: usize = (1 << 15) - 1;

    /// Returns the handle of chunk number `chunk` in the page at `slot`.
    #[inline]
    pub fn new(slot: usize, chunk: usize) -> Self {
        let raw = ((slot + 1) << Self::CHUNK_BITS) | chunk;
        Self::from_raw(raw as u32).expect("slots are counted from 1")
    }

    /// Returns the handle of the chunk that lies `count` chunks further on in the same page.
    #[inline(always)]
    pub fn plus(self, count: usize) -> Self {
        Self(self.0.saturating_add(count as u32))
    }

    /// Converts the result of [`Self::raw`] back to a handle. Returns `None` for 0, which stands
    /// for no handle.
    #[inline]
    pub fn from_raw(raw: u32) -> Option<Self> {
        NonZeroU32::new(raw).map(Self)
    }

    /// Returns the handle as the number that a bucket or a free list stores.
    #[inline]
    pub fn raw(self) -> u32 {
        self.0.get()
    }

    /// Returns the position of the chunk's page in its shard's table of pages.
    #[inline]
    pub fn slot(self) -> usize {
        ((self.raw() >> Self::CHUNK_BITS) as usize).wrapping_sub(1)
    }

    /// Returns the chunk's number in its page. In the large class, this is the number of a block.
    #[inline]
    pub fn chunk(self) -> usize {
        self.raw() as usize % Self::MAX_CHUNKS
    }
}
