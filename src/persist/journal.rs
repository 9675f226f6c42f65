//! The journal that is being appended to, and what is known of the disk under it.
//!
//! Space is reserved before a write is admitted, so a full disk refuses the write and loses nothing.
//! Some more is kept for deletes and flushes, which go on meanwhile.
//! Any other failure leaves a gap in the file. Only a new journal with a new snapshot closes that.
//!
//! Loops call only what takes no lock: `tail` is held while the disk works. Offsets are the change
//! log's, whichever file the frames are in.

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
/// The room for deletes and flushes is this fraction of the memory limit, within bounds.
const REMOVAL_ROOM_DIVISOR: u64 = 16;
const REMOVAL_ROOM_BYTES: (u64, u64) = (1 << 20, 64 << 20);
/// A compaction is due once the journal is this many times as long as the snapshot, or as long as the
/// memory limit. An item costs a snapshot more time than a write costs the journal.
const JOURNAL_TO_SNAPSHOT: u64 = 3;
/// Writers wait for the compaction once the journals are this many times the memory limit.
const MAX_JOURNAL_TO_MEMORY: u64 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Health {
    Sound,
    /// There was no room for so many bytes.
    Full(u64),
    /// Records are missing from the file, which takes no more.
    Broken,
    /// The file is sound, but the one before it is not, and the snapshot is yet to be written.
    Mending,
}

struct Tail {
    file: Arc<dyn File>,
    number: u64,
    bytes: u64,
    synced_bytes: u64,
    /// The offset of the file's end.
    offset: u64,
    /// Bytes in the earlier journals, which the next snapshot makes unnecessary.
    earlier_bytes: u64,
    health: Health,
}

/// Writes a part of a file over itself. After a failed sync the kernel keeps showing pages that it will
/// never write, and a later sync passes over them unless they have been written again.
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

/// Frames that the journal may not have kept.
pub struct Lost;

/// The last of the journals, and the sizes of the others.
pub struct Journal {
    tail: Padded<Mutex<Tail>>,
    policy: SyncPolicy,
    /// The offset up to which the disk has promised room.
    reserved: AtomicU64,
    /// The furthest offset that a write has waited for room up to.
    wanted: AtomicU64,
    removal_room_bytes: u64,
    /// The most by which a rough offset of the change log falls short.
    uncounted_bytes: u64,
    refusing: AtomicBool,
    /// Whether the files lack records, so that not even a removal can be acknowledged.
    has_gap: AtomicBool,
    /// Whether no compaction can be expected to end soon.
    stuck: AtomicBool,
    memory_bytes: AtomicU64,
    bytes: AtomicU64,
    snapshot_bytes: AtomicU64,
    compactions: AtomicU64,
    errors: AtomicU64,
}

impl Journal {
    /// Goes on from the end of the `journals` that were loaded, each a number and a length, with records of
    /// this `version`.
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
        // A journal that has records of the newest version must go on saying so.
        let mut preamble = [0; PREAMBLE_BYTES];
        file.read(&mut preamble, 0)?;
        if preamble[..] != frame::preamble(FormatVersion::NEWEST) {
            file.write(&frame::preamble(version), 0)?;
        }
        file.truncate(bytes)?;
        // The last process may have ended just after a failed sync.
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

    /// For `stats`.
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

    /// Whether writes are turned down, since the disk fails.
    pub fn is_refusing(&self) -> bool {
        self.refusing.load(Relaxed) || (self.stuck.load(Relaxed) && self.is_overgrown())
    }

    /// Whether the journals are at their limit, and a compaction will shrink them.
    pub fn awaits_compaction(&self) -> bool {
        self.is_overgrown() && !self.stuck.load(Relaxed)
    }

    /// Whether a change whose record ends at about `rough_end` has room, however rough that is.
    pub fn has_ample_room(&self, rough_end: u64) -> bool {
        rough_end + self.uncounted_bytes + self.removal_room_bytes <= self.reserved.load(Relaxed)
    }

    /// Whether a write whose record ends at `end` may go ahead. If it is to wait for room, somebody must
    /// call [`Self::reserve_ahead`].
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

    /// The same for a removal, which may use the room that writes leave.
    pub fn admit_removal(&self, end: u64) -> Result<(), WriteError> {
        let is_full = self.refusing.load(Relaxed) && end > self.reserved.load(Relaxed);
        match is_full || self.has_gap.load(Relaxed) {
            true => Err(WriteError::DiskFailing),
            false => Ok(()),
        }
    }

    /// Reserves room for the writes that wait for it, and if it can for many more.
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

    /// Writes the frames, and syncs them if the policy says so.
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
            // The kernel may keep showing pages that it will never write. The next rotation tries again.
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

    /// Syncs what has been appended, without holding up appends.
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
            // The kernel may have dropped the pages, and would not say so twice.
            Err(error) => self.fail(&mut tail, Health::Broken, &error),
            Ok(()) if tail.number == number => tail.synced_bytes = bytes,
            Ok(()) => {}
        }
    }

    /// Writes to the lock file how far the journal has been synced.
    pub fn note_synced(&self, files: &Files) -> io::Result<()> {
        let tail = lock(&self.tail);
        files.set_synced(Some(SyncPoint {
            journal: tail.number,
            bytes: tail.synced_bytes,
        }))
    }

    /// Whether the files lack records, until a compaction has ended.
    pub fn has_gap(&self) -> bool {
        self.has_gap.load(Relaxed)
    }

    /// Whether the file has a gap, and takes no more.
    pub fn is_broken(&self) -> bool {
        lock(&self.tail).health == Health::Broken
    }

    /// Sees whether a full disk has room again, and says whether a compaction is due.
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

    /// Has `write` make a snapshot that the journal of the given number follows, and removes the
    /// journals before that one.
    pub fn compact(
        &self,
        files: &Files,
        version: FormatVersion,
        write: impl FnOnce(u64) -> io::Result<SnapshotSize>,
    ) -> io::Result<SnapshotSize> {
        let outcome = self.rotate(files, version).and_then(|number| {
            // From now on the loss of the new journal is noticed, though no snapshot names it yet.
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

    /// Starts the next journal, unless a compaction that did not finish has done so.
    fn rotate(&self, files: &Files, version: FormatVersion) -> io::Result<u64> {
        self.sync();
        let draft = files.draft(version)?;
        let file = Arc::clone(&draft.file);
        let mut tail = lock(&self.tail);
        if tail.earlier_bytes > 0 && tail.health != Health::Broken {
            return Ok(tail.number);
        }
        // Only the last journal may have a torn tail, so this one is whole before the next exists.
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
        // What was reserved has gone with the old file.
        self.reserved.store(0, Relaxed);
        // If there is none, the next step or the next removal finds out.
        let _ = self.reserve(&tail, self.removal_room_bytes);
        if tail.health == Health::Broken {
            tail.health = Health::Mending;
        }
        self.reserve_for(&mut tail);
        Ok(tail.number)
    }

    /// No compaction will follow, so nobody must wait for one.
    pub fn stop_throttling(&self) {
        self.stuck.store(true, Relaxed);
    }
}
