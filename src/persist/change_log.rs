//! The change log observes the store, gathers its changes, and passes them in batches to the
//! journal and to a *sink*, which is the backlog for replicas.
//!
//! With a journal, a dedicated thread writes the batches, so that no event loop touches the disk.
//! Without a journal, the thread that reads the sink copies the batches to it. An event loop also
//! does so at the end of its turn if many records have built up.
//!
//! Locks are taken in this order: a shard of the store, then `batch`, then any others.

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

/// The journal space that a change may need beyond its key and value: a record's header, a frame's
/// header, and 20 bytes for either the digits that an `incr` may add or the ID of a dictionary.
const SLACK_BYTES: usize = ITEM_HEADER_BYTES + HEADER_BYTES + 20;
/// Writes wait while more than this many bytes have been recorded but not committed. Removals wait
/// at twice this limit.
const MAX_UNCOMMITTED_BYTES: u64 = 4 << 20;
/// Without a journal, an event loop passes the records to the sink once this many bytes have built
/// up.
const PASS_ON_BYTES: u64 = 256 << 10;

/// A second destination for the log's frames, beside the journal.
pub trait FrameSink: Send + Sync {
    /// Receives the next frames, which are always whole. The implementation must not block.
    fn push(&self, frames: &[u8]);
}

/// Records every change to the store, for the journal and the replicas.
#[derive(Default)]
pub struct ChangeLog {
    pending: Pending,
    /// The frames of the batch that is being written. Whichever thread writes a batch holds this
    /// lock.
    batch: Padded<Mutex<Frames>>,
    /// The number of the last batch that the journal's thread has been asked to write.
    submitted: Padded<AtomicU64>,
    committed: Padded<Committed>,
    writer: Padded<Doorbell>,
    read_only: AtomicBool,
    may_be_read_only: AtomicBool,
    /// Whether the journal has been given up to another process. It is set under the `batch` lock.
    is_closed: AtomicBool,
    replication_id: Mutex<ReplicationId>,
    journal: OnceLock<Journal>,
    sink: OnceLock<Arc<dyn FrameSink>>,
}

impl ChangeLog {
    /// Sends all later batches to `journal`.
    pub(super) fn attach_journal(&self, journal: Journal) {
        assert!(self.journal.set(journal).is_ok(), "one journal at most");
    }

    /// Sends all later frames to `sink`. Call this before the load.
    pub fn attach_sink(&self, sink: Arc<dyn FrameSink>) {
        assert!(self.sink.set(sink).is_ok(), "one sink at most");
    }

    /// Registers the log as the observer of the store's changes.
    pub(super) fn observe(self: &Arc<Self>, store: &Store) {
        self.pending.open_lanes(store.shard_count());
        store.observe(self.clone());
    }

    /// Returns the journal, or `None` if no journal has been opened.
    pub(super) fn journal(&self) -> Option<&Journal> {
        self.journal.get()
    }

    /// Returns whether the log has a journal or a sink. With neither, changes are not recorded.
    pub(super) fn is_kept(&self) -> bool {
        self.journal().is_some() || self.sink.get().is_some()
    }

    /// Returns whether all changes by clients are refused, as they are on a replica.
    pub fn is_read_only(&self) -> bool {
        self.read_only.load(Relaxed)
    }

    /// Makes the log observe the store even without a journal or a sink, so that
    /// [`Self::set_read_only`] can refuse changes later. Call this before the load.
    pub fn allow_read_only(&self) {
        self.may_be_read_only.store(true, Relaxed);
    }

    /// Returns whether [`Self::allow_read_only`] has been called.
    pub(super) fn may_be_read_only(&self) -> bool {
        self.may_be_read_only.load(Relaxed)
    }

    /// Starts or stops refusing changes by clients. Refusing works only if
    /// [`Self::allow_read_only`] was called before the load.
    pub fn set_read_only(&self, read_only: bool) {
        self.read_only.store(read_only, Relaxed);
    }

    /// Returns the replication ID, which identifies the store's contents.
    pub fn replication_id(&self) -> ReplicationId {
        *lock(&self.replication_id)
    }

    /// Sets the replication ID without recording the change, as for an ID that a load has found in
    /// the files.
    pub(super) fn restore_replication_id(&self, id: ReplicationId) {
        *lock(&self.replication_id) = id;
    }

    /// Sets the replication ID, and records the change for the journal and the replicas.
    pub fn set_replication_id(&self, id: ReplicationId) {
        self.restore_replication_id(id);
        if self.is_kept() {
            (self.pending).add_barrier(|out| Control::ReplicationId(id).write(out.next_record()));
        }
    }

    /// Returns the number of a batch that is already committed, for the start of a `BatchRange`.
    /// Every record made after this call is in a later batch.
    #[inline]
    pub fn start(&self) -> u64 {
        self.committed.recent_batch()
    }

    /// Returns the number of the last batch that may hold a record from the calling thread, for the
    /// end of a `BatchRange`. It stays 0 if the log has neither a journal nor a sink.
    #[inline]
    pub fn end(&self) -> u64 {
        self.pending.last_batch()
    }

    /// Returns the state that says how far the log has been committed.
    pub(super) fn committed(&self) -> &Committed {
        &self.committed
    }

    fn uncommitted_bytes(&self) -> u64 {
        (self.pending.end_offset()).saturating_sub(self.committed.offset())
    }

    /// Returns whether the disk is so far behind that callers should pause their writes.
    pub fn is_congested(&self) -> bool {
        self.uncommitted_bytes() > MAX_UNCOMMITTED_BYTES
            || self.journal().is_some_and(Journal::awaits_compaction)
    }

    /// Starts to commit everything recorded so far, without waiting for the disk. With a journal
    /// this wakes the journal's thread, and otherwise it passes the records to the sink at once.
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

    /// Passes the records to the sink if many have built up, unless another thread is already doing
    /// so. This is only for a log without a journal.
    pub(super) fn pass_on_if_due(&self) {
        if self.uncommitted_bytes() >= PASS_ON_BYTES
            && let Ok(mut batch) = self.batch.try_lock()
        {
            self.write(&mut batch);
        }
    }

    /// Commits everything that any thread has recorded so far. If there is a journal, this waits
    /// for the disk.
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

    /// Closes the log. When this returns, no batch is being written, and no batch will be written
    /// later.
    pub(super) fn close(&self) {
        let _batch = lock(&self.batch);
        self.is_closed.store(true, Relaxed);
    }

    /// Returns whether [`Self::close`] has been called.
    pub(super) fn is_closed(&self) -> bool {
        self.is_closed.load(Relaxed)
    }

    /// Writes batches as they are submitted, until [`Self::stop_writing`] is called. The journal's
    /// thread runs this.
    pub(super) fn keep_writing(&self) {
        while self.writer.wait() == Wakeup::Work {
            self.write_batch();
        }
    }

    /// Makes [`Self::keep_writing`] return.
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
            // Only the journal needs this record. Each replica's feed sends the dictionaries that
            // the replica lacks.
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
