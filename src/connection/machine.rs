//! The state of one connection: what it has buffered, what it waits for, and what it owes the budget.
//!
//! Requests run straight from the driver's receive buffer. Only what cannot run yet is copied.

use std::sync::Arc;

use super::worker::Worker;
use crate::budget::{SMALL_BYTES, Ticket};
use crate::command::{Context, Service, Session, Stop};
use crate::protocol::{Dialect, Fault, Reply};
use crate::stats::Counter;
use crate::store::Now;

/// No more requests run while so much output waits to be taken.
const OUTPUT_LIMIT_BYTES: usize = 64 << 10;
/// The same while the budget is tight.
const FRUGAL_OUTPUT_LIMIT_BYTES: usize = 2 << 10;
/// Input that is buffered while requests wait for their turn.
const READ_AHEAD_BYTES: usize = 256 << 10;
/// Input that is buffered for a client that writes its whole pipeline before it reads.
const FAR_READ_AHEAD_BYTES: usize = 8 << 20;
/// A thread tells the budget of its ordinary buffers in steps of this size.
const REPORT_STEP_BYTES: usize = 128 << 10;

/// Why a connection is not running requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Wait {
    /// For the buffered input to reach this length.
    Input(usize),
    /// For its next turn: call [`Connection::resume`] in it.
    Turn,
    /// For its replies to be sent.
    Output,
    /// For room in the budget: call [`Connection::resume`] now and then.
    Budget,
    /// For nothing. Once its replies are sent, it is to be closed.
    Closed,
}

/// The parts of a connection's reservation, by where the large value is.
#[derive(Default)]
struct Reserved {
    input: usize,
    output: usize,
    sending: usize,
}

pub struct Connection {
    pub(super) session: Session,
    pub(super) output: Vec<u8>,
    reserved: Reserved,
    ticket: Option<Arc<Ticket>>,
    pub(super) input_ended: bool,
    wait: Wait,
    turn: u32,
    input: Vec<u8>,
    /// Bytes of `input` that have been used.
    input_start: usize,
    /// The capacity of the buffer that the driver has taken.
    sending_bytes: usize,
    ordinary_bytes: usize,
}

impl Connection {
    pub fn new(service: &Service, dialect: Dialect) -> Self {
        Self {
            session: Session::new(service, dialect),
            output: Vec::new(),
            reserved: Reserved::default(),
            ticket: None,
            input_ended: false,
            wait: Wait::Input(1),
            turn: 0,
            input: Vec::new(),
            input_start: 0,
            sending_bytes: 0,
            ordinary_bytes: 0,
        }
    }

    pub fn wait(&self) -> Wait {
        self.wait
    }

    /// Bytes of buffers and reservations that closing the connection would free.
    pub fn held_bytes(&self) -> usize {
        self.ordinary_bytes + self.reserved_bytes()
    }

    pub fn reserved_bytes(&self) -> usize {
        let reserved = &self.reserved;
        reserved.input + reserved.output + reserved.sending
    }

    pub(super) fn buffered(&self) -> usize {
        self.input.len() - self.input_start
    }

    /// Whether the driver should go on receiving. What was already on its way is always accepted.
    #[inline]
    pub fn wants_input(&self, worker: &Worker) -> bool {
        let budget = &worker.service.budget;
        let limit = match self.wait {
            _ if self.input_ended => 0,
            Wait::Input(_) => return true,
            Wait::Budget | Wait::Closed => 0,
            _ if budget.is_tight() || !self.session.is_logged_in() => 0,
            Wait::Output if budget.is_ample() => FAR_READ_AHEAD_BYTES,
            Wait::Output | Wait::Turn => READ_AHEAD_BYTES,
        };
        self.buffered() < limit
    }

