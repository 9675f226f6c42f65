//! Makes room in one shard. [`Room`] is the only part of the store that evicts or moves an item to
//! free memory.
//!
//! A set that cannot write over its key's old item needs a free chunk. `placement` chooses the
//! item's size class, and a new key gets a slot in the index from [`Room::make_in_index`]. The set
//! then calls [`Room::make`], which returns at once if the class has a free chunk. Otherwise `make`
//! tries these sources in order, until the class has room:
//!
//! 1. A free page, from the shard's spare pages or from the pool that all shards share.
//! 2. The chunks of expired items, which the `sweep` finds and frees.
//! 3. A page of another class that has a page's worth of free chunks. This is tried only after the
//!    sweep has freed items, since those items may all have been in other classes.
//! 4. The chunk of the class's *victim*, which is the lowest-ranked item that the class's `hand`
//!    has found. The `evictor` drops the victim, or sends its value to the lower tier (flash).
//! 5. If the class has no victim, the page of another class that `prices` finds cheapest, at any
//!    price. `moves` empties that page.
//! 6. A page of another shard. For this, `make` fails with [`NoRoom::Starved`]. The shard table
//!    then borrows a page (see `store/borrow.rs`) and runs the command again.
//!
//! In a full cache, nearly every set that needs room ends at step 4. `supply` chooses among steps 4
//! to 6, and departs from their order in these cases:
//!
//! - A *precious* victim, such as an item that has just been written (see `balance`), is evicted
//!   only if no other class has a page that is worth much less than the victim.
//! - A shard with far less than its share of the pages goes to step 6 if step 5 would evict keys.
//!   So does a write of a large value when there is a lower tier.
//! - With evictions off (`-M`), step 4 is skipped, and a page moves only if its class has room for
//!   the page's items. The error that leads to step 6 is then [`NoRoom::Full`].
//!
//! Before a copy of another cache evicts for the first time, `packing` uses up the free chunks in
//! the last pages of the classes.
//!
//! Pages also move before any write needs them. `balance` starts moves from classes that keep
//! low-ranked items to classes that are evicting high-ranked items. Such a move advances in small
//! steps, both in the writes that evict and in `upkeep`. Upkeep is the store's background work. It
//! has no thread of its own: each event loop runs a step of it between requests.

mod balance;
mod evictor;
mod hand;
mod moves;
mod packing;
pub mod placement;
mod prices;
mod supply;
mod sweep;
pub mod upkeep;

use self::evictor::min_spilled_bytes;
use self::moves::{Destination, STEP_WORK};
use self::packing::Packer;
pub use self::prices::PageOffer;
use self::prices::floor_pages;
pub use self::supply::NoRoom;
use self::supply::Supply;
use self::sweep::Sweep;
use self::upkeep::{PageRequests, UpkeepStep};
use super::arena::{PAGE_BYTES, Page};
use super::classes::ClassId;
use super::handle::Handle;
use super::item::{NewItem, NewStub};
use super::items::Items;
use super::progress::Progress;
use super::report::StoreReport;
use super::tier::Patience;
use crate::clock::Now;

/// The most steps of the sweep that a write takes before it evicts. The write stops sweeping sooner
/// if a step finds no expired item.
const MAX_SWEEP_STEPS: usize = 12;
/// A resize of the index takes one step for this many new keys. At that pace the resize ends well
/// before the old table fills.
const INSERTS_PER_RESIZE_STEP: u32 = 8;

/// Why a page move that a client has asked for did not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReassignError {
    /// Another move is under way.
    Busy,
    /// The store has no class with that number.
    BadClass,
    /// The class has no page that it can give up.
    NoSpare,
    /// The source and the destination are the same class.
    Same,
}

/// Supplies one shard's items with memory.
///
/// A method that takes the items mutably may evict or move any of them, so the caller must not use
/// a [`Handle`] that it got before the call.
#[derive(Default)]
pub struct Room {
    supply: Supply,
    sweep: Sweep,
    packer: Packer,
    /// Counts the new keys that arrive while the index wants a resize, to pace the resize.
    inserts: u32,
}

/// Room for writes.
impl Room {
    /// Makes sure that the class has at least `chunks` free chunks, evicting if it must. In the
    /// large class, a chunk is a block. The module's documentation lists the steps.
    ///
    /// `patience` says whether to fail or to drop values when the lower tier is behind.
    #[inline(always)]
    pub fn make(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        // Evicting to the lower tier leaves stubs, and placing those stubs can use up the room that
        // has just been made. So this may take a few rounds.
        while !items.slabs().has_room(class, chunks) {
            let outcome = self.free_chunks(items, class, chunks, patience, now);
            self.place_stubs(items, now);
            if outcome.is_err() {
                // In the large class, `has_room` leaves some small fragments unused. If nothing
                // more can be freed, the write may use those fragments too.
                return outcome.or_else(|no_room| {
                    (items.slabs().free_chunks(class) >= chunks)
                        .then_some(())
                        .ok_or(no_room)
                });
            }
        }
        Ok(())
    }

