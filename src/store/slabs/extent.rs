//! One extent: a run of blocks in a page of the large class. An extent starts with a header, whose
//! fields lie at these byte offsets:
//!
//! ```text
//! 0 blocks   2 blocks of the extent before it   4 state, bytes used
//! 8 previous   12 next   16 payload
//! ```
//!
//! The two lengths lead to the extent's neighbours in the page. The two links form a *chain* of the
//! extents of one value, or of the free extents in one bin. The payload of a value's first extent
//! starts with the item's *head*, which is its header and key.

use std::iter;
use std::ops::Range;

use super::pages::{EXTENT_HEADER_BYTES, Pages};
use crate::store::arena::{PAGE_BYTES, prefetch};
use crate::store::handle::Handle;
use crate::store::item::{BLOCK_BYTES, LARGE_HEAD_BYTES};

/// The blocks in a page, which is also the length of the longest extent.
pub const BLOCKS_PER_PAGE: usize = PAGE_BYTES / BLOCK_BYTES;

const STATE_SHIFT: u32 = 30;

const _: () = assert!(EXTENT_HEADER_BYTES + LARGE_HEAD_BYTES < BLOCK_BYTES);

/// An extent, identified by its page and its first block.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Extent(Handle);

/// What an extent is used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtentState {
    Free,
    Used,
    /// A connection is reading or writing its payload.
    Pinned,
}

/// A copy of an extent's header.
#[derive(Clone, Copy, Debug)]
pub struct ExtentHeader {
    pub blocks: usize,
    /// The length of the extent that lies before this extent in the page, or 0 at the start of a
    /// page.
    pub blocks_before: usize,
    pub state: ExtentState,
    pub used_bytes: usize,
    pub previous: Option<Extent>,
    pub next: Option<Extent>,
}

impl ExtentHeader {
    /// Returns the header of a free extent that is in no bin.
    pub fn free(blocks: usize, blocks_before: usize) -> Self {
        Self {
            blocks,
            blocks_before,
            state: ExtentState::Free,
            used_bytes: 0,
            previous: None,
            next: None,
        }
    }

    /// Returns the most bytes of payload that the extent can hold.
    pub fn capacity_bytes(&self) -> usize {
        self.blocks * BLOCK_BYTES - EXTENT_HEADER_BYTES
    }
}

impl Extent {
    /// Returns the extent that starts at this block of the page.
    pub fn at(slot: usize, block: usize) -> Self {
        Self(Handle::new(slot, block))
    }

    /// Returns the first extent of a large item.
    pub fn of_item(item: Handle) -> Self {
        Self(item)
    }

    /// Returns the item that starts in this extent.
    pub fn item(self) -> Handle {
        self.0
    }

    /// Returns the slot of the page that holds this extent.
    pub fn slot(self) -> usize {
        self.0.slot()
    }

    /// Returns the extent's offset in its page, in bytes.
    fn offset(self) -> usize {
        self.block() * BLOCK_BYTES
    }

    /// Returns the number of the extent's first block in its page.
    pub fn block(self) -> usize {
        self.0.chunk()
    }

    /// Returns the offset of the payload in the page, in bytes.
    pub fn payload_offset(self) -> usize {
        self.offset() + EXTENT_HEADER_BYTES
    }

    /// Reads the header.
    pub fn header(self, pages: &Pages) -> ExtentHeader {
        let bytes = (pages[self.slot()].memory).bytes(self.offset(), EXTENT_HEADER_BYTES);
        let words: &[[u8; 4]] = bytes.as_chunks().0;
        let [lengths, usage, previous, next] =
            std::array::from_fn(|n| u32::from_le_bytes(words[n]));
        ExtentHeader {
            blocks: usize::from(lengths as u16),
            blocks_before: (lengths >> 16) as usize,
            state: [ExtentState::Free, ExtentState::Used, ExtentState::Pinned]
                [(usage >> STATE_SHIFT) as usize],
            used_bytes: (usage % (1 << STATE_SHIFT)) as usize,
            previous: Handle::from_raw(previous).map(Self),
            next: Handle::from_raw(next).map(Self),
        }
    }

