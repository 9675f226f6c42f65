//! What the server sees of this layer: a load before it serves, duties for a few threads while it
//! does, and a save afterwards.

use std::fs::File;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::backlog::Backlog;
use super::files::{self, Files, Place};
use super::journal::Journal;
use super::load::{Loaded, load};
use super::lock;
use super::primary::{Feed, Primary};
use super::record::{Deadline, History, Note};
use super::recorder::Recorder;
use super::replica::{Link, Replica, Upstream};
use super::snapshot::Snapshot;
use crate::clock::Clock;
use crate::clock::Now;
use crate::protocol::ProtocolError;
use crate::store::Store;

const SYNC_INTERVAL: Duration = Duration::from_secs(1);
const REVIEW_INTERVAL: Duration = Duration::from_millis(20);
const MAX_COMPACTION_RETRY: Duration = Duration::from_secs(8);
/// CAS values are reserved for so many more writes to any one shard: at least ten seconds' worth.
const RESERVED_WRITES: u64 = 1 << 27;
/// The backlog is this fraction of the memory limit, within bounds, with room for two values more.
const BACKLOG_DIVISOR: usize = 16;
const BACKLOG_BYTES: (usize, usize) = (8 << 20, 256 << 20);

/// What is to be kept, and where.
pub struct Plan {
    pub place: Option<Place>,
    pub journal: bool,
    pub sync_always: bool,
    pub allow_replicas: bool,
    pub upstream: Option<Upstream>,
}

/// The work of one background thread.
#[derive(Clone, Copy, Debug)]
pub enum Duty {
    Sync,
    Compact,
    Follow,
}

/// For `stats`. A part that is off has zeros.
#[derive(Default)]
pub struct Figures {
    pub journal_bytes: u64,
    pub snapshot_bytes: u64,
    pub compactions: u64,
    pub journal_errors: u64,
    pub journal_failing: bool,
    pub replicas: u64,
    pub copies_sent: u64,
    pub cut_off: u64,
    pub head: u64,
    /// `None` unless this is a replica.
    pub link: Option<Link>,
    pub position: u64,
    pub lag_bytes: u64,
    pub lag_ms: u64,
    pub copies_received: u64,
}

pub struct Keeper {
    pub(super) clock: Clock,
    files: Option<Files>,
    /// Whether it is synced before each reply, if there is a journal.
    journal: Option<bool>,
    primary: Option<Arc<Primary>>,
    replica: Option<Replica>,
    history: Mutex<History>,
    /// Set by a load that succeeds. Nothing is saved without one.
    recorder: OnceLock<Arc<Recorder>>,
    cas_ceiling: AtomicU64,
    /// The snapshot that was loaded and removed. Closing it frees its blocks, which takes a while.
    spent: Mutex<Option<File>>,
    stopping: Mutex<bool>,
    stop_signal: Condvar,
}

/// A CAS value that the store cannot reach for some time.
pub(super) fn cas_ceiling(store: &Store, now: Now) -> u64 {
    store.cas_floor(now) + RESERVED_WRITES * store.shard_count() as u64
}

impl Keeper {
    /// Locks the files. `None` if the plan asks for nothing.
    pub fn new(plan: Plan, clock: Clock) -> Result<Option<Arc<Self>>> {
        if plan.place.is_none() && !plan.allow_replicas && plan.upstream.is_none() {
            return Ok(None);
        }
        Ok(Some(Arc::new(Self {
            clock,
            files: plan.place.as_ref().map(Files::open).transpose()?,
            journal: plan.journal.then_some(plan.sync_always),
            primary: plan.allow_replicas.then(Arc::default),
            replica: plan.upstream.map(Replica::new),
            history: Mutex::new(History::after(0)),
            recorder: OnceLock::new(),
            cas_ceiling: AtomicU64::new(0),
            spent: Mutex::default(),
            stopping: Mutex::new(false),
            stop_signal: Condvar::new(),
        })))
    }

