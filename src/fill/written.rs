//! The record of the keys that clients have written or deleted during a fill.
//!
//! The store cannot distinguish a key that has not arrived yet from a key that was deleted, was
//! evicted or has expired, so this record does. It keeps a 64-bit hash of each key. If two keys
//! share a hash, one of them may not be copied from the source, which only costs a miss.
//!
//! The record is split by hash into *stripes*, each with its own lock. A client's write holds the
//! lock of its key's stripe until the write is both done and recorded. An arriving item holds that
//! lock from the check of the record until the item is stored. So a write and an arrival of the
//! same key never interleave.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use foldhash::quality::RandomState;

use crate::sync::lock;

/// There are enough stripes that threads seldom contend for one, and that each stripe's table is
/// quick to grow.
const STRIPES: usize = 1024;

/// What a client's write does to the expiry of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryEffect {
    /// The item keeps the expiry that it came with, as after an `incr` or an `append`.
    KeepsExpiry,
    /// The write may have set another expiry, or removed the item.
    SetsExpiry,
}

/// The error for a record of written keys that has reached its limit.
pub struct Full;

/// The keys that clients have written or deleted, for which the source's items must be ignored.
pub struct WrittenKeys {
    hasher: RandomState,
    stripes: Box<[Mutex<Stripe>]>,
    len: AtomicUsize,
    max_len: usize,
}

#[derive(Default)]
struct Stripe {
    written: HashSet<u64, RandomState>,
    /// The hashes of the keys whose items arrived without an expiry, and were given a guessed
    /// expiry.
    guessed: HashSet<u64, RandomState>,
    /// Whether every key of this stripe counts as written, because the record is full or the fill
    /// has ended.
    is_closed: bool,
}

/// One key's entry in the record of written keys. It holds the lock of the key's stripe.
pub struct WrittenEntry<'a> {
    record: &'a WrittenKeys,
    stripe: MutexGuard<'a, Stripe>,
    hash: u64,
}

impl WrittenKeys {
    /// Creates a record for up to `max_len` keys. It allocates memory only as keys are added.
    pub fn new(max_len: usize) -> Self {
        Self {
            hasher: RandomState::default(),
            stripes: (0..STRIPES).map(|_| Mutex::default()).collect(),
            len: AtomicUsize::new(0),
            max_len,
        }
    }

    /// Returns the number of keys that have been recorded as written.
    pub fn len(&self) -> usize {
        self.len.load(Relaxed).min(self.max_len)
    }

    /// Returns the hash under which the record keeps a key.
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Locks the key's stripe, and returns the key's entry.
    pub fn entry(&self, key: &[u8]) -> WrittenEntry<'_> {
        let hash = self.hash(key);
        WrittenEntry {
            record: self,
            stripe: lock(&self.stripes[hash as usize % STRIPES]),
            hash,
        }
    }

    /// Makes every key count as written, and frees the record's memory. When this returns, no item
    /// is being stored, and no item will be stored later.
    pub fn close(&self) {
        for stripe in &self.stripes {
            lock(stripe).close();
        }
    }
}

impl Stripe {
    fn close(&mut self) {
        *self = Self {
            is_closed: true,
            ..Self::default()
        };
    }
}

impl WrittenEntry<'_> {
    /// Returns whether a client may have written or deleted the key.
    pub fn is_written(&self) -> bool {
        self.stripe.is_closed || self.stripe.written.contains(&self.hash)
    }

    /// Records a client's write. Fails if the record is full, but the key counts as written even
    /// then.
    pub fn add_write(&mut self, effect: ExpiryEffect) -> Result<(), Full> {
        if effect == ExpiryEffect::SetsExpiry {
            self.take_guess();
        }
        if self.is_written() {
            return Ok(());
        }
        if self.record.len.fetch_add(1, Relaxed) >= self.record.max_len {
            self.stripe.close();
            return Err(Full);
        }
        self.stripe.written.insert(self.hash);
        Ok(())
    }

    /// Records that the expiry of the key's item is a guess. If the stripe already holds its share
    /// of guesses, nothing is recorded, and the guess is never corrected.
    pub fn add_guess(&mut self) {
        if self.stripe.guessed.len() <= self.record.max_len / STRIPES {
            self.stripe.guessed.insert(self.hash);
        }
    }

    /// Returns whether the expiry of the key's item is a guess, and clears that mark.
    pub fn take_guess(&mut self) -> bool {
        self.stripe.guessed.remove(&self.hash)
    }
}
