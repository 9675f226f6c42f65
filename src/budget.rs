//! The budget for the memory that all connection buffers share.
//!
//! Buffers are only counted, so no request ever waits for a buffer. When they hold more than a
//! quarter of the limit, the budget is *tight*. Every connection then buffers as little as it can,
//! and the network layer closes the stalled connections that hold buffers. Large values are not
//! kept in buffers, and the store bounds their memory.

use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use crate::sync::Padded;

/// The lower and the upper bound of `Budget::step_bytes`.
const STEP_BYTES: (usize, usize) = (128 << 10, 512 << 10);

/// Counts the bytes in all connections' buffers, and compares the count with the limit.
pub struct Budget {
    /// The count above which the budget is tight.
    tight_bytes: isize,
    /// Whether `used_bytes` is above `tight_bytes`. Requests read this flag in place of the count,
    /// so a change of the count costs other cores nothing unless it also changes the flag.
    is_tight: AtomicBool,
    used_bytes: Padded<AtomicIsize>,
}

impl Budget {
    /// Creates an unused budget with a limit of `bytes`.
    pub fn new(bytes: usize) -> Self {
        // The other three quarters leave room for buffers that double in size, and for input that
        // still arrives after reading has been stopped.
        Self {
            tight_bytes: (bytes / 4) as isize,
            is_tight: AtomicBool::new(false),
            used_bytes: Padded::default(),
        }
    }

    /// Returns the limit that the budget was created with.
    pub fn limit_bytes(&self) -> usize {
        4 * self.tight_bytes as usize
    }

    /// Returns how many bytes a thread's buffers may grow or shrink by before the thread must
    /// report the change, on a server with `threads` threads.
    pub fn step_bytes(&self, threads: usize) -> usize {
        (self.tight_bytes as usize / threads / 4).clamp(STEP_BYTES.0, STEP_BYTES.1)
    }

    /// Counts `bytes` as taken, or as given back if the number is negative. Two threads that race
    /// can leave `is_tight` wrong until the next call, so each thread also calls this at intervals.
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

    /// Whether the count is so far from tight that a connection may read well ahead of the requests
    /// that it can answer.
    pub fn is_ample(&self) -> bool {
        self.used_bytes.load(Relaxed) < self.tight_bytes / 4 * 3
    }

    /// Returns the bytes in use. The count lags behind a busy thread by a fraction of a second.
    pub fn used_bytes(&self) -> usize {
        self.used_bytes.load(Relaxed).max(0) as usize
    }
}
