//! Queues the completed reads from flash, and gives them to their connections a few in each turn.
//!
//! A disk completes many reads at once. Checking and sending all their values in one turn would
//! hold up the requests that need no disk. When other work makes the turns long, each turn takes
//! more values, so that flash keeps its share of the loop's time.

use std::collections::VecDeque;
use std::io;

use crate::clock::Now;
use crate::flash::{DiskRead, Reads};

/// A turn stops taking values once it has taken this many bytes.
const BYTES_PER_TURN: usize = 192 << 10;
/// The extra bytes that a turn takes for each whole millisecond that reads have waited since the
/// previous turn.
const BYTES_PER_MS: usize = 512 << 10;

/// One loop's completed reads that have not been given to their connections.
#[derive(Default)]
pub struct EndedReads {
    /// The reads, oldest first, each with the number of bytes read or its error.
    waiting: VecDeque<(DiskRead, io::Result<usize>)>,
    /// The uptime of the previous turn, if that turn left reads in the queue.
    left_at_ms: Option<u64>,
}

impl EndedReads {
    /// Queues a read that the driver has completed.
    pub fn push(&mut self, read: DiskRead, outcome: io::Result<usize>) {
        self.waiting.push_back((read, outcome));
    }

    /// Whether the queue is empty.
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Gives one turn's share of the reads to their connections.
    pub fn finish_some(&mut self, reads: &mut Reads, now: Now) {
        // Subtract 1 ms, because readings that differ by 1 ms may be almost no time apart.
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
