//! Fills an empty store from the snapshot, on all its threads, and then from the journals in order.
//!
//! It changes no file. Its clock stands still, so that an item whose expiry a later record extends
//! is still there for that record.

use std::collections::HashSet;
use std::io::{self, BufReader};
use std::path::Path;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};

use super::disk::{Access, Sequential};
use super::files::Files;
use super::frame::{FULL_BYTES, FormatError, Frame, Reader};
use super::lock;
use super::record::{Control, Deadline, ItemRecord, Record, Records, ReplicationId};
use super::replay::Replay;
use super::status::{Phase, SharedPhase};
use crate::clock::{Clock, Expiry};
use crate::store::Store;

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);
const JOURNAL_WAY_OUT: &str =
    "To start empty, move the snapshot and every journal out of that directory";

/// What the files said besides their items.
pub struct Loaded {
    pub replication_id: Option<ReplicationId>,
    pub cas_floor: u64,
    pub flush_due: Deadline,
    pub snapshot_bytes: u64,
    /// The number of each journal that was replayed, and the length of its whole frames.
    pub journals: Vec<(u64, u64)>,
    first_journal: Option<u64>,
    declared_items: Option<u64>,
}

impl Loaded {
    fn control(&mut self, control: Control) {
        match control {
            Control::FlushDue(due) => self.flush_due = due,
            Control::CasFloor(floor) => self.cas_floor = self.cas_floor.max(floor),
            Control::ReplicationId(replication_id) => self.replication_id = Some(replication_id),
            Control::Begin { journal } => self.first_journal = Some(journal),
            Control::End { items } => self.declared_items = Some(items),
            Control::Heartbeat(_) | Control::CopySize { .. } | Control::Partial(_) => {}
        }
    }
}

/// The files of one load, and how much of them has been read.
struct Sources<'a> {
    files: &'a Files,
    phase: &'a SharedPhase,
    /// A journal counts twice, since it is surveyed before it is replayed.
    total_bytes: u64,
    read_bytes: AtomicU64,
}

impl<'a> Sources<'a> {
    fn new(files: &'a Files, phase: &'a SharedPhase) -> Self {
        // A file that cannot be read is reported when its turn comes.
        let size = |path: &Path| {
            files
                .disk()
                .open(path, Access::Read)
                .and_then(|it| it.size())
                .unwrap_or(0)
        };
        let journals = files.journals().unwrap_or_default().into_iter();
        let journal_bytes: u64 = journals.map(|number| size(&files.journal(number))).sum();
        Self {
            files,
            phase,
            total_bytes: size(files.snapshot()) + 2 * journal_bytes,
            read_bytes: AtomicU64::new(0),
        }
    }

    fn open(&'a self, path: &'a Path) -> Result<Source<'a>, FormatError> {
        let file = self.files.disk().open(path, Access::Read)?;
        let bytes = file.size()?;
        let reader = Reader::open(BufReader::with_capacity(
            FULL_BYTES / 8,
            Sequential::new(file),
        ))?;
        Ok(Source {
            all: self,
            path,
            reader,
            bytes,
            logged_at: Instant::now(),
        })
    }

    fn advance(&self, bytes: u64) {
        let read_bytes = self.read_bytes.fetch_add(bytes, Relaxed) + bytes;
        let percent = (100 * read_bytes / self.total_bytes.max(1)).min(100) as u8;
        self.phase.set(Phase::Loading { percent });
    }
}

/// A file that is being read, with its progress in the log.
struct Source<'a> {
    all: &'a Sources<'a>,
    path: &'a Path,
    reader: Reader<BufReader<Sequential>>,
    bytes: u64,
    logged_at: Instant,
}

impl Source<'_> {
    fn read(&mut self, frame: &mut Frame) -> Result<bool, FormatError> {
        if self.logged_at.elapsed() >= PROGRESS_INTERVAL {
            self.logged_at = Instant::now();
            let percent = 100 * self.reader.offset / self.bytes.max(1);
            log::info!("reading {}: {percent}%", self.path.display());
        }
        let found = self.reader.read(frame)?;
        self.all.advance(self.reader.offset - frame.offset);
        Ok(found)
    }
}

/// Keeps `phase` up to date with its progress.
pub fn load(files: &Files, store: &Store, clock: Clock, phase: &SharedPhase) -> Result<Loaded> {
    let sources = &Sources::new(files, phase);
    let (now, started) = (clock.now(), Instant::now());
    let mut loaded = Loaded {
        replication_id: None,
        cas_floor: files.cas_ceiling()?,
        flush_due: Deadline::NEVER,
        snapshot_bytes: 0,
        journals: Vec::new(),
        first_journal: None,
        declared_items: None,
    };
    let bad_snapshot = |error| {
        anyhow!(
            "{} {error}. To start without its items, move it away",
            files.snapshot().display()
        )
    };
    let snapshot = open_snapshot(sources, store, clock, &mut loaded).map_err(bad_snapshot)?;
    let mut amended = HashSet::new();
    survey_journals(sources, &mut loaded, &mut amended)?;
    if snapshot.is_none() && loaded.journals.is_empty() {
        log::info!("starting empty: there is no {}", files.snapshot().display());
        return Ok(loaded);
    }

    let replay = Replay {
        store,
        now,
        amended: Some(&amended),
    };
    if let Some(snapshot) = snapshot {
        log::info!(
            "loading {} MB from {}",
            snapshot.bytes >> 20,
            files.snapshot().display()
        );
        loaded.snapshot_bytes = snapshot.bytes;
        load_snapshot(snapshot, &replay, &mut loaded).map_err(bad_snapshot)?;
    }
    for (number, bytes) in loaded.journals.clone() {
        let path = files.journal(number);
        load_journal(sources, &path, bytes, &replay, &mut loaded)
            .map_err(|error| bad_journal(&path, error))?;
    }
    while !amended.is_empty() && !Expiry::next(now).has_passed(clock.now()) {
        thread::sleep(Duration::from_millis(1));
    }
    let (report, seconds) = (store.report(now), started.elapsed().as_secs_f64());
    log::info!("loaded {} items in {seconds:.3} s", report.items());
    if let evicted @ 1.. = report.class_events().evicted + report.class_events().outofmemory {
        log::info!("{evicted} more did not fit");
    }
    store.admin().reset_events(now);
    Ok(loaded)
}

