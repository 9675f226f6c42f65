//! Reads from flash that have ended, and wait for their turn.
//!
//! A disk ends many reads at once. Checking and sending them all in one turn would hold up the requests
//! that need no disk, so a turn takes only a few. Where other work makes the turns long, each takes more,
//! so that flash keeps its share of the loop.

use std::collections::VecDeque;
use std::io;

use crate::clock::Now;
use crate::flash::{DiskRead, Reads};

/// A turn takes no more values once it has so many bytes of them.
const BYTES_PER_TURN: usize = 192 << 10;
/// It takes so many more for each whole millisecond that they have waited since the last turn.
const BYTES_PER_MS: usize = 512 << 10;

/// One loop's ended reads.
#[derive(Default)]
pub struct EndedReads {
    /// Oldest first, each with the bytes that it has read.
    waiting: VecDeque<(DiskRead, io::Result<usize>)>,
    /// When a turn last left some waiting.
    left_at_ms: Option<u64>,
}

impl EndedReads {
    /// Takes back a read from the driver.
    pub fn push(&mut self, read: DiskRead, outcome: io::Result<usize>) {
        self.waiting.push_back((read, outcome));
    }

    /// Whether none waits.
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Hands one turn's share to the connections.
    pub fn finish_some(&mut self, reads: &mut Reads, now: Now) {
        // The clock may have ticked once in no time at all.
        let waited_ms = self
            .left_at_ms
            .map_or(0, |at_ms| now.uptime_ms().saturating_sub(at_ms + 1));
        let (mut bytes, limit_bytes) = (0, BYTES_PER_TURN + BYTES_PER_MS * waited_ms as usize);
        while bytes < limit_bytes
            && let Some((read, outcome)) = self.waiting.pop_front()
        {
            bytes += read.value_len();
            reads.finish(read, outcome, now);
        }
        self.left_at_ms = (!self.is_empty()).then(|| now.uptime_ms());
    }
}
