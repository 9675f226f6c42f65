//! Fills an empty store, first from the snapshot on several threads, and then from the journals in
//! order.
//!
//! A load changes no file. It uses one reading of the clock throughout, so that an item cannot
//! expire before a later record that extends its life has been replayed.

use std::io;
use std::path::Path;
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::files::Files;
use super::frame::{FormatError, Frame, Next};
use super::growing::JournalReplay;
use super::import::Importer;
use super::lookahead::Lookahead;
use super::record::{Control, Deadline, Record, Records, ReplicationId, SyncPoint};
use super::replay::Replay;
use super::sources::{LoadProgress, LoadedFile};
use super::status::{Phase, SharedPhase};
use super::torn::is_torn;
use crate::clock::{Clock, Expiry};
use crate::disk::OpenMode;
use crate::store::Store;
use crate::sync::{NO_PANIC, abort_on_panic, lock};

const JOURNAL_WAY_OUT: &str =
    "To start empty, move the snapshot and every journal out of that directory";

/// What a load has learned from the files, apart from their items.
pub struct Loaded {
    pub replication_id: Option<ReplicationId>,
    pub cas_floor: u64,
    pub flush_due: Deadline,
    pub snapshot_bytes: u64,
    /// The number of items that were evicted or refused for lack of memory.
    pub evictions: u64,
    /// The number of items whose values the flash tier no longer has.
    pub lost_values: u64,
    /// The number of each journal that was replayed, and its length in bytes without any torn tail.
    pub journals: Vec<(u64, u64)>,
    /// The number of the journal that the snapshot names, or 0 if it names none. It is `None` if
    /// there is no snapshot.
    pub first_journal: Option<u64>,
    declared_items: Option<u64>,
}

impl Loaded {
    fn new(cas_floor: u64) -> Self {
        Self {
            replication_id: None,
            cas_floor,
            flush_due: Deadline::NEVER,
            snapshot_bytes: 0,
            evictions: 0,
            lost_values: 0,
            journals: Vec::new(),
            first_journal: None,
            declared_items: None,
        }
    }

    fn control(&mut self, control: Control) {
        match control {
            Control::FlushDue(due) => self.flush_due = due,
            Control::CasFloor(floor) => self.cas_floor = self.cas_floor.max(floor),
            Control::ReplicationId(replication_id) => self.replication_id = Some(replication_id),
            Control::Begin { journal } => self.first_journal = Some(journal),
            Control::End { items } => self.declared_items = Some(items),
            Control::Heartbeat(_)
            | Control::CopySize { .. }
            | Control::Partial(_)
            | Control::Synced(_) => {}
        }
    }
}

/// Loads the snapshot and the journals into `store`, and reports the progress through `phase`.
pub fn load(files: &Files, store: &Store, clock: Clock, phase: &SharedPhase) -> Result<Loaded> {
    let sources = &LoadProgress::new(files, phase);
    let (now, started) = (clock.now(), Instant::now());
    let bounds = files.read_bounds()?;
    let mut loaded = Loaded::new(bounds.cas_ceiling);
    let bad_snapshot = |error| {
        anyhow!(
            "{} {error}. To start without its items, move it away",
            files.snapshot().display()
        )
    };
    let snapshot = open_snapshot(sources, store, clock, &mut loaded).map_err(bad_snapshot)?;
    let mut lookahead = Lookahead::default();
    survey_journals(sources, bounds.synced, &mut loaded, &mut lookahead)?;
    if snapshot.is_none() && loaded.journals.is_empty() {
        log::info!("starting empty: there is no {}", files.snapshot().display());
        return Ok(loaded);
    }

    let replay = Replay {
        store,
        now,
        importer: &Importer::default(),
        lookahead: Some(&lookahead),
    };
    if let Some(snapshot) = snapshot {
        log::info!(
            "loading {} MB from {}",
            snapshot.bytes() >> 20,
            files.snapshot().display()
        );
        loaded.snapshot_bytes = snapshot.bytes();
        load_snapshot(sources, snapshot, &replay, &mut loaded).map_err(bad_snapshot)?;
    }
    store.stubs().end_restore();
    loaded.lost_values = lookahead.lost_stubs();
    match (loaded.lost_values, store.stubs().has_tier()) {
        (0, _) => {}
        (lost, true) => {
            log::info!("the flash files no longer have {lost} of the snapshot's values")
        }
        (lost, false) => {
            log::warn!("dropping {lost} items whose values are on flash: there is no ext_path")
        }
    }
    let mut journals = JournalReplay::new(&replay);
    for (number, bytes) in loaded.journals.clone() {
        let path = files.journal(number);
        load_journal(sources, &path, bytes, &mut journals, &mut loaded)
            .map_err(|error| bad_journal(&path, error))?;
    }
    journals.store_all();
    // Wait until the expired items that were kept for the replay have expired again, so that none
    // of them is served.
    while lookahead.has_spared() && !Expiry::next(now).has_passed(clock.now()) {
        thread::sleep(Duration::from_millis(1));
    }
    let (report, seconds) = (store.report(now), started.elapsed().as_secs_f64());
    log::info!("loaded {} items in {seconds:.3} s", report.items());
    loaded.evictions = report.class_events().evicted + report.class_events().outofmemory;
    if let evicted @ 1.. = loaded.evictions {
        log::info!("{evicted} more did not fit");
    }
    store.admin().reset_events(now);
    Ok(loaded)
}

