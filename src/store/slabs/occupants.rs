//! Walks through the contents of a page, and moves them out of the page.

use super::extent::{BLOCKS_PER_PAGE, Extent, ExtentState};
use super::{Slabs, blocks_for};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;

/// An item, or an extent of a large value, that must leave a page before the page is empty.
#[derive(Clone, Copy)]
pub struct Occupant {
    /// The item, or `None` for an extent that is not the first of its value.
    pub item: Option<Handle>,
    /// The number of free chunks, or blocks, that the occupant needs elsewhere in its class.
    pub chunks: usize,
    extent: Option<Extent>,
}

impl Slabs {
    /// Returns the item at `chunk` in a walk over the page, and the chunk at which the walk goes
    /// on. The item is `None` for a free chunk, and the whole result is `None` at the end of the
    /// page.
    ///
    /// A walk starts at chunk 0. The returned chunk stays valid if the returned item is removed.
    /// After any other change to the page, the walk must go on from [`Self::resume_in_page`].
    pub fn next_in_page(&self, slot: usize, chunk: usize) -> Option<(Option<Handle>, usize)> {
        let page = self.pages.get(slot)?;
        let (handle, next) = if self.is_large(page.class) {
            let mut firsts = Extent::firsts_from(&self.pages, slot, chunk);
            let handle = firsts.next()?.item();
            (handle, firsts.next().map_or(BLOCKS_PER_PAGE, Extent::block))
        } else {
            (
                (chunk < page.cut_chunks).then(|| Handle::new(slot, chunk))?,
                chunk + 1,
            )
        };
        Some(((!self.header(handle).is_free()).then_some(handle), next))
    }

    /// Returns the chunk at which to resume a walk that had reached `chunk`. In the large class
    /// that may be a later block, because extents may have been merged or split meanwhile.
    pub fn resume_in_page(&self, slot: usize, chunk: usize) -> usize {
        match self.pages.get(slot) {
            Some(page) if chunk > 0 && self.is_large(page.class) => {
                let mut starts = Extent::firsts_from(&self.pages, slot, 0).map(Extent::block);
                starts
                    .find(|&start| start >= chunk)
                    .unwrap_or(BLOCKS_PER_PAGE)
            }
            _ => chunk,
        }
    }

    /// Returns the next occupant of a draining page, or `None` if the page is empty. No chunk
    /// before `chunk` may be in use, and the call advances `chunk` past free chunks.
    pub fn next_occupant(&self, slot: usize, chunk: &mut usize) -> Option<Occupant> {
        let page = &self.pages[slot];
        if self.is_large(page.class) {
            let mut extents = Extent::in_page(&self.pages, slot);
            let (extent, header) = extents.find(|(_, header)| header.state != ExtentState::Free)?;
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
            match self.next_in_page(slot, *chunk)? {
                (None, next) => *chunk = next,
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

    /// Moves the occupant to free room in `class`, whose chunks must be no smaller than its own. If
    /// the occupant is an item, this returns its new handle, and the caller must update the index.
    pub fn relocate(&mut self, occupant: Occupant, class: ClassId) -> Option<Handle> {
        if let Some(extent) = occupant.extent {
            let moved = self.extents.relocate(&mut self.pages, extent).item();
            occupant.item?;
            self.roster.entry_mut(&self.pages, moved).item = moved;
            return Some(moved);
        }
        let from = occupant.item?;
        let len = self.classes.chunk_bytes(self.class_of(from));
        assert!(len <= self.classes.chunk_bytes(class));
        let to = self.allocate(class).handle();
        let place = |item: Handle| (item.slot(), self.pages[item.slot()].offset_of(item));
        self.pages.copy(place(from), place(to), len);
        self.set_mark(to, self.mark(from));
        self.free(from);
        Some(to)
    }

    /// Returns the slot of the class's page that is cheapest to drain. That is normally the page of
    /// the class's next `victim`. It is the emptiest page instead if the class has a page's worth
    /// of free chunks, or if the victim's page is pinned.
    pub fn cheapest_page(&self, class: ClassId, victim: Option<Handle>) -> Option<usize> {
        let is_movable = |&slot: &usize| self.pages[slot].pinned_extents == 0;
        let emptiest = || match self.is_large(class) {
            true => (self.pages.iter())
                .filter(|(slot, page)| page.class == class && is_movable(slot))
                .min_by_key(|(_, page)| page.used_chunks)
                .map(|(slot, _)| slot),
            false => self.chunks[class].emptiest_page(&self.pages),
        };
        let victims = victim.map(Handle::slot).filter(is_movable);
        (victims.filter(|_| !self.has_page_of_free_chunks(class))).or_else(emptiest)
    }
}
