//! The state of one connection: what it has buffered, and what it waits for.
//!
//! Requests run straight from the driver's receive buffer, and only input that cannot run yet is
//! copied. Replies gather in `output`, and move to `sending` when the driver starts a send.

mod suspend;
mod upload;

pub use self::suspend::Suspended;
use super::flash_wait::FlashWait;
use super::input::Input;
use super::output::Output;
use super::stopwatch::RequestTimer;
use super::transfer::Transfer;
use super::worker::Worker;
use crate::clock::Now;
use crate::command::{Context, Service, Session, Shortage, Splice, Wait};
use crate::persist::{BatchRange, Commit};
use crate::protocol::{Dialect, ProtocolError, Reply};
use crate::stats::{ClientAccount, ClientAddress, Counter, Path, Use};

/// A connection runs no more requests while this many bytes of output wait for the driver.
const OUTPUT_LIMIT_BYTES: usize = 64 << 10;
/// The limit on output while the buffer budget is tight, or the client has yet to log in.
const FRUGAL_OUTPUT_LIMIT_BYTES: usize = 2 << 10;
/// The most input to buffer while the connection's requests cannot run.
const READ_AHEAD_BYTES: usize = 256 << 10;
/// The most input to buffer for a client that writes its whole pipeline before it reads a reply.
const FAR_READ_AHEAD_BYTES: usize = 8 << 20;

/// The result of [`Connection::resume`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Resumed {
    Ran,
    /// The connection still waits for the same memory, or for the same keys of a fill's source.
    StillWaiting,
}

/// One client's session and buffers. It does no IO: a driver hands it bytes and takes its replies.
pub struct Connection {
    pub(super) session: Session,
    wait: Wait,
    turn: u32,
    /// The descriptor of the socket, which identifies the connection in the events of `watch`.
    pub descriptor: i32,
    /// A number that is unique among the worker's connections.
    pub id: usize,
    flash_wait: FlashWait,
    input: Input,
    input_ended: bool,
    /// Whether the client will read no more replies. Its requests still run.
    discards_replies: bool,
    /// The replies that have not been handed to the driver.
    output: Output,
    /// The batches of the change log that hold this connection's writes, until they are committed.
    uncommitted: Option<BatchRange>,
    /// Whether `output` is held back until `uncommitted` is committed. No more requests run
    /// meanwhile, because further writes could extend the wait for ever.
    held: bool,
    /// The replies that the driver is sending. They neither move nor change until all are sent.
    sending: Output,
    sent_bytes: usize,
    sending_since_ms: u64,
    /// The capacity of the buffers, as last reported to the worker for the buffer budget.
    buffer_bytes: usize,
    stopwatch: RequestTimer,
}

impl Connection {
    /// Creates a connection that waits for its first byte, and holds no buffer.
    pub fn new(service: &Service, dialect: Dialect) -> Self {
        Self {
            session: Session::new(service, dialect),
            wait: Wait::Input(1),
            turn: 0,
            descriptor: 0,
            id: 0,
            flash_wait: FlashWait::default(),
            input: Input::default(),
            input_ended: false,
            discards_replies: false,
            output: Output::default(),
            uncommitted: None,
            held: false,
            sending: Output::default(),
            sent_bytes: 0,
            sending_since_ms: 0,
            buffer_bytes: 0,
            stopwatch: RequestTimer::default(),
        }
    }

    /// Counts the connection's requests and bytes under `address`, and returns that account.
    pub fn open_account(&mut self, worker: &Worker, address: ClientAddress) -> &ClientAccount {
        (self.session).open_account(&worker.service, worker.thread, address);
        self.session.account()
    }

    /// Returns what the connection is waiting for.
    #[inline]
    pub fn wait(&self) -> Wait {
        self.wait
    }

    /// Returns the bytes that the connection counts against the buffer budget.
    pub fn buffer_bytes(&self) -> usize {
        self.buffer_bytes
    }

    /// Returns the store memory that the connection holds for large values, if it holds any.
    pub fn transfer(&self) -> Option<Transfer> {
        let splices = self.sending.splices.iter().chain(&self.output.splices);
        Transfer::of(splices, self.sending_since_ms, self.session.incoming())
    }

    /// Whether a reply is being sent from a value that was read from flash.
    pub fn holds_loaded_values(&self) -> bool {
        let mut splices = self.sending.splices.iter().chain(&self.output.splices);
        splices.any(|splice| splice.pinned().is_none())
    }

