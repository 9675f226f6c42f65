//! How a write whose shard has no room gets a page from another shard.
//!
//! The borrowed page is not given back. It stays with its new shard like any other page.

use std::ops::DerefMut;

use super::arena::Page;
use super::classes::ClassId;
use super::items::Items;
use super::requests::WriteError;
use super::room::{self, Room};
use super::shard::Shard;
use super::tier::Patience;
use crate::clock::Now;

/// The most offers of a page that a write collects from other shards before it picks the cheapest.
const MAX_OFFERS: usize = 8;
/// The most shards that a write asks for a page when evictions are off. In a full store no shard
/// then has a page to offer, so the write does not ask them all.
const MAX_ASKED_WITHOUT_EVICTIONS: usize = 16;

/// One write's search for a page.
pub struct Borrowing {
    /// The class that needs the page.
    pub class: ClassId,
    /// Whether other shards may evict items to free the page, so that it is worth asking them all.
    /// It is false when evictions are off.
    pub is_starved: bool,
    pub patience: Patience,
    pub now: Now,
}

/// The outcome of a [`Borrowing`].
pub enum Loan {
    Page(Page),
    /// The shard with this number might have the page, but another thread holds its lock.
    Busy(usize),
    Nothing,
}

impl Borrowing {
    /// Gets a page from the pool, or else frees the cheapest of the pages that a few other shards
    /// and the borrowing shard itself offer.
    ///
    /// `room` and `items` belong to the borrowing shard. `lock` locks another shard by its number,
    /// and returns `None` if that shard is busy.
    pub fn run<Guard: DerefMut<Target = Shard>>(
        self,
        room: &mut Room,
        items: &mut Items,
        lock: impl Fn(usize) -> Option<Guard>,
    ) -> Result<Loan, WriteError> {
        if let Some(page) = items.common().pool.take() {
            return Ok(Loan::Page(page));
        }
        let (class, patience, now) = (self.class, self.patience, self.now);
        let (borrower, shards, mut busy) = (items.shard(), items.common().shards, None);
        let offer_of = |number| {
            let Some(mut shard) = lock(number) else {
                busy = Some(number);
                return None;
            };
            let (room, items) = shard.room();
            Some((number, room.offer_page(items, None, now)?))
        };
        let asked = match self.is_starved {
            true => shards,
            false => MAX_ASKED_WITHOUT_EVICTIONS,
        };
        let others = (borrower + 1..shards).chain(0..borrower).take(asked);
        let mut offers: Vec<_> = others.filter_map(offer_of).take(MAX_OFFERS).collect();
        if let Some(number) = busy.filter(|_| offers.is_empty()) {
            return Ok(Loan::Busy(number));
        }
        offers.extend((room.offer_page(items, Some(class), now)).map(|offer| (borrower, offer)));
        offers.sort_by(|(_, a), (_, b)| a.price.0.total_cmp(&b.price.0));
        for (number, offer) in offers {
            if offer.loses_keys && room::should_wait_for_pins(items, class) {
                return Err(WriteError::MemoryPinned);
            }
            let page = if number == borrower {
                room.surrender_page(items, Some(class), patience, now)
            } else if let Some(mut shard) = lock(number) {
                let (room, items) = shard.room();
                room.surrender_page(items, None, patience, now)
            } else {
                return Ok(Loan::Busy(number));
            };
            if let Some(page) = page.map_err(|_| WriteError::FlashBusy)? {
                return Ok(Loan::Page(page));
            }
        }
        Ok(busy.map_or(Loan::Nothing, Loan::Busy))
    }
}
