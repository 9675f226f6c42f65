//! The pages that no shard holds, and the limit on how many pages the shards may hold together.
//!
//! Every shard takes the lock on the stock of free pages, so no system call is made and no page is
//! faulted in under that lock.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use super::arena::{Arena, PAGE_BYTES, Page};
use super::progress::Progress;
use crate::sync::lock;

/// The most pages that one step of upkeep gives back to the system.
const RELEASES_PER_STEP: usize = 2;

/// Memory that counts towards the limit, but lies outside the pool's pages.
#[derive(Clone, Copy)]
pub enum Expense {
    Marks,
    Dictionaries,
}

/// Lends the arena's pages to the shards.
pub struct Pool {
    arena: Arc<Arena>,
    stock: Mutex<Stock>,
    /// The number of pages that the shards hold. It is changed under the lock on `stock`, and every
    /// set into a full cache reads it without that lock.
    lent: AtomicUsize,
    limit: AtomicUsize,
    first_limit: usize,
    /// The number of pages that are deducted from the limit for memory outside the arena. It is the
    /// sum of `expenses`.
    set_aside: AtomicUsize,
    expenses: [AtomicUsize; 2],
    /// The bytes at the start of the arena that the shards hold apart from the pool's pages. The
    /// smallest table of each index lies there.
    other_bytes: usize,
    /// The number of bytes at the start of the arena that may get huge pages. The lock is held
    /// while the kernel is told, so that the kernel's setting always equals this value.
    huge_bytes: Mutex<usize>,
}

#[derive(Default)]
struct Stock {
    /// Free pages that are backed by memory. Pages are lent from the back and given back to the
    /// system from the front. So the pages that are given up for marks while the cache fills are
    /// neighbours, and few huge pages are split.
    resident: VecDeque<Page>,
    /// Free pages that are not backed by memory until they are written.
    unbacked: Vec<Page>,
}

impl Pool {
    /// Creates a pool that lends up to `limit` pages at a time. `store_bytes` is how much of the
    /// arena the store uses in all, including those pages.
    pub fn new(arena: Arc<Arena>, limit: usize, store_bytes: usize) -> Self {
        let pool = Self {
            arena,
            stock: Mutex::default(),
            lent: AtomicUsize::new(0),
            limit: AtomicUsize::new(limit),
            first_limit: limit,
            set_aside: AtomicUsize::new(0),
            expenses: Default::default(),
            other_bytes: store_bytes - limit * PAGE_BYTES,
            huge_bytes: Mutex::new(0),
        };
        pool.use_huge_pages_below(store_bytes);
        pool
    }

    /// Returns the mapping that holds the pages.
    pub fn arena(&self) -> &Arena {
        &self.arena
    }

    fn use_huge_pages_below(&self, bytes: usize) {
        let mut huge_bytes = lock(&self.huge_bytes);
        if std::mem::replace(&mut *huge_bytes, bytes) != bytes {
            self.arena.use_huge_pages_below(bytes);
        }
    }

    fn stock(&self) -> MutexGuard<'_, Stock> {
        lock(&self.stock)
    }

    /// Faults in one page, unless all pages that can still be lent are resident.
    ///
    /// The page is taken out of the stock meanwhile, so nobody else can use it, and no lock is held
    /// during the faults. If the shards take pages faster than this faults them in, a shard gets an
    /// unbacked page and faults it in by writing to it.
    pub fn fault_in_step(&self) -> Progress {
        let mut stock = self.stock();
        let is_wanted = stock.resident.len() < self.available();
        let Some(mut page) = is_wanted.then(|| self.take_unbacked(&mut stock)).flatten() else {
            return Progress::Done;
        };
        drop(stock);
        page.fault_in();
        self.stock().resident.push_back(page);
        Progress::More
    }

    fn take_unbacked(&self, stock: &mut Stock) -> Option<Page> {
        (stock.unbacked.pop()).or_else(|| self.arena.carve(PAGE_BYTES))
    }

    /// Lends a page, unless the limit is reached.
    #[inline(always)]
    pub fn take(&self) -> Option<Page> {
        (self.available() > 0).then(|| self.take_locked())?
    }

    fn take_locked(&self) -> Option<Page> {
        let mut stock = self.stock();
        if self.available() == 0 {
            return None;
        }
        let page = (stock.resident.pop_back()).or_else(|| self.take_unbacked(&mut stock))?;
        self.lent.fetch_add(1, Relaxed);
        Some(page)
    }

    /// Takes pages back.
    pub fn give(&self, pages: impl IntoIterator<Item = Page>) {
        let mut stock = self.stock();
        let before = stock.resident.len();
        stock.resident.extend(pages);
        self.lent.fetch_sub(stock.resident.len() - before, Relaxed);
    }

    /// Returns the limit in pages, before expenses are deducted.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Returns the number of pages that the shards hold. It may exceed a limit that has been
    /// lowered.
    pub fn lent(&self) -> usize {
        self.lent.load(Relaxed)
    }

    /// Returns the number of pages that can still be lent.
    pub fn available(&self) -> usize {
        self.limit()
            .saturating_sub(self.lent() + self.set_aside.load(Relaxed))
    }

    /// Returns the number of pages that the shards should give back, because the limit has been
    /// lowered or an expense has grown.
    pub fn overdraft(&self) -> usize {
        (self.lent() + self.set_aside.load(Relaxed)).saturating_sub(self.limit())
    }

    /// Sets the number of pages that are deducted from the limit to pay for `expense`.
    pub fn set_aside(&self, expense: Expense, pages: usize) {
        let before = self.expenses[expense as usize].swap(pages, Relaxed);
        self.set_aside
            .fetch_add(pages.wrapping_sub(before), Relaxed);
    }

    /// Sets the limit in pages. If more pages than that are lent, upkeep takes the excess back
    /// later.
    pub fn set_limit(&self, limit: usize) {
        let stock = self.stock();
        self.limit.store(limit, Relaxed);
        drop(stock);
        if limit >= self.first_limit {
            self.use_huge_pages_below(self.other_bytes + limit * PAGE_BYTES);
        }
    }

    /// Gives a few of the resident pages above the limit back to the system. Each page is out of
    /// the stock meanwhile, so that no shard can take it.
    pub fn release_excess(&self) -> Progress {
        for _ in 0..RELEASES_PER_STEP {
            let mut stock = self.stock();
            let excess = stock.resident.len() > self.available();
            let Some(mut page) = excess.then(|| stock.resident.pop_front()).flatten() else {
                return Progress::Done;
            };
            drop(stock);
            // Turn huge pages off first. Otherwise the kernel would refill the released page in
            // order to merge it with its neighbours into a huge page again.
            self.use_huge_pages_below(0);
            page.release();
            self.stock().unbacked.push(page);
        }
        Progress::More
    }
}
