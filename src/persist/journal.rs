//! The journal that is being appended to, and what is known of the disk under it.
//!
//! Space is reserved before a write is admitted, so a full disk refuses the write and loses nothing.
//! Any other failure leaves a gap in the file. Only a new journal with a new snapshot closes that.
//!
//! An *offset* counts the bytes of all frames since the process started, whichever file they are in.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use super::disk::{Access, File};
use super::files::Files;
use super::frame::{self, PREAMBLE_BYTES};
use super::lock;
use super::snapshot::SnapshotSize;
use super::status::JournalStatus;

const RESERVE_STEP_BYTES: u64 = 2 << 20;
/// Writers wait for the compaction once the journals are this many times the memory limit.
const MAX_JOURNAL_TO_MEMORY: u64 = 2;

/// When the journal is synced.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncPolicy {
    EverySecond,
    /// Before a write is acknowledged.
    Always,
}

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

pub struct Journal {
    tail: Mutex<Tail>,
    policy: SyncPolicy,
    /// The offset up to which the disk has promised room.
    reserved: AtomicU64,
    refusing: AtomicBool,
    /// Whether no compaction can be expected to end soon.
    stuck: AtomicBool,
    memory_bytes: AtomicU64,
    bytes: AtomicU64,
    snapshot_bytes: AtomicU64,
    compactions: AtomicU64,
    errors: AtomicU64,
}

impl Journal {
    /// Goes on from the end of the `journals` that were loaded, each a number and a length.
    pub fn open(
        files: &Files,
        journals: &[(u64, u64)],
        policy: SyncPolicy,
        snapshot_bytes: u64,
        memory_bytes: u64,
    ) -> io::Result<Self> {
        let (&(number, bytes), earlier) = journals.split_last().unwrap_or((&(1, 0), &[]));
        files.remove_journals_before(journals.first().map_or(u64::MAX, |first| first.0))?;
        if journals.is_empty() {
            files.draft()?.publish(&files.journal(number))?;
        }
        let (file, bytes) = (
            files.disk().open(&files.journal(number), Access::Write)?,
            bytes.max(PREAMBLE_BYTES as u64),
        );
        file.write(&frame::preamble(), 0)?;
        file.truncate(bytes)?;
        file.sync()?;
        let earlier_bytes = earlier.iter().map(|(_, bytes)| bytes).sum();
        Ok(Self {
            tail: Mutex::new(Tail {
                file,
                number,
                bytes,
                synced_bytes: bytes,
                offset: 0,
                earlier_bytes,
                health: Health::Sound,
            }),
            policy,
            reserved: AtomicU64::new(0),
            refusing: AtomicBool::new(false),
            stuck: AtomicBool::new(false),
            memory_bytes: AtomicU64::new(memory_bytes),
            bytes: AtomicU64::new(earlier_bytes + bytes),
            snapshot_bytes: AtomicU64::new(snapshot_bytes),
            compactions: AtomicU64::new(0),
            errors: AtomicU64::new(0),
        })
    }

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

    pub fn is_refusing(&self) -> bool {
        self.refusing.load(Relaxed) || (self.stuck.load(Relaxed) && self.is_overgrown())
    }

    /// Whether records up to `offset` can be written.
    #[inline]
    pub fn has_room(&self, offset: u64) -> bool {
        !self.is_refusing() && (offset <= self.reserved.load(Relaxed) || self.make_room(offset))
    }

    #[cold]
    fn make_room(&self, offset: u64) -> bool {
        let mut tail = lock(&self.tail);
        let bytes = offset.saturating_sub(tail.offset);
        if tail.health == Health::Sound
            && self.reserve(&tail, bytes + RESERVE_STEP_BYTES).is_err()
            && let Err(error) = self.reserve(&tail, bytes)
        {
            self.fail(&mut tail, Health::Full(bytes), &error);
        }
        tail.health == Health::Sound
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
        tail.health = health;
    }

    fn recover(&self, tail: &mut Tail) {
        tail.health = Health::Sound;
        self.refusing.store(false, Relaxed);
        log::info!("the journal can be written again");
    }

