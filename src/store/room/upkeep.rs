//! The background work on one shard's pages: getting down to the limit, giving pages to the pool and
//! to other shards, resizing the index, and keeping the marks close together.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::balance::underfilled_class;
use super::moves::{Destination, STEP_WORK};
use super::prices::Prices;
use super::supply::{Handover, Supply};
use crate::clock::Now;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::items::Items;
use crate::store::progress::Progress;
use crate::store::rank::Rank;
use crate::store::tier::Patience;

/// Steps of an index resize in one step of upkeep.
const RESIZE_STEPS: usize = 8;
/// By how much one shard's need must exceed another's price. Shards get alike keys, so a smaller
/// difference is mostly chance.
const SHARD_MARGIN: f64 = 4.0;
const SHARD_MASK: u64 = u16::MAX as u64;

/// What a step of upkeep leaves for its caller.
pub struct UpkeepStep {
    pub progress: Progress,
    pub handover: Option<Handover>,
}

/// The most urgent request of any shard for a page. It has the high bits of the need, which order as
/// the needs do, and below them the shard's number. 0 is no request.
#[derive(Default)]
pub struct PageRequests(AtomicU64);

impl PageRequests {
    /// Withdraws the shard's last request, and makes a new one if it has a need.
    fn update(&self, shard: usize, need: Option<Rank>) {
        let old = self.0.load(Relaxed);
        if old != 0 && old & SHARD_MASK == shard as u64 {
            self.claim(old);
        }
        let request = need.map_or(0, |Rank(need)| need.to_bits() & !SHARD_MASK | shard as u64);
        // Every shard of a full store has a need, and only the few that beat the last one write here.
        if request > self.0.load(Relaxed) {
            self.0.fetch_max(request, Relaxed);
        }
    }

    /// Takes the request away, so that only one shard answers it. False if it has gone already.
    fn claim(&self, request: u64) -> bool {
        self.0
            .compare_exchange(request, 0, Relaxed, Relaxed)
            .is_ok()
    }
}

/// One bounded step, which follows a step of the `sweep`.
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
        handover: moved.ok().flatten(),
    }
}

/// Getting down to a lowered limit comes before any balancing.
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
    // A sweep at full speed is about to empty pages, which saves copying their items.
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

/// While the store is over its limit: the pages by which this shard and its marks exceed their share.
fn excess_pages(supply: &Supply, items: &Items) -> usize {
    let (common, overdraft) = (items.common(), items.common().pool.overdraft());
    let held_bytes = supply.pages(items) * PAGE_BYTES + items.slabs().mark_bytes();
    let share_bytes = common.pool.limit() * PAGE_BYTES / common.shards;
    match held_bytes.saturating_sub(share_bytes).div_ceil(PAGE_BYTES) {
        _ if overdraft == 0 => 0,
        // The last page may stay, so it waits until the other shards have come down too.
        1 if overdraft > common.shards => 0,
        excess => excess,
    }
}

/// The class that should give up a page next. Before the last pages go, the index is shrunk to fit what
/// is left, so that no item is evicted to pay for empty slots.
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
    // The new table's first two pages come from the items.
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