    /// Returns the number of buffered bytes of input.
    #[cfg(test)]
    pub fn buffered(&self) -> usize {
        self.input.len()
    }

    /// Returns the replies that have not been handed to the driver.
    #[cfg(test)]
    pub fn output(&self) -> &Output {
        &self.output
    }

    /// Returns the session, which knows how far the client's requests have been read.
    #[cfg(test)]
    pub fn session(&self) -> &Session {
        &self.session
    }

    /// Whether the driver should go on receiving. Input already in flight is accepted regardless.
    #[inline]
    pub fn wants_input(&self, worker: &Worker) -> bool {
        let budget = &worker.service.budget;
        let limit = match self.wait {
            _ if self.input_ended => 0,
            Wait::Input(_) => return true,
            Wait::Memory(_) | Wait::Closed => 0,
            // During a hand-over, read on only while replies are unsent, since the client may read
            // no reply until it has written all its requests.
            Wait::Successor if self.unsent_len() == 0 => 0,
            _ if budget.is_tight() || !self.session.is_logged_in() => 0,
            Wait::Output | Wait::Successor if budget.is_ample() => FAR_READ_AHEAD_BYTES,
            Wait::Output | Wait::Turn | Wait::Disk | Wait::Source | Wait::Job | Wait::Successor => {
                READ_AHEAD_BYTES
            }
        };
        self.input.len() < limit
    }

