//! Says where a shard's index and items are, for threads that do not hold the shard's lock.
//!
//! The holder of the lock keeps the directory up to date. A reader may see any mix of old and new
//! entries. Every such mix leads to some place in the arena, and the versions tell the reader
//! whether that was the right place.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use bytemuck::zeroed_slice_box;

use super::loads::Racy;
use super::marks::{MarkCell, MarkCells};
use super::versions::{Generation, Versions};
use crate::clock::Expiry;
use crate::store::arena::{ArenaBounds, CACHE_LINE_BYTES, Page};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;

/// Pages start at multiples of this, which leaves the low bits of their offsets for other uses.
const PAGE_ALIGN_BYTES: u64 = 1 << 16;

/// What readers without the lock know of one shard.
#[repr(C)]
pub struct Directory {
    pub versions: Versions,
    pub generation: Generation,
    arena: ArenaBounds,
    tables: [SegmentTable; 2],
    marks: MarkCells,
    /// The two words of an [`ItemPage`] for each slot.
    item_pages: Box<[AtomicU64]>,
    flush_at: AtomicU64,
}

/// One of the two tables of an index.
#[derive(Clone, Copy)]
pub enum TableId {
    Current,
    /// The table that a resize is filling.
    Next,
}

struct SegmentTable {
    segment_count: AtomicU32,
    /// For each segment, the offset of its page plus its number of buckets, or 0 if the segment has
    /// no page.
    segments: Box<[AtomicU64]>,
}

/// Where the chunks and the marks of a page of items are.
pub struct PageLayout {
    pub class: ClassId,
    /// The offset in the arena of the item in the page's first chunk.
    pub first_item_at: usize,
    pub chunk_bytes: usize,
    /// The number of the first chunk's mark. A page of the large class has no marks.
    pub first_mark: usize,
}

/// A [`PageLayout`] as the directory has it, packed into two words.
#[derive(Clone, Copy)]
pub struct ItemPage([u64; 2]);

impl ItemPage {
    fn new(layout: PageLayout) -> Self {
        let stride = ((layout.chunk_bytes - 1) / 3).min(CACHE_LINE_BYTES);
        Self([
            (layout.first_item_at << 16 | layout.chunk_bytes) as u64,
            (layout.first_mark << 16 | stride << 8 | layout.class.index()) as u64,
        ])
    }

    /// Returns the offset in the arena of an item of this page.
    #[inline(always)]
    pub fn offset_of(self, item: Handle) -> usize {
        (self.0[0] >> 16) as usize + item.chunk() * usize::from(self.0[0] as u16)
    }

    /// Returns the distance between the prefetches that load a chunk, in bytes. Prefetches at 0 to
    /// 3 strides from a chunk's start touch all of the chunk's cache lines, up to the first four,
    /// and no line outside the chunk.
    #[inline(always)]
    pub fn stride(self) -> u8 {
        (self.0[1] >> 8) as u8
    }

    /// Returns the class of the page's chunks.
    #[inline(always)]
    pub fn class(self) -> ClassId {
        ClassId::from_index(self.0[1] as u8)
    }
}

impl Directory {
    /// Creates the directory of a shard that never has more than `pages` pages of items, nor more
    /// than `pages` pages in a table of its index.
    pub fn new(arena: ArenaBounds, marks: MarkCells, pages: usize) -> Self {
        let table = || SegmentTable {
            segment_count: AtomicU32::new(0),
            segments: zeroed_slice_box(pages),
        };
        Self {
            versions: Versions::new(),
            generation: Generation::default(),
            arena,
            tables: [table(), table()],
            marks,
            item_pages: zeroed_slice_box(2 * pages),
            flush_at: AtomicU64::new(Expiry::NEVER.to_bits()),
        }
    }

    /// Returns the place at `offset` in the arena.
    #[inline(always)]
    pub fn at(&self, offset: usize) -> Racy<'_> {
        Racy::new(&self.arena, offset)
    }

    /// Returns a segment's offset in the arena and its number of buckets, or `None` if the segment
    /// has no page. `choose` is given the table's number of segments, and picks the segment.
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

    /// Returns whether the table has any segments.
    #[inline(always)]
    pub fn has_table(&self, table: TableId) -> bool {
        self.tables[table as usize].segment_count.load(Relaxed) != 0
    }

    /// Publishes a table of the index. Each segment is given as its page and its number of buckets.
    /// The caller must have begun a change of every version.
    pub fn set_table<'a>(
        &self,
        table: TableId,
        segments: impl ExactSizeIterator<Item = Option<(&'a Page, usize)>>,
    ) {
        let table = &self.tables[table as usize];
        table.segment_count.store(segments.len() as u32, Relaxed);
        // A reader picks segment 0 even from a table without segments, so that entry must not keep
        // an old page.
        table.segments[0].store(0, Relaxed);
        for (number, segment) in segments.enumerate() {
            let entry = segment.map_or(0, |(page, buckets)| page.offset() + buckets);
            table.segments[number].store(entry as u64, Relaxed);
        }
        self.generation.advance();
    }

    /// Returns the layout of the page that is in the slot, or that was there last.
    #[inline(always)]
    pub fn item_page(&self, slot: usize) -> Option<ItemPage> {
        let [first, second] = self.item_pages.as_chunks().0.get(slot)?;
        Some(ItemPage([first.load(Relaxed), second.load(Relaxed)]))
    }

    /// Publishes the layout of the page in a slot. If the slot was vacant, no version needs to
    /// change, because no entry of the index leads there.
    pub fn set_item_page(&self, slot: usize, layout: PageLayout) {
        let words = self.item_pages[2 * slot..]
            .iter()
            .zip(ItemPage::new(layout).0);
        words.for_each(|(place, word)| place.store(word, Relaxed));
    }

    /// Returns every mark of the store.
    #[inline(always)]
    pub fn marks(&self) -> &MarkCells {
        &self.marks
    }

    /// Returns the mark of a small item of the page. For a large item, the result is the mark of
    /// some unrelated chunk.
    #[inline(always)]
    pub fn mark_of(&self, page: ItemPage, item: Handle) -> Option<&MarkCell> {
        self.marks.get((page.0[1] >> 16) as usize + item.chunk())
    }

    /// Returns the time at which a delayed flush is due. The time stays set until the shard has
    /// carried out the flush.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        Expiry::from_bits(self.flush_at.load(Relaxed))
    }

    /// Sets the time of the delayed flush. The caller must have begun a change of every version.
    pub fn set_flush_at(&self, when: Expiry) {
        self.flush_at.store(when.to_bits(), Relaxed);
    }
}
