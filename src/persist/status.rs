//! What the files are doing, for any thread to read without a lock.

use std::sync::atomic::{AtomicU8, Ordering::Relaxed};

use super::annex::Fingerprint;
use super::record::ReplicationId;

/// Where a server is between its start and its stop.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Phase {
    /// With how much of the files has been read.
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
    /// Starts in `phase`.
    pub fn new(phase: Phase) -> Self {
        let shared = Self(AtomicU8::new(0));
        shared.set(phase);
        shared
    }

    /// Moves to another phase.
    pub fn set(&self, phase: Phase) {
        let code = match phase {
            Phase::Loading { percent } => percent.min(100),
            Phase::Serving => SERVING,
            Phase::Saving => SAVING,
        };
        self.0.store(code, Relaxed);
    }

    /// The present phase.
    pub fn get(&self) -> Phase {
        match self.0.load(Relaxed) {
            SERVING => Phase::Serving,
            SAVING => Phase::Saving,
            percent => Phase::Loading { percent },
        }
    }
}

/// What a load has found.
#[derive(Clone, Copy, Debug, Default)]
pub struct Recovery {
    /// The files as the load has found them. It is taken only if there is a position file.
    pub fingerprint: Option<Fingerprint>,
    pub replication_id: Option<ReplicationId>,
    /// The items for which there was no room.
    pub evictions: u64,
    /// The items whose values the flash tier no longer has.
    pub lost_values: u64,
}

/// The state of the journal.
#[derive(Clone, Copy, Debug, Default)]
pub struct JournalStatus {
    /// Of all the journals that follow the snapshot.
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
    /// The items of the files for which the load had no room.
    pub load_evictions: u64,
    /// Whether the server is set to keep a journal.
    pub has_journal: bool,
    /// `None` without a journal, and until the load has ended.
    pub journal: Option<JournalStatus>,
}
