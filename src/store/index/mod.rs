//! One shard's hash index, from a key's hash to its item.
//!
//! A table is any number of segments of one page each, which share the hash range equally. A
//! resize moves the entries to a new table a few buckets at a time and in hash order, taking new
//! pages as it reaches them and giving up old ones as it leaves them. Meanwhile an entry is in the
//! old segment for its hash, if that still exists, or else in the new one.
//!
//! The smallest table is a quarter page that the index always keeps.
//!
//! The index also keeps its shard's versions. It begins a change of them before it changes an entry
//! or the tables, and the shard does so through it before it changes an item in place.

mod bucket;
mod segment;
pub mod unlocked;

use std::ops::Range;
use std::sync::Arc;

use arrayvec::ArrayVec;

use self::bucket::{BUCKET_BYTES, SLOTS};
use self::segment::Segment;
use super::arena::{PAGE_BYTES, Page};
use super::handle::Handle;
use super::key::{BUCKET_BITS, Hash, KeyHasher, SEGMENT_BITS};
use super::racy::{Changes, Directory, TableId};
use super::slabs::Slabs;

/// The size of the smallest table.
pub const STARTER_BYTES: usize = PAGE_BYTES / 4;

/// Loads, in percent of the slots. Probes grow long above the first.
const GROW_LOAD: usize = 80;
const MAX_LOAD: usize = 92;
const SHRINK_LOAD: usize = 20;
const SHRUNK_LOAD: usize = 55;

/// Buckets that one step of a resize or a scan covers.
const STEP_BUCKETS: usize = 32;

/// A generation lasts as many evictions as this fraction of the entries.
const GENERATIONS_PER_TURNOVER: usize = 4;
/// Generations for which an evicted key is remembered, if its bucket has room.
const GHOST_GENERATIONS: u16 = 6;

#[inline]
fn segment_of(segment_bits: usize, segments: usize) -> usize {
    (segment_bits * segments) >> SEGMENT_BITS
}

/// The first value of the segment bits that falls in `segment`.
fn segment_start(segment: usize, segments: usize) -> usize {
    (segment << SEGMENT_BITS).div_ceil(segments)
}

/// The slots in a table of so many pages, where none means the starter.
fn slots_in(pages: usize) -> usize {
    (pages * PAGE_BYTES).max(STARTER_BYTES) / BUCKET_BYTES * SLOTS
}

#[derive(Default)]
struct Table {
    segments: Vec<Option<Segment>>,
    pages: usize,
}

impl Table {
    fn new(pages: usize) -> Self {
        let segments = (0..pages.max(1)).map(|_| None).collect();
        Self { segments, pages }
    }

    #[inline]
    fn segment(&self, segment_bits: usize) -> Option<&Segment> {
        let number = segment_of(segment_bits, self.segments.len());
        self.segments.get(number)?.as_ref()
    }

    #[inline]
    fn segment_mut(&mut self, segment_bits: usize) -> Option<&mut Segment> {
        let number = segment_of(segment_bits, self.segments.len());
        self.segments.get_mut(number)?.as_mut()
    }
}

/// A place in a walk over every key. It is a place in the hash space, so resizes do not disturb it.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    bucket_bits: usize,
    segment_bits: usize,
}

/// A hash table of handles. The keys are in the items.
pub struct Index {
    table: Table,
    /// Has no segments unless a resize is under way.
    next: Table,
    /// The segment and bucket of `table` that the resize has reached.
    moved: (usize, usize),
    /// The smallest table's memory, while a larger one is in use.
    starter: Option<Page>,
    len: usize,
    generation: u16,
    evictions_in_generation: usize,
    directory: Arc<Directory>,
    changes: Changes,
}

impl Index {
    /// An empty index, in the `starter` memory, which is still zeroed as the arena gave it.
    pub fn new(starter: Page, directory: Arc<Directory>) -> Self {
        let mut index = Self {
            table: Table::new(0),
            next: Table::default(),
            moved: (0, 0),
            starter: None,
            len: 0,
            generation: 0,
            evictions_in_generation: 0,
            directory,
            changes: Changes::default(),
        };
        index.table.segments[0] = Some(Segment(starter));
        index.publish_tables();
        index.end_changes();
        index
    }

