//! Which class deserves a page, and the background work of a shard.
//!
//! One queue over all items would give each class memory in proportion to its flow: the bytes that
//! it admits or renews. So a page goes from where the flow per page is low to where it is high.
//! Flow fades by the bytes written and not by the clock, so pages follow a shift of the load at any
//! request rate.

use std::sync::atomic::Ordering::Relaxed;

use super::Shard;
use super::moves::{Destination, STEP_WORK};
use crate::clock::Now;
use crate::store::arena::{PAGE_BYTES, Page};
use crate::store::classes::ClassId;

/// Flow halves each time this fraction of the store has been written.
const EPOCHS_PER_TURNOVER: usize = 4;
/// A class keeps its last page until it has gone unused for so many epochs.
const IDLE_EPOCHS: u64 = 4;
/// Bytes admitted, or evicted, between two looks at the other classes.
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
/// Steps of an index resize in one step of upkeep.
const RESIZE_STEPS: usize = 8;

#[derive(Default)]
pub struct Traffic {
    epoch: u64,
    unreported_bytes: usize,
    unchecked_bytes: usize,
    /// The need of a class that found no donor in this shard.
    unmet_need: f32,
}

/// What a step of upkeep asks of its caller.
pub struct Upkeep {
    pub more_to_do: bool,
    /// A page to hand to another shard.
    pub gift: Option<(usize, Page)>,
    pub unmet_need: f32,
}

impl Shard {
    #[inline]
    pub(super) fn mark_used(&mut self, class: ClassId) {
        if self.directory.is_unused(class) {
            self.classes[class.index()].used_in_epoch = self.traffic.epoch;
            self.directory.set_used(class);
        }
    }

    #[inline]
    pub(super) fn note_admission(&mut self, class: ClassId, bytes: usize) {
        self.classes[class.index()].flow_bytes += bytes;
        self.traffic.unreported_bytes += bytes;
        if self.traffic.unreported_bytes >= CHECK_BYTES {
            self.fade_flow();
        }
    }

    /// The hit that has earned the renewal is no newer than the last use of its class, and its flow
    /// has faded since.
    #[inline]
    pub(super) fn note_renewal(&mut self, class: ClassId, bytes: usize) {
        let state = &mut self.classes[class.index()];
        let epochs = self.traffic.epoch.abs_diff(state.used_in_epoch);
        state.flow_bytes += bytes >> epochs.min(63);
    }

    fn fade_flow(&mut self) {
        let bytes = std::mem::take(&mut self.traffic.unreported_bytes) as u64;
        let total = self.common.admitted_bytes.fetch_add(bytes, Relaxed) + bytes;
        let epoch = total / (self.common.pool.limit() * PAGE_BYTES / EPOCHS_PER_TURNOVER) as u64;
        let halvings = epoch.abs_diff(self.traffic.epoch).min(63);
        self.traffic.epoch = epoch;
        if halvings > 0 {
            self.directory.set_all_unused();
            self.classes
                .iter_mut()
                .for_each(|class| class.flow_bytes >>= halvings);
        }
    }

    /// How much the class would need each of its pages if it had `change` more.
    fn need(&self, class: ClassId, change: isize) -> f32 {
        let state = &self.classes[class.index()];
        let pages = self.slabs.pages_of(class).saturating_add_signed(change);
        if pages == 0 {
            let idle = self.traffic.epoch.abs_diff(state.used_in_epoch) > IDLE_EPOCHS;
            return if idle { 0.0 } else { f32::INFINITY };
        }
        let mean_bytes = state.item_bytes / state.evictable().max(1);
        let item_bytes = mean_bytes.max(self.slabs.classes.chunk_bytes(class)) as f32;
        state.flow_bytes as f32 / pages as f32 / item_bytes.powf(SIZE_EXPONENT)
    }

    fn classes_with_pages(&self, except: Option<ClassId>) -> impl Iterator<Item = ClassId> {
        let ids = self.slabs.classes.ids();
        ids.filter(move |&id| Some(id) != except && self.slabs.movable_pages(id) > 0)
    }

    /// A class that can give up a page without evicting.
    pub(super) fn class_with_spare_page(&self, except: Option<ClassId>) -> Option<ClassId> {
        self.classes_with_pages(except)
            .find(|&id| self.slabs.has_spare_page(id))
    }

