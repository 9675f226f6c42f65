//! What a replay knows of the journals' later records, from a first pass over them.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};

use super::record::{ItemRecord, Record};

/// The amendments and the prefix flushes that are to come.
#[derive(Default)]
pub struct Lookahead {
    amended: HashSet<Box<[u8]>>,
    has_spared: AtomicBool,
    /// Each flushed prefix, with the number of its last flush, from 1.
    prefixes: HashMap<Box<[u8]>, u64>,
    /// The lengths that they have, in order.
    lengths: Vec<usize>,
    flushes: u64,
    replayed_flushes: AtomicU64,
    lost_stubs: AtomicU64,
}

impl Lookahead {
    /// Takes in the next record of the first pass.
    pub(super) fn add(&mut self, record: Record) {
        match record {
            Record::Amend { key, .. } | Record::Extend(ItemRecord { key, .. }, _) => {
                if !self.amended.contains(key) {
                    self.amended.insert(key.into());
                }
            }
            Record::FlushPrefix(prefix) => {
                self.flushes += 1;
                self.prefixes.insert(prefix.into(), self.flushes);
                if let Err(index) = self.lengths.binary_search(&prefix.len()) {
                    self.lengths.insert(index, prefix.len());
                }
            }
            Record::Item(_)
            | Record::Stub(..)
            | Record::Absent(_)
            | Record::Flush
            | Record::Dictionary(_)
            | Record::ForgetDictionary(_)
            | Record::Control(_) => {}
        }
    }

    /// Whether an item that has expired is to be kept for now, since a record may extend its life.
    pub(super) fn spares(&self, key: &[u8]) -> bool {
        let spares = self.amended.contains(key);
        if spares {
            self.has_spared.store(true, Relaxed);
        }
        spares
    }

    /// Whether a record has been skipped.
    pub(super) fn has_spared(&self) -> bool {
        self.has_spared.load(Relaxed)
    }

    /// Whether a flush that is yet to be replayed removes the key. Leaving such keys out costs far
    /// less than a walk of the store for each flush.
    #[inline]
    pub(super) fn will_flush(&self, key: &[u8]) -> bool {
        let replayed = self.replayed_flushes.load(Relaxed);
        let mut prefixes = self.lengths.iter().map_while(|&len| key.get(..len));
        prefixes.any(|prefix| {
            self.prefixes
                .get(prefix)
                .is_some_and(|&last| last > replayed)
        })
    }

    /// Counts a stub whose value the flash tier does not have.
    pub(super) fn note_lost_stub(&self) {
        self.lost_stubs.fetch_add(1, Relaxed);
    }

    /// How many there have been.
    pub(super) fn lost_stubs(&self) -> u64 {
        self.lost_stubs.load(Relaxed)
    }

    /// Says that the replay has come to the next prefix flush.
    pub(super) fn pass_flush(&self) {
        self.replayed_flushes.fetch_add(1, Relaxed);
    }
}