    /// Sends readers of the key to the lock, until [`Self::end_changes`].
    #[inline(always)]
    pub fn begin_change(&mut self, hash: Hash) {
        self.changes.begin(&self.directory.versions, hash.tag());
    }

    /// The same for every key.
    pub fn begin_change_of_all(&mut self) {
        self.changes.begin_all(&self.directory.versions);
    }

    /// Lets readers trust what they find again.
    #[inline(always)]
    pub fn end_changes(&mut self) {
        self.changes.end(&self.directory.versions);
    }

    /// Tells readers of the tables as they now are.
    fn publish_tables(&mut self) {
        self.begin_change_of_all();
        for (id, table) in [(TableId::Current, &self.table), (TableId::Next, &self.next)] {
            let segments = table.segments.iter().map(Option::as_ref);
            (self.directory).set_table(id, segments.map(|it| it.map(|it| (&it.0, it.buckets()))));
        }
    }

    /// The number of entries.
    pub fn len(&self) -> usize {
        self.len
    }

    /// The capacity of the current table.
    pub fn slots(&self) -> usize {
        slots_in(self.table.pages)
    }

    /// Pages held from the pool.
    pub fn pages(&self) -> usize {
        let held = |table: &Table| table.segments.iter().flatten().count().min(table.pages);
        held(&self.table) + held(&self.next)
    }

    /// Whether entries are moving to another table.
    #[inline]
    pub fn is_resizing(&self) -> bool {
        !self.next.segments.is_empty()
    }

    /// Whether one more entry would make probes too long.
    #[inline]
    pub fn is_full(&self) -> bool {
        let next = self.is_resizing().then_some(self.next.pages);
        let pages = self.table.pages.min(next.unwrap_or(usize::MAX));
        self.len * 100 >= slots_in(pages) * MAX_LOAD
    }

    /// The first entry with the hash's tag that is `wanted`.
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

    /// The segment that takes new entries with this hash.
    #[inline]
    fn newest_segment(&mut self, hash: Hash) -> &mut Segment {
        let next = self.is_resizing().then_some(&mut self.next);
        (next.and_then(|next| next.segment_mut(hash.segment_bits())))
            .or_else(|| self.table.segment_mut(hash.segment_bits()))
            .expect("an old segment outlives the making of its new ones")
    }

    /// Starts loading the hash's bucket.
    #[inline]
    pub fn prefetch(&mut self, hash: Hash) {
        self.newest_segment(hash).prefetch(hash);
    }

    /// Adds an entry. The index must not be full.
    #[inline(always)]
    pub fn insert(&mut self, hash: Hash, handle: Handle) {
        self.begin_change(hash);
        self.newest_segment(hash).insert(hash, handle);
        self.len += 1;
    }

    /// Points the entry for `old` to `new`, or removes it.
    #[inline(always)]
    pub fn replace(&mut self, hash: Hash, old: Handle, new: Option<Handle>) {
        self.begin_change(hash);
        for table in [&mut self.table, &mut self.next] {
            if let Some(segment) = table.segment_mut(hash.segment_bits())
                && let Some((position, _)) = segment.find(hash, |handle| handle == old)
            {
                self.len -= usize::from(new.is_none());
                return segment.replace(hash, position, new);
            }
        }
        unreachable!("every item is in the index");
    }

    /// Leaves a ghost of an evicted key, for [`Self::remembers`].
    #[inline]
    pub fn remember_eviction(&mut self, hash: Hash) {
        self.evictions_in_generation += 1;
        if self.evictions_in_generation > self.len / GENERATIONS_PER_TURNOVER {
            self.evictions_in_generation = 0;
            self.generation = self.generation.wrapping_add(1);
        }
        let generation = self.generation;
        let segment = self.newest_segment(hash);
        (segment.bucket_mut(segment.home(hash))).remember(hash.fingerprint(), generation);
    }

