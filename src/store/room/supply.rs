//! Where the room for a class comes from once no memory is free: its own victim, or another class's page.

use super::balance::{Balancer, ceiling_for};
use super::evictor::{Evictor, companions_of, min_spilled_bytes};
use super::moves::{Destination, PageMover, STEP_WORK};
use super::prices::{PageOffer, Prices, class_with_spare_page};
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::items::Items;
use crate::store::progress::Progress;
use crate::store::rank::Rank;
use crate::store::tier::{Congested, Patience};

/// A write does one unit of a page move for every so many bytes that it evicts.
const BYTES_PER_MOVE_WORK: usize = 4;
/// A shard with less than this fraction of its fair share of pages looks to the other shards first.
const STARVED_DIVISOR: usize = 4;
/// In a smaller store the index takes no pages, so that the largest value always fits.
const MIN_PAGES_FOR_INDEX: usize = 4;

/// An empty page on its way to another shard.
pub struct Handover {
    /// The number of that shard.
    pub to: usize,
    pub page: Page,
}

/// Why a shard has found no room in a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// Evictions are off, and the shard has no free memory.
    Full(ClassId),
    /// The shard needs a page, and the cheapest may be in another shard.
    Starved(ClassId),
    /// Values would have to go to the lower tier, which is behind.
    Congested,
}

impl From<Congested> for NoRoom {
    fn from(_: Congested) -> Self {
        Self::Congested
    }
}

/// The parts of a [`Room`](super::Room) that free pages and chunks. They may leave stubs unplaced.
#[derive(Default)]
pub struct Supply {
    /// Pages that the shard holds and has not yet given to a class or to the index.
    pub spare_pages: Vec<Page>,
    pub evictor: Evictor,
    pub balancer: Balancer,
    pub mover: PageMover,
}

impl Supply {
    /// Pages that the shard holds from the pool, for whatever use.
    pub fn pages(&self, items: &Items) -> usize {
        items.slabs().page_count() + items.index().pages() + self.spare_pages.len()
    }

    /// A page that costs nothing.
    #[inline(always)]
    pub fn free_page(&mut self, items: &Items) -> Option<Page> {
        if items.slabs().page_count() >= Handle::MAX_SLOTS {
            return None;
        }
        (self.spare_pages.pop()).or_else(|| items.common().pool.take())
    }

    /// Frees some room in the class: that of one victim, or a whole page.
    #[inline(always)]
    pub fn evict_for(
        &mut self,
        items: &mut Items,
        class: ClassId,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        let evictions = items.common().options.evictions;
        let Some(victim) = evictions
            .then(|| self.evictor.victim(items, class, now))
            .flatten()
        else {
            return self.take_page_at_any_price(items, class, patience, now);
        };
        if self.balancer.is_precious(items, class, victim) {
            return Ok(self.spare_victim(items, class, victim.rank, patience, now)?);
        }
        let companions = companions_of(items, class, victim);
        let evicted =
            (self.evictor).evict_victim(items, (class, victim), companions, patience, now)?;
        let freed_bytes = evicted * victim.chunk.bytes as usize;
        if self.balancer.note_eviction(class, victim.rank, freed_bytes)
            || self.mover.current().is_some()
        {
            self.rebalance(items, class, freed_bytes, now);
        }
        Ok(())
    }

    /// Gives the class a page that costs less than its victim, or else notes that the victim must go.
    #[cold]
    fn spare_victim(
        &mut self,
        items: &mut Items,
        class: ClassId,
        rank: Rank,
        patience: Patience,
        now: Now,
    ) -> Result<(), Congested> {
        let need = Prices::new(items, &mut self.evictor, Some(class), now).cost(class, rank);
        match self.seize_page(items, Some(class), ceiling_for(items, need), patience, now)? {
            Some(page) => items.slabs_mut().add_page(class, page),
            None => self.balancer.note_refusal(class),
        }
        Ok(())
    }

    /// Compares the classes if that is due, and has the write do its part of the move under way.
    #[inline(never)]
    fn rebalance(&mut self, items: &mut Items, class: ClassId, evicted_bytes: usize, now: Now) {
        if self.mover.current().is_none()
            && let Some((from, to)) = self.balancer.compare(items, &mut self.evictor, now)
        {
            self.mover.start(from, to);
        }
        // A move out of this class would take the room that has just been freed, and only upkeep can
        // deliver a page to another shard.
        if let Some((from, Destination::Class(_) | Destination::Pool)) = self.mover.current()
            && from != class
        {
            let work = (evicted_bytes / BYTES_PER_MOVE_WORK).min(4 * STEP_WORK);
            // If the tier is behind, the move waits and the write goes on.
            let _ = self.advance_move(items, work, Patience::Waits, now);
        }
    }

    /// For a class that has nothing to evict.
    #[cold]
    fn take_page_at_any_price(
        &mut self,
        items: &mut Items,
        class: ClassId,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        let common = items.common();
        let no_room = if common.options.evictions {
            NoRoom::Starved(class)
        } else {
            NoRoom::Full(class)
        };
        // A large value can need more than its shard has in values, while other shards have plenty.
        let looks_elsewhere = self.pages(items) < common.fair_share() / STARVED_DIVISOR
            || (class == items.slabs().classes().large() && min_spilled_bytes(items).is_some());
        if looks_elsewhere
            && self
                .offer_page(items, Some(class), now)
                .is_none_or(|it| it.loses_keys)
        {
            return Err(no_room);
        }
        let page = self
            .any_page(items, Some(class), patience, now)?
            .ok_or(no_room)?;
        items.slabs_mut().add_page(class, page);
        Ok(())
    }

