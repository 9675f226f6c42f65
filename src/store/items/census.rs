//! Describes a class's marks as HOT, WARM, COLD and TEMP, for `stats items`.
//!
//! Hits change marks without the lock, so no shard can keep these counts. They are taken on request:
//! exactly in a small class, and from a sample of its marks in a large one.

use super::Items;
use crate::clock::Now;
use crate::store::queue::LruQueue;
use crate::store::rank::Mark;
use crate::store::report::ClassReport;

/// The marks of one class that are read in all shards together, and the least in one shard.
const SAMPLED_MARKS: usize = 16 << 10;
const MIN_SAMPLED_MARKS: usize = 128;

/// Adds one shard's counts and idle times to those of the other shards.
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
    // Holds are in TEMP, and are no items. Rounding must not change the total.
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
