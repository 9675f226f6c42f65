//! Finds room for a class when no memory is free, by evicting the class's own victim or by taking a
//! page from another class.
//!
//! [`Supply::evict_for`] makes that choice for a write. This module also frees pages for other
//! shards and for the index.

use super::balance::{Balancer, ceiling_for};
use super::evictor::{Evictor, companions_of, min_spilled_bytes};
use super::moves::{Destination, PageMover, STEP_WORK};
use super::prices::{PageOffer, Prices, class_with_page_of_free_chunks};
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::items::Items;
use crate::store::progress::Progress;
use crate::store::rank::Rank;
use crate::store::tier::{Congested, Patience};

/// A write that evicts also advances the current page move, by one unit of work for every this many
/// bytes that the write has evicted.
const BYTES_PER_MOVE_WORK: usize = 4;
/// A shard that holds less than its fair share of pages divided by this number asks the other
/// shards for a page before it evicts keys of its own other classes.
const STARVED_DIVISOR: usize = 4;
/// If a shard's fair share is fewer pages than this, its index never grows beyond the smallest
/// table. That leaves enough pages for the largest value.
const MIN_PAGES_FOR_INDEX: usize = 4;

/// An empty page on its way to another shard. It has nothing to do with an upgrade's hand-over.
pub struct PageDelivery {
    /// The number of the shard that is to receive the page.
    pub to: usize,
    pub page: Page,
}

/// Why a shard has found no room in a class.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NoRoom {
    /// The shard has no free memory or no free slot in its index, and can evict nothing. That is
    /// normally because evictions are off. Another shard may still have a page to spare.
    Full(ClassId),
    /// The class needs a page, and the shard has none to give or another shard may have a cheaper
    /// page. The caller should borrow a page and try again.
    Starved(ClassId),
    /// Making room would send values to the lower tier, which cannot write them fast enough.
    Congested,
}

impl From<Congested> for NoRoom {
    fn from(_: Congested) -> Self {
        Self::Congested
    }
}

/// The parts of a [`Room`](super::Room) that free pages and chunks. Any method that evicts may
/// leave stubs waiting in the evictor, and the `Room` places those stubs afterwards.
#[derive(Default)]
pub struct Supply {
    /// Pages that the shard holds and has not yet given to a class or to the index.
    pub spare_pages: Vec<Page>,
    pub evictor: Evictor,
    pub balancer: Balancer,
    pub mover: PageMover,
}

impl Supply {
    /// Returns the number of pages that the shard holds: for items, for the index and as spares.
    pub fn pages(&self, items: &Items) -> usize {
        items.slabs().page_count() + items.index().pages() + self.spare_pages.len()
    }

    /// Takes a page that needs no eviction: a spare page, or else a page from the pool. Returns
    /// `None` if there is no such page, or if the shard has as many pages as a handle can address.
    #[inline(always)]
    pub fn free_page(&mut self, items: &Items) -> Option<Page> {
        if items.slabs().page_count() >= Handle::MAX_SLOTS {
            return None;
        }
        (self.spare_pages.pop()).or_else(|| items.common().pool.take())
    }

    /// Takes one step towards room in the class. The caller repeats the call until there is enough.
    ///
    /// - If the class has no victim, or evictions are off, it takes a page from another class.
    /// - If the victim is precious, it looks for a cheaper page in another class.
    /// - Otherwise it evicts the victim, along with a batch of further victims if they are small.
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
            return Ok(self.save_victim(items, class, victim.rank, patience, now)?);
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

