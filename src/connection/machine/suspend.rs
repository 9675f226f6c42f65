//! Suspends a connection in the old process of an upgrade, and resumes it in the new process.
//!
//! The old process calls `suspend`, sends as many replies as the client takes, and then calls
//! `export`. The new process passes the exported state to `import` on a fresh connection.

use super::Connection;
use crate::command::{Service, SessionState, Wait};
use crate::connection::worker::Worker;
use crate::persist::BatchRange;

/// The state of a connection that is moving from the old process to the new process.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Suspended {
    pub session: SessionState,
    /// Bytes that have been received, and whose requests have not run.
    pub input: Vec<u8>,
    /// Replies that have not been sent.
    pub output: Vec<u8>,
}

impl Connection {
    /// Whether every received request has run, and no part of another request has arrived.
    pub fn is_between_requests(&self) -> bool {
        self.input.len() == 0 && self.session.is_between_requests()
    }

    /// Whether the connection is discarding a refused value, and still owes the error for it.
    /// [`Self::suspend`] would have to close such a connection, although it could move a moment
    /// later.
    pub fn needs_time(&self) -> bool {
        self.session.owes_refusal()
    }

    /// Stops running requests for good, but goes on sending the replies. If `may_move` is set and
    /// the session can be moved, the connection then waits for the new process. Otherwise it
    /// closes.
    ///
    /// A `flush_prefix` that is under way is finished first. A partly received large write is
    /// turned back into input, so that the new process runs it from its start.
    #[cold]
    pub fn suspend(&mut self, worker: &mut Worker, may_move: bool) {
        if self.wait.is_final() {
            return;
        }
        let (service, now) = (&worker.service, worker.now);
        let start = service.persistence.log().start();
        let unwound = (self.session).suspend(service, &mut self.output.bytes, now);
        if let end = service.persistence.log().end()
            && end > start
        {
            let start = self.uncommitted.map_or(start, |span| span.start);
            self.uncommitted = Some(BatchRange { start, end });
        }
        self.wait = Wait::Closed;
        if let Some(unwound) = unwound.filter(|_| may_move) {
            let input = [&unwound, self.input.bytes()].concat();
            self.input.clear(&mut worker.buffers);
            self.keep(worker, &input);
            self.wait = Wait::Successor;
        }
        self.settle(worker);
    }

    /// Copies out everything that the new process needs to resume a suspended connection. No send
    /// and no receive may be in flight.
    pub fn export(&self, service: &Service) -> Suspended {
        Suspended {
            session: self.session.state(service),
            input: self.input.bytes().to_vec(),
            output: Vec::from_iter(self.unsent().chain(self.output.pieces_from(0))).concat(),
        }
    }

    /// Makes this new connection continue where a connection of the old process was suspended.
    #[cold]
    pub fn import(&mut self, worker: &mut Worker, suspended: Suspended) {
        self.session.restore(suspended.session);
        self.keep(worker, &suspended.input);
        self.output.bytes = suspended.output;
        self.wait = Wait::Turn;
        self.stopwatch.restart(&worker.timer);
        self.settle(worker);
    }
}
