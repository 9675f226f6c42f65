//! One shard's hash index, which leads from a key's hash to its item.
//!
//! A table consists of any number of *segments* of one page each, which share the range of hashes
//! equally. The smallest table, the *starter*, is a quarter page that the index always keeps.
//!
//! A resize moves the entries to a new table in hash order, a few buckets at a time. It takes each
//! new page only when it needs that page, and gives up each old page once that page is empty.
//! During a resize an entry may be in either table, so a search tries the old table and then the
//! new.
//!
//! The index also controls its shard's versions (see `racy`). It begins a change of the versions
//! before it changes an entry or a table. The shard calls [`Index::begin_change`] before it changes
//! an item in place.

mod bucket;
mod segment;
pub mod unlocked;
mod walk;

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;

use self::bucket::{BUCKET_BYTES, SLOTS};
use self::segment::{EntryChange, IndexSegment};
pub use self::walk::Cursor;
use super::arena::{PAGE_BYTES, Page};
use super::handle::Handle;
use super::key::{Hash, KeyHasher, SEGMENT_BITS};
use super::racy::{Changes, Directory, TableId};
use super::slabs::Slabs;

/// The size of the smallest table.
pub const STARTER_BYTES: usize = PAGE_BYTES / 4;

/// The load at which the table starts to grow, because probes get long above it. A load is the
/// percentage of the slots that are in use.
const GROW_LOAD: usize = 80;
/// The load at which the index is full, and takes no more entries.
const MAX_LOAD: usize = 92;
/// The load below which the table shrinks.
const SHRINK_LOAD: usize = 20;
/// The load that a table should have after it has shrunk.
const SHRUNK_LOAD: usize = 55;
/// The load of a table that has been shrunk to get down to a lowered memory limit.
const TIGHT_LOAD: usize = 75;

/// The number of buckets that one step of a resize moves.
const STEP_BUCKETS: usize = 32;

#[inline]
fn segment_of(segment_bits: usize, segments: usize) -> usize {
    (segment_bits * segments) >> SEGMENT_BITS
}

/// Returns the lowest value of a hash's segment bits that falls in `segment`.
fn segment_start(segment: usize, segments: usize) -> usize {
    (segment << SEGMENT_BITS).div_ceil(segments)
}

/// Returns the number of slots in a table of this many pages. 0 pages means the starter.
fn slots_in(pages: usize) -> usize {
    (pages * PAGE_BYTES).max(STARTER_BYTES) / BUCKET_BYTES * SLOTS
}

#[derive(Default)]
struct BucketTable {
    segments: Vec<Option<IndexSegment>>,
    pages: usize,
}

impl BucketTable {
    fn new(pages: usize) -> Self {
        let segments = (0..pages.max(1)).map(|_| None).collect();
        Self { segments, pages }
    }

    #[inline]
    fn segment(&self, segment_bits: usize) -> Option<&IndexSegment> {
        let number = segment_of(segment_bits, self.segments.len());
        self.segments.get(number)?.as_ref()
    }

    #[inline]
    fn segment_mut(&mut self, segment_bits: usize) -> Option<&mut IndexSegment> {
        let number = segment_of(segment_bits, self.segments.len());
        self.segments.get_mut(number)?.as_mut()
    }
}

/// A hash table of handles. It stores no keys, so a search compares the key in the item itself.
pub struct Index {
    table: BucketTable,
    /// The table that a resize is filling. It has no segments at any other time.
    next: BucketTable,
    /// The segment and bucket of `table` that the resize has reached.
    moved: (usize, usize),
    /// The starter's memory, while a larger table is in use.
    starter: Option<Page>,
    len: usize,
    /// The range of `len` within which the table keeps its size. The range is empty during a
    /// resize.
    steady_lens: Range<usize>,
    directory: Arc<Directory>,
    changes: Changes,
}

