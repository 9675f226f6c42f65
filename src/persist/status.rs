//! The status of the snapshot and the journal, which any thread can read without a lock.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::annex::Fingerprint;
use super::record::ReplicationId;

/// The stage that a server has reached between its start and its stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// The server is loading its files, and has read `percent` of them.
    Loading {
        percent: u8,
    },
    #[default]
    Serving,
    Saving,
}

/// A [`Phase`] that threads share.
pub(super) struct SharedPhase(AtomicU8);

const SERVING: u8 = 101;
const SAVING: u8 = 102;

impl SharedPhase {
    pub fn new(phase: Phase) -> Self {
        let shared = Self(AtomicU8::new(0));
        shared.set(phase);
        shared
    }

    pub fn set(&self, phase: Phase) {
        let code = match phase {
            Phase::Loading { percent } => percent.min(100),
            Phase::Serving => SERVING,
            Phase::Saving => SAVING,
        };
        self.0.store(code, Relaxed);
    }

    pub fn get(&self) -> Phase {
        match self.0.load(Relaxed) {
            SERVING => Phase::Serving,
            SAVING => Phase::Saving,
            percent => Phase::Loading { percent },
        }
    }
}

/// What a load found in the files.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovery {
    /// The fingerprint of the files as the load found them. It is computed only if there is a
    /// position file.
    pub fingerprint: Option<Fingerprint>,
    pub replication_id: Option<ReplicationId>,
    /// The number of items that did not fit in memory.
    pub evictions: u64,
    /// The number of items whose values the flash tier no longer has.
    pub lost_values: u64,
}

/// The state of the journal.
#[derive(Clone, Copy, Debug, Default)]
pub struct JournalStatus {
    /// The total size of the journals that follow the snapshot.
    pub bytes: u64,
    pub snapshot_bytes: u64,
    pub compactions: u64,
    pub errors: u64,
    /// Whether writes are refused because of the disk.
    pub failing: bool,
}

/// The state of the files.
#[derive(Clone, Copy, Debug, Default)]
pub struct PersistenceStatus {
    pub phase: Phase,
    /// The number of items in the files that did not fit in memory during the load.
    pub load_evictions: u64,
    /// Whether the server is set to keep a journal.
    pub has_journal: bool,
    /// The journal's state. It is `None` without a journal, and until the load has ended.
    pub journal: Option<JournalStatus>,
}
