//! Group commit: how a loop learns, without waiting, that its writes may be acknowledged.
//!
//! A connection notes the span of the log that holds its writes. At the end of a turn the loop
//! submits the log, and holds back the replies of each span that is still pending. The thread that
//! writes the journal wakes the loop when it has passed them.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, SeqCst};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use super::pending::Taken;
use crate::sync::{Padded, lock};

/// The batches after `start` and up to `end`, which have all of one client's unacknowledged writes
/// among those of others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct BatchRange {
    pub start: u64,
    pub end: u64,
}

/// What has become of a [`BatchRange`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    Pending,
    /// It is as safe as the settings make it.
    Done,
    /// The journal may lack some of it.
    Lost,
}

/// One loop, as the thread that writes the journal sees it.
pub(super) struct Waiter {
    /// The batch that the loop waits for, or 0.
    awaited: AtomicU64,
    waker: Waker,
}

/// How far the log has been written, and who waits for more.
#[derive(Default)]
pub(super) struct Committed {
    batch: AtomicU64,
    offset: AtomicU64,
    /// The last batch that the journal did not keep.
    lost: AtomicU64,
    /// A loop takes this lock only when it starts.
    waiters: Mutex<Vec<Arc<Padded<Waiter>>>>,
}

impl Committed {
    /// The last batch that has been written.
    #[inline]
    pub fn batch(&self) -> u64 {
        self.batch.load(Acquire)
    }

    /// The same or an earlier batch. It orders no other access to memory, so a turn pays nothing for it.
    #[inline]
    pub fn recent_batch(&self) -> u64 {
        self.batch.load(Relaxed)
    }

    /// The offset at which the last batch ends.
    pub fn offset(&self) -> u64 {
        self.offset.load(Relaxed)
    }

    /// Says that the batch which is about to be published has not been kept.
    pub fn lose(&self, batch: u64) {
        self.lost.store(batch, Relaxed);
    }

    /// Notes that a batch has been written, and wakes the loops that have waited for it.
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

    /// What has become of a span.
    pub fn status(&self, span: BatchRange) -> Commit {
        if self.batch() < span.end {
            Commit::Pending
        } else if self.lost.load(Relaxed) > span.start {
            Commit::Lost
        } else {
            Commit::Done
        }
    }

    /// Adds a loop that `waker` wakes, and forgets the loops that have ended.
    pub fn add_waiter(&self, waker: Waker) -> Arc<Padded<Waiter>> {
        let awaited = AtomicU64::new(0);
        let waiter = Arc::new(Padded(Waiter { awaited, waker }));
        let mut waiters = lock(&self.waiters);
        waiters.retain(|other| Arc::strong_count(other) > 1);
        waiters.push(Arc::clone(&waiter));
        waiter
    }

    /// Has the loop woken once this batch has been written.
    pub fn wake_at(&self, batch: u64, waiter: &Waiter) {
        waiter.awaited.store(batch, SeqCst);
        if self.batch.load(SeqCst) >= batch && waiter.awaited.swap(0, SeqCst) != 0 {
            waiter.waker.wake_by_ref();
        }
    }
}
