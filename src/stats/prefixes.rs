//! `stats detail`: counts of requests by the prefix of their keys, which ends at a delimiter.

use std::collections::{BTreeMap, HashMap};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use crate::sync::lock;

/// The prefixes that one thread counts. Requests with any other are left out, and counted as such.
const MAX_PREFIXES: usize = 1024;

/// The requests of one prefix.
#[derive(Clone, Copy, Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}

type Table = HashMap<Box<[u8]>, PrefixCounts>;

/// The counts of all threads.
pub struct Prefixes {
    enabled: AtomicBool,
    delimiter: u8,
    /// By thread, so that threads do not share a lock.
    tables: Vec<Mutex<Table>>,
    uncounted: AtomicU64,
}

impl Prefixes {
    /// For so many threads, with prefixes that end at `delimiter`.
    pub fn new(threads: usize, delimiter: u8, enabled: bool) -> Self {
        Self {
            enabled: AtomicBool::new(enabled),
            delimiter,
            tables: (0..threads).map(|_| Mutex::default()).collect(),
            uncounted: AtomicU64::new(0),
        }
    }

    fn table(&self, thread: usize) -> MutexGuard<'_, Table> {
        lock(&self.tables[thread])
    }

    /// Whether requests are being counted.
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// The counts so far stay.
    pub fn set_enabled(&self, enabled: bool) {
        self.enabled.store(enabled, Relaxed);
    }

    /// Has `add` count a request for this key, unless the key has no prefix.
    pub fn count(&self, thread: usize, key: &[u8], add: impl FnOnce(&mut PrefixCounts)) {
        let Some(end) = memchr::memchr(self.delimiter, key).filter(|_| self.is_enabled()) else {
            return;
        };
        let (mut table, prefix) = (self.table(thread), &key[..end]);
        if let Some(counts) = table.get_mut(prefix) {
            add(counts);
        } else if table.len() < MAX_PREFIXES {
            add(table.entry(prefix.into()).or_default());
        } else {
            self.uncounted.fetch_add(1, Relaxed);
        }
    }

    /// Requests that were left out because the table was full.
    pub(super) fn uncounted(&self) -> u64 {
        self.uncounted.load(Relaxed)
    }

    /// Summed over the threads.
    pub fn totals(&self) -> BTreeMap<Box<[u8]>, PrefixCounts> {
        let mut totals = BTreeMap::<_, PrefixCounts>::new();
        for thread in 0..self.tables.len() {
            for (prefix, counts) in &*self.table(thread) {
                let total = totals.entry(prefix.clone()).or_default();
                total.gets += counts.gets;
                total.hits += counts.hits;
                total.sets += counts.sets;
                total.deletes += counts.deletes;
            }
        }
        totals
    }

    /// Forgets every prefix.
    pub fn reset(&self) {
        (0..self.tables.len()).for_each(|thread| self.table(thread).clear());
        self.uncounted.store(0, Relaxed);
    }
}
