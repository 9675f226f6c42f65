//! An event loop's side of the group commit: checking whether its writes have been committed, and
//! submitting them to the thread that writes the journal.

use std::sync::Arc;
use std::task::Waker;

use super::change_log::ChangeLog;
use super::commit::{BatchRange, Commit, Waiter};
use crate::sync::Padded;

/// One event loop's side of the group commit. Only [`Self::finish`] waits for the disk.
pub struct Committer {
    log: Arc<ChangeLog>,
    waiter: Arc<Padded<Waiter>>,
    /// The earliest batch that ends one of the pending ranges passed to `status` since the last
    /// `submit`. The loop is to be woken when this batch has been written.
    awaited: Option<u64>,
}

impl Committer {
    /// Creates a committer for the loop that `waker` wakes. Returns `None` if the log has neither a
    /// journal nor a sink, because there is then nothing to commit.
    pub fn new(log: &Arc<ChangeLog>, waker: Waker) -> Option<Self> {
        log.is_kept().then(|| Self {
            log: Arc::clone(log),
            waiter: log.committed().add_waiter(waker),
            awaited: None,
        })
    }

    /// Returns whether the batches in `span` have been committed. If they are still pending, the
    /// next [`Self::submit`] arranges for the loop to be woken when they are.
    pub fn status(&mut self, span: BatchRange) -> Commit {
        // Without a journal, a reply has nothing to wait for. The records need not have reached the
        // sink yet, because the sink's reader flushes the log before it reads.
        if self.log.journal().is_none() {
            return Commit::Done;
        }
        let status = self.log.committed().status(span);
        if status == Commit::Pending {
            self.awaited = Some(span.end.min(self.awaited.unwrap_or(u64::MAX)));
        }
        status
    }

    /// Asks the journal's thread to write everything recorded so far. Without a journal, passes the
    /// records to the sink if many have built up. Call this at the end of every turn of the loop.
    pub fn submit(&mut self) {
        if self.log.journal().is_none() {
            return self.log.pass_on_if_due();
        }
        if let Some(batch) = self.awaited.take() {
            self.log.committed().wake_at(batch, &self.waiter);
        }
        self.log.submit();
    }

    /// Commits everything recorded so far, so that no range stays pending. This waits for the disk,
    /// so it is only for a loop that has stopped serving.
    pub fn finish(&self) {
        self.log.write_batch();
    }
}
