//! The cache itself: shards of 1 MB slab pages, with their index, eviction and expiry.
//!
//! [`Store`] is the only way in. It knows no protocol and reads no clock: the caller passes the
//! time to every call. A key's hash picks its shard, and each write runs from start to end under
//! that shard's lock. Plain reads, in `read`, take no lock, and `racy` holds everything that they
//! share with writers.
//!
//! The modules, from the top down:
//!
//! - `cache` has the entry points, together with `set`, `admin`, `walks`, `copy` and `uploads`.
//! - `table` owns the shards and their locks, and `commands` says what each command does to a
//!   locked `shard`.
//! - A shard consists of its `items`, and of the `room` that evicts those items by their `rank`.
//! - `index` finds an item, `item` lays out the item's chunk, and `slabs` cuts pages into chunks.
//! - `pool` lends pages to the shards, `mark_pool` lends the memory for the items' marks, and
//!   `arena` owns the mapped memory.
//!
//! A value that the store would evict can go to a lower `tier` instead, and its item then stays in
//! memory as one of the `stubs`. For the estimates in the stats, `key_events` reports what happens
//! to a sample of keys, and `survey` picks a sample of items. With `--compress`, a write compresses
//! its value before it takes the lock, and `compression` has the rest of that feature.
//!
//! Two terms recur throughout. A *mark* records how often and when an item was used, and gives the
//! item its rank. A *hold* is what a timed `delete` leaves in an item's place, so that `add` and
//! `replace` are refused for a while.

mod admin;
mod arena;
mod borrow;
mod cache;
mod classes;
mod commands;
mod common;
mod compression;
mod copy;
mod drain;
mod evictions;
mod handle;
#[cfg(any(test, feature = "internals"))]
mod harness;
mod hit;
mod index;
mod item;
mod items;
mod key;
mod key_events;
mod mark_pool;
mod moved;
mod observe;
mod policy;
mod pool;
mod prefix_flush;
mod probe;
mod progress;
mod queue;
mod racy;
mod rank;
mod rank_order;
mod read;
mod report;
mod requests;
mod room;
mod sampling;
mod set;
mod shard;
mod slabs;
mod stubs;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod tier;
mod transfers;
mod upkeep;
mod uploads;
mod value;
mod walks;

pub use crate::config::Policy;
#[cfg(any(test, feature = "internals"))]
pub use crate::config::StoreOptions as Options;
pub use admin::LimitError;
pub use arena::{PAGE_BYTES, prefetch};
pub use cache::{MAX_PREFETCHED_KEYS, Store};
pub use classes::{ClassId, MAX_CLASSES};
pub use compression::{ForeignBlock, Recompressed, SampledValue};
pub use copy::Copier;
pub use drain::DrainCursor;
pub use evictions::{Evicted, EvictionLog};
pub use hit::{Hit, MAX_COPIED_BYTES};
pub use item::Attributes;
pub use key::{Hash, Key, KeyBytes, MAX_KEY_BYTES};
pub use key_events::{Happening, KeyEvent, KeyEvents, KeyHead, SampledItem, Thresholds, key_head};
pub use observe::{Change, ChangeOrigin, Demand, Extension, Observer};
pub use probe::Probe;
pub use progress::Progress;
pub use queue::LruQueue;
pub use rank::{EvictionState, ItemKind, Mark, Rank, Ranking, SIZE_GROUPS};
pub use read::{Found, Reader, ReplyWriter, Unserved};
pub use report::{ClassEvents, ClassReport, StoreReport};
pub use requests::{
    Arithmetic, ArithmeticResult, Delete, Delivery, Fetch, Fetched, Lease, LeaseRequest, Miss,
    Mode, PinnedSplice, Put, Recipient, Stored, WriteError,
};
pub use room::ReassignError;
pub use shard::FlushEpoch;
pub use slabs::{MAX_UPLOAD_PIECES, Pinned, Upload};
pub use stubs::{FoundStub, Loss, Relocation};
pub use tier::{Congested, Location, Patience, SnapshotState, Stub, Tier, TierState, ValueLost};
pub use transfers::Admission;
pub use uploads::UploadError;
pub use value::Item;
pub use walks::{EvenCursor, ScanCursor};
