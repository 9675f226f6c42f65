//! Counts a class's items as HOT, WARM, COLD and TEMP by their marks, for `stats items`.
//!
//! Hits change marks without the lock, so a shard cannot keep these counts up to date. They are
//! computed on request instead: exactly in a class with few items, and from a sample of the marks
//! in a class with many.

use super::Items;
use crate::clock::Now;
use crate::store::queue::LruQueue;
use crate::store::rank::Mark;
use crate::store::report::ClassReport;

/// The number of one class's marks that are read in all shards together.
const SAMPLED_MARKS: usize = 16 << 10;
/// The smallest sample in one shard, however many shards there are.
const MIN_SAMPLED_MARKS: usize = 128;

/// Adds one shard's counts and idle times for a class to `total`.
pub fn add_to(total: &mut ClassReport, items: &Items, now: Now) {
    let (class, slabs, common) = (total.id, items.slabs(), items.common());
    let (ranking, chunks) = (&common.ranking, slabs.item_count(class));
    let sampled = (SAMPLED_MARKS / common.shards).max(MIN_SAMPLED_MARKS);
    let (tick, stride) = (ranking.tick(now), chunks.div_ceil(sampled).max(1));
    let (mut counts, mut oldest) = (
        [0; LruQueue::ALL.len()],
        [None::<Mark>; LruQueue::ALL.len()],
    );
    for line in (0..slabs.mark_lines(class)).step_by(stride) {
        slabs.visit_marks(class, line, |chunk| {
            if chunk.mark != Mark::FREE {
                let queue = ranking.queue(chunk.mark, tick) as usize;
                counts[queue] += 1;
                if oldest[queue].is_none_or(|it| tick.age_of(it) < tick.age_of(chunk.mark)) {
                    oldest[queue] = Some(chunk.mark);
                }
            }
        });
    }
    let met = counts.iter().sum::<usize>().max(1);
    let mut counts = counts.map(|count| count * chunks / met);
    // Delete holds are in TEMP, but do not count as items. The largest queue then absorbs the
    // rounding errors, so that the counts add up to the number of items.
    let holds = items.usage.holds(class);
    counts[LruQueue::Temp as usize] = counts[LruQueue::Temp as usize].saturating_sub(holds);
    let largest = (0..counts.len())
        .max_by_key(|&queue| counts[queue])
        .unwrap_or(0);
    counts[largest] = (counts[largest] + chunks - holds).saturating_sub(counts.iter().sum());
    for queue in 0..counts.len() {
        let idle = oldest[queue].map_or(0, |mark| ranking.idle_seconds(mark, now));
        total.queues[queue] += counts[queue];
        total.idle_seconds[queue] = total.idle_seconds[queue].max(idle);
    }
}
