//! Group commit: how a loop learns, without waiting, that its writes may be acknowledged.
//!
//! A connection notes the span of the log that holds its writes. At the end of a turn the loop
//! submits the log, and holds back the replies of each span that is still pending. The thread that
//! writes the journal wakes the loop when it has passed them.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::task::Waker;

use crate::sync::lock;

/// A part of the log that has all of one client's unacknowledged writes, among those of others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub start: u64,
    pub end: u64,
}

/// What has become of a [`Span`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Commit {
    Pending,
    /// It is as safe as the settings make it.
    Done,
    /// The journal may lack some of it.
    Lost,
}

/// How far the log has been written, and who waits for more.
#[derive(Default)]
pub(super) struct Committed {
    offset: AtomicU64,
    /// The end of the last batch that the journal did not keep.
    lost_until: AtomicU64,
    /// At most one for each loop, with the offset that it waits for.
    waiters: Mutex<Vec<(u64, Waker)>>,
}

impl Committed {
    /// The offset up to which the log has been written.
    pub fn offset(&self) -> u64 {
        self.offset.load(Acquire)
    }

    /// Says that the batch which is about to be published has not been kept.
    pub fn lose_until(&self, offset: u64) {
        self.lost_until.store(offset, Relaxed);
    }

    /// Moves the offset on, and wakes the loops that have waited for it.
    pub fn publish(&self, offset: u64) {
        self.offset.store(offset, Release);
        let mut waiters = lock(&self.waiters);
        (waiters.extract_if(.., |(wanted, _)| *wanted <= offset)).for_each(|(_, it)| it.wake());
    }

    /// What has become of a span.
    pub fn status(&self, span: Span) -> Commit {
        if self.offset() < span.end {
            Commit::Pending
        } else if self.lost_until.load(Relaxed) > span.start {
            Commit::Lost
        } else {
            Commit::Done
        }
    }

    /// Has `waker` woken once the log has been written up to `offset`.
    pub fn wake_at(&self, offset: u64, waker: &Waker) {
        let mut waiters = lock(&self.waiters);
        waiters.retain(|(_, other)| !other.will_wake(waker));
        match self.offset() < offset {
            true => waiters.push((offset, waker.clone())),
            false => waker.wake_by_ref(),
        }
    }
}
