//! Walks over every item of a store while it goes on serving. Each step covers a few hundred items.

use std::collections::VecDeque;

use super::arena::{CACHE_LINE_BYTES, prefetch};
use super::handle::Handle;
use super::index::Cursor;
use super::items::Removal;
use super::key::KeyBytes;
use super::key_events::Happening;
use super::observe::Change;
use super::prefix_flush::PrefixFlush;
use super::progress::Progress;
use super::shard::Shard;
use super::table::ShardTable;
use super::tier::Stub;
use super::value::Item;
use crate::clock::Now;

/// A position in a walk over every item. An item that is present throughout the walk is visited
/// exactly once.
#[derive(Default)]
pub struct ScanCursor {
    shard: usize,
    in_index: Cursor,
    /// The handles that the last step found. The vector is kept only to reuse its allocation.
    found: Vec<Handle>,
    /// The guard of the prefix flush that this walk carries out, once the flush has been recorded.
    flush: Option<PrefixFlush>,
    /// The keys with large values that `scan_all` has found, but not yet visited.
    large_keys: Vec<KeyBytes>,
    /// Whether the walk copies each item whole, so that prefetching the values pays off.
    copies_items: bool,
}

/// A position in a walk that takes one step in each shard in turn, so that the memory which the
/// walk frees is spread over all shards.
#[derive(Default)]
pub struct EvenCursor(VecDeque<ScanCursor>);

/// Loads an item's mark and prefetches its value, so that the cache misses of many items overlap.
fn load_for_copy(shard: &Shard, item: Handle) {
    const MAX_LINES: usize = 6;
    let bytes = shard.items().slabs().chunk(item).0;
    (bytes.chunks(CACHE_LINE_BYTES).take(MAX_LINES))
        .for_each(|line| prefetch(&line[line.len() - 1]));
    std::hint::black_box(shard.get(item).mark());
}

/// The interface for walks over a store, from [`Store::walks`](super::Store::walks).
#[derive(Clone, Copy)]
pub struct Walks<'a> {
    table: &'a ShardTable,
}

impl<'a> Walks<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// Runs one step of a walk that calls `visit` with each live item.
    pub fn scan(self, cursor: &mut ScanCursor, now: Now, mut visit: impl FnMut(Item)) -> Progress {
        self.step(cursor, now, |shard, handle| {
            let item = shard.get(handle);
            if !item.has_expired(now) && !item.attributes().hold {
                visit(item);
            }
        })
    }

    /// Like [`Self::scan`], but for a `visit` that copies the items. It visits holds too. It visits
    /// only one large value in a step, because copying such a value takes long.
    pub fn scan_all(
        self,
        cursor: &mut ScanCursor,
        now: Now,
        mut visit: impl FnMut(Item),
    ) -> Progress {
        let flushes = &self.table.common().prefix_flushes;
        let mut visit = |shard: &Shard, item: Item| {
            flushes.note_repeat(shard.items().shard(), item.key());
            visit(item);
        };
        if let Some(key) = cursor.large_keys.pop() {
            let key = self.table.key(&key);
            let shard = self.table.lock(self.table.shard_of(key), now);
            (shard.peek(key, now).into_iter()).for_each(|item| visit(&shard, item));
            return Progress::More;
        }
        cursor.copies_items = true;
        let mut large_keys = std::mem::take(&mut cursor.large_keys);
        let progress = self.step(cursor, now, |shard, handle| {
            let item = shard.get(handle);
            if item.is_large() {
                large_keys.extend(KeyBytes::try_from(item.key()));
            } else if !item.has_expired(now) {
                visit(shard, item);
            }
        });
        cursor.large_keys = large_keys;
        Progress::more_if(progress.has_more() || !cursor.large_keys.is_empty())
    }

    /// Runs one step of a walk that removes every key that starts with `prefix`.
    pub fn flush_prefix(self, cursor: &mut ScanCursor, prefix: &[u8], now: Now) -> Progress {
        let (table, flushes) = (self.table, &self.table.common().prefix_flushes);
        if cursor.flush.is_none() {
            cursor.flush = table.record_prefix_flush(prefix, now);
        }
        self.step(cursor, now, |shard, handle| {
            let key = shard.get(handle).key();
            if key.starts_with(prefix) {
                if flushes.any() {
                    flushes.note_loss(shard.items().shard(), key, now);
                }
                let (hash, events) = (shard.items().hash_of(handle), &table.common().key_events);
                shard.remove(handle, Removal::Deleted, now);
                if events.knows(hash) {
                    events.report(hash, Happening::FlushedByPrefix, now);
                }
            }
        })
    }

    /// Returns a cursor at the start of a walk, for [`Self::retain`].
    pub fn even_cursor(self) -> EvenCursor {
        let cursor = |shard| ScanCursor {
            shard,
            ..ScanCursor::default()
        };
        EvenCursor((0..self.table.len()).map(cursor).collect())
    }

    /// Runs one step of a walk that removes the items and holds for which `keep` returns false.
    /// Each removal is reported to the observer.
    pub fn retain(
        self,
        EvenCursor(unfinished): &mut EvenCursor,
        now: Now,
        mut keep: impl FnMut(Item) -> bool,
    ) -> Progress {
        if let Some(mut cursor) = unfinished.pop_front() {
            let number = cursor.shard;
            let _ = self.step(&mut cursor, now, |shard, handle| {
                let item = shard.get(handle);
                if !keep(item) {
                    let key = KeyBytes::from_iter(item.key().iter().copied());
                    shard.remove(handle, Removal::Deleted, now);
                    self.table.report(shard, Change::Absent(&key), now);
                }
            });
            unfinished.extend((cursor.shard == number).then_some(cursor));
        }
        Progress::more_if(!unfinished.is_empty())
    }

    /// Runs one step of a walk that removes the stubs for which `is_lost` returns true.
    pub fn purge(
        self,
        cursor: &mut ScanCursor,
        now: Now,
        mut is_lost: impl FnMut(Stub) -> bool,
    ) -> Progress {
        self.step(cursor, now, |shard, handle| {
            let item = shard.get(handle);
            if item.stub().is_some_and(&mut is_lost) {
                shard.remove(handle, Removal::Lost, now);
            }
        })
    }

    /// Locks the cursor's shard, and calls `visit` with the items in the next part of its index.
    fn step(
        self,
        cursor: &mut ScanCursor,
        now: Now,
        mut visit: impl FnMut(&mut Shard, Handle),
    ) -> Progress {
        if cursor.shard == self.table.len() {
            return Progress::Done;
        }
        let mut shard = self.table.lock(cursor.shard, now);
        let (items, hasher) = (shard.items(), &self.table.common().hasher);
        let next = (items.index()).scan(cursor.in_index, items.slabs(), hasher, &mut cursor.found);
        if cursor.copies_items {
            (cursor.found.iter()).for_each(|&handle| load_for_copy(&shard, handle));
        }
        for &handle in &cursor.found {
            visit(&mut shard, handle);
        }
        let next = next.filter(|_| shard.items().index().len() > 0);
        cursor.shard += usize::from(next.is_none());
        cursor.in_index = next.unwrap_or_default();
        Progress::more_if(cursor.shard < self.table.len())
    }
}