    /// Frees memory, from the cheapest source first, until the class has room for `chunks` chunks.
    /// It may leave stubs that the caller must place.
    #[inline(never)]
    fn free_chunks(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        // With evictions off there is nothing else to try, so the sweep goes on for as long as it
        // finds expired items.
        let mut sweeps = if items.common().options.evictions {
            MAX_SWEEP_STEPS
        } else {
            usize::MAX
        };
        loop {
            if let Some(page) = self.supply.free_page(items) {
                items.slabs_mut().add_page(class, page);
            } else if sweeps > 0 && self.sweep.for_write(items, STEP_WORK, now) > 0 {
                sweeps -= 1;
                // The expired items may have been in another class, which can then spare a page.
                if !items.slabs().has_room(class, chunks) {
                    self.supply
                        .take_underused_page(items, class, patience, now)?;
                }
            } else {
                sweeps = 0;
                self.supply.evict_for(items, class, patience, now)?;
            }
            if items.slabs().has_room(class, chunks) {
                return Ok(());
            }
        }
    }

    /// Returns the class in which to store a new item of a copy. To avoid an eviction, this may
    /// move other items, or choose a larger class that has room. The caller must still call
    /// [`Self::make`].
    pub fn class_for_copy(&mut self, items: &mut Items, new: &NewItem) -> ClassId {
        self.packer.class_for(&self.supply, items, new)
    }

    /// Makes sure that the index has a slot for a new key. `class` is the class of the key's item,
    /// and serves only to fill in the error.
    #[inline(always)]
    pub fn make_in_index(
        &mut self,
        items: &mut Items,
        class: ClassId,
        now: Now,
    ) -> Result<(), NoRoom> {
        if !items.index().wants_resize() {
            return Ok(());
        }
        let outcome = self.grow_index(items, class, now);
        self.place_stubs(items, now);
        outcome
    }

    /// Advances the resize of the index if a step is due. If the index is still full, frees a slot
    /// by removing expired items, or else by evicting an item of any class.
    #[inline(never)]
    fn grow_index(&mut self, items: &mut Items, class: ClassId, now: Now) -> Result<(), NoRoom> {
        self.inserts = self.inserts.wrapping_add(1);
        if self.inserts.is_multiple_of(INSERTS_PER_RESIZE_STEP) || items.index().is_full() {
            self.supply.resize_index(items, now);
        }
        while items.index().is_full() {
            if self.sweep.for_write(items, STEP_WORK, now) == 0 {
                self.supply
                    .evict_anywhere(items, now)
                    .ok_or(NoRoom::Full(class))?;
            }
        }
        Ok(())
    }

    /// Stores a stub, in place of the item `old` if the key has an item. If there is no room for
    /// the stub, the stub is evicted.
    pub fn store_stub(&mut self, items: &mut Items, old: Option<Handle>, stub: NewStub, now: Now) {
        match old {
            Some(old) => self.supply.evictor.replace_with_stub(items, old, stub, now),
            None => {
                // The error can be ignored, because `place_next_stub` checks the index again and
                // evicts the stub if the index is full.
                let _ = self.make_in_index(items, placement::class_for_stub(items, &stub), now);
                self.supply.evictor.add_unplaced(stub);
            }
        }
        self.place_stubs(items, now);
    }

    /// Gives a chunk to every stub that is waiting for one. Every public method that can evict ends
    /// with this call, so that no key is missing from the index when the lock is released.
    #[inline(always)]
    fn place_stubs(&mut self, items: &mut Items, now: Now) {
        while self.supply.evictor.has_unplaced() {
            self.place_next_stub(items, now);
        }
    }

    /// Stores the stub that has waited longest, or evicts that stub if no room can be made for it.
    #[inline(never)]
    fn place_next_stub(&mut self, items: &mut Items, now: Now) {
        let stub = self.supply.evictor.take_unplaced().expect("a stub waits");
        let class = placement::class_for_stub(items, &stub);
        let has_room = class != items.slabs().classes().large()
            && !items.index().is_full()
            && (items.slabs().has_room(class, 1)
                || self
                    .free_chunks(items, class, 1, Patience::Hurries, now)
                    .is_ok());
        if has_room {
            let item = items.slabs_mut().allocate(class).handle();
            items.slabs_mut().chunk_mut(item).write(0, stub.chunk().0);
            items.link(items.hash_of(item), item, stub.mark);
        } else {
            items.evict_unplaced(&stub, class, now);
        }
    }
}

/// Giving pages to other shards, and receiving pages from them.
impl Room {
    /// Returns the number of pages that the shard holds: for items, for the index and as spares.
    #[cfg(any(test, feature = "internals"))]
    pub fn pages(&self, items: &Items) -> usize {
        self.supply.pages(items)
    }

