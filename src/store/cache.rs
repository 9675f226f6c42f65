//! The store as a whole: how memory is split into shards, how a key reaches its shard, and what
//! shards do for each other.
//!
//! A thread that needs several shard locks at once first takes `borrowing`. The exception is a save,
//! which runs when nothing is serving.

use std::io;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock};

use super::arena::{Arena, PAGE_BYTES, prefetch_for_write};
use super::classes::Classes;
use super::handle::Handle;
use super::index::STARTER_BYTES;
use super::key::{Key, KeyHasher, MAX_KEY_BYTES};
use super::observe::{Intent, Observer};
use super::options::Options;
use super::pool::Pool;
use super::racy::Directory;
use super::requests::WriteError;
use super::shard::{Common, NoRoom, Shard};
use super::transfers::Transfers;
use crate::clock::Now;

/// A shard with fewer pages would have too few for each class.
const MIN_SHARD_PAGES: usize = 32;
/// With so many pages for each, a thread gets more shards, so that two seldom want the same lock.
const AMPLE_SHARD_PAGES: usize = 64;
const MAX_SHARDS_PER_THREAD: usize = 16;

pub struct Store {
    pub(super) common: Arc<Common>,
    pub(super) cells: Box<[Cell]>,
    pub(super) limit_bytes: AtomicU64,
    pub(super) ceiling_bytes: u64,
    hasher: KeyHasher,
    /// Beside the cells and not in them, so that reading one does not pull in a lock's cache line.
    pub(super) directories: Box<[Arc<Directory>]>,
    pub(super) borrowing: Mutex<()>,
    pub(super) observer: OnceLock<Arc<dyn Observer>>,
}

#[repr(align(128))]
pub(super) struct Cell {
    shard: Mutex<Shard>,
    /// The bits of the `f32` by which the shard wants a page from another.
    unmet_need: AtomicU32,
}

/// A shard under its lock. What is changed in it shows to readers when this is dropped.
pub(super) struct Locked<'a>(MutexGuard<'a, Shard>);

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
        self.0.index.end_changes();
    }
}

/// A write's failure as a shard sees it.
pub(super) enum Failure {
    Refused(WriteError),
    NoRoom(NoRoom),
}

impl From<WriteError> for Failure {
    fn from(error: WriteError) -> Self {
        Self::Refused(error)
    }
}

impl From<NoRoom> for Failure {
    fn from(no_room: NoRoom) -> Self {
        Self::NoRoom(no_room)
    }
}

fn shard_count(pages: usize, threads: usize) -> usize {
    let one_each = threads.min(pages / MIN_SHARD_PAGES);
    let per_thread = (pages / AMPLE_SHARD_PAGES / threads).min(MAX_SHARDS_PER_THREAD);
    let against_contention = if threads > 1 { per_thread * threads } else { 1 };
    let addressable = pages.div_ceil(Handle::MAX_SLOTS / 2);
    one_each.max(against_contention).max(addressable)
}

/// The pages that a limit leaves once the smallest table of every index is paid for.
pub(super) fn pool_pages(limit_bytes: u64, shards: usize) -> usize {
    (limit_bytes as usize / PAGE_BYTES).saturating_sub(shards * STARTER_BYTES / PAGE_BYTES)
}

impl Store {
    /// Reserves the memory. It is faulted in by [`Self::preallocate`], or else as it is needed.
    pub fn new(options: Options) -> io::Result<Self> {
        let memory_bytes = options.memory_bytes;
        let shards = shard_count(memory_bytes as usize / PAGE_BYTES, options.threads);
        let addressable_bytes = (shards * Handle::MAX_SLOTS * PAGE_BYTES) as u64;
        let wanted_bytes = options
            .ceiling_bytes
            .min(addressable_bytes)
            .max(memory_bytes);
        // The kernel may refuse even address space; then the limit cannot be raised.
        let map = |bytes: u64| Arena::map(bytes as usize + PAGE_BYTES).map(|arena| (arena, bytes));
        let (arena, ceiling_bytes) = map(wanted_bytes).or_else(|_| map(memory_bytes))?;

        let pages = pool_pages(memory_bytes, shards);
        let hasher = KeyHasher::new(options.hash_seed);
        let common = Arc::new(Common {
            classes: Classes::new(options.growth_factor, options.min_payload_bytes),
            transfers: Transfers::new(memory_bytes, options.max_value_bytes),
            options,
            hasher: hasher.clone(),
            pool: Pool::new(Arc::clone(&arena), pages),
            shards,
            admitted_bytes: AtomicU64::new(0),
        });
        let most_pages = (ceiling_bytes as usize / PAGE_BYTES).min(Handle::MAX_SLOTS);
        let directories: Box<[_]> = (0..shards)
            .map(|_| Arc::new(Directory::new(arena.bounds(), most_pages)))
            .collect();
        let cell = |(number, directory): (usize, &Arc<Directory>)| {
            let starter = arena
                .carve(STARTER_BYTES)
                .expect("the arena has room for it");
            let shard = Shard::new(number, Arc::clone(&common), starter, Arc::clone(directory));
            Cell {
                shard: Mutex::new(shard),
                unmet_need: AtomicU32::new(0),
            }
        };
        Ok(Self {
            cells: directories.iter().enumerate().map(cell).collect(),
            common,
            limit_bytes: AtomicU64::new(memory_bytes),
            ceiling_bytes,
            hasher,
            directories,
            borrowing: Mutex::new(()),
            observer: OnceLock::new(),
        })
    }

    pub fn options(&self) -> &Options {
        &self.common.options
    }

