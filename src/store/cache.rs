//! The store's entry point: the commands on one key, and access to all its other interfaces.

use std::io;
use std::sync::{Arc, OnceLock};

use arrayvec::ArrayVec;

use super::admin::{MemoryLimit, StoreAdmin};
use super::arena::{Arena, PAGE_BYTES};
use super::classes::Classes;
use super::commands;
use super::common::SharedState;
use super::compression::Compression;
use super::copy::Copier;
use super::drain::Drain;
use super::evictions::EvictionLog;
use super::handle::Handle;
use super::key::{Key, KeyHasher};
use super::key_events::KeyEvents;
use super::mark_pool::MarkPool;
use super::observe::{Demand, Intent, Observer};
use super::policy::LivePolicy;
use super::pool::Pool;
use super::prefix_flush::PrefixFlushes;
use super::probe::Probe;
use super::progress::Progress;
use super::rank::Ranking;
use super::read::Reader;
use super::report::StoreReport;
use super::requests::{
    Arithmetic, ArithmeticResult, Delete, Delivery, Fetch, Fetched, Miss, Put, Recipient, Stored,
    WithoutValue, WriteError,
};
use super::set::Setter;
use super::slabs::{Pinned, Upload};
use super::stubs::Stubs;
use super::survey::survey;
use super::table::{ShardTable, pool_pages, shard_count};
use super::tier::Tier;
use super::transfers::Transfers;
use super::upkeep::Upkeep;
use super::uploads::Uploads;
use super::value::Item;
use super::walks::Walks;
use crate::clock::{Expiry, Now};
use crate::compress::Dictionaries;
use crate::config::StoreOptions;

/// The most keys that [`Store::prefetch`] loads at a time. Any more items would push the first ones
/// out of the processor's cache.
pub const MAX_PREFETCHED_KEYS: usize = 32;
/// The number of sampled keys from which eviction learns.
const RANKING_KEYS: usize = 32 << 10;

/// The cache, shared by every thread.
pub struct Store {
    table: ShardTable,
    limit: MemoryLimit,
    upkeep: Upkeep,
}

impl Store {
    /// Creates a store and reserves its address space. The memory is faulted in by
    /// [`Self::fault_in_step`], or else when it is first used.
    pub fn new(options: StoreOptions) -> io::Result<Self> {
        let memory_bytes = options.memory_bytes;
        let shards = Self::shards_for(&options);
        let addressable_bytes = (shards * Handle::MAX_SLOTS * PAGE_BYTES) as u64;
        let wanted_bytes = options
            .ceiling_bytes
            .min(addressable_bytes)
            .max(memory_bytes);
        let classes = Classes::new(options.growth_factor, options.min_payload_bytes);
        let usable_bytes = memory_bytes - options.reserved_bytes;
        let map = |ceiling_bytes: u64| {
            let arena = Arena::map(ceiling_bytes as usize + PAGE_BYTES)?;
            let pool = Arc::new(Pool::new(
                Arc::clone(&arena),
                pool_pages(usable_bytes, shards),
                usable_bytes as usize,
            ));
            let marks = MarkPool::new(
                Arc::clone(&pool),
                MarkPool::space_bytes(ceiling_bytes, &classes),
                memory_bytes,
            )?;
            io::Result::Ok((arena, pool, marks, ceiling_bytes))
        };
        // The kernel may refuse to reserve that much address space. The store then maps only its
        // initial limit, which can never be raised.
        let (arena, pool, marks, ceiling_bytes) =
            map(wanted_bytes).or_else(|_| map(memory_bytes))?;
        let common = SharedState {
            classes,
            pool,
            marks,
            policy: LivePolicy::new(&options.policy),
            ranking: Ranking::new(usable_bytes, RANKING_KEYS, !options.policy.segmented),
            key_events: KeyEvents::new(options.threads),
            transfers: Transfers::new(memory_bytes, options.max_value_bytes, shards),
            dictionaries: Dictionaries::new(options.compress, shards, options.threads),
            hasher: KeyHasher::new(options.hash_seed),
            options,
            shards,
            evictions: Arc::default(),
            prefix_flushes: Arc::new(PrefixFlushes::new(shards)),
            tier: OnceLock::new(),
        };
        Ok(Self {
            table: ShardTable::new(common, &arena, ceiling_bytes),
            limit: MemoryLimit::new(memory_bytes, ceiling_bytes),
            upkeep: Upkeep::default(),
        })
    }

