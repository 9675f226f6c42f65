//! A random sample of the items in memory, each with the number of items that it stands for.
//!
//! Half of the sample is spread by the classes' bytes and half by their items, so that a few large
//! items show as well as many small ones. A store with few items is shown whole.

use super::classes::ClassId;
use super::mark_pool::MARKS_PER_LINE;
use super::rank::Mark;
use super::report::StoreReport;
use super::shard::Shard;
use super::table::ShardTable;
use super::value::Item;
use crate::clock::Now;

/// A shard's lock is released after so many picks.
const PICKS_PER_LOCK: usize = 128;

/// Shows `visit` about `count` live items and their weights. `report` has the totals of these shards.
pub fn survey(
    table: &ShardTable,
    report: &StoreReport,
    count: usize,
    now: Now,
    mut visit: impl FnMut(Item, f64),
) {
    let (items, bytes) = (report.items() as f64, report.item_bytes() as f64);
    // With a fixed seed, the figures of a store that does not change do not change either.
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

/// The item whose mark has this number within the class.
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
