//! The store's part in learning dictionaries: sampling values, changing the table of dictionaries,
//! and recompressing stored values.
//!
//! Only the trainer's thread and the threads that copy items into the store call this module. An
//! event loop must never call it.

use std::sync::Arc;

use super::arena::PAGE_BYTES;
use super::item::NewItem;
use super::key::{Key, KeyBytes};
use super::moved::ValueMove;
use super::observe::{Change, ChangeOrigin, Demand};
use super::pool::Expense;
use super::progress::Progress;
use super::requests::WriteError;
use super::shard::Writer;
use super::table::ShardTable;
use super::tier::Patience;
use super::walks::{ScanCursor, Walks};
use crate::clock::Now;
use crate::compress::{
    BlockHeader, Compressed, Dictionary, Encoder, FlushCount, MAX_DICTIONARY_BYTES, NewHeader,
    is_candidate,
};

/// Dictionaries are charged at most the pool's limit divided by this number, so that the largest
/// value still fits in a tiny store.
const MAX_CHARGE_DIVISOR: usize = 4;

/// A copy of a value that is in memory, taken for training or for recompression.
#[derive(Default)]
pub struct SampledValue {
    pub plain: Vec<u8>,
    /// The header of the value's compressed block, or `None` if the value is stored plain.
    pub header: Option<BlockHeader>,
    /// The compressed bytes, if any. They are compared later to detect a write to the key.
    block: Vec<u8>,
}

impl SampledValue {
    /// Returns the number of bytes that the value takes in its item.
    pub fn stored_bytes(&self) -> usize {
        (self.header).map_or(self.plain.len(), |it| BlockHeader::BYTES + it.block_len())
    }

    fn stored(&self) -> &[u8] {
        self.header.map_or(&self.plain, |_| &self.block)
    }
}

/// The outcome of an attempt to recompress an item's value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recompressed {
    Done,
    /// The item has changed meanwhile, or there is no room for the new block.
    Skipped,
    /// The journal or the lower tier is behind. The attempt can be made again after a pause.
    Busy,
}

/// The description of a value that another store has compressed.
#[derive(Clone, Copy)]
pub struct ForeignBlock<'a> {
    pub dictionary: &'a Arc<Dictionary>,
    /// The length of the expanded value. [`BlockHeader::allows`] must accept this length together
    /// with the length of the block.
    pub plain_len: usize,
}

/// The interface to a store's compression, from [`Store::compression`](super::Store::compression).
#[derive(Clone, Copy)]
pub struct Compression<'a> {
    table: &'a ShardTable,
}

/// Changes to the table of dictionaries.
impl<'a> Compression<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    fn announce(self, dictionary: &Dictionary, is_current: bool, now: Now) {
        let change = Change::Dictionary {
            dictionary,
            is_current,
        };
        self.table.record(ChangeOrigin::STORE, change, now);
    }

    /// Makes these the dictionaries with which new values are compressed. Does nothing if the store
    /// has been flushed since `flushes` was read. Fails if the journal cannot take the dictionaries
    /// at present.
    pub fn set_current(
        self,
        encoders: &[Arc<Encoder>],
        flushes: FlushCount,
        now: Now,
    ) -> Result<(), WriteError> {
        (self.table).admit(Demand::Move(encoders.len() * MAX_DICTIONARY_BYTES))?;
        let announce = |it: &Dictionary| self.announce(it, true, now);
        (self.table.common().dictionaries).set_current(encoders, flushes, announce);
        Ok(())
    }

    /// Makes a dictionary that is current in another store current in this store too, so that new
    /// values are compressed with it. Does nothing if this store does not compress.
    pub fn adopt_as_current(self, dictionary: &Arc<Dictionary>, now: Now) {
        let dictionaries = &self.table.common().dictionaries;
        if dictionaries.is_enabled()
            && let Ok(encoder) = Encoder::new(Arc::clone(dictionary))
        {
            dictionaries.adopt(dictionary, Some(encoder), |it| self.announce(it, true, now));
        }
    }

    /// Returns this store's header for a block from another store, and adopts the block's
    /// dictionary if necessary. Returns `None` if the table has no free slot for the dictionary.
    pub(super) fn translate(
        self,
        foreign: ForeignBlock,
        block_len: usize,
        now: Now,
    ) -> Option<NewHeader> {
        let (dictionaries, id) = (&self.table.common().dictionaries, foreign.dictionary.id());
        loop {
            match dictionaries.translate(id, foreign.plain_len, block_len) {
                None if !dictionaries.is_full() => {
                    dictionaries.adopt(foreign.dictionary, None, |it| self.announce(it, false, now))
                }
                translated => return translated,
            }
        }
    }

    /// Frees the retired dictionaries that no item needs.
    pub fn free_unused(self, now: Now) {
        let dictionaries = &self.table.common().dictionaries;
        if !dictionaries.unused().is_empty() {
            let _shards: Vec<_> = self.table.each(now).collect();
            dictionaries.remove_unused();
        }
    }

    /// Deducts the memory of the dictionaries, plus `other_bytes`, from the memory for items.
    pub fn charge_memory(self, other_bytes: usize) {
        let common = self.table.common();
        let pages = (common.dictionaries.memory_bytes() + other_bytes).div_ceil(PAGE_BYTES);
        let most_pages = common.pool.limit() / MAX_CHARGE_DIVISOR;
        (common.pool).set_aside(Expense::Dictionaries, pages.min(most_pages));
    }
}

