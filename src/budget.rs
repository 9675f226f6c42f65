//! The memory that all connection buffers share.
//!
//! Buffers are only counted, so no request ever waits for one. When there are too many, every
//! connection buffers as little as it can, and the network layer closes those that hold some and
//! have stopped moving. Large values are not in buffers: the store bounds those.

use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use crate::sync::Padded;

/// The bounds on the steps in which a thread reports its buffers.
const STEP_BYTES: (usize, usize) = (128 << 10, 512 << 10);

/// The bytes that all connections' buffers hold, against their limit.
pub struct Budget {
    tight_bytes: isize,
    /// Every request reads this flag and no request reads the count, so a report costs other cores
    /// nothing unless it changes the flag.
    is_tight: AtomicBool,
    used_bytes: Padded<AtomicIsize>,
}

impl Budget {
    /// With a limit of `bytes`, and none in use.
    pub fn new(bytes: usize) -> Self {
        // The rest is for buffers that double, and for what arrives after reading has been stopped.
        Self {
            tight_bytes: (bytes / 4) as isize,
            is_tight: AtomicBool::new(false),
            used_bytes: Padded::default(),
        }
    }

    /// The limit that the budget was made with.
    pub fn limit_bytes(&self) -> usize {
        4 * self.tight_bytes as usize
    }

    /// By how much the buffers of one of so many threads may change before the thread must report that.
    pub fn step_bytes(&self, threads: usize) -> usize {
        (self.tight_bytes as usize / threads / 4).clamp(STEP_BYTES.0, STEP_BYTES.1)
    }

    /// Counts bytes as taken, or as given back if the number is negative. Two threads that race can
    /// leave the flag wrong until the next call, so each thread also calls this at intervals.
    pub fn add(&self, bytes: isize) {
        if bytes != 0 {
            self.used_bytes.fetch_add(bytes, Relaxed);
        }
        let is_tight = self.used_bytes.load(Relaxed) > self.tight_bytes;
        if is_tight != self.is_tight() {
            self.is_tight.store(is_tight, Relaxed);
        }
    }

    /// Whether connections must buffer as little as they can.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.is_tight.load(Relaxed)
    }

    /// Whether a connection may read far ahead of what it can answer.
    pub fn is_ample(&self) -> bool {
        self.used_bytes.load(Relaxed) < self.tight_bytes / 4 * 3
    }

    /// Lags behind a busy thread by a fraction of a second.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed).max(0) as usize
    }
}
