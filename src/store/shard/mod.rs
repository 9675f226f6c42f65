//! One shard: a complete small cache, which only the holder of the shard's lock changes.
//!
//! | part | owns |
//! | --- | --- |
//! | `Items` | the index, the slabs with their marks, and the totals over the items |
//! | `Room` | eviction, page moves and the sweep of expired items |
//! | `cas` | the sequence of CAS values |
//!
//! `Room` works on `Items`, and `Items` knows nothing of `Room`. The `write` module uses both to
//! store an item. Commands reach them only through the methods of [`Shard`].

mod cas;
mod write;

use std::sync::Arc;

use self::cas::CasSequence;
use self::write::{Admissions, ShardWrite};
pub use self::write::{Placed, Writer};
use super::arena::Page;
use super::common::SharedState;
use super::handle::Handle;
use super::item::{Attributes, NewItem};
use super::items::{Items, Lookup, Removal};
use super::key::{Hash, Key};
use super::key_events::Happening;
use super::racy::Directory;
use super::requests::WriteError;
use super::room::{NoRoom, Room};
use super::slabs::{Pinned, Upload};
use super::tier::Location;
use super::value::Item;
use crate::clock::{Expiry, Now};
use crate::compress::{Compressed, Damaged};

/// A shard keeps a scratch buffer of up to this size between commands.
const KEPT_SCRATCH_BYTES: usize = 16 << 10;

/// Why a write to a shard has failed. After `NoRoom`, the shard table may borrow a page and run the
/// write again.
pub enum ShardError {
    Refused(WriteError),
    NoRoom(NoRoom),
}

impl From<WriteError> for ShardError {
    fn from(error: WriteError) -> Self {
        Self::Refused(error)
    }
}

/// An item whose value is damaged has been removed, so the write finds no item under its key.
impl From<Damaged> for ShardError {
    fn from(_: Damaged) -> Self {
        Self::Refused(WriteError::NotFound)
    }
}

impl From<NoRoom> for ShardError {
    fn from(no_room: NoRoom) -> Self {
        Self::NoRoom(no_room)
    }
}

/// The number of flushes that a shard has been through.
///
/// Shards carry out a delayed flush one by one, and each reports it to the observer. The first
/// report stands for all shards. The observer ignores any later change from a shard that is still
/// in an earlier epoch, because that shard is about to drop its items.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlushEpoch(u64);

impl FlushEpoch {
    /// The epoch of a change that the observer must record whatever flushes it has seen, such as a
    /// change that concerns every shard.
    pub const ANY: Self = Self(u64::MAX);
}

/// The items of one part of the hash range, and the memory that they use.
pub struct Shard {
    items: Items,
    room: Room,
    admissions: Admissions,
    cas: CasSequence,
    directory: Arc<Directory>,
    flush_epoch: FlushEpoch,
    /// A buffer that holds a copy of a value while a command rewrites that value.
    scratch: Vec<u8>,
}

