//! The operations on the store as a whole: flushes, walks, reports, limits and policy.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use super::arena::PAGE_BYTES;
use super::cache::{Store, pool_pages};
use super::classes::ClassId;
use super::handle::Handle;
use super::index::Cursor;
use super::key::{Key, KeyBytes};
use super::observe::{Change, FlushEpoch};
use super::options::Policy;
use super::report::{ClassEvents, ClassReport, Report};
use super::shard::{STEP_WORK, Shard};
use super::value::Item;
use crate::clock::{Expiry, Now};

/// The lowest limit that can be set while running, as in memcached.
const MIN_LIMIT_BYTES: u64 = 8 << 20;

/// A place in a walk over every item. An item that is present throughout is met exactly once.
#[derive(Debug, Default)]
pub struct ScanCursor {
    shard: usize,
    place: Cursor,
    /// Kept for its allocation.
    found: Vec<Handle>,
    begun: bool,
    /// Keys with large values that a copy has yet to show.
    pub(super) large_keys: Vec<KeyBytes>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitError {
    Below(u64),
    Above(u64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReassignError {
    Busy,
    BadClass,
    NoSpare,
    Same,
}

impl Store {
    /// Drops every item that is stored before `when`. Replaces an earlier delayed flush.
    pub fn flush(&self, when: Expiry, now: Now) {
        if self.observer.get().is_some() {
            return self.flush_observed(when, now);
        }
        for mut shard in self.shards(now) {
            shard.set_flush_at(when);
            if when.has_passed(now) {
                shard.flush();
            }
        }
    }

    /// One step of a walk: shows a few hundred live items to `visit`. False once the walk is over.
    pub fn scan(&self, cursor: &mut ScanCursor, now: Now, mut visit: impl FnMut(Item)) -> bool {
        self.scan_step(cursor, now, |shard, handle| {
            let chunk = shard.slabs.chunk(handle);
            if !chunk.expiry().has_passed(now) && !chunk.is_hold() {
                visit(shard.slabs.item(handle));
            }
        })
    }

    /// One step of a walk that removes every key starting with `prefix`. False once it is over.
    pub fn flush_prefix(&self, cursor: &mut ScanCursor, prefix: &[u8], now: Now) -> bool {
        // A copy may hold keys that were evicted here, which the walk will not meet.
        if !std::mem::replace(&mut cursor.begun, true) {
            self.tell(FlushEpoch::ANY, Change::PrefixFlushed(prefix), now);
        }
        self.scan_step(cursor, now, |shard, handle| {
            let key = shard.slabs.chunk(handle).key();
            if key.starts_with(prefix) {
                let Key { hash, .. } = self.key(key);
                self.tell(shard.era, Change::Absent(key), now);
                shard.remove(hash, handle);
            }
        })
    }

    pub(super) fn scan_step(
        &self,
        cursor: &mut ScanCursor,
        now: Now,
        mut visit: impl FnMut(&mut Shard, Handle),
    ) -> bool {
        if cursor.shard == self.cells.len() {
            return false;
        }
        let mut shard = self.lock(cursor.shard, now);
        let hasher = &self.common.hasher;
        let next = (shard.index).scan(cursor.place, &shard.slabs, hasher, &mut cursor.found);
        cursor
            .found
            .iter()
            .for_each(|&handle| visit(&mut shard, handle));
        cursor.shard += usize::from(next.is_none() || shard.index.len() == 0);
        cursor.place = next.filter(|_| shard.index.len() > 0).unwrap_or_default();
        cursor.shard < self.cells.len()
    }

    pub fn report(&self, now: Now) -> Report {
        let options = self.options();
        let classes = &self.common.classes;
        let empty = |id| ClassReport {
            id,
            chunk_bytes: classes.chunk_bytes(id),
            chunks_per_page: classes.chunks_per_page(id),
            pages: 0,
            used_chunks: 0,
            item_bytes: 0,
            items: [0; 4],
            idle_seconds: [0; 4],
            evicted_idle_seconds: 0,
            events: ClassEvents::default(),
        };
        let mut report = Report {
            classes: classes.ids().map(empty).collect(),
            limit_bytes: self.limit_bytes(),
            shards: self.cells.len(),
            sizes: options.track_sizes.then(BTreeMap::new),
            ..Report::default()
        };
        self.shards(now)
            .for_each(|shard| shard.add_to(&mut report, now));
        report.free_pages += self.common.pool.available();
        report
    }

    pub fn reset_events(&self, now: Now) {
        self.shards(now).for_each(|mut shard| shard.reset_events());
    }

    pub fn policy(&self, now: Now) -> Policy {
        self.lock(0, now).policy
    }

    pub fn change_policy(&self, now: Now, change: impl Fn(&mut Policy)) {
        self.shards(now)
            .for_each(|mut shard| change(&mut shard.policy));
    }

    pub fn request_sweep(&self, now: Now) {
        self.shards(now).for_each(|mut shard| shard.request_sweep());
    }

    pub fn limit_bytes(&self) -> u64 {
        self.limit_bytes.load(Relaxed)
    }

    /// Sets the memory limit. Upkeep then evicts what is above it and gives the memory back.
    pub fn set_limit(&self, bytes: u64) -> Result<(), LimitError> {
        let options = self.options();
        // Room for the largest value, and for an index that cannot shrink at once, in any shard.
        let needed = 2 * (options.max_value_bytes + self.cells.len() * PAGE_BYTES) as u64;
        let floor = needed.min(options.memory_bytes).max(MIN_LIMIT_BYTES);
        if bytes < floor {
            return Err(LimitError::Below(floor));
        }
        if bytes > self.ceiling_bytes {
            return Err(LimitError::Above(self.ceiling_bytes));
        }
        self.limit_bytes.store(bytes, Relaxed);
        self.common.transfers.follow_limit(bytes);
        self.common
            .pool
            .set_limit(pool_pages(bytes, self.cells.len()));
        Ok(())
    }

    /// Starts to move one page out of class `from` (any, if `None`) into class `to` (the pool, if
    /// `None`). Returns the shard for [`Self::advance_reassign`].
    pub fn reassign(
        &self,
        from: Option<ClassId>,
        to: Option<ClassId>,
        now: Now,
    ) -> Result<usize, ReassignError> {
        let classes = self.report(now).classes;
        if from
            .iter()
            .chain(&to)
            .any(|class| class.index() >= classes.len())
        {
            return Err(ReassignError::BadClass);
        }
        if from.is_some() && from == to {
            return Err(ReassignError::Same);
        }
        let others = classes.iter().filter(|class| Some(class.id) != to);
        let largest = others.max_by_key(|class| class.pages).map(|class| class.id);
        let from = from
            .or(largest)
            .filter(|from| classes[from.index()].pages > 1);
        let from = from.ok_or(ReassignError::NoSpare)?;
        let pages = |&number: &usize| self.lock(number, now).slabs.movable_pages(from);
        let number = (0..self.cells.len()).max_by_key(pages).unwrap_or(0);
        let mut shard = self.lock(number, now);
        if shard.is_moving() {
            return Err(ReassignError::Busy);
        }
        shard
            .reassign(from, to)
            .then_some(number)
            .ok_or(ReassignError::NoSpare)
    }

    /// One step of the move that [`Self::reassign`] started. False once it is over.
    pub fn advance_reassign(&self, shard: usize, now: Now) -> bool {
        let mut shard = self.lock(shard, now);
        if let Some((_, page)) = shard.advance_move(STEP_WORK, now) {
            self.common.pool.give([page]);
        }
        shard.is_moving()
    }

    /// Walks all pages, queues and indexes, and panics if they disagree. Nothing else may be running.
    #[cfg(any(test, feature = "internals"))]
    pub fn check_integrity(&self, now: Now) {
        let mut pages = 0;
        for shard in self.shards(now) {
            shard.check_integrity();
            pages += shard.pages();
        }
        assert_eq!(pages, self.common.pool.lent(), "pages held and pages lent");
    }
}
