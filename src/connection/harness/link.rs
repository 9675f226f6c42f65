//! One connection, and the calls that a driver makes on it.
//!
//! A link resumes its connection only when [`Wait`] asks for that. So if a connection would miss a
//! wake-up under a real driver, it misses the wake-up here too.

use super::Rig;
use crate::command::Service;
use crate::connection::{Connection, Resumed, Wait};
use crate::protocol::Dialect;

/// The bytes that a driver reads at a time.
const READ_BYTES: usize = 8 << 10;

pub struct ClientLink {
    pub connection: Connection,
    /// The replies that have reached the client.
    pub replies: Vec<u8>,
    thread: usize,
}

impl ClientLink {
    pub(super) fn new(service: &Service, dialect: Dialect, thread: usize) -> Self {
        Self {
            connection: Connection::new(service, dialect),
            replies: Vec::new(),
            thread,
        }
    }

    /// Makes the connection refuse the commands that are not available over UDP.
    pub fn refuse_jobs(&mut self) {
        self.connection.session.refuse_jobs();
    }

    pub fn wait(&self) -> Wait {
        self.connection.wait()
    }

    pub fn wants_input(&self, rig: &Rig) -> bool {
        self.connection.wants_input(&rig.workers[self.thread])
    }

    /// Completes a read, whether or not the connection still wants it.
    pub fn deliver(&mut self, rig: &mut Rig, bytes: &[u8]) {
        self.connection
            .receive(&mut rig.workers[self.thread], bytes);
    }

    /// Completes a read like a driver that has first asked how many bytes have arrived. The bytes
    /// of a large value go straight into the store's memory where possible.
    pub fn deliver_in_place(&mut self, rig: &mut Rig, bytes: &[u8]) {
        let worker = &mut rig.workers[self.thread];
        let Some(upload) = self.connection.room_in_store(worker, || bytes.len()) else {
            return self.deliver(rig, bytes);
        };
        let mut rest = bytes;
        for room in upload.room() {
            let piece = rest
                .split_off(..room.len().min(rest.len()))
                .unwrap_or_default();
            room[..piece.len()].copy_from_slice(piece);
        }
        (self.connection).received_in_place(worker, bytes.len() - rest.len(), rest);
    }

    pub fn half_close(&mut self, rig: &mut Rig) {
        self.connection.end_input(&mut rig.workers[self.thread]);
    }

    /// Resumes the connection if a loop would do so in this turn. Returns whether the connection
    /// ran.
    pub fn resume(&mut self, rig: &mut Rig) -> bool {
        let (worker, id) = (&mut rig.workers[self.thread], self.connection.id);
        let is_due = match self.wait() {
            Wait::Disk => !(worker.reads.as_mut()).is_some_and(|it| it.of(id).is_loading()),
            wait => wait.is_polled(),
        };
        is_due && self.connection.resume(worker) == Resumed::Ran
    }

    /// Starts a send if none is in flight, and lets at most `limit` bytes reach the client. Returns
    /// the number of bytes sent.
    pub fn send(&mut self, rig: &mut Rig, limit: usize) -> usize {
        self.connection.begin_sending(&mut rig.workers[self.thread]);
        let mut len = 0;
        for piece in self.connection.unsent() {
            let piece = &piece[..piece.len().min(limit - len)];
            self.replies.extend_from_slice(piece);
            len += piece.len();
        }
        self.connection.sent(&mut rig.workers[self.thread], len);
        len
    }

    /// Whether a driver would close the socket now.
    pub fn is_finished(&self) -> bool {
        self.wait() == Wait::Closed
            && !self.connection.is_sending()
            && self.connection.output_len() == 0
    }

    /// Runs turns for a client that reads every reply, until the connection makes no more progress.
    pub fn drain(&mut self, rig: &mut Rig) {
        loop {
            rig.turn();
            rig.load();
            // An idle job runs in every turn, so a job counts as progress only if it sends bytes.
            let has_moved = self.resume(rig) && self.wait() != Wait::Job;
            if !has_moved && self.send(rig, usize::MAX) == 0 {
                return;
            }
        }
    }

    /// Delivers `request`, and returns all replies that the connection can produce.
    pub fn exchange(&mut self, rig: &mut Rig, request: &[u8]) -> Vec<u8> {
        for read in request.chunks(READ_BYTES) {
            self.deliver(rig, read);
            self.drain(rig);
        }
        std::mem::take(&mut self.replies)
    }

    pub fn close(mut self, rig: &mut Rig) {
        self.connection.close(&mut rig.workers[self.thread]);
        assert_eq!(
            self.connection.buffer_bytes(),
            0,
            "bytes held after a close"
        );
        assert!(self.connection.transfer().is_none());
    }
}
