//! The background work of a store: learning ranks, sweeping expired items, moving pages, resizing
//! indexes, and giving memory back to the system.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::progress::Progress;
use super::room::upkeep::PageRequests;
use super::table::ShardTable;
use crate::clock::Now;
use crate::sync::Padded;

/// Runs the shards' background work, and passes pages between the shards.
#[derive(Default)]
pub struct Upkeep {
    /// The shards' requests for pages. The padding keeps writes to this field away from the cache
    /// lines of the shard table, which every request reads.
    requests: Padded<PageRequests>,
    /// The uptime, in seconds, at which `Transfers::review` was last called.
    reviewed_at_seconds: AtomicU64,
}

impl Upkeep {
    /// Runs one bounded step on the shards that `thread` owns. Thread 0 also does the work that
    /// concerns the whole store.
    pub fn step(&self, table: &ShardTable, thread: usize, now: Now) -> Progress {
        table.common().dictionaries.release_old_views();
        let mut release = Progress::Done;
        if thread == 0 {
            table.common().ranking.upkeep(now);
            if self.reviewed_at_seconds.load(Relaxed) < now.uptime_seconds() {
                (self.reviewed_at_seconds).store(now.uptime_seconds(), Relaxed);
                table.common().transfers.review();
            }
            release = table.common().release_excess();
        }
        let own = (thread..table.len()).step_by(table.common().options.threads);
        // A step ends at the first shard that has more work, so the shards take turns at going
        // first.
        let first = now.uptime_ms() as usize % own.len().max(1);
        for number in own.clone().skip(first).chain(own.take(first)) {
            let step = table.with_room(number, now, |room, items| {
                room.upkeep(items, &self.requests, now)
            });
            if let Some(delivery) = step.delivery {
                table.with_room(delivery.to, now, |room, _| room.receive_page(delivery.page));
            }
            if step.progress.has_more() {
                return Progress::More;
            }
        }
        release
    }
}
