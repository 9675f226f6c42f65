//! The background work on one shard's pages.
//!
//! Upkeep brings the shard down to a lowered memory limit, and returns underused pages to the pool.
//! It gives cheap pages to shards that need them more, resizes the index, and compacts the arrays
//! of marks. Each step is bounded, because it runs under the shard's lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::balance::underfilled_class;
use super::moves::{Destination, STEP_WORK};
use super::prices::Prices;
use super::supply::{PageDelivery, Supply};
use crate::clock::Now;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::progress::Progress;
use crate::store::rank::Rank;
use crate::store::tier::Patience;

/// The most steps of an index resize in one step of upkeep.
const RESIZE_STEPS: usize = 8;
/// A page goes to another shard only if the need there is this many times the price here. The hash
/// gives all shards a similar mix of keys, so a smaller difference is mostly chance.
const SHARD_MARGIN: f64 = 4.0;
/// The bits of a request that hold the shard's number.
const SHARD_MASK: u64 = u16::MAX as u64;

/// The result of a step of upkeep.
pub struct UpkeepStep {
    pub progress: Progress,
    /// A page that the caller must deliver to another shard.
    pub delivery: Option<PageDelivery>,
}

/// The most urgent request for a page that any shard has made, or 0 if there is no request.
///
/// The upper 48 bits are the top of the need as an `f64`, so a greater need is a greater integer.
/// The lower 16 bits are the number of the shard that asks.
#[derive(Default)]
pub struct PageRequests(AtomicU64);

impl PageRequests {
    /// Withdraws the shard's last request. If the shard has a `need`, posts a new request, unless
    /// another shard's request is more urgent.
    fn update(&self, shard: usize, need: Option<Rank>) {
        let old = self.0.load(Relaxed);
        if old != 0 && old & SHARD_MASK == shard as u64 {
            self.claim(old);
        }
        let request = need.map_or(0, |Rank(need)| need.to_bits() & !SHARD_MASK | shard as u64);
        // Every shard of a full store has a need. Reading first means that only the few shards that
        // beat the current request write to this shared word.
        if request > self.0.load(Relaxed) {
            self.0.fetch_max(request, Relaxed);
        }
    }

    /// Removes the request, so that only one shard answers it. Returns false if the request has
    /// already been removed or replaced.
    fn claim(&self, request: u64) -> bool {
        self.0
            .compare_exchange(request, 0, Relaxed, Relaxed)
            .is_ok()
    }
}

/// Does one bounded step of upkeep. `sweep` is the result of the step of the sweep that the caller
/// has just done.
pub fn step(
    supply: &mut Supply,
    items: &mut Items,
    requests: &PageRequests,
    sweep: Progress,
    now: Now,
) -> UpkeepStep {
    requests.update(items.shard(), supply.balancer.take_unmet_need());
    if supply.mover.current().is_none()
        && let Some((from, to)) = plan_move(supply, items, requests, sweep, now)
    {
        supply.mover.start(from, to);
    }
    let was_moving = supply.mover.current().is_some();
    let moved = supply.advance_move(items, STEP_WORK, Patience::Waits, now);
    let resized = (0..RESIZE_STEPS)
        .take_while(|_| supply.resize_index(items, now).has_more())
        .count()
        > 0;
    let compacted = items.common().marks.wants_compaction() && {
        items.index_mut().begin_change_of_all();
        items.slabs_mut().compact_marks().has_more()
    };
    UpkeepStep {
        progress: Progress::more_if(
            (was_moving && moved.is_ok()) || resized || compacted || sweep.has_more(),
        ),
        delivery: moved.ok().flatten(),
    }
}

/// Chooses the next page move, if one is needed. Getting down to a lowered limit comes first. Next
/// comes returning an underused page to the pool, and last another shard's request.
fn plan_move(
    supply: &mut Supply,
    items: &mut Items,
    requests: &PageRequests,
    sweep: Progress,
    now: Now,
) -> Option<(ClassId, Destination)> {
    if let excess @ 1.. = excess_pages(supply, items) {
        return Some((
            plan_shrinking(supply, items, excess, now)?,
            Destination::Pool,
        ));
    }
    // A sweep that runs at full speed is about to empty pages. Waiting for it saves copying items.
    if items.policy().automove() == 0 || sweep.has_more() {
        return None;
    }
    if let Some(class) = underfilled_class(items) {
        return Some((class, Destination::Pool));
    }
    let request = requests.0.load(Relaxed);
    let (need, shard) = (
        Rank(f64::from_bits(request & !SHARD_MASK)),
        (request & SHARD_MASK) as usize,
    );
    if request == 0 || shard == items.shard() {
        return None;
    }
    let offer = Prices::new(items, &mut supply.evictor, None, now)
        .cheapest_page(need.times(1.0 / SHARD_MARGIN))?;
    requests
        .claim(request)
        .then_some((offer.class, Destination::Shard(shard)))
}

/// Returns the number of pages, rounded up, by which this shard and its marks exceed their share of
/// the limit. Returns 0 while the store as a whole is within the limit.
fn excess_pages(supply: &Supply, items: &Items) -> usize {
    let (common, overdraft) = (items.common(), items.common().pool.overdraft());
    let held_bytes = supply.pages(items) * PAGE_BYTES + items.slabs().mark_bytes();
    let share_bytes = common.pool.limit() * PAGE_BYTES / common.shards;
    match held_bytes.saturating_sub(share_bytes).div_ceil(PAGE_BYTES) {
        _ if overdraft == 0 => 0,
        // The shard may be able to keep its last excess page, since the excess is rounded up. So
        // the shard waits until the other shards have come down too.
        1 if overdraft > common.shards => 0,
        excess => excess,
    }
}

/// Takes the next step towards a lowered limit, and returns the class that should give up a page,
/// if any class should. Spare pages go back to the pool before any class loses a page.
///
/// Before the last excess pages go, the index is shrunk to fit the remaining items, so that no item
/// is evicted to pay for empty slots.
fn plan_shrinking(
    supply: &mut Supply,
    items: &mut Items,
    excess_pages: usize,
    now: Now,
) -> Option<ClassId> {
    let index = items.index();
    if index.is_resizing() {
        return None;
    }
    let is_oversized = index.surplus_pages() > 0 && 4 * index.surplus_pages() >= index.pages();
    // Start two pages early, because the new table takes its first two pages from the items before
    // the old table frees any.
    if is_oversized && excess_pages <= index.surplus_pages() + 2 {
        items.index_mut().start_shrinking();
        return None;
    }
    let spare_pages = supply.spare_pages.len();
    items.common().pool.give(supply.spare_pages.drain(..));
    if excess_pages <= spare_pages {
        return None;
    }
    let offer = Prices::new(items, &mut supply.evictor, None, now).cheapest_page(Rank::INFINITE);
    offer.map(|offer| offer.class)
}
