//! Plain reads, which take no lock. `racy` has the rules that make them right.
//!
//! A read has three stages, so that a caller can overlap the cache misses of many keys:
//!
//! 1. [`Store::probe`] hashes the key and notes its version. [`Store::load_buckets`] follows.
//! 2. [`Store::load_items`] reads the buckets and starts loading the items.
//! 3. [`Reader::read`] compares the key, has the reply written, and validates it.
//!
//! The loads are started in tight loops over many keys. A prefetch whose address is not in the TLB
//! holds the processor until the page walk ends, and only prefetches that stand close together have
//! their walks overlapped.
//!
//! A read that this does not settle searches once more, and then takes the shard's lock. So does
//! one that must change something, such as dropping an expired item, and one of a large value.
//!
//! A hit marks its item for eviction, at most about once a second. Without the lock that write
//! could land in memory that is no longer the item's, so a [`Reader`] collects the marks of a run of
//! reads and sets them together, under the lock, when the replies are written.

use arrayvec::ArrayVec;

use super::arena::CACHE_LINE_BYTES;
use super::cache::Store;
use super::classes::ClassId;
use super::commands::readable;
use super::handle::Handle;
use super::hit::Hit;
use super::index::unlocked;
use super::item::Stamp;
use super::key::{Hash, Key};
use super::queue::Queue;
use super::racy::{Directory, ItemPage, LOCK_FREE, Racy, Version};
use super::requests::Miss;
use super::shard::Shard;
use crate::clock::Now;

/// Marks that are collected before they are set.
const MAX_MARKS: usize = 128;
/// The most keys that [`Store::prefetch`] takes. More items would push the first out of the cache.
pub const MAX_PREFETCHED_KEYS: usize = 32;

/// A key on its way to its item.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    key: Key<'a>,
    directory: &'a Directory,
    /// The bucket or the item, as `place` says.
    memory: Racy<'a>,
    version: Version,
    place: Place,
    /// The distance between the prefetches that load the item.
    stride: u8,
    writes: bool,
}

#[derive(Clone, Copy)]
enum Place {
    Bucket,
    Absent,
    /// The first item with the key's tag, which is nearly always the key's.
    Item(Handle, ClassId),
}

impl Store {
    /// The first stage of a read, or of a write.
    #[inline(always)]
    pub fn probe<'a>(&'a self, key: Key<'a>) -> Probe<'a> {
        let directory = &*self.directories[self.shard_of(key)];
        let version = directory.versions.read(key.hash.tag());
        Probe {
            key,
            directory,
            memory: unlocked::home_bucket(directory, key.hash),
            stride: 0,
            writes: false,
            version,
            place: Place::Bucket,
        }
    }

    /// Starts loading the items of keys that are about to be asked for, one by one.
    #[inline]
    pub fn prefetch<'a>(&self, keys: impl Iterator<Item = &'a [u8]>) {
        let mut probes = ArrayVec::<Probe, MAX_PREFETCHED_KEYS>::new();
        for key in keys.take(MAX_PREFETCHED_KEYS) {
            probes.push(self.probe(self.key(key)));
        }
        self.load_buckets(&probes);
        self.load_items(&mut probes);
    }

    #[inline(always)]
    pub fn load_buckets<'a>(&self, probes: &[impl AsRef<Probe<'a>>]) {
        for probe in probes.iter().map(AsRef::as_ref) {
            probe.memory.prefetch(0);
            probe.memory.prefetch(CACHE_LINE_BYTES as u16);
        }
    }

    /// To be called once for each probe, when its bucket has had time to arrive.
    #[inline(always)]
    pub fn load_items<'a>(&self, probes: &mut [impl AsMut<Probe<'a>>]) {
        if !LOCK_FREE {
            return;
        }
        probes.iter_mut().for_each(|it| it.as_mut().locate());
        (probes.iter_mut()).for_each(|it| it.as_mut().memory.prefetch(0));
        // The hardware follows a longer value by itself.
        for probe in probes.iter_mut().map(AsMut::as_mut) {
            let (item, stride) = (probe.memory, u16::from(probe.stride));
            if probe.writes {
                (0..4).for_each(|strides| item.prefetch_for_write(strides * stride));
                self.prefetch_lock(probe.key);
            } else {
                (1..4).for_each(|strides| item.prefetch(strides * stride));
            }
        }
    }
}

