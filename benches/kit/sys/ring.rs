//! An io_uring for sockets, shared by the load generator and the floor.
//!
//! An operation owns its buffer while the kernel works on it, and returns the buffer in its event.
//! So callers cannot touch memory that is in flight. A caller must keep a socket open until the
//! socket's last event.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use io_uring::types::{Fd, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode};
use slab::Slab;

use super::buffers::{self, Buffers};

const SUBMISSIONS: u32 = 256;
/// `IORING_RECVSEND_POLL_FIRST`, which makes a receive poll before it tries to read. A receive is
/// queued together with its request, so the reply cannot have arrived yet.
const POLL_FIRST: u16 = 1;
/// The most that one iteration of a spin counts for. An iteration that takes longer was
/// interrupted, and the thread did not spin meanwhile.
const LONGEST_SPIN: Duration = Duration::from_micros(5);

enum RingOperation {
    Send { token: usize, buffer: Vec<u8> },
    Receive { token: usize, buffer: Vec<u8> },
    Stream { token: usize },
    Accept,
}

pub enum RingEvent<'a> {
    /// A send has finished. The buffer is returned empty.
    Sent {
        token: usize,
        buffer: Vec<u8>,
        result: io::Result<()>,
    },
    /// A receive has finished, and has appended its bytes to the buffer. The end of the stream is
    /// reported as an error.
    Received {
        token: usize,
        buffer: Vec<u8>,
        result: io::Result<()>,
    },
    Streamed {
        token: usize,
        bytes: &'a [u8],
    },
    Ended {
        token: usize,
    },
    Accepted(OwnedFd),
}

pub enum RingTimeout {
    No,
    AtMost(Duration),
    Forever,
}

pub struct KitRing {
    ring: IoUring,
    operations: Slab<(Fd, RingOperation)>,
    buffers: Option<Buffers>,
    /// The provided buffer that the last event borrowed.
    lent: Option<u16>,
}