    /// Faults in one thread's part of the memory. Every thread calls it before any serves.
    pub fn preallocate(&self, thread: usize) {
        let (pool, threads) = (&self.common.pool, self.options().threads);
        pool.preallocate((pool.limit() + thread) / threads);
    }

    #[inline(always)]
    pub fn key<'a>(&self, bytes: &'a [u8]) -> Key<'a> {
        debug_assert!((1..=MAX_KEY_BYTES).contains(&bytes.len()));
        let hash = self.hasher.hash(bytes);
        Key { bytes, hash }
    }

    #[inline(always)]
    pub(super) fn prefetch_lock(&self, key: Key) {
        prefetch_for_write(&raw const self.cells[self.shard_of(key)].shard);
    }

    #[inline]
    pub(super) fn shard_of(&self, key: Key) -> usize {
        key.hash.shard(self.directories.len())
    }

    /// Locks a shard, and carries out its delayed flush if that is due.
    #[inline(always)]
    pub(super) fn lock(&self, number: usize, now: Now) -> Locked<'_> {
        let guard = self.cells[number].shard.lock();
        let mut shard = Locked(guard.expect("a panic ends the process"));
        if shard.flush_at().has_passed(now) {
            self.flush_shard(&mut shard, now);
        }
        shard
    }

    /// Locks each shard in turn.
    pub(super) fn shards(&self, now: Now) -> impl Iterator<Item = Locked<'_>> {
        (0..self.cells.len()).map(move |number| self.lock(number, now))
    }

    /// Runs a client's command on one key, before the eyes of the observer if there is one.
    #[inline(always)]
    pub(super) fn change<T>(
        &self,
        key: Key,
        intent: Intent,
        now: Now,
        mut command: impl FnMut(&mut Shard) -> Result<T, Failure>,
    ) -> Result<T, WriteError> {
        match self.observer.get() {
            None => self.change_shard(self.shard_of(key), now, command),
            Some(observer) => self.change_observed(&**observer, (key, intent), now, &mut command),
        }
    }

    /// Runs a command that may need memory. If it fails for lack of room it is run again, once other
    /// shards have given up pages.
    #[inline(always)]
    pub(super) fn change_shard<T>(
        &self,
        number: usize,
        now: Now,
        mut command: impl FnMut(&mut Shard) -> Result<T, Failure>,
    ) -> Result<T, WriteError> {
        let outcome = command(&mut self.lock(number, now));
        match outcome {
            Ok(done) => Ok(done),
            Err(Failure::Refused(error)) => Err(error),
            Err(Failure::NoRoom(_)) => self.change_with_borrowed_pages(number, now, &mut command),
        }
    }

    #[cold]
    fn change_with_borrowed_pages<T>(
        &self,
        number: usize,
        now: Now,
        command: &mut dyn FnMut(&mut Shard) -> Result<T, Failure>,
    ) -> Result<T, WriteError> {
        let _borrowing = self.borrowing.lock().expect("a panic ends the process");
        let mut shard = self.lock(number, now);
        loop {
            let (class, starved) = match command(&mut shard) {
                Ok(done) => return Ok(done),
                Err(Failure::Refused(error)) => return Err(error),
                Err(Failure::NoRoom(NoRoom::Starved(class))) => (class, true),
                Err(Failure::NoRoom(NoRoom::Full(class))) => (class, false),
            };
            let mut others: Vec<_> = (0..self.cells.len()).filter(|&n| n != number).collect();
            if starved {
                others.sort_by_cached_key(|&n| std::cmp::Reverse(self.lock(n, now).pages()));
            }
            let borrowed = others
                .into_iter()
                .find_map(|n| self.lock(n, now).surrender_page(now));
            match borrowed.or_else(|| self.common.pool.take()) {
                Some(page) if starved || !shard.has_unused_page() => shard.receive_page(page),
                unneeded => {
                    self.common.pool.give(unneeded);
                    if starved && !self.common.transfers.is_idle() {
                        return Err(WriteError::MemoryPinned);
                    }
                    shard.count_refused_write(class);
                    return Err(WriteError::NoMemory);
                }
            }
        }
    }

    /// One bounded step of background work on the shards of `thread`: expiry, page moves, index
    /// resizes and giving memory back. True if there is more to do at once.
    pub fn upkeep(&self, thread: usize, now: Now) -> bool {
        let releasing = thread == 0 && self.common.pool.release_excess();
        let own = (thread..self.cells.len()).step_by(self.options().threads);
        // A step ends with the first shard that has work, so they take turns at being first.
        let first = now.uptime_ms() as usize % own.len().max(1);
        for number in own.clone().skip(first).chain(own.take(first)) {
            let upkeep = self
                .lock(number, now)
                .upkeep(self.neediest_except(number), now);
            self.cells[number]
                .unmet_need
                .store(upkeep.unmet_need.to_bits(), Relaxed);
            if let Some((receiver, page)) = upkeep.gift {
                self.cells[receiver].unmet_need.store(0, Relaxed);
                self.lock(receiver, now).receive_page(page);
            }
            if upkeep.more_to_do {
                return true;
            }
        }
        releasing
    }

    fn neediest_except(&self, except: usize) -> Option<(usize, f32)> {
        let needs = self.cells.iter().map(|cell| cell.unmet_need.load(Relaxed));
        let (number, bits) = (needs.enumerate())
            .filter(|&(number, bits)| number != except && bits != 0)
            .max_by_key(|&(_, bits)| bits)?;
        Some((number, f32::from_bits(bits)))
    }
}