/// The operations of a command on its key.
impl Shard {
    /// Returns the key's item or delete hold, even if it has expired.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<Handle> {
        self.items.find(key)
    }

    /// Looks the key up, and removes its item if the item has expired.
    #[inline(always)]
    pub fn lookup(&mut self, key: Key, now: Now) -> Lookup {
        self.items.classify(self.find(key), now)
    }

    /// Returns the key's item or delete hold, unless it has expired. This neither counts as a use
    /// of the item nor removes an expired item.
    #[inline]
    pub fn peek(&self, key: Key, now: Now) -> Option<Item<'_>> {
        (self.find(key).map(|item| self.get(item))).filter(|item| !item.has_expired(now))
    }

    /// Returns a view of the item with this handle.
    #[inline(always)]
    pub fn get(&self, item: Handle) -> Item<'_> {
        self.items.get(item)
    }

    /// Tells the ranking that a client has asked for the key. `found` is the key's item, or `None`
    /// after a miss.
    #[inline]
    pub fn note_use(&mut self, key: Key, found: Option<Handle>, now: Now) {
        let ranking = &self.common().ranking;
        match found {
            Some(item) => self.items.note_hit(key.hash, item, now),
            None => ranking.note_miss(key.hash, ranking.tick(now)),
        }
    }

    /// Records whether a client holds the lease on the item.
    pub fn set_leased(&mut self, key: Key, item: Handle, leased: bool) {
        self.items.set_leased(key.hash, item, leased);
    }

    /// Gives the item a new expiry.
    pub fn set_expiry(&mut self, key: Key, item: Handle, expiry: Expiry, now: Now) {
        self.items.set_expiry(key.hash, item, expiry, now);
    }

    /// Points a stub at another copy of its value.
    pub fn move_stub(&mut self, key: Key, item: Handle, to: Location) {
        self.items.move_stub(key.hash, item, to);
    }

    /// Takes an item out of memory.
    pub fn remove(&mut self, item: Handle, reason: Removal, now: Now) {
        self.items
            .remove(self.items.hash_of(item), item, reason, now);
    }

    /// Begins a write. Each method of the result stores one kind of item.
    #[inline(always)]
    pub fn write(&mut self, writer: Writer, now: Now) -> ShardWrite<'_> {
        ShardWrite {
            items: &mut self.items,
            room: &mut self.room,
            admissions: &mut self.admissions,
            writer,
            now,
        }
    }

    /// Returns the shard's source of CAS values.
    #[inline(always)]
    pub fn cas(&mut self) -> &mut CasSequence {
        &mut self.cas
    }

    /// Frees whatever memory the upload has.
    pub fn cancel_upload(&mut self, upload: &mut Upload) {
        self.items.slabs_mut().cancel_upload(upload);
    }

    /// Pins a large item's value, which then stays in place and unchanged until [`Self::unpin`].
    pub fn pin(&mut self, item: Handle) -> Pinned {
        self.items.slabs_mut().pin(item)
    }

    /// Releases a pinned value. The value is freed if its item has gone and this was its last
    /// reader.
    pub fn unpin(&mut self, value: Pinned) {
        self.items.slabs_mut().unpin(value);
    }

    /// Runs `then` on a buffer that holds `before`, the item's uncompressed value and `after`. If
    /// the value cannot be decompressed, the item is removed and the call fails.
    pub fn with_value<T>(
        &mut self,
        item: Handle,
        (before, after): (&[u8], &[u8]),
        now: Now,
        then: impl FnOnce(&mut Self, &[u8]) -> T,
    ) -> Result<T, Damaged> {
        let mut value = std::mem::take(&mut self.scratch);
        value.clear();
        value.reserve_exact(before.len() + self.get(item).value_len() + after.len());
        value.extend_from_slice(before);
        (self.get(item).copy_value(&mut value))
            .inspect_err(|_| self.remove(item, Removal::Lost, now))?;
        value.extend_from_slice(after);
        let result = then(self, &value);
        if value.capacity() <= KEPT_SCRATCH_BYTES {
            self.scratch = value;
        }
        Ok(result)
    }

    /// Returns whether the compressed value can be stored for this key. The dictionaries must not
    /// have changed since the value was compressed, and the item must fit a small class. Otherwise
    /// the caller must store the value uncompressed.
    pub fn accepts(&self, key: Key, attributes: &Attributes, compressed: Compressed) -> bool {
        let bytes = NewItem::compressed(key.bytes, *attributes, compressed.block()).item_bytes();
        let classes = &self.common().classes;
        self.common().dictionaries.is_latest(compressed.new)
            && classes.for_size(bytes) != classes.large()
    }
}

/// The shard as a whole.
impl Shard {
    /// Creates an empty shard. `starter` is the memory for the smallest table of its index.
    pub fn new(
        number: usize,
        common: Arc<SharedState>,
        starter: Page,
        directory: Arc<Directory>,
    ) -> Self {
        Self {
            cas: CasSequence::new(number, common.shards, common.options.cas),
            items: Items::new(number, common, starter, &directory),
            room: Room::default(),
            admissions: Admissions::default(),
            directory,
            flush_epoch: FlushEpoch::default(),
            scratch: Vec::new(),
        }
    }

    /// Returns the state that all shards share.
    #[inline(always)]
    pub fn common(&self) -> &SharedState {
        self.items.common()
    }

    /// Returns the shard's items, for walks and reports.
    #[inline(always)]
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// Returns the shard's room together with its items. This is for upkeep, for moving pages
    /// between shards, and for an operator's commands.
    pub fn room(&mut self) -> (&mut Room, &mut Items) {
        (&mut self.room, &mut self.items)
    }

    /// Lets readers without the lock see what has been changed under the lock (rule 3 in `racy`).
    #[inline(always)]
    pub fn end_changes(&mut self) {
        self.items.index_mut().end_changes();
    }

    /// Returns the time at which a delayed flush is due, or `Expiry::NEVER`.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        self.directory.flush_at()
    }

    /// Sets the time of the delayed flush, in place of any earlier delayed flush.
    pub fn set_flush_at(&mut self, when: Expiry) {
        self.items.index_mut().begin_change_of_all();
        self.directory.set_flush_at(when);
    }

    /// Takes the page out of the slot, if the slot has a page and nothing in that page is in use.
    pub fn take_empty_page(&mut self, slot: usize) -> Option<Page> {
        self.items.slabs_mut().take_empty_page(slot)
    }

    /// Drops every item at once, and cancels a delayed flush.
    pub fn flush(&mut self, now: Now) {
        // Every shard takes part in every flush, so only shard 0 reports the flush as a key event.
        if self.items.shard() == 0 {
            (self.common().key_events).report(Hash::default(), Happening::Flushed, now);
        }
        self.set_flush_at(Expiry::NEVER);
        self.room.clear(&mut self.items);
    }

    /// Returns the number of flushes that this shard has reported to the observer.
    pub fn flush_epoch(&self) -> FlushEpoch {
        self.flush_epoch
    }

    /// Counts a flush that is about to be reported.
    pub fn advance_flush_epoch(&mut self) {
        self.flush_epoch.0 += 1;
    }
}
