//! `stats detail`: counts of requests by the prefix of their keys, which ends at a delimiter.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use foldhash::HashMap;

use crate::sync::lock;

/// The most prefixes that one thread counts. A request with any further prefix only adds to
/// `detail_uncounted`.
const MAX_PREFIXES: usize = 1024;

/// The requests of one prefix.
#[derive(Clone, Copy, Default)]
pub struct PrefixCounts {
    pub gets: u64,
    pub hits: u64,
    pub sets: u64,
    pub deletes: u64,
}

/// The counts of one thread. Its alignment keeps the locks of two threads out of one cache line.
#[derive(Default)]
#[repr(align(128))]
struct PrefixTable {
    /// The index of each prefix in `counts`.
    places: HashMap<Box<[u8]>, usize>,
    counts: Vec<PrefixCounts>,
    uncounted: u64,
}

/// The counts of all threads.
pub struct Prefixes {
    enabled: AtomicBool,
    delimiter: u8,
    /// A separate table for each thread, so that threads do not share a lock.
    tables: Vec<Mutex<PrefixTable>>,
}

/// A guard for one thread's counts, which holds their lock until it is dropped.
pub struct ThreadPrefixes<'a> {
    table: MutexGuard<'a, PrefixTable>,
    delimiter: u8,
    /// The prefix that was counted last, with its delimiter, and its index in the table. This saves
    /// lookups, since the keys of a multi-get mostly share a prefix.
    last: Option<(&'a [u8], usize)>,
}

impl<'a> ThreadPrefixes<'a> {
    /// Calls `add` with the counts of the key's prefix. Does not call it if the key has no prefix,
    /// or if the table has no room for the prefix.
    #[inline(always)]
    pub fn count(&mut self, key: &'a [u8], add: impl FnOnce(&mut PrefixCounts)) {
        if self.last.is_none_or(|(prefix, _)| !key.starts_with(prefix)) {
            self.last = self.find(key);
        }
        if let Some((_, place)) = self.last {
            add(&mut self.table.counts[place]);
        }
    }

    fn find(&mut self, key: &'a [u8]) -> Option<(&'a [u8], usize)> {
        let end = memchr::memchr(self.delimiter, key)?;
        let table = &mut *self.table;
        let place = match table.places.get(&key[..end]) {
            Some(&place) => place,
            None if table.counts.len() < MAX_PREFIXES => {
                table.places.insert(key[..end].into(), table.counts.len());
                table.counts.push(PrefixCounts::default());
                table.counts.len() - 1
            }
            None => {
                table.uncounted += 1;
                return None;
            }
        };
        Some((&key[..=end], place))
    }
}

impl Prefixes {
    /// Creates empty tables for `threads` threads. A prefix ends at `delimiter`.
    pub fn new(threads: usize, delimiter: u8, enabled: bool) -> Self {
        Self {
            enabled: AtomicBool::new(enabled),
            delimiter,
            tables: (0..threads).map(|_| Mutex::default()).collect(),
        }
    }

    fn table(&self, thread: usize) -> MutexGuard<'_, PrefixTable> {
        lock(&self.tables[thread])
    }

    /// Returns whether requests are being counted.
    #[inline]
    pub fn is_enabled(&self) -> bool {
        self.enabled.load(Relaxed)
    }

    /// Turns counting on or off. The existing counts are kept.
    pub fn set_enabled(&self, enabled: bool) {
        self.enabled.store(enabled, Relaxed);
    }

    /// Locks and returns the counts of one thread, or returns `None` while counting is off.
    pub fn of_thread(&self, thread: usize) -> Option<ThreadPrefixes<'_>> {
        self.is_enabled().then(|| ThreadPrefixes {
            table: self.table(thread),
            delimiter: self.delimiter,
            last: None,
        })
    }

    /// Returns the number of requests that were left out because a table was full.
    pub(super) fn uncounted(&self) -> u64 {
        self.tables.iter().map(|table| lock(table).uncounted).sum()
    }

    /// Returns the counts of each prefix, summed over all threads.
    pub fn totals(&self) -> BTreeMap<Box<[u8]>, PrefixCounts> {
        let mut totals = BTreeMap::<_, PrefixCounts>::new();
        for thread in 0..self.tables.len() {
            let table = self.table(thread);
            for (prefix, &place) in &table.places {
                let counts = table.counts[place];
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
        (0..self.tables.len()).for_each(|thread| *self.table(thread) = PrefixTable::default());
    }
}