    /// Returns the price of the cheapest page that the shard could give up, without freeing the
    /// page. `receiver` is the class of this shard that wants the page, or `None` if another shard
    /// wants it.
    pub fn offer_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        now: Now,
    ) -> Option<PageOffer> {
        self.supply.offer_page(items, receiver, now)
    }

    /// Empties the shard's cheapest page at once, evicting if it must, and returns the page.
    /// `receiver` is as for [`Self::offer_page`].
    pub fn surrender_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        patience: Patience,
        now: Now,
    ) -> Result<Option<Page>, NoRoom> {
        let page = self.supply.any_page(items, receiver, patience, now);
        self.place_stubs(items, now);
        Ok(page?)
    }

    /// Keeps an empty page as a spare, for the next class or index segment that needs a page.
    pub fn receive_page(&mut self, page: Page) {
        self.supply.spare_pages.push(page);
    }

    /// Returns whether the shard holds a spare page that it has not used yet.
    pub fn has_spare_page(&self) -> bool {
        !self.supply.spare_pages.is_empty()
    }
}

/// Background work, and what an operator asks for.
impl Room {
    /// Does one bounded step each of the sweep, a page move, a resize of the index and the
    /// compaction of the marks.
    pub fn upkeep(&mut self, items: &mut Items, requests: &PageRequests, now: Now) -> UpkeepStep {
        let sweep = self.sweep.in_background(items, STEP_WORK, now);
        let step = upkeep::step(&mut self.supply, items, requests, sweep, now);
        self.place_stubs(items, now);
        step
    }

    /// Has the sweep start a round at its next step, even if no item is due to expire.
    pub fn request_sweep(&mut self) {
        self.sweep.request();
    }

    /// Starts the page move that `slabs reassign` asks for. If `to` is `None`, the page goes to the
    /// pool.
    pub fn reassign(
        &mut self,
        items: &Items,
        from: ClassId,
        to: Option<ClassId>,
    ) -> Result<(), ReassignError> {
        if self.supply.mover.current().is_some() {
            return Err(ReassignError::Busy);
        }
        let (slabs, evictions) = (items.slabs(), items.common().options.evictions);
        if slabs.movable_pages(from) == 0 || !(evictions || slabs.has_page_of_free_chunks(from)) {
            return Err(ReassignError::NoSpare);
        }
        (self.supply.mover).start(from, to.map_or(Destination::Pool, Destination::Class));
        self.supply.mover.allow_key_loss();
        Ok(())
    }

    /// Does one step of the page move that is under way, and returns whether the move needs more
    /// steps. If the move frees a page that was meant for another shard, the page goes to the pool.
    pub fn advance_reassign(&mut self, items: &mut Items, now: Now) -> Progress {
        if let Ok(Some(delivery)) =
            self.supply
                .advance_move(items, STEP_WORK, Patience::Hurries, now)
        {
            items.common().pool.give([delivery.page]);
        }
        self.place_stubs(items, now);
        Progress::more_if(self.supply.mover.current().is_some())
    }

    /// Drops every item and gives the pages back to the pool. Any page move or round of the sweep
    /// that is under way is abandoned.
    pub fn clear(&mut self, items: &mut Items) {
        items.clear();
        items
            .common()
            .pool
            .give(std::mem::take(self).supply.spare_pages);
    }

    /// Adds the shard's spare pages to the report, and notes whether a page move or a round of the
    /// sweep is under way.
    pub fn add_to(&self, report: &mut StoreReport) {
        report.free_pages += self.supply.spare_pages.len();
        report.moving_page |= self.supply.mover.current().is_some();
        report.sweeping |= self.sweep.is_running();
    }

    /// Panics unless pages, free lists, marks, chains, totals and the index all agree.
    #[cfg(any(test, feature = "internals"))]
    pub fn check_integrity(&self, items: &Items) {
        assert!(!self.supply.evictor.has_unplaced());
        super::items::integrity::check(items, self.sweep.is_running());
    }
}

/// Returns whether a write to the large class should wait for connections to release pinned memory,
/// rather than take a page that costs keys.
///
/// This applies only with a lower tier, and only if the shard has pinned pages. The write waits if
/// the large class already has more pages than it should need. That need is the sum of
/// `floor_pages`, the size of the largest value, and the shard's part of the memory allowed for
/// transfers.
pub fn should_wait_for_pins(items: &Items, class: ClassId) -> bool {
    let (common, slabs) = (items.common(), items.slabs());
    let transfer_bytes =
        common.transfers.share_bytes() / common.shards + common.options.max_value_bytes;
    min_spilled_bytes(items).is_some()
        && class == slabs.classes().large()
        && slabs.has_pinned_pages()
        && slabs.pages_of(class) > floor_pages(items) + transfer_bytes / PAGE_BYTES
}
