//! Reads the files of a load, and tells the log and the status how far it has come.

use std::io::BufReader;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use super::files::Files;
use super::frame::{FULL_BYTES, FormatError, Frame, FrameReader, Next};
use super::status::{Phase, SharedPhase};
use crate::disk::{OpenMode, Sequential};

const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

/// The files of one load, and how much of them has been read.
pub struct LoadProgress<'a> {
    pub files: &'a Files,
    phase: &'a SharedPhase,
    /// A journal counts twice, since it is surveyed before it is replayed.
    total_bytes: AtomicU64,
    read_bytes: AtomicU64,
}

impl<'a> LoadProgress<'a> {
    /// Reports the progress of reading to `phase`.
    pub fn new(files: &'a Files, phase: &'a SharedPhase) -> Self {
        // A file that cannot be read is reported when its turn comes.
        let size = |path: &Path| {
            files
                .disk()
                .open(path, OpenMode::Read)
                .and_then(|it| it.size())
                .unwrap_or(0)
        };
        let journals = files.journals().unwrap_or_default().into_iter();
        let journal_bytes: u64 = journals.map(|number| size(&files.journal(number))).sum();
        Self {
            files,
            phase,
            total_bytes: AtomicU64::new(size(files.snapshot()) + 2 * journal_bytes),
            read_bytes: AtomicU64::new(0),
        }
    }

    /// Opens a snapshot or a journal for reading.
    pub fn open(&'a self, path: &'a Path) -> Result<LoadedFile<'a>, FormatError> {
        let file = self.files.disk().open(path, OpenMode::Read)?;
        let bytes = file.size()?;
        let reader = FrameReader::open(BufReader::with_capacity(
            FULL_BYTES / 8,
            Sequential::new(file),
        ))?;
        Ok(LoadedFile {
            all: self,
            path,
            reader,
            bytes,
            logged_at: Instant::now(),
        })
    }

    /// The same for one more pass over a file.
    pub fn open_again(&'a self, path: &'a Path) -> Result<LoadedFile<'a>, FormatError> {
        let source = self.open(path)?;
        self.total_bytes.fetch_add(source.bytes, Relaxed);
        Ok(source)
    }

    fn advance(&self, bytes: u64) {
        let read_bytes = self.read_bytes.fetch_add(bytes, Relaxed) + bytes;
        let percent = (100 * read_bytes / self.total_bytes.load(Relaxed).max(1)).min(100) as u8;
        self.phase.set(Phase::Loading { percent });
    }
}

/// A file that is being read, with its progress in the log.
pub struct LoadedFile<'a> {
    all: &'a LoadProgress<'a>,
    path: &'a Path,
    reader: FrameReader<BufReader<Sequential>>,
    bytes: u64,
    logged_at: Instant,
}

impl LoadedFile<'_> {
    /// The length of the file.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Where the next frame starts.
    pub fn offset(&self) -> u64 {
        self.reader.offset
    }

    /// Fills `frame` with the next one, unless the file has ended.
    pub fn read(&mut self, frame: &mut Frame) -> Result<Next, FormatError> {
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
