//! Taking a page away from its class, in steps.
//!
//! The page's items are copied to free chunks of their class. Where there are none, the class evicts
//! its lowest-ranked items, wherever they lie. A shard moves one page at a time.

use super::evictor::Evictor;
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::items::{FoundBy, Items};
use crate::store::slabs::Occupant;
use crate::store::tier::{Congested, Patience};

/// Small chunks handled in one step of background work: some hundred microseconds at most.
pub const STEP_WORK: usize = 1024;
/// Handling so many more bytes of a chunk counts as one more unit of work.
const BYTES_PER_WORK: usize = 512;

/// Where a page goes once it is empty.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Class(ClassId),
    Shard(usize),
    Pool,
}

/// The page move that one shard has under way, if any.
#[derive(Default)]
pub struct PageMover {
    current: Option<PageMove>,
}

#[derive(Clone, Copy)]
struct PageMove {
    from: ClassId,
    to: Destination,
    /// The slot of the page, once it is draining, and the number of the first chunk that may be in use.
    cursor: Option<(usize, usize)>,
}

/// A page's item can neither be evicted nor be given another place.
struct Stuck;

impl PageMover {
    /// The class that is giving up a page, and where the page will go.
    #[inline(always)]
    pub fn current(&self) -> Option<(ClassId, Destination)> {
        self.current.map(|current| (current.from, current.to))
    }

    /// Starts a move. None may be under way.
    pub fn start(&mut self, from: ClassId, to: Destination) {
        assert!(self.current.is_none());
        let cursor = None;
        self.current = Some(PageMove { from, to, cursor });
    }

    /// Does up to `work` of the current move, and returns the page once it is empty. A move that
    /// cannot be finished is given up.
    pub fn advance(
        &mut self,
        items: &mut Items,
        evictor: &mut Evictor,
        mut work: usize,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        let Some(current) = self.current.take() else {
            return Ok(None);
        };
        let class = current.from;
        let start = || Some((start_draining(items, evictor, class, now)?, 0));
        let Some((slot, mut chunk)) = current.cursor.or_else(start) else {
            return Ok(None);
        };
        // A reader could pin a large value between two steps, so its page is drained in one.
        let may_pause = class != items.slabs().classes().large();
        let chunk_work = 1 + items.slabs().classes().chunk_bytes(class) / BYTES_PER_WORK;
        while let Some(occupant) = items.slabs().next_occupant(slot, &mut chunk) {
            let outcome = match work == 0 && may_pause {
                true => Ok(Err(Stuck)),
                false => displace(items, evictor, class, occupant, patience, now),
            };
            if let Ok(Ok(())) = outcome {
                work = work.saturating_sub(chunk_work);
                continue;
            }
            if may_pause && (work == 0 || outcome.is_err()) {
                let cursor = Some((slot, chunk));
                self.current = Some(PageMove { cursor, ..current });
            } else {
                items.slabs_mut().set_draining(slot, false);
            }
            return outcome.map(|_| None);
        }
        items.events().of_shard().pages_moved += 1;
        Ok(Some(items.slabs_mut().remove_page(slot)))
    }
}

/// Takes one step towards getting the occupant out of its page.
fn displace(
    items: &mut Items,
    evictor: &mut Evictor,
    class: ClassId,
    occupant: Occupant,
    patience: Patience,
    now: Now,
) -> Result<Result<(), Stuck>, Congested> {
    let has_expired = |&item: &_| items.slabs().header(item).has_expired(now);
    if let Some(item) = occupant.item.filter(has_expired) {
        items.reclaim(item, FoundBy::Request, now);
    } else if !items.slabs().has_room(class, occupant.chunks)
        && items.common().options.evictions
        && let Some(victim) = evictor.victim(items, class, now)
    {
        // An occupant that is no better than the victim goes in its place, which saves the copy.
        let is_no_better = |&item: &_| items.get(item).rank(now) <= victim.rank;
        match occupant.item.filter(is_no_better) {
            Some(item) => evictor.evict(items, item, patience, now)?,
            None => drop(evictor.evict_victim(items, (class, victim), 0, patience, now)?),
        }
    } else if items.slabs().free_chunks(class) >= occupant.chunks {
        items.relocate(occupant);
    } else {
        return Ok(Err(Stuck));
    }
    Ok(Ok(()))
}

/// Stops the page of the class that costs least from giving out room, and returns its slot.
fn start_draining(
    items: &mut Items,
    evictor: &mut Evictor,
    class: ClassId,
    now: Now,
) -> Option<usize> {
    let victim = evictor.victim(items, class, now).map(|it| it.chunk.item);
    let slot = items.slabs().cheapest_page(class, victim)?;
    items.slabs_mut().set_draining(slot, true);
    Some(slot)
}
