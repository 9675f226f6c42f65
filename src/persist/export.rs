//! Writes a store's items for another process, which may or may not support compressed values.

use super::record::{self, ItemRecord};
use crate::clock::Now;
use crate::compress::{Dictionaries, DictionaryId, Installed};
use crate::store::{Change, Item};

/// The writing end of one stream to a replica, or to the new process in an upgrade.
pub struct Exporter {
    /// Whether the reader accepts compressed values. If it does not, values are expanded for it.
    takes_compressed: bool,
    /// The dictionaries that the reader has been sent, and has not been told to forget.
    sent: Vec<DictionaryId>,
}

/// The error for a compressed item whose record cannot be passed on, because its dictionary is gone
/// or its value is damaged.
pub struct Unreadable;

impl Exporter {
    /// Creates an exporter for a reader that has not been sent anything yet.
    pub fn new(takes_compressed: bool) -> Self {
        let sent = Vec::new();
        Self {
            takes_compressed,
            sent,
        }
    }

    /// Appends the record of an item, preceded by its dictionary if the reader lacks that. The
    /// item's shard must be locked.
    ///
    /// For a stub, `loaded` is the value as read from flash, or `None` to send the stub itself. The
    /// caller must pass the value if the reader does not accept compressed values.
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

    /// Returns whether this record from the store's change log can be sent unchanged: the item is
    /// plain, or the reader already has its dictionary.
    pub fn can_pass(&self, item: &ItemRecord) -> bool {
        item.compression
            .is_none_or(|it| self.sent.contains(&it.dictionary))
    }

    /// Appends the record of a compressed item in a form that the reader can use: either the
    /// dictionary followed by the `original` bytes of the record, or a record with the expanded
    /// value.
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

    /// Appends the dictionary's record, unless the reader already has the dictionary or the store
    /// has freed it.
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

    /// Returns the dictionaries that the reader has been sent and the store has since freed. The
    /// caller must tell the reader to forget them.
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
