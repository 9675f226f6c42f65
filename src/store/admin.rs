//! An operator's commands on the store as a whole: reports, changes to the policy and the memory
//! limit, and page moves.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::arena::PAGE_BYTES;
use super::classes::ClassId;
use super::items::census;
use super::progress::Progress;
use super::report::{ClassEvents, ClassReport, StoreReport};
use super::room::ReassignError;
use super::table::{ShardTable, pool_pages};
use crate::clock::Now;
use crate::config::Policy;

/// The lowest memory limit that can be set while the server runs. memcached has the same minimum.
const MIN_LIMIT_BYTES: u64 = 8 << 20;

/// Why a new memory limit was refused. Each variant carries the bound that was crossed, in bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LimitError {
    Below(u64),
    Above(u64),
}

/// The memory limit, and how far it can be raised.
pub struct MemoryLimit {
    bytes: AtomicU64,
    ceiling_bytes: u64,
}

impl MemoryLimit {
    /// Creates a limit of `bytes`. It can be raised to `ceiling_bytes`, for which the arena has
    /// reserved address space.
    pub fn new(bytes: u64, ceiling_bytes: u64) -> Self {
        let bytes = AtomicU64::new(bytes);
        Self {
            bytes,
            ceiling_bytes,
        }
    }
}

/// The operator's interface to a store, from [`Store::admin`](super::Store::admin).
#[derive(Clone, Copy)]
pub struct StoreAdmin<'a> {
    table: &'a ShardTable,
    limit: &'a MemoryLimit,
}

impl<'a> StoreAdmin<'a> {
    pub(super) fn new(table: &'a ShardTable, limit: &'a MemoryLimit) -> Self {
        Self { table, limit }
    }

    /// Returns the statistics of all shards, added together. The shards are locked one at a time.
    pub fn report(self, now: Now) -> StoreReport {
        let options = &self.table.common().options;
        let classes = &self.table.common().classes;
        let empty = |id| ClassReport {
            id,
            chunk_bytes: classes.chunk_bytes(id),
            chunks_per_page: classes.chunks_per_page(id),
            pages: 0,
            used_chunks: 0,
            item_bytes: 0,
            items: 0,
            stubs: 0,
            queues: [0; 4],
            idle_seconds: [0; 4],
            evicted_idle_seconds: 0,
            events: ClassEvents::default(),
        };
        let mut report = StoreReport {
            classes: classes.ids().map(empty).collect(),
            limit_bytes: self.limit_bytes(),
            shards: self.table.len(),
            sizes: options.track_sizes.then(BTreeMap::new),
            ..StoreReport::default()
        };
        for mut shard in self.table.each(now) {
            let (room, items) = shard.room();
            items.add_to(&mut report, now);
            room.add_to(&mut report);
        }
        report.free_pages += self.table.common().pool.available();
        report
    }

    /// Like [`Self::report`], but also fills in the counts and idle times of HOT, WARM, COLD and
    /// TEMP. This costs more, because it reads the marks of many items.
    pub fn report_with_census(self, now: Now) -> StoreReport {
        let mut report = self.report(now);
        for shard in self.table.each(now) {
            let classes = report.classes.iter_mut();
            classes.for_each(|total| census::add_to(total, shard.items(), now));
        }
        report
    }

    /// Resets the event counters of every shard to zero.
    pub fn reset_events(self, now: Now) {
        self.table
            .each(now)
            .for_each(|mut shard| shard.room().1.events().reset());
    }

    /// Returns a snapshot of the current policy.
    pub fn policy(self) -> Policy {
        let common = self.table.common();
        common.policy.snapshot(&common.ranking)
    }

    /// Changes the policy, for every shard and for the lower tier.
    pub fn change_policy(self, change: impl FnOnce(&mut Policy)) {
        let common = self.table.common();
        common.policy.change(&common.ranking, change);
    }

    /// Returns the policy's `recache_rate`. Every hit on flash needs this setting, so reading it
    /// takes no lock.
    #[inline]
    pub fn recache_rate(self) -> u32 {
        self.table.common().policy.recache_rate()
    }

    /// Makes every shard start a round of its sweep for expired items.
    pub fn request_sweep(self, now: Now) {
        self.table
            .each(now)
            .for_each(|mut shard| shard.room().0.request_sweep());
    }

    /// Returns the current memory limit.
    pub fn limit_bytes(self) -> u64 {
        self.limit.bytes.load(Relaxed)
    }

    /// Sets the memory limit. If the store is above the new limit, upkeep evicts items in the
    /// background and gives the memory back to the system.
    pub fn set_limit(self, bytes: u64) -> Result<(), LimitError> {
        let options = &self.table.common().options;
        // The limit must leave room for the largest value, and in every shard for an index that
        // cannot shrink at once.
        let needed = 2 * (options.max_value_bytes + self.table.len() * PAGE_BYTES) as u64;
        let needed = needed.max(MIN_LIMIT_BYTES) + options.reserved_bytes;
        let floor = needed.min(options.memory_bytes).max(MIN_LIMIT_BYTES);
        if bytes < floor {
            return Err(LimitError::Below(floor));
        }
        if bytes > self.limit.ceiling_bytes {
            return Err(LimitError::Above(self.limit.ceiling_bytes));
        }
        self.limit.bytes.store(bytes, Relaxed);
        self.table.common().transfers.follow_limit(bytes);
        (self.table.common().ranking).set_memory_bytes(bytes - options.reserved_bytes);
        self.table
            .common()
            .pool
            .set_limit(pool_pages(bytes - options.reserved_bytes, self.table.len()));
        Ok(())
    }

    /// Starts to move one page from the class `from` to the class `to`. If `from` is `None`, the
    /// page comes from the class with the most pages, and if `to` is `None`, it goes to the pool.
    /// Returns the number of the shard to pass to [`Self::advance_reassign`].
    pub fn reassign(
        self,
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
        let pages = |&number: &usize| {
            self.table
                .lock(number, now)
                .items()
                .slabs()
                .movable_pages(from)
        };
        let number = (0..self.table.len()).max_by_key(pages).unwrap_or(0);
        (self.table).with_room(number, now, |room, items| room.reassign(items, from, to))?;
        Ok(number)
    }

    /// Runs one step of the page move that [`Self::reassign`] started.
    pub fn advance_reassign(self, shard: usize, now: Now) -> Progress {
        (self.table).with_room(shard, now, |room, items| room.advance_reassign(items, now))
    }
}