fn bad_journal(path: &Path, error: FormatError) -> anyhow::Error {
    anyhow!("{} {error}. {JOURNAL_WAY_OUT}", path.display())
}

/// Reads the opening frame. An empty file, which `touch` or a volume mount leaves, is no snapshot.
fn open_snapshot<'a>(
    sources: &'a Sources<'a>,
    store: &Store,
    clock: Clock,
    loaded: &mut Loaded,
) -> Result<Option<Source<'a>>, FormatError> {
    let path = sources.files.snapshot();
    match sources
        .files
        .disk()
        .open(path, Access::Read)
        .and_then(|it| it.size())
    {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        Ok(0) => return Ok(None),
        _ => {}
    }
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    if !source.read(&mut frame)? {
        return Err(FormatError::Torn(frame.offset));
    }
    let replay = Replay {
        store,
        now: clock.now(),
        amended: None,
    };
    match replay.apply(frame.records()?, |control| loaded.control(control)) {
        Ok(0) if loaded.first_journal.is_some() => Ok(Some(source)),
        _ => Err(frame.damaged()),
    }
}

fn load_snapshot(source: Source, replay: &Replay, loaded: &mut Loaded) -> Result<(), FormatError> {
    let bytes = source.bytes;
    // The first thread to find an error takes the source away from the others.
    let (source, controls) = (Mutex::new(Some(source)), Mutex::new(&mut *loaded));
    let load_some = || {
        let (mut frame, mut items) = (Frame::default(), 0);
        loop {
            let mut turn = lock(&source);
            match turn
                .as_mut()
                .map_or(Ok(false), |source| source.read(&mut frame))
            {
                Ok(true) => drop(turn),
                end => return end.map(|_| items).inspect_err(|_| *turn = None),
            }
            let applied =
                replay.apply(frame.records()?, |control| lock(&controls).control(control));
            items += applied.map_err(|_| frame.damaged())?;
        }
    };
    let items = thread::scope(|scope| {
        let threads = replay
            .store
            .options()
            .threads
            .min(replay.store.shard_count());
        let spawn = |_| {
            thread::Builder::new()
                .spawn_scoped(scope, || load_some().inspect_err(|_| *lock(&source) = None))
        };
        let loaders = (0..threads).map(spawn).collect::<io::Result<Vec<_>>>()?;
        let counts = loaders
            .into_iter()
            .map(|loader| loader.join().expect("a panic ends the process"));
        counts.sum::<Result<u64, FormatError>>()
    })?;
    (loaded.declared_items == Some(items))
        .then_some(())
        .ok_or(FormatError::Torn(bytes))
}

/// Checks that the journals follow the snapshot and each other, and finds the keys that they amend.
fn survey_journals(
    sources: &Sources,
    loaded: &mut Loaded,
    amended: &mut HashSet<Box<[u8]>>,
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
    for (index, number) in (start..=u64::MAX).take(numbers.len().max(1)).enumerate() {
        let path = files.journal(number);
        if numbers.get(index) != Some(&number) {
            bail!("{} is missing. {JOURNAL_WAY_OUT}", path.display());
        }
        let bytes = match survey_journal(sources, &path, amended) {
            Err(FormatError::Torn(bytes)) if index + 1 == numbers.len() => {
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
    sources: &Sources,
    path: &Path,
    amended: &mut HashSet<Box<[u8]>>,
) -> Result<u64, FormatError> {
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    while source.read(&mut frame)? {
        for record in Records(frame.records()?) {
            if let Record::Amend { key, .. } | Record::Extend(ItemRecord { key, .. }, _) =
                record.map_err(|_| frame.damaged())?
            {
                amended.insert(key.into());
            }
        }
    }
    Ok(source.reader.offset)
}

fn load_journal(
    sources: &Sources,
    path: &Path,
    bytes: u64,
    replay: &Replay,
    loaded: &mut Loaded,
) -> Result<(), FormatError> {
    if bytes == 0 {
        return Ok(());
    }
    let (mut source, mut frame) = (sources.open(path)?, Frame::default());
    while source.reader.offset < bytes && source.read(&mut frame)? {
        let applied = replay.apply(frame.records()?, |control| loaded.control(control));
        applied.map_err(|_| frame.damaged())?;
    }
    Ok(())
}
