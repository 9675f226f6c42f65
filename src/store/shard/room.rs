//! Finding room for a write: a class to put it in, a slot in the index, and free chunks.
//!
//! Chunks come, in this order, from a free page, from expired items, from another class's unused
//! chunks, from eviction in the class, from eviction in another class, and from another shard.

use super::Shard;
use super::evict::MAX_SECOND_CHANCES;
use super::moves::{Destination, STEP_WORK};
use crate::clock::Now;
use crate::store::arena::{PAGE_BYTES, Page};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::LARGE_HEAD_BYTES;

/// A class opens on demand while the shard has so many pages for each open class.
const PAGES_PER_OPEN_CLASS: usize = 8;
/// Beyond that it opens once its items waste this much by lodging in a larger class.
const MAX_LODGING_WASTE_BYTES: usize = PAGE_BYTES / 4;
/// Steps of the sweep that one write may take while they keep finding expired items.
const MAX_SWEEP_STEPS: usize = 12;
/// Inserts for each step of an index resize, which then ends well before the old table fills.
const INSERTS_PER_RESIZE_STEP: u64 = 8;
/// In a smaller store the index takes no pages, so that the largest value always fits.
const MIN_PAGES_FOR_INDEX: usize = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// Evictions are off, and the shard has no free memory.
    Full(ClassId),
    /// Too much of the memory is in other shards.
    Starved(ClassId),
}

impl Shard {
    /// Pages held from the pool, for whatever use.
    pub fn pages(&self) -> usize {
        self.slabs.page_count() + self.index.pages() + self.spare_pages.len()
    }

    pub(super) fn fair_share(&self) -> usize {
        self.common.pool.limit() / self.common.shards
    }

    #[inline]
    pub(super) fn class_for(&self, item_bytes: usize) -> ClassId {
        let fitting = self.slabs.classes.for_size(item_bytes);
        if self.slabs.pages_of(fitting) > 0 {
            return fitting;
        }
        self.fallback_class(fitting).unwrap_or(fitting)
    }

    /// A larger class to use instead of one that has no page. Without this, a few items of every
    /// size would pin most pages of a small store.
    fn fallback_class(&self, fitting: ClassId) -> Option<ClassId> {
        let classes = &self.slabs.classes;
        let open = || classes.ids().filter(|&id| self.slabs.pages_of(id) > 0);
        let roomy = open().count() < self.fair_share() / PAGES_PER_OPEN_CLASS;
        if roomy && self.common.pool.available() > 0 {
            return None;
        }
        let own_bytes = classes.chunk_bytes(fitting);
        // With none open, one of about twice the size opens, since sizes may go on rising.
        let coarse = || (fitting != classes.large()).then(|| classes.for_size(2 * own_bytes));
        let host = open().find(|&id| id > fitting).or_else(coarse)?;
        let waste_per_item = if host == classes.large() {
            let block_bytes = classes.chunk_bytes(host);
            (own_bytes + LARGE_HEAD_BYTES).next_multiple_of(block_bytes) - own_bytes
        } else {
            classes.chunk_bytes(host) - own_bytes
        };
        let lodgers = self.classes[fitting.index()].fitting_bytes / own_bytes;
        (lodgers * waste_per_item < MAX_LODGING_WASTE_BYTES).then_some(host)
    }

    /// Ends with `chunks` free chunks in the class.
    #[inline]
    pub(super) fn make_room(
        &mut self,
        class: ClassId,
        chunks: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        if self.slabs.has_room(class, chunks) {
            return Ok(());
        }
        // With nothing else to be had, fragments will do.
        (self.free_chunks(class, chunks, now)).or_else(|no_room| {
            (self.slabs.free_chunks(class) >= chunks)
                .then_some(())
                .ok_or(no_room)
        })
    }

    fn free_chunks(&mut self, class: ClassId, chunks: usize, now: Now) -> Result<(), NoRoom> {
        let wanted = |shard: &Self| !shard.slabs.has_room(class, chunks);
        self.take_free_pages(class, chunks);
        let mut swept = false;
        for _ in 0..MAX_SWEEP_STEPS {
            let enough =
                !wanted(self) || (swept && self.class_with_spare_page(Some(class)).is_some());
            if enough || !self.sweep_for_write(STEP_WORK, now) {
                break;
            }
            swept = true;
        }
        let evictions = self.common.options.evictions;
        if wanted(self) && evictions {
            let bytes = chunks * self.slabs.classes.chunk_bytes(class);
            self.rebalance_for(class, bytes, swept, now);
        }
        let mut chances = MAX_SECOND_CHANCES;
        while wanted(self) {
            if evictions && self.evict_one(class, &mut chances, now) {
                continue;
            }
            let starved = self.pages() < self.fair_share() / 4;
            if let Some(page) = self
                .free_page()
                .or_else(|| self.seize_page(Some(class), starved, now))
            {
                self.slabs.add_page(class, page);
            } else if !evictions && self.sweep_for_write(STEP_WORK, now) {
                continue;
            } else if !evictions {
                return Err(NoRoom::Full(class));
            } else if starved || !self.evict_any(class, &mut chances, now) {
                return Err(NoRoom::Starved(class));
            }
        }
        Ok(())
    }

