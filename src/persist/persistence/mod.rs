//! The server's interface to persistence: a load before the server serves, tasks for a few
//! background threads while it serves, and a save when it stops.

mod tasks;

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Instant;

use anyhow::{Context, Result};

pub use self::tasks::PersistenceTask;
use super::annex::{Annex, AnnexFile, Fingerprint};
use super::change_log::ChangeLog;
use super::files::{FileLocation, Files};
use super::frame::FormatVersion;
use super::journal::Journal;
use super::load::{Loaded, load, locate};
use super::pending::uncounted_bytes;
use super::record::{Deadline, ReplicationId};
use super::signal::StopSignal;
use super::snapshot::{self, Snapshot, SnapshotSize};
use super::status::{PersistenceStatus, Phase, Recovery, SharedPhase};
use crate::clock::{Clock, Now};
use crate::config::{PersistenceSettings, SyncPolicy};
use crate::disk::{File, OpenMode};
use crate::store::{Observer, SnapshotState, Store};
use crate::sync::lock;

/// CAS values are reserved in advance for this many more writes to any one shard, which is at least
/// ten seconds' worth.
const RESERVED_WRITES: u64 = 1 << 27;

/// The state of a cache apart from its items, which the old process hands to the new process in an
/// upgrade.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Continuation {
    /// A number above every CAS value that has been issued.
    pub cas_floor: u64,
    pub flush_due: Deadline,
    pub replication_id: ReplicationId,
}

/// Manages the snapshot and the journal of a store. The default value keeps no files.
pub struct Persistence {
    clock: Clock,
    files: Option<Files>,
    policy: Option<SyncPolicy>,
    log: Arc<ChangeLog>,
    phase: SharedPhase,
    cas_ceiling: AtomicU64,
    follows_earlier_run: AtomicBool,
    recovery: OnceLock<Recovery>,
    /// The snapshot that has been loaded and unlinked, but is still open. Closing the file frees
    /// its blocks, which takes a while, so the sync thread closes it.
    spent: Mutex<Option<Arc<dyn File>>>,
    stop: StopSignal,
}

/// Returns a CAS value that the store cannot reach for at least ten seconds.
pub fn cas_ceiling(store: &Store, now: Now) -> u64 {
    store.copier().cas_floor(now) + RESERVED_WRITES * store.shard_count() as u64
}

fn journal_version(store: &Store) -> FormatVersion {
    FormatVersion::of_changes(store.dictionaries().is_in_use())
}

impl Default for Persistence {
    fn default() -> Self {
        Self::new(None, None, Clock::start())
    }
}

impl Persistence {
    /// Opens the files, if the settings ask for any. Call [`Self::lock`] before loading them.
    pub fn open(settings: &PersistenceSettings, clock: Clock) -> Result<Self> {
        let location = FileLocation::of(settings);
        let files = location.as_ref().map(Files::open).transpose()?;
        Ok(Self::new(files, settings.journal, clock))
    }

    /// Locks the files, so that no other process can use them.
    pub fn lock(&self) -> Result<()> {
        self.files.as_ref().map_or(Ok(()), Files::lock)
    }

    fn new(files: Option<Files>, policy: Option<SyncPolicy>, clock: Clock) -> Self {
        let phase = files
            .as_ref()
            .map_or(Phase::Serving, |_| Phase::Loading { percent: 0 });
        Self {
            clock,
            files,
            policy,
            log: Arc::default(),
            phase: SharedPhase::new(phase),
            cas_ceiling: AtomicU64::new(0),
            follows_earlier_run: AtomicBool::new(false),
            recovery: OnceLock::new(),
            spent: Mutex::default(),
            stop: StopSignal::default(),
        }
    }

    /// Returns whether the server keeps files, and so saves the cache at a clean stop.
    pub fn has_files(&self) -> bool {
        self.files.is_some()
    }

    /// Returns the log of the store's changes, which replication uses too.
    pub fn log(&self) -> &Arc<ChangeLog> {
        &self.log
    }

    /// Returns the current status, without taking a lock.
    pub fn status(&self) -> PersistenceStatus {
        PersistenceStatus {
            phase: self.phase.get(),
            has_journal: self.policy.is_some(),
            load_evictions: self.recovery().evictions,
            journal: self.log.journal().map(Journal::status),
        }
    }

    /// Returns what the load found in the files, or the default if there has been no load.
    pub fn recovery(&self) -> Recovery {
        self.recovery.get().copied().unwrap_or_default()
    }