    /// Fills the store and starts to observe it. Returns the duties that each need a thread.
    pub fn load(&self, store: &Store) -> Result<Vec<Duty>> {
        let (mut journal, mut flush_due) = (None, Deadline::NEVER);
        if let Some(files) = &self.files {
            let loaded = load(files, store, self.clock)?;
            store.raise_cas_floor(loaded.cas_floor, self.clock.now());
            self.reserve_cas(files, store)?;
            loaded
                .history
                .inspect(|&history| *lock(&self.history) = history);
            flush_due = loaded.flush_due;
            journal = (self.take_over(files, store, &loaded))
                .with_context(|| format!("cannot write beside {}", files.snapshot.display()))?;
        }
        let options = store.options();
        let share = options.memory_bytes as usize / BACKLOG_DIVISOR;
        let backlog_bytes =
            share.clamp(BACKLOG_BYTES.0, BACKLOG_BYTES.1) + 2 * options.max_value_bytes;
        let backlog = self.primary.as_ref().map(|_| Backlog::new(backlog_bytes));
        let observes = journal.is_some() || backlog.is_some() || self.replica.is_some();
        let recorder = (self.recorder)
            .get_or_init(|| Arc::new(Recorder::new(journal, backlog, self.replica.is_some())));
        if observes {
            store.observe(recorder.clone());
        }
        if flush_due != Deadline::NEVER {
            let now = self.clock.now();
            store.flush(flush_due.expiry(now), now);
            store.commit();
        }
        let duties = [
            self.files.as_ref().map(|_| Duty::Sync),
            self.journal.map(|_| Duty::Compact),
            self.replica.as_ref().map(|_| Duty::Follow),
        ];
        Ok(duties.into_iter().flatten().collect())
    }

