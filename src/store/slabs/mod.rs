//! One shard's item memory: pages, each of one class, and the room that they give out.
//!
//! An item of up to 16 KB takes one of its class's `chunks`. A larger one takes a chain of `extents`
//! in the last class, whose "chunks" are 512-byte blocks. `pins` lends those to connections.

mod chunks;
mod extent;
mod extents;
#[cfg(any(test, feature = "internals"))]
mod integrity;
mod pages;
mod pins;

use std::sync::Arc;

use self::chunks::Chunks;
use self::extent::{Extent, State};
pub use self::extents::blocks_for;
use self::extents::{Extents, Piece};
use self::pages::{Pages, SlabPage};
use self::pins::Pins;
pub use self::pins::{MAX_UPLOAD_PIECES, Pinned, Upload};
use super::arena::{PAGE_BYTES, Page, prefetch};
use super::classes::{ClassId, Classes};
use super::handle::Handle;
use super::item::{Chunk, Kind, LARGE_HEAD_BYTES};
use super::racy::{Directory, Racy};
use crate::clock::Expiry;

/// The pages of one shard, and which parts of them are in use.
pub struct Slabs {
    classes: Classes,
    pages: Pages,
    /// By class.
    page_counts: Vec<usize>,
    /// By class. That of the large class stays empty.
    chunks: Vec<Chunks>,
    extents: Extents,
    pins: Pins,
    earliest_expiry: Expiry,
}

/// What must leave a page before the page can.
#[derive(Clone, Copy)]
pub struct Occupant {
    /// `None` for a later extent of a large value.
    pub item: Option<Handle>,
    /// The room that it needs elsewhere in its class.
    pub chunks: usize,
    extent: Option<Extent>,
}

impl Slabs {
    /// With no pages.
    pub fn new(classes: Classes, directory: Arc<Directory>) -> Self {
        Self {
            pages: Pages::new(directory),
            page_counts: vec![0; classes.ids().len()],
            chunks: vec![Chunks::default(); classes.ids().len()],
            extents: Extents::default(),
            pins: Pins::default(),
            earliest_expiry: Expiry::NEVER,
            classes,
        }
    }

    /// The shard's own copy of the chunk sizes.
    #[inline(always)]
    pub fn classes(&self) -> &Classes {
        &self.classes
    }

