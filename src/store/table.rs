//! The table of shards: how memory is split among the shards, their locks, and how they lend pages
//! to each other.
//!
//! A thread holds one shard's lock at a time, with these exceptions:
//!
//! - A write that borrows pages holds the lock of its own shard and of one other.
//! - A flush under an observer, and the removal of a dictionary, hold the locks of all shards.
//! - A save holds the locks of all shards in its part of the table.
//!
//! In each case the thread waits only for a shard with a higher number than any that it holds, so
//! no two threads wait for each other. The locks of the pools, the ranking, the prefix flushes, the
//! dictionaries, the observer, the lower tier and the hot keys are taken under a shard's lock, and
//! never the other way round.

use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use super::arena::{Arena, PAGE_BYTES, prefetch_for_write};
use super::borrow::{Borrowing, Loan};
use super::common::SharedState;
use super::handle::Handle;
use super::index::STARTER_BYTES;
use super::items::Items;
use super::key::{Key, KeyHasher, MAX_KEY_BYTES};
use super::observe::{self, Change, ChangeOrigin, Demand, Intent, Observer};
use super::prefix_flush::PrefixFlush;
use super::racy::Directory;
use super::requests::WriteError;
use super::room::{NoRoom, Room};
use super::shard::{Shard, ShardError};
use super::tier::Patience;
use crate::clock::{Expiry, Now};
use crate::sync::lock;

/// The number of pages with which a shard has enough for each class. Every thread gets a shard as
/// long as that leaves each shard this many pages.
const MIN_SHARD_PAGES: usize = 32;
/// The fewest pages of a shard in a small store where too many threads would otherwise share each
/// shard.
const MIN_CROWDED_SHARD_PAGES: usize = 8;
/// Shards become smaller than `MIN_SHARD_PAGES` only if more threads than this would otherwise
/// share each. The number is high because smaller shards hold fewer items of mixed sizes.
const MAX_THREADS_PER_SHARD: usize = 6;
/// A store gets more shards than threads if each shard can still have this many pages, so that two
/// writers seldom want the same lock.
const AMPLE_SHARD_PAGES: usize = 64;
/// The most shards for each thread that a writer can meet.
const MAX_SHARDS_PER_THREAD: usize = 16;
/// How often a write retries, when evictions are off, if the shards that it asks for a page are
/// locked.
const MAX_ATTEMPTS_WITHOUT_EVICTIONS: usize = 8;

/// Every shard of a store, each behind its lock.
pub struct ShardTable {
    common: Arc<SharedState>,
    hasher: KeyHasher,
    cells: Box<[Cell]>,
    /// Each shard's directory. The directories are kept outside the cells, so that a lock-free
    /// reader does not load a lock's cache line.
    directories: Box<[Arc<Directory>]>,
    observer: OnceLock<Arc<dyn Observer>>,
    /// Whether there is an observer or values are compressed. With this flag, a set needs only one
    /// test for both.
    has_extras: AtomicBool,
}

#[repr(align(128))]
struct Cell(Mutex<Shard>);

/// A locked shard. Changes to the shard become visible to lock-free readers when this guard is
/// dropped, or earlier through [`Shard::end_changes`].
pub struct Locked<'a>(MutexGuard<'a, Shard>);

impl Deref for Locked<'_> {
    type Target = Shard;

    #[inline(always)]
    fn deref(&self) -> &Shard {
        &self.0
    }
}

impl DerefMut for Locked<'_> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut Shard {
        &mut self.0
    }
}

impl Drop for Locked<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.end_changes();
    }
}