impl Index {
    /// Creates an empty index in the `starter` memory, which must still be zeroed as the arena gave
    /// it.
    pub fn new(starter: Page, directory: Arc<Directory>) -> Self {
        let mut index = Self {
            table: BucketTable::new(0),
            next: BucketTable::default(),
            moved: (0, 0),
            starter: None,
            len: 0,
            steady_lens: 0..0,
            directory,
            changes: Changes::default(),
        };
        index.table.segments[0] = Some(IndexSegment(starter));
        index.publish_tables();
        index.end_changes();
        index
    }

    /// Begins a change of the key's version. Until [`Self::end_changes`], a read of the key without
    /// the lock fails its validation and has to take the lock.
    #[inline(always)]
    pub fn begin_change(&mut self, hash: Hash) {
        self.changes.begin(&self.directory.versions, hash.tag());
    }

    /// Like [`Self::begin_change`], for every key.
    pub fn begin_change_of_all(&mut self) {
        self.changes.begin_all(&self.directory.versions);
    }

    /// Ends all changes of versions, so that reads without the lock can succeed again.
    #[inline(always)]
    pub fn end_changes(&mut self) {
        self.changes.end(&self.directory.versions);
    }

    /// Publishes the layout of both tables to readers without the lock, and recomputes
    /// `steady_lens`.
    fn publish_tables(&mut self) {
        let len_at = |load: usize| (self.slots() * load).div_ceil(100);
        self.steady_lens = match self.table.pages {
            _ if self.is_resizing() => 0..0,
            0 => 0..len_at(GROW_LOAD),
            // A table shrinks only once its entries would fit in a table of one page less, at a
            // load below `SHRUNK_LOAD`.
            pages => {
                len_at(SHRINK_LOAD).min(slots_in(pages - 1) * SHRUNK_LOAD / 100)..len_at(GROW_LOAD)
            }
        };
        self.begin_change_of_all();
        for (id, table) in [(TableId::Current, &self.table), (TableId::Next, &self.next)] {
            let segments = table.segments.iter().map(Option::as_ref);
            (self.directory).set_table(id, segments.map(|it| it.map(|it| (&it.0, it.buckets()))));
        }
    }

    /// Returns the number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns the number of slots in the current table.
    pub fn slots(&self) -> usize {
        slots_in(self.table.pages)
    }

    /// Returns the number of pages that the index holds from the pool.
    pub fn pages(&self) -> usize {
        let held = |table: &BucketTable| table.segments.iter().flatten().count().min(table.pages);
        held(&self.table) + held(&self.next)
    }

    /// Returns whether entries are moving to another table.
    #[inline]
    pub fn is_resizing(&self) -> bool {
        !self.next.segments.is_empty()
    }

    /// Returns whether one more entry would make probes too long. During a resize, the smaller of
    /// the two tables sets the limit.
    #[inline]
    pub fn is_full(&self) -> bool {
        let next = self.is_resizing().then_some(self.next.pages);
        let pages = self.table.pages.min(next.unwrap_or(usize::MAX));
        self.len * 100 >= slots_in(pages) * MAX_LOAD
    }

    /// Returns the first entry that has the hash's tag and for which `wanted` returns true.
    #[inline(always)]
    pub fn find(&self, hash: Hash, wanted: impl Fn(Handle) -> bool) -> Option<Handle> {
        for table in [&self.table, &self.next] {
            if let Some(segment) = table.segment(hash.segment_bits())
                && let Some((_, handle)) = segment.find(hash, &wanted)
            {
                return Some(handle);
            }
        }
        None
    }

    /// Returns the segment that takes new entries with this hash. During a resize, that is the new
    /// table's segment as soon as it has a page.
    #[inline]
    fn newest_segment(&mut self, hash: Hash) -> &mut IndexSegment {
        let next = self.is_resizing().then_some(&mut self.next);
        (next.and_then(|next| next.segment_mut(hash.segment_bits())))
            .or_else(|| self.table.segment_mut(hash.segment_bits()))
            .expect("an old segment outlives the making of its new ones")
    }

