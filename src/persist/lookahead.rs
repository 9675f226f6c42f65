//! What a load learns from a first pass over the journals, before it replays anything: which keys
//! will be amended or extended, and which prefixes will be flushed.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use foldhash::{HashMap, HashSet};

use super::record::{ItemRecord, Record};

/// The amendments and prefix flushes that the journals contain, and how far the replay has come
/// through those flushes.
#[derive(Default)]
pub struct Lookahead {
    amended: HashSet<Box<[u8]>>,
    has_spared: AtomicBool,
    /// Each flushed prefix, with the number of its last flush. Flushes are numbered from 1, in the
    /// order of the journals.
    prefixes: HashMap<Box<[u8]>, u64>,
    /// The distinct lengths of the flushed prefixes, shortest first.
    lengths: Vec<usize>,
    flushes: u64,
    replayed_flushes: AtomicU64,
    lost_stubs: AtomicU64,
}

impl Lookahead {
    /// Notes the next record of the first pass.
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

    /// Returns whether an expired item with this key must be kept during the load, because a record
    /// in the journals may extend its life.
    pub(super) fn spares(&self, key: &[u8]) -> bool {
        let spares = self.amended.contains(key);
        if spares {
            self.has_spared.store(true, Relaxed);
        }
        spares
    }

    /// Returns whether [`Self::spares`] has kept any expired item.
    pub(super) fn has_spared(&self) -> bool {
        self.has_spared.load(Relaxed)
    }

    /// Returns whether a prefix flush that has not been replayed yet will remove the key. Skipping
    /// such keys during the load is much cheaper than walking the store for each flush.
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

    /// Returns the number of stubs whose values the flash tier did not have.
    pub(super) fn lost_stubs(&self) -> u64 {
        self.lost_stubs.load(Relaxed)
    }

    /// Notes that the replay has reached the next prefix flush.
    pub(super) fn pass_flush(&self) {
        self.replayed_flushes.fetch_add(1, Relaxed);
    }
}
