//! Which class should give up a page, and which should get it.
//!
//! One queue over all items would give each class memory in proportion to its flow: the bytes that
//! it admits or renews. So a page goes from where the flow per page is low to where it is high.

use super::items::Items;
use super::moves::{Destination, PageMover, STEP_WORK};
use super::values_first::{protects_keys, spills, values_give_way};
use crate::clock::Now;
use crate::store::classes::ClassId;

/// Bytes evicted between two looks at the other classes.
const CHECK_BYTES: usize = 64 << 10;
/// The same while the queues of a likely donor are being turned.
const TURN_BYTES: usize = 8 << 10;
/// A write does one unit of a page move for every so many bytes that it needs.
const BYTES_PER_MOVE_WORK: usize = 16;
/// What it does instead where finishing the move spares a live item.
const SWEPT_MOVE_WORK: usize = 6 * STEP_WORK;
/// By how much a receiver must need a page more than its donor, under `slabs automove 1`.
const MARGIN: f32 = 1.25;
/// The same between shards.
const SHARD_MARGIN: f32 = 2.0;
/// A page of small items can give more hits than a page of large ones, so flow is discounted by
/// the item size to this power.
const SIZE_EXPONENT: f32 = 0.5;
/// A class with more free chunks than this many half pages returns a page to the pool.
const MAX_FREE_HALF_PAGES: usize = 5;

/// Another shard that wants a page, and how much it needs it.
#[derive(Clone, Copy)]
pub struct PageRequest {
    pub shard: usize,
    pub need: f32,
}

/// Decides when one shard starts a page move.
pub struct Balancer {
    /// The level of `slabs automove`.
    automove: u8,
    unchecked_bytes: usize,
    /// The need of a class that found no donor in this shard.
    unmet_need: f32,
}

impl Balancer {
    /// `automove` is the level of `slabs automove`.
    pub fn new(automove: u8) -> Self {
        Self {
            automove,
            unchecked_bytes: 0,
            unmet_need: 0.0,
        }
    }

    /// Changes the level.
    pub fn set_automove(&mut self, automove: u8) {
        self.automove = automove;
    }

    /// The greatest need that has found no donor since the last call, or 0.
    pub fn take_unmet_need(&mut self) -> f32 {
        std::mem::take(&mut self.unmet_need)
    }

    /// Works towards another page for a class that is about to evict `bytes`. If expired items have
    /// just been `swept`, their pages are taken in full before that.
    #[inline]
    pub fn before_eviction(
        &mut self,
        items: &mut Items,
        mover: &mut PageMover,
        (class, bytes): (ClassId, usize),
        swept: bool,
        now: Now,
    ) {
        self.unchecked_bytes += bytes;
        let due = self.unchecked_bytes >= CHECK_BYTES || swept;
        if self.automove > 0 && (due || mover.is_moving()) {
            self.rebalance(items, mover, (class, bytes), swept, now);
        }
    }

    fn rebalance(
        &mut self,
        items: &mut Items,
        mover: &mut PageMover,
        (class, bytes): (ClassId, usize),
        swept: bool,
        now: Now,
    ) {
        if !mover.is_moving() {
            self.unchecked_bytes = 0;
            let margin = if self.automove > 1 { 1.0 } else { MARGIN };
            let need = need(items, class, 1);
            // While the sweep finds expired items, no live one is evicted for another class.
            let asked = if swept { 0.0 } else { need / margin };
            let Some(donor) = self.find_donor(items, asked, Some(class), now) else {
                self.unmet_need = self.unmet_need.max(need);
                return;
            };
            mover.start(donor, Destination::Class(class));
        }
        let work = match swept {
            true => SWEPT_MOVE_WORK,
            false => (bytes / BYTES_PER_MOVE_WORK).min(2 * STEP_WORK),
        };
        if !mover.is_moving_to_shard() {
            mover.advance(items, work, now);
        }
    }

