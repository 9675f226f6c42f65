//! Counts the events in the flash tier, for `stats`.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crate::sync::PerLoop;

/// An event that is counted. `stats/flash.rs` gives the stats' names and meanings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlashEvent {
    Hit,
    ReadBegun,
    ReadEnded,
    AbandonedRead,
    Recache,
    LostValue,
    NoMemory,
    BadChecksum,
    IoError,
    ValueRead,
    ByteRead,
    ValueSpilled,
    ByteSpilled,
    ByteWritten,
    RefusedSpill,
    LimitedSpill,
    WriteWait,
    ValueEvicted,
    ByteEvicted,
    ValueRescued,
    RescueFailed,
    RescueSkipped,
    SegmentOpened,
    SegmentEvicted,
    SegmentReclaimed,
}

const EVENTS: usize = FlashEvent::SegmentReclaimed as usize + 1;

/// A count of each [`FlashEvent`]. Each loop adds to counts of its own.
pub struct FlashCounters {
    by_loop: PerLoop<[AtomicU64; EVENTS]>,
    errors: AtomicU64,
}

impl FlashCounters {
    /// Creates zeroed counters for a server with `loops` loops.
    pub(super) fn new(loops: usize) -> Self {
        Self {
            by_loop: PerLoop::new(loops),
            errors: AtomicU64::new(0),
        }
    }

    /// Adds `amount` to the event's count.
    pub fn add(&self, event: FlashEvent, amount: usize) {
        self.by_loop.own()[event as usize].fetch_add(amount as u64, Relaxed);
    }

    /// Returns the event's count since the start, summed over all threads.
    pub fn get(&self, event: FlashEvent) -> u64 {
        let counts = self.by_loop.iter();
        counts.map(|it| it[event as usize].load(Relaxed)).sum()
    }

    /// Counts a disk error. Only the first, the second, the fourth error and so on are logged, so
    /// that a failing disk does not flood the server's log.
    pub(super) fn add_error(&self, verb: &str, error: &io::Error) {
        self.add(FlashEvent::IoError, 1);
        let count = self.errors.fetch_add(1, Relaxed) + 1;
        if count.is_power_of_two() {
            log::error!("cannot {verb} the flash tier (error {count} of its disk): {error}");
        }
    }
}