    /// Starts loading the hash's bucket.
    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        // During a resize this may be the wrong table, which only costs a cache miss.
        (self.table.segment(hash.segment_bits())).inspect(|segment| segment.prefetch(hash));
    }

    /// Adds an entry. The index must not be full.
    #[inline(always)]
    pub fn insert(&mut self, hash: Hash, handle: Handle) {
        self.begin_change(hash);
        self.newest_segment(hash).insert(hash, handle);
        self.len += 1;
    }

    /// Changes the entry for `old`, in whichever table has it.
    #[inline(always)]
    fn change_entry(&mut self, hash: Hash, old: Handle, change: EntryChange) {
        self.begin_change(hash);
        for table in [&mut self.table, &mut self.next] {
            if let Some(segment) = table.segment_mut(hash.segment_bits())
                && segment.change(hash, old, change)
            {
                return;
            }
        }
        unreachable!("every item is in the index");
    }

    /// Points the entry for `old` to `new`.
    pub fn replace(&mut self, hash: Hash, old: Handle, new: Handle) {
        self.change_entry(hash, old, EntryChange::PointTo(new));
    }

    /// Removes an entry. If a count of `uses` is given, the bucket remembers that count in a ghost,
    /// for [`Self::recall`].
    #[inline(always)]
    pub fn remove(&mut self, hash: Hash, handle: Handle, uses: Option<u8>) {
        self.len -= 1;
        self.change_entry(hash, handle, EntryChange::Remove { ghost: uses });
    }

    /// Returns the count of uses that the key had when its item was evicted or expired, if the
    /// key's bucket still has its ghost.
    #[inline(always)]
    pub fn recall(&mut self, hash: Hash) -> Option<u8> {
        let segment = self.newest_segment(hash);
        segment
            .bucket(segment.home(hash))
            .recall(hash.fingerprint())
    }

    /// Returns whether the table is too full or too empty, or is already being resized.
    #[inline]
    pub fn wants_resize(&self) -> bool {
        !self.steady_lens.contains(&self.len)
    }

    /// Returns the number of pages of a table in which the entries would fill `load` percent of the
    /// slots.
    fn pages_at(&self, load: usize) -> usize {
        match self.len * 100 / load {
            slots if slots <= slots_in(0) => 0,
            slots => slots.div_ceil(slots_in(1)),
        }
    }

    /// Starts the resize that [`Self::wants_resize`] asks for. A growing table doubles if memory is
    /// `plentiful`, which rehashes least. Otherwise it grows by a fifth, which wastes less memory.
    pub fn start_resize(&mut self, plentiful: bool) {
        let pages = self.table.pages;
        let pages = if self.pages_at(SHRUNK_LOAD) > pages {
            pages + (if plentiful { pages } else { pages / 5 }).max(1)
        } else {
            self.pages_at(SHRUNK_LOAD)
        };
        self.resize_to(pages);
    }

    /// Returns the number of pages that [`Self::start_shrinking`] would give back.
    pub fn surplus_pages(&self) -> usize {
        self.table.pages.saturating_sub(self.pages_at(TIGHT_LOAD))
    }

    /// Starts a resize to as few pages as the entries need.
    pub fn start_shrinking(&mut self) {
        self.resize_to(self.pages_at(TIGHT_LOAD));
    }

    fn resize_to(&mut self, pages: usize) {
        self.next = BucketTable::new(pages);
        self.moved = (0, 0);
        if pages == 0 {
            self.next.segments[0] = self.starter.take().map(IndexSegment::new);
        }
        self.publish_tables();
    }

    /// Returns the segment of the new table that must get a page before the resize can go on, if
    /// there is such a segment.
    pub fn segment_wanting_page(&self) -> Option<usize> {
        let (old, new) = (self.table.segments.len(), self.next.segments.len());
        let first = segment_of(segment_start(self.moved.0, old), new);
        let last = segment_of(segment_start(self.moved.0 + 1, old) - 1, new);
        (first..=last).find(|&number| self.next.segments[number].is_none())
    }

    /// Gives a page to the segment that [`Self::segment_wanting_page`] has named.
    pub fn supply(&mut self, segment: usize, page: Page) {
        self.next.segments[segment] = Some(IndexSegment::new(page));
        self.publish_tables();
    }

    /// Moves a few buckets to the new table. Returns a page of the old table if this has emptied
    /// that page.
    pub fn resize_step(&mut self, slabs: &Slabs, hasher: &KeyHasher) -> Option<Page> {
        self.begin_change_of_all();
        let (number, first) = self.moved;
        let old = self.table.segments[number].as_mut()?;
        let mut entries = ArrayVec::<Handle, { STEP_BUCKETS * SLOTS }>::new();
        old.drain(first..first + STEP_BUCKETS, &mut entries);
        let finished = first + STEP_BUCKETS == old.buckets();
        entries.iter().for_each(|&handle| slabs.prefetch(handle));
        for handle in entries {
            let hash = hasher.hash(slabs.chunk(handle).key());
            self.newest_segment(hash).insert(hash, handle);
        }
        if !finished {
            self.moved.1 += STEP_BUCKETS;
            return None;
        }
        let emptied = self.table.segments[number].take();
        self.moved = (number + 1, 0);
        if self.moved.0 == self.table.segments.len() {
            self.table = std::mem::take(&mut self.next);
        }
        self.publish_tables();
        self.retire(emptied?)
    }

    fn retire(&mut self, IndexSegment(page): IndexSegment) -> Option<Page> {
        if page.len() == STARTER_BYTES {
            self.starter = Some(page);
            return None;
        }
        Some(page)
    }

    /// Forgets every entry, and returns every page.
    pub fn clear(&mut self) -> Vec<Page> {
        self.begin_change_of_all();
        let old = std::mem::replace(&mut self.table, BucketTable::new(0)).segments;
        let segments = old
            .into_iter()
            .chain(std::mem::take(&mut self.next).segments);
        let pages = segments.flatten().filter_map(|s| self.retire(s)).collect();
        self.table.segments[0] = self.starter.take().map(IndexSegment::new);
        self.publish_tables();
        self.len = 0;
        pages
    }

    /// Returns the most buckets that a search may have to read.
    #[cfg(test)]
    pub fn longest_search(&self) -> usize {
        let segments = self
            .table
            .segments
            .iter()
            .chain(&self.next.segments)
            .flatten();
        let runs = segments.flat_map(|segment| {
            (0..segment.buckets()).scan(0, |run, number| {
                *run = (*run + 1) * usize::from(segment.bucket(number).has_overflowed());
                Some(*run + 1)
            })
        });
        runs.max().unwrap_or(0)
    }

    /// Replaces the contents of `found` with the entries of the next step of a walk. Returns the
    /// cursor for the step after that, or `None` at the end of the walk.
    ///
    /// A walk meets a key exactly once if the key is present throughout the walk.
    pub fn scan(
        &self,
        cursor: Cursor,
        slabs: &Slabs,
        hasher: &KeyHasher,
        found: &mut Vec<Handle>,
    ) -> Option<Cursor> {
        let tables = || [&self.table, &self.next].into_iter();
        let end = (tables().map(|table| table.segments.len()))
            .filter(|&count| count > 0)
            .map(|count| segment_start(segment_of(cursor.segment_bits(), count) + 1, count))
            .min()?;
        found.clear();
        for segment in tables().filter_map(|table| table.segment(cursor.segment_bits())) {
            found.extend(
                cursor
                    .stretches()
                    .flat_map(|bits| segment.entries_near(bits)),
            );
        }
        // A long run of overflowing buckets can reach from one stretch into another, so the same
        // entry may have been collected twice.
        found.sort_unstable();
        found.dedup();
        found.iter().for_each(|&handle| slabs.prefetch(handle));
        found.retain(|&handle| cursor.covers(hasher.hash(slabs.chunk(handle).key()), end));
        cursor.after(end)
    }
}
