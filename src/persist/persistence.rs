//! What the server sees of this layer: a load before it serves, tasks for a few threads while it
//! does, and a save afterwards.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::annex::{Annex, AnnexFile, Fingerprint};
use super::change_log::ChangeLog;
use super::files::{FileLocation, Files};
use super::frame::FormatVersion;
use super::journal::{Compaction, Journal};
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
use crate::sync::{Wakeup, lock};

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const REVIEW_INTERVAL: Duration = Duration::from_millis(20);
const MAX_COMPACTION_RETRY: Duration = Duration::from_secs(8);
/// CAS values are reserved for so many more writes to any one shard: at least ten seconds' worth.
const RESERVED_WRITES: u64 = 1 << 27;

/// The work of one background thread.
#[derive(Clone, Copy, Debug)]
pub enum PersistenceTask {
    Write,
    Sync,
    Compact,
}

/// What a cache is besides its items, as one process hands it to the next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Continuation {
    /// Every CAS value that has been issued is below this.
    pub cas_floor: u64,
    pub flush_due: Deadline,
    pub replication_id: ReplicationId,
}

/// The snapshot and the journal of a store. The default keeps nothing.
pub struct Persistence {
    clock: Clock,
    files: Option<Files>,
    policy: Option<SyncPolicy>,
    log: Arc<ChangeLog>,
    phase: SharedPhase,
    cas_ceiling: AtomicU64,
    follows_earlier_run: AtomicBool,
    recovery: OnceLock<Recovery>,
    /// The snapshot that was loaded and removed. Closing it frees its blocks, which takes a while.
    spent: Mutex<Option<Arc<dyn File>>>,
    stop: StopSignal,
}

