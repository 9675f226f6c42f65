//! What has happened in one shard, for `stats`.

use crate::clock::{Expiry, Now};
use crate::store::classes::{ClassId, PerClass};
use crate::store::item::Chunk;
use crate::store::rank::{Mark, Ranking};
use crate::store::report::{ClassEvents, ShardEvents, StoreReport};

/// Counts of events, by class and for the shard as a whole.
#[derive(Default)]
pub struct Events {
    classes: PerClass<ClassEvents>,
    /// For each class, the mark of the item that was evicted last, and the uptime in milliseconds
    /// at which that happened.
    last_eviction: PerClass<Option<(Mark, u64)>>,
    shard: ShardEvents,
}

impl Events {
    /// Returns the counts of one class.
    #[inline(always)]
    pub fn of_class(&mut self, class: ClassId) -> &mut ClassEvents {
        &mut self.classes[class]
    }

    /// Returns the counts that belong to the whole shard rather than to a class.
    #[inline(always)]
    pub fn of_shard(&mut self) -> &mut ShardEvents {
        &mut self.shard
    }

    /// Counts the eviction of a live item.
    #[inline(always)]
    pub(super) fn count_eviction(
        &mut self,
        class: ClassId,
        item: Chunk<&[u8]>,
        mark: Mark,
        now: Now,
    ) {
        self.last_eviction[class] = Some((mark, now.uptime_ms()));
        let (events, state) = (&mut self.classes[class], mark.state());
        events.evicted += 1;
        events.evicted_nonzero += u64::from(item.expiry() != Expiry::NEVER);
        events.evicted_unfetched += u64::from(!state.fetched);
        events.evicted_active += u64::from(state.fetched && state.uses > 1);
    }

    /// Forgets each class's last eviction after a flush. The counts stay.
    pub(super) fn note_flush(&mut self) {
        self.last_eviction = PerClass::default();
    }

    /// Sets every count to zero.
    pub fn reset(&mut self) {
        (self.classes, self.shard) = Default::default();
    }

    /// Adds the shard's counts to the report.
    pub(super) fn add_to(&self, report: &mut StoreReport, ranking: &Ranking, now: Now) {
        report.events.add(&self.shard);
        for total in &mut report.classes {
            total.events.add(&self.classes[total.id]);
            if let Some((mark, evicted_at_ms)) = self.last_eviction[total.id] {
                let since = now.uptime_seconds().saturating_sub(evicted_at_ms / 1000);
                let idle = ranking.idle_seconds(mark, now).saturating_sub(since);
                total.evicted_idle_seconds = total.evicted_idle_seconds.max(idle);
            }
        }
    }
}