/// Returns the number of shards for a store with this many pages and threads.
pub fn shard_count(pages: usize, threads: usize) -> usize {
    let one_each = threads.min(pages / MIN_SHARD_PAGES);
    let uncrowded = (threads.div_ceil(MAX_THREADS_PER_SHARD)).min(pages / MIN_CROWDED_SHARD_PAGES);
    let per_thread = (pages / AMPLE_SHARD_PAGES / threads).min(MAX_SHARDS_PER_THREAD);
    // A writer can meet only the other threads. Further shards would cost room, because each class
    // and the index of each shard leave part of a page unused.
    let against_contention = per_thread * (threads - 1);
    let addressable = pages.div_ceil(Handle::MAX_SLOTS / 2);
    one_each
        .max(uncrowded)
        .max(against_contention)
        .max(addressable)
}

/// Returns the number of pages that the pool may lend under a limit, after deducting the smallest
/// table of each shard's index.
pub fn pool_pages(limit_bytes: u64, shards: usize) -> usize {
    (limit_bytes as usize / PAGE_BYTES).saturating_sub(shards * STARTER_BYTES / PAGE_BYTES)
}

impl ShardTable {
    /// Creates empty shards. No shard will ever have more than `ceiling_bytes` of the arena.
    pub fn new(common: SharedState, arena: &Arc<Arena>, ceiling_bytes: u64) -> Self {
        let common = Arc::new(common);
        let most_pages = (ceiling_bytes as usize / PAGE_BYTES).min(Handle::MAX_SLOTS);
        let directories: Box<[_]> = (0..common.shards)
            .map(|_| {
                Arc::new(Directory::new(
                    arena.bounds(),
                    common.marks.cells(),
                    most_pages,
                ))
            })
            .collect();
        let cell = |(number, directory): (usize, &Arc<Directory>)| {
            let starter = (arena.carve(STARTER_BYTES)).expect("the arena has room for it");
            let shard = Shard::new(number, Arc::clone(&common), starter, Arc::clone(directory));
            Cell(Mutex::new(shard))
        };
        Self {
            cells: directories.iter().enumerate().map(cell).collect(),
            hasher: common.hasher.clone(),
            has_extras: AtomicBool::new(common.options.compress),
            common,
            directories,
            observer: OnceLock::new(),
        }
    }

    /// Returns the state that the shards share.
    #[inline(always)]
    pub fn common(&self) -> &SharedState {
        &self.common
    }

