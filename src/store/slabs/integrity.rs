//! A walk over a shard's pages that checks their invariants, for tests and fuzzing.

use std::collections::HashSet;
use std::iter;

use super::Slabs;
use super::extent::{Extent, ExtentState};
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;

impl Slabs {
    /// Panics unless the class's free lists, chains and counts agree, and the class holds exactly
    /// these `items`.
    pub fn check_integrity(&self, class: ClassId, items: &HashSet<Handle>) {
        let own = self.pages.iter().filter(|(_, page)| page.class == class);
        let slots: Vec<_> = own.map(|(slot, _)| slot).collect();
        assert_eq!(slots.len(), self.pages_of(class), "pages of a class");
        if self.is_large(class) {
            self.extents.check_integrity(&self.pages, &slots);
            self.check_chains(&slots, items);
        } else {
            self.check_chunks(class, &slots, items);
        }
    }

    fn check_chunks(&self, class: ClassId, slots: &[usize], items: &HashSet<Handle>) {
        let (chunks, chunk_bytes) = (&self.chunks[class], self.classes.chunk_bytes(class));
        let (mut open, mut free_chunks) = (HashSet::new(), 0);
        for &slot in slots {
            let page = &self.pages[slot];
            let cut = 0..page.cut_chunks;
            let next_free = |&handle: &Handle| self.chunk(handle).next_free();
            let free: HashSet<_> = iter::successors(page.first_free, next_free).collect();
            assert_eq!(
                free.len() + page.used_chunks,
                cut.len(),
                "chunks of page {slot}"
            );
            for handle in cut.map(|at| Handle::new(slot, at)) {
                let is_free = self.chunk(handle).is_free();
                assert_eq!(is_free, free.contains(&handle), "free list of page {slot}");
                assert_ne!(
                    is_free,
                    items.contains(&handle),
                    "a chunk is free or reachable"
                );
            }
            if !page.draining && page.used_chunks < PAGE_BYTES / chunk_bytes {
                open.insert(slot);
                free_chunks += PAGE_BYTES / chunk_bytes - page.used_chunks;
            }
        }
        assert_eq!((items.len(), free_chunks), (chunks.used(), chunks.free()));
        assert_eq!(open.len(), chunks.open_pages().len(), "open pages");
        assert!(chunks.open_pages().iter().all(|slot| open.contains(slot)));
    }

    /// Checks that every extent in use belongs to exactly one item, or else is pinned.
    fn check_chains(&self, slots: &[usize], items: &HashSet<Handle>) {
        let mut reached = HashSet::new();
        for &item in items {
            let (first, mut previous) = (Extent::of_item(item), None);
            for (extent, header) in first.chain(&self.pages) {
                assert!(reached.insert(extent), "an extent has one owner");
                assert_eq!(header.previous, previous.replace(extent));
                assert_eq!(
                    header.state == ExtentState::Pinned,
                    self.pins.contains(first)
                );
            }
            let len: usize = self.large_value(item).map(<[u8]>::len).sum();
            assert_eq!(len, self.chunk(item).value_len(), "extents of a value");
        }
        for (extent, header) in slots
            .iter()
            .flat_map(|&it| Extent::in_page(&self.pages, it))
        {
            let expected = match header.state {
                ExtentState::Free => false,
                ExtentState::Used => true,
                ExtentState::Pinned => continue,
            };
            assert_eq!(
                reached.contains(&extent),
                expected,
                "an extent is free or reachable"
            );
        }
    }
}
