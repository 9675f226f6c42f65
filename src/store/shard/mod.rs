//! One shard: a whole small cache, which its lock makes single-threaded.
//!
//! | part | owns |
//! | --- | --- |
//! | `Items` | the index, the slabs with their marks, and the counts that follow them |
//! | `Room` | eviction, page moves and the sweep of expired items |
//! | `cas` | the sequence of CAS values |
//!
//! The room works on the items, and the items know nothing of it. A `write` uses both. Commands see
//! neither, but only the methods of [`Shard`].

mod cas;
mod write;

use std::sync::Arc;

use self::cas::CasSequence;
pub use self::write::Writer;
use self::write::{Admissions, ShardWrite};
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

/// A write's failure as a shard sees it.
pub enum ShardError {
    Refused(WriteError),
    NoRoom(NoRoom),
}

impl From<WriteError> for ShardError {
    fn from(error: WriteError) -> Self {
        Self::Refused(error)
    }
}

/// The item has been removed, so the key is as if it had never had one.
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

/// How many flushes a shard has been through.
///
/// Shards carry out a delayed flush one by one, and each reports it. The first report stands for
/// all: what a shard of an earlier epoch reports after it is about to be dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlushEpoch(u64);

impl FlushEpoch {
    /// For a change that concerns no one shard.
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
    /// Holds a value while it is rewritten.
    scratch: Vec<u8>,
}

/// What a command does to its key.
impl Shard {
    /// The key's item or hold, even if that has expired.
    #[inline(always)]
    pub fn find(&self, key: Key) -> Option<Handle> {
        self.items.find(key)
    }

    /// Says what the key has, and removes that if it has expired.
    #[inline(always)]
    pub fn lookup(&mut self, key: Key, now: Now) -> Lookup {
        self.items.classify(self.find(key), now)
    }

    /// The key's item or hold, unless that has expired. It leaves no trace.
    #[inline]
    pub fn peek(&self, key: Key, now: Now) -> Option<Item<'_>> {
        (self.find(key).map(|item| self.get(item))).filter(|item| !item.has_expired(now))
    }

    /// A view of an item that has been found.
    #[inline(always)]
    pub fn get(&self, item: Handle) -> Item<'_> {
        self.items.get(item)
    }

    /// Notes for eviction that a client has asked for the key, and what it has found.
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

    /// Begins to store an item.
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

    /// The source of CAS values.
    #[inline(always)]
    pub fn cas(&mut self) -> &mut CasSequence {
        &mut self.cas
    }

    /// Frees whatever memory the upload has.
    pub fn cancel_upload(&mut self, upload: &mut Upload) {
        self.items.slabs_mut().cancel_upload(upload);
    }

    /// Keeps a large item's value as it is until [`Self::unpin`].
    pub fn pin(&mut self, item: Handle) -> Pinned {
        self.items.slabs_mut().pin(item)
    }

    /// Lets go of a value, which is freed if its item has gone and this was its last reader.
    pub fn unpin(&mut self, value: Pinned) {
        self.items.slabs_mut().unpin(value);
    }

    /// Runs `then` on a copy of the item's plain value with `before` and `after` around it. An item whose value
    /// cannot be expanded is removed.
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

    /// Whether the shard can take the block as the value of a key. Otherwise the value must be stored plain.
    pub fn accepts(&self, key: Key, attributes: &Attributes, compressed: Compressed) -> bool {
        let bytes = NewItem::compressed(key.bytes, *attributes, compressed.block()).item_bytes();
        let classes = &self.common().classes;
        self.common().dictionaries.is_latest(compressed.new)
            && classes.for_size(bytes) != classes.large()
    }
}

/// The shard as a whole.
impl Shard {
    /// An empty shard. `starter` is the memory of its smallest index.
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

    /// What all shards share.
    #[inline(always)]
    pub fn common(&self) -> &SharedState {
        self.items.common()
    }

    /// All items, for walks and reports.
    #[inline(always)]
    pub fn items(&self) -> &Items {
        &self.items
    }

    /// For upkeep, for pages that go between shards, and for an operator's commands.
    pub fn room(&mut self) -> (&mut Room, &mut Items) {
        (&mut self.room, &mut self.items)
    }

    /// Shows readers what has been changed under the lock (rule 3 in `racy`).
    #[inline(always)]
    pub fn end_changes(&mut self) {
        self.items.index_mut().end_changes();
    }

    /// When a delayed flush is due.
    #[inline(always)]
    pub fn flush_at(&self) -> Expiry {
        self.directory.flush_at()
    }

    /// Replaces the delayed flush.
    pub fn set_flush_at(&mut self, when: Expiry) {
        self.items.index_mut().begin_change_of_all();
        self.directory.set_flush_at(when);
    }

    /// Takes away the page in the slot, if there is one and nothing in it is in use.
    pub fn take_empty_page(&mut self, slot: usize) -> Option<Page> {
        self.items.slabs_mut().take_empty_page(slot)
    }

    /// Drops every item at once, and cancels a delayed flush.
    pub fn flush(&mut self, now: Now) {
        // Every shard takes part in every flush, so one of them reports it for all.
        if self.items.shard() == 0 {
            (self.common().key_events).report(Hash::default(), Happening::Flushed, now);
        }
        self.set_flush_at(Expiry::NEVER);
        self.room.clear(&mut self.items);
    }

    /// The number of flushes that have been reported to the observer.
    pub fn flush_epoch(&self) -> FlushEpoch {
        self.flush_epoch
    }

    /// Counts a flush that is about to be reported.
    pub fn advance_flush_epoch(&mut self) {
        self.flush_epoch.0 += 1;
    }
}
