//! Makes random writes, and models every state in which a start may find each key.

use std::collections::BTreeMap;
use std::sync::Arc;

use fastrand::Rng;

use crate::clock::{Expiry, Now};
use crate::persist::{BatchRange, ChangeLog, Commit, Committer};
use crate::store::{Delete, Demand, Fetch, Mode, Put, ScanCursor, Store, WriteError};

const KEYS: usize = 24;
const VALUE_BYTES: [usize; 5] = [0, 10, 600, 3000, 20_000];

/// The properties that a copy of an item must share with the original.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReplicatedItem {
    len: usize,
    checksum: u32,
    cas: u64,
    stale: bool,
    expires: bool,
}

/// Returns the state of each key in the store, indexed by the key's number.
pub fn contents(store: &Store, now: Now) -> Vec<Option<ReplicatedItem>> {
    let entry = |number| {
        let (mut entry, mut value) = (None, Vec::new());
        store
            .copier()
            .peek(store.key(name(number).as_bytes()), now, |item| {
                entry = item.map(|item| {
                    item.copy_value(&mut value).unwrap();
                    let (attributes, checksum) = (item.attributes(), crc32fast::hash(&value));
                    ReplicatedItem {
                        len: value.len(),
                        checksum,
                        cas: attributes.cas,
                        stale: attributes.stale,
                        expires: attributes.expiry != Expiry::NEVER,
                    }
                });
            });
        entry
    };
    (0..KEYS).map(entry).collect()
}

fn name(number: usize) -> String {
    format!("{}:{number}", number % 3)
}

/// Makes one random change, and returns the numbers of the keys that it may have affected.
fn write_randomly(store: &Store, rng: &mut Rng, now: Now) -> Result<Vec<usize>, WriteError> {
    let number = rng.usize(..KEYS);
    let (name, expiry) = (
        name(number),
        Expiry::from_exptime(rng.i64(0..2) * 100_000, now),
    );
    let (key, value) = (
        store.key(name.as_bytes()),
        vec![rng.u8(..); VALUE_BYTES[rng.usize(..5)]],
    );
    let put = |mode, value| {
        store
            .put(key, &Put::new(mode, value, 0, expiry), now)
            .map(drop)
    };
    let outcome = match rng.u32(..100) {
        0 => {
            store.admit(Demand::Nothing)?;
            store.flush(Expiry::PASSED, now);
            return Ok((0..KEYS).collect());
        }
        1..3 => {
            let mut cursor = ScanCursor::default();
            while store
                .walks()
                .flush_prefix(&mut cursor, &name.as_bytes()[..2], now)
                .has_more()
            {}
            return Ok((number % 3..KEYS).step_by(3).collect());
        }
        3..20 => store
            .delete(
                key,
                &Delete {
                    invalidate: rng.bool(),
                    ..Delete::default()
                },
                now,
            )
            .map(drop),
        20..30 => match store.fetch(
            key,
            &Fetch {
                touch: Some(expiry),
                ..Fetch::default()
            },
            now,
            |_| (),
        ) {
            Err(crate::store::Miss::Refused(error)) => Err(error),
            _ => Ok(()),
        },
        30..55 => put(
            [Mode::Append, Mode::Prepend][rng.usize(..2)],
            &value[..value.len().min(10)],
        ),
        _ => put(Mode::Set, &value),
    };
    match outcome {
        Err(error @ (WriteError::DiskFailing | WriteError::JournalBusy)) => Err(error),
        _ => Ok(vec![number]),
    }
}

/// Which writes must survive a crash: all acknowledged writes after a kill, and only the synced
/// writes after a power cut.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Promise {
    Acknowledged,
    Synced,
}

/// The states that the store has been through since it started.
pub struct StoreHistory {
    states: Vec<Vec<Option<ReplicatedItem>>>,
    /// For each key, the index of the oldest state that is allowed after a kill.
    acknowledged: Vec<usize>,
    /// For each key, the index of the oldest state that is allowed after a power cut.
    synced: Vec<usize>,
    /// The batches and the keys of each write that awaits its commit, by the index of the state
    /// that the write led to.
    unanswered: BTreeMap<usize, (BatchRange, Vec<usize>)>,
    pub refusals: u32,
}

impl StoreHistory {
    pub fn new(store: &Store, now: Now) -> Self {
        Self {
            states: vec![contents(store, now)],
            acknowledged: vec![0; KEYS],
            synced: vec![0; KEYS],
            unanswered: BTreeMap::new(),
            refusals: 0,
        }
    }

    pub fn write(&mut self, store: &Store, log: &Arc<ChangeLog>, rng: &mut Rng, now: Now) {
        let start = log.start();
        match write_randomly(store, rng, now) {
            Ok(keys) if log.end() > start => {
                self.unanswered.insert(
                    self.states.len(),
                    (
                        BatchRange {
                            start,
                            end: log.end(),
                        },
                        keys,
                    ),
                );
            }
            outcome => self.refusals += u32::from(outcome == Err(WriteError::DiskFailing)),
        }
        self.states.push(contents(store, now));
    }

    /// Acknowledges the writes that have been committed, as an event loop would.
    pub fn answer(&mut self, committer: &mut Committer) {
        self.unanswered.retain(|&index, (span, keys)| {
            let status = committer.status(*span);
            if status == Commit::Done {
                keys.iter().for_each(|&key| self.acknowledged[key] = index);
            }
            status == Commit::Pending
        });
    }

    pub fn note_sync(&mut self) {
        self.synced.clone_from(&self.acknowledged);
    }

    /// Notes a clean stop, after which only the latest state is allowed.
    pub fn note_save(&mut self) {
        self.acknowledged.fill(self.states.len() - 1);
        self.note_sync();
    }

    /// Returns the highest CAS value that any item has had.
    pub fn highest_cas(&self) -> u64 {
        self.states
            .iter()
            .flatten()
            .flatten()
            .map(|entry| entry.cas)
            .max()
            .unwrap_or(0)
    }

    /// Checks that each key is in a state that `promise` allows. If `may_be_dropped` is set, any
    /// key may also be absent.
    pub fn check(
        &self,
        found: &[Option<ReplicatedItem>],
        promise: Promise,
        may_be_dropped: bool,
    ) -> Result<(), String> {
        let oldest = match promise {
            Promise::Acknowledged => &self.acknowledged,
            Promise::Synced => &self.synced,
        };
        for (key, entry) in found.iter().enumerate() {
            let allowed = &self.states[oldest[key]..];
            let is_dropped = may_be_dropped && entry.is_none();
            if !is_dropped && allowed.iter().all(|state| state[key] != *entry) {
                return Err(format!(
                    "{} is {entry:?}, though {promise:?} as {:?}",
                    name(key),
                    allowed[0][key]
                ));
            }
        }
        Ok(())
    }
}