impl AsRef<Self> for Probe<'_> {
    fn as_ref(&self) -> &Self {
        self
    }
}

impl AsMut<Self> for Probe<'_> {
    fn as_mut(&mut self) -> &mut Self {
        self
    }
}

impl<'a> Probe<'a> {
    #[inline(always)]
    pub fn key(&self) -> Key<'a> {
        self.key
    }

    /// Says that a write will follow, which needs the item and its shard's lock to itself.
    #[inline(always)]
    pub fn for_write(self) -> Self {
        let writes = true;
        Self { writes, ..self }
    }

    #[inline(always)]
    fn locate(&mut self) {
        let handle = unlocked::first_tagged(self.memory, self.key.hash.tag())
            .or_else(|| first_beyond_home(self.directory, self.memory, self.key.hash));
        let Some((handle, page, item)) = handle.and_then(|it| item_at(self.directory, it)) else {
            self.place = Place::Absent;
            return;
        };
        (self.memory, self.place) = (item, Place::Item(handle, page.class()));
        self.stride = page.stride();
    }

    /// Finds the very item that has the key, with no thought of prefetching.
    fn search(&mut self) {
        let has_key = |handle| {
            let (handle, page, item) = item_at(self.directory, handle)?;
            let (hit, place) = (Hit::at(item), Place::Item(handle, page.class()));
            // The key of a large item is left for the lock's holder to compare.
            (hit.chunk.is_large() || hit.has_key(self.key.bytes)).then_some((item, place))
        };
        if LOCK_FREE {
            let found = unlocked::search(self.directory, self.key.hash, has_key);
            (self.memory, self.place) = found.unwrap_or((self.memory, Place::Absent));
        }
    }

    /// The key's item, for the holder of its shard's lock. The search is spared if nothing has
    /// changed since the probe was located.
    #[inline(always)]
    pub(super) fn find(&self, shard: &Shard) -> Option<Handle> {
        match self.place {
            Place::Absent if self.is_valid() => None,
            Place::Item(handle, _) if self.is_valid() && self.is_at_key() => Some(handle),
            _ => shard.find(self.key),
        }
    }

    #[inline(always)]
    fn is_at_key(&self) -> bool {
        let hit = Hit::at(self.memory);
        !hit.chunk.is_large() && hit.has_key(self.key.bytes)
    }

    #[inline(always)]
    fn is_valid(&self) -> bool {
        (self.directory.versions).validate(self.key.hash.tag(), self.version)
    }
}

#[inline(never)]
fn first_beyond_home(directory: &Directory, home: Racy, hash: Hash) -> Option<Handle> {
    unlocked::may_be_beyond(directory, home).then(|| unlocked::search(directory, hash, Some))?
}

#[inline(always)]
fn item_at(directory: &Directory, handle: Handle) -> Option<(Handle, ItemPage, Racy<'_>)> {
    let page = directory.item_page(handle.slot())?;
    Some((handle, page, directory.at(page.offset() + handle.offset())))
}

/// What a reader wants of an item.
pub trait Answer: Copy {
    /// Whether it would refresh an item that is stale or being refreshed. Such an item is then
    /// [`Miss::NeedsLease`], and takes a [`Store::fetch`].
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
struct Mark<'a> {
    key: Key<'a>,
    handle: Handle,
    version: Version,
    /// Tells the item from a later value of its key.
    stamp: Stamp,
}

/// Serves a run of reads. [`Self::set_marks`] must follow them, before any other command runs and
/// before their replies leave.
pub struct Reader<'a> {
    store: &'a Store,
    now: Now,
    marks: ArrayVec<Mark<'a>, MAX_MARKS>,
}

