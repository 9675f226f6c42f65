//! The search for a key's item without a lock. It runs in stages, and the module `read` explains
//! how those stages fit together.

use super::arena::{CACHE_LINE_BYTES, prefetch, prefetch_for_write};
use super::classes::ClassId;
use super::handle::Handle;
use super::index::unlocked;
use super::item::Chunk;
use super::items::Lookup;
use super::key::{Hash, Key};
use super::racy::{Directory, ItemPage, LOCK_FREE, MarkCell, Racy, Version};
use super::shard::Shard;
use super::table::ShardTable;
use crate::clock::Now;

/// The state of a lock-free search for one key's item.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    key: Key<'a>,
    directory: &'a Directory,
    /// The bytes of the bucket or of the item, depending on `target`.
    memory: Racy<'a>,
    /// The item's mark, once the target is an item.
    mark: Option<&'a MarkCell>,
    /// The generation of the index while the target is the bucket. After that, the version of the
    /// key's tag.
    version: Version,
    target: Target,
    /// The item's class, once the target is an item.
    class: ClassId,
    /// The distance in bytes between the prefetches that load the item.
    stride: u8,
}

/// What a probe points at.
#[derive(Clone, Copy)]
enum Target {
    Bucket,
    Absent,
    /// The first item that has the key's tag. It is nearly always the key's own item.
    Item(Handle),
}