/// Sampling and recompressing stored values.
impl Compression<'_> {
    /// Runs one step of a walk that adds candidates for compression to `keys`. A key is a candidate
    /// if its value is in memory and has a length that may be compressed. The walk follows the
    /// keys' hashes, so its first keys are a fair sample.
    pub fn find_candidates(
        self,
        cursor: &mut ScanCursor,
        keys: &mut Vec<KeyBytes>,
        now: Now,
    ) -> Progress {
        Walks::new(self.table).scan(cursor, now, |item| {
            if item.stub().is_none() && is_candidate(item.value_len()) {
                keys.extend(KeyBytes::try_from(item.key()));
            }
        })
    }

    /// Copies the key's value into `value`, without counting that as a use of the item. Returns
    /// false if the key no longer has a value that is a candidate for compression.
    pub fn read(self, key: Key, value: &mut SampledValue, now: Now) -> bool {
        let shard = self.table.lock(self.table.shard_of(key), now);
        let item = shard.peek(key, now);
        let Some(item) = item.filter(|it| it.stub().is_none() && is_candidate(it.value_len()))
        else {
            return false;
        };
        value.plain.clear();
        value.block.clear();
        value.header = item.block_header();
        value.header.inspect(|_| item.copy_stored(&mut value.block));
        item.copy_value(&mut value.plain).is_ok()
    }

    /// Replaces the item's stored value with the block `new`, provided that the item still has the
    /// value `old`. Clients see no change.
    pub fn replace(self, key: Key, old: &SampledValue, new: Compressed, now: Now) -> Recompressed {
        let number = self.table.shard_of(key);
        let replaced = (self.table).change_shard(number, Patience::Waits, now, |shard| {
            let is_unchanged = |&handle: &_| {
                let item = shard.get(handle);
                item.stub().is_none()
                    && item.block_header() == old.header
                    && item.visit_stored(|pieces| pieces.iter().copied().flatten().eq(old.stored()))
                    && !item.has_expired(now)
                    && shard.accepts(key, &item.attributes(), new)
            };
            let handle = (shard.find(key).filter(is_unchanged)).ok_or(WriteError::NotFound)?;
            let (item, block) = (shard.get(handle), new.block());
            let admitted = ValueMove::admit(self.table, key, block.bytes)?;
            let new = NewItem::compressed(key.bytes, item.attributes(), block);
            (shard.write(Writer::Recompression(item.mark()), now)).item(key, Some(handle), &new)?;
            admitted.record(shard, now);
            Ok(())
        });
        match replaced {
            Ok(()) => Recompressed::Done,
            Err(WriteError::JournalBusy | WriteError::FlashBusy) => Recompressed::Busy,
            Err(_) => Recompressed::Skipped,
        }
    }
}
