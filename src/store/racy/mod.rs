//! Everything that one thread reads while another may be writing it.
//!
//! A reader takes no lock. It notes a version, follows the [`Directory`] to a bucket and the bucket
//! to an item, copies what it finds, and reads the version again. Only if that is unchanged does the
//! copy count. Writers hold their shard's lock, and keep three rules:
//!
//! 1. Before one changes an index entry, or changes, moves or frees an item, it begins a change of
//!    the version for that key's *tag*. A reader follows only entries with its own key's tag, so
//!    that covers every item it can reach, also another key's.
//! 2. Before one changes the table itself, moves a page's marks or gives up pages wholesale, it begins a
//!    change of every version of the shard. An item page otherwise leaves only when rule 1 has emptied it.
//! 3. The changes end when the lock is released. A reader therefore sees all of a command or none.
//!
//! Some things change under an unchanged version, and none can mislead a reader. It ignores a bucket's
//! ghosts and entries with other tags. A bucket's overflow count is one aligned store, and stays above
//! zero while an entry lies beyond it. The only thing that a reader writes is an item's mark, which is
//! an atomic in memory of its own: see `marks`.
//!
//! Until the second look at the version, a reader must expect any bytes at all. [`Racy`] keeps it
//! inside the arena whatever offsets and lengths those give. `versions` argues the ordering.

mod directory;
mod loads;
mod marks;
mod versions;

use std::sync::atomic;

pub use directory::{Directory, ItemPage, PageLayout, TableId, zeroed};
pub use loads::{COPY_SLACK_BYTES, LOCK_FREE, Racy};
pub use marks::{MarkCell, MarkCells};
pub use versions::{Changes, Version};