    /// The key that [`Self::receive`] would use first, if that is plain to see.
    #[inline]
    pub fn first_key<'a>(&self, bytes: &'a [u8], now: Now) -> Option<&'a [u8]> {
        let at_a_request = self.wait == Wait::Input(1) && self.buffered() == 0;
        at_a_request.then(|| self.session.first_key(bytes, now))?
    }

    /// Takes bytes from the client, and runs as many requests as it may.
    pub fn receive(&mut self, worker: &mut Worker, mut bytes: &[u8]) {
        worker.tally.add(Counter::bytes_read, bytes.len());
        // Finish a large request by itself, so that its buffer need not hold what follows.
        if let Wait::Input(needed) = self.wait
            && self.reserved.input > 0
        {
            let missing;
            (missing, bytes) = bytes.split_at(bytes.len().min(needed - self.buffered()));
            self.input.extend_from_slice(missing);
            self.run_buffered(worker);
        }
        match self.wait {
            Wait::Closed => {}
            _ if bytes.is_empty() => {}
            Wait::Input(_) if self.buffered() == 0 => {
                let used = self.run(worker, bytes);
                self.keep(worker, &bytes[used..]);
            }
            Wait::Input(_) => {
                self.keep(worker, bytes);
                self.run_buffered(worker);
            }
            Wait::Turn | Wait::Output | Wait::Budget => self.keep(worker, bytes),
        }
        self.settle(worker);
    }

    /// The client will send no more. What it has sent is still answered.
    pub fn end_input(&mut self, worker: &mut Worker) {
        self.input_ended = true;
        self.settle(worker);
    }

    /// Goes on after [`Wait::Turn`] or [`Wait::Budget`]. False if the budget still has no room.
    pub fn resume(&mut self, worker: &mut Worker) -> bool {
        let ready = self
            .ticket
            .as_ref()
            .is_none_or(|ticket| ticket.is_granted());
        if ready && self.wait != Wait::Closed {
            self.run_buffered(worker);
            self.settle(worker);
        }
        ready
    }

    #[inline]
    pub fn output_len(&self) -> usize {
        self.output.len()
    }

    /// Hands over the replies so far. The buffer must come back through [`Self::output_sent`] first.
    #[inline]
    pub fn take_output(&mut self) -> Vec<u8> {
        debug_assert_eq!(self.sending_bytes, 0);
        self.sending_bytes = self.output.capacity();
        self.reserved.sending = std::mem::take(&mut self.reserved.output);
        std::mem::take(&mut self.output)
    }

    #[inline]
    pub fn output_sent(&mut self, worker: &mut Worker, buffer: Vec<u8>) {
        worker.tally.add(Counter::bytes_written, buffer.len());
        worker.buffers.recycle(buffer);
        self.sending_bytes = 0;
        worker
            .service
            .budget
            .release(std::mem::take(&mut self.reserved.sending), worker.now);
        if self.wait == Wait::Output {
            self.wait = Wait::Turn;
        }
        self.settle(worker);
    }

    /// Takes back the replies that the driver has not taken, since they may acknowledge writes that
    /// were lost. Nobody knows which, so the connection ends, in text with one error for them all.
    #[cold]
    pub fn retract(&mut self, worker: &mut Worker) {
        let owes_reply = !self.output.is_empty();
        self.output.clear();
        if owes_reply && !self.session.is_binary() {
            Reply::LINE.fail(&mut self.output, Fault::DISK_FAILING);
        }
        self.wait = Wait::Closed;
        self.settle(worker);
    }

    /// Gives back all that the connection holds. It must be called before a drop.
    pub fn close(&mut self, worker: &mut Worker) {
        self.wait = Wait::Closed;
        self.output.clear();
        self.sending_bytes = 0;
        worker
            .service
            .budget
            .release(std::mem::take(&mut self.reserved.sending), worker.now);
        self.settle(worker);
    }

    /// The length of `output` at which requests stop.
    fn output_limit(&self, worker: &Worker) -> usize {
        match (
            worker.service.budget.is_tight() || !self.session.is_logged_in(),
            self.is_sending(),
        ) {
            (false, _) => OUTPUT_LIMIT_BYTES,
            (true, false) => FRUGAL_OUTPUT_LIMIT_BYTES,
            (true, true) => 0,
        }
    }

    fn is_sending(&self) -> bool {
        self.sending_bytes > 0
    }

    #[inline]
    fn keep(&mut self, worker: &mut Worker, bytes: &[u8]) {
        if bytes.is_empty() {
            return;
        }
        if self.input_start > self.buffered() {
            self.compact_input();
        }
        worker
            .buffers
            .prepare(&mut self.input, worker.service.budget.is_tight());
        self.input.extend_from_slice(bytes);
    }

    fn compact_input(&mut self) {
        self.input.drain(..std::mem::take(&mut self.input_start));
    }

    fn run_buffered(&mut self, worker: &mut Worker) {
        if matches!(self.wait, Wait::Input(needed) if self.buffered() < needed) {
            return;
        }
        let input = std::mem::take(&mut self.input);
        let used = self.run(worker, &input[self.input_start..]);
        self.input = input;
        self.input_start += used;
        if used > 0 {
            worker
                .service
                .budget
                .release(std::mem::take(&mut self.reserved.input), worker.now);
        }
    }

    /// Runs the requests in `input` until something must be waited for. Returns the bytes used.
    #[inline]
    fn run(&mut self, worker: &mut Worker, input: &[u8]) -> usize {
        if self.turn != worker.turn {
            self.turn = worker.turn;
            self.session.begin_turn(&worker.service);
        }
        (worker.buffers).prepare(&mut self.output, worker.service.budget.is_tight());
        let (mut used, mut granted_bytes) = (0, 0);
        self.wait = loop {
            let output_limit = self.output_limit(worker);
            let mut cx = Context {
                service: &worker.service,
                tally: &worker.tally,
                sampler: &mut worker.sampler,
                now: worker.now,
                out: &mut self.output,
                output_limit,
                granted_bytes,
            };
            let (len, stop) = self.session.run(&mut cx, &input[used..]);
            used += len;
            if len > 0 {
                self.reserved.output += granted_bytes;
            } else {
                worker.service.budget.release(granted_bytes, worker.now);
            }
            match stop {
                Stop::Input(needed) => break Wait::Input(needed),
                Stop::Turn => break Wait::Turn,
                Stop::Output => break Wait::Output,
                // A client that is not reading holds one large value at most.
                Stop::Room(_) if self.is_sending() => break Wait::Output,
                Stop::Room(len) if self.reserve(worker, len) => {
                    worker.buffers.enlarge(&mut self.output, len);
                    granted_bytes = len;
                }
                // The one wait that the loop polls for.
                Stop::Room(_) | Stop::Idle => break Wait::Budget,
                Stop::Closed => break Wait::Closed,
            }
        };
        used
    }

    /// Gets a reservation of `bytes`, now or when called again after [`Wait::Budget`].
    fn reserve(&mut self, worker: &Worker, bytes: usize) -> bool {
        let budget = &worker.service.budget;
        if let Some(ticket) = self.ticket.take()
            && budget.redeem(&ticket, bytes, worker.now)
        {
            return true;
        }
        self.ticket = budget.reserve(bytes, worker.now).err();
        if self.ticket.is_some() {
            worker.tally.add(Counter::buffer_waits, 1);
        }
        self.ticket.is_none()
    }

    /// Brings buffers and budget in line with the state that a call has left.
    #[inline]
    fn settle(&mut self, worker: &mut Worker) {
        if let Wait::Input(needed) = self.wait {
            if self.input_ended {
                self.wait = Wait::Closed;
            } else if needed > SMALL_BYTES && self.reserved.input == 0 {
                self.reserve_input(worker, needed);
            }
        }
        if self.wait != Wait::Budget
            && let Some(ticket) = self.ticket.take()
        {
            worker.service.budget.cancel(&ticket, worker.now);
        }
        let mut unused = 0;
        if self.buffered() == 0 || self.wait == Wait::Closed {
            worker.buffers.recycle(std::mem::take(&mut self.input));
            self.input_start = 0;
            unused += std::mem::take(&mut self.reserved.input);
        } else if self.reserved.input == 0
            && self.input.capacity() > 4 * self.buffered().max(SMALL_BYTES)
        {
            self.compact_input();
            worker.buffers.shrink(&mut self.input);
        }
        if self.output.is_empty() {
            worker.buffers.recycle(std::mem::take(&mut self.output));
            unused += std::mem::take(&mut self.reserved.output);
        }
        worker.service.budget.release(unused, worker.now);
        self.report_ordinary_bytes(worker);
    }

    fn reserve_input(&mut self, worker: &mut Worker, needed: usize) {
        if self.reserve(worker, needed) {
            self.reserved.input = needed;
            self.compact_input();
            let missing = needed - self.input.len();
            worker.buffers.enlarge(&mut self.input, missing);
        } else {
            self.wait = Wait::Budget;
        }
    }

    #[inline]
    fn report_ordinary_bytes(&mut self, worker: &mut Worker) {
        let capacity = self.input.capacity() + self.output.capacity() + self.sending_bytes;
        let ordinary_bytes = capacity.saturating_sub(self.reserved_bytes());
        worker.unreported_bytes += ordinary_bytes as isize - self.ordinary_bytes as isize;
        self.ordinary_bytes = ordinary_bytes;
        if worker.unreported_bytes.unsigned_abs() >= REPORT_STEP_BYTES {
            worker.report_buffers();
        }
    }
}