    /// Whether the key was probably evicted of late.
    #[inline(always)]
    pub fn remembers(&mut self, hash: Hash) -> bool {
        let generation = self.generation;
        let segment = self.newest_segment(hash);
        (segment.bucket(segment.home(hash))).remembers(
            hash.fingerprint(),
            generation,
            GHOST_GENERATIONS,
        )
    }

    /// Whether the table is too full or too empty, or on its way to another size.
    #[inline]
    pub fn wants_resize(&self) -> bool {
        self.is_resizing()
            || self.len * 100 >= self.slots() * GROW_LOAD
            || (self.len * 100 < self.slots() * SHRINK_LOAD
                && self.shrunk_pages() < self.table.pages)
    }

    fn shrunk_pages(&self) -> usize {
        match self.len * 100 / SHRUNK_LOAD {
            slots if slots <= slots_in(0) => 0,
            slots => slots.div_ceil(slots_in(1)),
        }
    }

    /// Starts the resize that [`Self::wants_resize`] asks for. Doubling rehashes least, and growing
    /// by a fifth wastes least, so the choice follows from whether memory is `plentiful`.
    pub fn start_resize(&mut self, plentiful: bool) {
        let pages = self.table.pages;
        let pages = if self.shrunk_pages() > pages {
            pages + (if plentiful { pages } else { pages / 5 }).max(1)
        } else {
            self.shrunk_pages()
        };
        self.next = Table::new(pages);
        self.moved = (0, 0);
        if pages == 0 {
            self.next.segments[0] = self.starter.take().map(Segment::new);
        }
        self.publish_tables();
    }

    /// The new segment that must have a page before the resize can go on.
    pub fn segment_wanting_page(&self) -> Option<usize> {
        let (old, new) = (self.table.segments.len(), self.next.segments.len());
        let first = segment_of(segment_start(self.moved.0, old), new);
        let last = segment_of(segment_start(self.moved.0 + 1, old) - 1, new);
        (first..=last).find(|&number| self.next.segments[number].is_none())
    }

    /// Gives a page to the segment that [`Self::segment_wanting_page`] has named.
    pub fn supply(&mut self, segment: usize, page: Page) {
        self.next.segments[segment] = Some(Segment::new(page));
        self.publish_tables();
    }

    /// Moves a few buckets to the new table. Returns a page when one falls free.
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

    fn retire(&mut self, Segment(page): Segment) -> Option<Page> {
        if page.len() == STARTER_BYTES {
            self.starter = Some(page);
            return None;
        }
        Some(page)
    }

    /// Forgets every entry, and returns every page.
    pub fn clear(&mut self) -> Vec<Page> {
        self.begin_change_of_all();
        let old = std::mem::replace(&mut self.table, Table::new(0)).segments;
        let segments = old
            .into_iter()
            .chain(std::mem::take(&mut self.next).segments);
        let pages = segments.flatten().filter_map(|s| self.retire(s)).collect();
        self.table.segments[0] = self.starter.take().map(Segment::new);
        self.publish_tables();
        self.len = 0;
        pages
    }

    /// Collects the entries of the next stretch of the hash space, and returns the place after it.
    /// A key that is present throughout a walk is met exactly once.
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
            .map(|count| segment_start(segment_of(cursor.segment_bits, count) + 1, count))
            .min()?;
        let segment_bits = cursor.segment_bits..end;
        let bucket_bits: Range<usize> = cursor.bucket_bits..cursor.bucket_bits + STEP_BUCKETS;
        found.clear();
        for segment in tables().filter_map(|table| table.segment(cursor.segment_bits)) {
            found.extend(segment.entries_near(bucket_bits.clone()));
        }
        found.iter().for_each(|&handle| slabs.prefetch(handle));
        found.retain(|&handle| {
            let hash = hasher.hash(slabs.chunk(handle).key());
            segment_bits.contains(&hash.segment_bits()) && bucket_bits.contains(&hash.bucket_bits())
        });
        let (bucket_bits, segment_bits) = if end < 1 << SEGMENT_BITS {
            (bucket_bits.start, end)
        } else {
            (bucket_bits.end, 0)
        };
        (bucket_bits < 1 << BUCKET_BITS).then_some(Cursor {
            bucket_bits,
            segment_bits,
        })
    }
}