    /// Starts loading the header.
    pub fn prefetch(self, pages: &Pages) {
        prefetch((pages[self.slot()].memory.bytes(self.offset(), 1)).as_ptr());
    }

    /// Returns the extents on either side of this extent in its page. At the start of a page, the
    /// first of them is the extent itself.
    pub fn neighbours(self, header: &ExtentHeader) -> (Self, Option<Self>) {
        let before = Self::at(self.slot(), self.block() - header.blocks_before);
        (before, self.after(header.blocks))
    }

    /// Writes the header.
    pub fn set_header(self, pages: &mut Pages, header: ExtentHeader) {
        let link = |extent: Option<Self>| extent.map_or(0, |extent| extent.0.raw());
        let words = [
            (header.blocks | header.blocks_before << 16) as u32,
            header.used_bytes as u32 | (header.state as u32) << STATE_SHIFT,
            link(header.previous),
            link(header.next),
        ];
        let bytes = (pages[self.slot()].memory).bytes_mut(self.offset(), EXTENT_HEADER_BYTES);
        bytes.copy_from_slice(words.map(u32::to_le_bytes).as_flattened());
    }

    /// Reads, changes and writes the header.
    pub fn update(self, pages: &mut Pages, change: impl FnOnce(&mut ExtentHeader)) {
        let mut header = self.header(pages);
        change(&mut header);
        self.set_header(pages, header);
    }

    /// Returns the extent that starts `blocks` further on, or `None` if the page ends before that.
    pub fn after(self, blocks: usize) -> Option<Self> {
        let block = self.block() + blocks;
        (block < BLOCKS_PER_PAGE).then(|| Self::at(self.slot(), block))
    }

    /// Returns every extent of a page, in order.
    pub fn in_page(pages: &Pages, slot: usize) -> impl Iterator<Item = (Self, ExtentHeader)> {
        Self::in_page_from(pages, slot, 0)
    }

    /// Returns the page's extents that are the first of a value, from `block` on. `block` must be
    /// the start of an extent or the end of the page.
    pub fn firsts_from(pages: &Pages, slot: usize, block: usize) -> impl Iterator<Item = Self> {
        Self::in_page_from(pages, slot, block)
            .filter(|(_, header)| header.state != ExtentState::Free && header.previous.is_none())
            .map(|(extent, _)| extent)
    }

    fn in_page_from(
        pages: &Pages,
        slot: usize,
        block: usize,
    ) -> impl Iterator<Item = (Self, ExtentHeader)> {
        let with_header = |extent: Self| (extent, extent.header(pages));
        let first = Self::at(slot, 0).after(block);
        iter::successors(first.map(with_header), move |(it, header)| {
            it.after(header.blocks).map(with_header)
        })
    }

    /// Returns this extent and the rest of its chain.
    pub fn chain(self, pages: &Pages) -> impl Iterator<Item = (Self, ExtentHeader)> {
        let with_header = |extent: Self| (extent, extent.header(pages));
        iter::successors(Some(with_header(self)), move |(_, header)| {
            header.next.map(with_header)
        })
    }

    /// Returns the pieces of the value whose chain starts at this extent. Each piece is a slot and
    /// a range of bytes in that slot's page.
    pub fn value_pieces(self, pages: &Pages) -> impl Iterator<Item = (usize, Range<usize>)> {
        let pieces = self.chain(pages).map(move |(extent, header)| {
            let head_bytes = if extent == self { LARGE_HEAD_BYTES } else { 0 };
            let start = extent.payload_offset();
            (extent.slot(), start + head_bytes..start + header.used_bytes)
        });
        pieces.filter(|(_, range)| !range.is_empty())
    }
}
