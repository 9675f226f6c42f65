//! Allocates the blocks of the large class, giving each value as few extents as it can.
//!
//! Free extents are kept in *bins* by size, and merge with their free neighbours. A value takes the
//! smallest free extent that holds it. If there is none, the value takes the largest free extent
//! and then further extents. So any free block is of use to any value.
//!
//! A full cache that used up every small free extent, or *fragment*, would cut its memory ever
//! finer, and a send would have to gather hundreds of pieces. So a small part of the class may lie
//! idle in fragments. Fragments still take the ends of values, and merge with their neighbours as
//! those are freed.

use std::ops::Range;

use super::extent::{BLOCKS_PER_PAGE, Extent, ExtentHeader, ExtentState};
use super::pages::{EXTENT_HEADER_BYTES, Pages};
use crate::store::item::BLOCK_BYTES;

/// A free extent of fewer blocks than this is a fragment.
const FRAGMENT_BLOCKS: usize = (16 << 10) / BLOCK_BYTES;
/// Fragments may lie idle up to the number of used blocks divided by this number.
const IDLE_DIVISOR: usize = 48;
const BINS: usize = u64::BITS as usize;

/// The free extents of one shard, and the counts of its blocks.
pub struct Extents {
    bins: [Option<Extent>; BINS],
    /// A bit for each bin that is not empty.
    filled_bins: u64,
    used_blocks: usize,
    /// The number of blocks in the bins. The free extents of draining pages are not in the bins.
    free_blocks: usize,
    fragment_blocks: usize,
    pinned_pages: usize,
}

/// The place of the bytes that have just been added to a chain.
pub struct Piece {
    pub extent: Extent,
    /// The range of the bytes in the extent's page.
    pub range: Range<usize>,
}

/// Returns the bin for a free extent of this many blocks. Fragments have a bin for each size, and
/// larger extents have four bins for each doubling of the size.
fn bin_of(blocks: usize) -> usize {
    if blocks < FRAGMENT_BLOCKS {
        return blocks;
    }
    let doublings = (blocks / FRAGMENT_BLOCKS).ilog2() as usize;
    let quarter = (blocks >> (blocks.ilog2() - 2)) % 4;
    FRAGMENT_BLOCKS + 4 * doublings + quarter
}

/// Returns the number of blocks in a single extent that holds a payload of `bytes`.
fn blocks_holding(bytes: usize) -> usize {
    (EXTENT_HEADER_BYTES + bytes).div_ceil(BLOCK_BYTES)
}

/// Returns the number of free blocks that are sure to hold a payload of `bytes`, even if every
/// block becomes an extent with its own header.
pub fn blocks_for(bytes: usize) -> usize {
    bytes.div_ceil(BLOCK_BYTES - EXTENT_HEADER_BYTES)
}

impl Default for Extents {
    fn default() -> Self {
        Self {
            bins: [None; BINS],
            filled_bins: 0,
            used_blocks: 0,
            free_blocks: 0,
            fragment_blocks: 0,
            pinned_pages: 0,
        }
    }
}

impl Extents {
    /// Returns the number of blocks in use by items, by uploads, and by dead values that are still
    /// being sent.
    pub fn used_blocks(&self) -> usize {
        self.used_blocks
    }

    /// Returns the number of blocks that can be given out, including those in fragments.
    pub fn free_blocks(&self) -> usize {
        self.free_blocks
    }

    /// Returns the number of free blocks, less the fragments that should stay idle.
    pub fn spare_blocks(&self) -> usize {
        self.free_blocks - self.fragment_blocks.min(self.used_blocks / IDLE_DIVISOR)
    }

    /// Returns the number of pages that have a pinned extent.
    pub fn pinned_pages(&self) -> usize {
        self.pinned_pages
    }

    /// Returns whether this many blocks are free, either in one extent or without counting the
    /// fragments that should stay idle.
    #[inline(never)]
    pub fn has_room(&self, pages: &Pages, blocks: usize) -> bool {
        self.spare_blocks() >= blocks || self.best_fit(pages, blocks).is_some()
    }

