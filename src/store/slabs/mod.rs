//! One shard's item memory: its pages, each of which belongs to one class.
//!
//! An item of up to 16 KB takes one of its class's `chunks`. A larger item takes a chain of
//! `extents` in the last class, the *large class*, where 512-byte blocks count as the chunks.
//!
//! `pages` is the table of pages, and `marks` holds each item's mark. `small` is a writer's view of
//! one chunk. `pins` lends large values to connections. `occupants` walks through a page and moves
//! its contents out.
//!
//! The slabs never evict. A caller must make room before it allocates.

mod chunks;
mod extent;
mod extents;
#[cfg(any(test, feature = "internals"))]
mod integrity;
mod marks;
mod occupants;
mod pages;
mod pins;
mod small;

use std::sync::Arc;

use self::chunks::Chunks;
use self::extent::Extent;
pub use self::extents::blocks_for;
use self::extents::{Extents, Piece};
pub use self::marks::Marked;
use self::marks::Roster;
pub use self::occupants::Occupant;
use self::pages::{Pages, SlabPage};
use self::pins::Pins;
pub use self::pins::{MAX_UPLOAD_PIECES, Pinned, Upload};
pub use self::small::SmallChunk;
use super::arena::{Page, prefetch};
use super::classes::{ClassId, Classes, PerClass};
use super::common::SharedState;
use super::handle::Handle;
use super::item::{Chunk, LARGE_HEAD_BYTES};
use super::racy::{Directory, MarkCell, Racy};
use crate::clock::Expiry;
use crate::compress::Dictionaries;

/// An append adds extents to a value only while the value's extents are this long on average.
const USUAL_PIECE_BYTES: usize = 16 << 10;
/// The number of extents that a value may have beyond what `USUAL_PIECE_BYTES` allows.
const SPARE_PIECES: usize = 4;

/// The pages of one shard, and which parts of them are in use.
pub struct Slabs {
    /// The number of the shard.
    shard: usize,
    common: Arc<SharedState>,
    classes: Classes,
    pages: Pages,
    /// The slots of each class's pages.
    slots: PerClass<Vec<usize>>,
    /// The free chunks of each class. The large class's entry stays empty.
    chunks: PerClass<Chunks>,
    extents: Extents,
    roster: Roster,
    mark_bytes: usize,
    pins: Pins,
    /// Whether the pinned pages are needed elsewhere. See [`Self::set_pinned_pages_wanted`].
    are_pinned_pages_wanted: bool,
    /// The number of this shard's pages that `Transfers` counts as blocked.
    blocked_pages: usize,
    earliest_expiry: Expiry,
}

impl Slabs {
    pub fn new(shard: usize, common: Arc<SharedState>, directory: Arc<Directory>) -> Self {
        let classes = common.classes.clone();
        Self {
            shard,
            pages: Pages::new(directory),
            slots: PerClass::default(),
            chunks: PerClass::default(),
            extents: Extents::default(),
            roster: Roster::default(),
            mark_bytes: 0,
            pins: Pins::default(),
            are_pinned_pages_wanted: false,
            blocked_pages: 0,
            common,
            earliest_expiry: Expiry::NEVER,
            classes,
        }
    }

    /// Returns the dictionaries that are needed to decompress values.
    #[inline]
    pub fn dictionaries(&self) -> &Dictionaries {
        &self.common.dictionaries
    }

    /// Returns the shard's own copy of the table of chunk sizes.
    #[inline(always)]
    pub fn classes(&self) -> &Classes {
        &self.classes
    }

    /// Returns the chunk of a small item, or the head of a large item.
    #[inline(always)]
    pub fn chunk(&self, handle: Handle) -> Chunk<&[u8]> {
        self.pages.chunk(handle)
    }

    #[inline(always)]
    pub fn chunk_mut(&mut self, handle: Handle) -> Chunk<&mut [u8]> {
        self.pages.chunk_mut(handle)
    }

    /// Returns only the part of the header that every item has. Reading any other field from the
    /// result panics.
    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Chunk<&[u8]> {
        self.pages.header(handle)
    }

