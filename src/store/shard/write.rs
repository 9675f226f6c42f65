//! Storing an item: choose its class, make room, fill a chunk, give it a mark, and link it.
//!
//! Making room can evict or move any item, so no [`Handle`] survives a write.

use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Attributes, LARGE_HEAD_BYTES, NewItem, NewStub};
use crate::store::items::{Items, Removal};
use crate::store::key::{Hash, Key};
use crate::store::rank::{EvictionState, Kind, Mark};
use crate::store::room::placement::class_for;
use crate::store::room::{NoRoom, Room};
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
}

impl Writer {
    /// What the write does when the lower tier is behind.
    #[inline(always)]
    pub fn patience(self) -> Patience {
        match self {
            Self::Client | Self::Recache => Patience::Waits,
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

/// One write to a shard, from [`Shard::write`](super::Shard::write).
pub struct Write<'a> {
    pub(super) items: &'a mut Items,
    pub(super) room: &'a mut Room,
    pub(super) admissions: &'a mut Admissions,
    pub(super) writer: Writer,
    pub(super) now: Now,
}

impl Write<'_> {
    /// Stores `new` in place of `old`, and returns its class. On failure `old` is untouched, unless it
    /// was evicted like any other item.
    #[inline(always)]
    pub fn item(mut self, key: Key, old: Option<Handle>, new: &NewItem) -> Result<ClassId, NoRoom> {
        let (items, bytes) = (&mut *self.items, new.item_bytes());
        let mut class = class_for(items, bytes);
        let fits_in_place = |&old: &Handle| {
            items.slabs().class_of(old) == class && class != items.slabs().classes().large()
        };
        if new.attributes.expiry.has_passed(self.now) {
            if let Some(old) = old {
                items.remove(key.hash, old, Removal::Deleted, self.now);
            }
        } else if let Some(old) = old.filter(fits_in_place) {
            let state = self.state(key.hash, class, Some(old));
            let mark = self.mark(key.hash, state, &new.attributes, bytes);
            self.items.overwrite(key.hash, old, new, mark, self.now);
        } else {
            class = self.insert(key, old, class, new)?;
        }
        self.count(&new.attributes);
        Ok(class)
    }

    /// Returns the class that the item has gone to.
    #[inline(never)]
    fn insert(
        &mut self,
        key: Key,
        old: Option<Handle>,
        mut class: ClassId,
        new: &NewItem,
    ) -> Result<ClassId, NoRoom> {
        let (state, large) = (
            self.state(key.hash, class, old),
            self.items.slabs().classes().large(),
        );
        if old.is_none() {
            self.room.make_in_index(self.items, class, self.now)?;
        }
        if class != large {
            match self.make_room(class, 1) {
                // Pinned pages cannot go to another class, but the rest of their room can be used.
                Err(NoRoom::Starved(_)) if self.items.slabs().has_pinned_pages() => class = large,
                outcome => outcome?,
            }
        }
        let large_bytes = LARGE_HEAD_BYTES + new.value.len();
        if class == large {
            self.make_room(class, blocks_for(large_bytes))?;
        }
        self.remove_replaced(key, old);
        let slabs = self.items.slabs_mut();
        let (item, taken_bytes) = if class == large {
            let item = slabs.allocate_large(new.value);
            (slabs.chunk_mut(item)).write_head(new.key, &new.attributes, new.value.len());
            (item, large_bytes)
        } else {
            let item = slabs.allocate(class);
            slabs.chunk_mut(item).write_small(new);
            (item, slabs.classes().chunk_bytes(class))
        };
        self.admissions.add(self.items, taken_bytes, self.now);
        let mark = self.mark(key.hash, state, &new.attributes, new.item_bytes());
        self.items.link(key.hash, item, mark);
        Ok(class)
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
        let state = self.state(key.hash, class, old);
        if old.is_none() {
            self.room.make_in_index(self.items, class, self.now)?;
        }
        self.remove_replaced(key, old);
        let slabs = self.items.slabs_mut();
        if attributes.expiry.has_passed(self.now) {
            slabs.cancel_upload(upload);
        } else {
            let item = slabs.finish_upload(upload);
            slabs.chunk_mut(item).write_head(key.bytes, attributes, len);
            let bytes = slabs.chunk(item).item_bytes();
            let mark = self.mark(key.hash, state, attributes, bytes);
            self.items.link(key.hash, item, mark);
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

    /// Stores a stub in place of `old`, which must be a stub with the same value if there is one.
    pub fn stub(mut self, key: Key, old: Option<Handle>, attributes: &Attributes, stub: Stub) {
        let state = self.state(key.hash, self.items.slabs().classes().large(), old);
        let bytes = attributes.header_bytes() + key.bytes.len() + stub.value_len;
        let stub = NewStub::new(
            key.bytes,
            attributes,
            stub,
            self.mark(key.hash, state, attributes, bytes),
        );
        self.room.store_stub(self.items, old, stub, self.now);
    }

    #[inline(always)]
    fn make_room(&mut self, class: ClassId, chunks: usize) -> Result<(), NoRoom> {
        (self.room).make(self.items, class, chunks, self.writer.patience(), self.now)
    }

    /// What the new item inherits. A key keeps its uses through a write, and a key that returns after
    /// its eviction gains one, for the miss that has most likely led to this write.
    #[inline(always)]
    fn state(&mut self, hash: Hash, class: ClassId, old: Option<Handle>) -> EvictionState {
        let uses = match (
            self.writer,
            old.map(|old| self.items.slabs().mark(old).state()),
        ) {
            (Writer::Copy(state), _) | (Writer::Recache, Some(state)) => return state,
            (_, Some(state)) => state.uses,
            (_, None) => match self.items.index_mut().recall(hash) {
                Some(uses) => {
                    self.items.events().of_class(class).moves_to_warm += 1;
                    uses + 1
                }
                None => 0,
            },
        };
        EvictionState {
            fetched: false,
            uses,
        }
    }

    /// The mark of an item of so many bytes that is stored now.
    #[inline(always)]
    fn mark(
        &self,
        hash: Hash,
        state: EvictionState,
        attributes: &Attributes,
        bytes: usize,
    ) -> Mark {
        let ranking = &self.items.common().ranking;
        let is_temporary = attributes.hold || self.items.is_temporary(attributes.expiry, self.now);
        let tick = ranking.tick(self.now);
        let mark = Mark::new(Kind::new(Kind::group_of(bytes), state), is_temporary, tick);
        ranking.note_write(hash, mark, tick);
        mark
    }

    /// Making room may have moved or evicted what was `old`.
    #[inline(always)]
    fn remove_replaced(&mut self, key: Key, old: Option<Handle>) {
        if let Some(old) = old.and_then(|_| self.items.find(key)) {
            self.items
                .remove(key.hash, old, Removal::Replaced, self.now);
        }
    }

    #[inline(always)]
    fn count(&mut self, attributes: &Attributes) {
        let is_new = !attributes.hold && !matches!(self.writer, Writer::Recache);
        self.items.events().of_shard().items_stored += u64::from(is_new);
    }
}
