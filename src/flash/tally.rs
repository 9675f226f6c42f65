//! A count of bytes that is summed over all loops, without a write to a shared cache line for every
//! change.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sync::Padded;

/// A loop publishes its count to the other loops only in whole steps of this size.
const STEP_BYTES: usize = 512 << 10;

/// The number of whole steps that all loops together have published.
pub type SharedTally = Arc<Padded<AtomicUsize>>;

/// One loop's part of the sum.
pub struct LoopTally {
    own_bytes: usize,
    steps: SharedTally,
}

impl LoopTally {
    /// Creates a loop's part of the sum `steps`, starting at zero.
    pub fn new(steps: &SharedTally) -> Self {
        Self {
            own_bytes: 0,
            steps: Arc::clone(steps),
        }
    }

    /// Returns the exact count of this loop.
    pub fn own_bytes(&self) -> usize {
        self.own_bytes
    }

    /// Returns the count of all loops. It can be too low by up to one step for each other loop.
    pub fn total_bytes(&self) -> usize {
        self.steps.load(Relaxed) * STEP_BYTES + self.own_bytes % STEP_BYTES
    }

    /// Adds to this loop's count.
    pub fn add(&mut self, bytes: usize) {
        self.set(self.own_bytes + bytes);
    }

    /// Subtracts from this loop's count.
    pub fn subtract(&mut self, bytes: usize) {
        self.set(self.own_bytes - bytes);
    }

    fn set(&mut self, bytes: usize) {
        let before = std::mem::replace(&mut self.own_bytes, bytes) / STEP_BYTES;
        if bytes / STEP_BYTES != before {
            (self.steps).fetch_add((bytes / STEP_BYTES).wrapping_sub(before), Relaxed);
        }
    }
}
