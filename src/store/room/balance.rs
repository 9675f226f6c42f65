//! When a shard compares its classes, so that pages follow the ranks.
//!
//! Comparing every class takes as long as hundreds of evictions. So a shard does it at intervals, and
//! then moves a page in the background. It also does it at once for a victim that is *precious*, which
//! should go only if no other class has anything cheaper.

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
/// By how much a need must exceed a price under `slabs automove 1`, so that pages do not go to and fro.
const MARGIN: f64 = 2.0;
/// The same under `slabs automove 2`.
const EAGER_MARGIN: f64 = 1.25;
/// A class with more free chunks than this many half pages returns a page to the pool.
const MAX_FREE_HALF_PAGES: usize = 5;

/// Decides when one shard moves a page between its classes.
#[derive(Default)]
pub struct Balancer {
    bytes_until_comparison: usize,
    /// The class that has evicted the best item since the last comparison, and that item's rank.
    neediest: Option<(ClassId, Rank)>,
    /// A bit for each class that has found no page for a precious victim since the last comparison.
    refused: u64,
    /// The greatest need that has found no page in this shard.
    unmet_need: Option<Rank>,
}

/// The highest price at which a page is worth moving for this need.
pub fn ceiling_for(items: &Items, need: Rank) -> Rank {
    need.times(
        1.0 / if items.policy().automove() > 1 {
            EAGER_MARGIN
        } else {
            MARGIN
        },
    )
}

/// A class that has more free room than it is likely to need.
pub fn underfilled_class(items: &Items) -> Option<ClassId> {
    let (slabs, classes) = (items.slabs(), items.slabs().classes());
    classes.ids().find(|&id| {
        slabs.movable_pages(id) > 0
            && slabs.spare_chunks(id) * 2 > classes.chunks_per_page(id) * MAX_FREE_HALF_PAGES
    })
}

impl Balancer {
    /// Whether the victim is in TEMP, or has just been written, or is a key beside values that could go
    /// to the lower tier. Once its class has been refused a page, no victim is precious for a while.
    #[inline(always)]
    pub fn is_precious(&self, items: &Items, class: ClassId, victim: Victim) -> bool {
        let is_protected = victim.rank >= Rank::PROTECTED
            && (items.policy().automove() > 0 || victim.chunk.mark.is_temporary());
        let is_key = || min_spilled_bytes(items).is_some() && !spills(items, victim.chunk.item);
        (is_protected || is_key()) && self.refused & 1 << class.index() == 0
    }

    /// Notes that no class had a page to spare a precious victim of this one.
    pub fn note_refusal(&mut self, class: ClassId) {
        self.refused |= 1 << class.index();
    }

    /// Notes that `bytes` of items with this rank have been evicted, and says whether it is time for [`Self::compare`].
    #[inline(always)]
    pub fn note_eviction(&mut self, class: ClassId, rank: Rank, bytes: usize) -> bool {
        if self.neediest.is_none_or(|(_, highest)| rank > highest) {
            self.neediest = Some((class, rank));
        }
        self.bytes_until_comparison = self.bytes_until_comparison.saturating_sub(bytes);
        self.bytes_until_comparison == 0
    }

    /// Looks for a page for the neediest class. After a move, the next comparison is due at once.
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

    /// The greatest need that has found no page in this shard since the last call.
    pub fn take_unmet_need(&mut self) -> Option<Rank> {
        self.unmet_need.take()
    }
}