    /// Tries to save a precious victim of this `rank`, by giving its class a page that is worth
    /// much less than the victim. If there is no such page, it records the refusal, so that the
    /// next call of [`Self::evict_for`] evicts the victim.
    #[cold]
    fn save_victim(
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

    /// Starts a page move if none is under way and a comparison of the classes calls for one. Then
    /// advances the current move in proportion to the bytes that the write has evicted in `class`.
    #[inline(never)]
    fn rebalance(&mut self, items: &mut Items, class: ClassId, evicted_bytes: usize, now: Now) {
        if self.mover.current().is_none()
            && let Some((from, to)) = self.balancer.compare(items, &mut self.evictor, now)
        {
            self.mover.start(from, to);
        }
        // A write leaves two kinds of move to upkeep. A move out of the write's own class would use
        // up the room that has just been freed. A move to another shard ends in a delivery, which a
        // write cannot deliver.
        if let Some((from, Destination::Class(_) | Destination::Pool)) = self.mover.current()
            && from != class
        {
            let work = (evicted_bytes / BYTES_PER_MOVE_WORK).min(4 * STEP_WORK);
            // If the lower tier is behind, the move makes no progress, but the write goes on.
            let _ = self.advance_move(items, work, Patience::Waits, now);
        }
    }

    /// Gives the shard's cheapest page to a class that has nothing to evict. Fails if the shard has
    /// no page to give, or if the other shards should be asked first.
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
        // In two cases, ask the other shards before evicting keys here. The first is a shard with
        // far less than its share of the pages. The second is a large value when there is a lower
        // tier: the value can need more pages than this shard can free by sending values to the
        // tier, while other shards have plenty of values to send.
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

    /// Gives the class a page at once, if another class has a page's worth of free chunks. If a
    /// page move is already under way, this finishes that move and takes its page instead.
    pub fn take_underused_page(
        &mut self,
        items: &mut Items,
        class: ClassId,
        patience: Patience,
        now: Now,
    ) -> Result<(), Congested> {
        let Some(donor) = class_with_page_of_free_chunks(items, Some(class)) else {
            return Ok(());
        };
        if self.mover.current().is_none() {
            self.mover.start(donor, Destination::Class(class));
        }
        if let Some(page) = self.finish_move(items, patience, now)? {
            items.slabs_mut().add_page(class, page);
        }
        Ok(())
    }

    /// Empties a page at once and returns it. If a move is under way, this finishes the move and
    /// takes its page, whatever the page's destination was. Otherwise it takes the cheapest page of
    /// any class but `receiver`, provided that the price is below `ceiling`.
    fn seize_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        ceiling: Rank,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        let to = receiver.map_or(Destination::Pool, Destination::Class);
        // A move that stops short of losing a key has changed its class's offer, so there may be
        // several attempts. `tried` has a bit for each class that has had such an attempt.
        let mut tried = 0_u64;
        loop {
            if let Some(page) = self.finish_move(items, patience, now)? {
                return Ok(Some(page));
            }
            let offer = Prices::new(items, &mut self.evictor, receiver, now).cheapest_page(ceiling);
            let is_new = |it: &PageOffer| it.loses_keys || tried & 1 << it.class.index() == 0;
            let Some(offer) = offer.filter(is_new) else {
                return Ok(None);
            };
            self.mover.start(offer.class, to);
            if offer.loses_keys {
                self.mover.allow_key_loss();
                return self.finish_move(items, patience, now);
            }
            tried |= 1 << offer.class.index();
        }
    }

    /// Runs the current move, if any, to its end. Returns the page unless the move is abandoned.
    fn finish_move(
        &mut self,
        items: &mut Items,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, Congested> {
        (self.mover).advance(items, &mut self.evictor, usize::MAX, patience, now)
    }

    /// Returns the price of the page that [`Self::any_page`] would free. A spare page, a page that
    /// is already being moved and a page of an empty index all cost nothing.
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

    /// Frees the shard's cheapest page at once, at any price, and returns it. Spare pages and the
    /// pages of an empty index go first, and then a page of any class but `receiver`.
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

    /// Does up to `work` units of the current move, and delivers the page if that empties it. A
    /// page for another shard is returned instead, for the caller to deliver.
    pub fn advance_move(
        &mut self,
        items: &mut Items,
        work: usize,
        patience: Patience,
        now: Now,
    ) -> Result<Option<PageDelivery>, Congested> {
        let to = self.mover.current().map(|(_, to)| to);
        match to.zip(
            self.mover
                .advance(items, &mut self.evictor, work, patience, now)?,
        ) {
            Some((Destination::Class(class), page)) => items.slabs_mut().add_page(class, page),
            Some((Destination::Pool, page)) => items.common().pool.give([page]),
            Some((Destination::Shard(to), page)) => return Ok(Some(PageDelivery { to, page })),
            None => {}
        }
        Ok(None)
    }

    /// Evicts the lowest-ranked victim of all classes, to free a slot in an index that is full and
    /// cannot grow. Returns `None` if nothing can be evicted.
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

    /// Takes one step of a resize of the index, and first starts the resize if the index wants one.
    /// A step either gives the new table a page, evicting if it must, or moves a few buckets.
    /// Returns `Done` if no resize is needed or no page can be found.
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
                // While the store is over its limit, the pool would not lend this page out again.
                // So keep the page for the next new segment, which would otherwise take a page from
                // the items.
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
