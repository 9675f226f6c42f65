//! The io_uring driver. It uses multishot accepts and receives, and has at most one send in flight
//! for each stream.
//!
//! Closing a socket does not cancel its requests, so a stream is removed only when its last request
//! has completed. The same rule keeps the bytes of a send in place while the kernel reads them.

#![allow(unsafe_code)]

mod completion;
mod diagnose;
mod hangup;
mod idle;
mod in_flight;
mod message;
mod ring;
mod token;

use std::io;
use std::os::fd::{AsFd, AsRawFd, FromRawFd};
use std::time::Duration;

use arrayvec::ArrayVec;
use io_uring::types::{CancelBuilder, Fd};
use io_uring::{opcode, squeue};
use slab::Slab;
use socket2::Socket;

use self::completion::{FollowUp, handle};
use self::hangup::Hangup;
use self::in_flight::{InFlight, RequestState, UringLoop};
use self::message::SendHeader;
use self::ring::{BUFFER_GROUP, Ring};
use self::token::{Op, UserData};
use super::event_loop::{Driver, OUTPUT_PER_TURN_BYTES, READS_PER_GROUP};
use super::stream::{Stream, Unsent};
use crate::flash::DiskRead;
use crate::stats::Counter;
use crate::store::Progress;

/// How long receives stay single-shot after the buffer budget was last tight.
const FRUGAL_MS: u64 = 5000;
/// `IORING_RECVSEND_POLL_FIRST`. A socket that has just been read is usually empty, and this flag
/// skips the first attempt to receive, which would find nothing.
const POLL_FIRST: u16 = 1;
const MAX_SPARE_MESSAGES: usize = 256;
/// How often a read from flash is submitted to the ring before the loop does the read itself.
const MAX_READ_ATTEMPTS: u8 = 3;
/// How long sends that are in flight get to complete when the loop stops.
const LAST_SENDS: Duration = Duration::from_millis(1);

/// The io_uring driver.
pub struct Uring {
    ring: Ring,
    generation: u16,
    /// For each listener, whether its multishot accept is in flight.
    accepting: Vec<bool>,
    #[allow(clippy::vec_box, reason = "the kernel is given their addresses")]
    spare_messages: Vec<Box<SendHeader>>,
    /// The reads from flash that are in flight, each with the number of times that it was
    /// submitted.
    reads: Slab<(DiskRead, u8)>,
    /// The uptime until which only single-shot receives are used. A multishot receive has no
    /// back-pressure, so it is avoided while buffers are scarce.
    frugal_until_ms: u64,
}

impl Uring {
    /// Creates the driver for one of `threads` loops. The error gives the cause and its remedy.
    pub fn new(threads: usize) -> Result<Self, String> {
        Ok(Self {
            ring: Ring::new(threads).map_err(|error| diagnose::diagnose(&error))?,
            generation: 0,
            accepting: Vec::new(),
            spare_messages: Vec::new(),
            reads: Slab::new(),
            frugal_until_ms: 0,
        })
    }

    /// Queues a request that holds no pointer into this process's memory.
    fn push(&mut self, request: squeue::Entry, token: UserData) -> io::Result<()> {
        debug_assert!(!matches!(token.op, Op::Send | Op::Read));
        // SAFETY: only sends and reads hold a pointer, and neither is queued here. Receives write
        // to the ring's own buffers.
        unsafe { self.ring.push(&request.user_data(token.pack())) }
    }

    fn cancel(&mut self, token: UserData) -> io::Result<()> {
        self.push(
            opcode::AsyncCancel::new(token.pack()).build(),
            UserData::new(Op::Cancel, 0),
        )
    }

