//! Holds back replies until their writes are committed. In a turn of the loop, this step comes
//! between running the requests and sending the replies.
//!
//! A connection whose writes are not yet in the journal keeps its replies, and the loop goes on
//! serving the other connections. If the journal loses the writes, the replies are retracted.

use std::sync::Arc;

use slab::Slab;

use super::hub::Hub;
use super::stream::Stream;
use crate::connection::Worker;
use crate::persist::{Commit, Committer};

/// The streams of one loop that wait for a commit.
pub struct Commits {
    pub committer: Committer,
    /// The ids of the waiting streams. Some of the streams may have been closed since.
    waiting: Vec<usize>,
}

impl Commits {
    /// Returns `None` on a server that has no journal and allows no replicas.
    pub fn new(hub: &Arc<Hub>, thread: usize, worker: &Worker) -> Option<Self> {
        let committer = Committer::new(worker.service.persistence.log(), hub.waker(thread))?;
        Some(Self {
            committer,
            waiting: Vec::new(),
        })
    }

    /// Holds back the replies of the `changed` streams whose writes are not committed yet. Adds to
    /// `changed` the streams whose wait is over, so that the driver serves them.
    pub fn review<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        changed: &mut Vec<usize>,
        worker: &mut Worker,
    ) {
        let has_written = |&&id: &&usize| {
            streams
                .get(id)
                .is_some_and(|it| it.connection().uncommitted().is_some())
        };
        self.waiting.extend(changed.iter().filter(has_written));
        self.waiting.sort_unstable();
        self.waiting.dedup();
        self.waiting.retain(|&id| {
            let Some(stream) = streams.get_mut(id) else {
                return false;
            };
            let Some(span) = stream.connection().uncommitted() else {
                return false;
            };
            let status = self.committer.status(span);
            stream.connection_mut().follow_commit(worker, status);
            if status != Commit::Pending && stream.note_change() {
                changed.push(id);
            }
            status == Commit::Pending
        });
    }
}
