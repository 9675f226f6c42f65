//! Writes a store's items for another process, which may or may not read compressed values.

use super::record::{self, ItemRecord};
use crate::clock::Now;
use crate::compress::{Dictionaries, DictionaryId, Installed};
use crate::store::{Change, Item};

/// The writing end of one stream to a replica or a successor.
pub struct Exporter {
    /// Without this the reader is sent plain values.
    takes_compressed: bool,
    /// The dictionaries that the reader has been sent, and has not been told to forget.
    sent: Vec<DictionaryId>,
}

/// An item's record cannot be passed on, because its dictionary is gone or its block is damaged.
pub struct Unreadable;

impl Exporter {
    /// For a reader that has been sent nothing yet.
    pub fn new(takes_compressed: bool) -> Self {
        let sent = Vec::new();
        Self {
            takes_compressed,
            sent,
        }
    }

    /// Appends the records for an item of a locked shard. `loaded` is the stored value of a stub, if the reader
    /// is to get the value and not the stub. A reader of plain values must get the value.
    #[inline]
    pub fn write_item(&mut self, out: &mut Vec<u8>, item: Item, loaded: Option<&[u8]>, now: Now) {
        if let Some(header) = item.block_header() {
            if !self.takes_compressed {
                let written =
                    item.expand(loaded, |plain| record::write_plain(out, item, plain, now));
                return written.unwrap_or_else(|_| {
                    record::write_change(out, Change::Absent(item.key()), now)
                });
            }
            let dictionaries = item.dictionaries();
            self.introduce(out, dictionaries.id_in(header.slot()), dictionaries);
        }
        let change = loaded.map_or(Change::Item(item), |stored| Change::Moved(item, stored));
        record::write_change(out, change, now);
    }

    /// Whether the reader can take this record of the store's own log as it is.
    pub fn can_pass(&self, item: &ItemRecord) -> bool {
        item.compression
            .is_none_or(|it| self.sent.contains(&it.dictionary))
    }

    /// Appends what the reader needs in place of the record of a compressed item, whose bytes are `original`.
    pub fn rewrite(
        &mut self,
        out: &mut Vec<u8>,
        (item, original): (ItemRecord, &[u8]),
        dictionaries: &Dictionaries,
    ) -> Result<(), Unreadable> {
        let block = item.compression.expect("the item is compressed");
        if self.takes_compressed {
            self.introduce(out, block.dictionary, dictionaries);
            return (self
                .can_pass(&item)
                .then(|| out.extend_from_slice(original)))
            .ok_or(Unreadable);
        }
        let write = |plain: &[u8]| record::write_expanded(out, item, plain);
        (dictionaries.expand_by_id(block.dictionary, block.plain_len, item.value, write))
            .map_err(|_| Unreadable)
    }

    /// Sends the dictionary, unless the reader has it or the store no longer does.
    fn introduce(&mut self, out: &mut Vec<u8>, id: DictionaryId, dictionaries: &Dictionaries) {
        if !self.sent.contains(&id)
            && let Some(it) = dictionaries
                .installed()
                .iter()
                .find(|it| it.dictionary.id() == id)
        {
            record::write_dictionary(out, &it.dictionary, it.is_current);
            self.sent.push(id);
        }
    }

    /// The dictionaries that the reader has and the store has freed. The caller must tell the reader to forget them.
    pub fn take_freed(&mut self, dictionaries: &Dictionaries) -> Vec<DictionaryId> {
        if self.sent.is_empty() {
            return Vec::new();
        }
        let installed = dictionaries.installed();
        let is_freed = |id: &mut DictionaryId| {
            !installed
                .iter()
                .any(|it: &Installed| it.dictionary.id() == *id)
        };
        self.sent.extract_if(.., is_freed).collect()
    }
}