    /// Asks for the next event of the wake-up descriptor or of a listener.
    fn watch(&mut self, core: &UringLoop, token: UserData) -> io::Result<()> {
        let listener = || core.listeners[token.number].socket.as_raw_fd();
        let poll = |fd| opcode::PollAdd::new(Fd(fd), libc::POLLIN as u32).build();
        let request = match token.op {
            Op::Accept => opcode::AcceptMulti::new(Fd(listener()))
                .flags(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC)
                .build(),
            Op::Datagrams => poll(listener()),
            Op::Wake => poll(core.hub.wake_fd(core.thread).as_raw_fd()),
            Op::Receive | Op::Send | Op::Hangup | Op::Cancel | Op::Read => {
                unreachable!("only listeners are watched")
            }
        };
        self.push(request, token)
    }

    #[cold]
    fn poll_for_hangup(&mut self, stream: &mut Stream<InFlight>, id: usize) -> io::Result<()> {
        stream.io_mut().hangup = Hangup::Polled;
        let token = UserData {
            op: Op::Hangup,
            generation: stream.io().generation,
            number: id,
        };
        self.push(
            opcode::PollAdd::new(Fd(stream.fd()), libc::POLLRDHUP as u32).build(),
            token,
        )
    }

    /// Has the loop prefetch the keys of the next group of receives. Returns how many completions
    /// the group covers, including completions of other kinds.
    #[inline]
    fn prefetch(&mut self, core: &UringLoop) -> usize {
        let (mut count, mut reads) = (0, ArrayVec::<_, READS_PER_GROUP>::new());
        for (completion, bytes) in self.ring.peek() {
            if !bytes.is_empty() {
                let id = UserData::unpack(completion.user_data()).number;
                if reads.try_push((id, bytes)).is_err() {
                    break;
                }
            }
            count += 1;
        }
        core.prefetch(&reads);
        count
    }

    /// Builds the request for the stream's next send. Returns `None` if there is nothing to send.
    #[inline]
    fn next_send(&mut self, stream: &mut Stream<InFlight>) -> Option<squeue::Entry> {
        if let Some(message) = stream.io_mut().message.take()
            && self.spare_messages.len() < MAX_SPARE_MESSAGES
        {
            self.spare_messages.push(message);
        }
        let fd = Fd(stream.fd());
        Some(match stream.unsent() {
            Unsent::Nothing => return None,
            Unsent::Bytes(bytes) => {
                let len = bytes.len().min(i32::MAX as usize) as u32;
                (opcode::Send::new(fd, bytes.as_ptr(), len).flags(libc::MSG_NOSIGNAL)).build()
            }
            Unsent::Pieces => {
                let mut message = self.spare_messages.pop().unwrap_or_default();
                let header = message.gather(stream.connection().unsent());
                stream.io_mut().message = Some(message);
                (opcode::SendMsg::new(fd, header).flags(libc::MSG_NOSIGNAL as u32)).build()
            }
        })
    }

    fn submit_read(&mut self, read: DiskRead, attempt: u8) -> io::Result<()> {
        let number = self.reads.insert((read, attempt));
        let (fd, offset, buffer) = self.reads[number].0.target();
        let request =
            opcode::Read::new(Fd(fd), buffer.as_mut_ptr(), buffer.len() as u32).offset(offset);
        let request = request
            .build()
            .user_data(UserData::new(Op::Read, number).pack());
        // SAFETY: the buffer is on the heap, and nothing touches or frees it until this request's
        // completion takes the read out of `reads`, or `stop` has seen every completion.
        unsafe { self.ring.push(&request) }
    }

    /// Passes a completed read from flash to the loop, or submits the read again if it was
    /// interrupted.
    ///
    /// An interruption does not mean that the value is bad. The kernel cancels every read that
    /// needs a worker thread while it may start no worker. After `MAX_READ_ATTEMPTS` the loop
    /// therefore does a blocking read itself, which is slow but loses no item.
    #[inline(never)]
    fn end_read(&mut self, core: &mut UringLoop, number: usize, result: i32) -> io::Result<()> {
        let (mut read, attempt) = self.reads.remove(number);
        let mut outcome =
            usize::try_from(result).map_err(|_| io::Error::from_raw_os_error(-result));
        if read.was_interrupted(&outcome) {
            if attempt < MAX_READ_ATTEMPTS {
                return self.submit_read(read, attempt + 1);
            }
            outcome = read.perform();
        }
        core.ended_reads.push(read, outcome);
        Ok(())
    }

