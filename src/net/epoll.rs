//! The epoll driver, for systems where io_uring is forbidden or too old. It is level-triggered, and
//! receives from a ready socket once in each turn.

use std::io::{self, ErrorKind, IoSlice, Read};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use arrayvec::ArrayVec;
use nix::errno::Errno;
use nix::sys::epoll::{self, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::accept::Accepting;
use super::event_loop::{Driver, EventLoop, OUTPUT_PER_TURN_BYTES, READS_PER_GROUP};
use super::hub::Hub;
use super::readers::Readers;
use super::stream::{MAX_SEND_PIECES, Stream, Unsent};
use crate::flash::DiskRead;
use crate::store::Progress;

const EVENTS_PER_TURN: usize = 256;
const READ_BYTES: usize = 64 << 10;
/// A group of reads ends once it has received more than this many bytes.
const GROUP_BYTES: usize = 16 << 10;
/// The size of a read while the buffer budget is tight, so that a connection that must wait buffers
/// little. It also applies while a stream expects large values.
const FRUGAL_READ_BYTES: usize = 8 << 10;
const ACCEPTS_PER_TURN: usize = 64;

/// The kinds of event. The upper 32 bits of an event's data hold the kind, and the lower 32 bits
/// hold the number of the stream or the listener.
const STREAM: u64 = 0;
const LISTENER: u64 = 1;
const DATAGRAMS: u64 = 2;
const WAKE: u64 = 3;

/// The driver for systems without io_uring.
pub struct Epoll {
    epoll: epoll::Epoll,
    events: Vec<EpollEvent>,
    /// The events of the last wait that have not been handled.
    pending: std::ops::Range<usize>,
    buffer: Vec<u8>,
    /// The threads that read from flash. `None` without a flash tier.
    readers: Option<Readers>,
}

/// The events that a stream is registered for. `None` while its socket is not in the epoll set.
#[derive(Default)]
pub struct Interest(Option<EpollFlags>);

type EpollLoop = EventLoop<Interest>;

fn event(flags: EpollFlags, kind: u64, number: usize) -> EpollEvent {
    EpollEvent::new(flags, kind << 32 | number as u64)
}

fn is_transient(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted)
}

/// Tries one send, and returns its result. Returns `None` if there is nothing to send.
fn send(stream: &Stream<Interest>) -> Option<io::Result<usize>> {
    let socket = stream.socket();
    match stream.unsent() {
        Unsent::Nothing => None,
        Unsent::Bytes(bytes) => Some(socket.send_with_flags(bytes, libc::MSG_NOSIGNAL)),
        Unsent::Pieces => {
            let pieces = stream.connection().unsent().take(MAX_SEND_PIECES);
            let pieces: ArrayVec<_, MAX_SEND_PIECES> = pieces.map(IoSlice::new).collect();
            Some(socket.send_vectored_with_flags(&pieces, libc::MSG_NOSIGNAL))
        }
    }
}

impl Epoll {
    /// Creates the driver of the loop `thread`. With a flash tier, also starts `reader_threads`
    /// threads to read from flash.
    pub fn new(
        hub: &Arc<Hub>,
        thread: usize,
        reader_threads: Option<usize>,
    ) -> anyhow::Result<Self> {
        let readers = reader_threads.map(|count| Readers::start(count, &hub.waker(thread)));
        Ok(Self {
            epoll: epoll::Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?,
            events: vec![EpollEvent::empty(); EVENTS_PER_TURN],
            pending: 0..0,
            buffer: vec![0; READ_BYTES + GROUP_BYTES],
            readers: readers.transpose().context(
                "cannot start the threads that read from flash; lower ext_threads, or raise the \
                 limit on threads (ulimit -u, TasksMax= in systemd)",
            )?,
        })
    }

    fn accept_some(epoll: &epoll::Epoll, core: &mut EpollLoop, listener: usize) -> io::Result<()> {
        for _ in 0..ACCEPTS_PER_TURN {
            let flags = libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC;
            match core.listeners[listener].socket.accept4(flags) {
                Ok((socket, _)) => core.accepted(socket, listener),
                Err(error) if core.accept_failed(&error) == Accepting::GoesOn => break,
                Err(_) => {
                    return Ok(epoll.delete(&core.listeners[listener].socket)?);
                }
            }
        }
        Ok(())
    }

    /// Handles an event of a stream. If the stream wants input, reads into `buffer` and returns the
    /// length, where 0 means the end of the input. Returns `None` if nothing was read.
    fn stream_ready(
        core: &mut EpollLoop,
        id: usize,
        flags: EpollFlags,
        buffer: &mut [u8],
    ) -> Option<usize> {
        // An event that was left over from the last turn can outlive its stream. If a new stream
        // has taken the slot, the stale event only causes one needless read or write.
        let stream = core.streams.get(id)?;
        if !stream.wants_input(&core.worker) || flags == EpollFlags::EPOLLOUT {
            core.note_change(id);
            return None;
        }
        // Read only a little if a large value is likely, so that the rest of the value can be read
        // straight into the store.
        let frugal = core.worker.service.budget.is_tight() || stream.expects_large_values();
        let limit = if frugal {
            FRUGAL_READ_BYTES
        } else {
            READ_BYTES
        };
        match stream
            .socket()
            .read(&mut buffer[..limit.min(stream.read_limit_bytes())])
        {
            Ok(len) => return Some(len),
            Err(error) if is_transient(&error) => {}
            // Treat an error as the end of the input. No request is lost, because the kernel
            // reports a reset only after all earlier bytes have been read.
            Err(_) => return Some(0),
        }
        None
    }

