//! The journal file that is being appended to, and the health of the disk that holds it.
//!
//! Disk space is reserved before a write is admitted, so on a full disk the write is refused and
//! nothing is lost. Extra space is set aside for deletes and flushes, so that they still work while
//! writes are refused. Any other failure leaves a *gap*: some records are missing from the file.
//! The only way to close a gap is to start a new journal and write a new snapshot.
//!
//! The `tail` lock is held during disk IO, so event loops call only the methods that take no lock.
//! An *offset* here is a position in the change log's stream and not in a file, so offsets keep
//! counting up from one journal file to the next.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use super::files::Files;
use super::frame::{self, FormatVersion, PREAMBLE_BYTES};
use super::record::SyncPoint;
use super::snapshot::SnapshotSize;
use super::status::JournalStatus;
use crate::config::SyncPolicy;
use crate::disk::{File, OpenMode};
use crate::store::WriteError;
use crate::sync::{Padded, lock};

const RESERVE_STEP_BYTES: u64 = 4 << 20;
const REWRITE_STEP_BYTES: u64 = 64 << 10;
/// The space set aside for deletes and flushes is the memory limit divided by this number, clamped
/// to `REMOVAL_ROOM_BYTES`.
const REMOVAL_ROOM_DIVISOR: u64 = 16;
const REMOVAL_ROOM_BYTES: (u64, u64) = (1 << 20, 64 << 20);
/// A compaction is due once the journal is this many times as long as the snapshot, with that
/// threshold clamped to between a quarter of the memory limit and the whole limit. The journal may
/// outgrow the snapshot because writing an item to a snapshot takes more time than journalling a
/// write.
const JOURNAL_TO_SNAPSHOT: u64 = 3;
/// Writes wait for the compaction once the journals together are this many times as large as the
/// memory limit.
const MAX_JOURNAL_TO_MEMORY: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Sound,
    /// The disk is full: an attempt to reserve this many bytes has failed.
    Full(u64),
    /// Records are missing from the file, and nothing more is appended to it.
    Broken,
    /// The current file is sound, but the previous file has a gap, and the snapshot that will close
    /// the gap has not been written yet.
    Mending,
}

/// The journal file that is being appended to.
struct Tail {
    file: Arc<dyn File>,
    number: u64,
    bytes: u64,
    synced_bytes: u64,
    /// The change log's offset at the end of the file, in bytes.
    offset: u64,
    /// The total size of the earlier journal files, which are removed after the next snapshot.
    earlier_bytes: u64,
    health: Health,
}

/// Reads a part of a file and writes the same bytes back. After a failed sync, the kernel keeps
/// showing cached pages that it will never write to disk, and later syncs skip those pages unless
/// they have been written again.
fn write_again(file: &dyn File, part: Range<u64>) -> io::Result<()> {
    let (mut buffer, mut offset) = (vec![0; REWRITE_STEP_BYTES as usize], part.start);
    while offset < part.end {
        let wanted = (part.end - offset).min(REWRITE_STEP_BYTES) as usize;
        let len = match file.read(&mut buffer[..wanted], offset)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            len => len,
        };
        file.write(&buffer[..len], offset)?;
        offset += len as u64;
    }
    Ok(())
}

/// Whether the journals should be replaced by a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compaction {
    Due,
    NotDue,
}

/// The error for frames that may not survive a crash, because the journal has failed.
pub struct Lost;

/// The journal that is being appended to, with the sizes and counters of all the journals.
pub struct Journal {
    tail: Padded<Mutex<Tail>>,
    policy: SyncPolicy,
    /// The offset up to which disk space has been reserved.
    reserved: AtomicU64,
    /// The highest offset up to which any write has had to wait for space to be reserved.
    wanted: AtomicU64,
    removal_room_bytes: u64,
    /// The most by which the change log's rough end offset can fall short of the true one, in
    /// bytes.
    uncounted_bytes: u64,
    refusing: AtomicBool,
    /// Whether records are missing from the files. While they are, not even a delete or a flush can
    /// be acknowledged.
    has_gap: AtomicBool,
    /// Whether the last compaction failed or compactions have stopped, so that writes must not wait
    /// for a compaction.
    stuck: AtomicBool,
    memory_bytes: AtomicU64,
    bytes: AtomicU64,
    snapshot_bytes: AtomicU64,
    compactions: AtomicU64,
    errors: AtomicU64,
}

