//! The memory that all connection buffers share.
//!
//! Buffers are only counted, so no request ever waits for one. When there are too many, every
//! connection buffers as little as it can, and the network layer closes those that hold some and
//! have stopped moving. Large values are not in buffers: the store bounds those.

use std::sync::atomic::{AtomicIsize, Ordering::Relaxed};

/// The bytes that all connections' buffers hold, against their limit.
pub struct Budget {
    tight_bytes: isize,
    used_bytes: AtomicIsize,
}

impl Budget {
    /// With a limit of `bytes`, and none in use.
    pub fn new(bytes: usize) -> Self {
        // The rest is for buffers that double, and for what arrives after reading has been stopped.
        Self {
            tight_bytes: (bytes / 4) as isize,
            used_bytes: AtomicIsize::new(0),
        }
    }

    /// The limit that the budget was made with.
    pub fn limit_bytes(&self) -> usize {
        4 * self.tight_bytes as usize
    }

    /// Counts bytes as taken, or as given back if the number is negative.
    pub fn add(&self, bytes: isize) {
        self.used_bytes.fetch_add(bytes, Relaxed);
    }

    /// Whether connections must buffer as little as they can.
    #[inline]
    pub fn is_tight(&self) -> bool {
        self.used_bytes.load(Relaxed) > self.tight_bytes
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