    fn note_budget(&mut self, core: &mut UringLoop) {
        let now_ms = core.worker.now.uptime_ms();
        if !core.worker.service.budget.is_tight() {
            return;
        }
        if self.frugal_until_ms <= now_ms {
            core.stream_ids()
                .into_iter()
                .for_each(|id| core.note_change(id));
        }
        self.frugal_until_ms = now_ms + FRUGAL_MS;
    }

    fn report_rare_paths(&mut self, core: &UringLoop) {
        let (ring, counters) = (&mut self.ring, &core.worker.counters);
        counters.add(
            Counter::ring_submissions_full,
            std::mem::take(&mut ring.submissions_full),
        );
        counters.add(
            Counter::ring_completions_overflowed,
            std::mem::take(&mut ring.completions_overflowed),
        );
    }
}

impl Driver for Uring {
    type State = InFlight;

    fn start(&mut self, core: &mut UringLoop) -> io::Result<()> {
        self.accepting = vec![false; core.listeners.len()];
        self.ring.wake_for(core.hub.wake_fd(core.thread));
        (core.listeners.iter()).for_each(|listener| self.ring.wake_for(listener.socket.as_fd()));
        for listener in core.listener_numbers(true) {
            self.watch(core, UserData::new(Op::Datagrams, listener))?;
        }
        self.watch(core, UserData::new(Op::Wake, 0))
    }

    fn accept(&mut self, core: &mut UringLoop) -> io::Result<()> {
        for listener in core.listener_numbers(false) {
            if !std::mem::replace(&mut self.accepting[listener], true) {
                self.watch(core, UserData::new(Op::Accept, listener))?;
            }
        }
        Ok(())
    }

    fn stop_accepting(&mut self, _core: &mut UringLoop) -> io::Result<Progress> {
        for listener in 0..self.accepting.len() {
            if self.accepting[listener] {
                self.cancel(UserData::new(Op::Accept, listener))?;
            }
        }
        Ok(Progress::more_if(self.accepting.contains(&true)))
    }

    fn poll(&mut self, core: &mut UringLoop, timeout: Duration) -> io::Result<()> {
        self.ring.enter(timeout)?;
        core.begin_turn();
        let mut output_bytes = 0;
        while output_bytes < OUTPUT_PER_TURN_BYTES
            && let count @ 1.. = self.prefetch(core)
        {
            for _ in 0..count {
                match (self.ring).complete(|completion, bytes| handle(core, completion, bytes)) {
                    Some(FollowUp::Output(bytes)) => output_bytes += bytes,
                    Some(FollowUp::Watch(token)) => self.watch(core, token)?,
                    Some(FollowUp::PauseAccept(listener)) => self.accepting[listener] = false,
                    Some(FollowUp::EndRead(number, result)) => {
                        self.end_read(core, number, result)?
                    }
                    None => unreachable!("a completion stays until it is taken"),
                }
                if output_bytes >= OUTPUT_PER_TURN_BYTES {
                    break;
                }
            }
        }
        self.note_budget(core);
        self.report_rare_paths(core);
        Ok(())
    }

