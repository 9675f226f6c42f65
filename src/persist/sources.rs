//! Reads the snapshot and the journals for a load, and reports the progress in the log and in the
//! server's status.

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
    /// The number of bytes that the load will read. Each journal counts twice, because it is read
    /// once for the lookahead and once for the replay.
    total_bytes: AtomicU64,
    read_bytes: AtomicU64,
}

impl<'a> LoadProgress<'a> {
    /// Starts to track a load of `files`, and reports its progress through `phase`.
    pub fn new(files: &'a Files, phase: &'a SharedPhase) -> Self {
        // A file that cannot be opened counts as empty here. The error is reported when the load
        // comes to read that file.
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

    /// Opens a file for an extra pass over it, and adds its size to the total that is to be read.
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

/// A snapshot or a journal that is being read. Reading it logs the progress each second.
pub struct LoadedFile<'a> {
    all: &'a LoadProgress<'a>,
    path: &'a Path,
    reader: FrameReader<BufReader<Sequential>>,
    bytes: u64,
    logged_at: Instant,
}

impl LoadedFile<'_> {
    /// Returns the length of the file in bytes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Returns the position in the file at which the next frame starts.
    pub fn offset(&self) -> u64 {
        self.reader.offset
    }

    /// Reads the next frame into `frame`, or returns `Next::End` at the end of the file.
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
