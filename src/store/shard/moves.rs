//! Taking a page away from its class, in steps.
//!
//! The page's items are copied to free chunks of their class. Where there are none, the class
//! evicts in its usual order, so what is lost is its least used items and not whichever
//! happened to lie in the page. A shard moves one page at a time.

use super::eviction::{EVICTION_ORDER, MAX_SECOND_CHANCES};
use super::items::Items;
use super::outcomes::FoundBy;
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;

/// Small chunks handled in one step of background work: some hundred microseconds at most.
pub const STEP_WORK: usize = 1024;
/// Items that a move which must end at once may pass over, before it evicts some that have been hit.
const MAX_HURRIED_CHANCES: usize = 64 << 10;
/// Handling so many more bytes of a chunk counts as one more unit of work.
const BYTES_PER_WORK: usize = 512;

/// Where a page goes once it is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Class(ClassId),
    Shard(usize),
    Pool,
}

/// An empty page on its way to another shard.
pub struct Handover {
    /// The number of that shard.
    pub to: usize,
    pub page: Page,
}

/// The page move that one shard has under way, if any.
#[derive(Default)]
pub struct PageMover {
    current: Option<Move>,
}

#[derive(Clone, Copy)]
struct Move {
    from: ClassId,
    to: Destination,
    /// The slot of the page, once it is draining, and an offset before which its chunks are free.
    cursor: Option<(usize, usize)>,
}

impl PageMover {
    /// Whether a move is under way.
    #[inline]
    pub fn is_moving(&self) -> bool {
        self.current.is_some()
    }

    /// Whether the page is for another shard, so that only upkeep can deliver it.
    pub fn is_moving_to_shard(&self) -> bool {
        (self.current).is_some_and(|current| matches!(current.to, Destination::Shard(_)))
    }

    /// Starts a move. None may be under way.
    pub fn start(&mut self, from: ClassId, to: Destination) {
        assert!(self.current.is_none());
        let cursor = None;
        self.current = Some(Move { from, to, cursor });
    }

    /// Does up to `work` of the current move. Returns the page if it is for another shard.
    pub fn advance(&mut self, items: &mut Items, work: usize, now: Now) -> Option<Handover> {
        let to = self.current?.to;
        let page = self.drain_page(items, work, usize::MAX, now)?;
        match to {
            Destination::Class(class) => items.slabs_mut().add_page(class, page),
            Destination::Pool => items.common().pool.give([page]),
            Destination::Shard(to) => return Some(Handover { to, page }),
        }
        None
    }

    /// Ends the current move at once, and takes its page whatever it was meant for.
    pub fn finish(&mut self, items: &mut Items, now: Now) -> Option<Page> {
        self.drain_page(items, usize::MAX, MAX_HURRIED_CHANCES, now)
    }

    /// Evicting can mean passing over a long run of items that have been hit. That counts as `work`,
    /// and uses up `chances`.
    fn drain_page(
        &mut self,
        items: &mut Items,
        mut work: usize,
        mut chances: usize,
        now: Now,
    ) -> Option<Page> {
        let current = self.current.take()?;
        let class = current.from;
        let (slot, mut offset) =
            (current.cursor).or_else(|| Some((start_draining(items, class)?, 0)))?;
        // A reader could pin a large value between two steps, so its page is drained in one.
        let may_pause = class != items.slabs().classes().large();
        let chunk_work = 1 + items.slabs().classes().chunk_bytes(class) / BYTES_PER_WORK;
        while let Some(occupant) = items.slabs().next_occupant(slot, &mut offset) {
            if work == 0 && may_pause {
                let cursor = Some((slot, offset));
                self.current = Some(Move { cursor, ..current });
                return None;
            }
            work = work.saturating_sub(chunk_work);
            let has_expired = |&item: &_| items.slabs().chunk(item).has_expired(now);
            if let Some(item) = occupant.item.filter(has_expired) {
                items.reclaim(item, FoundBy::Request, now);
                continue;
            }
            let allowed = chances.min(MAX_SECOND_CHANCES);
            let mut left = allowed;
            let evicted = !items.slabs().has_room(class, occupant.chunks)
                && items.common().options.evictions
                && items.evict_any(class, &mut left, now).is_ok();
            chances -= allowed - left;
            work = work.saturating_sub(allowed - left);
            if evicted {
                continue;
            }
            if items.slabs().free_chunks(class) < occupant.chunks {
                items.slabs_mut().set_draining(slot, false);
                return None;
            }
            items.relocate(occupant);
        }
        items.counters().of_shard().pages_moved += 1;
        Some(items.slabs_mut().remove_page(slot))
    }
}

/// Stops the page of the class that costs least from giving out room, and returns its slot.
fn start_draining(items: &mut Items, class: ClassId) -> Option<usize> {
    let oldest = |queue| items.eviction().queue(class, queue).oldest();
    let victim = EVICTION_ORDER.into_iter().find_map(oldest);
    let slot = items.slabs().cheapest_page(class, victim)?;
    items.slabs_mut().set_draining(slot, true);
    Some(slot)
}