    /// The class that would miss a page least. One that is all TEMP comes last.
    pub fn least_valuable_class(&self, except: Option<ClassId>) -> Option<ClassId> {
        self.classes_with_pages(except).min_by_key(|&id| {
            let state = &self.classes[id.index()];
            // Positive floats order as their bits do.
            (
                state.evictable() == 0,
                self.need(id, -1).to_bits(),
                state.flow_bytes,
            )
        })
    }

    /// Starts a move if some class has a page to spare, or needs one less than `need`.
    fn offer_page(&mut self, need: f32, to: Destination, mut work: usize, now: Now) -> bool {
        let except = match to {
            Destination::Class(class) => Some(class),
            _ => None,
        };
        let donor = self.class_with_spare_page(except).or_else(|| {
            let donor = self.least_valuable_class(except)?;
            let cheap = self.common.options.evictions && self.need(donor, -1) < need;
            // A class with little flow may still be read all the time. Turning its queues shows
            // that, and raises its flow.
            let has_victim = cheap && self.next_victim(donor, &mut work, now).is_some();
            if cheap && !has_victim {
                self.traffic.unchecked_bytes = CHECK_BYTES - TURN_BYTES;
            }
            has_victim.then_some(donor)
        });
        donor.map(|donor| self.start_move(donor, to)).is_some()
    }

    /// Works towards another page for a class that is about to evict `bytes`. If expired items have
    /// just been `swept`, their pages are taken in full before that.
    #[inline]
    pub(super) fn rebalance_for(&mut self, class: ClassId, bytes: usize, swept: bool, now: Now) {
        self.traffic.unchecked_bytes += bytes;
        let due = self.traffic.unchecked_bytes >= CHECK_BYTES || swept;
        if self.policy.automove > 0 && (due || self.is_moving()) {
            self.rebalance(class, bytes, swept, now);
        }
    }

    fn rebalance(&mut self, class: ClassId, bytes: usize, swept: bool, now: Now) {
        let mut work = (bytes / BYTES_PER_MOVE_WORK).min(2 * STEP_WORK);
        if !self.is_moving() {
            self.traffic.unchecked_bytes = 0;
            let margin = if self.policy.automove > 1 {
                1.0
            } else {
                MARGIN
            };
            let need = self.need(class, 1);
            // While the sweep finds expired items, no live one is evicted for another class.
            let asked = if swept { 0.0 } else { need / margin };
            if !self.offer_page(asked, Destination::Class(class), STEP_WORK, now) {
                self.traffic.unmet_need = self.traffic.unmet_need.max(need);
                return;
            }
        }
        if swept {
            work = SWEPT_MOVE_WORK;
        }
        if self
            .moving
            .is_some_and(|m| !matches!(m.to, Destination::Shard(_)))
        {
            self.advance_move(work, now);
        }
    }

    /// One bounded step of everything that happens unasked. `neediest` is the other shard with the
    /// greatest unmet need.
    pub fn upkeep(&mut self, neediest: Option<(usize, f32)>, now: Now) -> Upkeep {
        self.fade_flow();
        if !self.is_moving() {
            self.plan_move(neediest, now);
        }
        let moved = self.is_moving();
        let gift = self.advance_move(STEP_WORK, now);
        let swept = self.sweep_unasked(STEP_WORK, now);
        let resized = (0..RESIZE_STEPS)
            .take_while(|_| self.resize_index(now))
            .count()
            > 0;
        Upkeep {
            more_to_do: moved || swept || resized,
            gift,
            unmet_need: std::mem::take(&mut self.traffic.unmet_need),
        }
    }

    fn plan_move(&mut self, neediest: Option<(usize, f32)>, now: Now) {
        let pool = &self.common.pool;
        if pool.lent() > pool.limit() && self.pages() > self.fair_share() {
            pool.give(self.spare_pages.drain(..));
            let evicting = self
                .least_valuable_class(None)
                .filter(|_| self.common.options.evictions);
            if let Some(donor) = self.class_with_spare_page(None).or(evicting) {
                self.start_move(donor, Destination::Pool);
            }
            return;
        }
        if self.policy.automove == 0 {
            return;
        }
        let hoarding = self.classes_with_pages(None).find(|&id| {
            let per_page = self.slabs.classes.chunks_per_page(id);
            self.slabs.spare_chunks(id) * 2 > per_page * MAX_FREE_HALF_PAGES
        });
        if let Some(donor) = hoarding {
            self.start_move(donor, Destination::Pool);
        } else if let Some((shard, need)) = neediest {
            self.offer_page(
                need / SHARD_MARGIN,
                Destination::Shard(shard),
                STEP_WORK,
                now,
            );
        }
    }
}
