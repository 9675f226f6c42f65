//! The record of the keys that clients have written or deleted here.
//!
//! The store cannot tell a key that has yet to arrive from a key that was deleted, evicted or has
//! expired, so the record has to. It keeps a 64-bit hash of each key. If two keys share a hash, one of
//! them is not brought from the source, which costs a miss.
//!
//! The record is split into stripes, each with a lock. A client's write holds its key's stripe until
//! the write is both done and recorded, and an arriving item holds the stripe from the look at the
//! record until the item is stored. So the two never interleave.

use std::collections::HashSet;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use foldhash::quality::RandomState;

use crate::sync::lock;

/// Enough that threads seldom meet, and that a stripe's table is quick to grow.
const STRIPES: usize = 1024;

/// What a client's write does to the expiry of its key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExpiryEffect {
    /// The item keeps the expiry that it came with, as after an `incr` or an `append`.
    KeepsExpiry,
    /// The write may have set another expiry, or removed the item.
    SetsExpiry,
}

/// The record has reached its bound.
pub struct Full;

/// The keys that the source no longer has a say in.
pub struct WrittenKeys {
    hasher: RandomState,
    stripes: Box<[Mutex<Stripe>]>,
    len: AtomicUsize,
    max_len: usize,
}

#[derive(Default)]
struct Stripe {
    written: HashSet<u64, RandomState>,
    /// The keys whose items came without an expiry, and were given a guess.
    guessed: HashSet<u64, RandomState>,
    /// Every key counts as written, since the record is full or is no longer kept.
    is_closed: bool,
}

/// One key's place in the record, under its stripe's lock.
pub struct WrittenEntry<'a> {
    record: &'a WrittenKeys,
    stripe: MutexGuard<'a, Stripe>,
    hash: u64,
}

impl WrittenKeys {
    /// A record of up to `max_len` keys. It takes memory only as it grows.
    pub fn new(max_len: usize) -> Self {
        Self {
            hasher: RandomState::default(),
            stripes: (0..STRIPES).map(|_| Mutex::default()).collect(),
            len: AtomicUsize::new(0),
            max_len,
        }
    }

    /// The number of keys that have been recorded as written.
    pub fn len(&self) -> usize {
        self.len.load(Relaxed).min(self.max_len)
    }

    /// The hash by which the record knows a key.
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.hasher.hash_one(key)
    }

    /// Locks the key's stripe.
    pub fn entry(&self, key: &[u8]) -> WrittenEntry<'_> {
        let hash = self.hash(key);
        WrittenEntry {
            record: self,
            stripe: lock(&self.stripes[hash as usize % STRIPES]),
            hash,
        }
    }

    /// Frees the record's memory. When this returns, no item is arriving and none will.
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
    /// Whether a client may have written or deleted the key.
    pub fn is_written(&self) -> bool {
        self.stripe.is_closed || self.stripe.written.contains(&self.hash)
    }

    /// Records a client's write. The key counts as written even if this fails.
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

    /// Records that the expiry of the key's item is a guess. Past the bound the guess just stands.
    pub fn add_guess(&mut self) {
        if self.stripe.guessed.len() <= self.record.max_len / STRIPES {
            self.stripe.guessed.insert(self.hash);
        }
    }

    /// Whether the expiry of the key's item was a guess. From now on it does not count as one.
    pub fn take_guess(&mut self) -> bool {
        self.stripe.guessed.remove(&self.hash)
    }
}
