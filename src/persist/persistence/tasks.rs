//! The work of the background threads while the server serves: writing the journal, syncing it,
//! and compacting it into a snapshot.

use std::io;
use std::time::{Duration, Instant};

use super::{Persistence, journal_version};
use crate::persist::files::Files;
use crate::persist::journal::{Compaction, Journal};
use crate::persist::snapshot::{Snapshot, SnapshotSize};
use crate::store::Store;
use crate::sync::{Wakeup, lock};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const REVIEW_INTERVAL: Duration = Duration::from_millis(20);
const MAX_COMPACTION_RETRY: Duration = Duration::from_secs(8);

/// The work of one background thread.
#[derive(Clone, Copy, Debug)]
pub enum PersistenceTask {
    Write,
    Sync,
    Compact,
}

impl Persistence {
    /// Runs a background task on the calling thread, until [`Self::stop`] is called.
    pub fn run(&self, task: PersistenceTask, store: &Store) {
        let (files, journal) = (self.files.as_ref(), self.log.journal());
        let files = files.expect("every task has files");
        match task {
            PersistenceTask::Write => self.log.keep_writing(),
            PersistenceTask::Sync => self.keep_syncing(files, store),
            PersistenceTask::Compact => {
                self.keep_compacting(files, journal.expect("it has a journal"), store)
            }
        }
    }

    fn keep_syncing(&self, files: &Files, store: &Store) {
        lock(&self.spent).take();
        // The first round runs at once, because a process that has inherited the files in an
        // upgrade has not reserved any CAS values of its own yet.
        let (mut busy, mut failing) = (SYNC_INTERVAL, false);
        while self.stop.sleep(SYNC_INTERVAL.saturating_sub(busy)) == Wakeup::Work {
            let started = Instant::now();
            self.sync_journal(files);
            let reserved = self.reserve_cas(files, store);
            if let (Err(error), false) = (&reserved, failing) {
                log::error!("CAS values may repeat after a crash: {error:#}");
            }
            self.log.submit();
            (busy, failing) = (started.elapsed(), reserved.is_err());
        }
    }

    pub(super) fn sync_journal(&self, files: &Files) {
        if let Some(journal) = self.log.journal() {
            journal.sync();
            // A failure can be ignored. It only leaves the next start less sure which part of the
            // journal may be torn.
            let _ = journal.note_synced(files);
        }
    }

    fn keep_compacting(&self, files: &Files, journal: &Journal, store: &Store) {
        let mut pause = REVIEW_INTERVAL;
        while self.stop.sleep(pause) == Wakeup::Work {
            if journal.review(store.admin().limit_bytes()) == Compaction::NotDue {
                continue;
            }
            pause = match self.compact(files, journal, store, || self.stop.is_raised()) {
                Ok(size) => {
                    log::debug!(
                        "compacted the journal into a snapshot of {} items",
                        size.items
                    );
                    REVIEW_INTERVAL
                }
                Err(error) => {
                    if pause == REVIEW_INTERVAL && !self.stop.is_raised() {
                        log::error!("cannot compact the journal, and will go on trying: {error}");
                    }
                    (2 * pause).clamp(MAX_COMPACTION_RETRY / 32, MAX_COMPACTION_RETRY)
                }
            };
        }
    }

    pub(super) fn compact(
        &self,
        files: &Files,
        journal: &Journal,
        store: &Store,
        abandoned: impl FnMut() -> bool,
    ) -> io::Result<SnapshotSize> {
        journal.compact(files, journal_version(store), |number| {
            let id = self.log.replication_id();
            let snapshot = Snapshot::begin(files, store, id, number, self.clock.now())?;
            let items = snapshot.write_in_motion(self.clock, abandoned)?;
            // Before the snapshot is published, the journal must hold every change that the walk
            // has seen. Otherwise a replay could apply an old amendment to a newer value from the
            // snapshot.
            self.log.write_batch();
            journal.sync();
            match journal.is_broken() {
                true => Err(io::Error::other("the journal has failed meanwhile")),
                false => snapshot.finish(items),
            }
        })
    }

    /// Tells every background task to end.
    pub fn stop(&self) {
        self.stop.raise();
        self.log.stop_writing();
        self.log
            .journal()
            .inspect(|journal| journal.stop_throttling());
    }
}

/// The single steps of the background threads, so that a simulation can run them in any order.
#[cfg(test)]
impl Persistence {
    /// Creates an instance whose files are on a fake disk.
    pub fn on(
        disk: &crate::disk::fake::FakeDisk,
        policy: Option<crate::config::SyncPolicy>,
        clock: crate::clock::Clock,
    ) -> anyhow::Result<Self> {
        Ok(Self::new(
            Some(Files::on(std::sync::Arc::new(disk.clone()))?),
            policy,
            clock,
        ))
    }

    /// Reviews the journal once, as the compaction thread does at intervals, but never compacts it.
    pub fn review_now(&self, store: &Store) {
        self.log
            .journal()
            .map(|journal| journal.review(store.admin().limit_bytes()));
    }

    /// Compacts the journal on the calling thread, and calls `meanwhile` before each step of the
    /// walk through the store.
    pub fn compact_now(&self, store: &Store, mut meanwhile: impl FnMut()) {
        if let Some((files, journal)) = self.files.as_ref().zip(self.log.journal()) {
            let _ = self.compact(files, journal, store, || {
                meanwhile();
                false
            });
        }
    }
}
