//! Where a shard's index and items are, for threads that do not hold its lock.
//!
//! The lock's holder keeps it up to date. Any mix of old and new entries leads somewhere in the
//! arena, and the versions tell a reader whether that was the right place.

#![allow(unsafe_code)]

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use super::loads::Racy;
use super::versions::Versions;
use crate::clock::Expiry;
use crate::store::arena::{Bounds, CACHE_LINE_BYTES, Page};
use crate::store::classes::ClassId;

/// Pages start at multiples of this, which leaves the low bits of their offsets for other uses.
const PAGE_ALIGN_BYTES: u64 = 1 << 16;

/// What readers without the lock know of one shard.
#[repr(C)]
pub struct Directory {
    pub versions: Versions,
    arena: Bounds,
    tables: [Table; 2],
    /// By slot: the page's offset, its prefetch stride, and its class.
    item_pages: Box<[AtomicU64]>,
    flush_at: AtomicU64,
    /// A bit for each class that should hear of its next read.
    unused_classes: AtomicU64,
}

/// One of the two tables of an index.
#[derive(Clone, Copy)]
pub enum TableId {
    Current,
    /// The one that a resize is filling.
    Next,
}

struct Table {
    segment_count: AtomicU32,
    /// The offset of each segment's page, plus its number of buckets. 0 if it has no page.
    segments: Box<[AtomicU64]>,
}

/// A page of items, as the directory has it.
#[derive(Clone, Copy)]
pub struct ItemPage(u64);

impl ItemPage {
    /// Where in the arena the page starts.
    #[inline(always)]
    pub fn offset(self) -> usize {
        (self.0 & !(PAGE_ALIGN_BYTES - 1)) as usize
    }

    /// Three strides from the start of a chunk touch its lines, or the first four, and no others.
    #[inline(always)]
    pub fn stride(self) -> u8 {
        (self.0 >> 8) as u8
    }

    /// The class of its chunks.
    #[inline(always)]
    pub fn class(self) -> ClassId {
        ClassId::from_index(self.0 as u8)
    }
}

/// A table that takes no memory until it is written.
fn zeroed(len: usize) -> Box<[AtomicU64]> {
    const _: () = assert!(align_of::<AtomicU64>() == align_of::<u64>());
    let words = Box::into_raw(vec![0_u64; len].into_boxed_slice());
    // SAFETY: an atomic has the layout of its integer, and the box was the only owner.
    unsafe { Box::from_raw(words as *mut [AtomicU64]) }
}

impl Directory {
    /// For a shard that never has more than `pages` pages of items, or of index.
    pub fn new(arena: Bounds, pages: usize) -> Self {
        let table = || Table {
            segment_count: AtomicU32::new(0),
            segments: zeroed(pages),
        };
        Self {
            versions: Versions::new(),
            arena,
            tables: [table(), table()],
            item_pages: zeroed(pages),
            flush_at: AtomicU64::new(Expiry::NEVER.to_bits()),
            unused_classes: AtomicU64::new(0),
        }
    }

    /// The arena from `offset` on.
    #[inline(always)]
    pub fn at(&self, offset: usize) -> Racy<'_> {
        Racy::new(&self.arena, offset)
    }

    /// The offset and the number of buckets of the segment that `choose` picks, given how many the
    /// table has. `None` if that has no page.
    #[inline(always)]
    pub fn segment(
        &self,
        table: TableId,
        choose: impl FnOnce(usize) -> usize,
    ) -> Option<(usize, usize)> {
        let table = &self.tables[table as usize];
        let number = choose(table.segment_count.load(Relaxed) as usize);
        let entry = table.segments.get(number)?.load(Relaxed);
        let buckets = entry % PAGE_ALIGN_BYTES;
        (buckets != 0).then_some(((entry - buckets) as usize, buckets as usize))
    }

    /// Whether the table has any segments.
    #[inline(always)]
    pub fn has_table(&self, table: TableId) -> bool {
        self.tables[table as usize].segment_count.load(Relaxed) != 0
    }

    /// Each segment comes as its page and its number of buckets.
    pub fn set_table<'a>(
        &self,
        table: TableId,
        segments: impl ExactSizeIterator<Item = Option<(&'a Page, usize)>>,
    ) {
        let table = &self.tables[table as usize];
        table.segment_count.store(segments.len() as u32, Relaxed);
        // This is the one that a reader picks from a table without segments.
        table.segments[0].store(0, Relaxed);
        for (number, segment) in segments.enumerate() {
            let entry = segment.map_or(0, |(page, buckets)| page.offset() + buckets);
            table.segments[number].store(entry as u64, Relaxed);
        }
    }

    /// The page that is in the slot, or last was.
    #[inline(always)]
    pub fn item_page(&self, slot: usize) -> Option<ItemPage> {
        Some(ItemPage(self.item_pages.get(slot)?.load(Relaxed)))
    }

    /// It needs no change of a version, since no entry of the index leads to a vacant slot.
    pub fn set_item_page(&self, slot: usize, page: &Page, class: ClassId, chunk_bytes: usize) {
        let stride = ((chunk_bytes - 1) / 3).min(CACHE_LINE_BYTES);
        let entry = page.offset() | stride << 8 | class.index();
        self.item_pages[slot].store(entry as u64, Relaxed);
    }

    /// When a delayed flush is due. It stays set until the shard has carried that out.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        Expiry::from_bits(self.flush_at.load(Relaxed))
    }

    /// The caller has begun a change of every version.
    pub fn set_flush_at(&self, when: Expiry) {
        self.flush_at.store(when.to_bits(), Relaxed);
    }

    /// Whether the class has had no read or write in this epoch of its flow.
    #[inline(always)]
    pub fn is_unused(&self, class: ClassId) -> bool {
        self.unused_classes.load(Relaxed) & 1 << class.index() != 0
    }

    /// Starts an epoch.
    pub fn set_all_unused(&self) {
        self.unused_classes.store(u64::MAX, Relaxed);
    }

    /// Spares readers from reporting more hits in the class in this epoch.
    pub fn set_used(&self, class: ClassId) {
        let others = self.unused_classes.load(Relaxed) & !(1 << class.index());
        self.unused_classes.store(others, Relaxed);
    }
}