    /// Returns the number of shards that a store with these options has.
    pub fn shards_for(options: &StoreOptions) -> usize {
        shard_count(options.memory_bytes as usize / PAGE_BYTES, options.threads)
    }

    /// Returns the address space that a store reserves for its pages and their marks, assuming that
    /// its limit cannot be raised.
    pub fn address_space_bytes(options: &StoreOptions) -> usize {
        let classes = Classes::new(options.growth_factor, options.min_payload_bytes);
        Arena::mapped_bytes(options.memory_bytes as usize + PAGE_BYTES)
            + Arena::mapped_bytes(MarkPool::space_bytes(options.memory_bytes, &classes))
    }

    /// Spreads the pages and marks that are faulted in after this call over the given NUMA nodes.
    pub fn interleave(&self, nodes: &[usize]) -> io::Result<()> {
        let common = self.table.common();
        (common.pool.arena().interleave(nodes)).and(common.marks.arena().interleave(nodes))
    }

    /// Returns the percentage of the store's resident memory that lies in huge pages, or `None` if
    /// the kernel does not give the information.
    pub fn huge_pages_percent(&self) -> Option<usize> {
        self.table.common().huge_pages_percent()
    }

    /// Returns the options that the store was created with.
    pub fn options(&self) -> &StoreOptions {
        &self.table.common().options
    }

    pub fn shard_count(&self) -> usize {
        self.table.len()
    }

    /// Faults in one more page that no shard has taken yet. The store may be serving meanwhile.
    pub fn fault_in_step(&self) -> Progress {
        self.table.common().pool.fault_in_step()
    }

    /// Runs one bounded step of background work on the shards that `thread` owns.
    pub fn upkeep(&self, thread: usize, now: Now) -> Progress {
        self.upkeep.step(&self.table, thread, now)
    }

    /// Returns the store's statistics, for `stats`.
    pub fn report(&self, now: Now) -> StoreReport {
        self.admin().report(now)
    }

