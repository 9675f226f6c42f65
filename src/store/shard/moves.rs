//! Taking a page away from its class, in steps.
//!
//! The page's items are copied to free chunks of their class. Where there are none, the class
//! evicts in its usual order, so what is lost is its least valuable items and not whichever
//! happened to lie in the page. A shard moves one page at a time.

use super::Shard;
use super::evict::MAX_SECOND_CHANCES;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Kind, Link};
use crate::store::queue::Queue;
use crate::store::time::Now;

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
    slot: usize,
    /// Chunks before this offset are free.
    offset: usize,
}

impl Shard {
    /// Starts to drain the page of `from` that costs least: its emptiest, or its next victim's.
    pub(super) fn start_move(&mut self, from: ClassId, to: Destination) {
        assert!(self.moving.is_none());
        let used = |&slot: &usize| self.slabs.page(slot).map(|page| page.used_chunks);
        let emptiest = self.slabs.stock(from).open.iter().copied().min_by_key(used);
        let queues = [Queue::Cold, Queue::Hot, Queue::Warm, Queue::Temp];
        let victim = queues
            .into_iter()
            .find_map(|queue| self.oldest(from, queue));
        let slot = (emptiest.filter(|_| self.has_spare_page(from)))
            .or(victim.map(Handle::slot))
            .expect("a donor has a page");
        self.slabs.set_draining(slot, true);
        self.moving = Some(Move {
            from,
            to,
            slot,
            offset: 0,
        });
    }

    /// Starts a move that a client has asked for. False if the class can spare no page.
    pub fn reassign(&mut self, from: ClassId, to: Option<ClassId>) -> bool {
        let may_evict = self.common.options.evictions && self.slabs.stock(from).pages > 0;
        let possible = may_evict || self.has_spare_page(from);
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
        let mut current = self.moving.take()?;
        let chunk_bytes = self.slabs.classes.chunk_bytes(current.from);
        while self.slabs.page(current.slot)?.used_chunks > 0 {
            if work == 0 {
                self.moving = Some(current);
                return None;
            }
            work = work.saturating_sub(1 + chunk_bytes / BYTES_PER_WORK);
            let handle = Handle::new(current.slot, current.offset);
            let chunk = self.slabs.chunk(handle);
            if chunk.kind() == Kind::Free {
                current.offset += chunk_bytes;
            } else if chunk.kind() == Kind::Item && chunk.expiry().has_passed(now) {
                self.reclaim(handle).reclaimed += 1;
            } else if self.slabs.stock(current.from).free_chunks > 0 {
                self.rescue(handle);
            } else {
                let allowed = chances.min(MAX_SECOND_CHANCES);
                let mut left = allowed;
                if !self.common.options.evictions || !self.evict_any(current.from, &mut left, now) {
                    self.slabs.set_draining(current.slot, false);
                    return None;
                }
                chances -= allowed - left;
                work = work.saturating_sub(allowed - left);
            }
        }
        self.sweep.forget_page(current.slot);
        self.events.pages_moved += 1;
        Some(self.slabs.remove_page(current.slot))
    }

    /// Copies an item or block out of its page, and mends everything that points to it.
    fn rescue(&mut self, old: Handle) {
        // No reader without the lock follows a chain, so a block concerns no version.
        let hash = (self.slabs.chunk(old).kind() == Kind::Item).then(|| self.hash_of(old));
        hash.inspect(|&hash| self.index.begin_change(hash));
        let new = self.slabs.relocate(old);
        let chunk = self.slabs.chunk(new);
        let next_block = chunk.next_block();
        if let Some(hash) = hash {
            let (queue, expiry) = (chunk.queue(), chunk.expiry());
            self.index.replace(hash, old, Some(new));
            let class = &mut self.classes[self.slabs.class_of(new).index()];
            class.queues[queue as usize].follow(&mut self.slabs, new);
            self.note_expiry(new.slot(), expiry);
            self.events.items_rescued += 1;
        } else {
            let previous = chunk
                .link(Link::PREVIOUS_CHUNK)
                .expect("a block has an item");
            self.slabs.set_next_block(previous, new);
            self.events.blocks_rescued += 1;
        }
        if let Some(next) = next_block {
            self.slabs
                .chunk_mut(next)
                .set_link(Link::PREVIOUS_CHUNK, Some(new));
        }
    }
}