/// Finds the snapshot and the journals that the old process in an upgrade has just synced and
/// released. Their items are not read, because that process hands the items over itself.
pub fn locate(files: &Files, store: &Store, clock: Clock) -> Result<Loaded> {
    let (phase, mut loaded) = (SharedPhase::new(Phase::Serving), Loaded::new(0));
    let sources = LoadProgress::new(files, &phase);
    let snapshot = open_snapshot(&sources, store, clock, &mut loaded)
        .map_err(|error| anyhow!("{} {error}", files.snapshot().display()))?;
    loaded.snapshot_bytes = snapshot.context("the journal has no snapshot")?.bytes();
    for number in files.journals()? {
        if Some(number) >= loaded.first_journal {
            let journal = files.disk().open(&files.journal(number), OpenMode::Read)?;
            loaded.journals.push((number, journal.size()?));
        }
    }
    Ok(loaded)
}

fn bad_journal(path: &Path, error: FormatError) -> anyhow::Error {
    anyhow!("{} {error}. {JOURNAL_WAY_OUT}", path.display())
}

/// Opens the snapshot and reads its opening frame, or returns `None` if there is no snapshot. An
/// empty `-e` file, such as `touch` or a volume mount leaves, counts as no snapshot.
fn open_snapshot<'a>(
    sources: &'a LoadProgress<'a>,
    store: &Store,
    clock: Clock,
    loaded: &mut Loaded,
) -> Result<Option<LoadedFile<'a>>, FormatError> {
    let path = sources.files.snapshot();
    match sources
        .files
        .disk()
        .open(path, OpenMode::Read)
        .and_then(|it| it.size())
    {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Ok(0) if sources.files.is_named_file() => return Ok(None),
        _ => {}
    }
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    if source.read(&mut frame)? == Next::End {
        return Err(FormatError::Torn(frame.offset));
    }
    let replay = Replay {
        store,
        now: clock.now(),
        importer: &Importer::default(),
        lookahead: None,
    };
    match replay.apply(frame.records()?, |control| loaded.control(control)) {
        Ok(0) if loaded.first_journal.is_some() => Ok(Some(source)),
        _ => Err(frame.damaged()),
    }
}

/// Loads the snapshot's items, and checks their number against the end record.
///
/// With a flash tier, the stubs are loaded first, in a separate pass. Only after that pass does the
/// tier know which of its segments are dead, and so has room for other items that do not fit in
/// memory.
fn load_snapshot(
    sources: &LoadProgress,
    source: LoadedFile,
    replay: &Replay,
    loaded: &mut Loaded,
) -> Result<(), FormatError> {
    let (bytes, stubs) = (source.bytes(), replay.store.stubs());
    let is_early = |record: &Record| {
        stubs.has_tier() && matches!(record, Record::Stub(..) | Record::Dictionary(_))
    };
    let mut items = 0;
    if stubs.has_tier() {
        items += load_records(
            sources.open_again(sources.files.snapshot())?,
            is_early,
            replay,
            loaded,
        )?;
        stubs.end_restore();
    }
    items += load_records(source, |record| !is_early(record), replay, loaded)?;
    (loaded.declared_items == Some(items))
        .then_some(())
        .ok_or(FormatError::Torn(bytes))
}

