//! A shard's figures, for `stats`.

use super::Shard;
use crate::clock::Now;
use crate::store::arena::PAGE_BYTES;
use crate::store::index::STARTER_BYTES;
use crate::store::queue::Queue;
use crate::store::report::{ClassEvents, Report, ShardEvents};

impl Shard {
    pub fn add_to(&self, report: &mut Report, now: Now) {
        for (total, state) in report.classes.iter_mut().zip(&self.classes) {
            total.pages += self.slabs.pages_of(total.id);
            total.used_chunks += self.slabs.used_chunks(total.id);
            total.item_bytes += state.item_bytes;
            total.events.add(&state.events);
            total.evicted_idle_seconds = total.evicted_idle_seconds.max(state.evicted_idle_seconds);
            for (number, list) in state.queues.iter().enumerate() {
                let idle = list
                    .oldest
                    .map_or(0, |item| self.slabs.chunk(item).idle_seconds(now));
                total.items[number] += list.len;
                total.idle_seconds[number] = total.idle_seconds[number].max(idle);
            }
            total.items[Queue::Temp as usize] -= state.holds;
            report.holds += state.holds;
        }
        report.free_pages += self.spare_pages.len();
        report.index_bytes += self.index.pages() * PAGE_BYTES + STARTER_BYTES;
        report.index_slots += self.index.slots();
        report.index_resizing |= self.index.is_resizing();
        report.moving_page |= self.is_moving();
        report.sweeping |= self.sweep.is_running();
        report.events.add(&self.events);
        for (&size, &count) in self.sizes.iter().flatten().filter(|&(_, &count)| count > 0) {
            *report
                .sizes
                .get_or_insert_default()
                .entry(size)
                .or_default() += count;
        }
    }

    pub fn reset_events(&mut self) {
        self.events = ShardEvents::default();
        for class in &mut self.classes {
            class.events = ClassEvents::default();
        }
    }
}
