//! Moves the items out of a store that no longer serves, and gives its memory back to the system.
//!
//! No request and no upkeep may run during a drain, so no item moves or is evicted. The observer is
//! not told of the removals, since the items live on in another process.

use arrayvec::ArrayVec;

use super::items::Removal;
use super::key::Key;
use super::probe::Probe;
use super::progress::Progress;
use super::shard::Shard;
use super::table::ShardTable;
use super::value::Item;
use crate::clock::Now;

/// The most chunks that one step looks at. A step ends sooner if the items that it removes add up
/// to [`STEP_BYTES`].
const STEP_CHUNKS: usize = 128;
const STEP_BYTES: usize = 16 << 10;

/// A position in one pass over the store. A pass goes page by page, so that it can free memory as
/// it goes.
#[derive(Default)]
pub struct DrainCursor {
    shard: usize,
    slot: usize,
    chunk: usize,
    /// The slots of the large class's pages that were not empty when the pass left them. Such pages
    /// hold parts of values that start in later pages, or of values that are still being sent.
    unfinished: Vec<usize>,
}

/// A store that is being emptied, from [`Store::drain`](super::Store::drain).
#[derive(Clone, Copy)]
pub struct Drain<'a> {
    table: &'a ShardTable,
}

impl<'a> Drain<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// Calls `take` with the key's item or hold, if the key has one, and then removes it.
    pub fn take(self, key: Key, now: Now, take: impl FnOnce(Item)) {
        let mut shard = self.table.lock(self.table.shard_of(key), now);
        if let Some(item) = shard.lookup(key, now).occupant() {
            take(shard.get(item));
            shard.remove(item, Removal::Deleted, now);
        }
    }

    /// Calls `take` with the next few items and holds, and removes each for which `take` returns
    /// true. Expired items are removed without a call.
    pub fn step(
        self,
        cursor: &mut DrainCursor,
        now: Now,
        take: impl FnMut(Item) -> bool,
    ) -> Progress {
        let pool = &self.table.common().pool;
        if pool.limit() > 0 {
            pool.set_limit(0);
        }
        if self.table.common().release_excess().has_more() {
            return Progress::More;
        } else if cursor.shard == self.table.len() {
            return Progress::Done;
        }
        let mut shard = self.table.lock(cursor.shard, now);
        if cursor.slot >= shard.items().slabs().slot_bound() {
            if shard.items().index().len() == 0 {
                // Flushing the empty shard gives up the pages of its index.
                shard.flush(now);
            }
            *cursor = DrainCursor {
                shard: cursor.shard + 1,
                ..DrainCursor::default()
            };
        } else if !self
            .take_from_page(&mut shard, cursor, now, take)
            .has_more()
        {
            self.leave_page(&mut shard, cursor);
        }
        Progress::More
    }

    /// Takes the next few items from the cursor's page. Returns `Done` at the end of the page.
    fn take_from_page(
        self,
        shard: &mut Shard,
        cursor: &mut DrainCursor,
        now: Now,
        mut take: impl FnMut(Item) -> bool,
    ) -> Progress {
        let (items, mut taken) = (shard.items(), ArrayVec::<_, STEP_CHUNKS>::new());
        let (mut progress, mut bytes) = (Progress::More, 0);
        cursor.chunk = items.slabs().resume_in_page(cursor.slot, cursor.chunk);
        for _ in 0..STEP_CHUNKS {
            let Some((handle, next)) = items.slabs().next_in_page(cursor.slot, cursor.chunk) else {
                progress = Progress::Done;
                break;
            };
            cursor.chunk = next;
            let Some((handle, item)) = handle.map(|it| (it, items.get(it))) else {
                continue;
            };
            if item.has_expired(now) || take(item) {
                // Prefetch the bucket, so that the cache misses of the removals below overlap.
                let key = self.table.key(item.key());
                Probe::new(self.table, key).load_bucket();
                taken.push(handle);
                bytes += item.item_bytes();
            }
            if bytes >= STEP_BYTES {
                break;
            }
        }
        for handle in taken {
            shard.remove(handle, Removal::Deleted, now);
        }
        progress
    }

    /// Moves on to the next page, and gives the pool every page that has become empty.
    fn leave_page(self, shard: &mut Shard, cursor: &mut DrainCursor) {
        let common = self.table.common();
        cursor.unfinished.push(cursor.slot);
        cursor.unfinished.retain(|&slot| {
            common.pool.give(shard.take_empty_page(slot));
            let page = shard.items().slabs().page(slot);
            page.is_some_and(|page| page.class() == common.classes.large())
        });
        (cursor.slot, cursor.chunk) = (cursor.slot + 1, 0);
    }
}