impl KitRing {
    pub fn new(completions: usize) -> Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_taskrun_flag()
            .setup_cqsize((completions as u32).max(2 * SUBMISSIONS))
            .build(SUBMISSIONS)
            .context("the kit needs io_uring (Linux 6.1, and no seccomp profile that bars it)")?;
        Ok(Self {
            ring,
            operations: Slab::new(),
            buffers: None,
            lent: None,
        })
    }

    pub fn with_provided_buffers(completions: usize) -> Result<Self> {
        let mut ring = Self::new(completions)?;
        ring.buffers = Some(Buffers::register(&ring.ring)?);
        Ok(ring)
    }

    /// Sends the whole buffer.
    pub fn send(&mut self, token: usize, socket: BorrowedFd, buffer: Vec<u8>) -> Result<()> {
        self.start(socket, RingOperation::Send { token, buffer })
    }

    /// Receives once, into the buffer's spare capacity.
    pub fn receive(&mut self, token: usize, socket: BorrowedFd, buffer: Vec<u8>) -> Result<()> {
        self.start(socket, RingOperation::Receive { token, buffer })
    }

    /// Receives into provided buffers until the connection ends.
    pub fn stream(&mut self, token: usize, socket: BorrowedFd) -> Result<()> {
        self.start(socket, RingOperation::Stream { token })
    }

    pub fn accept_all(&mut self, listener: BorrowedFd) -> Result<()> {
        self.start(listener, RingOperation::Accept)
    }

    fn start(&mut self, socket: BorrowedFd, operation: RingOperation) -> Result<()> {
        let key = self.operations.insert((Fd(socket.as_raw_fd()), operation));
        self.queue(key)
    }

    fn queue(&mut self, key: usize) -> Result<()> {
        let (fd, operation) = &mut self.operations[key];
        let entry = match operation {
            RingOperation::Send { buffer, .. } => {
                opcode::Send::new(*fd, buffer.as_ptr(), buffer.len() as u32)
                    .flags(libc::MSG_WAITALL | libc::MSG_NOSIGNAL)
                    .build()
            }
            RingOperation::Receive { buffer, .. } => {
                let spare = buffer.spare_capacity_mut();
                opcode::Recv::new(*fd, spare.as_mut_ptr().cast(), spare.len() as u32)
                    .ioprio(POLL_FIRST)
                    .build()
            }
            RingOperation::Stream { .. } => opcode::RecvMulti::new(*fd, buffers::GROUP).build(),
            RingOperation::Accept => opcode::AcceptMulti::new(*fd).build(),
        };
        let entry = entry.user_data(key as u64);
        // SAFETY: the entry points into a heap buffer that `operations` owns until the completion
        // is seen, and that `drop` leaks if it never is.
        while unsafe { self.ring.submission().push(&entry) }.is_err() {
            self.ring.submit()?;
        }
        Ok(())
    }

    /// Submits what is queued and gathers completions, in one system call.
    pub fn turn(&mut self, wait: RingTimeout) -> Result<()> {
        let queued = self.ring.submission().len() as u32;
        let submitter = self.ring.submitter();
        let result = match wait {
            RingTimeout::Forever => submitter.submit_and_wait(1),
            RingTimeout::AtMost(limit) => {
                submitter.submit_with_args(1, &SubmitArgs::new().timespec(&Timespec::from(limit)))
            }
            // `submit` may omit GETEVENTS, and without that flag the kernel delivers no deferred
            // completions.
            //
            // SAFETY: no argument is passed, and the queued entries are valid as `queue` explains.
            RingTimeout::No => unsafe {
                let flags = io_uring::EnterFlags::GETEVENTS.bits();
                submitter.enter::<libc::sigset_t>(queued, 0, flags, None)
            },
        };
        match result {
            Err(e) if !matches!(e.raw_os_error(), Some(libc::ETIME | libc::EINTR)) => Err(e.into()),
            _ => Ok(()),
        }
    }

    /// Spins until `turn` has something to do or `deadline` passes. Returns the CPU time spent
    /// spinning.
    pub fn spin_until(&mut self, deadline: Instant) -> Duration {
        let (mut now, mut spun) = (Instant::now(), Duration::ZERO);
        while now < deadline && !self.has_work() {
            std::hint::spin_loop();
            let before = std::mem::replace(&mut now, Instant::now());
            spun += (now - before).min(LONGEST_SPIN);
        }
        spun
    }

    fn has_work(&mut self) -> bool {
        let (_, submissions, completions) = self.ring.split();
        submissions.taskrun() || !submissions.is_empty() || !completions.is_empty()
    }

    pub fn next_event(&mut self) -> Result<Option<RingEvent<'_>>> {
        if let (Some(id), Some(buffers)) = (self.lent.take(), &mut self.buffers) {
            buffers.give(id);
        }
        loop {
            let Some(completion) = self.ring.completion().next() else {
                return Ok(None);
            };
            let (key, code) = (completion.user_data() as usize, completion.result());
            let result = usize::try_from(code).map_err(|_| io::Error::from_raw_os_error(-code));
            let token = match self.operations[key].1 {
                RingOperation::Accept => None,
                RingOperation::Stream { token } if code > 0 || code == -libc::ENOBUFS => {
                    Some(token)
                }
                _ => return Ok(Some(self.finish(key, result))),
            };
            if !cqueue::more(completion.flags()) {
                self.queue(key)?;
            }
            let Some(token) = token else {
                result.context("cannot accept")?;
                // SAFETY: a successful accept returns a new descriptor that nothing else owns.
                return Ok(Some(RingEvent::Accepted(unsafe {
                    OwnedFd::from_raw_fd(code)
                })));
            };
            if let Ok(bytes) = result {
                self.lent = cqueue::buffer_select(completion.flags());
                let (Some(id), Some(buffers)) = (self.lent, &self.buffers) else {
                    bail!("received without a provided buffer");
                };
                let bytes = buffers.filled(id, bytes);
                return Ok(Some(RingEvent::Streamed { token, bytes }));
            }
        }
    }

    fn finish(&mut self, key: usize, result: io::Result<usize>) -> RingEvent<'static> {
        let closed = || io::Error::other("the connection was closed");
        match self.operations.remove(key).1 {
            RingOperation::Send { token, mut buffer } => {
                let whole = |bytes| (bytes == buffer.len()).then_some(()).ok_or_else(closed);
                let result = result.and_then(whole);
                buffer.clear();
                RingEvent::Sent {
                    token,
                    buffer,
                    result,
                }
            }
            RingOperation::Receive { token, mut buffer } => {
                let result = result.and_then(|bytes| {
                    // SAFETY: the kernel has written that many bytes of the spare capacity.
                    unsafe { buffer.set_len(buffer.len() + bytes) };
                    (bytes > 0).then_some(()).ok_or_else(closed)
                });
                RingEvent::Received {
                    token,
                    buffer,
                    result,
                }
            }
            RingOperation::Stream { token } => RingEvent::Ended { token },
            RingOperation::Accept => unreachable!("accepting is always started again"),
        }
    }
}

impl Drop for KitRing {
    fn drop(&mut self) {
        // Closing a ring does not wait for its operations, so their buffers must outlive it.
        self.operations.drain().for_each(std::mem::forget);
    }
}