    /// Returns a handle for one of replication's files, or `None` if the server keeps no files.
    pub fn annex(&self, annex: Annex) -> Option<AnnexFile<'_>> {
        (self.files.as_ref()).map(|files| AnnexFile::new(files, annex))
    }

    /// Computes the fingerprint of the snapshot and the journals that are on disk.
    pub fn fingerprint(&self) -> io::Result<Fingerprint> {
        Fingerprint::of(self.files.as_ref().ok_or(io::ErrorKind::NotFound)?)
    }

    /// Waits until every change so far has been written to the journal and synced. Does nothing
    /// without a journal.
    pub fn commit(&self) {
        self.log.make_durable();
    }

    /// Returns whether the load found that an earlier server had used these files.
    pub fn follows_earlier_run(&self) -> bool {
        self.follows_earlier_run.load(Relaxed)
    }

    /// Fills the store from the files, and starts to record the store's changes. Returns the
    /// background tasks, each of which the caller must run on its own thread.
    pub fn load(&self, store: &Store) -> Result<Vec<PersistenceTask>> {
        let mut flush_due = Deadline::NEVER;
        if let Some(files) = &self.files {
            let loaded = load(files, store, self.clock, &self.phase)?;
            let has_position = AnnexFile::new(files, Annex::Position).open().is_ok();
            self.recovery.get_or_init(|| Recovery {
                fingerprint: has_position.then(|| Fingerprint::of(files).ok()).flatten(),
                replication_id: loaded.replication_id,
                evictions: loaded.evictions,
                lost_values: loaded.lost_values,
            });
            // Every run reserves CAS values, even a run that leaves no items. So a CAS floor above
            // 0 shows that there was an earlier run.
            (self.follows_earlier_run).store(loaded.cas_floor > 0, Relaxed);
            store
                .copier()
                .raise_cas_floor(loaded.cas_floor, self.clock.now());
            self.reserve_cas(files, store)?;
            (loaded.replication_id).inspect(|&id| self.log.restore_replication_id(id));
            flush_due = loaded.flush_due;
            (self.take_over(files, store, &loaded))
                .with_context(|| format!("cannot write beside {}", files.snapshot().display()))?;
        }
        self.observe(store);
        let snapshot = store.stubs().end_load();
        if flush_due != Deadline::NEVER {
            let now = self.clock.now();
            store.flush(flush_due.expiry(now), now);
        }
        self.log.write_batch();
        if let Some((files, journal)) = self.files.as_ref().zip(self.log.journal())
            && snapshot == SnapshotState::Outdated
        {
            log::info!("the load has moved values on flash, so a new snapshot is written");
            if let Err(error) = self.compact(files, journal, store, || false) {
                log::error!("cannot compact the journal: {error}");
            }
        }
        Ok(self.begin_serving())
    }

    /// Takes over the files without loading them. This replaces [`Self::load`] in an upgrade, where
    /// the items come from the old process. The files already describe those items, so the journal
    /// is continued from its end. The caller must not let the journal be compacted until the last
    /// item has arrived.
    pub fn inherit(
        &self,
        store: &Store,
        continuation: Continuation,
    ) -> Result<Vec<PersistenceTask>> {
        let now = self.clock.now();
        store.copier().raise_cas_floor(continuation.cas_floor, now);
        self.log.restore_replication_id(continuation.replication_id);
        if let Some(files) = &self.files {
            self.lock()?;
            files.read_bounds()?;
            if self.policy.is_some() {
                (self.take_over(files, store, &locate(files, store, self.clock)?))
                    .context("cannot go on with the journal")?;
            }
        }
        self.observe(store);
        // The result can be ignored. Any journal is open by this point, and records the values that
        // move on flash, so those moves do not make the snapshot outdated.
        store.stubs().end_load();
        if continuation.flush_due != Deadline::NEVER {
            let now = self.clock.now();
            store.flush(continuation.flush_due.expiry(now), now);
        }
        Ok(self.begin_serving())
    }

    fn observe(&self, store: &Store) {
        if self.log.is_kept() || self.log.may_be_read_only() {
            self.log.observe(store);
        }
    }

    fn begin_serving(&self) -> Vec<PersistenceTask> {
        self.phase.set(Phase::Serving);
        let tasks = [
            self.log.journal().map(|_| PersistenceTask::Write),
            self.files.as_ref().map(|_| PersistenceTask::Sync),
            self.log.journal().map(|_| PersistenceTask::Compact),
        ];
        tasks.into_iter().flatten().collect()
    }

    /// Opens the journal for appending. If the server keeps no journal, removes the snapshot and
    /// any old journals instead, because the first change would make them stale.
    fn take_over(&self, files: &Files, store: &Store, loaded: &Loaded) -> io::Result<()> {
        // The previous process may have been killed after it renamed a file, but before it synced
        // the directory.
        files.sync_directory()?;
        if loaded.journals.is_empty() {
            // Journals will be numbered from 1 again, so the lock file must stop naming an old
            // journal.
            files.set_synced(None)?;
            files.sync_bounds()?;
        }
        let Some(policy) = self.policy else {
            *lock(&self.spent) = files.disk().open(files.snapshot(), OpenMode::Read).ok();
            files.disk().remove(files.snapshot())?;
            files.sync_directory()?;
            return files.remove_journals_before(u64::MAX);
        };
        let journal = Journal::open(
            files,
            (&loaded.journals, journal_version(store)),
            policy,
            loaded.snapshot_bytes,
            store.admin().limit_bytes(),
            uncounted_bytes(store.shard_count()),
        )?;
        journal.note_synced(files)?;
        files.sync_bounds()?;
        self.log.attach_journal(journal);
        let first = loaded.journals.first().map_or(1, |&(number, _)| number);
        match loaded.first_journal {
            Some(0) => snapshot::name_journal(files, first)?,
            Some(_) => {}
            None => {
                // Without a snapshot, the journals hold only a part of the cache. Draw a new
                // replication ID, so that a replica does not mistake that part for the whole cache.
                let id = ReplicationId::default();
                self.log.restore_replication_id(id);
                if loaded.replication_id.is_some() {
                    self.log.set_replication_id(id);
                    self.log.write_batch();
                    self.log.journal().inspect(|journal| journal.sync());
                }
                // Write an empty snapshot that names the first journal, so that a later start
                // notices if that journal is missing.
                Snapshot::begin(files, store, id, first, self.clock.now())?.finish(0)?;
            }
        }
        Ok(())
    }

    fn reserve_cas(&self, files: &Files, store: &Store) -> Result<()> {
        let ceiling = cas_ceiling(store, self.clock.now());
        let slack = RESERVED_WRITES / 4 * store.shard_count() as u64;
        if ceiling > self.cas_ceiling.load(Relaxed) + slack {
            files.set_cas_ceiling(ceiling)?;
            self.cas_ceiling.store(ceiling, Relaxed);
        }
        Ok(())
    }

    /// Syncs the journal, so that a later [`Self::release`] has little left to sync.
    pub fn sync(&self) {
        self.files.iter().for_each(|files| self.sync_journal(files));
    }

    /// Commits all changes and unlocks the files, so that the new process in an upgrade can take
    /// them over. The background tasks must have ended, and no request may be running.
    pub fn release(&self, store: &Store) -> Result<Continuation> {
        let now = self.clock.now();
        let continuation = Continuation {
            // `cas_floor` also carries out a delayed flush that is due. Call it before the last
            // batch is written, so that the journal records that flush.
            cas_floor: store.copier().cas_floor(now),
            flush_due: Deadline::of(store.copier().flush_due(now), now),
            replication_id: self.log.replication_id(),
        };
        self.log.write_batch();
        self.sync();
        if let Some((files, journal)) = self.files.as_ref().zip(self.log.journal())
            && journal.has_gap()
        {
            (self.compact(files, journal, store, || false)).context("the journal has failed")?;
        }
        self.log.close();
        self.files.iter().try_for_each(Files::unlock)?;
        Ok(continuation)
    }

    /// Writes the snapshot of a clean stop, and returns its size. Returns `None` if there are no
    /// files, if the load has not finished, or if the files have been released. Nothing else may be
    /// using the store.
    pub fn save(&self, store: &Store) -> Result<Option<SnapshotSize>> {
        // After a failed load the store has only some of the items, so a save must not replace the
        // files.
        let (Some(files), Phase::Serving) = (&self.files, self.phase.get()) else {
            return Ok(None);
        };
        if self.log.is_closed() {
            return Ok(None);
        }
        self.phase.set(Phase::Saving);
        let (now, started, path) = (self.clock.now(), Instant::now(), files.snapshot().display());
        // `cas_floor` also carries out a delayed flush that is due. Call it before the last batch
        // is written, so that the journal records that flush.
        let cas_floor = store.copier().cas_floor(now);
        self.log.write_batch();
        log::info!("saving to {path}");
        let write = |journal| {
            Snapshot::begin(files, store, self.log.replication_id(), journal, now)?
                .write_at_rest(now)
        };
        let size = match self.log.journal() {
            // The new journal stays empty, so it can be marked as version 1, which every release
            // reads.
            Some(journal) => journal.compact(files, FormatVersion::One, write),
            None => write(0),
        };
        let size = size.with_context(|| format!("cannot save the cache to {path}"))?;
        let seconds = started.elapsed().as_secs_f64();
        log::info!(
            "saved {} items, {} MB, in {seconds:.3} s",
            size.items,
            size.bytes >> 20
        );
        files.set_cas_ceiling(cas_floor).map(|()| Some(size))
    }
}