    fn best_fit(&self, pages: &Pages, blocks: usize) -> Option<Extent> {
        let bin = (blocks <= BLOCKS_PER_PAGE).then(|| bin_of(blocks))?;
        let in_own_bin = self.bins[bin].filter(|extent| extent.header(pages).blocks >= blocks);
        let larger_bins = self.filled_bins >> (bin + 1) << (bin + 1);
        in_own_bin.or_else(|| *self.bins.get(larger_bins.trailing_zeros() as usize)?)
    }

    /// Adds room for up to `bytes` to the chain that ends in `last`, or starts a new chain. There
    /// must be a free block.
    ///
    /// `expected_bytes` is how much the chain is expected to grow in all. A new extent is put where
    /// that much would fit, so that later calls can grow the extent in place.
    pub fn extend(
        &mut self,
        pages: &mut Pages,
        last: Option<Extent>,
        bytes: usize,
        expected_bytes: usize,
    ) -> Piece {
        let extent = match last {
            Some(last) if self.grow_in_place(pages, last, bytes) > 0 => last,
            _ => self.append_extent(pages, last, bytes, expected_bytes),
        };
        let mut header = extent.header(pages);
        let start = extent.payload_offset() + header.used_bytes;
        let len = bytes.min(header.capacity_bytes() - header.used_bytes);
        header.used_bytes += len;
        extent.set_header(pages, header);
        let range = start..start + len;
        Piece { extent, range }
    }

    /// Grows `last` towards room for `bytes` more, if a free extent follows it. Returns the bytes
    /// of room that `last` then has.
    fn grow_in_place(&mut self, pages: &mut Pages, last: Extent, bytes: usize) -> usize {
        let mut header = last.header(pages);
        let missing = blocks_holding(header.used_bytes + bytes).saturating_sub(header.blocks);
        let is_free = |next: &Extent| next.header(pages).state == ExtentState::Free;
        let next = last.after(header.blocks).filter(is_free);
        if let Some(next) = next.filter(|_| missing > 0 && !pages[last.slot()].draining) {
            header.blocks += self.take_front(pages, next, missing);
            place(pages, last, header);
        }
        header.capacity_bytes() - header.used_bytes
    }

    fn append_extent(
        &mut self,
        pages: &mut Pages,
        last: Option<Extent>,
        bytes: usize,
        expected_bytes: usize,
    ) -> Extent {
        let largest = || self.bins[self.filled_bins.checked_ilog2()? as usize];
        let fitting = self.best_fit(pages, blocks_holding(expected_bytes));
        let extent = fitting.or_else(largest).expect("room was made");
        let blocks_before = extent.header(pages).blocks_before;
        let blocks = self.take_front(pages, extent, blocks_holding(bytes));
        let header = ExtentHeader {
            state: ExtentState::Used,
            previous: last,
            ..ExtentHeader::free(blocks, blocks_before)
        };
        place(pages, extent, header);
        last.inspect(|last| last.update(pages, |header| header.next = Some(extent)));
        extent
    }

    /// Takes up to `blocks` from the start of a free extent, and returns how many it took. The
    /// caller must then [`place`] an extent that ends with those blocks.
    fn take_front(&mut self, pages: &mut Pages, free: Extent, blocks: usize) -> usize {
        let available = free.header(pages).blocks;
        let taken = blocks.min(available);
        self.unlink(pages, free);
        if let Some(rest) = free.after(taken).filter(|_| taken < available) {
            place(pages, rest, ExtentHeader::free(available - taken, taken));
            self.link(pages, rest);
        }
        pages[free.slot()].used_chunks += taken;
        self.used_blocks += taken;
        taken
    }

