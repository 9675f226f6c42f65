//! Plain reads, which take no lock. `racy` has the rules that make them right.
//!
//! A read has three stages, so that a caller can overlap the cache misses of many keys:
//!
//! 1. `Store::probe` hashes the key and notes its version. `Probe::load_bucket` follows.
//! 2. `Store::load_item` reads the bucket and starts loading the item. `Probe::load_value`
//!    asks for the rest of it, shortly before it is read.
//! 3. [`Reader::read`] compares the key, has the reply written, and validates it.
//!
//! A read that this does not settle searches once more, and then takes the shard's lock. So does
//! one that must change something, such as dropping an expired item, and one of a large value.
//!
//! A hit marks its item for eviction, at most about once a second. Without the lock that write
//! could land in memory that is no longer the item's, so a [`Reader`] collects the marks of a run of
//! reads and sets them together, under the lock, when the replies are written.

use arrayvec::ArrayVec;

use super::classes::ClassId;
use super::handle::Handle;
use super::hit::Hit;
use super::item::Stamp;
use super::key::Key;
use super::probe::{Probe, Target};
use super::queue::Queue;
use super::racy::Version;
use super::requests::Miss;
use super::shard::Items;
use super::table::ShardTable;
use crate::clock::Now;

/// Marks that are collected before they are set.
const MAX_MARKS: usize = 128;

/// What a reader wants of an item.
pub trait Answer: Copy {
    /// Whether it would refresh an item that is stale or being refreshed. Such an item is then
    /// [`Miss::NeedsLease`], and takes a [`Store::fetch`](super::Store::fetch).
    const TAKES_LEASES: bool = false;

    /// Appends the reply. It may be shown a torn item, and must not panic at that. What it appends
    /// for one is taken back.
    fn write(self, out: &mut Vec<u8>, hit: &Hit);
}

impl<F: Fn(&mut Vec<u8>, &Hit) + Copy> Answer for F {
    #[inline(always)]
    fn write(self, out: &mut Vec<u8>, hit: &Hit) {
        self(out, hit);
    }
}

/// Where a read found its item, for the counters.
#[derive(Clone, Copy, Debug)]
pub struct Found {
    pub class: ClassId,
    pub queue: Queue,
}

/// A hit that has yet to be noted on its item.
struct PendingHit<'a> {
    key: Key<'a>,
    handle: Handle,
    version: Version,
    /// Tells the item from a later value of its key.
    stamp: Stamp,
}

impl PendingHit<'_> {
    /// Looks for the item again, and marks it if it still has the value that was read.
    #[cold]
    fn set_if_unchanged(&self, items: &mut Items, now: Now) {
        let is_same = |&item: &Handle| items.slabs().chunk(item).stamp().has_cas_of(self.stamp);
        if let Some(item) = items.find(self.key).filter(is_same) {
            items.mark_hit(item, now);
        }
    }
}

/// Serves a run of reads. [`Self::set_marks`] must follow them, before any other command runs and
/// before their replies leave.
pub struct Reader<'a> {
    table: &'a ShardTable,
    now: Now,
    marks: ArrayVec<PendingHit<'a>, MAX_MARKS>,
}

impl<'a> Reader<'a> {
    /// For reads at one moment.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, now: Now) -> Self {
        let marks = ArrayVec::new();
        Self { table, now, marks }
    }

    /// Has `answer` append the reply for the key's item to `out`.
    #[inline(always)]
    pub fn read<A: Answer>(
        &mut self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Miss> {
        match self.read_unlocked(probe, out, answer) {
            Some(Some(found)) => Ok(found),
            Some(None) => Err(Miss::Absent),
            None => self.read_again(probe.key_ref(), out, answer),
        }
    }

    /// `None` if it cannot tell whether the key is there, or cannot serve the item.
    #[inline(always)]
    fn read_unlocked<A: Answer>(
        &mut self,
        probe: &Probe<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Option<Option<Found>> {
        if !probe.is_at_item() {
            return probe.proves_absence().then_some(None);
        }
        let hit = Hit::at(probe.memory());
        let chunk = hit.chunk;
        if !chunk.is_small()
            || (A::TAKES_LEASES && chunk.needs_lease())
            || chunk.has_expired(self.now)
            || probe.directory().flush_at().has_passed(self.now)
            || !hit.is_value_of(probe.key().bytes)
        {
            return None;
        }
        let start = out.len();
        answer.write(out, &hit);
        let stamp = chunk.stamp();
        if !probe.is_valid() {
            out.truncate(start);
            return None;
        }
        let Target::Item(handle, class) = probe.target() else {
            unreachable!("the probe is at an item");
        };
        if !chunk.is_marked(stamp, self.now) || probe.directory().is_unused(class) {
            self.defer_mark(PendingHit {
                key: probe.key(),
                handle,
                version: probe.version(),
                stamp,
            });
        }
        let queue = chunk.queue();
        Some(Some(Found { class, queue }))
    }

    /// Another key had the same tag, or a writer has been at work, or the item is unusual.
    #[cold]
    #[inline(never)]
    fn read_again<A: Answer>(
        &mut self,
        &key: &Key<'a>,
        out: &mut Vec<u8>,
        answer: A,
    ) -> Result<Found, Miss> {
        let mut probe = Probe::new(self.table, key);
        probe.search();
        if let Some(found) = self.read_unlocked(&probe, out, answer) {
            return found.ok_or(Miss::Absent);
        }
        let mut shard = self.table.lock(self.table.shard_of(key), self.now);
        let items = shard.items_mut();
        let handle = items.lookup(key, self.now).readable()?;
        if !items.slabs().chunk(handle).is_small() {
            return Err(Miss::Large);
        }
        if A::TAKES_LEASES && items.slabs().chunk(handle).needs_lease() {
            return Err(Miss::NeedsLease);
        }
        let item = items.get(handle);
        let (class, queue) = (item.class(), item.queue());
        answer.write(out, &Hit::at(item.memory()));
        items.mark_hit(handle, self.now);
        Ok(Found { class, queue })
    }

    #[inline(always)]
    fn defer_mark(&mut self, mark: PendingHit<'a>) {
        if self.marks.is_full() {
            self.set_collected_marks();
        }
        self.marks.push(mark);
    }

    /// Marks the items that have been hit since the last call.
    #[inline(always)]
    pub fn set_marks(&mut self) {
        if !self.marks.is_empty() {
            self.set_collected_marks();
        }
    }

    #[inline(never)]
    fn set_collected_marks(&mut self) {
        let (table, now) = (self.table, self.now);
        let shard_of = |mark: &PendingHit| table.shard_of(mark.key);
        if table.len() > 1 {
            (self.marks.iter()).for_each(|mark| table.prefetch_lock(mark.key));
        }
        let mut left = &self.marks[..];
        while let Some(number) = left.first().map(shard_of) {
            let (mut shard, versions) =
                (table.lock(number, now), &table.directory(number).versions);
            let items = shard.items_mut();
            while let [mark, later @ ..] = left
                && shard_of(mark) == number
            {
                left = later;
                // The item may have been moved, replaced or removed since it was read.
                if versions.validate(mark.key.hash.tag(), mark.version) {
                    items.mark_hit(mark.handle, now);
                } else {
                    mark.set_if_unchanged(items, now);
                }
            }
        }
        self.marks.clear();
    }
}
