//! What a page is worth to each class, in the same unit as an item's rank.
//!
//! A class that gives up a page loses its lowest-ranked items, as many as filled the page. Their mean
//! rank is the page's *price*. A class that evicts has a *need*, the mean rank of what it is evicting.
//! A page should move when the need exceeds the price.
//!
//! With a lower tier, a value that leaves memory is not lost. So its rank counts for next to nothing,
//! and values give way before any key does, down to a floor.

use arrayvec::ArrayVec;

use super::evictor::{Evictor, min_spilled_bytes, min_spilled_chunk_bytes, spills};
use crate::clock::Now;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::mark_pool::MARKS_PER_LINE;
use crate::store::rank::{Mark, Rank};

/// The items that are ranked for an estimate, and for the second look before a page is given up.
const GLANCE_ITEMS: usize = 128;
const CLOSE_LOOK_ITEMS: usize = 1024;
/// An estimate covers at least this share of a class, since that is where its victims come from.
const VICTIM_SHARE: f64 = 1.0 / 16.0;
/// What a rank counts for if the item's value can go to the tier. The product is below any other rank.
const SPILL_FACTOR: f64 = 1e-60;
/// The floor is this fraction of a shard.
const FLOOR_DIVISOR: usize = 16;

/// A page that a class could give up.
#[derive(Clone, Copy)]
pub struct PageOffer {
    pub class: ClassId,
    pub price: Rank,
    /// Whether items would be lost, and not just be moved within memory or to the tier.
    pub loses_keys: bool,
}

/// The prices in one shard at one moment, for a page that is to go to `receiver`.
pub struct Prices<'a> {
    items: &'a mut Items,
    evictor: &'a mut Evictor,
    /// `None` stands for the index, the pool or another shard.
    receiver: Option<ClassId>,
    values_give_way: bool,
    now: Now,
}

/// The pages that a shard's values keep however many keys there are.
pub fn floor_pages(items: &Items) -> usize {
    (items.common().fair_share() / FLOOR_DIVISOR).max(1)
}

/// A class other than `except` that can give up a page without evicting.
pub fn class_with_spare_page(items: &Items, except: Option<ClassId>) -> Option<ClassId> {
    let slabs = items.slabs();
    let has_spare = |&id: &ClassId| slabs.has_spare_page(id) && slabs.movable_pages(id) > 0;
    slabs
        .classes()
        .ids()
        .filter(|&id| Some(id) != except)
        .find(has_spare)
}

impl<'a> Prices<'a> {
    /// Looks at the shard as it is now.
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
            let mut value_pages = usize::from(receiver.is_some_and(|it| prices.holds_values(it)));
            for class in prices.items.slabs().classes().ids() {
                let pages = prices.items.slabs().pages_of(class);
                value_pages += if pages > 0 && prices.holds_values(class) {
                    pages
                } else {
                    0
                };
            }
            prices.values_give_way = value_pages > floor_pages(prices.items);
        }
        prices
    }

    /// Whether the next item to leave the class would go to the tier.
    fn holds_values(&mut self, class: ClassId) -> bool {
        let Some(min_bytes) = min_spilled_chunk_bytes(self.items) else {
            return false;
        };
        let classes = self.items.slabs().classes();
        let is_for_values = class == classes.large() || classes.chunk_bytes(class) > min_bytes;
        is_for_values
            && (self.evictor.victim(self.items, class, self.now))
                .is_none_or(|victim| spills(self.items, victim.chunk.item))
    }

    /// What it costs to take an item of this class and rank out of memory.
    pub fn cost(&mut self, class: ClassId, rank: Rank) -> Rank {
        match self.values_give_way && self.holds_values(class) {
            true => rank.times(SPILL_FACTOR),
            false => rank,
        }
    }

    /// How much the class needs another page.
    pub fn need(&mut self, class: ClassId) -> Rank {
        let (rank, _) = self.lowest_ranks(class, VICTIM_SHARE, GLANCE_ITEMS);
        self.cost(class, rank)
    }

    /// The cheapest page that any class but the receiver can give up, if its price is below `ceiling`.
    /// If connections have pinned an even cheaper page, that page counts against them from now on.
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
        // The lowest of many estimates is often too low.
        let best = best.filter(|best| best.price < ceiling)?;
        (self.offer(best.class, CLOSE_LOOK_ITEMS)).filter(|best| best.price < ceiling)
    }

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
        // Free chunks are worth nothing, unless the class is about to use them. Otherwise a page that a
        // class has just been given would go on to the next class that evicts.
        let used_share = if is_filling {
            1.0
        } else {
            lost_bytes / PAGE_BYTES as f64
        };
        Some(PageOffer {
            class,
            price: self.cost(class, rank.times(used_share)),
            loses_keys: spare_pages == 0 && !self.holds_values(class),
        })
    }

    /// Ranks about `count` items of the class. Returns the mean rank of a byte among the lowest `share`
    /// of them, and whether any of them was young.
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
