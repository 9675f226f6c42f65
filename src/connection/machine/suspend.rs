//! How a connection stops in the old process of an upgrade, and goes on in the new one.

use super::Connection;
use crate::command::{Service, SessionState, Wait};
use crate::connection::worker::Worker;
use crate::persist::BatchRange;

/// A connection on its way from one process to the next.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Suspended {
    pub session: SessionState,
    /// Bytes that have been received, and whose requests have not run.
    pub input: Vec<u8>,
    /// Replies that have not been sent.
    pub output: Vec<u8>,
}

impl Connection {
    /// Whether every request that has been received has run, and no part of another has come.
    pub fn is_between_requests(&self) -> bool {
        self.input.len() == 0 && self.session.is_between_requests()
    }

    /// Whether [`Self::suspend`] would have to end the connection only because of a request that will
    /// soon be over.
    pub fn needs_time(&self) -> bool {
        self.session.owes_refusal()
    }

    /// Stops running requests for good, but goes on sending the replies. If the connection `may_move`
    /// and its session can, it then waits for the next process. Otherwise it is closed.
    #[cold]
    pub fn suspend(&mut self, worker: &mut Worker, may_move: bool) {
        if self.wait.is_final() {
            return;
        }
        let (service, now) = (&worker.service, worker.now);
        let start = service.persistence.log().start();
        let unwound = (self.session).suspend(&service.store, &mut self.output.bytes, now);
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

    /// A copy of all that the next process needs of a connection that waits for it. No send and no
    /// receive may be in flight.
    pub fn export(&self, service: &Service) -> Suspended {
        Suspended {
            session: self.session.state(service),
            input: self.input.bytes().to_vec(),
            output: Vec::from_iter(self.unsent().chain(self.output.pieces_from(0))).concat(),
        }
    }

    /// Makes a new connection go on where one of the last process has stopped.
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
