//! One shard's item memory: pages, each of one class, and the room that they give out.
//!
//! An item of up to 16 KB takes one of its class's `chunks`. A larger one takes a chain of `extents`
//! in the last class, whose "chunks" are 512-byte blocks. `pins` lends those to connections.
//! Every item has one of the `marks`, and `small` is a writer's view of one chunk. `occupants` goes through a page, and moves what lies in it.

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

/// A value grows in place while its pieces have this length on average, but for [`SPARE_PIECES`] of them.
const USUAL_PIECE_BYTES: usize = 16 << 10;
const SPARE_PIECES: usize = 4;

/// The pages of one shard, and which parts of them are in use.
pub struct Slabs {
    /// The number of the shard.
    shard: usize,
    common: Arc<SharedState>,
    classes: Classes,
    pages: Pages,
    /// By class: the slots of its pages.
    slots: PerClass<Vec<usize>>,
    /// By class. That of the large class stays empty.
    chunks: PerClass<Chunks>,
    extents: Extents,
    roster: Roster,
    mark_bytes: usize,
    pins: Pins,
    /// Whether the pinned pages are needed elsewhere, and how many of them `Transfers` has counted.
    are_pinned_pages_wanted: bool,
    blocked_pages: usize,
    earliest_expiry: Expiry,
}

impl Slabs {
    /// With no pages.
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

    /// What the compressed values need.
    #[inline]
    pub fn dictionaries(&self) -> &Dictionaries {
        &self.common.dictionaries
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

    /// Only the part of the header that every item has. Anything else panics.
    #[inline(always)]
    pub fn header(&self, handle: Handle) -> Chunk<&[u8]> {
        self.pages.header(handle)
    }

    /// A chunk as a reader without the lock sees it.
    #[inline]
    pub fn racy(&self, handle: Handle) -> Racy<'_> {
        self.pages.racy(handle)
    }

    /// Starts loading an item's header and key.
    #[inline]
    pub fn prefetch(&self, handle: Handle) {
        prefetch_head(self.header(handle).0.as_ptr());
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
        self.slots[class].len()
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
            false => self.chunks[class].used(),
        }
    }

    /// The class's items and holds.
    #[inline]
    pub fn item_count(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.roster.len(),
            false => self.chunks[class].used(),
        }
    }

    /// Chunks, or blocks, that can be given out.
    pub fn free_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.free_blocks(),
            false => self.chunks[class].free(),
        }
    }

    /// The free chunks that the class would not miss.
    pub fn spare_chunks(&self, class: ClassId) -> usize {
        match self.is_large(class) {
            true => self.extents.spare_blocks(),
            false => self.chunks[class].free(),
        }
    }

    /// Whether so many chunks should be given out. [`Self::free_chunks`] says whether they can.
    #[inline]
    pub fn has_room(&self, class: ClassId, chunks: usize) -> bool {
        self.chunks[class].free() >= chunks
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

    /// Copies a value into free blocks. Returns the item, whose head is yet to be written.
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

    /// Adds bytes to the end of a large item's value where it lies, and says whether that could be done.
    /// The caller then writes the new length to the head.
    ///
    /// It cannot be done while the value is being sent, or if room would have to be made. Nor is it done once
    /// the value lies in many pieces, since the copy that the caller makes instead joins them again.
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
            // A new extent goes where more appends can follow this one.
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

    /// The value of a large item.
    pub fn large_value(&self, item: Handle) -> impl Iterator<Item = &[u8]> {
        let pieces = Extent::of_item(item).value_pieces(&self.pages);
        pieces.map(|(slot, range)| self.pages[slot].memory.bytes(range.start, range.len()))
    }

    /// Frees an item. If readers are sending its value, that stays in transfer until they are done.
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

    /// Whether a connection is sending the item's value.
    #[inline(always)]
    pub fn is_pinned(&self, item: Handle) -> bool {
        !self.pins.is_empty()
            && self.is_large(self.class_of(item))
            && self.pins.contains(Extent::of_item(item))
    }

    /// Keeps a large item's value as it is until [`Self::unpin`].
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

    /// Lets go of a value, which is freed if its item has gone and this was its last reader.
    pub fn unpin(&mut self, pinned: Pinned) {
        let freed_bytes = self.pins.unpin(&mut self.pages, &mut self.extents, pinned);
        self.common.transfers.subtract(self.shard, freed_bytes);
        self.common.transfers.remove_reader(self.shard);
        self.count_blocked_pages();
    }

    /// While the pinned pages are `wanted` elsewhere, each counts as a whole against the connections.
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

    /// Whether the class can give up a page without evicting.
    pub fn has_spare_page(&self, class: ClassId) -> bool {
        self.spare_chunks(class) >= self.classes.chunks_per_page(class)
    }

    /// Gives the class an empty page.
    pub fn add_page(&mut self, class: ClassId, memory: Page) {
        let chunk_bytes = self.classes.chunk_bytes(class);
        let slot = if self.is_large(class) {
            // The class has a use for the room in its pinned pages again.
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

    /// Stops or resumes giving out the page's room.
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

/// Starts loading the header and the key of the item at `start`. The key usually ends in the next line.
#[inline(always)]
fn prefetch_head(start: *const u8) {
    prefetch(start);
    prefetch(start.wrapping_add(63));
}
