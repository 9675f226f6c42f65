//! A stream joins a connection to its socket, through TLS if the endpoint has it. It tells the
//! driver what to send, whether to receive, and whether to close.

use std::io::{self, IoSliceMut, Read};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use arrayvec::ArrayVec;
use socket2::Socket;

use super::encrypted::Encrypted;
use super::sys;
use crate::clock::Now;
use crate::connection::{Connection, Wait, Worker};
use crate::stats::{Activity, Counter, Peer};
use crate::store::MAX_UPLOAD_PIECES;
use crate::tls::{MAX_RECORD_BYTES, TlsSession};

/// The most pieces of memory that one send gathers.
pub const MAX_SEND_PIECES: usize = 64;
/// The most bytes that a stream reads straight into the store before other streams get their turn.
const IN_PLACE_BYTES_PER_TURN: usize = 1 << 20;
/// The room for the bytes that follow a value that is read straight into the store.
const AFTER_VALUE_BYTES: usize = 1 << 10;

/// The size of the first read after a large value. It is enough for the header of most writes.
const HEADER_READ_BYTES: usize = 384;
/// For how many receives after a large value a stream expects another large value.
const RECEIVES_AFTER_LARGE_VALUE: u8 = 64;

/// What a stream has to send.
pub enum Unsent<'a> {
    Nothing,
    Bytes(&'a [u8]),
    /// The output includes large values, and so must be gathered from [`Connection::unsent`].
    Pieces,
}

/// A client's connection with its socket and its TLS session. `S` is the driver's state for it.
pub struct Stream<S> {
    io: S,
    connection: Connection,
    peer: Arc<Peer>,
    fd: RawFd,
    listing: usize,
    /// Whether the stream is in the loop's list of streams that have changed.
    changed: bool,
    parked: bool,
    broken: bool,
    has_idled_out: bool,
    is_receiving: bool,
    moved_at_ms: u64,
    /// The kernel's count of unsent bytes at the last [`Self::client_is_reading`].
    unsent_bytes: usize,
    /// For how many more receives the stream expects a large value.
    large_value_receives_left: u8,
    tls: Option<Box<Encrypted>>,
    /// The status that was last written to `peer`. This copy spares most accesses to `peer`'s
    /// memory.
    published: (u32, Activity),
}

impl<S: Default> Stream<S> {
    /// Creates the stream of a connection that the loop has just adopted.
    pub fn new(
        peer: Arc<Peer>,
        listing: usize,
        mut connection: Connection,
        tls: Option<TlsSession>,
        now_ms: u64,
    ) -> Self {
        connection.descriptor = peer.socket.as_raw_fd();
        Self {
            io: S::default(),
            connection,
            fd: peer.socket.as_raw_fd(),
            peer,
            listing,
            changed: false,
            parked: false,
            broken: false,
            has_idled_out: false,
            is_receiving: false,
            moved_at_ms: now_ms,
            unsent_bytes: 0,
            large_value_receives_left: 0,
            tls: tls.map(Encrypted::new).map(Box::new),
            published: Default::default(),
        }
    }
}

impl<S> Stream<S> {
    /// Returns the driver's state for the stream.
    #[inline]
    pub fn io(&self) -> &S {
        &self.io
    }

    /// Returns the driver's state for the stream, for changing.
    #[inline]
    pub fn io_mut(&mut self) -> &mut S {
        &mut self.io
    }

    /// Returns the connection, which has the client's requests and replies.
    #[inline]
    pub fn connection(&self) -> &Connection {
        &self.connection
    }

    /// Returns the connection, for running requests.
    #[inline]
    pub fn connection_mut(&mut self) -> &mut Connection {
        &mut self.connection
    }

    /// Returns the client's entry in the table of sockets.
    pub fn peer(&self) -> &Arc<Peer> {
        &self.peer
    }

    /// Returns the client's socket.
    #[inline]
    pub fn socket(&self) -> &Socket {
        &self.peer.socket
    }

    /// Returns the socket's descriptor. The stream has a copy, so this avoids a cache miss on the
    /// peer.
    #[inline]
    pub fn fd(&self) -> RawFd {
        self.fd
    }

