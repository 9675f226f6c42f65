//! Observes the store: gathers its changes in one order, and passes them on a batch at a time.
//!
//! With a journal, a thread of its own writes the batches, so that no loop touches the disk. Without
//! one, whichever thread submits first copies them to the sink.
//!
//! An *offset* counts the bytes of all frames since the process started. Locks are taken in this
//! order: a shard, `batch`, then any one other.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::commit::Committed;
use super::frame::{Frames, HEADER_BYTES};
use super::journal::Journal;
use super::record::{self, Control, ITEM_HEADER_BYTES, ReplicationId};
use super::signal::Doorbell;
use crate::clock::Now;
use crate::store::{Change, Demand, FlushEpoch, Observer, WriteError};
use crate::sync::{Wakeup, lock};

/// Room in the journal for a record's header, a frame's, and the digits that a count may add.
const SLACK_BYTES: usize = ITEM_HEADER_BYTES + HEADER_BYTES + 20;
/// Writes wait while so much is recorded and not committed. Removals wait at twice that.
const MAX_UNCOMMITTED_BYTES: u64 = 4 << 20;

/// The records that no batch has taken yet.
#[derive(Default)]
struct Pending {
    frames: Frames,
    /// The offset at which they start.
    offset: u64,
    epoch: FlushEpoch,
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
    /// The frames that are being written. It changes places with the pending ones.
    batch: Mutex<Frames>,
    /// The offset after the last record.
    end: AtomicU64,
    /// The offset up to which somebody has been asked to write.
    submitted: AtomicU64,
    committed: Committed,
    writer: Doorbell,
    read_only: AtomicBool,
    /// Changed under the lock on `batch`. Once it is set, the journal belongs to another process.
    is_closed: AtomicBool,
    replication_id: Mutex<ReplicationId>,
    journal: OnceLock<Journal>,
    sink: OnceLock<Arc<dyn FrameSink>>,
}

impl ChangeLog {
    /// From now on, batches go to this journal.
    pub(super) fn attach_journal(&self, journal: Journal) {
        assert!(self.journal.set(journal).is_ok(), "one journal at most");
    }

    /// Has every frame passed to `sink`. It must come before the load.
    pub fn attach_sink(&self, sink: Arc<dyn FrameSink>) {
        assert!(self.sink.set(sink).is_ok(), "one sink at most");
    }

    /// The journal, once it is open.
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
        if self.is_kept() {
            let mut pending = lock(&self.pending);
            write(&mut pending);
            (self.end).store(pending.offset + pending.frames.len() as u64, Relaxed);
        }
    }

    /// The offset after every record that this thread has made. It stays 0 unless the log is kept.
    #[inline]
    pub fn end(&self) -> u64 {
        self.end.load(Relaxed)
    }

    /// How far the log has been written.
    pub(super) fn committed(&self) -> &Committed {
        &self.committed
    }

    fn uncommitted_bytes(&self) -> u64 {
        self.end().saturating_sub(self.committed.offset())
    }

    /// Whether the disk is so far behind that no more should be written for now.
    pub fn is_congested(&self) -> bool {
        self.uncommitted_bytes() > MAX_UNCOMMITTED_BYTES
            || self.journal().is_some_and(Journal::awaits_compaction)
    }

    /// Has all that is recorded written, and does not wait for the disk.
    pub fn submit(&self) {
        let end = self.end();
        if self.submitted.load(Relaxed) < end && self.submitted.fetch_max(end, Relaxed) < end {
            match self.journal() {
                Some(_) => self.writer.ring(),
                None => self.write_batch(),
            }
        }
    }

    /// Commits what any thread has recorded so far. It waits for the disk, if there is a journal.
    pub(super) fn write_batch(&self) {
        let mut batch = lock(&self.batch);
        if self.is_closed() {
            return;
        }
        let mut pending = lock(&self.pending);
        std::mem::swap(&mut pending.frames, &mut batch);
        pending.offset += batch.len() as u64;
        let end = pending.offset;
        drop(pending);
        if let frames @ [_, ..] = batch.seal() {
            if self.journal().is_some_and(|it| it.append(frames).is_err()) {
                self.committed.lose_until(end);
            }
            self.sink.get().inspect(|sink| sink.push(frames));
            self.committed.publish(end);
        }
        batch.clear();
        self.journal().inspect(|journal| journal.reserve_ahead());
    }

    /// When this returns, no batch is being written, and none will be.
    pub(super) fn close(&self) {
        let _batch = lock(&self.batch);
        self.is_closed.store(true, Relaxed);
    }

    /// Whether [`Self::close`] has been called.
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// The work of the thread that writes the journal, until [`Self::stop_writing`].
    pub(super) fn keep_writing(&self) {
        while self.writer.wait() == Wakeup::Work {
            self.write_batch();
        }
    }

    /// Has the thread that writes the batches end.
    pub(super) fn stop_writing(&self) {
        self.writer.close();
    }

    fn admit_to(&self, journal: &Journal, demand: Demand) -> Result<(), WriteError> {
        let end = |bytes| self.end() + (bytes + SLACK_BYTES) as u64;
        let (admitted, limit_bytes) = match demand {
            Demand::Nothing => return Ok(()),
            Demand::Lease if journal.is_refusing() => return Err(WriteError::DiskFailing),
            Demand::Lease => return Ok(()),
            Demand::Write(bytes) | Demand::Move(bytes) => {
                (journal.admit_write(end(bytes)), MAX_UNCOMMITTED_BYTES)
            }
            Demand::Removal(bytes) => {
                (journal.admit_removal(end(bytes)), 2 * MAX_UNCOMMITTED_BYTES)
            }
        };
        match admitted {
            Ok(()) if self.uncommitted_bytes() <= limit_bytes => Ok(()),
            Ok(()) | Err(WriteError::JournalBusy) => {
                self.writer.ring();
                Err(WriteError::JournalBusy)
            }
            Err(error) => Err(error),
        }
    }
}

impl Observer for ChangeLog {
    fn admit(&self, demand: Demand) -> Result<(), WriteError> {
        if self.is_read_only() && !matches!(demand, Demand::Move(_)) {
            return Err(WriteError::ReadOnly);
        }
        match self.journal() {
            Some(journal) => return self.admit_to(journal, demand),
            None if self.is_congested() => self.write_batch(),
            None => {}
        }
        Ok(())
    }

    fn make_durable(&self) {
        if let Some(journal) = self.journal() {
            self.write_batch();
            journal.sync();
        }
    }

    fn record(&self, epoch: FlushEpoch, change: Change, now: Now) {
        if matches!(change, Change::Moved(..)) && self.journal().is_none() {
            return;
        }
        self.add(|pending| {
            match change {
                _ if epoch < pending.epoch => return,
                Change::Flushed if epoch == pending.epoch => return,
                Change::Flushed => pending.epoch = epoch,
                Change::Item(_)
                | Change::Moved(..)
                | Change::Amended(_)
                | Change::Extended(..)
                | Change::Absent(_)
                | Change::FlushDue(_)
                | Change::PrefixFlushed(_) => {}
            }
            record::write_change(pending.frames.next_record(), change, now);
        });
    }
}
