//! The flash tier, which keeps values that do not fit in memory in files. [`Flash`] is the entry
//! point.
//!
//! Each file is a `volume`. The volumes are cut into `segments` and written as one `log`. The store
//! hands over each value that it would otherwise evict, which is called a *spill*, and keeps a
//! *stub*: an item with the key and the value's location. The `ledger` counts the bytes of each
//! segment that stubs point to, and the `cleaner` uses those counts to free segments for reuse.
//! Each event loop appends to the log through its own `lane` and has its own `reads`. `recency`
//! decides which values are read often enough to return to memory.
//!
//! A location includes its segment's generation, so no location is given out twice, and the record
//! at a location never changes. A read therefore needs no lock: it finds either exactly the record
//! that it wanted, or a miss. `docs/formats.md` describes the file format.

mod batch;
mod buffer;
mod cleaner;
mod counters;
mod direct_io;
#[cfg(any(test, feature = "internals"))]
pub mod fake;
mod format;
mod lane;
mod layout;
mod ledger;
mod log;
mod queue;
mod rate;
mod reads;
mod recency;
mod scan;
mod segments;
mod tally;
#[cfg(test)]
mod tests;
mod tier;
mod volume;

pub use counters::FlashEvent;
pub use reads::{Arrival, DiskRead, FlashValue, Loads, Reads};
pub use recency::Popularity;
pub use tier::{Flash, FlashStatus, FlashTask, SegmentStatus};
pub use volume::{Volume, VolumeLock, check_file};