    /// Returns the stream's key in the table of sockets.
    pub fn listing(&self) -> usize {
        self.listing
    }

    /// Notes that the driver must serve the stream. Returns false if that has been noted already.
    #[inline]
    pub fn note_change(&mut self) -> bool {
        !std::mem::replace(&mut self.changed, true)
    }

    /// Returns whether a change has been noted, and forgets it.
    #[inline]
    pub fn take_change(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Whether the stream is in the loop's list of streams to resume.
    #[inline]
    pub fn is_parked(&self) -> bool {
        self.parked
    }

    /// Records whether the stream is in the loop's list of streams to resume.
    #[inline]
    pub fn set_parked(&mut self, parked: bool) {
        self.parked = parked;
    }

    /// Records whether the driver may have read bytes that it has yet to pass to the stream.
    #[inline]
    pub fn set_receiving(&mut self, is_receiving: bool) {
        self.is_receiving = is_receiving;
    }

    /// Stops sending and receiving, so that the driver closes the stream.
    pub fn abort(&mut self) {
        self.broken = true;
    }

    /// Whether the stream has been aborted.
    #[inline]
    pub fn is_broken(&self) -> bool {
        self.broken
    }

    /// Notes that the stream is about to be aborted for `idle_timeout`.
    pub fn note_idled_out(&mut self) {
        self.has_idled_out = true;
    }

    /// Returns why the stream has ended, as `watch` reports it.
    pub fn reason_for_close(&self) -> &'static str {
        match (self.has_idled_out, self.broken) {
            (true, _) => "idle_timeout",
            (false, true) => "error",
            (false, false) => "normal",
        }
    }

    /// Returns the uptime at which a byte last moved in either direction. During a TLS handshake,
    /// returns the uptime at which the handshake began.
    pub fn moved_at_ms(&self) -> u64 {
        self.moved_at_ms
    }

    /// Counts the client as active until now, because the silence so far is not its fault.
    pub fn excuse_silence(&mut self, now_ms: u64) {
        self.moved_at_ms = now_ms;
    }

    /// Whether the kernel's queue of unsent bytes has shrunk since the last call. This detects a
    /// slow reader long before a send completes.
    pub fn client_is_reading(&mut self) -> bool {
        self.is_sending() && !self.is_handshaking() && {
            let unsent_bytes = sys::unsent_bytes(self.peer.socket.as_fd());
            std::mem::replace(&mut self.unsent_bytes, unsent_bytes) > unsent_bytes
        }
    }

    /// Whether the stream uses TLS. Such a stream cannot move to another process, since its keys
    /// cannot.
    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    /// Stops running requests for good. A plain connection then waits to move to the new process.
    pub fn suspend(&mut self, worker: &mut Worker) {
        let may_move = !self.is_encrypted() && !self.broken;
        self.connection.suspend(worker, may_move);
    }

    /// Whether the client has no request under way, as far as the server can know.
    pub fn is_between_requests(&self) -> bool {
        !self.is_handshaking()
            && self.connection.is_between_requests()
            && sys::unread_bytes(self.peer.socket.as_fd()) == 0
    }

    /// Whether TLS has yet to finish its handshake.
    pub fn is_handshaking(&self) -> bool {
        self.tls.as_ref().is_some_and(|tls| tls.is_handshaking())
    }

    #[inline]
    fn note_movement(&mut self, worker: &Worker) {
        if !self.is_handshaking() {
            self.moved_at_ms = worker.now.uptime_ms();
        }
    }

    /// Whether the driver should read more.
    #[inline]
    pub fn wants_input(&self, worker: &Worker) -> bool {
        !self.broken
            && self.connection.wants_input(worker)
            && self.tls.as_deref().is_none_or(Encrypted::wants_input)
    }

