//! What has happened in one shard, for `stats`.

use crate::clock::{Expiry, Now};
use crate::store::classes::{ClassId, PerClass};
use crate::store::item::{Chunk, Field};
use crate::store::report::{ClassEvents, Report, ShardEvents};

/// Counts of events, by class and for the shard as a whole.
#[derive(Default)]
pub struct Counters {
    classes: PerClass<ClassEvents>,
    /// How long the item that was evicted last had been idle.
    evicted_idle_seconds: PerClass<u64>,
    shard: ShardEvents,
}

impl Counters {
    /// The counts of one class.
    #[inline(always)]
    pub fn of_class(&mut self, class: ClassId) -> &mut ClassEvents {
        &mut self.classes[class]
    }

    /// The counts that concern no one class.
    #[inline(always)]
    pub fn of_shard(&mut self) -> &mut ShardEvents {
        &mut self.shard
    }

    /// Counts a live item that is about to be evicted.
    #[inline(always)]
    pub fn count_eviction(&mut self, class: ClassId, item: Chunk<&[u8]>, now: Now) {
        self.evicted_idle_seconds[class] = item.idle_seconds(now);
        let events = &mut self.classes[class];
        events.evicted += 1;
        events.evicted_nonzero += u64::from(item.expiry() != Expiry::NEVER);
        events.evicted_unfetched += u64::from(!item.is(Field::FETCHED));
        events.evicted_active += u64::from(item.is(Field::HITS));
    }

    /// Counts an expired item that is about to be freed, and returns the counts of its class.
    pub fn count_expiry(&mut self, class: ClassId, item: Chunk<&[u8]>) -> &mut ClassEvents {
        let events = &mut self.classes[class];
        events.expired_unfetched += u64::from(!item.is(Field::FETCHED) && !item.is_hold());
        events
    }

    /// A flush keeps the counts, and forgets the age of the last eviction.
    pub fn note_flush(&mut self) {
        self.evicted_idle_seconds = PerClass::default();
    }

    /// Sets every count to zero.
    pub fn reset(&mut self) {
        (self.classes, self.shard) = Default::default();
    }

    /// Adds the counts to those of the other shards.
    pub fn add_to(&self, report: &mut Report) {
        report.events.add(&self.shard);
        for total in &mut report.classes {
            total.events.add(&self.classes[total.id]);
            total.evicted_idle_seconds =
                (total.evicted_idle_seconds).max(self.evicted_idle_seconds[total.id]);
        }
    }
}
