//! A loop's side of the group commit.

use std::sync::Arc;
use std::task::Waker;

use super::change_log::ChangeLog;
use super::commit::{Commit, Span};

/// One loop's side of the group commit. None of its calls waits for the disk.
pub struct Committer {
    log: Arc<ChangeLog>,
    waker: Waker,
    /// The least end of the pending spans that it has been asked about since the last submit.
    awaited: Option<u64>,
}

impl Committer {
    /// `None` if nothing keeps the log, so that there is nothing to commit.
    pub fn new(log: &Arc<ChangeLog>, waker: Waker) -> Option<Self> {
        log.is_kept().then(|| Self {
            log: Arc::clone(log),
            waker,
            awaited: None,
        })
    }

    /// If the span is pending, the next [`Self::submit`] arranges for a wake-up.
    pub fn status(&mut self, span: Span) -> Commit {
        let committed = self.log.committed();
        if self.log.journal().is_none() && committed.offset() < span.end {
            self.log.write_batch();
        }
        let status = committed.status(span);
        if status == Commit::Pending {
            self.awaited = Some(span.end.min(self.awaited.unwrap_or(u64::MAX)));
        }
        status
    }

    /// Has all that is recorded written. To be called at the end of every turn.
    pub fn submit(&mut self) {
        if let Some(offset) = self.awaited.take() {
            self.log.committed().wake_at(offset, &self.waker);
        }
        self.log.submit();
    }

    /// Leaves no span pending. It does wait for the disk, and is for a loop that has stopped serving.
    pub fn finish(&self) {
        self.log.write_batch();
    }
}
