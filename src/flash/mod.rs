//! The flash tier: values that do not fit in memory, in files. [`Flash`] is the way in.
//!
//! The files are `volume`s, cut into `segments` and written as one `log`. The store hands over the
//! values that it would evict, and keeps a stub with each one's location. The `ledger` counts the
//! bytes that stubs point to, and by those the `cleaner` frees segments for reuse. Each loop has its
//! own `lane` into the log and its own `reads`, and `recency` says which values are read often enough to return to memory.
//!
//! A location names a segment's generation, so it is never given out twice, and what lies there never
//! changes. A read therefore needs no lock: it finds the very record that it wanted, or else a miss.
//! `docs/formats.md` has the format.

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
