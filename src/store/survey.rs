//! A random sample of the items in memory, each with the number of items that it stands for.
//!
//! Half of the sample is divided among the classes in proportion to their bytes, and half in
//! proportion to their numbers of items. So a few large items show up as well as many small ones.
//! If the store has no more items than the sample needs, every item is visited.

use super::classes::ClassId;
use super::mark_pool::MARKS_PER_LINE;
use super::rank::Mark;
use super::report::StoreReport;
use super::shard::Shard;
use super::table::ShardTable;
use super::value::Item;
use crate::clock::Now;

/// The most items that are picked before the shard's lock is released and taken again.
const PICKS_PER_LOCK: usize = 128;

/// Calls `visit` with about `count` live items, each with the number of items that it stands for.
/// `report` must be a recent report on the shards of `table`.
pub fn survey(
    table: &ShardTable,
    report: &StoreReport,
    count: usize,
    now: Now,
    mut visit: impl FnMut(Item, f64),
) {
    let (items, bytes) = (report.items() as f64, report.item_bytes() as f64);
    // The seed is fixed, so that an unchanged store always gives the same figures.
    let mut random = fastrand::Rng::with_seed(1);
    for class in report.classes.iter().filter(|class| class.items > 0) {
        let mean_bytes = class.item_bytes as f64 / class.items as f64;
        let chance = match report.items() <= count {
            true => 1.0,
            false => (count as f64 / 2.0 * (1.0 / items + mean_bytes / bytes)).min(1.0),
        };
        let mut gap = || ((1.0 - random.f64()).ln() / (-chance).ln_1p()) as usize;
        for number in 0..table.len() {
            let mut place = gap();
            'shard: loop {
                let shard = table.lock(number, now);
                let places = shard.items().slabs().mark_lines(class.id) * MARKS_PER_LINE;
                for _ in 0..PICKS_PER_LOCK {
                    if place >= places {
                        break 'shard;
                    }
                    let item = item_at(&shard, class.id, place);
                    item.filter(|it| !it.has_expired(now) && !it.attributes().hold)
                        .inspect(|&it| visit(it, 1.0 / chance));
                    place = place.saturating_add(gap()).saturating_add(1);
                }
            }
        }
    }
}

/// Returns the item whose mark has the number `place` within the class, if that chunk is in use.
fn item_at(shard: &Shard, class: ClassId, place: usize) -> Option<Item<'_>> {
    let (slabs, mut found) = (shard.items().slabs(), None);
    slabs.visit_marks(class, place / MARKS_PER_LINE, |chunk| {
        if chunk.place as usize == place && chunk.mark != Mark::FREE {
            found = Some(chunk);
        }
    });
    let chunk = found.filter(|chunk| slabs.holds_item(class, chunk))?;
    Some(shard.get(chunk.item))
}
