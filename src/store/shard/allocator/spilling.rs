//! Finding room where there is a lower tier, so that an eviction leaves a stub which needs room too.

use super::Allocator;
use super::NoRoom;
use crate::clock::Now;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::shard::balance::{any_value_donor, class_with_spare_page, value_donor};
use crate::store::shard::items::Items;
use crate::store::shard::moves::Destination;
use crate::store::shard::placement::class_for_stub;
use crate::store::shard::values_first::{Claim, borrows_first, pins_must_wait, spills};
use crate::store::tier::TierState;

/// Whether there is a tier, and it is behind.
pub fn is_congested(items: &Items) -> bool {
    (items.spill()).is_some_and(|spill| spill.state() == TierState::Congested)
}

impl Allocator {
    /// Placing the stubs can take away the room that has just been made, so it may take a few rounds.
    #[inline(never)]
    pub(super) fn free_chunks_by_spilling(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        let would_spill = || spills(items, class) || value_donor(items, Some(class)).is_some();
        if self.claim != Claim::Copy && is_congested(items) && would_spill() {
            return Err(NoRoom::Congested);
        }
        while !items.slabs().has_room(class, chunks) {
            let outcome = self.free_chunks_from_values(items, class, chunks, now);
            self.place_stubs(items, now);
            outcome?;
        }
        Ok(())
    }

    /// A class that would lose items takes the pages of values first.
    fn free_chunks_from_values(
        &mut self,
        items: &mut Items,
        class: ClassId,
        chunks: usize,
        now: Now,
    ) -> Result<(), NoRoom> {
        while !items.slabs().has_room(class, chunks) {
            let takes_page = !spills(items, class) && value_donor(items, Some(class)).is_some();
            let page = takes_page.then(|| {
                (self.free_page(items)).or_else(|| self.seize_page(items, Some(class), false, now))
            });
            match page.flatten() {
                Some(page) => items.slabs_mut().add_page(class, page),
                None => return self.free_chunks(items, class, chunks, now),
            }
        }
        Ok(())
    }

    /// Gives every unplaced stub a chunk, and those too that making room for them leaves.
    #[inline]
    pub(in crate::store::shard) fn place_stubs(&mut self, items: &mut Items, now: Now) {
        while let Some(spill) = items.spill_mut().filter(|it| it.has_unplaced()) {
            let mut stubs = std::mem::take(&mut self.stubs);
            spill.swap_unplaced(&mut stubs);
            for stub in stubs.drain(..) {
                let class = class_for_stub(items, stub.chunk().item_bytes());
                let has_room = class != items.slabs().classes().large()
                    && !items.index().is_full()
                    && self.free_chunks_from_values(items, class, 1, now).is_ok();
                match has_room {
                    true => items.place_stub(&stub, class, now),
                    false => items.drop_stub(&stub, class, now),
                }
            }
            self.stubs = stubs;
        }
    }

    /// Says on whose behalf the next writes are.
    pub(in crate::store::shard) fn set_claim(&mut self, claim: Claim) {
        self.claim = claim;
    }

    /// Whether `receiver` should wait, or borrow from other shards, in place of evicting keys here.
    pub(super) fn spares_keys(&self, items: &Items, receiver: Option<ClassId>) -> bool {
        pins_must_wait(items, self.claim)
            || (!self.has_tried_borrowing && borrows_first(items, receiver))
    }

    /// Says whether the other shards have turned out to have no values left to give up.
    pub fn set_tried_borrowing(&mut self, has_tried: bool) {
        self.has_tried_borrowing = has_tried;
    }

    /// Gives up a page at once, if that costs no key.
    pub(in crate::store::shard) fn surrender_value_page(
        &mut self,
        items: &mut Items,
        now: Now,
    ) -> Option<Page> {
        let page = (self.spare_pages.pop())
            .or_else(|| self.mover.finish(items, now))
            .or_else(|| {
                let donor =
                    class_with_spare_page(items, None).or_else(|| any_value_donor(items, None))?;
                self.mover.start(donor, Destination::Pool);
                self.mover.finish(items, now)
            });
        self.place_stubs(items, now);
        page
    }
}
