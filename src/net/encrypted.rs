//! The TLS layer between a connection and its socket.

use std::io::IoSlice;

use arrayvec::ArrayVec;

use crate::connection::{Connection, Wait, Worker};
use crate::protocol::WatchEvent;
use crate::stats::Counter;
use crate::tls::{InputState, TlsSession};

/// The most plaintext to encrypt at a time, so that a large value is never held both in plain and
/// in encrypted form.
const ENCRYPT_BYTES: usize = 128 << 10;
/// The most plaintext to encrypt at a time while the buffer budget is not ample.
const FRUGAL_ENCRYPT_BYTES: usize = 8 << 10;
const MAX_PLAIN_PIECES: usize = 16;
/// Room for the headers and tags of the records that are encrypted at a time.
const OVERHEAD_BYTES: usize = 32 * ENCRYPT_BYTES.div_ceil(16 << 10);

/// A TLS session and the records that it is sending. Both count against the buffer budget.
pub struct Encrypted {
    session: TlsSession,
    /// The records that are being sent. They neither move nor change until all are sent.
    wire: Vec<u8>,
    sent_bytes: usize,
    /// Whether the session has had an error, after which only its alert is sent.
    failed: bool,
    /// Whether the client has gone, so that records are dropped instead of being sent.
    discards_records: bool,
    /// The bytes that the session and `wire` count against the buffer budget.
    buffer_bytes: usize,
}

impl Encrypted {
    /// Wraps a session whose handshake has yet to begin.
    pub fn new(session: TlsSession) -> Self {
        Self {
            session,
            wire: Vec::new(),
            sent_bytes: 0,
            failed: false,
            discards_records: false,
            buffer_bytes: 0,
        }
    }

    /// Whether the handshake has yet to end.
    pub fn is_handshaking(&self) -> bool {
        self.session.is_handshaking()
    }

    /// Returns the bytes that this layer counts against the buffer budget.
    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    /// Whether the driver may read more. A client can make the TLS session itself produce output
    /// without sending any request, so reading stops while such output piles up behind a send.
    pub fn wants_input(&self) -> bool {
        !self.failed && (self.wire.is_empty() || !self.session.has_output())
    }

    /// Decrypts `bytes`, and passes the plaintext to the connection. A TLS error ends the
    /// connection's input and drops its replies.
    pub fn receive(&mut self, connection: &mut Connection, worker: &mut Worker, bytes: &[u8]) {
        if self.failed {
            return;
        }
        match (self.session).decrypt(bytes, |plain| connection.receive(worker, plain)) {
            Ok(InputState::Open) => {}
            Ok(InputState::Closed) => connection.end_input(worker),
            Err(error) => {
                let (descriptor, message) = (connection.descriptor, &error);
                (worker.service.watchers).publish(
                    &WatchEvent::TlsError {
                        descriptor,
                        message,
                    },
                    worker.now,
                );
                let counter = match self.is_handshaking() {
                    true => Counter::ssl_handshake_errors,
                    false => Counter::ssl_proto_errors,
                };
                worker.counters.add(counter, 1);
                self.failed = true;
                connection.discard_replies(worker);
                connection.end_input(worker);
            }
        }
        self.recount(worker);
    }

    /// Encrypts the next part of the connection's replies, unless earlier records are still being
    /// sent.
    pub fn encrypt(&mut self, connection: &mut Connection, worker: &mut Worker) {
        if !self.wire.is_empty() {
            return;
        }
        let ample = worker.service.budget.is_ample();
        let limit = if ample {
            ENCRYPT_BYTES
        } else {
            FRUGAL_ENCRYPT_BYTES
        };
        let (mut plain, mut len) = (ArrayVec::<_, MAX_PLAIN_PIECES>::new(), 0);
        for piece in connection.unsent() {
            let piece = &piece[..piece.len().min(limit - len)];
            if piece.is_empty() || plain.try_push(IoSlice::new(piece)).is_err() {
                break;
            }
            len += piece.len();
        }
        if len + connection.output_len() == 0 && connection.wait() == Wait::Closed && !self.failed {
            self.session.close();
        }
        if !plain.is_empty() {
            worker.buffers.prepare(&mut self.wire, !ample);
            self.wire.reserve_exact(len + OVERHEAD_BYTES);
        }
        self.session.encrypt(&plain, &mut self.wire);
        drop(plain);
        connection.sent(worker, len);
        if self.discards_records {
            self.discard_records(worker);
        }
        self.recount(worker);
    }

    /// Returns the records to send next.
    pub fn unsent(&self) -> &[u8] {
        &self.wire[self.sent_bytes..]
    }

    /// Notes that the socket has taken `len` bytes of [`Self::unsent`].
    pub fn sent(&mut self, worker: &mut Worker, len: usize) {
        self.sent_bytes += len;
        if self.unsent().is_empty() {
            worker.buffers.recycle(std::mem::take(&mut self.wire));
            self.sent_bytes = 0;
            self.recount(worker);
        }
    }

    /// Drops the unsent records and all later records.
    pub fn discard_records(&mut self, worker: &mut Worker) {
        self.discards_records = true;
        self.sent(worker, self.unsent().len());
    }

    /// Returns this layer's bytes to the buffer budget.
    pub fn close(&mut self, worker: &mut Worker) {
        worker.recount(&mut self.buffer_bytes, 0);
    }

    fn recount(&mut self, worker: &mut Worker) {
        let bytes = self.wire.capacity() + self.session.buffered_bytes();
        worker.recount(&mut self.buffer_bytes, bytes);
    }
}
