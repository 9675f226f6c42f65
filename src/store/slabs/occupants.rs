//! Going through what lies in a page, and moving it out of the page.

use super::extent::{BLOCKS_PER_PAGE, Extent, ExtentState};
use super::{Slabs, blocks_for};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;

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
    /// The item in this chunk of the page, and the chunk to go on from, which holds even if that item is
    /// removed. For a free chunk there is no item, and at the end of the page there is nothing. A walk
    /// starts at 0, and after any other change it goes on from [`Self::resume_in_page`].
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

    /// Where a walk that had reached `chunk` goes on, since extents may have been merged or split.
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

    /// What is next to leave a draining page. No chunk before `chunk` is in use, and that number moves on.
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

    /// Copies it to free room of its class, and returns the item if it is one. The caller mends
    /// what points to that.
    pub fn relocate(&mut self, occupant: Occupant) -> Option<Handle> {
        if let Some(extent) = occupant.extent {
            let moved = self.extents.relocate(&mut self.pages, extent).item();
            occupant.item?;
            self.roster.entry_mut(&self.pages, moved).item = moved;
            return Some(moved);
        }
        let (from, class) = occupant.item.map(|item| (item, self.class_of(item)))?;
        let (to, len) = (
            self.allocate(class).handle(),
            self.classes.chunk_bytes(class),
        );
        let place = |item: Handle| (item.slot(), self.pages[item.slot()].offset_of(item));
        self.pages.copy(place(from), place(to), len);
        self.set_mark(to, self.mark(from));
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
            false => self.chunks[class].emptiest_page(&self.pages),
        };
        let victims = victim.map(Handle::slot).filter(is_movable);
        (victims.filter(|_| !self.has_spare_page(class))).or_else(emptiest)
    }
}