impl Journal {
    /// Opens the last of the loaded `journals` for appending, or creates the first journal if there
    /// are none. Each entry of `journals` is a journal's number and its length in bytes. `version`
    /// is the format version of the records that will be appended.
    pub fn open(
        files: &Files,
        (journals, version): (&[(u64, u64)], FormatVersion),
        policy: SyncPolicy,
        snapshot_bytes: u64,
        memory_bytes: u64,
        uncounted_bytes: u64,
    ) -> io::Result<Self> {
        let (&(number, bytes), earlier) = journals.split_last().unwrap_or((&(1, 0), &[]));
        files.remove_journals_before(journals.first().map_or(u64::MAX, |first| first.0))?;
        if journals.is_empty() {
            files.draft(version)?.publish(&files.journal(number))?;
        }
        let (file, bytes) = (
            files.disk().open(&files.journal(number), OpenMode::Write)?,
            bytes.max(PREAMBLE_BYTES as u64),
        );
        // Never lower the version of a file that is marked with the newest version, because the
        // file may already hold records that need it.
        let mut preamble = [0; PREAMBLE_BYTES];
        file.read(&mut preamble, 0)?;
        if preamble[..] != frame::preamble(FormatVersion::NEWEST) {
            file.write(&frame::preamble(version), 0)?;
        }
        file.truncate(bytes)?;
        // The previous process may have ended just after a failed sync, so write the unsynced part
        // again.
        write_again(&*file, files.synced_bytes(number)..bytes)?;
        file.sync()?;
        let earlier_bytes = earlier.iter().map(|(_, bytes)| bytes).sum();
        Ok(Self {
            tail: Padded(Mutex::new(Tail {
                file,
                number,
                bytes,
                synced_bytes: bytes,
                offset: 0,
                earlier_bytes,
                health: Health::Sound,
            })),
            policy,
            reserved: AtomicU64::new(0),
            wanted: AtomicU64::new(0),
            removal_room_bytes: (memory_bytes / REMOVAL_ROOM_DIVISOR)
                .clamp(REMOVAL_ROOM_BYTES.0, REMOVAL_ROOM_BYTES.1),
            uncounted_bytes,
            refusing: AtomicBool::new(false),
            has_gap: AtomicBool::new(false),
            stuck: AtomicBool::new(false),
            memory_bytes: AtomicU64::new(memory_bytes),
            bytes: AtomicU64::new(earlier_bytes + bytes),
            snapshot_bytes: AtomicU64::new(snapshot_bytes),
            compactions: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        })
    }

    /// Returns the journal's figures for `stats`.
    pub fn status(&self) -> JournalStatus {
        JournalStatus {
            bytes: self.bytes.load(Relaxed),
            snapshot_bytes: self.snapshot_bytes.load(Relaxed),
            compactions: self.compactions.load(Relaxed),
            errors: self.errors.load(Relaxed),
            failing: self.is_refusing(),
        }
    }

    fn is_overgrown(&self) -> bool {
        self.bytes.load(Relaxed) > MAX_JOURNAL_TO_MEMORY * self.memory_bytes.load(Relaxed)
    }

    /// Returns whether writes are refused because the disk is failing.
    pub fn is_refusing(&self) -> bool {
        self.refusing.load(Relaxed) || (self.stuck.load(Relaxed) && self.is_overgrown())
    }

    /// Returns whether the journals have reached their size limit, and a compaction can be expected
    /// to shrink them.
    pub fn awaits_compaction(&self) -> bool {
        self.is_overgrown() && !self.stuck.load(Relaxed)
    }

    /// Returns whether a record that ends at about `rough_end` fits in the reserved space even if
    /// that estimate is as far short as it can be.
    pub fn has_ample_room(&self, rough_end: u64) -> bool {
        rough_end + self.uncounted_bytes + self.removal_room_bytes <= self.reserved.load(Relaxed)
    }

    /// Decides whether a write whose record ends at offset `end` may go ahead. After a
    /// `JournalBusy` error, the caller must arrange for [`Self::reserve_ahead`] to be called,
    /// because the write may be waiting for space.
    pub fn admit_write(&self, end: u64) -> Result<(), WriteError> {
        if self.is_refusing() {
            Err(WriteError::DiskFailing)
        } else if end + self.removal_room_bytes > self.reserved.load(Relaxed) {
            self.wanted.fetch_max(end, Relaxed);
            Err(WriteError::JournalBusy)
        } else if self.awaits_compaction() {
            Err(WriteError::JournalBusy)
        } else {
            Ok(())
        }
    }

