//! The free chunks of one size class.
//!
//! Every page has its own list of free chunks, so that one page can be drained and taken away
//! without a search through the class's other free chunks. A page is *open* if it has a free chunk
//! and is not draining. `open` holds exactly the open pages.

use super::pages::{Pages, SlabPage};
use crate::store::handle::Handle;

/// The chunks of one class of small items.
#[derive(Clone, Default)]
pub struct Chunks {
    used: usize,
    /// The number of free chunks in the open pages.
    free: usize,
    open: Vec<usize>,
}

#[inline]
fn is_full(page: &SlabPage) -> bool {
    page.first_free.is_none() && page.cut_chunks == page.chunks
}

impl Chunks {
    /// Returns the number of chunks that hold an item.
    pub fn used(&self) -> usize {
        self.used
    }

    /// Returns the number of chunks that can be given out.
    #[inline]
    pub fn free(&self) -> usize {
        self.free
    }

    /// Returns the slot of the page that gives out the next chunk. There must be a free chunk.
    #[inline(always)]
    pub fn next_slot(&self) -> usize {
        *self.open.last().expect("room was made")
    }

    /// Takes a free chunk of the page that [`Self::next_slot`] has named.
    #[inline(always)]
    pub fn allocate(&mut self, slot: usize, page: &mut SlabPage) -> Handle {
        let handle = match page.first_free {
            Some(handle) => {
                page.first_free = page.small_chunk(handle).next_free();
                handle
            }
            None => {
                page.cut_chunks += 1;
                Handle::new(slot, page.cut_chunks - 1)
            }
        };
        page.used_chunks += 1;
        self.used += 1;
        self.free -= 1;
        if is_full(page) {
            self.open.pop();
        }
        handle
    }

    /// Puts a chunk on the free list of its page.
    #[inline(always)]
    pub fn release(&mut self, page: &mut SlabPage, handle: Handle) {
        if !page.draining {
            self.free += 1;
            if is_full(page) {
                self.open.push(handle.slot());
            }
        }
        page.used_chunks -= 1;
        self.used -= 1;
        let next_free = page.first_free.replace(handle);
        page.small_chunk_mut(handle).make_free(next_free);
    }

    /// Updates the open pages and the count of free chunks, after the page has started or stopped
    /// draining.
    pub fn note_draining(&mut self, pages: &Pages, slot: usize) {
        let page = &pages[slot];
        let free = page.chunks - page.used_chunks;
        if page.draining {
            self.free -= free;
            self.open.retain(|&open| open != slot);
        } else if free > 0 {
            self.free += free;
            self.open.push(slot);
        }
    }

    /// Returns the slot of the open page that has the fewest items.
    pub fn emptiest_page(&self, pages: &Pages) -> Option<usize> {
        (self.open.iter().copied()).min_by_key(|&slot| pages[slot].used_chunks)
    }

    /// Returns the slots of the open pages.
    #[cfg(any(test, feature = "internals"))]
    pub fn open_pages(&self) -> &[usize] {
        &self.open
    }
}
