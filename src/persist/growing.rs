//! Speeds up the replay of a journal in which long values grow by many appends and prepends.
//!
//! The store may copy a whole value to extend it, so the time for such a replay could be out of all
//! proportion to the journal's length. A value that is being extended is therefore buffered here,
//! where it can grow at either end without being copied. The value is written back to the store
//! when another kind of record concerns its key.

use std::collections::VecDeque;

use foldhash::HashMap;

use super::record::{Control, ItemRecord, Malformed, Record, Records};
use super::replay::{Replay, key_of};
use crate::store::{Attributes, EvictionState, Extension, Item};

/// Values shorter than this are extended in the store, and are not buffered.
const MIN_VALUE_BYTES: usize = 4 << 10;
/// The buffered values are all written back to the store once they take more than the memory limit
/// divided by this number, plus the size of the largest value.
const MEMORY_DIVISOR: usize = 8;

struct Growing {
    value: VecDeque<u8>,
    description: (Attributes, EvictionState),
}

/// Replays the frames of the journals in order, and buffers the long values that they extend.
pub struct JournalReplay<'a> {
    replay: &'a Replay<'a>,
    growing: HashMap<Box<[u8]>, Growing>,
    bytes: usize,
}

impl<'a> JournalReplay<'a> {
    /// Starts a replay with no values buffered.
    pub fn new(replay: &'a Replay<'a>) -> Self {
        Self {
            replay,
            growing: HashMap::default(),
            bytes: 0,
        }
    }

    /// Applies the records of the next frame.
    pub fn apply(
        &mut self,
        records: &[u8],
        mut on_control: impl FnMut(Control),
    ) -> Result<(), Malformed> {
        self.replay.store.stubs().wait_for_room();
        let (mut rest, mut unapplied) = (Records(records), records);
        while let (from_record, Some(record)) = (rest.0, rest.next()) {
            let record = record?;
            if !self.concerns(&record) {
                continue;
            }
            let earlier = &unapplied[..unapplied.len() - from_record.len()];
            self.replay.apply(earlier, &mut on_control)?;
            unapplied = from_record;
            match (record, key_of(&record)) {
                (Record::Extend(item, extension), _) if self.extend(item, extension) => {
                    unapplied = rest.0
                }
                (_, Some(key)) => self.store(key),
                (_, None) => self.store_all(),
            }
        }
        self.replay.apply(unapplied, on_control).map(drop)
    }

    fn concerns(&self, record: &Record) -> bool {
        match record {
            Record::Extend(_, extension) if extension.old_len >= MIN_VALUE_BYTES => true,
            _ if self.growing.is_empty() => false,
            Record::Flush | Record::FlushPrefix(_) => true,
            _ => key_of(record).is_some_and(|key| self.growing.contains_key(key)),
        }
    }

    /// Applies an append or a prepend to the buffered value, after buffering the key's value if
    /// necessary. Returns false if the store must apply the record instead: the key does not have
    /// the matching value uncompressed and in memory, or the result would be too large.
    fn extend(&mut self, item: ItemRecord, extension: Extension) -> bool {
        let (store, now) = (self.replay.store, self.replay.now);
        let (key, options) = (store.key(item.key), store.options());
        if extension.old_len + extension.added.len() > options.max_value_bytes {
            return false;
        }
        let max_bytes = options.memory_bytes as usize / MEMORY_DIVISOR + options.max_value_bytes;
        if self.bytes > max_bytes {
            self.store_all();
        }
        if !self.growing.contains_key(item.key) {
            store.copier().peek(key, now, |old| {
                let is_base = |old: &Item| {
                    old.stub().is_none()
                        && old.block_header().is_none()
                        && extension.is_of(old.attributes(), old.value_len())
                };
                if let Some(old) = old.filter(is_base) {
                    let mut value = Vec::with_capacity(old.value_len() + extension.added.len());
                    old.copy_stored(&mut value);
                    self.bytes += value.len();
                    let (value, description) =
                        (value.into(), (old.attributes(), old.eviction_state()));
                    self.growing
                        .insert(item.key.into(), Growing { value, description });
                }
            });
        }
        let growing = self.growing.get_mut(item.key);
        let Some(growing) = growing.filter(|it| extension.is_of(it.description.0, it.value.len()))
        else {
            return false;
        };
        growing.value.extend(extension.added);
        if extension.in_front {
            growing.value.rotate_right(extension.added.len());
        }
        growing.description = item.description(self.replay.expiry(key, item.deadline));
        self.bytes += extension.added.len();
        true
    }

    fn store(&mut self, key: &[u8]) {
        if let Some(growing) = self.growing.remove(key) {
            self.restore(key, growing);
        }
    }

    /// Writes every buffered value back to the store. The caller must call this after the last
    /// frame.
    pub fn store_all(&mut self) {
        for (key, growing) in std::mem::take(&mut self.growing) {
            self.restore(&key, growing);
        }
    }

    fn restore(&mut self, key: &[u8], mut growing: Growing) {
        let (store, value) = (self.replay.store, growing.value.make_contiguous());
        self.bytes -= value.len();
        store.stubs().wait_for_room();
        (store.copier()).restore(store.key(key), growing.description, value, self.replay.now);
    }
}
