//! Observes the store: gathers its changes in one order, and commits them a batch at a time to the
//! journal and the backlog.
//!
//! Whichever thread commits first takes every thread's records with it. A thread that has recorded
//! nothing waits for nobody. Locks are taken in this order: a shard, `batch`, then any one other.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::frame::{Frames, HEADER_BYTES};
use super::journal::Journal;
use super::lock;
use super::record::{self, Control, ITEM_HEADER_BYTES, ReplicationId};
use crate::clock::Now;
use crate::store::{Change, FlushEpoch, Observer, WriteError};

/// Room in the journal for a record's header, a frame's, and the digits that a count may add.
const SLACK_BYTES: usize = ITEM_HEADER_BYTES + HEADER_BYTES + 20;

thread_local! {
    /// Where the first and the last of this thread's uncommitted records end.
    static UNCOMMITTED: Cell<Option<(u64, u64)>> = const { Cell::new(None) };
}

#[derive(Default)]
struct Pending {
    frames: Frames,
    /// The offset at which they start.
    offset: u64,
    era: FlushEpoch,
}

#[derive(Default)]
struct Batch {
    /// Changes places with the pending's.
    frames: Frames,
    offset: u64,
    /// The end of the last batch that the journal did not keep.
    lost: u64,
}

/// A second destination for the log's frames, beside the journal.
pub trait FrameSink: Send + Sync {
    /// Takes the next whole frames. It must not wait.
    fn push(&self, frames: &[u8]);
}

/// Every change to the store, in one order.
#[derive(Default)]
pub struct ChangeLog {
    pending: Mutex<Pending>,
    batch: Mutex<Batch>,
    /// The offset after the last record.
    recorded: AtomicU64,
    read_only: AtomicBool,
    replication_id: Mutex<ReplicationId>,
    journal: OnceLock<Journal>,
    sink: OnceLock<Arc<dyn FrameSink>>,
}

impl ChangeLog {
    pub(super) fn attach_journal(&self, journal: Journal) {
        assert!(self.journal.set(journal).is_ok(), "one journal at most");
    }

    /// Has every frame passed to `sink`. It must come before the load.
    pub fn attach_sink(&self, sink: Arc<dyn FrameSink>) {
        assert!(self.sink.set(sink).is_ok(), "one sink at most");
    }

    pub(super) fn journal(&self) -> Option<&Journal> {
        self.journal.get()
    }

    /// Whether anything takes its records.
    pub(super) fn is_kept(&self) -> bool {
        self.journal().is_some() || self.sink.get().is_some()
    }

    /// Whether clients are refused every change, as on a replica.
    pub fn is_read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    /// It can be turned on only before the load.
    pub fn set_read_only(&self, read_only: bool) {
        self.read_only.store(read_only, Relaxed);
    }

    /// The name of the store's contents.
    pub fn replication_id(&self) -> ReplicationId {
        *lock(&self.replication_id)
    }

    /// Takes the ID that a load has found, which needs no record.
    pub(super) fn restore_replication_id(&self, id: ReplicationId) {
        *lock(&self.replication_id) = id;
    }

    /// Renames the store's contents, and records that.
    pub fn set_replication_id(&self, id: ReplicationId) {
        self.restore_replication_id(id);
        self.add(|pending| Control::ReplicationId(id).write(pending.frames.next_record()));
    }

    #[inline]
    fn add(&self, write: impl FnOnce(&mut Pending)) {
        if !self.is_kept() {
            return;
        }
        let mut pending = lock(&self.pending);
        write(&mut pending);
        let end = pending.offset + pending.frames.len() as u64;
        self.recorded.store(end, Relaxed);
        drop(pending);
        UNCOMMITTED.set(Some((
            UNCOMMITTED.get().map_or(end, |(first, _)| first),
            end,
        )));
    }

    fn write_batch(&self, batch: &mut Batch) {
        let mut pending = lock(&self.pending);
        std::mem::swap(&mut pending.frames, &mut batch.frames);
        pending.offset += batch.frames.len() as u64;
        batch.offset = pending.offset;
        drop(pending);
        let frames = batch.frames.seal();
        if self
            .journal()
            .is_some_and(|journal| !journal.append(frames))
        {
            batch.lost = batch.offset;
        }
        if let Some(sink) = self.sink.get() {
            sink.push(frames);
        }
        batch.frames.clear();
    }

    /// Commits what any thread has recorded so far.
    pub fn commit_all(&self) {
        self.write_batch(&mut lock(&self.batch));
    }
}

impl Observer for ChangeLog {
    fn admit(&self, bytes: usize) -> Result<(), WriteError> {
        let end = || self.recorded.load(Relaxed) + (bytes + SLACK_BYTES) as u64;
        match self.journal() {
            _ if self.read_only.load(Relaxed) => Err(WriteError::ReadOnly),
            Some(journal) if !journal.has_room(end()) => Err(WriteError::DiskFailing),
            _ => Ok(()),
        }
    }

    fn record(&self, era: FlushEpoch, change: Change, now: Now) {
        self.add(|pending| {
            match change {
                _ if era < pending.era => return,
                Change::Flushed if era == pending.era => return,
                Change::Flushed => pending.era = era,
                _ => {}
            }
            record::write_change(pending.frames.next_record(), change, now);
        });
    }

    fn commit(&self) -> bool {
        let Some((first, last)) = UNCOMMITTED.take() else {
            return true;
        };
        self.journal().into_iter().for_each(Journal::throttle);
        let mut batch = lock(&self.batch);
        if batch.offset < last {
            self.write_batch(&mut batch);
        }
        first > batch.lost
    }
}
