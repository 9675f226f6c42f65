//! A number of bytes that all loops add up, without a write to a shared cache line for each change.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::sync::Padded;

/// A loop tells the others of its bytes in whole steps of this size.
const STEP_BYTES: usize = 512 << 10;

/// The whole steps of all loops.
pub type SharedTally = Arc<Padded<AtomicUsize>>;

/// One loop's part of the sum.
pub struct LoopTally {
    own_bytes: usize,
    steps: SharedTally,
}

impl LoopTally {
    /// With no bytes of its own.
    pub fn new(steps: &SharedTally) -> Self {
        Self {
            own_bytes: 0,
            steps: Arc::clone(steps),
        }
    }

    /// The bytes of this loop.
    pub fn own_bytes(&self) -> usize {
        self.own_bytes
    }

    /// The bytes of all loops. Less than a step is missing for each other loop.
    pub fn total_bytes(&self) -> usize {
        self.steps.load(Relaxed) * STEP_BYTES + self.own_bytes % STEP_BYTES
    }

    /// Counts more bytes for this loop.
    pub fn add(&mut self, bytes: usize) {
        self.set(self.own_bytes + bytes);
    }

    /// Takes back an [`Self::add`].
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
