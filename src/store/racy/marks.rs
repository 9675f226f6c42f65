//! The memory of the marks, which readers write without a lock.
//!
//! A reader can be descheduled between its validation and its write of a mark. By then the chunk
//! may hold another item, or its page may have gone to another shard. So marks have a mapping of
//! their own, which never holds anything else. Such a *late write* can then only give one item a
//! wrong rank, or put a mark on a free chunk.

#![allow(unsafe_code)]

use std::ops::Deref;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use bytemuck::cast;
use wide::u32x4;

use super::loads::Racy;
use crate::store::arena::ArenaBounds;
use crate::store::rank::Mark;

/// The place of one chunk's mark.
#[repr(transparent)]
pub struct MarkCell(AtomicU32);

impl MarkCell {
    /// Returns the current mark.
    #[inline(always)]
    pub fn get(&self) -> Mark {
        Mark::from_bits(self.0.load(Relaxed))
    }

    /// Replaces the mark. If two threads do so at once, either mark will do.
    #[inline(always)]
    pub fn set(&self, mark: Mark) {
        self.0.store(mark.to_bits(), Relaxed);
    }
}

/// Every mark of a store.
pub struct MarkCells(ArenaBounds);

impl MarkCells {
    /// Views a mapping as marks.
    ///
    /// # Safety
    ///
    /// Nothing may read or write the mapping except through a `MarkCells`.
    pub unsafe fn new(mapping: ArenaBounds) -> Self {
        Self(mapping)
    }

    /// Returns a bit for each of the 16 marks from `first` on, which is set if that mark is the last
    /// of a run of equal marks. Readers may be writing those marks, so the result is only a hint.
    ///
    /// The 16th mark always ends a run. Comparing it with the next mark would load another cache
    /// line, which has not been prefetched.
    #[inline(always)]
    pub fn run_ends_from(&self, first: usize) -> u32 {
        const BYTES: usize = size_of::<MarkCell>();
        let memory = Racy::new(&self.0, first * BYTES);
        let four_at = |mark: usize| cast::<_, u32x4>(memory.sixteen((mark * BYTES) as u16));
        let same = |mark: usize| four_at(mark).simd_eq(four_at(mark + 1)).to_bitmask() << mark;
        !(same(0) | same(4) | same(8) | same(11)) & 0xffff
    }
}

impl Deref for MarkCells {
    type Target = [MarkCell];

    #[inline(always)]
    fn deref(&self) -> &[MarkCell] {
        let (start, len) = (self.0.address(0), self.0.len() / size_of::<MarkCell>());
        // SAFETY: the mapping is aligned, starts out zeroed and lives as long as its bounds. By the
        // promise made to `new`, every access to it is atomic.
        unsafe { std::slice::from_raw_parts(start.cast(), len) }
    }
}
