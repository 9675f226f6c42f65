//! The counters that show a fill's progress in `stats`.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One of a fill's counters.
#[derive(Clone, Copy, Debug)]
pub enum FillCounter {
    /// Items that the source had when the fill began.
    Expected,
    /// Keys that the background copy has dealt with, whether or not their items were needed.
    Scanned,
    /// Items that the background copy has stored.
    Copied,
    /// Items that were stored for a waiting request.
    Fetched,
    /// Keys for which a request went ahead without an answer, since the source was slow or gone.
    Unanswered,
}

/// A fill's counters, which any thread may add to.
#[derive(Default)]
pub(super) struct Counts([AtomicU64; FillCounter::Unanswered as usize + 1]);

/// A reading of a fill's state and counters.
#[derive(Clone, Copy, Debug)]
pub struct FillStatus {
    pub is_active: bool,
    /// The number of keys in the record of clients' writes.
    pub written_keys: usize,
    counts: [u64; FillCounter::Unanswered as usize + 1],
}

impl Counts {
    pub fn add(&self, count: FillCounter, amount: usize) {
        self.0[count as usize].fetch_add(amount as u64, Relaxed);
    }

    pub fn status(&self, is_active: bool, written_keys: usize) -> FillStatus {
        FillStatus {
            is_active,
            written_keys,
            counts: self.0.each_ref().map(|count| count.load(Relaxed)),
        }
    }
}

impl FillStatus {
    /// Returns the value of a counter.
    pub fn count(&self, count: FillCounter) -> u64 {
        self.counts[count as usize]
    }
}
