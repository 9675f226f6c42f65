//! Everything that one thread reads while another may be writing it.
//!
//! A reader takes no lock. Each shard has a version for each *tag*, which is one byte of a key's
//! hash. The reader notes the version for its key, follows the [`Directory`] to a bucket and the
//! bucket to an item, and copies what it finds. It then *validates* the copy by reading the version
//! again, and keeps the copy only if the version is unchanged.
//!
//! Writers hold their shard's lock, and keep three rules:
//!
//! 1. Before a writer changes an index entry, or changes, moves or frees an item, it begins a
//!    change of the version for that key's tag. A reader follows only entries with its own key's
//!    tag, so that version covers every item that the reader can reach, even another key's item.
//! 2. Before a writer changes the index's tables, moves a page's marks or gives up pages wholesale,
//!    it begins a change of every version of the shard. In any other case, a page of items leaves
//!    the shard only after all its items have left under rule 1.
//! 3. The changes end only when a command has finished, which is usually when the lock is released.
//!    A reader therefore sees either all of a command's effects or none.
//!
//! Some things do change while a version stays the same, but none of them can mislead a reader:
//!
//! - A bucket's ghosts, and its entries with other tags. The reader ignores both.
//! - A bucket's overflow counts. A count is one byte, and stays above zero while any entry that it
//!   counts lies beyond the bucket.
//! - An item's mark, which is the only part of an item that a reader writes. A mark is an atomic in
//!   a separate mapping: see `marks`.
//!
//! Until it has validated, a reader must expect any bytes at all. [`Racy`] keeps the reader inside
//! the arena, whatever offsets and lengths those bytes give. `versions` explains why the memory
//! ordering is right.

mod directory;
mod loads;
mod marks;
mod versions;

use std::sync::atomic;

pub use directory::{Directory, ItemPage, PageLayout, TableId};
pub use loads::{COPY_SLACK_BYTES, LOCK_FREE, Racy};
pub use marks::{MarkCell, MarkCells};
pub use versions::{Changes, Version};