    /// Frees one extent, and merges it with its free neighbours. The caller must update the links
    /// of the extent's chain.
    pub fn release(&mut self, pages: &mut Pages, extent: Extent) {
        let header = extent.header(pages);
        assert_eq!(header.state, ExtentState::Used);
        pages[extent.slot()].used_chunks -= header.blocks;
        self.used_blocks -= header.blocks;
        let (mut first, mut merged) = (
            extent,
            ExtentHeader::free(header.blocks, header.blocks_before),
        );
        let (before, after) = extent.neighbours(&header);
        for neighbour in [before].into_iter().chain(after) {
            let other = neighbour.header(pages);
            if other.state == ExtentState::Free {
                self.unlink(pages, neighbour);
                merged.blocks += other.blocks;
                if neighbour == before {
                    (first, merged.blocks_before) = (before, other.blocks_before);
                }
            }
        }
        place(pages, first, merged);
        self.link(pages, first);
    }

    /// Frees every extent of a value.
    pub fn release_chain(&mut self, pages: &mut Pages, first: Extent) {
        let mut next = Some(first);
        while let Some(extent) = next {
            next = extent.header(pages).next;
            self.release(pages, extent);
        }
    }

    /// Sets the state of this extent and the rest of its chain to `Pinned` or `Used`.
    pub fn set_state(&mut self, pages: &mut Pages, first: Extent, state: ExtentState) {
        let mut next = Some(first);
        while let Some(extent) = next {
            let header = extent.header(pages);
            next = header.next;
            if header.state != state {
                extent.set_header(pages, ExtentHeader { state, ..header });
                let count = &mut pages[extent.slot()].pinned_extents;
                self.pinned_pages -= usize::from(*count > 0);
                *count =
                    count.wrapping_add_signed(if state == ExtentState::Pinned { 1 } else { -1 });
                self.pinned_pages += usize::from(*count > 0);
            }
        }
    }

    /// Moves a used extent out of its draining page, into one extent or several, and returns the
    /// first of the new extents. The class must have as many free blocks as [`blocks_for`] gives
    /// for the extent's payload.
    pub fn relocate(&mut self, pages: &mut Pages, old: Extent) -> Extent {
        let header = old.header(pages);
        let (mut first, mut last, mut copied) = (None, None, 0);
        while copied < header.used_bytes {
            let left = header.used_bytes - copied;
            let Piece { extent, range } = self.extend(pages, last, left, left);
            let from = (old.slot(), old.payload_offset() + copied);
            pages.copy(from, (extent.slot(), range.start), range.len());
            copied += range.len();
            (first, last) = (first.or(Some(extent)), Some(extent));
        }
        join(pages, header.previous, first);
        join(pages, last, header.next);
        self.release(pages, old);
        first.expect("no used extent is empty")
    }

    /// Formats a new page as a single free extent. The page is still draining, so the extent goes
    /// in no bin yet.
    pub fn format(pages: &mut Pages, slot: usize) {
        Extent::at(slot, 0).set_header(pages, ExtentHeader::free(BLOCKS_PER_PAGE, 0));
    }

    /// Takes the page's free extents out of the bins, or puts them back.
    pub fn set_draining(&mut self, pages: &mut Pages, slot: usize, draining: bool) {
        pages[slot].draining = false;
        let mut next = Some(Extent::at(slot, 0));
        while let Some(extent) = next {
            let header = extent.header(pages);
            next = extent.after(header.blocks);
            match header.state {
                ExtentState::Free if draining => self.unlink(pages, extent),
                ExtentState::Free => self.link(pages, extent),
                ExtentState::Used | ExtentState::Pinned => {}
            }
        }
        pages[slot].draining = draining;
    }

    /// Adds a page to an `Extents` that a flush has reset, because a pin has kept the page in the
    /// shard. It frees all of the page's extents that are not pinned.
    pub fn adopt_pinned_page(&mut self, pages: &mut Pages, slot: usize) {
        self.pinned_pages += 1;
        self.used_blocks += pages[slot].used_chunks;
        pages[slot].draining = true;
        let used =
            Extent::in_page(pages, slot).filter(|(_, header)| header.state == ExtentState::Used);
        for (extent, _) in used.collect::<Vec<_>>() {
            self.release(pages, extent);
        }
        self.set_draining(pages, slot, false);
    }

