//! Puts the items of a stream into a store, and keeps the dictionaries that the stream has brought.
//!
//! A store has only a few slots for dictionaries, and needs none for values that it expands on
//! arrival. So a stream's dictionaries are kept here, and the store adopts a dictionary only when
//! it has a use for it.

use std::sync::{Arc, RwLock};

use super::record::{DictionaryRecord, ItemRecord, Malformed};
use crate::clock::Now;
use crate::compress::{Dictionary, DictionaryId};
use crate::store::{Attributes, Copier, EvictionState, ForeignBlock, Key, Store, Stub, ValueLost};
use crate::sync::NO_PANIC;

/// The reading end of one stream. All threads of a load share one importer.
#[derive(Default)]
pub struct Importer {
    dictionaries: RwLock<Vec<Arc<Dictionary>>>,
}

impl Importer {
    /// Adds a dictionary from the stream. Fails if the dictionary is damaged, or if the store has a
    /// different dictionary with the same ID.
    pub fn add(&self, record: DictionaryRecord, store: &Store, now: Now) -> Result<(), Malformed> {
        let dictionary = Dictionary::new(record.id, record.bytes).map_err(|_| Malformed)?;
        let mut known = (store.dictionaries().installed().into_iter()).map(|it| it.dictionary);
        if known.any(|it| it.id() == record.id && it.bytes() != record.bytes) {
            return Err(Malformed);
        }
        if record.is_current {
            store.compression().adopt_as_current(&dictionary, now);
        }
        let mut dictionaries = self.dictionaries.write().expect(NO_PANIC);
        dictionaries.retain(|it| it.id() != record.id);
        dictionaries.push(dictionary);
        Ok(())
    }

    /// Drops a dictionary that the rest of the stream does not need.
    pub fn forget(&self, id: DictionaryId) {
        (self.dictionaries.write().expect(NO_PANIC)).retain(|it| it.id() != id);
    }

    /// Calls `take` with the dictionary and the plain length of a compressed item, or with `None`
    /// for a plain item. Fails if the stream has not brought the item's dictionary.
    #[inline]
    fn with_block<T>(
        &self,
        item: &ItemRecord,
        take: impl FnOnce(Option<ForeignBlock>) -> T,
    ) -> Result<T, ValueLost> {
        let Some(block) = item.compression else {
            return Ok(take(None));
        };
        let dictionaries = self.dictionaries.read().expect(NO_PANIC);
        let dictionary = dictionaries.iter().rfind(|it| it.id() == block.dictionary);
        Ok(take(Some(ForeignBlock {
            dictionary: dictionary.ok_or(ValueLost)?,
            plain_len: block.plain_len,
        })))
    }

    /// Stores the record's item under the key. If the value cannot be recovered, removes any item
    /// that the key has.
    #[inline]
    pub fn restore(
        &self,
        copier: Copier,
        key: Key,
        description: (Attributes, EvictionState),
        item: &ItemRecord,
        now: Now,
    ) {
        let restored = self.with_block(item, |block| match block {
            None => copier.restore(key, description, item.value, now),
            Some(block) => copier.restore_block(key, description, (block, item.value), now),
        });
        restored.unwrap_or_else(|_| copier.restore_absence(key, now));
    }

    /// Stores a stub, which is an item whose value is on flash. Fails if that value cannot be
    /// recovered.
    pub fn restore_stub(
        &self,
        copier: Copier,
        key: Key,
        description: (Attributes, EvictionState),
        (item, stub): (&ItemRecord, Stub),
        now: Now,
    ) -> Result<(), ValueLost> {
        let restore =
            |block: Option<ForeignBlock>| copier.restore_stub(key, description, (stub, block), now);
        (self.with_block(item, restore)).inspect_err(|_| copier.restore_absence(key, now))?
    }
}
