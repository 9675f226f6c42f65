//! The cache itself: shards of 1 MB slab pages, with their index, eviction and expiry.
//!
//! [`Store`] is the only way in. It knows no protocol and reads no clock: every call is told the
//! time. A key's hash picks its shard, and each write runs whole under that shard's lock.
//! Plain reads, in `read`, take no lock: `racy` has everything that they share with writers.
//!
//! From the bottom up: `arena` owns the memory, `pool` lends it out by the page, `slabs` cuts pages
//! into chunks, `item` lays a chunk out, `index` finds it, and `shard` holds the policies.

mod admin;
mod arena;
mod cache;
mod classes;
mod commands;
mod copy;
mod handle;
mod hit;
mod index;
mod item;
mod key;
mod observe;
mod options;
mod pool;
mod queue;
mod racy;
mod read;
mod report;
mod requests;
mod shard;
mod slabs;
#[cfg(test)]
mod tests;
mod transfers;
mod uploads;
mod value;

pub use admin::{LimitError, ReassignError, ScanCursor};
pub use arena::PAGE_BYTES;
pub use cache::Store;
pub use classes::{ClassId, MAX_CLASSES};
pub use hit::{Hit, MAX_COPIED_BYTES};
pub use item::Attributes;
pub use key::{Key, KeyBytes, MAX_KEY_BYTES};
pub use observe::{Change, FlushEpoch, Observer};
pub use options::{Options, Policy};
pub use queue::Queue;
pub use read::{Answer, MAX_PREFETCHED_KEYS, Probe, Reader};
pub use report::{ClassEvents, ClassReport, Report};
pub use requests::{
    Arithmetic, ArithmeticResult, Delete, Fetch, Fetched, Lease, LeaseRequest, Miss, Mode, Put,
    Splice, Stored, WriteError,
};
pub use shard::Standing;
pub use slabs::{MAX_UPLOAD_PIECES, Upload};
pub use transfers::Admission;
pub use uploads::UploadError;
pub use value::Item;