    /// Returns the chunk as a reader without the lock sees it.
    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        self.pages.racy(handle)
    }

    /// Starts loading an item's header and key.
    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        prefetch_head(self.header(handle).0.as_ptr());
    }

    /// Returns the class of the item's page.
    #[inline]
    pub fn class_of(&self, handle: Handle) -> ClassId {
        self.pages[handle.slot()].class
    }

    #[inline]
    fn is_large(&self, class: ClassId) -> bool {
        class == self.classes.large()
    }

    #[inline]
    pub fn pages_of(&self, class: ClassId) -> usize {
        self.slots[class].len()
    }

    /// Returns the number of the class's pages that could be taken away, because they are not
    /// pinned.
    pub fn movable_pages(&self, class: ClassId) -> usize {
        self.pages_of(class) - usize::from(self.is_large(class)) * self.extents.pinned_pages()
    }

    /// Returns whether any page has an extent that a connection has pinned.
    pub fn has_pinned_pages(&self) -> bool {
        self.extents.pinned_pages() > 0
    }

    /// Returns the number of the class's chunks, or blocks, that are in use.
    pub fn used_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.used_blocks(),
            false => self.chunks[class].used(),
        }
    }

    /// Returns the number of the class's items, including delete holds.
    #[inline]
    pub fn item_count(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.roster.len(),
            false => self.chunks[class].used(),
        }
    }

    /// Returns the number of the class's chunks, or blocks, that can be given out.
    pub fn free_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.free_blocks(),
            false => self.chunks[class].free(),
        }
    }

    /// Returns the number of free chunks that the class could give up. In the large class, this
    /// leaves out the fragments that should stay idle.
    pub fn spare_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.spare_blocks(),
            false => self.chunks[class].free(),
        }
    }

    /// Returns whether the class should give out this many chunks without making room first.
    ///
    /// The large class prefers to leave some fragments idle, so it can answer no even though
    /// [`Self::free_chunks`] counts enough blocks.
    #[inline]
    pub fn has_room(&self, class: ClassId, chunks: usize) -> bool {
        self.chunks[class].free() >= chunks
            || (self.is_large(class) && self.extents.has_room(&self.pages, chunks))
    }

    pub fn page(&self, slot: usize) -> Option<&SlabPage> {
        self.pages.get(slot)
    }

    /// Returns a time before which no item of the shard expires. During a round of the sweep, this
    /// does not cover the pages that the round has yet to reach.
    #[inline]
    pub fn earliest_expiry(&self) -> Expiry {
        self.earliest_expiry
    }

    /// Lowers the earliest expiry of the page, and that of the shard, to cover an item with this
    /// `expiry`.
    #[inline]
    pub fn note_expiry(&mut self, slot: usize, expiry: Expiry) {
        if expiry != Expiry::NEVER {
            let earliest = &mut self.pages[slot].earliest_expiry;
            *earliest = expiry.min(*earliest);
            self.earliest_expiry = expiry.min(self.earliest_expiry);
        }
    }

    /// Forgets the shard's earliest expiry. The sweep calls this before it notes the expiry of
    /// every page again.
    pub fn reset_earliest_expiry(&mut self) {
        self.earliest_expiry = Expiry::NEVER;
    }

    /// Forgets a page's earliest expiry. The sweep calls this before it notes the expiry of every
    /// item of the page again.
    pub fn reset_earliest_expiry_of(&mut self, slot: usize) {
        self.pages[slot].earliest_expiry = Expiry::NEVER;
    }

    /// Returns the number of pages of all classes together.
    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    /// Returns a number that is above every slot in use.
    pub fn slot_bound(&self) -> usize {
        self.pages.slot_bound()
    }

    /// Copies a value into free blocks of the large class, and returns the new item. The caller
    /// must have made room, and must then write the item's head.
    pub fn allocate_large(&mut self, mut value: &[u8]) -> Handle {
        let (mut first, mut last, len) = (None, None, value.len());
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
        self.enrol(first.expect("the loop has run"), len)
    }

    fn enrol(&mut self, first: Extent, value_len: usize) -> Handle {
        (self.roster).add(&mut self.pages, first.item(), LARGE_HEAD_BYTES + value_len);
        first.item()
    }

    /// Appends bytes to a large item's value without copying the value, and returns whether that
    /// could be done. The caller then writes the new length to the item's head.
    ///
    /// It declines while the value is being sent, or if room would have to be made. It also
    /// declines once the value lies in many extents, because the copy that the caller then makes
    /// joins those extents again.
    pub fn append_large(&mut self, item: Handle, mut added: &[u8]) -> bool {
        let first = Extent::of_item(item);
        let (pieces, (mut last, header)) =
            (first.chain(&self.pages).enumerate().last()).expect("a chain has an extent");
        let taken_bytes = self.taken_bytes(item) + added.len();
        let fits = added.len() <= header.capacity_bytes() - header.used_bytes
            || (pieces < SPARE_PIECES + taken_bytes / USUAL_PIECE_BYTES
                && self.extents.has_room(&self.pages, blocks_for(added.len())));
        if !fits || self.pins.contains(first) {
            return false;
        }
        while !added.is_empty() {
            // Put a new extent where there is room for later appends to grow it.
            let expected_bytes = added.len().max(USUAL_PIECE_BYTES);
            let Piece { extent, range } =
                (self.extents).extend(&mut self.pages, Some(last), added.len(), expected_bytes);
            let piece;
            (piece, added) = added.split_at(range.len());
            (self.pages[extent.slot()]
                .memory
                .bytes_mut(range.start, piece.len()))
            .copy_from_slice(piece);
            last = extent;
        }
        self.roster.entry_mut(&self.pages, item).bytes = taken_bytes as u32;
        true
    }

    /// Returns the pieces of a large item's value, in order.
    pub fn large_value(&self, item: Handle) -> impl Iterator<Item = &[u8]> {
        let pieces = Extent::of_item(item).value_pieces(&self.pages);
        pieces.map(|(slot, range)| self.pages[slot].memory.bytes(range.start, range.len()))
    }

    /// Frees an item's memory. If connections are sending the value, its memory is freed only when
    /// they have finished, and counts as in transfer until then.
    #[inline(always)]
    pub fn free(&mut self, item: Handle) {
        match self.small(item) {
            Some(chunk) => chunk.free(),
            None => self.free_large(item),
        }
    }

    #[inline(never)]
    fn free_large(&mut self, item: Handle) {
        self.roster.remove(&mut self.pages, item);
        match self.pins.orphan(&mut self.pages, Extent::of_item(item)) {
            Some(bytes) => self.common.transfers.add(self.shard, bytes),
            None => (self.extents).release_chain(&mut self.pages, Extent::of_item(item)),
        }
    }

    /// Returns whether a connection is sending the item's value.
    #[inline(always)]
    pub fn is_pinned(&self, item: Handle) -> bool {
        !self.pins.is_empty()
            && self.is_large(self.class_of(item))
            && self.pins.contains(Extent::of_item(item))
    }

    /// Pins a large item's value, which then stays in place and unchanged until [`Self::unpin`].
    pub fn pin(&mut self, item: Handle) -> Pinned {
        assert!(self.is_large(self.class_of(item)));
        self.common.transfers.add_reader(self.shard);
        (self.pins).pin(
            &mut self.pages,
            &mut self.extents,
            Extent::of_item(item),
            self.shard,
        )
    }

    /// Releases a pinned value. The value is freed if its item has gone and this was its last
    /// reader.
    pub fn unpin(&mut self, pinned: Pinned) {
        let freed_bytes = self.pins.unpin(&mut self.pages, &mut self.extents, pinned);
        self.common.transfers.subtract(self.shard, freed_bytes);
        self.common.transfers.remove_reader(self.shard);
        self.count_blocked_pages();
    }

    /// Records whether the pinned pages are `wanted` for another use. While they are, each pinned
    /// page counts in full against the memory allowed for transfers, however little of the page is
    /// pinned.
    pub fn set_pinned_pages_wanted(&mut self, wanted: bool) {
        self.are_pinned_pages_wanted = wanted;
        self.count_blocked_pages();
    }

    fn count_blocked_pages(&mut self) {
        self.are_pinned_pages_wanted &= self.has_pinned_pages();
        let blocked = usize::from(self.are_pinned_pages_wanted) * self.extents.pinned_pages();
        let before = std::mem::replace(&mut self.blocked_pages, blocked);
        self.common.transfers.change_blocked_pages(before, blocked);
    }

    /// Gives the upload memory for up to `bytes` more of its value. The class must have as many
    /// free blocks as [`blocks_for`] gives for the upload's `payload_bytes`.
    pub fn grow_upload(&mut self, upload: &mut Upload, bytes: usize) {
        upload.grow(&mut self.pages, &mut self.extents, bytes);
    }

    /// Returns the part of an upload's value that has arrived, followed by any memory that the
    /// upload has taken but not filled.
    pub fn uploaded_value(&self, upload: &Upload) -> impl Iterator<Item = &[u8]> {
        (upload.first_extent().into_iter()).flat_map(|first| self.large_value(first.item()))
    }

    /// Turns a complete upload into an item. The caller must then write the item's head.
    pub fn finish_upload(&mut self, upload: &mut Upload) -> Handle {
        assert_eq!(upload.missing_bytes(), 0);
        let first = self.end_upload(upload).expect("no upload is empty");
        self.enrol(first, upload.value_len())
    }

    fn end_upload(&mut self, upload: &mut Upload) -> Option<Extent> {
        self.common
            .transfers
            .subtract(self.shard, upload.taken_bytes());
        let first = upload.end(&mut self.pages, &mut self.extents);
        self.count_blocked_pages();
        first
    }

    /// Frees whatever memory the upload has.
    pub fn cancel_upload(&mut self, upload: &mut Upload) {
        if let Some(first) = self.end_upload(upload) {
            self.extents.release_chain(&mut self.pages, first);
        }
    }

    /// Returns whether the class has a page's worth of free chunks, and so can give up a page
    /// without evicting.
    pub fn has_page_of_free_chunks(&self, class: ClassId) -> bool {
        self.spare_chunks(class) >= self.classes.chunks_per_page(class)
    }

    /// Gives the class an empty page.
    pub fn add_page(&mut self, class: ClassId, memory: Page) {
        let chunk_bytes = self.classes.chunk_bytes(class);
        let slot = if self.is_large(class) {
            // The class is growing, so it has a use for its pinned pages again.
            self.set_pinned_pages_wanted(false);
            let slot = self.pages.insert(memory, class, chunk_bytes, 0..0);
            Extents::format(&mut self.pages, slot);
            slot
        } else {
            let marks = self.common.marks.take(self.classes.chunks_per_page(class));
            self.mark_bytes += marks.len() * size_of::<MarkCell>();
            self.pages.insert(memory, class, chunk_bytes, marks)
        };
        self.slots[class].push(slot);
        self.set_draining(slot, false);
    }

    /// Starts or stops draining the page. A draining page gives out no chunks, so that it can be
    /// emptied.
    pub fn set_draining(&mut self, slot: usize, draining: bool) {
        let SlabPage { class, .. } = self.pages[slot];
        assert_ne!(self.pages[slot].draining, draining);
        if self.is_large(class) {
            self.extents.set_draining(&mut self.pages, slot, draining);
        } else {
            self.pages[slot].draining = draining;
            self.chunks[class].note_draining(&self.pages, slot);
        }
    }

    /// Takes the page out of the slot, if the slot has a page and nothing in that page is in use.
    pub fn take_empty_page(&mut self, slot: usize) -> Option<Page> {
        let page = self.pages.get(slot).filter(|page| page.used_chunks == 0)?;
        if !page.draining {
            self.set_draining(slot, true);
        }
        Some(self.remove_page(slot))
    }

    /// Takes a page out of its slot. The page must be draining and empty.
    pub fn remove_page(&mut self, slot: usize) -> Page {
        let page = &self.pages[slot];
        assert!(page.draining && page.used_chunks == 0);
        self.slots[page.class].retain(|&it| it != slot);
        self.take_page(slot)
    }

    fn take_page(&mut self, slot: usize) -> Page {
        let (memory, marks) = self.pages.remove(slot);
        if !marks.is_empty() {
            self.mark_bytes -= marks.len() * size_of::<MarkCell>();
            self.common.marks.give(marks);
        }
        memory
    }

    /// Forgets every item, and returns every page that is not pinned.
    pub fn clear(&mut self) -> Vec<Page> {
        self.common
            .transfers
            .add(self.shard, self.pins.orphan_all(&mut self.pages));
        self.reset_earliest_expiry();
        (self.slots, self.chunks, self.extents, self.roster) = Default::default();
        let mut freed = Vec::with_capacity(self.pages.len());
        for slot in 0..self.pages.slot_bound() {
            match self.pages.get(slot) {
                None => {}
                Some(page) if page.pinned_extents == 0 => freed.push(self.take_page(slot)),
                Some(page) => {
                    self.slots[page.class].push(slot);
                    self.extents.adopt_pinned_page(&mut self.pages, slot);
                }
            }
        }
        self.set_pinned_pages_wanted(true);
        freed
    }
}

/// Starts loading an item's header and key. The key usually ends in the next cache line.
#[inline(always)]
fn prefetch_head(start: *const u8) {
    prefetch(start);
    prefetch(start.wrapping_add(63));
}
