//! Stores an item: chooses its class, makes room, fills a chunk, gives the item a mark, and links
//! it into the index.
//!
//! An item that replaces another in the same class is written over the old chunk, and needs no
//! room. Otherwise `room` frees a chunk first. That can evict or move any item, so no earlier
//! [`Handle`] is valid after a write.
//!
//! Calls that are not inlined get copies of their arguments, such as `ShardWrite { ..self }`.
//! Passing the original's address would force the compiler to keep the original in memory rather
//! than in registers, which would slow the usual paths too.

use crate::clock::Now;
use crate::compress::BlockHeader;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Attributes, LARGE_HEAD_BYTES, MAX_CHUNK_BYTES, NewItem, NewStub};
use crate::store::items::{Items, Removal};
use crate::store::key::{Hash, Key};
use crate::store::rank::{EvictionState, ItemKind, Mark, Tick};
use crate::store::requests::Stored;
use crate::store::room::placement::{MaxWaste, class_for};
use crate::store::room::{NoRoom, Room};
use crate::store::sampling::{report_rewrite, report_write};
use crate::store::slabs::{Upload, blocks_for};
use crate::store::tier::{Patience, Stub};

/// A shard reports the memory that it has given to new items about this many times for each extra
/// tick of the eviction clock.
const REPORTS_PER_TICK: u64 = 4;

/// On whose behalf an item is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Client,
    /// A load from disk or a copy from another server, with the eviction state that the item had in
    /// its old store. The copying thread waits for the lower tier between frames, so the write
    /// itself never waits.
    Copy(EvictionState),
    /// A value that returns to memory from the lower tier. Clients see no change in the item.
    Recache,
    /// A value that is compressed anew, with its item's current mark. The item keeps the age and
    /// the uses in that mark, so the write does not affect eviction.
    Recompression(Mark),
}

impl Writer {
    /// Returns what the write does when the lower tier is behind.
    #[inline(always)]
    pub fn patience(self) -> Patience {
        match self {
            Self::Client | Self::Recache | Self::Recompression(_) => Patience::Waits,
            Self::Copy(_) => Patience::Hurries,
        }
    }
}

/// Counts the memory that a shard has given to new items and has not yet reported to the eviction
/// clock. All shards share that clock, so they report in batches.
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

/// Everything that decides a new item's mark, except the earlier uses of its key.
#[derive(Clone, Copy)]
struct Marker {
    writer: Writer,
    /// The size of the item with its value, even if the value is in the lower tier.
    bytes: usize,
    is_temporary: bool,
    tick: Tick,
}

impl Marker {
    /// Returns the mark for an item that replaces an item with the mark `old`.
    #[inline(always)]
    fn replacing(self, old: Mark) -> Mark {
        self.in_group(ItemKind::group_of(self.bytes), old.state())
    }

    /// Returns the mark for an item whose key has no item at present, and has this count of `uses`.
    #[inline(always)]
    fn with_uses(self, uses: u8) -> Mark {
        let fetched = false;
        self.in_group(
            ItemKind::group_of(self.bytes),
            EvictionState { fetched, uses },
        )
    }

    /// Returns the mark for an item in this size group whose key has had the state `old`. A
    /// client's write keeps the key's count of uses, but makes the item unread.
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

/// Where a write has put its item.
#[derive(Clone, Copy)]
pub struct Placed {
    pub class: ClassId,
    /// The new item, or `None` if it had already expired and so was not stored.
    pub item: Option<Handle>,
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
    /// Stores `new` in place of `old`. If `new` has already expired, this only removes `old`.
    ///
    /// On failure `old` is untouched, unless the search for room has evicted it like any other
    /// item.
    #[inline(always)]
    pub fn item(mut self, key: Key, old: Option<Handle>, new: &NewItem) -> Result<Placed, NoRoom> {
        let marker = self.marker(&new.attributes, new.item_bytes());
        if new.attributes.expiry.has_passed(self.now) {
            self.remove_replaced(key, old, Removal::Deleted);
            self.count(&new.attributes);
            let (class, item) = (self.class_for(new), None);
            return Ok(Placed { class, item });
        }
        let Some(old) = old else {
            let class = match self.writer {
                Writer::Copy(_) => self.room.class_for_copy(self.items, new),
                _ => self.class_for(new),
            };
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
            // The key was cached and stays cached, so only the sample by size needs the event.
            if self.items.common().key_events.wants_hit(key.hash, mark) {
                report_rewrite(self.items, key.hash, old, self.now);
            }
            return Ok(self.conclude(new, class, old));
        }
        let mark = marker.replacing(self.items.slabs().mark(old));
        ShardWrite { ..self }.resize(Key { ..key }, old, &new.copied(), mark)
    }