    /// Decides whether a delete whose record ends at offset `end` may go ahead. Unlike a write, a
    /// delete may use the space that is set aside for removals.
    pub fn admit_removal(&self, end: u64) -> Result<(), WriteError> {
        let is_full = self.refusing.load(Relaxed) && end > self.reserved.load(Relaxed);
        match is_full || self.has_gap.load(Relaxed) {
            true => Err(WriteError::DiskFailing),
            false => Ok(()),
        }
    }

    /// Reserves disk space for the writes that are waiting for it, and if possible for many more.
    pub fn reserve_ahead(&self) {
        self.reserve_for(&mut lock(&self.tail));
    }

    fn reserve_for(&self, tail: &mut Tail) {
        let bytes = self.wanted.load(Relaxed).saturating_sub(tail.offset) + self.removal_room_bytes;
        let ahead_bytes = self.reserved.load(Relaxed).saturating_sub(tail.offset);
        let ample_bytes = bytes + self.uncounted_bytes;
        if tail.health == Health::Sound
            && ahead_bytes < ample_bytes + RESERVE_STEP_BYTES / 2
            && self
                .reserve(tail, ample_bytes + RESERVE_STEP_BYTES)
                .is_err()
            && ahead_bytes < bytes
            && let Err(error) = self.reserve(tail, bytes)
        {
            self.fail(tail, Health::Full(bytes), &error);
        }
    }

    fn reserve(&self, tail: &Tail, bytes: u64) -> io::Result<()> {
        tail.file.reserve(tail.bytes, bytes)?;
        self.reserved.store(tail.offset + bytes, Relaxed);
        Ok(())
    }

    fn fail(&self, tail: &mut Tail, health: Health, error: &io::Error) {
        self.errors.fetch_add(1, Relaxed);
        if !self.refusing.swap(true, Relaxed) {
            log::error!("refusing writes until the journal can be written again: {error}");
        }
        self.has_gap.store(health == Health::Broken, Relaxed);
        tail.health = health;
    }

    fn recover(&self, tail: &mut Tail) {
        tail.health = Health::Sound;
        self.has_gap.store(false, Relaxed);
        self.refusing.store(false, Relaxed);
        log::info!("the journal can be written again");
        self.reserve_for(tail);
    }

    /// Appends the frames to the file, and syncs it if the policy is to sync after every batch.
    pub fn append(&self, frames: &[u8]) -> Result<(), Lost> {
        let mut tail = lock(&self.tail);
        tail.offset += frames.len() as u64;
        if tail.health == Health::Broken {
            return Err(Lost);
        }
        let written = tail
            .file
            .write(frames, tail.bytes)
            .and_then(|()| match self.policy {
                SyncPolicy::Always => tail.file.sync(),
                SyncPolicy::EverySecond => Ok(()),
            });
        if let Err(error) = written {
            // Cut off the failed write, because the kernel may keep showing pages that it will
            // never write. If the truncation fails too, `rotate` tries it again.
            let _ = tail.file.truncate(tail.bytes);
            self.fail(&mut tail, Health::Broken, &error);
            return Err(Lost);
        }
        tail.bytes += frames.len() as u64;
        if self.policy == SyncPolicy::Always {
            tail.synced_bytes = tail.bytes;
        }
        self.bytes.store(tail.earlier_bytes + tail.bytes, Relaxed);
        (tail.health != Health::Mending).then_some(()).ok_or(Lost)
    }

    /// Syncs everything appended so far. The lock is released during the sync, so appends can go
    /// on.
    pub fn sync(&self) {
        let tail = lock(&self.tail);
        let (file, number, bytes) = (Arc::clone(&tail.file), tail.number, tail.bytes);
        if tail.synced_bytes == bytes || tail.health == Health::Broken {
            return;
        }
        drop(tail);
        let outcome = file.sync().inspect(|()| file.forget(bytes));
        let mut tail = lock(&self.tail);
        match outcome {
            // The kernel may have dropped the unwritten pages, and a second sync would not report
            // the error again. So a failed sync counts as a gap.
            Err(error) => self.fail(&mut tail, Health::Broken, &error),
            Ok(()) if tail.number == number => tail.synced_bytes = bytes,
            Ok(()) => {}
        }
    }

    /// Records in the lock file how far the journal has been synced.
    pub fn note_synced(&self, files: &Files) -> io::Result<()> {
        let tail = lock(&self.tail);
        files.set_synced(Some(SyncPoint {
            journal: tail.number,
            bytes: tail.synced_bytes,
        }))
    }

