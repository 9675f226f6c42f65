//! The search for a key's item without a lock, in stages. `read` says how they fit together.

use super::arena::{CACHE_LINE_BYTES, prefetch, prefetch_for_write};
use super::classes::ClassId;
use super::handle::Handle;
use super::index::unlocked;
use super::item::Chunk;
use super::key::{Hash, Key};
use super::racy::{Directory, ItemPage, LOCK_FREE, MarkCell, Racy, Version};
use super::shard::Shard;
use super::table::ShardTable;

/// A key on its way to its item.
#[derive(Clone, Copy)]
pub struct Probe<'a> {
    key: Key<'a>,
    directory: &'a Directory,
    /// The bucket or the item, as `target` says.
    memory: Racy<'a>,
    /// The mark of the item, once the target is one.
    mark: Option<&'a MarkCell>,
    version: Version,
    target: Target,
    /// The distance between the prefetches that load the item.
    stride: u8,
    writes: bool,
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
    /// Notes the key's version, and works out where its bucket is.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, key: Key<'a>) -> Self {
        let directory = table.directory(table.shard_of(key));
        let version = directory.versions.read(key.hash.tag());
        Self {
            key,
            directory,
            memory: unlocked::home_bucket(directory, key.hash),
            mark: None,
            stride: 0,
            writes: false,
            version,
            target: Target::Bucket,
        }
    }

    /// The key, for a cold call that should not make the hot path copy it.
    #[inline(always)]
    pub(super) fn key_ref(&self) -> &Key<'a> {
        &self.key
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

    /// Says that a write will follow, which needs the item and its shard's lock to itself.
    #[inline(always)]
    pub fn for_write(self) -> Self {
        let writes = true;
        Self { writes, ..self }
    }

    /// Starts loading the bucket, and the one that it overflows into.
    #[inline(always)]
    pub fn load_bucket(&self) {
        self.memory.prefetch(0);
        self.memory.prefetch(CACHE_LINE_BYTES as u16);
    }

    /// Reads the bucket, and starts loading the item that it leads to.
    #[inline(always)]
    pub(super) fn load_item(&mut self, table: &ShardTable) {
        debug_assert!(matches!(self.target, Target::Bucket));
        if !LOCK_FREE {
            return;
        }
        self.locate();
        if self.writes {
            let stride = u16::from(self.stride);
            (0..4).for_each(|strides| self.memory.prefetch_for_write(strides * stride));
            prefetch_for_write(self.mark_address());
            table.prefetch_lock(self.key);
        } else {
            self.memory.prefetch(0);
            prefetch(self.mark_address());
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
    fn locate(&mut self) {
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
        let has_key = |handle| {
            // The key of a large item, a stub or a hold is left for the lock's holder to compare.
            item_at(self.directory, handle).filter(|&(_, _, item)| {
                let chunk = Chunk::at(item);
                !chunk.is_small() || chunk.is_small_item_of(self.key.bytes)
            })
        };
        if LOCK_FREE {
            self.aim_at(unlocked::search(self.directory, self.key.hash, has_key));
        }
    }

    /// The key's item, for the holder of its shard's lock. The search is spared if nothing has
    /// changed since the probe was located.
    #[inline(always)]
    pub(super) fn find(&self, shard: &Shard) -> Option<Handle> {
        match self.target {
            Target::Absent if self.is_valid() => None,
            Target::Item(handle, _) if self.is_valid() && self.is_at_key() => Some(handle),
            Target::Bucket | Target::Absent | Target::Item(..) => shard.find(self.key),
        }
    }

    #[inline(always)]
    fn is_at_key(&self) -> bool {
        Chunk::at(self.memory).is_small_item_of(self.key.bytes)
    }

    /// Whether no writer has touched the key since the search began.
    #[inline(always)]
    pub(super) fn is_valid(&self) -> bool {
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
    Some((handle, page, directory.at(page.offset_of(handle))))
}