impl<'a> Reader<'a> {
    #[inline(always)]
    pub fn new(store: &'a Store, now: Now) -> Self {
        let marks = ArrayVec::new();
        Self { store, now, marks }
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
            None => self.read_again(&probe.key, out, answer),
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
        let Place::Item(..) = probe.place else {
            return (matches!(probe.place, Place::Absent) && probe.is_valid()).then_some(None);
        };
        let hit = Hit::at(probe.memory);
        let chunk = hit.chunk;
        if chunk.is_large()
            || chunk.is_hold()
            || (A::TAKES_LEASES && chunk.needs_lease())
            || chunk.expiry().has_passed(self.now)
            || probe.directory.flush_at().has_passed(self.now)
            || !hit.has_key(probe.key.bytes)
        {
            return None;
        }
        let start = out.len();
        answer.write(out, &hit);
        let stamp = chunk.stamp();
        let (Place::Item(handle, class), true) = (probe.place, probe.is_valid()) else {
            out.truncate(start);
            return None;
        };
        if !chunk.is_marked(stamp, self.now) || probe.directory.is_unused(class) {
            self.note_mark(Mark {
                key: probe.key,
                handle,
                version: probe.version,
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
        let mut probe = self.store.probe(key);
        probe.search();
        if let Some(found) = self.read_unlocked(&probe, out, answer) {
            return found.ok_or(Miss::Absent);
        }
        let mut shard = self.store.lock(self.store.shard_of(key), self.now);
        let found = shard.lookup(key, self.now);
        let handle = readable(found)?;
        if shard.slabs.chunk(handle).is_large() {
            return Err(Miss::Large);
        }
        if A::TAKES_LEASES && shard.slabs.chunk(handle).needs_lease() {
            return Err(Miss::NeedsLease);
        }
        let item = shard.slabs.item(handle);
        let (class, queue) = (item.class(), item.queue());
        answer.write(out, &Hit::at(item.memory()));
        shard.mark_hit(handle, self.now);
        Ok(Found { class, queue })
    }

    #[inline(always)]
    fn note_mark(&mut self, mark: Mark<'a>) {
        if self.marks.is_full() {
            self.set_collected_marks();
        }
        self.marks.push(mark);
    }

    #[inline(always)]
    pub fn set_marks(&mut self) {
        if !self.marks.is_empty() {
            self.set_collected_marks();
        }
    }

    #[inline(never)]
    fn set_collected_marks(&mut self) {
        let (store, now) = (self.store, self.now);
        let shard_of = |mark: &Mark| store.shard_of(mark.key);
        if store.shard_count() > 1 {
            (self.marks.iter()).for_each(|mark| store.prefetch_lock(mark.key));
        }
        for marks in self.marks.chunk_by(|a, b| shard_of(a) == shard_of(b)) {
            let number = shard_of(&marks[0]);
            let (mut shard, versions) =
                (store.lock(number, now), &store.directories[number].versions);
            for mark in marks {
                // The item may have been moved, replaced or removed since it was read.
                let item = if versions.validate(mark.key.hash.tag(), mark.version) {
                    Some(mark.handle)
                } else {
                    (shard.find(mark.key))
                        .filter(|&item| shard.slabs.chunk(item).stamp().has_cas_of(mark.stamp))
                };
                item.into_iter().for_each(|item| shard.mark_hit(item, now));
            }
        }
        self.marks.clear();
    }
}

#[cfg(any(test, feature = "internals"))]
impl Store {
    /// One whole read. Returns the item's attributes and value.
    pub fn get(&self, key: Key, now: Now) -> Result<(super::Attributes, Vec<u8>), Miss> {
        let (mut probe, mut reader) = (self.probe(key), Reader::new(self, now));
        let (attributes, mut value) = (std::cell::Cell::new(None), Vec::new());
        self.load_items(std::slice::from_mut(&mut probe));
        let outcome = reader.read(&probe, &mut value, |out: &mut Vec<u8>, hit: &Hit| {
            attributes.set(Some(hit.attributes()));
            hit.finish_reply(hit.begin_reply(out, 0), b"", 0);
        });
        reader.set_marks();
        if matches!(outcome, Err(Miss::Large)) {
            self.fetch(key, &super::Fetch::default(), now, |fetched| {
                attributes.set(Some(fetched.item.attributes()));
                fetched.item.copy_value(&mut value);
            })?;
        } else {
            outcome?;
        }
        Ok((attributes.get().expect("a hit was shown"), value))
    }
}
