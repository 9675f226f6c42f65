//! The table of a shard's item pages. A page's place in the table is its *slot*, which is the first
//! part of a [`Handle`].
//!
//! A page is never borrowed whole, but only a chunk at a time. So a write cannot stray into the
//! next chunk, and other parts of the page can be lent to connections.

use std::ops::{Index, IndexMut, Range};
use std::sync::Arc;

use slab::Slab;

use crate::clock::Expiry;
use crate::store::arena::{PAGE_BYTES, Page};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Chunk, HEADER_BYTES, LARGE_HEAD_BYTES};
use crate::store::racy::{Directory, MarkCell, MarkCells, PageLayout, Racy};
use crate::store::rank::Mark;

/// The length of the header at the start of every extent of a large page.
pub const EXTENT_HEADER_BYTES: usize = 16;

/// A shard's pages, by slot.
pub struct Pages {
    slots: Slab<SlabPage>,
    directory: Arc<Directory>,
    next_serial: u64,
}

/// A page of one class, and the state of its chunks.
pub struct SlabPage {
    pub(super) memory: Page,
    pub(super) class: ClassId,
    serial: u64,
    /// The number of bytes that a handle gives access to: a chunk, or the head of a large item.
    view_bytes: u16,
    /// The distance between two chunks or blocks, in bytes.
    chunk_bytes: u16,
    /// The offset of an item in its chunk or block. In the large class, an extent's header comes
    /// first.
    item_at: u16,
    /// The position of the page's array among all marks of the store. It is empty in the large
    /// class.
    pub(super) marks: Range<usize>,
    pub(super) chunks: usize,
    pub(super) used_chunks: usize,
    /// The number of chunks that have ever been given out. Chunks are given out in order at first,
    /// so the bytes of the later chunks mean nothing.
    pub(super) cut_chunks: usize,
    pub(super) first_free: Option<Handle>,
    /// The number of extents that connections are using. The page cannot leave its class while it
    /// has any.
    pub(super) pinned_extents: usize,
    /// Whether the page is being emptied, and so gives out no chunks.
    pub(super) draining: bool,
    pub(super) earliest_expiry: Expiry,
}

impl Pages {
    /// Creates an empty table, which will publish the layout of each new page in `directory`.
    pub fn new(directory: Arc<Directory>) -> Self {
        let slots = Slab::new();
        Self {
            slots,
            directory,
            next_serial: 0,
        }
    }

