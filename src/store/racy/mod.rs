//! Everything that one thread reads while another may be writing it.
//!
//! A reader takes no lock. It notes a version, follows the [`Directory`] to a bucket and the bucket
//! to an item, copies what it finds, and reads the version again. Only if that is unchanged does the
//! copy count. Writers hold their shard's lock, and keep three rules:
//!
//! 1. Before one changes an index entry, or changes, moves or frees an item, it begins a change of
//!    the version for that key's *tag*. A reader follows only entries with its own key's tag, so
//!    that covers every item it can reach, also another key's.
//! 2. Before one changes the table itself or gives up pages wholesale, it begins a change of every
//!    version of the shard. An item page otherwise leaves only when rule 1 has emptied it.
//! 3. The changes end when the lock is released. A reader therefore sees all of a command or none.
//!
//! Some things change under an unchanged version, and none can mislead a reader. It ignores an item's
//! queue links, and a bucket's ghosts and entries with other tags. The marks of eviction in an item's
//! header are written together with the same lengths, CAS value and expiry as before. A bucket's
//! overflow count is one aligned store, and stays above zero while an entry lies beyond it.
//!
//! Until the second look at the version, a reader must expect any bytes at all. [`Racy`] keeps it
//! inside the arena whatever offsets and lengths those give. `versions` argues the ordering.

mod directory;
mod loads;
mod versions;

use std::sync::atomic;

pub use directory::{Directory, ItemPage, TableId};
pub use loads::{COPY_SLACK_BYTES, LOCK_FREE, Racy};
pub use versions::{Changes, Version};