    /// A move for upkeep to start: of a page that a class does not fill, or of one for another shard.
    pub fn plan_move(
        &mut self,
        items: &mut Items,
        request: Option<PageRequest>,
        now: Now,
    ) -> Option<(ClassId, Destination)> {
        if self.automove == 0 {
            return None;
        }
        let slabs = items.slabs();
        let underfilled = classes_with_pages(items, None).find(|&id| {
            slabs.spare_chunks(id) * 2 > slabs.classes().chunks_per_page(id) * MAX_FREE_HALF_PAGES
        });
        if let Some(donor) = underfilled {
            return Some((donor, Destination::Pool));
        }
        let PageRequest { shard, need } = request?;
        let donor = self.find_donor(items, need / SHARD_MARGIN, None, now)?;
        Some((donor, Destination::Shard(shard)))
    }

    /// A class that has a page to spare, or needs one less than `asked`.
    fn find_donor(
        &mut self,
        items: &mut Items,
        asked: f32,
        except: Option<ClassId>,
        now: Now,
    ) -> Option<ClassId> {
        class_with_spare_page(items, except).or_else(|| {
            let donor =
                least_needy_class(items, except).filter(|&it| !protects_keys(items, it, except))?;
            let cheap = items.common().options.evictions && need(items, donor, -1) < asked;
            // A class with little flow may still be read all the time. Turning its queues shows
            // that, and raises its flow.
            let mut chances = STEP_WORK;
            let has_victim = cheap && items.next_victim(donor, &mut chances, now).is_some();
            if cheap && !has_victim {
                self.unchecked_bytes = CHECK_BYTES - TURN_BYTES;
            }
            has_victim.then_some(donor)
        })
    }
}

/// How much the class would need each of its pages if it had `change` more. It keeps its last page
/// until it is idle.
fn need(items: &Items, class: ClassId, change: isize) -> f32 {
    let (slabs, eviction) = (items.slabs(), items.eviction());
    let pages = slabs.pages_of(class).saturating_add_signed(change);
    if pages == 0 {
        let idle = eviction.flow().is_idle(class);
        return if idle { 0.0 } else { f32::INFINITY };
    }
    let mean_bytes = items.usage().item_bytes(class) / eviction.evictable(class).max(1);
    let item_bytes = mean_bytes.max(slabs.classes().chunk_bytes(class)) as f32;
    eviction.flow().bytes(class) as f32 / pages as f32 / item_bytes.powf(SIZE_EXPONENT)
}

fn classes_with_pages(items: &Items, except: Option<ClassId>) -> impl Iterator<Item = ClassId> {
    let slabs = items.slabs();
    (slabs.classes().ids()).filter(move |&id| Some(id) != except && slabs.movable_pages(id) > 0)
}

/// A class that can give up a page without evicting.
pub fn class_with_spare_page(items: &Items, except: Option<ClassId>) -> Option<ClassId> {
    classes_with_pages(items, except).find(|&id| items.slabs().has_spare_page(id))
}

/// The class that would miss a page least. One that is all TEMP comes last.
pub fn least_needy_class(items: &Items, except: Option<ClassId>) -> Option<ClassId> {
    if let Some(donor) = value_donor(items, except) {
        return Some(donor);
    }
    classes_with_pages(items, except).min_by_key(|&id| {
        // Positive floats order as their bits do.
        (
            items.eviction().evictable(id) == 0,
            need(items, id, -1).to_bits(),
            items.eviction().flow().bytes(id),
        )
    })
}

/// The class that should send a page of values to the lower tier for `receiver`, if one should.
pub fn value_donor(items: &Items, receiver: Option<ClassId>) -> Option<ClassId> {
    values_give_way(items, receiver).then(|| any_value_donor(items, receiver))?
}

/// The same, however few pages the values have left. Of equals it is the smallest class, whose items a
/// larger one can take.
pub fn any_value_donor(items: &Items, except: Option<ClassId>) -> Option<ClassId> {
    let donors = classes_with_pages(items, except).filter(|&id| spills(items, id));
    donors.min_by_key(|&id| need(items, id, -1).to_bits())
}
