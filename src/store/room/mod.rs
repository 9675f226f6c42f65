//! Making room in one shard. [`Room`] is the only part that evicts or moves an item.
//!
//! A write that needs a chunk takes, in this order:
//!
//! 1. a free page;
//! 2. the room of expired items, which the `sweep` finds;
//! 3. the room of its class's lowest-ranked item, which a `hand` finds and the `evictor` takes out;
//! 4. if the class has no such item, or only a precious one, a page of the class with the lowest `prices`;
//! 5. a page of another shard. For that it fails with [`NoRoom::Starved`], and the table runs it again.
//!
//! Beside that, the `balance` starts page `moves` from classes that keep poor items to classes that
//! evict good ones, and `upkeep` does the work that no write waits for.

mod balance;
mod evictor;
mod hand;
mod moves;
pub mod placement;
mod prices;
mod supply;
mod sweep;
pub mod upkeep;

use self::evictor::min_spilled_bytes;
use self::moves::{Destination, STEP_WORK};
pub use self::prices::PageOffer;
use self::prices::floor_pages;
pub use self::supply::NoRoom;
use self::supply::Supply;
use self::sweep::Sweep;
use self::upkeep::{PageRequests, UpkeepStep};
use super::arena::{PAGE_BYTES, Page};
use super::classes::ClassId;
use super::handle::Handle;
use super::item::NewStub;
use super::items::Items;
use super::progress::Progress;
use super::report::StoreReport;
use super::tier::Patience;
use crate::clock::Now;

/// Steps of the sweep that one write may take while they keep finding expired items.
const MAX_SWEEP_STEPS: usize = 12;
/// Inserts for each step of an index resize, which then ends well before the old table fills.
const INSERTS_PER_RESIZE_STEP: u32 = 8;

/// Why a page move that a client has asked for did not start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReassignError {
    /// Another move is under way.
    Busy,
    BadClass,
    /// The class has no page that it can give up.
    NoSpare,
    /// Both classes are the same.
    Same,
}

/// Supplies one shard's items with memory. No [`Handle`] survives a call that takes the items mutably.
#[derive(Default)]
pub struct Room {
    supply: Supply,
    sweep: Sweep,
    inserts: u32,
}

/// Room for writes.
impl Room {
    /// Ends with so many free chunks in the class.
    #[inline(always)]
    pub fn make(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        // Placing stubs can take away the room that has just been made, so this may take a few rounds.
        while !items.slabs().has_room(class, chunks) {
            let outcome = self.free_chunks(items, class, chunks, patience, now);
            self.place_stubs(items, now);
            if outcome.is_err() {
                // If no more can be freed, scattered free chunks will do.
                return outcome.or_else(|no_room| {
                    (items.slabs().free_chunks(class) >= chunks)
                        .then_some(())
                        .ok_or(no_room)
                });
            }
        }
        Ok(())
    }

    #[inline(never)]
    fn free_chunks(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        patience: Patience,
        now: Now,
    ) -> Result<(), NoRoom> {
        // With evictions off there is nothing else to try, so the sweep goes on while it finds anything.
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
                if !items.slabs().has_room(class, chunks) {
                    self.supply.take_spare_page(items, class, patience, now)?;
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

    /// Ends with a slot in the index for a new key of the class.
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

    /// Stores a stub, in place of the item `old` if the key has one. If there is no room, the stub is evicted.
    pub fn store_stub(&mut self, items: &mut Items, old: Option<Handle>, stub: NewStub, now: Now) {
        match old {
            Some(old) => self.supply.evictor.replace_with_stub(items, old, stub, now),
            None => {
                // A full index shows when the stub is placed.
                let _ = self.make_in_index(items, placement::class_for_stub(items, &stub), now);
                self.supply.evictor.add_unplaced(stub);
            }
        }
        self.place_stubs(items, now);
    }

    /// Gives a chunk to every stub that waits for one. Every public method that can evict ends with this.
    #[inline(always)]
    fn place_stubs(&mut self, items: &mut Items, now: Now) {
        while self.supply.evictor.has_unplaced() {
            self.place_next_stub(items, now);
        }
    }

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

/// Pages for other shards, and from them.
impl Room {
    /// Pages that the shard holds from the pool, for whatever use.
    #[cfg(any(test, feature = "internals"))]
    pub fn pages(&self, items: &Items) -> usize {
        self.supply.pages(items)
    }

    /// The cheapest page that the shard could give to `receiver`, or to another shard.
    pub fn offer_page(
        &mut self,
        items: &mut Items,
        receiver: Option<ClassId>,
        now: Now,
    ) -> Option<PageOffer> {
        self.supply.offer_page(items, receiver, now)
    }

    /// Gives up that page at once.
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

    /// Takes a page that has been surrendered.
    pub fn receive_page(&mut self, page: Page) {
        self.supply.spare_pages.push(page);
    }

    /// Whether a page that was received has not been needed yet.
    pub fn has_spare_page(&self) -> bool {
        !self.supply.spare_pages.is_empty()
    }
}

/// Background work, and what an operator asks for.
impl Room {
    /// One bounded step each of a page move, the sweep, a resize of the index and a move of marks.
    pub fn upkeep(&mut self, items: &mut Items, requests: &PageRequests, now: Now) -> UpkeepStep {
        let sweep = self.sweep.in_background(items, STEP_WORK, now);
        let step = upkeep::step(&mut self.supply, items, requests, sweep, now);
        self.place_stubs(items, now);
        step
    }

    /// Starts a round of the sweep now.
    pub fn request_sweep(&mut self) {
        self.sweep.request();
    }

    /// Starts a move that a client has asked for, to the pool if there is no class `to`.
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
        if slabs.movable_pages(from) == 0 || !(evictions || slabs.has_spare_page(from)) {
            return Err(ReassignError::NoSpare);
        }
        (self.supply.mover).start(from, to.map_or(Destination::Pool, Destination::Class));
        Ok(())
    }

    /// One step of the move under way. A page that was meant for another shard goes to the pool.
    pub fn advance_reassign(&mut self, items: &mut Items, now: Now) -> Progress {
        if let Ok(Some(handover)) =
            self.supply
                .advance_move(items, STEP_WORK, Patience::Hurries, now)
        {
            items.common().pool.give([handover.page]);
        }
        self.place_stubs(items, now);
        Progress::more_if(self.supply.mover.current().is_some())
    }

    /// Drops every item, gives the pages back, and ends whatever was under way.
    pub fn clear(&mut self, items: &mut Items) {
        items.clear();
        items
            .common()
            .pool
            .give(std::mem::take(self).supply.spare_pages);
    }

    /// Adds the spare pages and the work under way to the report.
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

/// Whether a large write should wait for pinned memory instead of evicting keys beside a lower tier. It
/// should once large values have their floor, room for the largest, and their share of transfers.
pub fn should_wait_for_pins(items: &Items, class: ClassId) -> bool {
    let (common, slabs) = (items.common(), items.slabs());
    let transfer_bytes =
        common.transfers.share_bytes() / common.shards + common.options.max_value_bytes;
    min_spilled_bytes(items).is_some()
        && class == slabs.classes().large()
        && slabs.has_pinned_pages()
        && slabs.pages_of(class) > floor_pages(items) + transfer_bytes / PAGE_BYTES
}