    /// Returns the interface for reports, the policy, the memory limit and page moves.
    pub fn admin(&self) -> StoreAdmin<'_> {
        StoreAdmin::new(&self.table, &self.limit)
    }

    /// Returns the interface for walks over a store that is serving: dumps, copies and
    /// `flush_prefix`.
    pub fn walks(&self) -> Walks<'_> {
        Walks::new(&self.table)
    }

    /// Returns the interface for saving and restoring items.
    pub fn copier(&self) -> Copier<'_> {
        Copier::new(&self.table)
    }

    /// Returns the interface for moving the items out of a store that no longer serves.
    pub fn drain(&self) -> Drain<'_> {
        Drain::new(&self.table)
    }

    /// Returns the interface that gives memory to large values while they arrive.
    pub fn uploads(&self) -> Uploads<'_> {
        Uploads::new(&self.table)
    }

    /// Returns the interface to the items whose values are in the lower tier.
    pub fn stubs(&self) -> Stubs<'_> {
        Stubs::new(&self.table)
    }

    /// Returns the dictionaries with which values are compressed and expanded.
    #[inline]
    pub fn dictionaries(&self) -> &Dictionaries {
        &self.table.common().dictionaries
    }

    /// Returns the interface for changing the dictionaries and recompressing stored values.
    pub fn compression(&self) -> Compression<'_> {
        Compression::new(&self.table)
    }

    /// Sets the lower tier for the rest of the store's life. Call this before any item is stored.
    pub fn attach_tier(&self, tier: Arc<dyn Tier>) {
        let common = self.table.common();
        common.ranking.add_tier_bytes(tier.capacity_bytes());
        assert!(common.tier.set(tier).is_ok(), "one tier at most");
    }

    /// Returns the accounting of the store memory that connections hold for large values.
    pub fn transfers(&self) -> &Transfers {
        &self.table.common().transfers
    }

    /// Returns the log of recent evictions, for clients that watch evictions.
    pub fn evictions(&self) -> Arc<EvictionLog> {
        Arc::clone(&self.table.common().evictions)
    }

    /// Returns the capacity of the lower tier in bytes, or 0 if there is no tier.
    pub fn tier_bytes(&self) -> u64 {
        (self.table.common().tier()).map_or(0, Tier::capacity_bytes)
    }

    /// Returns the queues of events that happen to a sample of keys.
    pub fn key_events(&self) -> &KeyEvents {
        &self.table.common().key_events
    }

    /// Calls `visit` with a random sample of about `count` live items. Each item comes with its
    /// weight, which is the number of items that it stands for.
    pub fn survey(&self, count: usize, now: Now, visit: impl FnMut(Item, f64)) {
        survey(&self.table, &self.report(now), count, now, visit);
    }

    /// Sets the observer for the rest of the store's life.
    pub fn observe(&self, observer: Arc<dyn Observer>) {
        self.table.set_observer(observer);
    }

    /// Asks the observer, if there is one, whether a client may make this change at present.
    pub fn admit(&self, demand: Demand) -> Result<(), WriteError> {
        self.table.admit(demand)
    }

    /// Hashes a key of 1 to [`MAX_KEY_BYTES`](super::MAX_KEY_BYTES) bytes.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        self.table.key(bytes)
    }

    /// Starts a read or a write of the key by computing the address of its bucket.
    #[inline(always)]
    pub fn probe<'a>(&'a self, key: Key<'a>) -> Probe<'a> {
        Probe::new(&self.table, key)
    }

    /// Like [`Probe::load_item`], but for a write: prefetches the item and its shard's lock in
    /// exclusive mode.
    #[inline(always)]
    pub fn load_for_write(&self, probe: &mut Probe) {
        probe.load_item_for_write();
        self.table.prefetch_lock(probe.key());
    }

    /// Prefetches the items of keys that are about to be requested one by one.
    #[inline]
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut probes = ArrayVec::<Probe, MAX_PREFETCHED_KEYS>::new();
        for key in keys.take(MAX_PREFETCHED_KEYS) {
            let probe = self.probe(self.key(key));
            probe.load_bucket();
            probes.push(probe);
        }
        probes.iter_mut().for_each(Probe::load_item);
        probes.iter().for_each(Probe::load_value);
    }

    /// Returns a reader that serves a run of plain reads without taking a lock.
    #[inline(always)]
    pub fn reader(&self, now: Now) -> Reader<'_> {
        Reader::new(&self.table, now)
    }

    /// Returns a setter, which runs plain sets on a shorter path than [`Self::put_probed`].
    #[inline(always)]
    pub fn setter(&self, now: Now) -> Setter<'_> {
        Setter::new(&self.table, now)
    }

    /// Calls `read` with the key's item under the shard's lock, and makes the changes that `fetch`
    /// asks for. `read` must not write the value into a reply; use [`Self::fetch_value`] for that.
    #[inline]
    pub fn fetch(
        &self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        read: impl FnMut(Fetched),
    ) -> Result<Delivery, Miss> {
        self.fetch_value(key, fetch, now, &WithoutValue, read)
    }

    /// Like [`Self::fetch`], but `read` may write the value into a reply, and the result says how
    /// the value is delivered. To read a small value without changing the item, use a [`Reader`].
    #[inline]
    pub fn fetch_value(
        &self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        recipient: &impl Recipient,
        mut read: impl FnMut(Fetched),
    ) -> Result<Delivery, Miss> {
        let outcome = self.table.change(key, Intent::Fetch(fetch), now, |shard| {
            commands::fetch(
                shard,
                key,
                fetch,
                now,
                || self.admit(Demand::Lease),
                recipient,
                &mut read,
            )
        });
        outcome.map_err(Miss::Refused)?
    }

    /// Releases a large value that [`Self::fetch_value`] has pinned.
    pub fn unpin(&self, value: Pinned, now: Now) {
        self.table.lock(value.shard(), now).unpin(value);
    }

    /// Runs a storage command on the key of the probe.
    #[inline(never)]
    pub fn put_probed(&self, probe: &Probe, put: &Put, now: Now) -> Result<Stored, WriteError> {
        let key = probe.key();
        if put.value.len() > self.options().max_value_bytes {
            self.abandon_write(key, put.is_unconditional(), now);
            return Err(WriteError::TooLarge);
        }
        let whole_value = if put.joins() { b"" } else { put.value };
        let outcome = self.dictionaries().compress(whole_value, |compressed| {
            let intent = Intent::Put(put, put.value.len());
            self.table.change(key, intent, now, |shard| {
                let found = probe.lookup(shard, now);
                match compressed {
                    None => commands::put(shard, key, found, put, now),
                    Some(it) => commands::put_compressed(shard, key, found, (put, it), now),
                }
            })
        });
        match outcome {
            Err(WriteError::NoMemory) if put.is_unconditional() => {
                self.set_in_place_of_old(key, put, now)
            }
            _ => outcome,
        }
    }

    #[cold]
    fn set_in_place_of_old(&self, key: Key, put: &Put, now: Now) -> Result<Stored, WriteError> {
        let intent = Intent::Put(put, put.value.len());
        self.table.change(key, intent, now, |shard| {
            commands::set_in_place_of_old(shard, key, put, now)
        })
    }

    /// Runs a storage command whose value is a complete upload. The value in `put` is ignored, and
    /// its mode must not be append or prepend. The upload is consumed unless the command is
    /// refused.
    pub fn put_upload(
        &self,
        key: Key,
        put: &Put,
        upload: &mut Upload,
        now: Now,
    ) -> Result<Stored, WriteError> {
        assert!(!put.joins() && upload.shard() == self.table.shard_of(key));
        let intent = Intent::Put(put, upload.value_len());
        self.table.change(key, intent, now, |shard| {
            commands::put_upload(shard, key, put, upload, now)
        })
    }

    /// Cleans up after a write whose value could not be accepted. If the write was `unconditional`,
    /// the key's old value is removed, so that nobody reads a value that the writer knows to be
    /// outdated.
    pub fn abandon_write(&self, key: Key, unconditional: bool, now: Now) {
        if unconditional
            && self.delete(key, &Delete::default(), now) == Err(WriteError::JournalBusy)
        {
            // Nobody will retry this delete, so remove the item although the journal is busy.
            self.copier().restore_absence(key, now);
        }
    }

    /// Deletes the key's item, and returns the CAS value, length and class that the item had.
    pub fn delete(&self, key: Key, delete: &Delete, now: Now) -> Result<Stored, WriteError> {
        self.table
            .change(key, Intent::Delete(delete), now, |shard| {
                commands::delete(shard, key, delete, now)
            })
    }

    /// Increments or decrements the key's number.
    pub fn arithmetic(
        &self,
        key: Key,
        change: &Arithmetic,
        now: Now,
    ) -> Result<ArithmeticResult, WriteError> {
        self.table
            .change(key, Intent::Arithmetic(change), now, |shard| {
                commands::arithmetic(shard, key, change, now)
            })
    }

    /// Schedules a flush for the time `when`, which drops every item stored before that time. It
    /// replaces any delayed flush that is pending.
    pub fn flush(&self, when: Expiry, now: Now) {
        self.table.flush(when, now);
    }

    /// Returns the table of shards, for tests that look inside a shard.
    #[cfg(any(test, feature = "internals"))]
    pub(super) fn table(&self) -> &ShardTable {
        &self.table
    }
}
