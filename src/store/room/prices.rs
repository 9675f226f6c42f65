//! Estimates what a page is worth to each class, in the same unit as an item's rank.
//!
//! A class that gives up a page loses its lowest-ranked items, as many as filled the page. The mean
//! rank of those items is the page's *price*. A class that is evicting has a *need*, which is the
//! mean rank of its victims. A page should move when one class's need exceeds the price of another
//! class's page.
//!
//! With a lower tier, a value that leaves memory is not lost, so its rank counts for next to
//! nothing. Classes of such values therefore give up their pages before any key is evicted. That
//! stops when the values are down to a minimum number of pages, the *floor*.

use arrayvec::ArrayVec;

use super::evictor::{Evictor, min_spilled_bytes, min_spilled_chunk_bytes, spills};
use crate::clock::Now;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::mark_pool::MARKS_PER_LINE;
use crate::store::rank::{Mark, Rank};

/// The number of items that are ranked for a quick estimate of a price or a need.
const GLANCE_ITEMS: usize = 128;
/// The number of items that are ranked to confirm the price of the cheapest page.
const CLOSE_LOOK_ITEMS: usize = 1024;
/// An estimate averages over at least this share of a class, from the lowest rank up. That is the
/// share from which victims come, since a search keeps 8 items out of 128.
const VICTIM_SHARE: f64 = 1.0 / 16.0;
/// The factor on the rank of an item whose value can go to the lower tier. It is so small that the
/// product is below the rank of any item that would be lost.
const SPILL_FACTOR: f64 = 1e-60;
/// The floor is a shard's fair share of pages divided by this number.
const FLOOR_DIVISOR: usize = 16;

/// A page that a class could give up.
#[derive(Clone, Copy)]
pub struct PageOffer {
    pub class: ClassId,
    pub price: Rank,
    /// Whether freeing the page would drop items, rather than only move them within memory or to
    /// the lower tier.
    pub loses_keys: bool,
}

/// Computes the prices in one shard at one moment, for a page that is to go to `receiver`.
pub struct Prices<'a> {
    items: &'a mut Items,
    evictor: &'a mut Evictor,
    /// The class that wants the page. `None` if the page is for the index, the pool or another
    /// shard.
    receiver: Option<ClassId>,
    /// Whether values that can go to the lower tier count for next to nothing. That holds while
    /// their classes have more pages than the floor.
    values_give_way: bool,
    now: Now,
}

/// Returns the floor: the number of pages that a shard keeps for values that could go to the lower
/// tier. Within the floor, such values compete with keys at their full rank.
pub fn floor_pages(items: &Items) -> usize {
    (items.common().fair_share() / FLOOR_DIVISOR).max(1)
}

/// Returns a class other than `except` that can give up a page without evicting.
pub fn class_with_page_of_free_chunks(items: &Items, except: Option<ClassId>) -> Option<ClassId> {
    let slabs = items.slabs();
    let has_spare =
        |&id: &ClassId| slabs.has_page_of_free_chunks(id) && slabs.movable_pages(id) > 0;
    slabs
        .classes()
        .ids()
        .filter(|&id| Some(id) != except)
        .find(has_spare)
}

impl<'a> Prices<'a> {
    /// Prepares to price the shard's pages, and decides whether values give way to keys.
    pub fn new(
        items: &'a mut Items,
        evictor: &'a mut Evictor,
        receiver: Option<ClassId>,
        now: Now,
    ) -> Self {
        let mut prices = Self {
            items,
            evictor,
            receiver,
            values_give_way: false,
            now,
        };
        if min_spilled_bytes(prices.items).is_some() {
            let mut value_pages =
                usize::from(receiver.is_some_and(|it| prices.spills_next_victim(it)));
            for class in prices.items.slabs().classes().ids() {
                let pages = prices.items.slabs().pages_of(class);
                value_pages += if pages > 0 && prices.spills_next_victim(class) {
                    pages
                } else {
                    0
                };
            }
            prices.values_give_way = value_pages > floor_pages(prices.items);
        }
        prices
    }

    /// Returns whether the class's next victim would go to the lower tier. A class without a victim
    /// is judged by its chunk size alone.
    fn spills_next_victim(&mut self, class: ClassId) -> bool {
        let Some(min_bytes) = min_spilled_chunk_bytes(self.items) else {
            return false;
        };
        let classes = self.items.slabs().classes();
        let is_for_values = class == classes.large() || classes.chunk_bytes(class) > min_bytes;
        is_for_values
            && (self.evictor.victim(self.items, class, self.now))
                .is_none_or(|victim| spills(self.items, victim.chunk.item))
    }

    /// Returns the cost of taking an item of this class and rank out of memory. The cost is the
    /// rank itself, or next to nothing if the item's value would only move to the lower tier.
    pub fn cost(&mut self, class: ClassId, rank: Rank) -> Rank {
        match self.values_give_way && self.spills_next_victim(class) {
            true => rank.times(SPILL_FACTOR),
            false => rank,
        }
    }