    #[inline]
    fn serve(&mut self, core: &mut UringLoop, id: usize) -> io::Result<()> {
        let (stream, worker) = (&mut core.streams[id], &mut core.worker);
        if stream.io().generation == 0 {
            self.generation = self.generation.checked_add(1).unwrap_or(1);
            stream.io_mut().generation = self.generation;
            self.ring.wake_for(stream.socket().as_fd());
            if core.hub.endpoints()[stream.peer().endpoint].is_unix() {
                self.poll_for_hangup(stream, id)?;
            }
        }
        let (fd, generation) = (Fd(stream.fd()), stream.io().generation);
        let token = |op| UserData {
            op,
            generation,
            number: id,
        };

        if stream.io().send == RequestState::None {
            stream.prepare_send(worker);
            if let Some(send) = self.next_send(stream) {
                // SAFETY: the bytes are on the heap or pinned in the store, and stay unchanged
                // until `Stream::sent`, which only this request's completion calls. The same holds
                // for the `SendHeader`. The stream is not removed before that completion.
                unsafe { self.ring.push(&send.user_data(token(Op::Send).pack()))? };
                stream.io_mut().send = RequestState::Once;
                stream.io_mut().hangup.note_send();
            }
        } else if stream.io().send == RequestState::Once && stream.is_broken() {
            self.cancel(token(Op::Send))?;
            stream.io_mut().send = RequestState::Cancelling;
        }

        let (wanted, finished) = (stream.wants_input(worker), stream.is_finished());
        let frugal = worker.now.uptime_ms() < self.frugal_until_ms
            || stream.expects_large_values()
            || stream.io().hangup == Hangup::Seen;
        let receive = match stream.io().receive {
            RequestState::None if wanted && frugal => {
                // A length of 0 asks for a whole buffer.
                let len = stream.read_limit_bytes().try_into().unwrap_or(0);
                let receive = (opcode::Recv::new(fd, std::ptr::null_mut(), len))
                    .buf_group(BUFFER_GROUP)
                    .ioprio(POLL_FIRST);
                self.push(
                    receive.build().flags(squeue::Flags::BUFFER_SELECT),
                    token(Op::Receive),
                )?;
                RequestState::Once
            }
            RequestState::None if wanted => {
                self.push(
                    opcode::RecvMulti::new(fd, BUFFER_GROUP).build(),
                    token(Op::Receive),
                )?;
                RequestState::Multishot
            }
            active @ (RequestState::Once | RequestState::Multishot)
                if finished || (active == RequestState::Multishot && (frugal || !wanted)) =>
            {
                self.cancel(token(Op::Receive))?;
                RequestState::Cancelling
            }
            unchanged => unchanged,
        };
        stream.io_mut().receive = receive;
        stream.set_receiving(receive != RequestState::None);
        match (stream.io().hangup, finished) {
            (Hangup::Suspected, false) => self.poll_for_hangup(stream, id)?,
            (Hangup::Polled, true) => {
                self.cancel(token(Op::Hangup))?;
                stream.io_mut().hangup = Hangup::Cancelling;
            }
            _ => {}
        }
        if finished && stream.io().is_empty() {
            core.remove(id);
        }
        Ok(())
    }

    fn read(&mut self, _core: &mut UringLoop, read: DiskRead) -> io::Result<()> {
        self.submit_read(read, 1)
    }

    fn stop(&mut self, _core: &mut UringLoop) {
        let cancel_all = opcode::AsyncCancel2::new(CancelBuilder::any()).build();
        while !self.ring.is_idle() {
            let entered = self.ring.enter(LAST_SENDS);
            let cancelled =
                entered.and_then(|()| self.push(cancel_all.clone(), UserData::new(Op::Cancel, 0)));
            // Panic on an error, since returning would free memory that the kernel may be reading.
            cancelled
                .and_then(|()| self.ring.enter(LAST_SENDS))
                .expect("the ring must stop");
            while let Some(accepted) = self.ring.complete(|completion, _| {
                let is_accept = UserData::unpack(completion.user_data()).op == Op::Accept;
                Some(completion.result()).filter(|&fd| is_accept && fd >= 0)
            }) {
                // SAFETY: the kernel has just created this descriptor, and nothing else owns it.
                drop(accepted.map(|fd| unsafe { Socket::from_raw_fd(fd) }));
            }
        }
    }
}