    /// Gives the class a page at once, if another class has that much free room.
    pub fn take_spare_page(
        &mut self,
        items: &mut Items,
        class: ClassId,
        patience: Patience,
        now: Now,
    ) -> Result<(), Congested> {
        let Some(donor) = class_with_spare_page(items, Some(class)) else {
            return Ok(());
        };
        if self.mover.current().is_none() {
            self.mover.start(donor, Destination::Class(class));
        }
        if let Some(page) =
            self.mover
                .advance(items, &mut self.evictor, usize::MAX, patience, now)?
        {
            items.slabs_mut().add_page(class, page);
        }
        Ok(())
    }

    /// Empties a page at once: the one that is being moved, or else the cheapest below `ceiling`.
    fn seize_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        ceiling: Rank,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        if let Some(page) =
            self.mover
                .advance(items, &mut self.evictor, usize::MAX, patience, now)?
        {
            return Ok(Some(page));
        }
        let Some(offer) =
            Prices::new(items, &mut self.evictor, receiver, now).cheapest_page(ceiling)
        else {
            return Ok(None);
        };
        self.mover.start(
            offer.class,
            receiver.map_or(Destination::Pool, Destination::Class),
        );
        self.mover
            .advance(items, &mut self.evictor, usize::MAX, patience, now)
    }

    /// What [`Self::any_page`] would cost.
    pub fn offer_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        now: Now,
    ) -> Option<PageOffer> {
        let has_empty_index = items.index().len() == 0 && items.index().pages() > 0;
        if !self.spare_pages.is_empty() || self.mover.current().is_some() || has_empty_index {
            let class = items.slabs().classes().large();
            return Some(PageOffer {
                class,
                price: Rank(0.0),
                loses_keys: false,
            });
        }
        Prices::new(items, &mut self.evictor, receiver, now).cheapest_page(Rank::INFINITE)
    }

    /// The cheapest page that the shard can free at once, from any class but `receiver`.
    pub fn any_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        if items.index().len() == 0 && items.index().pages() > 0 {
            self.spare_pages.extend(items.index_mut().clear());
        }
        match self.spare_pages.pop() {
            Some(page) => Ok(Some(page)),
            None => self.seize_page(items, receiver, Rank::INFINITE, patience, now),
        }
    }

    /// Does up to `work` of the move under way. Returns the page if it is for another shard.
    pub fn advance_move(
        &mut self,
        items: &mut Items,
        work: usize,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Handover>, Congested> {
        let to = self.mover.current().map(|(_, to)| to);
        match to.zip(
            self.mover
                .advance(items, &mut self.evictor, work, patience, now)?,
        ) {
            Some((Destination::Class(class), page)) => items.slabs_mut().add_page(class, page),
            Some((Destination::Pool, page)) => items.common().pool.give([page]),
            Some((Destination::Shard(to), page)) => return Ok(Some(Handover { to, page })),
            None => {}
        }
        Ok(None)
    }

    /// Evicts the lowest-ranked of all classes' victims, for an index that is full and cannot grow.
    pub fn evict_anywhere(&mut self, items: &mut Items, now: Now) -> Option<()> {
        let classes = (items.slabs().classes().ids()).filter(|_| items.common().options.evictions);
        let classes: arrayvec::ArrayVec<_, { crate::store::MAX_CLASSES }> = classes
            .filter(|&id| items.slabs().item_count(id) > 0)
            .collect();
        let victims =
            (classes.into_iter()).filter_map(|id| Some((id, self.evictor.victim(items, id, now)?)));
        let (class, victim) = victims.min_by(|(_, a), (_, b)| a.rank.0.total_cmp(&b.rank.0))?;
        self.evictor
            .evict_victim(items, (class, victim), 0, Patience::Hurries, now)
            .ok()
            .map(drop)
    }

    /// Takes one step towards an index of the right size.
    pub fn resize_index(&mut self, items: &mut Items, now: Now) -> Progress {
        if !items.index().is_resizing() {
            let (index, common) = (items.index(), items.common());
            let may_grow = index.pages() > 0 || common.fair_share() >= MIN_PAGES_FOR_INDEX;
            if !index.wants_resize() || !may_grow {
                return Progress::Done;
            }
            let plentiful = common.pool.available() > common.pool.limit() / 2;
            items.index_mut().start_resize(plentiful);
        }
        let Some(segment) = items.index().segment_wanting_page() else {
            if let Some(emptied) = items.resize_index() {
                // The next new segment would otherwise take its page from the items.
                match items.index().is_resizing()
                    && items.common().pool.overdraft() > 0
                    && self.spare_pages.is_empty()
                {
                    true => self.spare_pages.push(emptied),
                    false => items.common().pool.give([emptied]),
                }
            }
            return Progress::More;
        };
        let seized = |it: &mut Self, items| {
            it.seize_page(items, None, Rank::INFINITE, Patience::Hurries, now)
                .ok()?
        };
        let Some(page) = self.free_page(items).or_else(|| seized(self, items)) else {
            return Progress::Done;
        };
        items.index_mut().supply(segment, page);
        Progress::More
    }
}
