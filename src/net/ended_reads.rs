//! Reads from flash that have ended, and wait for their turn.
//!
//! A disk ends many reads at once. Checking and sending them all in one turn would hold up the requests
//! that need no disk, so a turn takes only a few.

use std::collections::VecDeque;
use std::io;

use crate::clock::Now;
use crate::flash::{DiskRead, Reads};

/// A turn takes no more values once it has so many bytes of them.
const BYTES_PER_TURN: usize = 192 << 10;

/// Oldest first, each with the bytes that it has read.
#[derive(Default)]
pub struct EndedReads(VecDeque<(DiskRead, io::Result<usize>)>);

impl EndedReads {
    /// Takes back a read from the driver.
    pub fn push(&mut self, read: DiskRead, outcome: io::Result<usize>) {
        self.0.push_back((read, outcome));
    }

    /// Whether none waits.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Hands one turn's share to the connections.
    pub fn finish_some(&mut self, reads: &mut Reads, now: Now) {
        let mut bytes = 0;
        while bytes < BYTES_PER_TURN
            && let Some((read, outcome)) = self.0.pop_front()
        {
            bytes += read.value_len();
            reads.finish(read, outcome, now);
        }
    }
}
