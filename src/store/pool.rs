//! The pages that no shard holds, and the limit on how many the shards may hold together.
//!
//! Every shard takes the lock on the stock, so no system call is made and no page is faulted in under it.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use super::arena::{Arena, PAGE_BYTES, Page};
use super::progress::Progress;
use crate::sync::lock;

/// Pages given back to the system in one step of upkeep.
const RELEASES_PER_STEP: usize = 2;

/// What counts towards the memory limit without lying in the pool's pages.
#[derive(Clone, Copy)]
pub enum Expense {
    Marks,
    Dictionaries,
}

/// Lends the arena's pages to the shards.
pub struct Pool {
    arena: Arc<Arena>,
    stock: Mutex<Stock>,
    /// Changed under the lock, and read without it by every set into a full cache.
    lent: AtomicUsize,
    limit: AtomicUsize,
    first_limit: usize,
    /// The pages of the limit that pay for memory outside the arena: the sum of `expenses`.
    set_aside: AtomicUsize,
    expenses: [AtomicUsize; 2],
    /// The bytes at the start of the arena that the shards have beside the pool's pages.
    other_bytes: usize,
    /// How much of the arena may get huge pages. Its lock keeps the kernel's view and this one equal.
    huge_bytes: Mutex<usize>,
}

#[derive(Default)]
struct Stock {
    /// Pages are lent from the back and released from the front. So those that the marks displace while
    /// the cache fills are neighbours, and few huge pages are split.
    resident: VecDeque<Page>,
    /// Pages with no memory behind them until they are written.
    unbacked: Vec<Page>,
}

impl Pool {
    /// Lends up to `limit` pages at a time. With those, the store uses `store_bytes` of the arena.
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

    /// The mapping that the pages lie in.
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

    /// Faults in one page, unless all that can still be lent are resident.
    ///
    /// The page is out of the stock meanwhile, so nobody else can use it, and no lock is held during
    /// the faults. A shard that gets ahead of this takes an unbacked page, and faults it in by writing.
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

    /// The most pages that should be lent.
    pub fn limit(&self) -> usize {
        self.limit.load(Relaxed)
    }

    /// Pages that shards hold. After the limit is lowered, that may be more.
    pub fn lent(&self) -> usize {
        self.lent.load(Relaxed)
    }

    /// Pages that can still be lent.
    pub fn available(&self) -> usize {
        self.limit()
            .saturating_sub(self.lent() + self.set_aside.load(Relaxed))
    }

    /// Pages that shards should give back, since the limit has been lowered or an expense has grown.
    pub fn overdraft(&self) -> usize {
        (self.lent() + self.set_aside.load(Relaxed)).saturating_sub(self.limit())
    }

    /// Lends so many pages fewer than the limit, in order to pay for the expense.
    pub fn set_aside(&self, expense: Expense, pages: usize) {
        let before = self.expenses[expense as usize].swap(pages, Relaxed);
        self.set_aside
            .fetch_add(pages.wrapping_sub(before), Relaxed);
    }

    /// Upkeep brings back what is lent beyond it.
    pub fn set_limit(&self, limit: usize) {
        let stock = self.stock();
        self.limit.store(limit, Relaxed);
        drop(stock);
        if limit >= self.first_limit {
            self.use_huge_pages_below(self.other_bytes + limit * PAGE_BYTES);
        }
    }

    /// Gives some of the memory above the limit back to the system. A page is out of the stock meanwhile.
    pub fn release_excess(&self) -> Progress {
        for _ in 0..RELEASES_PER_STEP {
            let mut stock = self.stock();
            let excess = stock.resident.len() > self.available();
            let Some(mut page) = excess.then(|| stock.resident.pop_front()).flatten() else {
                return Progress::Done;
            };
            drop(stock);
            // Otherwise the kernel would refill the page to make its neighbour huge again.
            self.use_huge_pages_below(0);
            page.release();
            self.stock().unbacked.push(page);
        }
        Progress::More
    }
}