    #[inline(always)]
    fn class_for(&self, new: &NewItem) -> ClassId {
        class_for(self.items, new, MaxWaste::USUAL)
    }

    /// Replaces `old` with an item of another size or form. The new item takes the same chunk if it
    /// belongs in the same small class.
    #[inline(never)]
    fn resize(
        mut self,
        key: Key,
        old: Handle,
        new: &NewItem,
        mark: Mark,
    ) -> Result<Placed, NoRoom> {
        let class = self.class_for(new);
        if !(self.items).overwrite((key.hash, old), (class, new), mark, self.now) {
            return self.insert(key, Some(old), class, new, mark);
        }
        self.note_write(key, mark);
        Ok(self.conclude(new, class, old))
    }

    /// Makes room for the item and stores it there, which may be in another class than `class`.
    #[inline(always)]
    fn insert(
        mut self,
        key: Key,
        old: Option<Handle>,
        class: ClassId,
        new: &NewItem,
        mark: Mark,
    ) -> Result<Placed, NoRoom> {
        let has_chunk = class != self.items.slabs().classes().large()
            && match self.make_room(class, 1) {
                // The pinned pages of the large class cannot move to this class, but they may have
                // free blocks. So store the item in the large class, unless it is compressed.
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
        let item = self.items.insert_small(key.hash, class, new, mark);
        let taken_bytes = self.items.slabs().classes().chunk_bytes(class);
        self.admissions.add(self.items, taken_bytes, self.now);
        self.note_write(key, mark);
        Ok(self.conclude(new, class, item))
    }

    #[inline(never)]
    fn insert_large(
        mut self,
        key: Key,
        old: Option<Handle>,
        new: &NewItem,
        mark: Mark,
    ) -> Result<Placed, NoRoom> {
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
        Ok(self.conclude(new, class, item))
    }

    /// Appends bytes to a large value without copying the value. Returns `None`, and changes
    /// nothing, if that cannot be done.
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
        // An item that would fit a chunk is in the large class only because no chunk was available.
        // Have the caller copy such an item, since the copy may get a chunk.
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

    /// Stores a complete upload in place of `old`, as [`Self::item`] does for a value in a buffer.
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
        old.inspect(|&old| self.items.slabs().prefetch_for_removal(old));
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

    /// Makes room in the large class, and gives the upload memory for up to `bytes` more of its
    /// value.
    pub fn grow_upload(mut self, upload: &mut Upload, bytes: usize) -> Result<(), NoRoom> {
        let class = self.items.slabs().classes().large();
        self.make_room(class, blocks_for(upload.payload_bytes(bytes)))?;
        self.items.slabs_mut().grow_upload(upload, bytes);
        self.admissions.add(self.items, bytes, self.now);
        Ok(())
    }

    /// Stores a stub. If the key has an item `old`, that item must be a stub for the same value.
    /// `block` is the value's compression header, if the value is compressed.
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

    /// Returns the marker for an item of `bytes` bytes that this write stores.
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

    /// Returns the mark for the new item. A key that returns soon after its eviction gets its old
    /// count of uses back, plus one for the miss that has most likely led to this write.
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
        let (common, hash) = (self.items.common(), key.hash);
        if let Writer::Recompression(_) = self.writer {
            return common.ranking.note_size(mark);
        }
        common.ranking.note_write(hash, mark);
        // The key may have been sampled for the size of an earlier item.
        let is_sampled =
            common.key_events.wants_change(hash, mark) || common.key_events.knows(hash);
        if is_sampled && self.writer != Writer::Recache {
            report_write(self.items, Key { ..key }, self.now);
        }
    }

    /// Removes the item that the write replaces, if there was one. The key is looked up again,
    /// because making room may have moved or evicted `old`.
    #[inline(always)]
    fn remove_replaced(&mut self, key: Key, old: Option<Handle>, reason: Removal) {
        if old.is_some() {
            self.items.remove_key(Key { ..key }, reason, self.now);
        }
    }

    /// Counts a write that has stored `new` as `item`.
    #[inline(always)]
    fn conclude(&mut self, new: &NewItem, class: ClassId, item: Handle) -> Placed {
        self.count(&new.attributes);
        let item = Some(item);
        Placed { class, item }
    }

    #[inline(always)]
    fn count(&mut self, attributes: &Attributes) {
        let is_new = !attributes.hold && matches!(self.writer, Writer::Client | Writer::Copy(_));
        self.items.events().of_shard().items_stored += u64::from(is_new);
    }
}