    fn link(&mut self, pages: &mut Pages, extent: Extent) {
        if pages[extent.slot()].draining {
            return;
        }
        let blocks = extent.header(pages).blocks;
        let bin = bin_of(blocks);
        join(pages, None, Some(extent));
        join(pages, Some(extent), self.bins[bin].replace(extent));
        self.filled_bins |= 1 << bin;
        self.free_blocks += blocks;
        self.fragment_blocks += if blocks < FRAGMENT_BLOCKS { blocks } else { 0 };
    }

    fn unlink(&mut self, pages: &mut Pages, extent: Extent) {
        if pages[extent.slot()].draining {
            return;
        }
        let header = extent.header(pages);
        let (blocks, bin) = (header.blocks, bin_of(header.blocks));
        join(pages, header.previous, header.next);
        if header.previous.is_none() {
            self.bins[bin] = header.next;
            self.filled_bins &= !(u64::from(header.next.is_none()) << bin);
        }
        self.free_blocks -= blocks;
        self.fragment_blocks -= if blocks < FRAGMENT_BLOCKS { blocks } else { 0 };
    }

    /// Panics unless the bins and the counts agree with the class's pages, which are in `slots`.
    #[cfg(any(test, feature = "internals"))]
    pub fn check_integrity(&self, pages: &Pages, slots: &[usize]) {
        let mut binned = std::collections::HashSet::new();
        for (bin, first) in self.bins.iter().enumerate() {
            assert_eq!(first.is_some(), self.filled_bins & 1 << bin != 0);
            for (extent, header) in first.iter().flat_map(|first| first.chain(pages)) {
                assert!(bin_of(header.blocks) == bin && binned.insert(extent));
            }
        }
        let (mut free, mut fragments, mut used) = (0, 0, 0);
        for &slot in slots {
            let (mut before, mut pinned, used_before) = (None::<ExtentHeader>, 0, used);
            for (extent, header) in Extent::in_page(pages, slot) {
                let is_free = header.state == ExtentState::Free;
                assert_eq!(header.blocks_before, before.map_or(0, |it| it.blocks));
                assert!(!is_free || before.is_none_or(|it| it.state != ExtentState::Free));
                assert_eq!(binned.remove(&extent), is_free, "free extents and bins");
                *(if is_free { &mut free } else { &mut used }) += header.blocks;
                fragments +=
                    usize::from(is_free && header.blocks < FRAGMENT_BLOCKS) * header.blocks;
                pinned += usize::from(header.state == ExtentState::Pinned);
                before = Some(header);
            }
            let page = &pages[slot];
            assert_eq!(
                (page.used_chunks, page.pinned_extents),
                (used - used_before, pinned)
            );
        }
        let pinned_pages = slots.iter().filter(|&&slot| pages[slot].pinned_extents > 0);
        assert_eq!(
            (binned.len(), free, fragments, used, pinned_pages.count()),
            (
                0,
                self.free_blocks,
                self.fragment_blocks,
                self.used_blocks,
                self.pinned_pages
            )
        );
    }
}

/// Writes the header of an extent whose length has changed, and records the new length in the
/// extent that follows it in the page.
fn place(pages: &mut Pages, extent: Extent, header: ExtentHeader) {
    extent.set_header(pages, header);
    if let Some(after) = extent.after(header.blocks) {
        after.update(pages, |after| after.blocks_before = header.blocks);
    }
}

/// Links two extents. `None` stands for an end of the chain.
fn join(pages: &mut Pages, previous: Option<Extent>, next: Option<Extent>) {
    previous.inspect(|it| it.update(pages, |header| header.next = next));
    next.inspect(|it| it.update(pages, |header| header.previous = previous));
}