    /// False if the frames may not have been kept.
    pub fn append(&self, frames: &[u8]) -> bool {
        let mut tail = lock(&self.tail);
        tail.offset += frames.len() as u64;
        if tail.health == Health::Broken {
            return false;
        }
        let written = tail.file.write(frames, tail.bytes);
        let sync = || {
            if self.policy == SyncPolicy::Always {
                tail.file.sync()
            } else {
                Ok(())
            }
        };
        if let Err(error) = written.and_then(|()| sync()) {
            self.fail(&mut tail, Health::Broken, &error);
            return false;
        }
        tail.bytes += frames.len() as u64;
        self.bytes.store(tail.earlier_bytes + tail.bytes, Relaxed);
        tail.health != Health::Mending
    }

    /// Holds a writer back while the journals are at their limit and a compaction will shrink them.
    pub fn throttle(&self) {
        while self.is_overgrown() && !self.stuck.load(Relaxed) {
            thread::sleep(Duration::from_millis(1));
        }
    }

    /// Syncs what has been appended, without holding up appends.
    pub fn sync(&self) {
        let tail = lock(&self.tail);
        let (file, number, bytes) = (Arc::clone(&tail.file), tail.number, tail.bytes);
        if tail.synced_bytes == bytes || tail.health == Health::Broken {
            return;
        }
        drop(tail);
        let outcome = file.sync();
        let mut tail = lock(&self.tail);
        match outcome {
            // The kernel may have dropped the pages, and would not say so twice.
            Err(error) => self.fail(&mut tail, Health::Broken, &error),
            Ok(()) if tail.number == number => tail.synced_bytes = bytes,
            Ok(()) => {}
        }
    }

    /// Sees whether a full disk has room again, and says whether a compaction is due.
    pub fn review(&self, memory_bytes: u64) -> bool {
        self.memory_bytes.store(memory_bytes, Relaxed);
        let mut tail = lock(&self.tail);
        if let Health::Full(bytes) = tail.health
            && self.reserve(&tail, bytes + RESERVE_STEP_BYTES).is_ok()
        {
            self.recover(&mut tail);
        }
        let worthwhile = (self.snapshot_bytes.load(Relaxed)).clamp(memory_bytes / 4, memory_bytes);
        matches!(tail.health, Health::Broken | Health::Mending)
            || tail.earlier_bytes > 0
            || tail.bytes > worthwhile
    }

    /// Has `write` make a snapshot that the journal of the given number follows, and removes the
    /// journals before that one.
    pub fn compact(
        &self,
        files: &Files,
        write: impl FnOnce(u64) -> io::Result<SnapshotSize>,
    ) -> io::Result<SnapshotSize> {
        let outcome = self.rotate(files).and_then(|number| {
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
    fn rotate(&self, files: &Files) -> io::Result<u64> {
        self.sync();
        let draft = files.draft()?;
        let file = Arc::clone(&draft.file);
        let mut tail = lock(&self.tail);
        if tail.earlier_bytes > 0 && tail.health != Health::Broken {
            return Ok(tail.number);
        }
        // Only the last journal may have a torn tail, so this one is whole before the next exists.
        let switched = (tail.file.truncate(tail.bytes))
            .and_then(|()| tail.file.sync())
            .and_then(|()| draft.publish(&files.journal(tail.number + 1)));
        if let Err(error) = switched {
            self.fail(&mut tail, Health::Broken, &error);
            return Err(error);
        }
        tail.earlier_bytes += tail.bytes;
        (tail.file, tail.number) = (file, tail.number + 1);
        (tail.bytes, tail.synced_bytes) = (PREAMBLE_BYTES as u64, PREAMBLE_BYTES as u64);
        self.reserved.store(0, Relaxed);
        if tail.health == Health::Broken {
            tail.health = Health::Mending;
        }
        Ok(tail.number)
    }

    /// No compaction will follow, so nobody must wait for one.
    pub fn stop_throttling(&self) {
        self.stuck.store(true, Relaxed);
    }
}
