//! What has happened in the tier, for `stats`.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// Something that is counted. `stats/flash.rs` has their names and meanings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Hit,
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

const EVENTS: usize = Event::SegmentReclaimed as usize + 1;

/// A count of each [`Event`].
#[derive(Default)]
pub struct Counters([AtomicU64; EVENTS]);

impl Counters {
    /// Counts so many more.
    pub fn add(&self, event: Event, amount: usize) {
        self.0[event as usize].fetch_add(amount as u64, Relaxed);
    }

    /// The count since the start.
    pub fn get(&self, event: Event) -> u64 {
        self.0[event as usize].load(Relaxed)
    }

    /// Counts an error of the disk. The log has the first, the second, the fourth, and so on.
    pub(super) fn add_error(&self, verb: &str, error: &io::Error) {
        let count = self.0[Event::IoError as usize].fetch_add(1, Relaxed) + 1;
        if count.is_power_of_two() {
            log::error!("cannot {verb} the flash tier (error {count} of its disk): {error}");
        }
    }
}
