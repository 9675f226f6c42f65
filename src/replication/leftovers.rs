//! Tracks the *leftovers*: the items that a replica had before a full copy began, and that the copy
//! has not replaced yet.
//!
//! Leftovers are served while the copy arrives, so the replica still has them if the copy is cut
//! off. The store cannot distinguish them from the copy's items, so this module keeps a set with a
//! 64-bit hash of each key that has arrived. One walk of the store, the *sweep*, removes every item
//! whose key is not in that set. The sweep runs when the copy has ended, and before then only as
//! far as is needed to make room. No new leftover can appear behind the sweep, so one walk is
//! enough.

use std::hash::BuildHasher;

use foldhash::HashSet;
use foldhash::quality::RandomState;

use crate::clock::Now;
use crate::persist::frame::FULL_BYTES;
use crate::persist::record::Record;
use crate::store::{ClassReport, EvenCursor, PAGE_BYTES, Progress, Store, StoreReport};

/// The set of arrived keys is split into this many tables, so that growing any one table takes
/// little time and memory.
const TABLES: usize = 256;
/// The set of arrived keys may hold one key for this many bytes of the memory limit, or a quarter
/// more keys than the store had, whichever is more.
const MEMORY_BYTES_PER_KEY: u64 = 256;
/// Leftovers are removed early when less than the memory limit divided by this number is free, so
/// that arriving items need not evict each other.
const HEADROOM_DIVISOR: u64 = 16;
/// The most steps that the sweep takes to make room for one frame.
const MAX_STEPS_PER_FRAME: usize = 256;

/// The set of keys that one copy has brought, and the progress of the sweep.
pub struct Leftovers {
    hasher: RandomState,
    arrived: Box<[HashSet<u64>]>,
    /// How many more keys the set may take. Once this is 0, the sweep runs to its end as fast as it
    /// can.
    spare_keys: u64,
    cursor: EvenCursor,
    /// The bytes that have arrived since the store's free memory was last checked.
    unchecked_bytes: usize,
    /// The store's count of [`casualties`] when its free memory was last checked.
    casualties: u64,
}

/// Returns the number of items that the store has evicted or refused for lack of memory.
fn casualties(report: &StoreReport) -> u64 {
    let events = report.class_events();
    events.evicted + events.outofmemory
}

fn is_nearly_full(report: &StoreReport) -> bool {
    let free_chunk_bytes = |class: &ClassReport| {
        (class.pages * class.chunks_per_page).saturating_sub(class.used_chunks) * class.chunk_bytes
    };
    let chunk_bytes: usize = report.classes.iter().map(free_chunk_bytes).sum();
    let free_bytes = chunk_bytes + report.free_pages * PAGE_BYTES;
    (free_bytes as u64) < report.limit_bytes / HEADROOM_DIVISOR
}

impl Leftovers {
    /// Starts to treat every item in the store as a leftover. Returns `None` if the store is empty.
    pub fn new(store: &Store, report: &StoreReport) -> Option<Self> {
        let items = (report.items() + report.holds) as u64;
        (items > 0).then(|| Self {
            hasher: RandomState::default(),
            arrived: (0..TABLES).map(|_| HashSet::default()).collect(),
            spare_keys: (items + items / 4).max(report.limit_bytes / MEMORY_BYTES_PER_KEY),
            cursor: store.walks().even_cursor(),
            unchecked_bytes: 0,
            casualties: casualties(report),
        })
    }

    /// Notes the next record of the stream, and returns whether to apply it. An amendment or an
    /// extension of a key that has not arrived is skipped, because the key's leftover may not be
    /// the value that the primary changed.
    pub fn admit(&mut self, record: &Record) -> bool {
        match *record {
            Record::Item(item) | Record::Stub(item, _) => {
                let hash = self.hasher.hash_one(item.key);
                let is_new = self.arrived[hash as usize % TABLES].insert(hash);
                self.spare_keys = self.spare_keys.saturating_sub(is_new.into());
                true
            }
            Record::Extend(item, _) => self.has_arrived(item.key),
            Record::Amend { key, .. } => self.has_arrived(key),
            Record::Absent(_)
            | Record::Flush
            | Record::FlushPrefix(_)
            | Record::Dictionary(_)
            | Record::ForgetDictionary(_)
            | Record::Control(_) => true,
        }
    }

    fn has_arrived(&self, key: &[u8]) -> bool {
        let hash = self.hasher.hash_one(key);
        self.arrived[hash as usize % TABLES].contains(&hash)
    }

    /// Removes some leftovers before a frame of `frame_bytes` is applied, if memory is short or the
    /// set of arrived keys is full. Returns `Done` once no leftover remains.
    pub fn make_room(&mut self, frame_bytes: usize, store: &Store, now: Now) -> Progress {
        self.unchecked_bytes += frame_bytes;
        if self.unchecked_bytes < FULL_BYTES {
            return Progress::More;
        }
        let (arrived_bytes, report) =
            (std::mem::take(&mut self.unchecked_bytes), store.report(now));
        let before = std::mem::replace(&mut self.casualties, casualties(&report));
        let mut wanted_bytes = if self.spare_keys == 0 || self.casualties > before {
            usize::MAX
        } else if is_nearly_full(&report) && !store.stubs().has_tier() {
            2 * arrived_bytes
        } else {
            0
        };
        for _ in 0..MAX_STEPS_PER_FRAME {
            if wanted_bytes == 0 {
                break;
            }
            let note = |bytes| wanted_bytes = wanted_bytes.saturating_sub(bytes);
            if !self.step(store, now, note).has_more() {
                return Progress::Done;
            }
        }
        Progress::More
    }

    /// Takes one step of the sweep. Returns `Done` once no leftover remains.
    pub fn sweep(&mut self, store: &Store, now: Now) -> Progress {
        self.step(store, now, drop)
    }

    /// Takes one step of the sweep, and calls `note_removal` with the size of each removed item.
    fn step(&mut self, store: &Store, now: Now, mut note_removal: impl FnMut(usize)) -> Progress {
        let mut cursor = std::mem::take(&mut self.cursor);
        let progress = store.walks().retain(&mut cursor, now, |item| {
            let has_arrived = self.has_arrived(item.key());
            if !has_arrived {
                note_removal(item.key().len() + item.stored_len());
            }
            has_arrived
        });
        self.cursor = cursor;
        progress
    }
}
