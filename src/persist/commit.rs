//! Group commit: how an event loop learns, without blocking, that its writes may be acknowledged.
//!
//! Each connection notes the range of batches that holds its writes. At the end of a turn, the loop
//! submits the log, and holds back the replies of every connection whose range is still pending.
//! The journal's thread wakes the loop when it has written the batch that the loop waits for.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use super::pending::Taken;
use crate::sync::{Padded, lock};

/// The batches that hold all of one client's unacknowledged writes, mixed with other clients'
/// writes. The range excludes batch `start` and includes batch `end`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchRange {
    pub start: u64,
    pub end: u64,
}

/// Whether the writes in a [`BatchRange`] have been committed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    Pending,
    /// The writes are as durable as the settings make them.
    Done,
    /// Some of the writes may be missing from the journal.
    Lost,
}

/// An event loop that the journal's thread can wake.
pub(super) struct Waiter {
    /// The number of the batch that the loop waits for, or 0 if it is not waiting.
    awaited: AtomicU64,
    waker: Waker,
}

/// How far the log has been written, and the event loops that wait for later batches.
#[derive(Default)]
pub(super) struct Committed {
    batch: AtomicU64,
    offset: AtomicU64,
    /// The number of the last batch that the journal failed to keep, or 0.
    lost: AtomicU64,
    /// The event loops. Each loop takes this lock only to register itself when it starts.
    waiters: Mutex<Vec<Arc<Padded<Waiter>>>>,
}

impl Committed {
    /// Returns the number of the last batch that has been written.
    #[inline]
    pub fn batch(&self) -> u64 {
        self.batch.load(Acquire)
    }

    /// Returns the number of the last written batch or of an earlier one. The load is relaxed, so a
    /// loop can call this in every turn at no cost.
    #[inline]
    pub fn recent_batch(&self) -> u64 {
        self.batch.load(Relaxed)
    }

    /// Returns the offset at which the last written batch ends.
    pub fn offset(&self) -> u64 {
        self.offset.load(Relaxed)
    }

    /// Notes that the journal has failed to keep this batch. Call this before the batch is
    /// published.
    pub fn lose(&self, batch: u64) {
        self.lost.store(batch, Relaxed);
    }

    /// Notes that a batch has been written, and wakes the loops that are waiting for it.
    pub fn publish(&self, taken: Taken) {
        self.offset.store(taken.end_offset, Relaxed);
        self.batch.store(taken.number, SeqCst);
        for waiter in lock(&self.waiters).iter() {
            let end_wait = |awaited| (1..=taken.number).contains(&awaited).then_some(0);
            if (waiter.awaited.fetch_update(SeqCst, SeqCst, end_wait)).is_ok() {
                waiter.waker.wake_by_ref();
            }
        }
    }

    /// Returns whether the batches in `span` are pending, committed or lost.
    pub fn status(&self, span: BatchRange) -> Commit {
        if self.batch() < span.end {
            Commit::Pending
        } else if self.lost.load(Relaxed) > span.start {
            Commit::Lost
        } else {
            Commit::Done
        }
    }

    /// Registers the loop that `waker` wakes, and forgets the loops that have ended.
    pub fn add_waiter(&self, waker: Waker) -> Arc<Padded<Waiter>> {
        let awaited = AtomicU64::new(0);
        let waiter = Arc::new(Padded(Waiter { awaited, waker }));
        let mut waiters = lock(&self.waiters);
        waiters.retain(|other| Arc::strong_count(other) > 1);
        waiters.push(Arc::clone(&waiter));
        waiter
    }

    /// Arranges for the waiter's loop to be woken once `batch` has been written, or wakes the loop
    /// at once if the batch has been written already.
    pub fn wake_at(&self, batch: u64, waiter: &Waiter) {
        waiter.awaited.store(batch, SeqCst);
        if self.batch.load(SeqCst) >= batch && waiter.awaited.swap(0, SeqCst) != 0 {
            waiter.waker.wake_by_ref();
        }
    }
}
