//! Observes the store: gathers its changes, and passes them on a batch at a time.
//!
//! With a journal, a thread of its own writes the batches, so that no loop touches the disk. Without
//! one, a batch is copied to the sink by the thread that reads the sink, or else by a loop at the end
//! of its turn once there is much to copy.
//!
//! Locks are taken in this order: a shard, `batch`, then any others.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};

use super::commit::Committed;
use super::frame::{Frames, HEADER_BYTES};
use super::journal::Journal;
use super::pending::Pending;
use super::record::{self, Control, ITEM_HEADER_BYTES, ReplicationId};
use super::signal::Doorbell;
use crate::clock::Now;
use crate::store::{Change, ChangeOrigin, Demand, Observer, Store, WriteError};
use crate::sync::{Padded, Wakeup, lock};

/// Room in the journal for a record's header, a frame's, and the digits that a count may add or the name of
/// a dictionary.
const SLACK_BYTES: usize = ITEM_HEADER_BYTES + HEADER_BYTES + 20;
/// Writes wait while so much is recorded and not committed. Removals wait at twice that.
const MAX_UNCOMMITTED_BYTES: u64 = 4 << 20;
/// Without a journal, a loop passes the records on once there are so many bytes of them.
const PASS_ON_BYTES: u64 = 256 << 10;

/// A second destination for the log's frames, beside the journal.
pub trait FrameSink: Send + Sync {
    /// Takes the next whole frames. It must not wait.
    fn push(&self, frames: &[u8]);
}

/// Every change to the store.
#[derive(Default)]
pub struct ChangeLog {
    pending: Pending,
    /// The frames that are being written.
    batch: Padded<Mutex<Frames>>,
    /// The last batch that the journal's thread has been asked to write.
    submitted: Padded<AtomicU64>,
    committed: Padded<Committed>,
    writer: Padded<Doorbell>,
    read_only: AtomicBool,
    may_be_read_only: AtomicBool,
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

    /// Starts to hear of the store's changes.
    pub(super) fn observe(self: &Arc<Self>, store: &Store) {
        self.pending.open_lanes(store.shard_count());
        store.observe(self.clone());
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

    /// Has the store ask before each change, so that changes can be refused. It must come before the load.
    pub fn allow_read_only(&self) {
        self.may_be_read_only.store(true, Relaxed);
    }

    /// Whether [`Self::allow_read_only`] has been called.
    pub(super) fn may_be_read_only(&self) -> bool {
        self.may_be_read_only.load(Relaxed)
    }

    /// It can be turned on only after [`Self::allow_read_only`].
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
        if self.is_kept() {
            (self.pending).add_barrier(|out| Control::ReplicationId(id).write(out.next_record()));
        }
    }

    /// A batch that has been committed. Any record that is made from now on is in a later one.
    #[inline]
    pub fn start(&self) -> u64 {
        self.committed.recent_batch()
    }

    /// The last batch that may have a record of this thread. It stays 0 unless the log is kept.
    #[inline]
    pub fn end(&self) -> u64 {
        self.pending.last_batch()
    }

    /// How far the log has been written.
    pub(super) fn committed(&self) -> &Committed {
        &self.committed
    }

    fn uncommitted_bytes(&self) -> u64 {
        (self.pending.end_offset()).saturating_sub(self.committed.offset())
    }

    /// Whether the disk is so far behind that no more should be written for now.
    pub fn is_congested(&self) -> bool {
        self.uncommitted_bytes() > MAX_UNCOMMITTED_BYTES
            || self.journal().is_some_and(Journal::awaits_compaction)
    }

    /// Has all that is recorded written, and does not wait for the disk.
    pub fn submit(&self) {
        let end = self.end();
        if self.journal().is_none() {
            if self.committed.batch() < end {
                self.write_batch();
            }
        } else if self.submitted.load(Relaxed) < end && self.submitted.fetch_max(end, Relaxed) < end
        {
            self.writer.ring();
        }
    }

    /// Without a journal: passes the records to the sink if there are many, unless another thread is
    /// doing that.
    pub(super) fn pass_on_if_due(&self) {
        if self.uncommitted_bytes() >= PASS_ON_BYTES
            && let Ok(mut batch) = self.batch.try_lock()
        {
            self.write(&mut batch);
        }
    }

    /// Commits what any thread has recorded so far. It waits for the disk, if there is a journal.
    pub(super) fn write_batch(&self) {
        self.write(&mut lock(&self.batch));
    }

    fn write(&self, batch: &mut Frames) {
        if self.is_closed() {
            return;
        }
        if let Some(taken) = self.pending.take(batch) {
            if let frames @ [_, ..] = batch.seal()
                && self.journal().is_some_and(|it| it.append(frames).is_err())
            {
                self.committed.lose(taken.number);
            }
            if let Some(sink) = self.sink.get() {
                batch.for_replicas().for_each(|frames| sink.push(frames));
            }
            self.committed.publish(taken);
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
        let end = |bytes| {
            let rough_end = self.pending.end_offset() + (bytes + SLACK_BYTES) as u64;
            match journal.has_ample_room(rough_end) {
                true => rough_end,
                false => rough_end + self.pending.count_lanes(),
            }
        };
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

    fn record(&self, origin: ChangeOrigin, change: Change, now: Now) {
        let write = |out: &mut Frames| record::write_change(out.next_record(), change, now);
        match change {
            _ if !self.is_kept() => {}
            Change::Moved(..) | Change::Dictionary { .. } if self.journal().is_none() => {}
            // A replica is sent the dictionaries that it lacks by its own feed.
            Change::Dictionary { .. } => (self.pending)
                .add_barrier(|out| record::write_change(out.next_local_record(), change, now)),
            Change::Moved(..) => self.pending.add(origin, |out| {
                record::write_change(out.next_local_record(), change, now)
            }),
            Change::Item(_) | Change::Amended(_) | Change::Extended(..) | Change::Absent(_) => {
                self.pending.add(origin, write)
            }
            Change::Flushed => self.pending.add_flush(origin.epoch, write),
            Change::FlushDue(_) | Change::PrefixFlushed(_) => self.pending.add_barrier(write),
        }
    }
}