    /// Returns the first key that [`Self::receive`] would use in `bytes`, for prefetching. Returns
    /// `None` if the key cannot be seen cheaply, as under TLS.
    #[inline]
    pub fn first_key<'a>(&self, bytes: &'a [u8], now: Now) -> Option<&'a [u8]> {
        (self.tls.is_none()).then(|| self.connection.first_key(bytes, now))?
    }

    /// Takes bytes from the socket, through TLS if there is any.
    #[inline]
    pub fn receive(&mut self, worker: &mut Worker, bytes: &[u8]) {
        match &mut self.tls {
            // Drop an aborted stream's input, unless it must go to the new process of an upgrade.
            _ if self.broken && self.connection.wait() != Wait::Successor => {}
            None => self.connection.receive(worker, bytes),
            Some(tls) => tls.receive(&mut self.connection, worker, bytes),
        }
        self.note_movement(worker);
        self.large_value_receives_left = match self.can_receive_in_place() {
            true => RECEIVES_AFTER_LARGE_VALUE,
            false => self.large_value_receives_left.saturating_sub(1),
        };
    }

    /// Whether the driver should take only a little at a time from the socket, so that most of the
    /// next large value is left for [`Self::receive_in_place`].
    #[inline]
    pub fn expects_large_values(&self) -> bool {
        self.large_value_receives_left > 0
    }

    /// Returns the most bytes that the driver should read at a time, if the stream [expects large
    /// values](Self::expects_large_values).
    #[inline]
    pub fn read_limit_bytes(&self) -> usize {
        // Straight after a large value, the next request is likely to bring another large value.
        match self.large_value_receives_left {
            RECEIVES_AFTER_LARGE_VALUE => HEADER_READ_BYTES,
            _ => usize::MAX,
        }
    }

    /// Whether the socket's next bytes belong to a large value, and can be read straight into the
    /// store.
    #[inline]
    pub fn can_receive_in_place(&self) -> bool {
        self.connection.missing_value_bytes().is_some() && self.tls.is_none() && !self.broken
    }

    /// Reads what has arrived of large values straight into the store, without waiting. No receive
    /// may be in flight. After an error or at the end of the input, the driver's next receive finds
    /// that the input has ended.
    #[inline(never)]
    pub fn receive_in_place(&mut self, worker: &mut Worker) {
        let (mut after, mut total) = ([0; AFTER_VALUE_BYTES], 0);
        while total < IN_PLACE_BYTES_PER_TURN && self.can_receive_in_place() {
            if let Wait::Memory(_) = self.connection.wait() {
                self.review_upload(worker);
                self.connection.resume(worker);
            }
            let arrived_bytes = || sys::unread_bytes(self.peer.socket.as_fd());
            let Some(upload) = self.connection.room_in_store(worker, arrived_bytes) else {
                return;
            };
            let room_bytes = upload.room_bytes();
            let ends = room_bytes == upload.missing_bytes();
            let buffers = upload.room().chain(ends.then_some(&mut after[..]));
            let mut buffers: ArrayVec<_, { MAX_UPLOAD_PIECES + 1 }> =
                buffers.map(IoSliceMut::new).collect();
            let Ok(len @ 1..) = (&self.peer.socket).read_vectored(&mut buffers) else {
                return;
            };
            drop(buffers);
            let in_store = len.min(room_bytes);
            (self.connection).received_in_place(worker, in_store, &after[..len - in_store]);
            self.note_movement(worker);
            total += len;
        }
    }

    /// Checks the socket of an upload that waits for memory. If the request's last byte has
    /// arrived, the upload may go beyond the share for transfers. If the client has left without
    /// finishing the request, the connection ends.
    pub fn review_upload(&mut self, worker: &mut Worker) {
        let Some(missing_bytes) = self.connection.missing_request_bytes() else {
            return;
        };
        // Check for the hang-up before counting, so that the count is final if the client has gone.
        let socket = self.peer.socket.as_fd();
        let has_gone = !self.is_receiving && sys::has_hung_up(socket);
        let unread_bytes = sys::unread_bytes(socket);
        let undecrypted_bytes = self.tls.as_ref().map_or(0, |_| MAX_RECORD_BYTES);
        if has_gone && unread_bytes + undecrypted_bytes < missing_bytes {
            // Closing a socket with unread bytes would drop the replies that are still on their way.
            let mut unread = (&self.peer.socket).take(unread_bytes as u64);
            let len = io::copy(&mut unread, &mut io::sink()).unwrap_or(0);
            worker.counters.add(Counter::bytes_read, len as usize);
            self.connection.abandon_upload(worker);
        } else if has_gone || unread_bytes >= missing_bytes {
            self.connection.admit_upload();
        }
    }

    /// Whether the connection waits for input that has already arrived in the socket. The loop is
    /// then behind, and the client is not stalled.
    pub fn has_unread_input(&self) -> bool {
        matches!(self.connection.wait(), Wait::Input(_))
            && !self.is_sending()
            && sys::unread_bytes(self.peer.socket.as_fd()) > 0
    }

    /// Returns the bytes that the stream counts against the buffer budget.
    pub fn buffer_bytes(&self) -> usize {
        self.connection.buffer_bytes() + self.tls.as_deref().map_or(0, Encrypted::buffer_bytes)
    }

    /// Whether bytes have been handed out for sending that are not yet sent.
    #[inline]
    pub fn is_sending(&self) -> bool {
        self.connection.is_sending()
            || (self.tls.as_ref()).is_some_and(|tls| !tls.unsent().is_empty())
    }

    /// Prepares the bytes to send next. They stay in place until [`Self::sent`] or [`Self::close`].
    #[inline]
    pub fn prepare_send(&mut self, worker: &mut Worker) {
        if !self.broken {
            self.connection.begin_sending(worker);
            if let Some(tls) = &mut self.tls {
                tls.encrypt(&mut self.connection, worker);
            }
        }
    }

    /// Returns what the driver must send next.
    #[inline]
    pub fn unsent(&self) -> Unsent<'_> {
        let bytes = match &self.tls {
            _ if self.broken => return Unsent::Nothing,
            Some(tls) => Some(tls.unsent()),
            None => self.connection.unsent_in_one_piece(),
        };
        match bytes {
            Some([]) => Unsent::Nothing,
            Some(bytes) => Unsent::Bytes(bytes),
            None => Unsent::Pieces,
        }
    }

    /// Notes that the socket has taken `len` bytes.
    #[inline]
    pub fn sent(&mut self, worker: &mut Worker, len: usize) {
        self.note_movement(worker);
        match &mut self.tls {
            None => self.connection.sent(worker, len),
            Some(tls) => tls.sent(worker, len),
        }
    }

    /// Drops all replies, because a failed send shows that the client has gone. The requests that
    /// the client has sent are still read and run.
    #[cold]
    pub fn send_failed(&mut self, worker: &mut Worker) {
        self.connection.discard_replies(worker);
        self.tls
            .iter_mut()
            .for_each(|tls| tls.discard_records(worker));
    }

    /// Whether the socket should be closed. Call it after [`Self::prepare_send`].
    #[inline]
    pub fn is_finished(&self) -> bool {
        let closed = self.connection.wait().is_final();
        self.broken || (closed && !self.is_sending() && self.connection.output_len() == 0)
    }

    /// Makes the close of the socket reset the connection. After a normal close the kernel would
    /// keep megabytes of replies for minutes, and a few hundred such sockets make the kernel drop
    /// every client's packets.
    pub fn reset_on_close(&self) {
        // If this fails, the socket is closed in the normal way.
        let _ = self.peer.socket.set_linger(Some(Duration::ZERO));
    }

    /// Releases all buffers and values that the stream holds. The kernel must have finished with
    /// them.
    pub fn close(&mut self, worker: &mut Worker) {
        self.connection.close(worker);
        self.tls.iter_mut().for_each(|tls| tls.close(worker));
    }

    /// Updates the stream's state and time of last activity for `stats conns`.
    #[inline]
    pub fn publish_status(&mut self) {
        let activity = match self.connection.wait() {
            Wait::Input(1) if self.connection.missing_value_bytes().is_none() => Activity::Waiting,
            Wait::Input(_) | Wait::Memory(_) | Wait::Disk | Wait::Source | Wait::Job => {
                Activity::Reading
            }
            Wait::Turn => Activity::Running,
            Wait::Output => Activity::Writing,
            Wait::Successor | Wait::Closed => Activity::Closing,
        };
        let status = ((self.moved_at_ms / 1000) as u32, activity);
        if status != self.published {
            self.published = status;
            self.peer.publish(status);
        }
    }
}
