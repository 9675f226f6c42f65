//! A loop's side of the group commit.

use std::sync::Arc;
use std::task::Waker;

use super::change_log::ChangeLog;
use super::commit::{BatchRange, Commit, Waiter};
use crate::sync::Padded;

/// One loop's side of the group commit. None of its calls waits for the disk.
pub struct Committer {
    log: Arc<ChangeLog>,
    waiter: Arc<Padded<Waiter>>,
    /// The least end of the pending spans that it has been asked about since the last submit.
    awaited: Option<u64>,
}

impl Committer {
    /// `None` if nothing keeps the log, so that there is nothing to commit.
    pub fn new(log: &Arc<ChangeLog>, waker: Waker) -> Option<Self> {
        log.is_kept().then(|| Self {
            log: Arc::clone(log),
            waiter: log.committed().add_waiter(waker),
            awaited: None,
        })
    }

    /// If the span is pending, the next [`Self::submit`] arranges for a wake-up.
    pub fn status(&mut self, span: BatchRange) -> Commit {
        // The reader of a sink first has the records passed on, so a reply need not wait for that.
        if self.log.journal().is_none() {
            return Commit::Done;
        }
        let status = self.log.committed().status(span);
        if status == Commit::Pending {
            self.awaited = Some(span.end.min(self.awaited.unwrap_or(u64::MAX)));
        }
        status
    }

    /// Has all that is recorded written to the journal. To be called at the end of every turn.
    pub fn submit(&mut self) {
        if self.log.journal().is_none() {
            return self.log.pass_on_if_due();
        }
        if let Some(batch) = self.awaited.take() {
            self.log.committed().wake_at(batch, &self.waiter);
        }
        self.log.submit();
    }

    /// Leaves no span pending. It does wait for the disk, and is for a loop that has stopped serving.
    pub fn finish(&self) {
        self.log.write_batch();
    }
}