    /// Returns the chunk of a small item, or the head of a large item.
    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        let page = &self[handle.slot()];
        Chunk(page.memory.bytes(page.offset_of(handle), page.view_bytes()))
    }

    /// Like [`Self::chunk`], for writing.
    #[inline(always)]
    pub fn chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        let page = &mut self[handle.slot()];
        Chunk((page.memory).bytes_mut(page.offset_of(handle), page.view_bytes()))
    }

    /// Returns only the part of the header that every item has, which needs fewer bounds checks.
    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Chunk<&[u8]> {
        let page = &self[handle.slot()];
        Chunk(page.memory.bytes(page.offset_of(handle), HEADER_BYTES))
    }

    /// Returns a page together with every mark of the store.
    #[inline(always)]
    pub fn with_marks(&mut self, slot: usize) -> (&mut SlabPage, &[MarkCell]) {
        (&mut self.slots[slot], self.directory.marks())
    }

    /// Returns the chunk as a reader without the lock sees it.
    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        let page = &self[handle.slot()];
        (self.directory).at(page.memory.offset() + page.offset_of(handle))
    }

    /// Returns the marks in a range that has been given to a page.
    #[inline(always)]
    pub fn marks(&self, range: Range<usize>) -> &[MarkCell] {
        &self.directory.marks()[range]
    }

    /// Returns every mark of the store.
    #[inline(always)]
    pub fn all_marks(&self) -> &MarkCells {
        self.directory.marks()
    }

    /// Returns the mark of a small item's chunk, or `None` in the large class.
    #[inline(always)]
    pub fn mark_of(&self, item: Handle) -> Option<&MarkCell> {
        let marks = &self[item.slot()].marks;
        (!marks.is_empty()).then(|| &self.directory.marks()[marks.start + item.chunk()])
    }

    /// Copies the page's marks to another array, and returns the old array. The caller must have
    /// begun a change of every version.
    pub fn move_marks(&mut self, slot: usize, to: Range<usize>) -> Range<usize> {
        let from = std::mem::replace(&mut self[slot].marks, to.clone());
        (self.marks(to).iter().zip(self.marks(from.clone())))
            .for_each(|(to, from)| to.set(from.get()));
        self.publish(slot);
        from
    }

    fn publish(&self, slot: usize) {
        let page = &self[slot];
        let layout = PageLayout {
            class: page.class,
            first_item_at: page.memory.offset() + usize::from(page.item_at),
            chunk_bytes: page.chunk_bytes.into(),
            first_mark: page.marks.start,
        };
        self.directory.set_item_page(slot, layout);
    }

    /// Copies `len` bytes from one page to another. `from` and `to` are each a slot and an offset.
    pub fn copy(&mut self, from: (usize, usize), to: (usize, usize), len: usize) {
        let (source, target) =
            (self.slots.get2_mut(from.0, to.0)).expect("a draining page gives out no room");
        (target.memory.bytes_mut(to.1, len)).copy_from_slice(source.memory.bytes(from.1, len));
    }

    /// Returns the page in the slot, if there is one.
    pub fn get(&self, slot: usize) -> Option<&SlabPage> {
        self.slots.get(slot)
    }

    /// Returns every page with its slot.
    pub fn iter(&self) -> impl Iterator<Item = (usize, &SlabPage)> {
        self.slots.iter()
    }

    /// Returns the number of pages.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Returns a number that is above every slot in use.
    pub fn slot_bound(&self) -> usize {
        self.slots.capacity()
    }

    /// Adds a page and returns its slot. The page starts out draining. An empty range of `marks`
    /// means that the page is of the large class.
    pub fn insert(
        &mut self,
        memory: Page,
        class: ClassId,
        chunk_bytes: usize,
        marks: Range<usize>,
    ) -> usize {
        assert!(
            self.slots.vacant_key() < Handle::MAX_SLOTS,
            "a shard outgrew its handles"
        );
        let (item_at, view_bytes) = match marks.is_empty() {
            true => (EXTENT_HEADER_BYTES, LARGE_HEAD_BYTES),
            false => (0, chunk_bytes),
        };
        self.marks(marks.clone())
            .iter()
            .for_each(|cell| cell.set(Mark::FREE));
        self.next_serial += 1;
        let slot = self.slots.insert(SlabPage {
            serial: self.next_serial,
            memory,
            class,
            view_bytes: view_bytes as u16,
            chunk_bytes: chunk_bytes.try_into().expect("a chunk is at most 16 KB"),
            item_at: item_at as u16,
            marks,
            chunks: PAGE_BYTES / chunk_bytes,
            used_chunks: 0,
            cut_chunks: 0,
            first_free: None,
            pinned_extents: 0,
            draining: true,
            earliest_expiry: Expiry::NEVER,
        });
        self.publish(slot);
        slot
    }

    /// Takes away a page that has nothing pinned, and returns its memory and its array of marks.
    pub fn remove(&mut self, slot: usize) -> (Page, Range<usize>) {
        let page = self.slots.remove(slot);
        assert_eq!(page.pinned_extents, 0, "a page in use was given away");
        (page.memory, page.marks)
    }
}

impl Index<usize> for Pages {
    type Output = SlabPage;

    #[inline(always)]
    fn index(&self, slot: usize) -> &SlabPage {
        &self.slots[slot]
    }
}

impl IndexMut<usize> for Pages {
    #[inline(always)]
    fn index_mut(&mut self, slot: usize) -> &mut SlabPage {
        &mut self.slots[slot]
    }
}

impl SlabPage {
    /// Returns the class of the page's chunks.
    pub fn class(&self) -> ClassId {
        self.class
    }

    /// Returns a number that distinguishes this page from every other page that has had its slot.
    pub fn serial(&self) -> u64 {
        self.serial
    }

    /// Returns a time before which no item of the page expires. That does not hold while the sweep
    /// is in the middle of the page.
    pub fn earliest_expiry(&self) -> Expiry {
        self.earliest_expiry
    }

    /// Returns a chunk of this page, which must be of a small class. This takes fewer instructions
    /// than [`Pages::chunk`].
    #[inline(always)]
    pub(super) fn small_chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        Chunk((self.memory).bytes(handle.chunk() * self.view_bytes(), self.view_bytes()))
    }

    /// Like [`Self::small_chunk`], for writing.
    #[inline(always)]
    pub(super) fn small_chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        Chunk((self.memory).bytes_mut(handle.chunk() * self.view_bytes(), self.view_bytes()))
    }

    /// Returns the offset of an item in the page, in bytes.
    #[inline(always)]
    pub(super) fn offset_of(&self, item: Handle) -> usize {
        usize::from(self.item_at) + item.chunk() * usize::from(self.chunk_bytes)
    }

    /// Returns the length of a chunk's view. The assertion tells the compiler the least length, so
    /// that it can leave out the bounds check for each field of the header.
    #[inline(always)]
    fn view_bytes(&self) -> usize {
        let bytes = usize::from(self.view_bytes);
        assert!(bytes >= HEADER_BYTES);
        bytes
    }
}
