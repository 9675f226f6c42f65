//! Empties a page in steps, so that the page can leave its class.
//!
//! The page is first set to *draining*, which means that it gives out no more chunks. Its items are
//! then copied to free chunks in other pages of their class. When the class has no free chunk, it
//! evicts its lowest-ranked items, whichever page they lie in. A shard moves one page at a time.
//!
//! With a lower tier, a class's page is cheap if the class's next victim can spill to the tier. But
//! the same class may also hold stubs and short values, which an eviction would lose. So a move
//! that has begun with a victim that spills is abandoned before it would lose a key. The class then
//! has that key as its next victim, so `prices` charges the full price for the class's pages.

use super::evictor::{Evictor, spills};
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::items::{FoundBy, Items};
use crate::store::slabs::Occupant;
use crate::store::tier::{Congested, Patience};

/// The units of work in one step of background work. Handling one small chunk is one unit, so a
/// step takes a few hundred microseconds at most.
pub const STEP_WORK: usize = 1024;
/// Handling a chunk costs one more unit of work for every this many bytes of the chunk.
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
    /// The slot of the draining page, and the number of its first chunk that may still be in use.
    /// `None` until the first step has chosen the page.
    cursor: Option<(usize, usize)>,
    keys: KeyLoss,
}

/// Whether a move may evict items that cannot spill to the lower tier.
#[derive(Clone, Copy, PartialEq, Eq)]
enum KeyLoss {
    Allowed,
    Forbidden,
}

/// An occupant of a draining page cannot leave, because its class has no free room and nothing that
/// the move may evict.
struct Stuck;

impl PageMover {
    /// Returns the class that is giving up a page and the page's destination, if a move is under
    /// way.
    #[inline(always)]
    pub fn current(&self) -> Option<(ClassId, Destination)> {
        self.current.map(|current| (current.from, current.to))
    }

    /// Starts to move a page out of the class `from`. Panics if another move is under way.
    pub fn start(&mut self, from: ClassId, to: Destination) {
        assert!(self.current.is_none());
        self.current = Some(PageMove {
            from,
            to,
            cursor: None,
            keys: KeyLoss::Forbidden,
        });
    }

    /// Lets the current move evict keys even if the class's first victim can spill.
    pub fn allow_key_loss(&mut self) {
        (self.current.iter_mut()).for_each(|it| it.keys = KeyLoss::Allowed);
    }

    /// Does up to `work` units of the current move, and returns the page once it is empty. The
    /// caller delivers the page to its destination.
    ///
    /// A move that cannot be finished is abandoned, and the page stays in its class. If the lower
    /// tier is behind, the call fails. A move out of a small class can then be resumed, and a move
    /// out of the large class is abandoned.
    pub fn advance(
        &mut self,
        items: &mut Items,
        evictor: &mut Evictor,
        mut work: usize,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        let Some(mut current) = self.current.take() else {
            return Ok(None);
        };
        let (class, cursor) = (current.from, current.cursor);
        let start = || Some((current.start_draining(items, evictor, now)?, 0));
        let Some((slot, mut chunk)) = cursor.or_else(start) else {
            return Ok(None);
        };
        // Between two steps, a reader could pin a large value and so keep its page in place. A page
        // of the large class is therefore drained in one step, whatever `work` is.
        let may_pause = class != items.slabs().classes().large();
        let chunk_work = 1 + items.slabs().classes().chunk_bytes(class) / BYTES_PER_WORK;
        while let Some(occupant) = items.slabs().next_occupant(slot, &mut chunk) {
            let outcome = match work == 0 && may_pause {
                true => Ok(Err(Stuck)),
                false => current.displace(items, evictor, occupant, patience, now),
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

impl PageMove {
    /// Chooses the page of the class that is cheapest to empty, stops that page from giving out
    /// chunks, and returns its slot.
    fn start_draining(
        &mut self,
        items: &mut Items,
        evictor: &mut Evictor,
        now: Now,
    ) -> Option<usize> {
        let victim = (evictor.victim(items, self.from, now)).map(|it| it.chunk.item);
        if !victim.is_some_and(|item| spills(items, item)) {
            self.keys = KeyLoss::Allowed;
        }
        let slot = items.slabs().cheapest_page(self.from, victim)?;
        items.slabs_mut().set_draining(slot, true);
        Some(slot)
    }

    /// Takes one step towards getting the occupant out of its page. The step frees the occupant if
    /// it has expired, evicts an item if the class has no room for a copy, and otherwise moves the
    /// occupant. The caller repeats the call until the occupant has gone.
    fn displace(
        self,
        items: &mut Items,
        evictor: &mut Evictor,
        occupant: Occupant,
        patience: Patience,
        now: Now,
    ) -> Result<Result<(), Stuck>, Congested> {
        let class = self.from;
        let has_expired = |&item: &_| items.slabs().header(item).has_expired(now);
        if let Some(item) = occupant.item.filter(has_expired) {
            items.reclaim(item, FoundBy::Request, now);
        } else if !items.slabs().has_room(class, occupant.chunks)
            && items.common().options.evictions
            && let Some(victim) = evictor.victim(items, class, now)
        {
            let may_evict = |item: Handle| self.keys == KeyLoss::Allowed || spills(items, item);
            // If the occupant ranks no higher than the victim, evict the occupant instead, which
            // saves copying it.
            let is_no_better = |&item: &_| items.get(item).rank(now) <= victim.rank;
            match (occupant.item.filter(is_no_better)).filter(|&item| may_evict(item)) {
                Some(item) => evictor.evict(items, item, patience, now)?,
                None if may_evict(victim.chunk.item) => {
                    evictor.evict_victim(items, (class, victim), 0, patience, now)?;
                }
                None => return Ok(Err(Stuck)),
            }
        } else if items.slabs().free_chunks(class) >= occupant.chunks {
            items.relocate(occupant, class);
        } else {
            return Ok(Err(Stuck));
        }
        Ok(Ok(()))
    }
}