    /// A small item, or the head of a large one.
    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        self.pages.chunk(handle)
    }

    /// The same, for writing.
    #[inline(always)]
    pub fn chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        self.pages.chunk_mut(handle)
    }

    /// Only an item's links, state, expiry and last use. Anything else panics.
    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Chunk<&[u8]> {
        self.pages.header(handle)
    }

    /// The same, for writing.
    #[inline(always)]
    pub fn header_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        self.pages.header_mut(handle)
    }

    /// A chunk as a reader without the lock sees it.
    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        self.pages.racy(handle)
    }

    /// Starts loading an item's header and key.
    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        let start = self.header(handle).0.as_ptr();
        prefetch(start);
        // The key usually ends in the next line.
        prefetch(start.wrapping_add(63));
    }

    /// The class of the item's page.
    #[inline]
    pub fn class_of(&self, handle: Handle) -> ClassId {
        self.pages[handle.slot()].class
    }

    #[inline]
    fn is_large(&self, class: ClassId) -> bool {
        class == self.classes.large()
    }

    /// The number of the class's pages.
    #[inline]
    pub fn pages_of(&self, class: ClassId) -> usize {
        self.page_counts[class.index()]
    }

    /// The class's pages that could be taken away.
    pub fn movable_pages(&self, class: ClassId) -> usize {
        self.pages_of(class) - usize::from(self.is_large(class)) * self.extents.pinned_pages()
    }

    /// Whether a connection keeps any page in place.
    pub fn has_pinned_pages(&self) -> bool {
        self.extents.pinned_pages() > 0
    }

    /// Chunks, or blocks, that are in use.
    pub fn used_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.used_blocks(),
            false => self.chunks[class.index()].used(),
        }
    }

    /// Chunks, or blocks, that can be given out.
    pub fn free_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.free_blocks(),
            false => self.chunks[class.index()].free(),
        }
    }

    /// The free chunks that the class would not miss.
    pub fn spare_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.spare_blocks(),
            false => self.chunks[class.index()].free(),
        }
    }

    /// Whether so many chunks should be given out. [`Self::free_chunks`] says whether they can.
    #[inline]
    pub fn has_room(&self, class: ClassId, chunks: usize) -> bool {
        self.chunks[class.index()].free() >= chunks
            || (self.is_large(class) && self.extents.has_room(&self.pages, chunks))
    }

    /// The page in the slot, if there is one.
    pub fn page(&self, slot: usize) -> Option<&SlabPage> {
        self.pages.get(slot)
    }

    /// No item expires before this, but for those that a round of the sweep has yet to reach.
    #[inline]
    pub fn earliest_expiry(&self) -> Expiry {
        self.earliest_expiry
    }

    /// Lowers the earliest expiry of the page, and that of the shard, to cover an item.
    #[inline]
    pub fn note_expiry(&mut self, slot: usize, expiry: Expiry) {
        if expiry != Expiry::NEVER {
            let earliest = &mut self.pages[slot].earliest_expiry;
            *earliest = expiry.min(*earliest);
            self.earliest_expiry = expiry.min(self.earliest_expiry);
        }
    }

    /// For a sweep that is about to note the expiry of every page again.
    pub fn reset_earliest_expiry(&mut self) {
        self.earliest_expiry = Expiry::NEVER;
    }

    /// For a sweep that is about to note the expiry of every item of the page again.
    pub fn reset_earliest_expiry_of(&mut self, slot: usize) {
        self.pages[slot].earliest_expiry = Expiry::NEVER;
    }

    /// The pages of all classes.
    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// Every slot in use is below this.
    pub fn slot_bound(&self) -> usize {
        self.pages.slot_bound()
    }

    /// Takes a free chunk of a class that is not the large one.
    #[inline]
    pub fn allocate(&mut self, class: ClassId) -> Handle {
        self.chunks[class.index()].allocate(&mut self.pages)
    }

    /// Copies a value into free blocks. Returns the item, whose head is yet to be written.
    pub fn allocate_large(&mut self, mut value: &[u8]) -> Handle {
        let (mut first, mut last) = (None, None);
        while first.is_none() || !value.is_empty() {
            let head_bytes = first.map_or(LARGE_HEAD_BYTES, |_| 0);
            let bytes = head_bytes + value.len();
            let Piece { extent, range } = self.extents.extend(&mut self.pages, last, bytes, bytes);
            let piece;
            (piece, value) = value.split_at(range.len() - head_bytes);
            let memory = &mut self.pages[extent.slot()].memory;
            (memory.bytes_mut(range.start + head_bytes, piece.len())).copy_from_slice(piece);
            (first, last) = (first.or(Some(extent)), Some(extent));
        }
        first.expect("the loop has run").item()
    }

    /// The value of a large item.
    pub fn large_value(&self, item: Handle) -> impl Iterator<Item = &[u8]> {
        let pieces = Extent::of_item(item).value_pieces(&self.pages);
        pieces.map(|(slot, range)| self.pages[slot].memory.bytes(range.start, range.len()))
    }

    /// Frees an item. Returns the length of its value if readers keep that for now, and otherwise 0.
    #[inline(always)]
    pub fn free(&mut self, item: Handle) -> usize {
        let class = self.class_of(item);
        if self.is_large(class) {
            return self.free_large(Extent::of_item(item));
        }
        self.chunks[class.index()].release(&mut self.pages, item);
        0
    }

    #[inline(never)]
    fn free_large(&mut self, first: Extent) -> usize {
        let kept = self.pins.orphan(&mut self.pages, first);
        if kept.is_none() {
            self.extents.release_chain(&mut self.pages, first);
        }
        kept.unwrap_or(0)
    }

    /// Whether a connection is sending the item's value.
    #[inline(always)]
    pub fn is_pinned(&self, item: Handle) -> bool {
        !self.pins.is_empty()
            && self.header(item).is_large()
            && self.pins.contains(Extent::of_item(item))
    }

    /// `shard` is the number of this one.
    pub fn pin(&mut self, item: Handle, shard: usize) -> Pinned {
        assert!(self.is_large(self.class_of(item)));
        (self.pins).pin(
            &mut self.pages,
            &mut self.extents,
            Extent::of_item(item),
            shard,
        )
    }

    /// Returns the bytes of a dead value that this has freed.
    pub fn unpin(&mut self, pinned: Pinned) -> usize {
        self.pins.unpin(&mut self.pages, &mut self.extents, pinned)
    }

    /// Gives the upload memory for up to `bytes` more. There must be [`blocks_for`] their payload.
    pub fn grow_upload(&mut self, upload: &mut Upload, bytes: usize) {
        upload.grow(&mut self.pages, &mut self.extents, bytes);
    }

    /// The value of an upload so far, followed by any room that it has not filled yet.
    pub fn uploaded_value(&self, upload: &Upload) -> impl Iterator<Item = &[u8]> {
        (upload.first_extent().into_iter()).flat_map(|first| self.large_value(first.item()))
    }

    /// Turns a complete upload into an item, whose head is yet to be written.
    pub fn finish_upload(&mut self, upload: &mut Upload) -> Handle {
        assert_eq!(upload.missing_bytes(), 0);
        let first = upload.end(&mut self.pages, &mut self.extents);
        first.expect("no upload is empty").item()
    }

    /// Frees whatever memory the upload has.
    pub fn cancel_upload(&mut self, upload: &mut Upload) {
        if let Some(first) = upload.end(&mut self.pages, &mut self.extents) {
            self.extents.release_chain(&mut self.pages, first);
        }
    }

    /// The item at `offset` in the page, and the offset to go on from, which holds even if that item is
    /// removed. For a free chunk there is no item, and at the end of the page there is nothing. A walk
    /// starts at 0, and after any other change it goes on from [`Self::resume_in_page`].
    pub fn next_in_page(&self, slot: usize, offset: usize) -> Option<(Option<Handle>, usize)> {
        let page = self.pages.get(slot)?;
        let (handle, next) = if self.is_large(page.class) {
            let mut firsts = Extent::firsts_from(&self.pages, slot, offset);
            let handle = firsts.next()?.item();
            (handle, firsts.next().map_or(PAGE_BYTES, Extent::offset))
        } else {
            let handle = (offset < page.cut_bytes).then(|| Handle::new(slot, offset))?;
            (handle, offset + usize::from(page.view_bytes))
        };
        let item = (self.chunk(handle).kind() == Kind::Item).then_some(handle);
        Some((item, next))
    }

    /// Where a walk that had reached `offset` goes on, since extents may have been merged or split.
    pub fn resume_in_page(&self, slot: usize, offset: usize) -> usize {
        match self.pages.get(slot) {
            Some(page) if offset > 0 && self.is_large(page.class) => {
                let mut starts = Extent::firsts_from(&self.pages, slot, 0).map(Extent::offset);
                starts.find(|&start| start >= offset).unwrap_or(PAGE_BYTES)
            }
            _ => offset,
        }
    }

    /// What is next to leave a draining page. No chunk before `offset` is in use, and that moves on.
    pub fn next_occupant(&self, slot: usize, offset: &mut usize) -> Option<Occupant> {
        let page = &self.pages[slot];
        if self.is_large(page.class) {
            let mut extents = Extent::in_page(&self.pages, slot);
            let (extent, header) = extents.find(|(_, header)| header.state != State::Free)?;
            return Some(Occupant {
                item: header.previous.is_none().then(|| extent.item()),
                chunks: blocks_for(header.used_bytes),
                extent: Some(extent),
            });
        }
        if page.used_chunks == 0 {
            return None;
        }
        loop {
            match self.next_in_page(slot, *offset)? {
                (None, next) => *offset = next,
                (item, _) => {
                    return Some(Occupant {
                        item,
                        chunks: 1,
                        extent: None,
                    });
                }
            }
        }
    }

    /// Copies it to free room of its class, and returns the item if it is one. The caller mends
    /// what points to that.
    pub fn relocate(&mut self, occupant: Occupant) -> Option<Handle> {
        if let Some(extent) = occupant.extent {
            let moved = self.extents.relocate(&mut self.pages, extent);
            return occupant.item.map(|_| moved.item());
        }
        let (from, class) = occupant.item.map(|item| (item, self.class_of(item)))?;
        let (to, len) = (self.allocate(class), self.classes.chunk_bytes(class));
        (self.pages).copy((from.slot(), from.offset()), (to.slot(), to.offset()), len);
        self.free(from);
        Some(to)
    }

    /// The page of the class that costs least to drain: that of its next `victim`, unless it has a
    /// page of free room or that page is pinned, and then its emptiest.
    pub fn cheapest_page(&self, class: ClassId, victim: Option<Handle>) -> Option<usize> {
        let is_movable = |&slot: &usize| self.pages[slot].pinned_extents == 0;
        let emptiest = || match self.is_large(class) {
            true => (self.pages.iter())
                .filter(|(slot, page)| page.class == class && is_movable(slot))
                .min_by_key(|(_, page)| page.used_chunks)
                .map(|(slot, _)| slot),
            false => self.chunks[class.index()].emptiest_page(&self.pages),
        };
        let victims = victim.map(Handle::slot).filter(is_movable);
        (victims.filter(|_| !self.has_spare_page(class))).or_else(emptiest)
    }

    /// Whether the class can give up a page without evicting.
    pub fn has_spare_page(&self, class: ClassId) -> bool {
        self.spare_chunks(class) >= self.classes.chunks_per_page(class)
    }

    /// Gives the class an empty page.
    pub fn add_page(&mut self, class: ClassId, memory: Page) {
        let slot = if self.is_large(class) {
            let slot = self.pages.insert(memory, class, LARGE_HEAD_BYTES);
            Extents::format(&mut self.pages, slot);
            slot
        } else {
            (self.pages).insert(memory, class, self.classes.chunk_bytes(class))
        };
        self.page_counts[class.index()] += 1;
        self.set_draining(slot, false);
    }

    /// Stops or resumes giving out the page's room.
    pub fn set_draining(&mut self, slot: usize, draining: bool) {
        let SlabPage { class, .. } = self.pages[slot];
        assert_ne!(self.pages[slot].draining, draining);
        if self.is_large(class) {
            self.extents.set_draining(&mut self.pages, slot, draining);
        } else {
            self.pages[slot].draining = draining;
            self.chunks[class.index()].note_draining(&self.pages, slot);
        }
    }

    /// Takes away the page in the slot, if there is one and nothing in it is in use.
    pub fn take_empty_page(&mut self, slot: usize) -> Option<Page> {
        let page = self.pages.get(slot).filter(|page| page.used_chunks == 0)?;
        if !page.draining {
            self.set_draining(slot, true);
        }
        Some(self.remove_page(slot))
    }

    /// Takes away a page that has been drained.
    pub fn remove_page(&mut self, slot: usize) -> Page {
        let page = &self.pages[slot];
        assert!(page.draining && page.used_chunks == 0);
        self.page_counts[page.class.index()] -= 1;
        self.pages.remove(slot)
    }

    /// Forgets every item. Returns every page that is not pinned, and the bytes of the values that
    /// readers keep for now.
    pub fn clear(&mut self) -> (Vec<Page>, usize) {
        let orphaned_bytes = self.pins.orphan_all(&mut self.pages);
        self.reset_earliest_expiry();
        self.page_counts.fill(0);
        self.chunks.fill(Chunks::default());
        self.extents = Extents::default();
        let mut freed = Vec::with_capacity(self.pages.len());
        for slot in 0..self.pages.slot_bound() {
            match self.pages.get(slot) {
                None => {}
                Some(page) if page.pinned_extents == 0 => freed.push(self.pages.remove(slot)),
                Some(page) => {
                    self.page_counts[page.class.index()] += 1;
                    self.extents.adopt_pinned_page(&mut self.pages, slot);
                }
            }
        }
        (freed, orphaned_bytes)
    }
}