    /// Handles the next group of events. Reads from several streams before running any of their
    /// requests, so that their cache misses overlap. Returns the bytes that those streams have to
    /// send.
    fn handle_group(&mut self, core: &mut EpollLoop) -> io::Result<usize> {
        let mut reads = ArrayVec::<(usize, &[u8]), READS_PER_GROUP>::new();
        let mut room = &mut self.buffer[..];
        while !reads.is_full()
            && room.len() >= READ_BYTES
            && let Some(event) = self.pending.next().map(|number| self.events[number])
        {
            let number = event.data() as u32 as usize;
            match event.data() >> 32 {
                STREAM => {
                    if let Some(len) = Self::stream_ready(core, number, event.events(), room) {
                        let bytes;
                        (bytes, room) = room.split_at_mut(len);
                        reads.push((number, bytes));
                    }
                }
                LISTENER if core.is_departing() => {}
                LISTENER => Self::accept_some(&self.epoll, core, number)?,
                DATAGRAMS => core.datagrams_arrived(number),
                _ => {
                    core.woken();
                    for (read, outcome) in self.readers.iter().flat_map(Readers::take_ended) {
                        core.ended_reads.push(read, outcome);
                    }
                }
            }
        }
        core.prefetch(&reads);
        let run = |(id, bytes): (usize, &[u8])| {
            core.received(id, bytes);
            core.receive_in_place(id);
            core.streams[id].connection().output_len()
        };
        Ok(reads.into_iter().map(run).sum())
    }
}

impl Driver for Epoll {
    type State = Interest;

    fn start(&mut self, core: &mut EpollLoop) -> io::Result<()> {
        for listener in core.listener_numbers(true) {
            let socket = &core.listeners[listener].socket;
            self.epoll
                .add(socket, event(EpollFlags::EPOLLIN, DATAGRAMS, listener))?;
        }
        Ok(self.epoll.add(
            core.hub.wake_fd(core.thread),
            event(EpollFlags::EPOLLIN, WAKE, 0),
        )?)
    }

    fn accept(&mut self, core: &mut EpollLoop) -> io::Result<()> {
        for listener in core.listener_numbers(false) {
            let socket = &core.listeners[listener].socket;
            match self
                .epoll
                .add(socket, event(EpollFlags::EPOLLIN, LISTENER, listener))
            {
                Ok(()) | Err(Errno::EEXIST) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    fn stop_accepting(&mut self, core: &mut EpollLoop) -> io::Result<Progress> {
        for listener in &core.listeners {
            match self.epoll.delete(&listener.socket) {
                Ok(()) | Err(Errno::ENOENT) => {}
                Err(error) => return Err(error.into()),
            }
        }
        Ok(Progress::Done)
    }

    fn poll(&mut self, core: &mut EpollLoop, timeout: Duration) -> io::Result<()> {
        if self.pending.is_empty() {
            let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::MAX);
            self.pending = match self.epoll.wait(&mut self.events, timeout) {
                Err(Errno::EINTR) => 0..0,
                count => 0..count?,
            };
        }
        core.begin_turn();
        let mut output_bytes = 0;
        while output_bytes < OUTPUT_PER_TURN_BYTES && !self.pending.is_empty() {
            output_bytes += self.handle_group(core)?;
        }
        Ok(())
    }

    fn serve(&mut self, core: &mut EpollLoop, id: usize) -> io::Result<()> {
        let (stream, worker) = (&mut core.streams[id], &mut core.worker);
        loop {
            stream.prepare_send(worker);
            match send(stream) {
                None => break,
                Some(Ok(len)) => stream.sent(worker, len),
                Some(Err(error)) if is_transient(&error) => break,
                Some(Err(_)) => stream.send_failed(worker),
            }
        }
        let mut wanted = EpollFlags::empty();
        wanted.set(EpollFlags::EPOLLIN, stream.wants_input(worker));
        wanted.set(EpollFlags::EPOLLOUT, stream.is_sending());
        // Remove a socket that wants no events from the set. If it stayed, it would still report a
        // hang-up in every turn.
        let wanted = Some(wanted).filter(|flags| !flags.is_empty() && !stream.is_finished());
        let before = std::mem::replace(&mut stream.io_mut().0, wanted);
        let socket = stream.socket();
        let registered = match (before, wanted) {
            (None, Some(flags)) => self.epoll.add(socket, event(flags, STREAM, id)),
            (Some(old), Some(flags)) if old != flags => {
                self.epoll.modify(socket, &mut event(flags, STREAM, id))
            }
            (Some(_), None) => self.epoll.delete(socket),
            _ => Ok(()),
        };
        if registered.is_err() || stream.is_finished() {
            core.remove(id);
        }
        Ok(())
    }

    fn read(&mut self, _core: &mut EpollLoop, read: DiskRead) -> io::Result<()> {
        (self.readers.as_ref().expect("there is a flash tier")).submit(read);
        Ok(())
    }

    fn stop(&mut self, _core: &mut EpollLoop) {}
}
