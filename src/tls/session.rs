//! One client's TLS session. It does no IO: the caller hands bytes in and takes bytes out.

use std::io::{BufRead, IoSlice, Write};
use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::Result;
use rustls::ServerConnection;

use super::failure::{FailureLog, HandshakeError};

/// The longest record, and the longest handshake message that rustls takes.
pub const MAX_RECORD_BYTES: usize = 18 << 10;
const MAX_HANDSHAKE_BYTES: usize = 64 << 10;

/// Whether a client may send more.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum InputState {
    Open,
    /// It has sent `close_notify`.
    Closed,
}

/// The server's end of a TLS connection.
pub struct TlsSession {
    state: ServerConnection,
    /// What has arrived since the last whole record, which rustls is buffering.
    partial_bytes: usize,
    client: Option<SocketAddr>,
    /// Where a failed handshake is reported. It is taken then, so that none is reported twice.
    failures: Option<Arc<FailureLog>>,
}

impl TlsSession {
    /// Before the handshake.
    pub(super) fn new(
        mut state: ServerConnection,
        client: Option<SocketAddr>,
        failures: Arc<FailureLog>,
    ) -> Self {
        // The stream hands over a bounded piece at a time.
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

    /// Passes what `wire` decrypts to on to `deliver`. An error in the handshake is logged.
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

    /// Appends to `wire` what the session has to say, ending with `plain` encrypted.
    pub fn encrypt(&mut self, plain: &[IoSlice], wire: &mut Vec<u8>) {
        // Neither can fail: the session has no buffer limit, and a Vec takes every write.
        let _ = self.state.writer().write_vectored(plain);
        while self.state.wants_write() && self.state.write_tls(wire).is_ok() {}
    }

    /// About how much of the client's input it holds.
    pub fn buffered_bytes(&self) -> usize {
        match self.is_handshaking() {
            true => self.partial_bytes.min(MAX_HANDSHAKE_BYTES),
            false => self.partial_bytes.min(MAX_RECORD_BYTES),
        }
    }

    /// Whether it has records to send that [`Self::encrypt`] has not handed out.
    pub fn has_output(&self) -> bool {
        self.state.wants_write()
    }

    /// Says goodbye, unless that has been done.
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
    /// Logs a handshake that was begun and not ended. A probe of the port, which sends nothing, is none.
    fn drop(&mut self) {
        if self.partial_bytes > 0 {
            self.report(HandshakeError::Unfinished);
        }
    }
}
