//! Storing an item: choose its class, make room, fill a chunk, give it a mark, and link it.
//!
//! Making room can evict or move any item, so no [`Handle`] survives a write.
//!
//! The calls that are not inlined get copies of their arguments, such as `Write { ..self }`. A value whose
//! address is passed on must stay in memory, and that would slow the usual paths too.

use crate::clock::Now;
use crate::compress::BlockHeader;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Attributes, LARGE_HEAD_BYTES, MAX_CHUNK_BYTES, NewItem, NewStub};
use crate::store::items::{Items, Removal};
use crate::store::key::{Hash, Key};
use crate::store::rank::{EvictionState, ItemKind, Mark, Tick};
use crate::store::requests::Stored;
use crate::store::room::placement::{class_for, class_for_compressed};
use crate::store::room::{NoRoom, Room};
use crate::store::sampling::report_write;
use crate::store::slabs::{Upload, blocks_for};
use crate::store::tier::{Patience, Stub};

/// A shard tells the clock of the memory that it has given out so many times in each tick.
const REPORTS_PER_TICK: u64 = 4;

/// On whose behalf an item is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Client,
    /// A load or a replica, with the state that the item had in its old store. Its thread waits for
    /// the lower tier between frames, and not during a write.
    Copy(EvictionState),
    /// A value that returns from the lower tier. To clients, the item stays as it is.
    Recache,
    /// A value that is compressed anew, with the mark that its item has. Eviction sees no use in that.
    Recompression(Mark),
}

impl Writer {
    /// What the write does when the lower tier is behind.
    #[inline(always)]
    pub fn patience(self) -> Patience {
        match self {
            Self::Client | Self::Recache | Self::Recompression(_) => Patience::Waits,
            Self::Copy(_) => Patience::Hurries,
        }
    }
}

/// The memory that a shard has given to new items, and has yet to tell the clock of.
#[derive(Default)]
pub struct Admissions {
    bytes: u64,
    report_at_bytes: u64,
}

impl Admissions {
    #[inline(always)]
    fn add(&mut self, items: &Items, bytes: usize, now: Now) {
        self.bytes += bytes as u64;
        if self.bytes >= self.report_at_bytes {
            self.report(items, now);
        }
    }

    #[cold]
    fn report(&mut self, items: &Items, now: Now) {
        let common = items.common();
        common
            .ranking
            .note_admissions(std::mem::take(&mut self.bytes), now);
        self.report_at_bytes =
            common.ranking.tick_bytes() / (REPORTS_PER_TICK * common.shards as u64);
    }
}

/// All that the mark of a new item depends on, but for the key's earlier uses.
#[derive(Clone, Copy)]
struct Marker {
    writer: Writer,
    /// The size of the item, wherever its value is.
    bytes: usize,
    is_temporary: bool,
    tick: Tick,
}

impl Marker {
    /// The mark of an item that replaces one with the mark `old`.
    #[inline(always)]
    fn replacing(self, old: Mark) -> Mark {
        self.in_group(ItemKind::group_of(self.bytes), old.state())
    }

    /// The mark of an item whose key has had no item, and has been used so often.
    #[inline(always)]
    fn with_uses(self, uses: u8) -> Mark {
        let fetched = false;
        self.in_group(
            ItemKind::group_of(self.bytes),
            EvictionState { fetched, uses },
        )
    }

    /// A key keeps its uses through a write.
    #[inline(always)]
    fn in_group(self, group: usize, old: EvictionState) -> Mark {
        let state = match self.writer {
            Writer::Client => EvictionState {
                fetched: false,
                ..old
            },
            Writer::Copy(state) => state,
            Writer::Recache | Writer::Recompression(_) => old,
        };
        Mark::new(ItemKind::new(group, state), self.is_temporary, self.tick)
    }
}

/// One write to a shard, from [`Shard::write`](super::Shard::write).
pub struct ShardWrite<'a> {
    pub(super) items: &'a mut Items,
    pub(super) room: &'a mut Room,
    pub(super) admissions: &'a mut Admissions,
    pub(super) writer: Writer,
    pub(super) now: Now,
}