/// A CAS value that the store cannot reach for some time.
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
    /// Opens the files, if there are to be any. [`Self::lock`] must come before a load.
    pub fn open(settings: &PersistenceSettings, clock: Clock) -> Result<Self> {
        let location = FileLocation::of(settings);
        let files = location.as_ref().map(Files::open).transpose()?;
        Ok(Self::new(files, settings.journal, clock))
    }

    /// Keeps other processes from the files.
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

    /// Whether the cache is saved at a stop.
    pub fn has_files(&self) -> bool {
        self.files.is_some()
    }

    /// The store's changes, which replication shares.
    pub fn log(&self) -> &Arc<ChangeLog> {
        &self.log
    }

    /// It takes no lock.
    pub fn status(&self) -> PersistenceStatus {
        PersistenceStatus {
            phase: self.phase.get(),
            has_journal: self.policy.is_some(),
            load_evictions: self.recovery().evictions,
            journal: self.log.journal().map(Journal::status),
        }
    }

    /// What the load has found.
    pub fn recovery(&self) -> Recovery {
        self.recovery.get().copied().unwrap_or_default()
    }

    /// One of replication's files. `None` if there are no files.
    pub fn annex(&self, annex: Annex) -> Option<AnnexFile<'_>> {
        (self.files.as_ref()).map(|files| AnnexFile::new(files, annex))
    }

    /// The fingerprint of the files as they are now.
    pub fn fingerprint(&self) -> io::Result<Fingerprint> {
        Fingerprint::of(self.files.as_ref().ok_or(io::ErrorKind::NotFound)?)
    }

    /// Waits until the journal, if there is one, has synced every change so far.
    pub fn commit(&self) {
        self.log.make_durable();
    }

    /// Whether the load has found that a server ran on these files before.
    pub fn follows_earlier_run(&self) -> bool {
        self.follows_earlier_run.load(Relaxed)
    }

    /// Fills the store and starts to observe it. Returns the tasks that each need a thread.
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
            // Every run reserves CAS values, also one that leaves no items.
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

    /// Takes the place of [`Self::load`] in a process that gets its items from a running one. The files
    /// describe those items already, so the journal goes on where it ends. The journal must not be
    /// compacted before the last item has come.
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
        // The journal is open, so the values that move from now on do not outdate the snapshot.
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

    /// Opens the journal. Without one the files are about to go stale, and are removed.
    fn take_over(&self, files: &Files, store: &Store, loaded: &Loaded) -> io::Result<()> {
        // The last process may have been killed before it could sync a new name.
        files.sync_directory()?;
        if loaded.journals.is_empty() {
            // The journals will be numbered from 1 again.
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
                // Journals alone hold only part of the cache, which must not pass for the whole with a replica.
                let id = ReplicationId::default();
                self.log.restore_replication_id(id);
                if loaded.replication_id.is_some() {
                    self.log.set_replication_id(id);
                    self.log.write_batch();
                    self.log.journal().inspect(|journal| journal.sync());
                }
                // It has no items, but names the journal so that the loss of that is noticed.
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

    /// Returns after [`Self::stop`].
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
        // The first round comes at once, since a process that has inherited the files has yet to
        // reserve CAS values of its own.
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

    fn sync_journal(&self, files: &Files) {
        if let Some(journal) = self.log.journal() {
            journal.sync();
            // Without it a start is only less sure which part of the journal may be torn.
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

    fn compact(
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
            // A replay must find every change that the walk has seen, or it would amend a newer value.
            self.log.write_batch();
            journal.sync();
            match journal.is_broken() {
                true => Err(io::Error::other("the journal has failed meanwhile")),
                false => snapshot.finish(items),
            }
        })
    }

    /// Ends every task.
    pub fn stop(&self) {
        self.stop.raise();
        self.log.stop_writing();
        self.log
            .journal()
            .inspect(|journal| journal.stop_throttling());
    }

    /// Syncs the journal now, so that little is left for [`Self::release`] to sync.
    pub fn sync(&self) {
        self.files.iter().for_each(|files| self.sync_journal(files));
    }

    /// Gives the files up to a process that goes on with this cache. The tasks must have ended, and no
    /// request may be running.
    pub fn release(&self, store: &Store) -> Result<Continuation> {
        let now = self.clock.now();
        let continuation = Continuation {
            // This also carries out a flush that is due, which the journal must hear of.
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

    /// Writes the snapshot of a clean stop, and returns its size. `None` if there is none to write. Nothing
    /// else may be using the store.
    pub fn save(&self, store: &Store) -> Result<Option<SnapshotSize>> {
        // After a load that has failed, a save would replace the files with part of them.
        let (Some(files), Phase::Serving) = (&self.files, self.phase.get()) else {
            return Ok(None);
        };
        if self.log.is_closed() {
            return Ok(None);
        }
        self.phase.set(Phase::Saving);
        let (now, started, path) = (self.clock.now(), Instant::now(), files.snapshot().display());
        // This also carries out a flush that is due, which the journal must hear of first.
        let cas_floor = store.copier().cas_floor(now);
        self.log.write_batch();
        log::info!("saving to {path}");
        let write = |journal| {
            Snapshot::begin(files, store, self.log.replication_id(), journal, now)?
                .write_at_rest(now)
        };
        let size = match self.log.journal() {
            // The new journal stays empty, so every release can start from what a clean stop leaves.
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

/// The steps of the background threads, for a simulation that takes them in an order of its own.
#[cfg(test)]
impl Persistence {
    /// For tests, on a fake disk.
    pub fn on(
        disk: &crate::disk::fake::FakeDisk,
        policy: Option<SyncPolicy>,
        clock: Clock,
    ) -> Result<Self> {
        Ok(Self::new(
            Some(Files::on(Arc::new(disk.clone()))?),
            policy,
            clock,
        ))
    }

    /// For tests: the review of the journal's size that a thread would do in time.
    pub fn review_now(&self, store: &Store) {
        self.log
            .journal()
            .map(|journal| journal.review(store.admin().limit_bytes()));
    }

    /// `meanwhile` runs before each step of the walk.
    pub fn compact_now(&self, store: &Store, mut meanwhile: impl FnMut()) {
        if let Some((files, journal)) = self.files.as_ref().zip(self.log.journal()) {
            let _ = self.compact(files, journal, store, || {
                meanwhile();
                false
            });
        }
    }
}
