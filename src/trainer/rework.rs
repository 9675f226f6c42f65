//! A *rework* is a walk of the store that compresses stored values with the current dictionaries.
//!
//! It finds the values that were written before their dictionary was learned, the values that were
//! loaded or appended to, and the values of a retired dictionary whose slot is needed.

use crate::clock::Now;
use crate::compress::{BlockHeader, Compressed, MAX_CURRENT, Slot};
use crate::store::{KeyBytes, Progress, Recompressed, SampledValue, ScanCursor, Store};

/// A walk is made if it would save more than the values' bytes divided by this number. It costs a
/// few microseconds an item.
const MIN_SAVING_DIVISOR: usize = 100;

/// A walk that is under way.
pub struct Rework {
    cursor: ScanCursor,
    is_walked: bool,
    /// The keys that the walk has found, and whose values have yet to be processed.
    keys: Vec<KeyBytes>,
    value: SampledValue,
    /// The slots of the retired dictionaries that are to be freed. Their values are recompressed
    /// even if they grow a little.
    draining: Vec<Slot>,
}

impl Rework {
    /// Starts a rework. Returns `None` if the sample shows too little to gain, and no slots need to
    /// be freed.
    pub fn if_worthwhile(store: &Store, sample: &[SampledValue]) -> Option<Self> {
        let installed = store.dictionaries().installed();
        let is_crowded = installed.len() + MAX_CURRENT > Slot::COUNT;
        let retired = installed.iter().filter(|it| !it.is_current && is_crowded);
        let rework = Self {
            cursor: ScanCursor::default(),
            is_walked: false,
            keys: Vec::new(),
            value: SampledValue::default(),
            draining: retired.map(|it| it.slot).collect(),
        };
        let saving = |value: &SampledValue| {
            rework.with_better_block(store, value, |new| {
                value.stored_bytes().saturating_sub(stored_bytes(new))
            })
        };
        let saved_bytes: usize = sample.iter().filter_map(saving).sum();
        let sampled_bytes: usize = sample.iter().map(SampledValue::stored_bytes).sum();
        (saved_bytes > sampled_bytes / MIN_SAVING_DIVISOR || !rework.draining.is_empty())
            .then_some(rework)
    }

    /// Recompresses the value, and calls `take` with the new block if the block is smaller than the
    /// stored value, or if the value's old dictionary is to be freed.
    fn with_better_block<T>(
        &self,
        store: &Store,
        value: &SampledValue,
        take: impl FnOnce(Compressed) -> T,
    ) -> Option<T> {
        let old = value.header.map(BlockHeader::slot);
        let must_move = old.is_some_and(|slot| self.draining.contains(&slot));
        store.dictionaries().recompress(&value.plain, old, |new| {
            new.filter(|&new| must_move || stored_bytes(new) < value.stored_bytes())
                .map(take)
        })
    }

    /// Processes the next few hundred items. Returns `Progress::Done` if the walk has finished, or
    /// if it must wait for a disk.
    pub fn step(&mut self, store: &Store, now: Now) -> Progress {
        let compression = store.compression();
        if self.keys.is_empty() {
            self.is_walked = !compression
                .find_candidates(&mut self.cursor, &mut self.keys, now)
                .has_more();
        }
        while let Some(key) = self.keys.last() {
            let key = store.key(key);
            if compression.read(key, &mut self.value, now) {
                let replace = |new: Compressed| compression.replace(key, &self.value, new, now);
                if self.with_better_block(store, &self.value, replace) == Some(Recompressed::Busy) {
                    return Progress::Done;
                }
            }
            self.keys.pop();
        }
        Progress::more_if(!self.is_walked)
    }

    /// Returns whether every item has been processed.
    pub fn is_finished(&self) -> bool {
        self.is_walked && self.keys.is_empty()
    }
}

fn stored_bytes(new: Compressed) -> usize {
    BlockHeader::BYTES + new.block().bytes.len()
}
