//! The background work of a store: expiry, page moves, index resizes and giving memory back.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::progress::Progress;
use super::shard::PageRequest;
use super::table::ShardTable;
use crate::clock::Now;

/// Takes the shards through their background work, and passes pages between them.
pub struct Upkeep {
    /// By shard: the bits of the `f32` by which it wants a page from another.
    unmet_needs: Box<[AtomicU32]>,
}

impl Upkeep {
    /// For a table of so many shards.
    pub fn new(shards: usize) -> Self {
        let unmet_needs = (0..shards).map(|_| AtomicU32::new(0)).collect();
        Self { unmet_needs }
    }

    /// One bounded step on the shards of `thread`.
    pub fn step(&self, table: &ShardTable, thread: usize, now: Now) -> Progress {
        let release = match thread {
            0 => table.common().pool.release_excess(),
            _ => Progress::Done,
        };
        let own = (thread..table.len()).step_by(table.common().options.threads);
        // A step ends with the first shard that has work, so they take turns at being first.
        let first = now.uptime_ms() as usize % own.len().max(1);
        for number in own.clone().skip(first).chain(own.take(first)) {
            let step = (table.lock(number, now)).upkeep(self.neediest_except(number), now);
            self.unmet_needs[number].store(step.unmet_need.to_bits(), Relaxed);
            if let Some(handover) = step.handover {
                self.unmet_needs[handover.to].store(0, Relaxed);
                (table.lock(handover.to, now).allocator()).receive_page(handover.page);
            }
            if step.progress.has_more() {
                return Progress::More;
            }
        }
        release
    }

    fn neediest_except(&self, except: usize) -> Option<PageRequest> {
        let needs = self.unmet_needs.iter().map(|need| need.load(Relaxed));
        let (shard, bits) = (needs.enumerate())
            .filter(|&(number, bits)| number != except && bits != 0)
            .max_by_key(|&(_, bits)| bits)?;
        let need = f32::from_bits(bits);
        Some(PageRequest { shard, need })
    }
}