    #[inline]
    fn take_free_pages(&mut self, class: ClassId, chunks: usize) {
        while !self.slabs.has_room(class, chunks)
            && let Some(page) = self.free_page()
        {
            self.slabs.add_page(class, page);
        }
    }

    #[inline]
    fn free_page(&mut self) -> Option<Page> {
        if self.slabs.page_count() >= Handle::MAX_SLOTS {
            return None;
        }
        self.spare_pages.pop().or_else(|| self.common.pool.take())
    }

    /// Frees a page at once, from any class but `except`. A shard that is `starved` evicts nothing for it.
    fn seize_page(&mut self, except: Option<ClassId>, starved: bool, now: Now) -> Option<Page> {
        if let Some(page) = self.finish_move(now) {
            return Some(page);
        }
        let may_evict = self.common.options.evictions && !starved;
        let donor = self.class_with_spare_page(except).or_else(|| {
            let own_items = except.is_some_and(|class| self.slabs.used_chunks(class) > 0);
            // A class that is all TEMP gives way only to a class that has nothing of its own.
            let donor = self.least_valuable_class(except).filter(|_| may_evict);
            donor.filter(|donor| !own_items || self.classes[donor.index()].evictable() > 0)
        });
        let Some(donor) = donor else {
            return self.take_back_index_pages();
        };
        self.start_move(donor, Destination::Pool);
        self.finish_move(now)
    }

    fn take_back_index_pages(&mut self) -> Option<Page> {
        if self.index.len() == 0 && self.index.pages() > 0 {
            self.spare_pages.extend(self.index.clear());
        }
        self.spare_pages.pop()
    }

    /// Gives up a page at once, for a write that another shard cannot otherwise take.
    pub fn surrender_page(&mut self, now: Now) -> Option<Page> {
        (self.spare_pages.pop()).or_else(|| self.seize_page(None, false, now))
    }

    pub fn receive_page(&mut self, page: Page) {
        self.spare_pages.push(page);
    }

    pub fn has_unused_page(&self) -> bool {
        !self.spare_pages.is_empty()
    }

    pub fn count_refused_write(&mut self, class: ClassId) {
        self.classes[class.index()].events.outofmemory += 1;
    }

    /// Ends with a slot in the index for a new key of the class.
    #[inline]
    pub(super) fn make_room_in_index(&mut self, class: ClassId, now: Now) -> Result<(), NoRoom> {
        match self.index.wants_resize() {
            true => self.grow_index(class, now),
            false => Ok(()),
        }
    }

    fn grow_index(&mut self, class: ClassId, now: Now) -> Result<(), NoRoom> {
        if self
            .events
            .items_stored
            .is_multiple_of(INSERTS_PER_RESIZE_STEP)
            || self.index.is_full()
        {
            self.resize_index(now);
        }
        let mut chances = MAX_SECOND_CHANCES;
        while self.index.is_full() {
            if self.sweep_for_write(STEP_WORK, now) {
                continue;
            }
            let mut classes = std::iter::once(class).chain(self.slabs.classes.ids());
            if !self.common.options.evictions
                || !classes.any(|class| self.evict_any(class, &mut chances, now))
            {
                return Err(NoRoom::Full(class));
            }
        }
        Ok(())
    }

    /// Takes one step towards an index of the right size. True if that got anywhere.
    pub(super) fn resize_index(&mut self, now: Now) -> bool {
        let pool = &self.common.pool;
        if !self.index.is_resizing() {
            let may_grow = self.index.pages() > 0 || self.fair_share() >= MIN_PAGES_FOR_INDEX;
            if !self.index.wants_resize() || !may_grow {
                return false;
            }
            self.index.start_resize(pool.available() > pool.limit() / 2);
        }
        if self.index.segment_wanting_page().is_none() {
            let emptied = self.index.resize_step(&self.slabs, &self.common.hasher);
            emptied.into_iter().for_each(|page| pool.give([page]));
            return true;
        }
        let Some(page) = self
            .free_page()
            .or_else(|| self.seize_page(None, false, now))
        else {
            return false;
        };
        // Seizing a page from an empty shard ends the resize.
        match self
            .index
            .is_resizing()
            .then(|| self.index.segment_wanting_page())
            .flatten()
        {
            Some(segment) => self.index.supply(segment, page),
            None => self.common.pool.give([page]),
        }
        true
    }
}
