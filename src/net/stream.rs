//! A connection on a socket: its bytes on their way out, and the TLS in between if there is any.

use std::os::fd::{AsRawFd, RawFd};
use std::sync::Arc;

use super::hub::{Peer, PeerStatus};
use super::tls::Session;
use crate::connection::{Connection, Wait, Worker};
use crate::stats::Counter;
use crate::store::Now;

/// Plain bytes that are encrypted at a time, so that a large reply is not held twice.
const ENCRYPT_BYTES: usize = 64 << 10;

/// Bytes that are being sent. They neither move nor change until all have gone.
#[derive(Default)]
struct Outgoing {
    bytes: Vec<u8>,
    done: usize,
}

impl Outgoing {
    #[inline]
    fn rest(&self) -> &[u8] {
        &self.bytes[self.done..]
    }
}

struct Encrypted {
    session: Session,
    wire: Outgoing,
    /// After an error only the alert is still sent.
    failed: bool,
}

/// `S` is what the driver keeps for it.
pub struct Stream<S> {
    pub io: S,
    pub connection: Connection,
    pub peer: Arc<Peer>,
    pub fd: RawFd,
    /// Its key in the hub's list.
    pub listing: usize,
    /// Whether it is in the loop's list of streams that have changed.
    pub changed: bool,
    /// Whether it is in the loop's list of streams to resume.
    pub parked: bool,
    /// Nothing more is sent or received, and the driver is to close it.
    pub broken: bool,
    /// When a byte last moved in either direction; during a TLS handshake, when that began.
    pub moved_at_ms: u64,
    /// The kernel's count of unsent bytes when the watchdog last looked.
    pub unsent_bytes: u32,
    replies: Outgoing,
    tls: Option<Box<Encrypted>>,
    published: PeerStatus,
}

impl<S: Default> Stream<S> {
    pub fn new(
        peer: Arc<Peer>,
        listing: usize,
        connection: Connection,
        tls: Option<Session>,
        now_ms: u64,
    ) -> Self {
        let encrypted = |session| Encrypted {
            session,
            wire: Outgoing::default(),
            failed: false,
        };
        Self {
            io: S::default(),
            connection,
            fd: peer.socket.as_raw_fd(),
            peer,
            listing,
            changed: false,
            parked: false,
            broken: false,
            moved_at_ms: now_ms,
            unsent_bytes: 0,
            replies: Outgoing::default(),
            tls: tls.map(encrypted).map(Box::new),
            published: PeerStatus::default(),
        }
    }
}

impl<S> Stream<S> {
    pub fn is_handshaking(&self) -> bool {
        self.tls
            .as_ref()
            .is_some_and(|tls| tls.session.is_handshaking())
    }

    #[inline]
    fn note_movement(&mut self, worker: &Worker) {
        if !self.is_handshaking() {
            self.moved_at_ms = worker.now.uptime_ms();
        }
    }

    #[inline]
    pub fn wants_input(&self, worker: &Worker) -> bool {
        // A client can make a session answer without a single request, so that must be read too.
        let backed_up = |tls: &Encrypted| {
            tls.failed || (tls.session.has_output() && !tls.wire.rest().is_empty())
        };
        !self.broken
            && self.connection.wants_input(worker)
            && !self.tls.as_deref().is_some_and(backed_up)
    }

    /// The key that [`Self::receive`] would use first, if that is plain to see.
    #[inline]
    pub fn first_key<'a>(&self, bytes: &'a [u8], now: Now) -> Option<&'a [u8]> {
        (self.tls.is_none()).then(|| self.connection.first_key(bytes, now))?
    }

    #[inline]
    pub fn receive(&mut self, worker: &mut Worker, bytes: &[u8]) {
        match &mut self.tls {
            _ if self.broken => {}
            None => self.connection.receive(worker, bytes),
            Some(tls) if tls.failed => {}
            Some(tls) => match tls
                .session
                .decrypt(bytes, |plain| self.connection.receive(worker, plain))
            {
                Ok(false) => {}
                Ok(true) => self.connection.end_input(worker),
                Err(_) => {
                    let counter = match tls.session.is_handshaking() {
                        true => Counter::ssl_handshake_errors,
                        false => Counter::ssl_proto_errors,
                    };
                    worker.tally.add(counter, 1);
                    tls.failed = true;
                    self.connection.end_input(worker);
                }
            },
        }
        self.note_movement(worker);
    }

    /// Whether bytes have been handed out for sending that are not yet sent.
    pub fn is_sending(&self) -> bool {
        !self.replies.rest().is_empty()
            || self
                .tls
                .as_ref()
                .is_some_and(|tls| !tls.wire.rest().is_empty())
    }

    /// What to send next. The bytes stay in place until [`Self::sent`] or the stream's end.
    #[inline]
    pub fn next_to_send(&mut self, worker: &mut Worker) -> &[u8] {
        if self.broken {
            return &[];
        }
        if self.replies.bytes.is_empty() && self.connection.output_len() > 0 {
            self.replies.bytes = self.connection.take_output();
        }
        if self.tls.is_some() {
            self.encrypt(worker);
        }
        self.unsent()
    }

    /// What [`Self::next_to_send`] last returned, less what has been sent since.
    #[inline]
    pub fn unsent(&self) -> &[u8] {
        self.tls
            .as_ref()
            .map_or(&self.replies, |tls| &tls.wire)
            .rest()
    }

    fn encrypt(&mut self, worker: &mut Worker) {
        let Some(tls) = self.tls.as_mut().filter(|tls| tls.wire.bytes.is_empty()) else {
            return;
        };
        let plain = &self.replies.rest()[..self.replies.rest().len().min(ENCRYPT_BYTES)];
        if plain.is_empty() && self.connection.wait() == Wait::Closed && !tls.failed {
            tls.session.close();
        }
        tls.session
            .encrypt(if tls.failed { b"" } else { plain }, &mut tls.wire.bytes);
        self.replies.done += plain.len();
        if tls.wire.bytes.is_empty() {
            self.finish_replies(worker);
        }
    }

    #[inline]
    pub fn sent(&mut self, worker: &mut Worker, len: usize) {
        self.note_movement(worker);
        match &mut self.tls {
            None => self.replies.done += len,
            Some(tls) if len < tls.wire.rest().len() => return tls.wire.done += len,
            Some(tls) => tls.wire = Outgoing::default(),
        }
        self.finish_replies(worker);
    }

    #[inline]
    fn finish_replies(&mut self, worker: &mut Worker) {
        if self.replies.rest().is_empty() && !self.replies.bytes.is_empty() {
            self.connection
                .output_sent(worker, std::mem::take(&mut self.replies).bytes);
        }
    }

    /// Whether the socket should be closed. Ask after [`Self::next_to_send`].
    #[inline]
    pub fn is_finished(&self) -> bool {
        let closed = self.connection.wait() == Wait::Closed;
        self.broken || (closed && !self.is_sending() && self.connection.output_len() == 0)
    }

    #[inline]
    pub fn publish_status(&mut self) {
        let status = PeerStatus::new(self.moved_at_ms, self.connection.wait());
        if status != self.published {
            self.published = status;
            status.publish(&self.peer);
        }
    }
}
