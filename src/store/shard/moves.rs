//! Taking a page away from its class, in steps.
//!
//! The page's items are copied to free chunks of their class. Where there are none, the class
//! evicts in its usual order, so what is lost is its least valuable items and not whichever
//! happened to lie in the page. A shard moves one page at a time.

use super::Shard;
use super::evict::MAX_SECOND_CHANCES;
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::queue::Queue;
use crate::store::slabs::Occupant;

/// Small chunks handled in one step of background work: some hundred microseconds at most.
pub const STEP_WORK: usize = 1024;
/// Items that a move which must end at once may pass over, before it evicts some that have been hit.
const MAX_HURRIED_CHANCES: usize = 64 << 10;
/// Handling so many more bytes of a chunk counts as one more unit of work.
const BYTES_PER_WORK: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Class(ClassId),
    Shard(usize),
    Pool,
}

#[derive(Clone, Copy)]
pub struct Move {
    pub from: ClassId,
    pub to: Destination,
    /// The slot of the page, once it is draining, and an offset before which its chunks are free.
    place: Option<(usize, usize)>,
}

impl Shard {
    pub(super) fn start_move(&mut self, from: ClassId, to: Destination) {
        assert!(self.moving.is_none());
        let place = None;
        self.moving = Some(Move { from, to, place });
    }

    /// Stops the page of the class that costs least from giving out room.
    fn choose_page(&mut self, class: ClassId) -> Option<usize> {
        let queues = [Queue::Cold, Queue::Hot, Queue::Warm, Queue::Temp];
        let victim = (queues.into_iter()).find_map(|queue| self.oldest(class, queue));
        let slot = self.slabs.cheapest_page(class, victim)?;
        self.slabs.set_draining(slot, true);
        Some(slot)
    }

    /// Starts a move that a client has asked for. False if the class can spare no page.
    pub fn reassign(&mut self, from: ClassId, to: Option<ClassId>) -> bool {
        let possible = self.slabs.movable_pages(from) > 0
            && (self.common.options.evictions || self.slabs.has_spare_page(from));
        if possible {
            self.start_move(from, to.map_or(Destination::Pool, Destination::Class));
        }
        possible
    }

    pub fn is_moving(&self) -> bool {
        self.moving.is_some()
    }

    /// Does up to `work` of the current move. Returns the page if it is for another shard.
    pub fn advance_move(&mut self, work: usize, now: Now) -> Option<(usize, Page)> {
        let to = self.moving?.to;
        let page = self.drain_page(work, usize::MAX, now)?;
        match to {
            Destination::Class(class) => self.slabs.add_page(class, page),
            Destination::Pool => self.common.pool.give([page]),
            Destination::Shard(number) => return Some((number, page)),
        }
        None
    }

    /// Ends the current move at once, and takes its page whatever it was meant for.
    pub(super) fn finish_move(&mut self, now: Now) -> Option<Page> {
        self.drain_page(usize::MAX, MAX_HURRIED_CHANCES, now)
    }

    /// Evicting can mean passing over a long run of items that have been hit. That counts as `work`,
    /// and uses up `chances`.
    fn drain_page(&mut self, mut work: usize, mut chances: usize, now: Now) -> Option<Page> {
        let current = self.moving.take()?;
        let class = current.from;
        let (slot, mut offset) = (current.place).or_else(|| Some((self.choose_page(class)?, 0)))?;
        // A reader could pin a large value between two steps, so its page is drained in one.
        let may_pause = class != self.slabs.classes.large();
        let chunk_work = 1 + self.slabs.classes.chunk_bytes(class) / BYTES_PER_WORK;
        while let Some(occupant) = self.slabs.next_occupant(slot, &mut offset) {
            if work == 0 && may_pause {
                let place = Some((slot, offset));
                self.moving = Some(Move { place, ..current });
                return None;
            }
            work = work.saturating_sub(chunk_work);
            let has_expired = |&item: &_| self.slabs.chunk(item).expiry().has_passed(now);
            if let Some(item) = occupant.item.filter(has_expired) {
                self.reclaim(item).reclaimed += 1;
                continue;
            }
            let allowed = chances.min(MAX_SECOND_CHANCES);
            let mut left = allowed;
            let evicted = !self.slabs.has_room(class, occupant.chunks)
                && self.common.options.evictions
                && self.evict_any(class, &mut left, now);
            chances -= allowed - left;
            work = work.saturating_sub(allowed - left);
            if evicted {
                continue;
            }
            if self.slabs.free_chunks(class) < occupant.chunks {
                self.slabs.set_draining(slot, false);
                return None;
            }
            self.rescue(occupant);
        }
        self.sweep.forget_page(slot);
        self.events.pages_moved += 1;
        Some(self.slabs.remove_page(slot))
    }

    /// Copies an item or extent out of its page, and mends everything that points to it.
    fn rescue(&mut self, occupant: Occupant) {
        let Some(old) = occupant.item else {
            // No reader without the lock follows a chain, so this concerns no version.
            self.slabs.relocate(occupant);
            self.events.blocks_rescued += 1;
            return;
        };
        let hash = self.hash_of(old);
        self.index.begin_change(hash);
        let new = self.slabs.relocate(occupant).expect("it is an item");
        let chunk = self.slabs.chunk(new);
        let (queue, expiry) = (chunk.queue(), chunk.expiry());
        self.index.replace(hash, old, Some(new));
        let class = &mut self.classes[self.slabs.class_of(new).index()];
        class.queues[queue as usize].follow(&mut self.slabs, new);
        self.note_expiry(new.slot(), expiry);
        self.events.items_rescued += 1;
    }
}
