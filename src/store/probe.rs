//! The search for a key's item without a lock, in stages. `read` says how they fit together.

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

/// A key on its way to its item.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    key: Key<'a>,
    directory: &'a Directory,
    /// The bucket or the item, as `target` says.
    memory: Racy<'a>,
    /// The mark of the item, once the target is one.
    mark: Option<&'a MarkCell>,
    /// The generation of the index while the target is the bucket, and then the version of the key.
    version: Version,
    target: Target,
    /// The distance between the prefetches that load the item.
    stride: u8,
}

/// What a probe points at.
#[derive(Clone, Copy)]
pub(super) enum Target {
    Bucket,
    Absent,
    /// The first item with the key's tag, which is nearly always the key's.
    Item(Handle, ClassId),
}

impl<'a> Probe<'a> {
    /// Works out where the key's bucket is.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, key: Key<'a>) -> Self {
        let directory = table.directory(table.shard_of(key));
        let version = directory.generation.read();
        Self {
            key,
            directory,
            memory: unlocked::home_bucket(directory, key.hash),
            mark: None,
            stride: 0,
            version,
            target: Target::Bucket,
        }
    }

    /// How far the search has come.
    #[inline(always)]
    pub(super) fn target(&self) -> Target {
        self.target
    }

    /// The mark of the item, if the target is one.
    #[inline(always)]
    pub(super) fn mark(&self) -> Option<&'a MarkCell> {
        self.mark
    }

    /// Whether the search has found nothing, and no writer has touched the key since.
    #[inline(always)]
    pub(super) fn proves_absence(&self) -> bool {
        matches!(self.target, Target::Absent) && self.is_valid()
    }

    /// The bytes of the target.
    #[inline(always)]
    pub(super) fn memory(&self) -> Racy<'a> {
        self.memory
    }

    /// That of the key's shard.
    #[inline(always)]
    pub(super) fn directory(&self) -> &'a Directory {
        self.directory
    }

    /// The key that is being looked for.
    #[inline(always)]
    pub fn key(&self) -> Key<'a> {
        self.key
    }

    /// Starts loading the key's version, its bucket, and the bucket that this overflows into.
    #[inline(always)]
    pub fn load_bucket(&self) {
        prefetch(self.directory.versions.of(self.key.hash.tag()));
        self.memory.prefetch(0);
        self.memory.prefetch(CACHE_LINE_BYTES as u16);
    }

    /// Reads the bucket, and starts loading the item that it leads to. To be called at most once for a
    /// probe, when its bucket has had time to arrive.
    #[inline(always)]
    pub fn load_item(&mut self) {
        if LOCK_FREE {
            self.locate();
            self.memory.prefetch(0);
            prefetch(self.mark_address());
        }
    }

    /// Like [`Self::load_item`] for a read that follows at once, and so has no use for a prefetch.
    #[inline(always)]
    pub fn find_item(&mut self) {
        if LOCK_FREE {
            self.locate();
        }
    }

    /// Like [`Self::load_item`], for a write, which needs the item's lines to itself.
    #[inline(always)]
    pub(super) fn load_item_for_write(&mut self) {
        if LOCK_FREE {
            self.locate();
            let stride = u16::from(self.stride);
            (0..4).for_each(|strides| self.memory.prefetch_for_write(strides * stride));
            prefetch_for_write(self.mark_address());
        }
    }

    #[inline(always)]
    fn mark_address(&self) -> *const MarkCell {
        self.mark.map_or(std::ptr::null(), std::ptr::from_ref)
    }

    /// Starts loading all of a small item. The hardware follows a longer value by itself.
    #[inline(always)]
    pub fn load_value(&self) {
        (0..4).for_each(|strides| self.memory.prefetch(strides * u16::from(self.stride)));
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

    /// Aims at the first item with the key's tag.
    #[inline(always)]
    fn locate(&mut self) {
        self.note_version();
        let handle = unlocked::first_tagged(self.memory, self.key.hash.tag())
            .or_else(|| first_beyond_home(self.directory, self.memory, self.key.hash));
        self.aim_at(handle.and_then(|it| item_at(self.directory, it)));
    }

    #[inline(always)]
    fn aim_at(&mut self, found: Option<(Handle, ItemPage, Racy<'a>)>) {
        let Some((handle, page, item)) = found else {
            self.target = Target::Absent;
            return;
        };
        (self.memory, self.target) = (item, Target::Item(handle, page.class()));
        (self.stride, self.mark) = (page.stride(), self.directory.mark_of(page, handle));
    }

    /// Finds the very item that has the key, with no thought of prefetching.
    pub(super) fn search(&mut self) {
        let (directory, key) = (self.directory, self.key);
        let has_key = |handle| {
            // The key of a large item, a stub or a hold is left for the lock's holder to compare.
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

    /// What the key has, for the holder of its shard's lock. The search is spared if nothing has
    /// changed since the probe was located.
    #[inline(always)]
    pub(super) fn lookup(&self, shard: &mut Shard, now: Now) -> Lookup {
        match self.target {
            Target::Absent if self.is_valid() => Lookup::Absent,
            Target::Item(handle, _) if self.is_valid() && self.is_at_live_item(now) => {
                Lookup::Live(handle)
            }
            Target::Bucket | Target::Absent | Target::Item(..) => {
                search_locked(shard, &self.key, now)
            }
        }
    }

    #[inline(always)]
    fn is_at_live_item(&self, now: Now) -> bool {
        let chunk = Chunk::at(self.memory);
        chunk.is_small_item_of(self.key.bytes) && !chunk.has_expired(now)
    }

    /// Whether no writer has touched the key since the search began.
    #[inline(always)]
    pub(super) fn is_valid(&self) -> bool {
        (self.directory.versions).validate(self.key.hash.tag(), self.version)
    }
}

#[inline(never)]
fn search_locked(shard: &mut Shard, &key: &Key, now: Now) -> Lookup {
    shard.lookup(key, now)
}

#[inline(never)]
fn first_beyond_home(directory: &Directory, home: Racy, hash: Hash) -> Option<Handle> {
    unlocked::may_be_beyond(directory, home).then(|| unlocked::search(directory, hash, Some))?
}

#[inline(always)]
fn item_at(directory: &Directory, handle: Handle) -> Option<(Handle, ItemPage, Racy<'_>)> {
    let page = directory.item_page(handle.slot())?;
    Some((handle, page, directory.at(page.offset_of(handle))))
}
