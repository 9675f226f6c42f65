//! The cache itself: shards of 1 MB slab pages, with their index, eviction and expiry.
//!
//! [`Store`] is the only way in. It knows no protocol and reads no clock: every call is told the
//! time. A key's hash picks its shard, and each write runs whole under that shard's lock.
//! Plain reads, in `read`, take no lock: `racy` has everything that they share with writers.
//!
//! From the top down: `cache` is the front, beside `admin`, `walks`, `copy` and `uploads`. They reach
//! a `shard` through the `table`, which has the locks, and `commands` says what each command does
//! there. A shard has its `items`, and the `room` that evicts them by their `rank`. Below those, `index`
//! finds an item, `item` lays its chunk out, and `slabs` cuts chunks from pages. The `pool` lends pages
//! out, the `mark_pool` their marks, and the `arena` owns the memory.
//!
//! Values that the store would evict can go to a lower `tier`, and leave `stubs` in memory. For the
//! stats' estimates, `key_events` reports on a sample of keys, and a `survey` shows a sample of items.
//! With `--compress`, a write compresses its value before it takes the lock, and `compression` has the rest.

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
pub use arena::PAGE_BYTES;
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