    /// Opens the journal. Without one the files are about to go stale, and are removed.
    fn take_over(
        &self,
        files: &Files,
        store: &Store,
        loaded: &Loaded,
    ) -> std::io::Result<Option<Journal>> {
        let Some(sync_always) = self.journal else {
            *lock(&self.spent) = File::open(&files.snapshot).ok();
            files::remove_if_present(&files.snapshot)?;
            files.sync_directory()?;
            files.remove_journals_before(u64::MAX)?;
            return files.sync_directory().map(|()| None);
        };
        let journal = Journal::open(files, &loaded.journals, sync_always, store.limit_bytes())?;
        journal.snapshot_bytes.store(loaded.snapshot_bytes, Relaxed);
        if loaded.snapshot_bytes == 0 && loaded.journals.is_empty() {
            // It holds the history, and names the journal so that the loss of that is noticed.
            let now = self.clock.now();
            Snapshot::begin(files, store, self.history(), 1, now)?.write_at_rest(now)?;
        }
        Ok(Some(journal))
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

    fn journal(&self) -> Option<&Journal> {
        self.recorder.get()?.journal.as_ref()
    }

    pub(super) fn history(&self) -> History {
        *lock(&self.history)
    }

    pub(super) fn set_history(&self, history: History) {
        *lock(&self.history) = history;
        (self.recorder.get()).inspect(|recorder| recorder.note(Note::History(history)));
    }

    /// Sleeps, but not past a stop. False after one.
    pub(super) fn rest(&self, time: Duration) -> bool {
        let woken =
            (self.stop_signal).wait_timeout_while(lock(&self.stopping), time, |stop| !*stop);
        !*woken.expect("a panic ends the process").0
    }

    /// Returns after [`Self::stop`].
    pub fn perform(&self, duty: Duty, store: &Store) {
        match (duty, &self.files, self.journal(), &self.replica) {
            (Duty::Sync, Some(files), ..) => self.keep_syncing(files, store),
            (Duty::Compact, Some(files), Some(journal), _) => {
                self.keep_compacting(files, journal, store)
            }
            (Duty::Follow, .., Some(replica)) => replica.follow(self, store),
            _ => unreachable!("a duty that the load did not give"),
        }
    }

    fn keep_syncing(&self, files: &Files, store: &Store) {
        lock(&self.spent).take();
        let (mut busy, mut failing) = (Duration::ZERO, false);
        while self.rest(SYNC_INTERVAL.saturating_sub(busy)) {
            let started = Instant::now();
            self.journal().inspect(|journal| journal.sync());
            let reserved = self.reserve_cas(files, store);
            if let (Err(error), false) = (&reserved, failing) {
                log::error!("CAS values may repeat after a crash: {error:#}");
            }
            store.commit();
            (busy, failing) = (started.elapsed(), reserved.is_err());
        }
    }

    fn keep_compacting(&self, files: &Files, journal: &Journal, store: &Store) {
        let mut pause = REVIEW_INTERVAL;
        while self.rest(pause) {
            if !journal.review(store.limit_bytes()) {
                continue;
            }
            let outcome = journal.compact(files, |number| {
                let snapshot =
                    Snapshot::begin(files, store, self.history(), number, self.clock.now())?;
                snapshot.write_in_motion(self.clock, || *lock(&self.stopping))
            });
            pause = match outcome {
                Ok(size) => {
                    log::debug!(
                        "compacted the journal into a snapshot of {} items",
                        size.items
                    );
                    REVIEW_INTERVAL
                }
                Err(error) => {
                    if pause == REVIEW_INTERVAL && !*lock(&self.stopping) {
                        log::error!("cannot compact the journal, and will go on trying: {error}");
                    }
                    (2 * pause).clamp(MAX_COMPACTION_RETRY / 32, MAX_COMPACTION_RETRY)
                }
            };
        }
    }

    /// Ends every duty.
    pub fn stop(&self) {
        *lock(&self.stopping) = true;
        self.stop_signal.notify_all();
        self.journal().inspect(|journal| journal.stop_throttling());
        self.replica.as_ref().map(Replica::stop);
    }

    /// Writes the snapshot of a clean stop. Nothing else may be using the store.
    pub fn save(&self, store: &Store) -> Result<()> {
        let (Some(files), Some(recorder)) = (&self.files, self.recorder.get()) else {
            return Ok(());
        };
        let (now, started, path) = (self.clock.now(), Instant::now(), files.snapshot.display());
        // This also carries out a flush that is due, which the journal must hear of first.
        let cas_floor = store.cas_floor(now);
        recorder.commit_all();
        log::info!("saving to {path}");
        let write = |journal| {
            Snapshot::begin(files, store, self.history(), journal, now)?.write_at_rest(now)
        };
        let size = match &recorder.journal {
            Some(journal) => journal.compact(files, write),
            None => write(0),
        };
        let size = size.with_context(|| format!("cannot save the cache to {path}"))?;
        let seconds = started.elapsed().as_secs_f64();
        log::info!(
            "saved {} items, {} MB, in {seconds:.3} s",
            size.items,
            size.bytes >> 20
        );
        files.set_cas_ceiling(cas_floor)
    }

    /// The stream for a replica that has reached a position in a run.
    pub fn feed(&self, reached: (u64, u64)) -> Result<Feed, ProtocolError> {
        let parts = self.primary.clone().zip(self.recorder.get().cloned());
        let (primary, recorder) = parts.ok_or(ProtocolError::NO_REPLICAS)?;
        // Otherwise two servers that follow each other would each empty itself for the other's copy.
        let adrift = |(replica, _): (&Replica, _)| lock(&replica.standing).link != Link::Streaming;
        if self.acting_replica().is_some_and(adrift) {
            return Err(ProtocolError::NOT_IN_STEP);
        }
        Ok(Feed::new(primary, recorder, self.history(), reached))
    }

    fn acting_replica(&self) -> Option<(&Replica, &Recorder)> {
        let recorder = self
            .recorder
            .get()
            .filter(|it| it.read_only.load(Relaxed))?;
        Some((self.replica.as_ref()?, recorder))
    }

    /// Stops following and takes writes. False unless this was a replica.
    pub fn promote(&self) -> bool {
        let Some((_, recorder)) = self.acting_replica().filter(|(replica, _)| replica.stop())
        else {
            return false;
        };
        self.set_history(History::after(self.history().id));
        recorder.read_only.store(false, Relaxed);
        log::info!("promoted: now a primary");
        true
    }

    /// Drops the items here for a new copy of the primary's. False unless this is a replica.
    pub fn resync(&self) -> bool {
        (self.acting_replica())
            .map(|(replica, _)| replica.resync())
            .is_some()
    }

    pub fn figures(&self, now: Now) -> Figures {
        let mut figures = Figures::default();
        if let Some(journal) = self.journal() {
            figures.journal_bytes = journal.bytes.load(Relaxed);
            figures.snapshot_bytes = journal.snapshot_bytes.load(Relaxed);
            figures.compactions = journal.compactions.load(Relaxed);
            figures.journal_errors = journal.errors.load(Relaxed);
            figures.journal_failing = journal.is_refusing();
        }
        if let Some(primary) = &self.primary {
            figures.replicas = primary.connected.load(Relaxed);
            figures.copies_sent = primary.copies.load(Relaxed);
            figures.cut_off = primary.cut_off.load(Relaxed);
            let backlog = self.recorder.get().and_then(|it| it.backlog.as_ref());
            figures.head = backlog.map_or(0, |backlog| lock(backlog).head());
        }
        if let Some((replica, _)) = self.acting_replica() {
            let standing = *lock(&replica.standing);
            let since = |unix_ms| now.unix_ms().saturating_sub(unix_ms);
            figures.link = Some(standing.link);
            figures.position = standing.mark.position;
            figures.lag_bytes = standing.mark.head.saturating_sub(standing.mark.position);
            figures.lag_ms = standing.level_at_unix_ms.map_or(now.uptime_ms(), since);
            figures.copies_received = standing.copies;
        }
        figures
    }
}
