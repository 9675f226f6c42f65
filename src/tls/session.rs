//! One client's TLS session. It does no IO: the caller hands bytes in and takes bytes out.

use std::io::{BufRead, IoSlice, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use rustls::ServerConnection;

use super::failure::{FailureLog, HandshakeError};

/// The size of the longest TLS record.
pub const MAX_RECORD_BYTES: usize = 18 << 10;
/// The size of the longest handshake message that rustls accepts.
const MAX_HANDSHAKE_BYTES: usize = 64 << 10;

/// Whether a client may send more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputState {
    Open,
    /// The client has sent `close_notify`.
    Closed,
}

/// The server's end of a TLS connection.
pub struct TlsSession {
    state: ServerConnection,
    /// The bytes that have arrived since the last whole record, and that rustls is buffering.
    partial_bytes: usize,
    client: Option<SocketAddr>,
    /// The log for a failed handshake. Reporting takes it out, so that no failure is reported
    /// twice.
    failures: Option<Arc<FailureLog>>,
}

impl TlsSession {
    /// Wraps a connection whose handshake has yet to begin.
    pub(super) fn new(
        mut state: ServerConnection,
        client: Option<SocketAddr>,
        failures: Arc<FailureLog>,
    ) -> Self {
        // rustls needs no limit on its buffers, because the stream gives it a bounded piece at a
        // time.
        state.set_buffer_limit(None);
        Self {
            state,
            partial_bytes: 0,
            client,
            failures: Some(failures),
        }
    }

    /// Whether the handshake has yet to end.
    pub fn is_handshaking(&self) -> bool {
        self.state.is_handshaking()
    }

    /// Decrypts `wire`, and passes the plaintext to `deliver`. An error in the handshake is logged.
    pub fn decrypt(
        &mut self,
        mut wire: &[u8],
        mut deliver: impl FnMut(&[u8]),
    ) -> Result<InputState> {
        while !wire.is_empty() {
            self.partial_bytes += (self.state.read_tls(&mut wire))
                .inspect_err(|_| self.report(HandshakeError::TooLong))?;
            let was_handshaking = self.is_handshaking();
            let state = (self.state.process_new_packets())
                .inspect_err(|error| self.report(error.into()))?;
            if was_handshaking && !self.is_handshaking() {
                self.partial_bytes = 0;
            }
            let mut reader = self.state.reader();
            while let Ok(plain @ [_, ..]) = reader.fill_buf() {
                deliver(plain);
                let len = plain.len();
                reader.consume(len);
                self.partial_bytes = 0;
            }
            if state.peer_has_closed() {
                return Ok(InputState::Closed);
            }
        }
        Ok(InputState::Open)
    }

    /// Appends the session's pending records to `wire`, followed by the records that encrypt
    /// `plain`.
    pub fn encrypt(&mut self, plain: &[IoSlice], wire: &mut Vec<u8>) {
        // Neither write can fail: the session has no buffer limit, and a `Vec` takes every write.
        let _ = self.state.writer().write_vectored(plain);
        while self.state.wants_write() && self.state.write_tls(wire).is_ok() {}
    }

    /// Returns an estimate of how many bytes of the client's input the session holds.
    pub fn buffered_bytes(&self) -> usize {
        match self.is_handshaking() {
            true => self.partial_bytes.min(MAX_HANDSHAKE_BYTES),
            false => self.partial_bytes.min(MAX_RECORD_BYTES),
        }
    }

    /// Whether the session has records to send that [`Self::encrypt`] has not handed out.
    pub fn has_output(&self) -> bool {
        self.state.wants_write()
    }

    /// Queues a `close_notify`, unless one has been queued already.
    pub fn close(&mut self) {
        self.state.send_close_notify();
    }

    fn report(&mut self, error: HandshakeError) {
        if self.is_handshaking()
            && let Some(failures) = self.failures.take()
        {
            failures.report(self.client, &error);
        }
    }
}

impl Drop for TlsSession {
    /// Logs a handshake that was begun but not finished. A probe of the port that sends nothing is
    /// not logged.
    fn drop(&mut self) {
        if self.partial_bytes > 0 {
            self.report(HandshakeError::Unfinished);
        }
    }
}