impl ShardWrite<'_> {
    /// Stores `new` in place of `old`, and returns its class. On failure `old` is untouched, unless it
    /// was evicted like any other item.
    #[inline(always)]
    pub fn item(mut self, key: Key, old: Option<Handle>, new: &NewItem) -> Result<ClassId, NoRoom> {
        let marker = self.marker(&new.attributes, new.item_bytes());
        if new.attributes.expiry.has_passed(self.now) {
            self.remove_replaced(key, old, Removal::Deleted);
            self.count(&new.attributes);
            return Ok(self.class_for(new));
        }
        let Some(old) = old else {
            let class = self.class_for(new);
            let mark = self.mark(key.hash, class, None, marker);
            self.room.make_in_index(self.items, class, self.now)?;
            return self.insert(key, None, class, new, mark);
        };
        if let Some((class, mark)) = (self.items).rewrite(
            key.hash,
            old,
            new,
            #[inline(always)]
            move |old| marker.in_group(old.group(), old.state()),
        ) {
            if self.items.common().key_events.wants_change(key.hash, mark) {
                report_write(self.items, Key { ..key }, self.now);
            }
            self.count(&new.attributes);
            return Ok(class);
        }
        let mark = marker.replacing(self.items.slabs().mark(old));
        ShardWrite { ..self }.resize(Key { ..key }, old, &new.copied(), mark)
    }

    #[inline(always)]
    fn class_for(&self, new: &NewItem) -> ClassId {
        match new.block {
            None => class_for(self.items, new.item_bytes()),
            Some(_) => class_for_compressed(self.items, new.item_bytes()),
        }
    }

    /// Replaces an item with one of another size: in the same chunk if that is the right one.
    #[inline(never)]
    fn resize(
        mut self,
        key: Key,
        old: Handle,
        new: &NewItem,
        mark: Mark,
    ) -> Result<ClassId, NoRoom> {
        let class = self.class_for(new);
        if !(self.items).overwrite((key.hash, old), (class, new), mark, self.now) {
            return self.insert(key, Some(old), class, new, mark);
        }
        self.note_write(key, mark);
        self.count(&new.attributes);
        Ok(class)
    }

    /// Stores the item in new memory, and returns the class that the item has gone to.
    #[inline(always)]
    fn insert(
        mut self,
        key: Key,
        old: Option<Handle>,
        class: ClassId,
        new: &NewItem,
        mark: Mark,
    ) -> Result<ClassId, NoRoom> {
        let has_chunk = class != self.items.slabs().classes().large()
            && match self.make_room(class, 1) {
                // Pinned pages cannot go to another class, but the rest of their room can be used.
                Err(NoRoom::Starved(_))
                    if self.items.slabs().has_pinned_pages() && new.block.is_none() =>
                {
                    false
                }
                outcome => outcome.map(|()| true)?,
            };
        if !has_chunk {
            return ShardWrite { ..self }.insert_large(Key { ..key }, old, &new.copied(), mark);
        }
        self.remove_replaced(key, old, Removal::Replaced);
        self.items.insert_small(key.hash, class, new, mark);
        let taken_bytes = self.items.slabs().classes().chunk_bytes(class);
        self.admissions.add(self.items, taken_bytes, self.now);
        self.note_write(key, mark);
        self.count(&new.attributes);
        Ok(class)
    }

    #[inline(never)]
    fn insert_large(
        mut self,
        key: Key,
        old: Option<Handle>,
        new: &NewItem,
        mark: Mark,
    ) -> Result<ClassId, NoRoom> {
        let (class, bytes) = (
            self.items.slabs().classes().large(),
            LARGE_HEAD_BYTES + new.value.len(),
        );
        self.make_room(class, blocks_for(bytes))?;
        self.remove_replaced(key, old, Removal::Replaced);
        let slabs = self.items.slabs_mut();
        let item = slabs.allocate_large(new.value);
        (slabs.chunk_mut(item)).write_head(new.key, &new.attributes, new.value.len());
        self.items.link(key.hash, item, mark);
        self.admissions.add(self.items, bytes, self.now);
        self.note_write(key, mark);
        self.count(&new.attributes);
        Ok(class)
    }

    /// Adds bytes to the end of a large value where the value lies. `None` if that cannot be done, and
    /// then nothing has changed.
    pub fn append_in_place(
        mut self,
        key: Key,
        item: Handle,
        attributes: &Attributes,
        added: &[u8],
    ) -> Option<Stored> {
        let old = self.items.get(item);
        let (class, value_len) = (old.class(), old.value_len() + added.len());
        let bytes = attributes.header_bytes() + key.bytes.len() + value_len;
        let mark = self.marker(attributes, bytes).replacing(old.mark());
        // A shorter value is in extents only for want of a chunk, and a copy may find it one.
        if bytes <= MAX_CHUNK_BYTES || !self.items.append(key, item, (attributes, added), mark) {
            return None;
        }
        self.admissions.add(self.items, added.len(), self.now);
        self.note_write(key, mark);
        self.count(attributes);
        let cas = attributes.cas;
        Some(Stored {
            cas,
            value_len,
            class,
        })
    }

    /// Stores a complete upload in place of `old`, as [`Self::item`] does a value in a buffer.
    pub fn upload(
        mut self,
        key: Key,
        old: Option<Handle>,
        attributes: &Attributes,
        upload: &mut Upload,
    ) -> Result<ClassId, NoRoom> {
        let (class, len) = (self.items.slabs().classes().large(), upload.value_len());
        let marker = self.marker(
            attributes,
            attributes.header_bytes() + key.bytes.len() + len,
        );
        let mark = self.mark(key.hash, class, old, marker);
        if old.is_none() {
            self.room.make_in_index(self.items, class, self.now)?;
        }
        self.remove_replaced(key, old, Removal::Replaced);
        let slabs = self.items.slabs_mut();
        if attributes.expiry.has_passed(self.now) {
            slabs.cancel_upload(upload);
        } else {
            let item = slabs.finish_upload(upload);
            slabs.chunk_mut(item).write_head(key.bytes, attributes, len);
            self.items.link(key.hash, item, mark);
            self.note_write(key, mark);
        }
        self.count(attributes);
        Ok(class)
    }

    /// Gives the upload memory for up to `bytes` more.
    pub fn grow_upload(mut self, upload: &mut Upload, bytes: usize) -> Result<(), NoRoom> {
        let class = self.items.slabs().classes().large();
        self.make_room(class, blocks_for(upload.payload_bytes(bytes)))?;
        self.items.slabs_mut().grow_upload(upload, bytes);
        self.admissions.add(self.items, bytes, self.now);
        Ok(())
    }

    /// Stores a stub in place of `old`, which must be a stub with the same value if there is one. `block` is
    /// given if the value is compressed.
    pub fn stub(
        mut self,
        key: Key,
        old: Option<Handle>,
        attributes: &Attributes,
        (stub, block): (Stub, Option<BlockHeader>),
    ) {
        self.items.count_block(block.filter(|_| old.is_none()));
        let bytes = attributes.header_bytes() + key.bytes.len() + stub.value_len;
        let (class, marker) = (
            self.items.slabs().classes().large(),
            self.marker(attributes, bytes),
        );
        let mark = self.mark(key.hash, class, old, marker);
        let stub = NewStub::new(key.bytes, attributes, (stub, block), mark);
        self.room.store_stub(self.items, old, stub, self.now);
        self.note_write(key, mark);
    }

    #[inline(always)]
    fn make_room(&mut self, class: ClassId, chunks: usize) -> Result<(), NoRoom> {
        (self.room).make(self.items, class, chunks, self.writer.patience(), self.now)
    }

    /// For an item of so many bytes that is stored now.
    #[inline(always)]
    fn marker(&self, attributes: &Attributes, bytes: usize) -> Marker {
        let (is_temporary, tick) = match self.writer {
            Writer::Recompression(old) => (old.is_temporary(), old.tick()),
            Writer::Client | Writer::Copy(_) | Writer::Recache => (
                attributes.hold || self.items.is_temporary(attributes.expiry, self.now),
                self.items.common().ranking.tick(self.now),
            ),
        };
        Marker {
            writer: self.writer,
            bytes,
            is_temporary,
            tick,
        }
    }

    /// The mark of the new item. A key that returns after its eviction gains a use, for the miss that has
    /// most likely led to this write.
    #[inline(always)]
    fn mark(&mut self, hash: Hash, class: ClassId, old: Option<Handle>, marker: Marker) -> Mark {
        if let Some(old) = old {
            return marker.replacing(self.items.slabs().mark(old));
        }
        let is_copy = matches!(self.writer, Writer::Copy(_));
        match self.items.index_mut().recall(hash).filter(|_| !is_copy) {
            Some(uses) => {
                self.items.events().of_class(class).moves_to_warm += 1;
                marker.with_uses(uses + 1)
            }
            None => marker.with_uses(0),
        }
    }

    #[inline(always)]
    fn note_write(&self, key: Key, mark: Mark) {
        if let Writer::Recompression(_) = self.writer {
            return;
        }
        let (common, hash) = (self.items.common(), key.hash);
        common.ranking.note_write(hash, mark);
        // The key may have been sampled for the size of an earlier item.
        let is_sampled =
            common.key_events.wants_change(hash, mark) || common.key_events.knows(hash);
        if is_sampled && self.writer != Writer::Recache {
            report_write(self.items, Key { ..key }, self.now);
        }
    }

    /// Making room may have moved or evicted what was `old`.
    #[inline(always)]
    fn remove_replaced(&mut self, key: Key, old: Option<Handle>, reason: Removal) {
        if old.is_some() {
            self.items.remove_key(Key { ..key }, reason, self.now);
        }
    }

    #[inline(always)]
    fn count(&mut self, attributes: &Attributes) {
        let is_new = !attributes.hold && matches!(self.writer, Writer::Client | Writer::Copy(_));
        self.items.events().of_shard().items_stored += u64::from(is_new);
    }
}