    /// Returns the number of shards.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.cells.len()
    }

    /// Hashes a key of a valid length.
    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        debug_assert!((1..=MAX_KEY_BYTES).contains(&bytes.len()));
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    /// Returns the number of the key's shard.
    #[inline]
    pub fn shard_of(&self, key: Key) -> usize {
        key.hash.shard(self.directories.len())
    }

    /// Returns a shard's directory, through which readers without the lock find its index and
    /// items.
    #[inline(always)]
    pub fn directory(&self, number: usize) -> &Directory {
        &self.directories[number]
    }

    /// Prefetches the lock of the key's shard.
    #[inline(always)]
    pub fn prefetch_lock(&self, key: Key) {
        prefetch_for_write(self.cells.as_ptr().wrapping_add(self.shard_of(key)));
    }

    /// Locks a shard, and carries out its delayed flush if that is due.
    #[inline(always)]
    pub fn lock(&self, number: usize, now: Now) -> Locked<'_> {
        self.catch_up(Locked(lock(&self.cells[number].0)), now)
    }

    /// Carries out the delayed flush of a shard that has just been locked, if that flush is due.
    #[inline(always)]
    fn catch_up<'a>(&self, mut shard: Locked<'a>, now: Now) -> Locked<'a> {
        if shard.flush_at().has_passed(now) {
            self.flush_shard(&mut shard, now);
        }
        shard
    }

    /// Locks a second shard for a thread that holds the lock of the shard `held`. To rule out a
    /// deadlock, it does not wait for a shard with a lower number, and returns `None` if such a
    /// shard is locked.
    fn lock_beside(&self, held: usize, number: usize, now: Now) -> Option<Locked<'_>> {
        if number > held {
            return Some(self.lock(number, now));
        }
        Some(self.catch_up(Locked(self.cells[number].0.try_lock().ok()?), now))
    }

    /// Locks a shard, and runs `work` on its `Room` and its `Items`.
    pub fn with_room<T>(
        &self,
        number: usize,
        now: Now,
        work: impl FnOnce(&mut Room, &mut Items) -> T,
    ) -> T {
        let mut shard = self.lock(number, now);
        let (room, items) = shard.room();
        work(room, items)
    }

    /// Locks each shard in turn.
    pub fn each(&self, now: Now) -> impl Iterator<Item = Locked<'_>> {
        (0..self.len()).map(move |number| self.lock(number, now))
    }

    /// Sets the observer for the rest of the store's life.
    pub fn set_observer(&self, observer: Arc<dyn Observer>) {
        assert!(self.observer.set(observer).is_ok(), "one observer at most");
        self.has_extras.store(true, Relaxed);
    }

    /// Returns whether a set has extra work: reporting to an observer, or compressing its value.
    #[inline(always)]
    pub fn has_extras(&self) -> bool {
        self.has_extras.load(Relaxed)
    }

    /// Returns the observer, if there is one.
    #[inline(always)]
    pub fn observer(&self) -> Option<&dyn Observer> {
        self.observer.get().map(|observer| &**observer)
    }

    /// Asks the observer, if there is one, whether a client may make this change at present.
    pub fn admit(&self, demand: Demand) -> Result<(), WriteError> {
        self.observer().map_or(Ok(()), |it| it.admit(demand))
    }

    /// Tells the observer, if there is one, of a change that concerns more than one key.
    pub fn record(&self, origin: ChangeOrigin, change: Change, now: Now) {
        if let Some(observer) = self.observer() {
            observer.record(origin, change, now);
        }
    }

    /// Tells the observer, if there is one, of a change to one key of this locked shard.
    pub fn report(&self, shard: &Shard, change: Change, now: Now) {
        if let Some(observer) = self.observer() {
            observe::report(observer, shard, change, now);
        }
    }

    /// Tells the observer, if there is one, that a walk begins to remove the keys with this prefix.
    /// The walk must keep the returned guard until it ends.
    pub fn record_prefix_flush(&self, prefix: &[u8], now: Now) -> Option<PrefixFlush> {
        let log = Arc::new(Arc::clone(self.observer.get()?));
        let flush = self.common.prefix_flushes.begin(prefix, log);
        self.record(ChangeOrigin::STORE, Change::PrefixFlushed(prefix), now);
        Some(flush)
    }

    /// Runs a client's command on one key. If there is an observer, it must admit the command, and
    /// is told the result.
    #[inline(always)]
    pub fn change<T>(
        &self,
        key: Key,
        intent: Intent,
        now: Now,
        mut command: impl FnMut(&mut Shard) -> Result<T, ShardError>,
    ) -> Result<T, WriteError> {
        match self.observer() {
            None => self.change_shard(self.shard_of(key), Patience::Waits, now, command),
            Some(observer) => self.change_observed(observer, (key, intent), now, &mut command),
        }
    }

    #[inline(never)]
    fn change_observed<T>(
        &self,
        observer: &dyn Observer,
        (key, intent): (Key, Intent),
        now: Now,
        command: &mut dyn FnMut(&mut Shard) -> Result<T, ShardError>,
    ) -> Result<T, WriteError> {
        self.change_shard(self.shard_of(key), Patience::Waits, now, |shard| {
            observe::run(observer, shard, (key, intent), now, command)
        })
    }

    /// Locks a shard and runs a command that may need memory. If the command fails for lack of
    /// room, it is run again once other shards have given up pages.
    #[inline(always)]
    pub fn change_shard<T>(
        &self,
        number: usize,
        patience: Patience,
        now: Now,
        mut command: impl FnMut(&mut Shard) -> Result<T, ShardError>,
    ) -> Result<T, WriteError> {
        let outcome = command(&mut self.lock(number, now));
        match outcome {
            Ok(done) => Ok(done),
            Err(ShardError::Refused(error)) => Err(error),
            Err(ShardError::NoRoom(NoRoom::Congested)) => Err(WriteError::FlashBusy),
            Err(ShardError::NoRoom(_)) => {
                self.change_with_borrowed_pages(number, patience, now, &mut command)
            }
        }
    }

    #[cold]
    fn change_with_borrowed_pages<T>(
        &self,
        number: usize,
        patience: Patience,
        now: Now,
        command: &mut dyn FnMut(&mut Shard) -> Result<T, ShardError>,
    ) -> Result<T, WriteError> {
        let (mut shard, mut attempts) = (self.lock(number, now), 0);
        loop {
            let (class, is_starved) = match command(&mut shard) {
                Ok(done) => return Ok(done),
                Err(ShardError::Refused(error)) => return Err(error),
                Err(ShardError::NoRoom(NoRoom::Congested)) => return Err(WriteError::FlashBusy),
                Err(ShardError::NoRoom(NoRoom::Starved(class))) => (class, true),
                Err(ShardError::NoRoom(NoRoom::Full(class))) => (class, false),
            };
            let (room, items) = shard.room();
            let request = Borrowing {
                class,
                is_starved,
                patience,
                now,
            };
            // With evictions off, a borrowed page that is still unused shows that the index is full
            // and cannot grow. Another page would not help.
            let loan = match is_starved || !room.has_spare_page() {
                true => request.run(room, items, |other| self.lock_beside(number, other, now))?,
                false => Loan::Nothing,
            };
            match loan {
                Loan::Page(page) => room.receive_page(page),
                Loan::Busy(lender) if is_starved || attempts < MAX_ATTEMPTS_WITHOUT_EVICTIONS => {
                    // The thread that holds the lender's lock may be waiting for this shard.
                    // Release this shard, and wait for that thread to finish.
                    drop(shard);
                    drop(self.lock(lender, now));
                    (shard, attempts) = (self.lock(number, now), attempts + 1);
                }
                Loan::Nothing if is_starved && !self.common.transfers.is_idle() => {
                    return Err(WriteError::MemoryPinned);
                }
                Loan::Busy(_) | Loan::Nothing => {
                    items.events().of_class(class).outofmemory += 1;
                    return Err(WriteError::NoMemory);
                }
            }
        }
    }

    /// Schedules a flush for the time `when`, which drops every item stored before that time. It
    /// replaces any delayed flush that is pending.
    pub fn flush(&self, when: Expiry, now: Now) {
        if self.observer().is_some() {
            return self.flush_observed(when, now);
        }
        for mut shard in self.each(now) {
            shard.set_flush_at(when);
            if when.has_passed(now) {
                shard.flush(now);
            }
        }
    }

    #[cold]
    fn flush_shard(&self, shard: &mut Shard, now: Now) {
        shard.flush(now);
        shard.advance_flush_epoch();
        self.record(ChangeOrigin::of(shard), Change::Flushed, now);
    }

    /// Runs or schedules a flush with every shard locked, so that the flush has a single position
    /// in the order of recorded changes.
    fn flush_observed(&self, when: Expiry, now: Now) {
        let mut shards: Vec<_> = self.each(now).collect();
        // A thread whose clock is ahead of ours may have carried out the earlier delayed flush in
        // some shards. Finish that flush in the other shards before replacing it.
        let latest = shards.iter().map(|shard| shard.flush_epoch()).max();
        for shard in shards
            .iter_mut()
            .filter(|shard| Some(shard.flush_epoch()) < latest)
        {
            self.flush_shard(shard, now);
        }
        for shard in &mut shards {
            shard.set_flush_at(when);
            if when.has_passed(now) {
                self.flush_shard(shard, now);
            }
        }
        if !when.has_passed(now) {
            self.record(ChangeOrigin::STORE, Change::FlushDue(when), now);
        }
    }
}