    /// Returns the first key that [`Self::receive`] would use in `bytes`, so that the caller can
    /// prefetch it. Returns `None` unless `bytes` start a request that would run at once.
    #[inline]
    pub fn first_key<'a>(&self, bytes: &'a [u8], now: Now) -> Option<&'a [u8]> {
        let at_a_request = self.wait == Wait::Input(1) && self.input.len() == 0;
        at_a_request.then(|| self.session.first_key(bytes, now))?
    }

    /// Takes bytes from the client, and runs as many requests as the limits allow.
    pub fn receive(&mut self, worker: &mut Worker, bytes: &[u8]) {
        worker.counters.add(Counter::bytes_read, bytes.len());
        self.session.account().add(Use::BytesRead, bytes.len());
        if !matches!(self.wait, Wait::Input(_)) {
            self.stopwatch.note_queued(&worker.timer, self.input.len());
        } else if self.output.bytes.is_empty() {
            // Any requests since the last reply have produced no output, so they are not timed.
            self.session.take_answered();
            self.stopwatch.restart(&worker.timer);
        }
        if matches!(self.wait, Wait::Input(_)) && self.input.len() == 0 {
            let used = self.run(worker, bytes);
            if used < bytes.len() {
                self.keep(worker, &bytes[used..]);
            }
        } else {
            self.queue(worker, bytes);
        }
        self.settle(worker);
    }

    /// Takes bytes that cannot run straight from the driver's buffer, because earlier input is
    /// buffered or the connection waits for something other than input.
    fn queue(&mut self, worker: &mut Worker, bytes: &[u8]) {
        match self.wait {
            Wait::Closed => {}
            // Retry after a wait for memory too: an upload whose last bytes have arrived may exceed
            // the share of transfers.
            Wait::Input(_) | Wait::Memory(_) => {
                self.keep(worker, bytes);
                self.run_buffered(worker);
            }
            Wait::Turn | Wait::Output | Wait::Disk | Wait::Source | Wait::Job | Wait::Successor => {
                self.keep(worker, bytes)
            }
        }
    }

    /// Notes that the client will send no more. The requests that it has sent are still answered.
    pub fn end_input(&mut self, worker: &mut Worker) {
        self.input_ended = true;
        if let Wait::Memory(Shortage::Share(_)) = self.wait {
            // A complete value would not wait for the share, so this value can never be finished.
            self.wait = Wait::Closed;
        }
        self.settle(worker);
    }

    /// Tries the next request again, after a wait [for the server](Wait::is_for_server).
    pub fn resume(&mut self, worker: &mut Worker) -> Resumed {
        let before = (self.wait, self.input.len());
        if let Wait::Disk | Wait::Memory(Shortage::Flash) = self.wait {
            self.stopwatch.note_wait(Path::Flash);
        } else if self.wait == Wait::Job {
            // An operator's command that waits for another thread says nothing of the cache's
            // latency.
            self.stopwatch.restart(&worker.timer);
        }
        if !self.wait.is_final() {
            self.run_buffered(worker);
            self.settle(worker);
        }
        let is_blocked = matches!(self.wait, Wait::Memory(_) | Wait::Source);
        match is_blocked && (self.wait, self.input.len()) == before {
            true => Resumed::StillWaiting,
            false => Resumed::Ran,
        }
    }

    /// Returns the bytes of replies not yet handed to the driver, not counting large values.
    #[inline]
    pub fn output_len(&self) -> usize {
        self.output.bytes.len()
    }

    /// Whether the driver has been handed replies that are not completely sent.
    #[inline]
    pub fn is_sending(&self) -> bool {
        !self.sending.is_empty()
    }

    /// Hands the gathered replies to the driver, unless earlier replies are still being sent or the
    /// gathered replies wait for a commit.
    #[inline]
    pub fn begin_sending(&mut self, worker: &mut Worker) {
        if !self.is_sending() && !self.output.is_empty() && !self.held {
            self.sending.take_from(&mut self.output);
            self.sending_since_ms = worker.now.uptime_ms();
            (self.stopwatch).note_replies(&mut worker.timer, self.session.take_answered());
        }
    }

    /// Returns the bytes that the driver has yet to send. They stay in place until [`Self::sent`]
    /// or [`Self::close`].
    pub fn unsent(&self) -> impl Iterator<Item = &[u8]> {
        self.sending.pieces_from(self.sent_bytes)
    }

    /// Returns the bytes of [`Self::unsent`] as one slice, or `None` if they include a large value.
    #[inline]
    pub fn unsent_in_one_piece(&self) -> Option<&[u8]> {
        (self.sending.splices.is_empty()).then(|| &self.sending.bytes[self.sent_bytes..])
    }

    /// Notes that `len` more bytes have been sent.
    #[inline]
    pub fn sent(&mut self, worker: &mut Worker, len: usize) {
        worker.counters.add(Counter::bytes_written, len);
        self.session.account().add(Use::BytesWritten, len);
        self.sent_bytes += len;
        if len == 0 || self.sent_bytes < self.sending.len() {
            return;
        }
        self.sending.clear(worker);
        self.sent_bytes = 0;
        if self.wait == Wait::Output {
            self.wait = Wait::Turn;
        }
        self.settle(worker);
    }

    /// Drops the pending replies and all later replies. No send may be in flight.
    #[cold]
    pub fn discard_replies(&mut self, worker: &mut Worker) {
        self.discards_replies = true;
        self.sending.clear(worker);
        self.sent_bytes = 0;
        self.settle(worker);
    }

    /// Returns the writes that must be committed before the replies are sent. See
    /// [`Self::follow_commit`].
    #[inline]
    pub fn uncommitted(&self) -> Option<BatchRange> {
        self.uncommitted
    }

    /// Holds, releases or retracts the replies, according to the `status` of [`Self::uncommitted`].
    /// Call it after running requests and before [`Self::begin_sending`].
    pub fn follow_commit(&mut self, worker: &mut Worker, status: Commit) {
        if worker.has_journal {
            self.stopwatch.note_wait(Path::Journal);
        }
        self.held = status == Commit::Pending && !self.output.is_empty();
        match status {
            Commit::Pending => return,
            Commit::Done => {}
            Commit::Lost => self.retract(worker),
        }
        self.uncommitted = None;
    }

    /// Drops the replies that the driver has not taken, since they may acknowledge lost writes. It
    /// is unknown which replies do, so the connection ends. A text client gets one error for them
    /// all.
    #[cold]
    fn retract(&mut self, worker: &mut Worker) {
        let owes_reply = !self.output.is_empty();
        self.output.clear(worker);
        if owes_reply && !self.session.is_binary() {
            Reply::LINE.fail(&mut self.output.bytes, ProtocolError::DISK_FAILING);
        }
        self.wait = Wait::Closed;
        self.settle(worker);
    }

    /// Returns the bytes of all replies that have yet to be sent, including large values.
    pub fn unsent_len(&self) -> usize {
        self.sending.len() - self.sent_bytes + self.output.len()
    }

    /// Releases all buffers and values that the connection holds. Call it before dropping the
    /// connection.
    pub fn close(&mut self, worker: &mut Worker) {
        self.wait = Wait::Closed;
        worker.reads.iter_mut().for_each(|it| it.forget(self.id));
        self.output.clear(worker);
        self.sending.clear(worker);
        self.sent_bytes = 0;
        self.settle(worker);
    }

    /// Returns the length of `output.bytes` at which the connection stops running requests.
    /// `is_tight` is the state of the buffer budget.
    #[inline]
    fn output_limit(&self, is_tight: bool) -> usize {
        let frugal = is_tight || !self.session.is_logged_in();
        let limit = match (frugal, self.is_sending()) {
            _ if self.held => 0,
            (false, _) => OUTPUT_LIMIT_BYTES,
            (true, false) => FRUGAL_OUTPUT_LIMIT_BYTES,
            (true, true) => 0,
        };
        limit.saturating_sub(self.output.splices.iter().map(Splice::weight).sum())
    }

    #[inline]
    fn keep(&mut self, worker: &mut Worker, bytes: &[u8]) {
        (self.input).append(&mut worker.buffers, bytes, worker.service.budget.is_tight());
    }

    fn run_buffered(&mut self, worker: &mut Worker) {
        if matches!(self.wait, Wait::Input(needed) if self.input.len() < needed) {
            return;
        }
        let mut input = std::mem::take(&mut self.input);
        let used = self.run(worker, input.bytes());
        input.consume(used);
        self.stopwatch.note_used(used);
        self.input = input;
    }

    /// Runs the requests in `input` until the connection has to wait. Returns the bytes used.
    #[inline]
    fn run(&mut self, worker: &mut Worker, input: &[u8]) -> usize {
        if self.turn != worker.turn {
            self.turn = worker.turn;
            self.session.begin_turn(&worker.service);
        }
        let is_tight = worker.service.budget.is_tight();
        worker.buffers.prepare(&mut self.output.bytes, is_tight);
        let mut cx = Context {
            output_limit: self.output_limit(is_tight),
            service: &worker.service,
            counters: &worker.counters,
            sampler: &mut worker.sampler,
            now: worker.now,
            out: &mut self.output.bytes,
            splices: &mut self.output.splices,
            loads: worker.reads.as_mut().map(|reads| reads.of(self.id)),
            wrote: false,
            is_traced: worker.service.is_traced(),
            thread: worker.thread,
            descriptor: self.descriptor,
        };
        let (used, wait) = self.session.run(&mut cx, &mut worker.spare_uploads, input);
        if cx.wrote
            && let end = worker.service.persistence.log().end()
            && end > worker.log_batch
        {
            let start = self.uncommitted.map_or(worker.log_batch, |span| span.start);
            self.uncommitted = Some(BatchRange { start, end });
        }
        match wait {
            Wait::Memory(Shortage::Flash) => {
                let is_new = used > 0 || self.wait != Wait::Memory(Shortage::Flash);
                self.flash_wait.note(worker, self.id, is_new);
            }
            Wait::Memory(_) => {
                let is_new = !matches!(self.wait, Wait::Memory(_));
                worker.counters.add(Counter::buffer_waits, is_new.into());
            }
            _ => {}
        }
        self.wait = wait;
        used
    }

    /// Releases the buffers that the connection no longer needs, and updates the buffer budget.
    /// Every call that changes the buffers ends with this step.
    #[inline(always)]
    fn settle(&mut self, worker: &mut Worker) {
        if self.discards_replies || self.input_ended || self.wait == Wait::Closed {
            self.wind_down(worker);
        }
        self.input.trim(&mut worker.buffers);
        if self.output.is_empty() {
            self.output.clear(worker);
        }
        let bytes =
            self.input.capacity() + self.output.bytes.capacity() + self.sending.bytes.capacity();
        worker.recount(&mut self.buffer_bytes, bytes);
    }

    /// Does the part of [`Self::settle`] that only a connection that is ending needs.
    #[inline(never)]
    fn wind_down(&mut self, worker: &mut Worker) {
        if self.discards_replies {
            self.held = false;
            self.output.clear(worker);
            if self.session.is_feeding() {
                self.wait = Wait::Closed;
            } else if self.wait == Wait::Output {
                self.wait = Wait::Turn;
            }
        }
        if self.input_ended && (matches!(self.wait, Wait::Input(_)) || self.session.is_feeding()) {
            self.wait = Wait::Closed;
        }
        if self.wait == Wait::Closed {
            self.input.clear(&mut worker.buffers);
            if let Some(incoming) = self.session.take_incoming() {
                (worker.spare_uploads).end(&worker.service.store, incoming, worker.now);
            }
        }
    }
}
