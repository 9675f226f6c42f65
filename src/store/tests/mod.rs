//! Tests of the store by itself, with a clock that the tests control.

mod appends;
mod eviction;
mod expiry;
mod memory;
mod model;
mod races;
mod shards;
mod walks;

use super::*;
use crate::clock::{Expiry, Now};

const MB: u64 = 1 << 20;

/// A store and its clock.
struct StoreFixture {
    store: Store,
    uptime_ms: u64,
}

impl StoreFixture {
    fn new(megabytes: u64) -> Self {
        Self::with(megabytes, |_| {})
    }

    fn with(megabytes: u64, change: impl FnOnce(&mut Options)) -> Self {
        let mut options = Options {
            memory_bytes: megabytes * MB,
            hash_seed: 7,
            ..Options::default()
        };
        change(&mut options);
        let store = Store::new(options).unwrap();
        Self {
            store,
            uptime_ms: 0,
        }
    }

    fn now(&self) -> Now {
        Now::new(self.uptime_ms, 1_800_000_000_000 + self.uptime_ms)
    }

    fn expiry(&self, exptime: i64) -> Expiry {
        Expiry::from_exptime(exptime, self.now())
    }

    fn put(&self, key: &str, value: &[u8], exptime: i64) -> Result<Stored, WriteError> {
        let put = Put::new(Mode::Set, value, 0, self.expiry(exptime));
        self.store
            .put(self.store.key(key.as_bytes()), &put, self.now())
    }

    /// Sets the keys `{prefix}0`, `{prefix}1` and so on to values of `len` bytes.
    fn fill(&self, prefix: &str, count: usize, len: usize, exptime: i64) {
        let value = vec![b'v'; len];
        for number in 0..count {
            self.put(&format!("{prefix}{number}"), &value, exptime)
                .unwrap();
        }
    }

    fn get(&self, key: &str) -> Option<Vec<u8>> {
        let key = self.store.key(key.as_bytes());
        self.store.get(key, self.now()).ok().map(|(_, value)| value)
    }

    /// Reads the keys that [`Self::fill`] has set, and returns the number of hits.
    fn hits(&self, prefix: &str, count: usize) -> usize {
        (0..count)
            .filter_map(|number| self.get(&format!("{prefix}{number}")))
            .count()
    }

    /// Runs the upkeep of every thread until no thread has more to do.
    fn settle(&self) {
        let threads = self.store.options().threads;
        let busy = || {
            (0..threads)
                .filter(|&thread| self.store.upkeep(thread, self.now()).has_more())
                .count()
        };
        assert!((0..100_000).any(|_| busy() == 0), "upkeep never ends");
    }

    /// Checks the store's integrity, and returns its statistics.
    fn report(&self) -> StoreReport {
        self.store.check_integrity(self.now());
        self.store.report(self.now())
    }
}