/// Applies the records for which `wanted` returns true, on several threads. Returns the number of
/// items among those records.
fn load_records(
    source: LoadedFile,
    wanted: impl Fn(&Record) -> bool + Sync,
    replay: &Replay,
    loaded: &mut Loaded,
) -> Result<u64, FormatError> {
    // The first thread that finds an error sets `source` to `None`, which stops the other threads.
    let (source, controls) = (Mutex::new(Some(source)), Mutex::new(&mut *loaded));
    let load_some = || {
        let (mut frame, mut items) = (Frame::default(), 0);
        loop {
            let mut turn = lock(&source);
            let _turn = match turn
                .as_mut()
                .map_or(Ok(Next::End), |source| source.read(&mut frame))
            {
                // Keep the lock while applying a dictionary, so that no thread can reach an item
                // before the item's dictionary has been added.
                Ok(Next::Frame) => Some(turn).filter(|_| frame.starts_with_dictionary()),
                end => return end.map(|_| items).inspect_err(|_| *turn = None),
            };
            replay.store.stubs().wait_for_room();
            let applied = replay.apply_some(frame.records()?, &wanted, |control| {
                lock(&controls).control(control)
            });
            items += applied.map_err(|_| frame.damaged())?;
        }
    };
    thread::scope(|scope| {
        let threads = replay
            .store
            .options()
            .threads
            .min(replay.store.shard_count());
        let spawn = |_| {
            thread::Builder::new().spawn_scoped(
                scope,
                abort_on_panic(|| load_some().inspect_err(|_| *lock(&source) = None)),
            )
        };
        let loaders = (0..threads).map(spawn).collect::<io::Result<Vec<_>>>()?;
        let counts = loaders
            .into_iter()
            .map(|loader| loader.join().expect(NO_PANIC));
        counts.sum()
    })
}

/// Makes the first pass over the journals. Checks that none is missing or damaged, finds any torn
/// tail, and fills in `lookahead`.
fn survey_journals(
    sources: &LoadProgress,
    synced: Option<SyncPoint>,
    loaded: &mut Loaded,
    lookahead: &mut Lookahead,
) -> Result<()> {
    let files = sources.files;
    let first = loaded.first_journal.unwrap_or(0);
    let mut numbers = files.journals().context("cannot list the journals")?;
    numbers.retain(|&number| number >= first);
    let start = Some(first)
        .filter(|&first| first > 0)
        .or(numbers.first().copied());
    let Some(start) = start else {
        return Ok(());
    };
    let last = [numbers.last().copied(), synced.map(|point| point.journal)];
    let last = last.into_iter().flatten().fold(start, u64::max);
    for (index, number) in (start..=last).enumerate() {
        let path = files.journal(number);
        if numbers.get(index) != Some(&number) {
            bail!("{} is missing. {JOURNAL_WAY_OUT}", path.display());
        }
        let synced_bytes = synced.map(|point| {
            if point.journal == number {
                point.bytes
            } else {
                0
            }
        });
        let is_torn_at = |offset| {
            let file = files.disk().open(&path, OpenMode::Read);
            file.and_then(|file| is_torn(&*file, offset, synced_bytes))
                .unwrap_or(false)
        };
        let surveyed = survey_journal(sources, &path, lookahead).map_err(|error| match error {
            FormatError::Damaged(offset) if number == last && is_torn_at(offset) => {
                FormatError::Torn(offset)
            }
            other => other,
        });
        let bytes = match surveyed {
            Err(FormatError::Torn(bytes)) if number == last => {
                log::warn!(
                    "{} has a torn tail: cutting it after byte {bytes}",
                    path.display()
                );
                bytes
            }
            outcome => outcome.map_err(|error| bad_journal(&path, error))?,
        };
        loaded.journals.push((number, bytes));
    }
    Ok(())
}

fn survey_journal(
    sources: &LoadProgress,
    path: &Path,
    lookahead: &mut Lookahead,
) -> Result<u64, FormatError> {
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    while source.read(&mut frame)? == Next::Frame {
        for record in Records(frame.records()?) {
            lookahead.add(record.map_err(|_| frame.damaged())?);
        }
    }
    Ok(source.offset())
}

fn load_journal(
    sources: &LoadProgress,
    path: &Path,
    bytes: u64,
    replay: &mut JournalReplay,
    loaded: &mut Loaded,
) -> Result<(), FormatError> {
    if bytes == 0 {
        return Ok(());
    }
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    while source.offset() < bytes && source.read(&mut frame)? == Next::Frame {
        let applied = replay.apply(frame.records()?, |control| loaded.control(control));
        applied.map_err(|_| frame.damaged())?;
    }
    Ok(())
}