impl<'a> Probe<'a> {
    /// Starts a search by computing the address of the key's bucket.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, key: Key<'a>) -> Self {
        let directory = table.directory(table.shard_of(key));
        let version = directory.generation.read();
        Self {
            key,
            directory,
            memory: unlocked::home_bucket(directory, key.hash),
            mark: None,
            class: ClassId::from_index(0),
            stride: 0,
            version,
            target: Target::Bucket,
        }
    }

    /// Returns the item's class. The result means nothing unless [`Self::mark`] returns a mark.
    #[inline(always)]
    pub(super) fn class(&self) -> ClassId {
        self.class
    }

    /// Returns the item's mark, if the target is an item.
    #[inline(always)]
    pub(super) fn mark(&self) -> Option<&'a MarkCell> {
        self.mark
    }

    /// Returns whether the search has found nothing, and no writer has touched the key since.
    #[inline(always)]
    pub(super) fn proves_absence(&self) -> bool {
        matches!(self.target, Target::Absent) && self.is_valid()
    }

    /// Returns the bytes of the bucket or item that the probe points at.
    #[inline(always)]
    pub(super) fn memory(&self) -> Racy<'a> {
        self.memory
    }

    /// Returns the directory of the key's shard.
    #[inline(always)]
    pub(super) fn directory(&self) -> &'a Directory {
        self.directory
    }

    /// Returns the key that is being looked for.
    #[inline(always)]
    pub fn key(&self) -> Key<'a> {
        self.key
    }

    /// Prefetches the key's version, its bucket, and the next bucket, which takes any overflow.
    #[inline(always)]
    pub fn load_bucket(&self) {
        prefetch(self.directory.versions.of(self.key.hash.tag()));
        self.memory.prefetch(0);
        self.memory.prefetch(CACHE_LINE_BYTES as u16);
    }

    /// Reads the bucket, and prefetches the start of the item that it leads to and that item's
    /// mark. Call this at most once for a probe, after the bucket has had time to arrive.
    #[inline(always)]
    pub fn load_item(&mut self) {
        if LOCK_FREE {
            self.locate(load_later_items);
            self.memory.prefetch(0);
            prefetch(self.mark_address());
        }
    }

    /// Like [`Self::load_item`], but without the prefetches. They are of no use to a read that
    /// follows at once.
    #[inline(always)]
    pub fn find_item(&mut self) {
        if LOCK_FREE {
            self.locate(|_, _, _| {});
        }
    }

    /// Like [`Self::load_item`], but for a write: the prefetches are in exclusive mode.
    #[inline(always)]
    pub(super) fn load_item_for_write(&mut self) {
        if LOCK_FREE {
            self.locate(load_later_items);
            self.memory.prefetch_for_write(0);
            prefetch_for_write(self.mark_address());
        }
    }

    #[inline(always)]
    fn mark_address(&self) -> *const MarkCell {
        self.mark.map_or(std::ptr::null(), std::ptr::from_ref)
    }

    /// Prefetches the item's mark and up to four cache lines of the item, which is all of a short
    /// item. The hardware's own prefetcher loads the rest of a longer value.
    #[inline(always)]
    pub fn load_value(&self) {
        prefetch(self.mark_address());
        (0..4).for_each(|strides| self.memory.prefetch(strides * u16::from(self.stride)));
    }

    /// Like [`Self::load_value`], but for a write: the prefetches are in exclusive mode.
    #[inline(always)]
    pub fn load_value_for_write(&self) {
        prefetch_for_write(self.mark_address());
        let stride = u16::from(self.stride);
        (0..4).for_each(|strides| self.memory.prefetch_for_write(strides * stride));
    }

    #[inline(always)]
    fn note_version(&mut self) {
        debug_assert!(matches!(self.target, Target::Bucket));
        let Directory {
            versions,
            generation,
            ..
        } = self.directory;
        self.version = versions.read(self.key.hash.tag(), generation, self.version);
    }

    /// Points the probe at the first item that has the key's tag. If the key's bucket has further
    /// entries with that tag, `on_shared_tag` is called.
    #[inline(always)]
    fn locate(&mut self, on_shared_tag: impl FnOnce(&Directory, Racy, u8)) {
        self.note_version();
        let (bucket, tag) = (self.memory, self.key.hash.tag());
        let handle = match unlocked::first_tagged(bucket, tag) {
            Some((handle, is_shared)) => {
                if is_shared {
                    on_shared_tag(self.directory, bucket, tag);
                }
                Some(handle)
            }
            None => first_beyond_home(self.directory, bucket, self.key.hash),
        };
        self.aim_at(handle.and_then(|it| item_at(self.directory, it)));
    }

    #[inline(always)]
    fn aim_at(&mut self, found: Option<(Handle, ItemPage, Racy<'a>)>) {
        let Some((handle, page, item)) = found else {
            self.target = Target::Absent;
            return;
        };
        (self.memory, self.target, self.class) = (item, Target::Item(handle), page.class());
        (self.stride, self.mark) = (page.stride(), self.directory.mark_of(page, handle));
    }

    /// Points the probe at the key's own item, by comparing keys and not only tags. It does no
    /// prefetching.
    pub(super) fn search(&mut self) {
        let (directory, key) = (self.directory, self.key);
        let has_key = |handle| {
            // The key of a large item, a stub or a hold is not compared here. The read of such an
            // item takes the lock, and compares the key then.
            item_at(directory, handle).filter(|&(_, _, item)| {
                let chunk = Chunk::at(item);
                !(chunk.is_small() || chunk.has_block())
                    || chunk.is_small_item_of(key.bytes)
                    || chunk.is_compressed_item_of(key.bytes)
            })
        };
        if LOCK_FREE {
            self.note_version();
            self.aim_at(unlocked::search(self.directory, self.key.hash, has_key));
        }
    }

    /// Looks up the key, for a caller that holds its shard's lock. The probe's result saves a
    /// second search if no writer has touched the key since the probe read the bucket.
    #[inline(always)]
    pub(super) fn lookup(&self, shard: &mut Shard, now: Now) -> Lookup {
        match self.target {
            Target::Absent if self.is_valid() => Lookup::Absent,
            Target::Item(handle) if self.is_valid() && self.is_at_live_item(now) => {
                Lookup::Live(handle)
            }
            Target::Bucket | Target::Absent | Target::Item(_) => {
                search_locked(shard, &self.key, now)
            }
        }
    }

    #[inline(always)]
    fn is_at_live_item(&self, now: Now) -> bool {
        let chunk = Chunk::at(self.memory);
        chunk.is_small_item_of(self.key.bytes) && !chunk.has_expired(now)
    }

    /// Returns whether no writer has touched the key since the search began.
    #[inline(always)]
    pub(super) fn is_valid(&self) -> bool {
        (self.directory.versions).validate(self.key.hash.tag(), self.version)
    }
}

#[inline(never)]
fn search_locked(shard: &mut Shard, &key: &Key, now: Now) -> Lookup {
    shard.lookup(key, now)
}

/// Prefetches the items and marks of the bucket's entries that have this tag, except the first. If
/// the first item is another key's, the second search then finds its item in the CPU's cache.
#[cold]
#[inline(never)]
fn load_later_items(directory: &Directory, bucket: Racy, tag: u8) {
    let later = unlocked::tagged(bucket, tag).skip(1);
    for (handle, page, item) in later.filter_map(|it| item_at(directory, it)) {
        (directory.mark_of(page, handle)).inspect(|&mark| prefetch(mark));
        (0..4).for_each(|strides| item.prefetch(strides * u16::from(page.stride())));
    }
}

#[inline(never)]
fn first_beyond_home(directory: &Directory, home: Racy, hash: Hash) -> Option<Handle> {
    unlocked::may_be_beyond(directory, home, hash.tag())
        .then(|| unlocked::search(directory, hash, Some))?
}

#[inline(always)]
fn item_at(directory: &Directory, handle: Handle) -> Option<(Handle, ItemPage, Racy<'_>)> {
    let page = directory.item_page(handle.slot())?;
    Some((handle, page, directory.at(page.offset_of(handle))))
}
