//! The 32-bit address of a chunk, by which the index and the queues refer to it.

use std::num::NonZeroU32;

use super::arena::PAGE_BYTES;

/// Chunks start at multiples of this.
pub const ALIGN_BYTES: usize = 8;

/// Where a chunk is in its shard: the page's slot, and the offset in the page.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Handle(NonZeroU32);

impl Handle {
    const OFFSET_BITS: u32 = (PAGE_BYTES / ALIGN_BYTES).ilog2();
    /// Pages that one shard can address.
    pub const MAX_SLOTS: usize = (1 << (32 - Self::OFFSET_BITS)) - 1;

    /// The chunk at `offset` in the page at `slot`.
    pub fn new(slot: usize, offset: usize) -> Self {
        let raw = ((slot + 1) << Self::OFFSET_BITS) | (offset / ALIGN_BYTES);
        Self::from_raw(raw as u32).expect("slots are counted from 1")
    }

    /// Takes back [`Self::raw`]. 0 stands for none.
    #[inline]
    pub fn from_raw(raw: u32) -> Option<Self> {
        NonZeroU32::new(raw).map(Self)
    }

    /// As it is stored in a link or a bucket.
    #[inline]
    pub fn raw(self) -> u32 {
        self.0.get()
    }

    /// The page's place in its shard's table.
    #[inline]
    pub fn slot(self) -> usize {
        ((self.raw() >> Self::OFFSET_BITS) as usize).wrapping_sub(1)
    }

    /// In bytes, from the start of the page.
    #[inline]
    pub fn offset(self) -> usize {
        (self.raw() as usize * ALIGN_BYTES) % PAGE_BYTES
    }
}
