//! Decides when a shard compares its classes, so that pages go to the classes whose items rank
//! highest.
//!
//! Comparing every class takes as long as hundreds of evictions. So a shard compares only after it
//! has evicted a certain number of bytes, and then moves a page in small steps.
//!
//! A *precious* victim does not wait for that interval. It is an item that should be evicted only
//! if no other class has a cheaper page, so the write looks for such a page at once.
//! [`Balancer::is_precious`] says which items are precious.

use super::evictor::{Evictor, min_spilled_bytes, spills};
use super::hand::Victim;
use super::moves::Destination;
use super::prices::Prices;
use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::rank::Rank;

/// The bytes that are evicted between two comparisons, for each class that has pages.
const INTERVAL_BYTES_PER_CLASS: usize = 64 << 10;
/// Under `slabs automove 1`, a page moves only if the need is this many times the price. The margin
/// keeps pages from going to and fro.
const MARGIN: f64 = 2.0;
/// The margin between need and price under `slabs automove 2`.
const EAGER_MARGIN: f64 = 1.25;
/// A class whose free chunks add up to more than this many half pages returns a page to the pool.
const MAX_FREE_HALF_PAGES: usize = 5;

/// Decides when one shard moves a page between its classes.
#[derive(Default)]
pub struct Balancer {
    bytes_until_comparison: usize,
    /// The class that has evicted the highest-ranked item since the last comparison, and that
    /// item's rank.
    neediest: Option<(ClassId, Rank)>,
    /// A bit for each class that has failed to find a cheaper page for a precious victim since the
    /// last comparison.
    refused: u64,
    /// The greatest need for which this shard has found no page. Upkeep passes it on to the other
    /// shards.
    unmet_need: Option<Rank>,
}

/// Returns the price below which a page is worth moving to a class with this `need`.
pub fn ceiling_for(items: &Items, need: Rank) -> Rank {
    need.times(
        1.0 / if items.policy().automove() > 1 {
            EAGER_MARGIN
        } else {
            MARGIN
        },
    )
}

/// Returns a class that has so many free chunks that it should give a page back to the pool.
pub fn underfilled_class(items: &Items) -> Option<ClassId> {
    let (slabs, classes) = (items.slabs(), items.slabs().classes());
    classes.ids().find(|&id| {
        slabs.movable_pages(id) > 0
            && slabs.spare_chunks(id) * 2 > classes.chunks_per_page(id) * MAX_FREE_HALF_PAGES
    })
}

impl Balancer {
    /// Returns whether a write should look for a cheaper page before it evicts the victim. That is
    /// so in three cases:
    ///
    /// - The victim is in TEMP.
    /// - The victim has just been written, and `slabs automove` is on.
    /// - There is a lower tier and the victim cannot go there, so evicting it would lose a key
    ///   while other classes may hold values that the tier can take.
    ///
    /// Once a class has failed to find a cheaper page, none of its victims is precious until the
    /// next comparison.
    #[inline(always)]
    pub fn is_precious(&self, items: &Items, class: ClassId, victim: Victim) -> bool {
        let is_protected = victim.rank >= Rank::PROTECTED
            && (items.policy().automove() > 0 || victim.chunk.mark.is_temporary());
        let is_key = || min_spilled_bytes(items).is_some() && !spills(items, victim.chunk.item);
        (is_protected || is_key()) && self.refused & 1 << class.index() == 0
    }

    /// Records that no cheaper page was found for a precious victim of this class.
    pub fn note_refusal(&mut self, class: ClassId) {
        self.refused |= 1 << class.index();
    }

    /// Records that the class has evicted `bytes` of items with this rank. Returns whether it is
    /// time to call [`Self::compare`].
    #[inline(always)]
    pub fn note_eviction(&mut self, class: ClassId, rank: Rank, bytes: usize) -> bool {
        if self.neediest.is_none_or(|(_, highest)| rank > highest) {
            self.neediest = Some((class, rank));
        }
        self.bytes_until_comparison = self.bytes_until_comparison.saturating_sub(bytes);
        self.bytes_until_comparison == 0
    }

    /// Looks for a page for the class that has evicted the highest-ranked item, and returns the
    /// move to start.
    ///
    /// If it finds a move, the next comparison stays due, so that further pages can follow at once.
    /// Otherwise a new interval begins.
    pub fn compare(
        &mut self,
        items: &mut Items,
        evictor: &mut Evictor,
        now: Now,
    ) -> Option<(ClassId, Destination)> {
        self.refused = 0;
        let (receiver, _) = self.neediest.take()?;
        if items.policy().automove() > 0 {
            let factor = ceiling_for(items, Rank(1.0)).0;
            let mut prices = Prices::new(items, evictor, Some(receiver), now);
            let need = prices.need(receiver);
            if let Some(offer) = prices.cheapest_page(need.times(factor)) {
                return Some((offer.class, Destination::Class(receiver)));
            }
            self.unmet_need = self.unmet_need.filter(|&it| it > need).or(Some(need));
        }
        let slabs = items.slabs();
        let classes = slabs.classes().ids().filter(|&id| slabs.pages_of(id) > 0);
        self.bytes_until_comparison = classes.count() * INTERVAL_BYTES_PER_CLASS;
        None
    }

    /// Returns the greatest need for which this shard has found no page since the last call.
    pub fn take_unmet_need(&mut self) -> Option<Rank> {
        self.unmet_need.take()
    }
}