    /// Returns the class's need for another page, which is the mean cost of its lowest-ranked
    /// items.
    pub fn need(&mut self, class: ClassId) -> Rank {
        let (rank, _) = self.lowest_ranks(class, VICTIM_SHARE, GLANCE_ITEMS);
        self.cost(class, rank)
    }

    /// Returns the cheapest page that any class but the receiver can give up, if its price is below
    /// `ceiling`.
    ///
    /// If a page would be even cheaper but connections have pinned it, the shard's pinned pages are
    /// marked as wanted. They then count against the memory allowed for transfers, beyond which
    /// stalled connections are closed.
    pub fn cheapest_page(&mut self, ceiling: Rank) -> Option<PageOffer> {
        let (mut best, mut pinned_price) = (None::<PageOffer>, Rank::INFINITE);
        for class in self.items.slabs().classes().ids() {
            let Some(offer) = self.offer(class, GLANCE_ITEMS) else {
                continue;
            };
            if self.items.slabs().movable_pages(class) == 0 {
                pinned_price = offer.price;
            } else if best.is_none_or(|best| offer.price < best.price) {
                best = Some(offer);
            }
        }
        if pinned_price < best.map_or(ceiling, |best| best.price) && pinned_price < ceiling {
            self.items.slabs_mut().set_pinned_pages_wanted(true);
        }
        // The lowest of many rough estimates is often too low, so check the winner with a larger
        // sample.
        let best = best.filter(|best| best.price < ceiling)?;
        (self.offer(best.class, CLOSE_LOOK_ITEMS)).filter(|best| best.price < ceiling)
    }

    /// Prices one page of the class from a sample of about `ranked_items` items. Returns `None` if
    /// the class is the receiver, has no page, or would have to evict while evictions are off.
    fn offer(&mut self, class: ClassId, ranked_items: usize) -> Option<PageOffer> {
        let slabs = self.items.slabs();
        if Some(class) == self.receiver || slabs.pages_of(class) == 0 {
            return None;
        }
        let spare_pages = slabs.spare_chunks(class) / slabs.classes().chunks_per_page(class);
        if spare_pages > 1 || !self.items.common().options.evictions {
            return (spare_pages > 0).then_some(PageOffer {
                class,
                price: Rank(0.0),
                loses_keys: false,
            });
        }
        let chunk_bytes = slabs.classes().chunk_bytes(class);
        let lost_bytes = PAGE_BYTES.saturating_sub(slabs.spare_chunks(class) * chunk_bytes) as f64;
        let share = lost_bytes / (slabs.used_chunks(class) * chunk_bytes).max(1) as f64;
        let (rank, is_filling) = self.lowest_ranks(class, share.max(VICTIM_SHARE), ranked_items);
        // Free chunks normally lower the price, since giving them up loses nothing. But a class
        // with newly written items is about to use its free chunks, so they count in full.
        // Otherwise a page that a class has just been given would go on to the next class that
        // evicts.
        let used_share = if is_filling {
            1.0
        } else {
            lost_bytes / PAGE_BYTES as f64
        };
        Some(PageOffer {
            class,
            price: self.cost(class, rank.times(used_share)),
            loses_keys: spare_pages == 0 && !self.spills_next_victim(class),
        })
    }

    /// Ranks a sample of about `count` items of the class. Returns the mean rank of the lowest
    /// `share` of the sample, weighted by size, and whether any sampled item has just been written.
    fn lowest_ranks(&mut self, class: ClassId, share: f64, count: usize) -> (Rank, bool) {
        let (slabs, ranking) = (self.items.slabs(), &self.items.common().ranking);
        let (tick, count) = (ranking.tick(self.now), count.min(slabs.item_count(class)));
        let mut ranked = ArrayVec::<(f64, f64), { CLOSE_LOOK_ITEMS + MARKS_PER_LINE }>::new();
        let mut has_young = false;
        for line in self.evictor.hand(class).next_lines(slabs.mark_lines(class)) {
            slabs.visit_marks(class, line, |chunk| {
                if chunk.mark != Mark::FREE {
                    has_young |= ranking.is_young(chunk.mark, tick);
                    ranked.push((
                        ranking.rank(chunk.mark, chunk.bytes as usize, tick).0,
                        chunk.bytes.into(),
                    ));
                }
            });
            if ranked.len() >= count {
                break;
            }
        }
        let lowest = ((ranked.len() as f64 * share).ceil() as usize).min(ranked.len());
        if lowest < ranked.len() {
            ranked.select_nth_unstable_by(lowest, |a, b| a.0.total_cmp(&b.0));
        }
        let hits: f64 = ranked[..lowest]
            .iter()
            .map(|(rank, bytes)| rank * bytes)
            .sum();
        let bytes: f64 = ranked[..lowest].iter().map(|(_, bytes)| bytes).sum();
        (Rank(hits / bytes.max(1.0)), has_young)
    }
}