    /// Returns whether records are missing from the files. A gap lasts until a compaction has
    /// finished.
    pub fn has_gap(&self) -> bool {
        self.has_gap.load(Relaxed)
    }

    /// Returns whether the current file has a gap, so that nothing more is appended to it.
    pub fn is_broken(&self) -> bool {
        lock(&self.tail).health == Health::Broken
    }

    /// Checks whether a full disk has space again, and returns whether a compaction is due.
    /// `memory_bytes` is the current memory limit.
    pub fn review(&self, memory_bytes: u64) -> Compaction {
        self.memory_bytes.store(memory_bytes, Relaxed);
        let mut tail = lock(&self.tail);
        if let Health::Full(bytes) = tail.health
            && self.reserve(&tail, bytes + RESERVE_STEP_BYTES).is_ok()
        {
            self.recover(&mut tail);
        }
        let worthwhile = (JOURNAL_TO_SNAPSHOT * self.snapshot_bytes.load(Relaxed))
            .clamp(memory_bytes / 4, memory_bytes);
        let is_due = matches!(tail.health, Health::Broken | Health::Mending)
            || tail.earlier_bytes > 0
            || tail.bytes > worthwhile;
        if is_due {
            Compaction::Due
        } else {
            Compaction::NotDue
        }
    }

    /// Replaces the journals with a snapshot. Starts the next journal, calls `write` with that
    /// journal's number to write the snapshot, and then removes all earlier journals.
    pub fn compact(
        &self,
        files: &Files,
        version: FormatVersion,
        write: impl FnOnce(u64) -> io::Result<SnapshotSize>,
    ) -> io::Result<SnapshotSize> {
        let outcome = self.rotate(files, version).and_then(|number| {
            // No snapshot names the new journal yet, so name it in the lock file. A later start can
            // then notice if that journal is missing.
            self.note_synced(files)?;
            files.sync_bounds()?;
            let size = write(number)?;
            files.remove_journals_before(number)?;
            Ok(size)
        });
        let mut tail = lock(&self.tail);
        if let Ok(size) = outcome {
            tail.earlier_bytes = 0;
            self.bytes.store(tail.bytes, Relaxed);
            self.snapshot_bytes.store(size.bytes, Relaxed);
            self.compactions.fetch_add(1, Relaxed);
            if tail.health == Health::Mending {
                self.recover(&mut tail);
            }
        }
        self.stuck.store(outcome.is_err(), Relaxed);
        self.errors.fetch_add(outcome.is_err().into(), Relaxed);
        outcome
    }

    /// Starts the next journal file and returns its number. If an unfinished compaction has already
    /// started a new file and that file is not broken, returns that file's number instead.
    fn rotate(&self, files: &Files, version: FormatVersion) -> io::Result<u64> {
        self.sync();
        let draft = files.draft(version)?;
        let file = Arc::clone(&draft.file);
        let mut tail = lock(&self.tail);
        if tail.earlier_bytes > 0 && tail.health != Health::Broken {
            return Ok(tail.number);
        }
        // Only the last journal may have a torn tail, so the current file must be complete on disk
        // before the next file is created.
        let doubtful_from = match tail.health {
            Health::Broken => tail.synced_bytes,
            Health::Sound | Health::Full(_) | Health::Mending => tail.bytes,
        };
        let switched = (tail.file.truncate(tail.bytes))
            .and_then(|()| write_again(&*tail.file, doubtful_from..tail.bytes))
            .and_then(|()| tail.file.sync())
            .and_then(|()| draft.publish(&files.journal(tail.number + 1)));
        if let Err(error) = switched {
            self.fail(&mut tail, Health::Broken, &error);
            return Err(error);
        }
        tail.earlier_bytes += tail.bytes;
        (tail.file, tail.number) = (file, tail.number + 1);
        (tail.bytes, tail.synced_bytes) = (PREAMBLE_BYTES as u64, PREAMBLE_BYTES as u64);
        // The reserved space belonged to the old file.
        self.reserved.store(0, Relaxed);
        // If there is no space, `reserve_for` below or the next removal finds that out.
        let _ = self.reserve(&tail, self.removal_room_bytes);
        if tail.health == Health::Broken {
            tail.health = Health::Mending;
        }
        self.reserve_for(&mut tail);
        Ok(tail.number)
    }

    /// Stops writes from waiting for a compaction. Call this when no more compactions will run.
    pub fn stop_throttling(&self) {
        self.stuck.store(true, Relaxed);
    }
}
