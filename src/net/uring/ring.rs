//! One thread's io_uring and its receive buffers. The interface is safe, except for `push`.

#![allow(unsafe_code)]

use std::collections::VecDeque;
use std::io;
use std::mem::ManuallyDrop;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU16, Ordering::Release};
use std::time::Duration;

use io_uring::types::{BufRingEntry, SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, cqueue, squeue};
use nix::sys::resource::{Resource, getrlimit};

use super::idle::IdleWait;
use crate::host::PageSizes;

/// The preferred size of the submission queue. Some kernels count rings as locked memory, so the
/// size is small, and is reduced further to fit the limit on locked memory.
const SUBMISSION_ENTRIES: u32 = 512;
const MIN_SUBMISSION_ENTRIES: u32 = 16;
const COMPLETIONS_PER_SUBMISSION: u32 = 4;
/// The memory that a ring locks for each submission entry and its completion entries.
const LOCKED_BYTES_PER_ENTRY: u64 = 128;
/// The pages that a ring locks besides its entries.
const LOCKED_PAGES_PER_RING: u64 = 4;

/// The ID of the one group of receive buffers.
pub const BUFFER_GROUP: u16 = 0;
/// The size of a receive buffer. It is not a power of two, so that the starts of the buffers do not
/// compete for the same cache sets.
const BUFFER_BYTES: usize = (8 << 10) + 64;
/// The most receive buffers of one ring. The buffers are used in rotation, so more buffers would
/// only be colder in the cache.
const MAX_BUFFERS: usize = 256;
const MIN_BUFFERS: usize = 64;
/// The receive buffers that the threads divide among them, within `MIN_BUFFERS` and `MAX_BUFFERS`.
const BUFFERS_OF_ALL_THREADS: usize = 1024;

/// On kernels where waiting in the ring counts as iowait, a loop that has had no completion for
/// this long waits in epoll instead.
const QUIET_SPELL: Duration = Duration::from_millis(2);
/// How long to sleep after the kernel has neither taken a request nor returned a completion.
const BUSY_PAUSE: Duration = Duration::from_millis(1);

/// The list from which the kernel takes receive buffers. It must start on a page boundary, and a
/// page may be as large as 64 KB.
#[repr(C, align(65536))]
struct BufferList([[u64; 2]; MAX_BUFFERS]);

const _: () = assert!(size_of::<BufRingEntry>() == size_of::<[u64; 2]>());

/// An io_uring with its receive buffers.
pub struct Ring {
    ring: IoUring,
    /// The list of free receive buffers. It and `buffers` are raw pointers, since the kernel reads
    /// the list and writes the buffers. Both are freed on drop.
    list: *mut BufferList,
    buffers: *mut [u8],
    count: u16,
    tail: u16,
    /// The number of requests whose last completion has not been taken.
    in_flight: usize,
    /// Requests that wait for room in the submission queue, in order.
    overflow: VecDeque<squeue::Entry>,
    /// The epoll set in which a quiet ring waits. `None` on kernels where waiting in the ring does
    /// not count as iowait.
    idle: Option<IdleWait>,
    /// Whether the last wait ended without a completion.
    is_quiet: bool,
    pub submissions_full: usize,
    pub completions_overflowed: usize,
}

/// Returns the number of entries at which every thread's ring fits the locked-memory limit. If each
/// thread took as much as it could get, the first threads would leave nothing for the last.
fn fair_entries(threads: usize) -> u32 {
    let limit = getrlimit(Resource::RLIMIT_MEMLOCK).map_or(u64::MAX, |(soft, _)| soft);
    let overhead = LOCKED_PAGES_PER_RING * PageSizes::of_system().page_bytes as u64;
    let share = (limit / threads as u64).saturating_sub(overhead);
    let entries = share / LOCKED_BYTES_PER_ENTRY;
    1 << entries
        .clamp(MIN_SUBMISSION_ENTRIES.into(), SUBMISSION_ENTRIES.into())
        .ilog2()
}

impl Ring {
    /// Makes a ring that only the calling thread may use.
    pub fn new(threads: usize) -> io::Result<Self> {
        let mut entries = fair_entries(threads);
        loop {
            match Self::with_entries(entries, threads) {
                Err(error)
                    if error.raw_os_error() == Some(libc::ENOMEM)
                        && entries > MIN_SUBMISSION_ENTRIES =>
                {
                    entries /= 2
                }
                outcome => return outcome,
            }
        }
    }

    fn with_entries(entries: u32, threads: usize) -> io::Result<Self> {
        let ring = IoUring::builder()
            .setup_single_issuer()
            .setup_defer_taskrun()
            .setup_submit_all()
            .setup_cqsize(entries * COMPLETIONS_PER_SUBMISSION)
            .build(entries)?;
        let count =
            (BUFFERS_OF_ALL_THREADS / threads.next_power_of_two()).clamp(MIN_BUFFERS, MAX_BUFFERS);
        let mut this = Self {
            idle: (!ring.params().is_feature_no_iowait())
                .then(IdleWait::new)
                .transpose()?,
            is_quiet: false,
            overflow: VecDeque::new(),
            ring,
            list: Box::into_raw(Box::new(BufferList([[0; 2]; MAX_BUFFERS]))),
            buffers: Box::into_raw(vec![0; count * BUFFER_BYTES].into_boxed_slice()),
            count: count as u16,
            tail: 0,
            in_flight: 0,
            submissions_full: 0,
            completions_overflowed: 0,
        };
        // SAFETY: the list has `count` entries, and is freed only once no request can use it.
        unsafe {
            let list = this.list.expose_provenance() as u64;
            this.ring.submitter().register_buf_ring_with_flags(
                list,
                this.count,
                BUFFER_GROUP,
                0,
            )?;
        }
        (0..this.count).for_each(|id| this.provide(id));
        Ok(this)
    }

    fn buffer_start(&self, id: u16) -> *mut u8 {
        assert!(id < self.count);
        self.buffers
            .cast::<u8>()
            .wrapping_add(usize::from(id) * BUFFER_BYTES)
    }

    /// Lets the kernel fill a buffer.
    fn provide(&mut self, id: u16) {
        let list = self.list.cast::<BufRingEntry>();
        // SAFETY: the index is within the list. The kernel reads entries only during an enter by this
        // thread, and each buffer is listed at most once, so the entry is not in use.
        let entry = unsafe { &mut *list.add(usize::from(self.tail % self.count)) };
        entry.set_addr(self.buffer_start(id).expose_provenance() as u64);
        entry.set_len(BUFFER_BYTES as u32);
        entry.set_bid(id);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned u16 in the list's first entry, which only we write.
        unsafe { AtomicU16::from_ptr(BufRingEntry::tail(list).cast_mut()) }
            .store(self.tail, Release);
    }

    /// Queues a request, first submitting the others if there is no room.
    ///
    /// # Safety
    ///
    /// Any memory that `request` points to must stay valid and in place until its last completion
    /// has been taken.
    pub unsafe fn push(&mut self, request: &squeue::Entry) -> io::Result<()> {
        // SAFETY: the caller of `push` guarantees that the request's memory stays valid.
        let try_push = |ring: &mut IoUring| unsafe { ring.submission().push(request) }.is_ok();
        if !self.overflow.is_empty() {
            self.overflow.push_back(request.clone());
        } else if !try_push(&mut self.ring) {
            self.submissions_full += 1;
            self.enter_once(Duration::ZERO)?;
            if !try_push(&mut self.ring) {
                // The kernel takes no more requests until completions have been taken, which only
                // the loop's next turn can do.
                self.overflow.push_back(request.clone());
            }
        }
        // Count the request only here. If the enter above fails, the request is not queued and will
        // never complete.
        self.in_flight += 1;
        Ok(())
    }

    /// Submits what is queued, and waits for at most `timeout` for a completion.
    pub fn enter(&mut self, timeout: Duration) -> io::Result<()> {
        if !self.overflow.is_empty() {
            return self.submit_overflow();
        }
        match self.idle {
            Some(_) if timeout.is_zero() => return self.enter_once(timeout),
            Some(_) if self.is_quiet => return self.wait_outside(timeout),
            Some(_) => self.enter_once(timeout.min(QUIET_SPELL))?,
            None => return self.enter_once(timeout),
        }
        self.is_quiet = self.ring.completion().is_empty();
        Ok(())
    }

    /// Registers a descriptor that requests will wait for, so that a quiet ring wakes without delay
    /// when the descriptor is ready.
    #[cold]
    pub fn wake_for(&self, fd: BorrowedFd) {
        self.idle.iter().for_each(|idle| idle.watch(fd));
    }

    /// Waits in epoll instead of in the ring. The eventfd is registered with the ring only during
    /// this wait, because it makes every completion more expensive.
    #[cold]
    fn wait_outside(&mut self, timeout: Duration) -> io::Result<()> {
        let idle = self.idle.take().expect("it waits outside only with one");
        self.ring.submitter().register_eventfd(idle.alarm())?;
        self.enter_once(Duration::ZERO)?;
        // A completion may lag behind its epoll event. So after an event the ring is no longer
        // quiet, and the next wait is in the ring.
        self.is_quiet = self.ring.completion().is_empty() && idle.wait(timeout) == 0;
        self.ring.submitter().unregister_eventfd()?;
        self.idle = Some(idle);
        self.enter_once(Duration::ZERO)
    }

    #[cold]
    fn submit_overflow(&mut self) -> io::Result<()> {
        self.enter_once(Duration::ZERO)?;
        let before = self.overflow.len();
        while let Some(request) = self.overflow.front()
            // SAFETY: the caller of `push` has guaranteed that the request's memory stays valid.
            && unsafe { self.ring.submission().push(request) }.is_ok()
        {
            self.overflow.pop_front();
        }
        if self.overflow.len() == before && self.ring.completion().is_empty() {
            std::thread::sleep(BUSY_PAUSE);
        }
        Ok(())
    }

    fn enter_once(&mut self, timeout: Duration) -> io::Result<()> {
        // With deferred task work, completions arrive only on an enter that asks for them.
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        flags.set(
            EnterFlags::NO_IOWAIT,
            self.ring.params().is_feature_no_iowait(),
        );
        let queued = self.ring.submission().len() as u32;
        let wanted = u32::from(!timeout.is_zero());
        let timespec = Timespec::from(timeout);
        let args = SubmitArgs::new().timespec(&timespec);
        // SAFETY: `args` is the argument that EXT_ARG asks for, and `push` vouches for the requests.
        let outcome = unsafe {
            self.ring
                .submitter()
                .enter(queued, wanted, flags.bits(), Some(&args))
        };
        self.completions_overflowed += usize::from(self.ring.submission().cq_overflow());
        match outcome.as_ref().map_err(io::Error::raw_os_error) {
            // `EBUSY` and `EAGAIN` ask for completions to be taken first, which the caller does
            // next.
            Err(Some(libc::ETIME | libc::EINTR | libc::EBUSY | libc::EAGAIN)) => Ok(()),
            _ => outcome.map(drop),
        }
    }

    /// Takes the next completion, and calls `handle` with it and with the bytes that it has
    /// received. Returns `None` if there is no completion.
    #[inline]
    pub fn complete<T>(&mut self, handle: impl FnOnce(&cqueue::Entry, &[u8]) -> T) -> Option<T> {
        let completion = self.ring.completion().next()?;
        self.in_flight -= usize::from(!cqueue::more(completion.flags()));
        // SAFETY: the buffer is provided again only once `handle` is done with it.
        let result = handle(&completion, unsafe { self.received(&completion) });
        if let Some(id) = cqueue::buffer_select(completion.flags()) {
            self.provide(id);
        }
        Some(result)
    }

    /// Returns the completions that [`Self::complete`] will take next, with their bytes, without
    /// taking them.
    #[inline]
    pub fn peek(&mut self) -> impl ExactSizeIterator<Item = (cqueue::Entry, &[u8])> {
        let this = &*self;
        // SAFETY: `&mut self` is borrowed for as long as this view of the queue lives, so there is
        // no other view. The view is never dropped, since a drop would give its entries back to the
        // kernel.
        let mut queue = ManuallyDrop::new(unsafe { this.ring.completion_shared() });
        (0..queue.len()).map(move |_| {
            let completion = queue.next().expect("as many as its length");
            // SAFETY: no buffer is provided again while `self` is borrowed.
            let bytes = unsafe { this.received(&completion) };
            (completion, bytes)
        })
    }

    /// Returns the bytes that a completion has received, which are none if it has no buffer.
    ///
    /// # Safety
    ///
    /// The completion must be this ring's, and its buffer must not be provided again while the
    /// bytes are in use.
    #[inline]
    unsafe fn received(&self, completion: &cqueue::Entry) -> &[u8] {
        let Some(id) = cqueue::buffer_select(completion.flags()) else {
            return &[];
        };
        let len = usize::try_from(completion.result()).unwrap_or(0);
        // SAFETY: the completion has handed the buffer back to this process, with `len` bytes in
        // it.
        unsafe { std::slice::from_raw_parts(self.buffer_start(id), len.min(BUFFER_BYTES)) }
    }

    /// Whether no operation is in flight.
    pub fn is_idle(&self) -> bool {
        self.in_flight == 0
    }
}

impl Drop for Ring {
    fn drop(&mut self) {
        // While requests are in flight the kernel might still write to the buffers, so leak them
        // then.
        if self.is_idle() {
            // SAFETY: both came from `Box::into_raw`, and no request is left that could use them.
            unsafe {
                drop(Box::from_raw(self.list));
                drop(Box::from_raw(self.buffers));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::fd::{AsFd, AsRawFd};
    use std::os::unix::net::UnixStream;

    use io_uring::opcode;
    use io_uring::types::Fd;
    use nix::sys::eventfd::EventFd;

    use super::*;

    fn ring() -> Option<Ring> {
        let announce = |error: &io::Error| {
            let line = format!("io_uring is NOT being tested: {error}\n");
            io::stderr().write_all(line.as_bytes()).unwrap();
        };
        Ring::new(1).inspect_err(announce).ok()
    }

    #[test]
    fn without_no_iowait_a_quiet_ring_waits_outside_and_still_wakes() {
        let Some(mut ring) = ring() else { return };
        let (event, patience) = (EventFd::new().unwrap(), Duration::from_secs(20));
        let watch = opcode::PollAdd::new(Fd(event.as_raw_fd()), libc::POLLIN as u32).build();
        ring.idle = Some(IdleWait::new().unwrap());
        // SAFETY: the request points to no memory.
        unsafe { ring.push(&watch) }.unwrap();
        ring.enter(patience).unwrap();
        assert!(ring.is_quiet);
        let started = std::time::Instant::now();
        let place = format!("/proc/self/task/{}/wchan", nix::unistd::gettid());
        let sleeps_in_ring = std::thread::scope(|scope| {
            let watcher = scope.spawn(|| {
                std::thread::sleep(Duration::from_millis(50));
                let function = std::fs::read_to_string(place).unwrap_or_default();
                event.write(1).unwrap();
                function.contains("io_cqring")
            });
            ring.enter(patience).unwrap();
            watcher.join().unwrap()
        });
        assert!(!sleeps_in_ring && !ring.is_quiet);
        assert!(started.elapsed() < patience, "it was not woken");
        assert_eq!(
            ring.complete(|it, _| it.result()),
            Some(libc::POLLIN.into())
        );
    }

    #[test]
    fn without_no_iowait_a_socket_wakes_a_quiet_ring_by_itself() {
        let Some(mut ring) = ring() else { return };
        let (socket, mut client) = UnixStream::pair().unwrap();
        ring.idle = Some(IdleWait::new().unwrap());
        ring.wake_for(socket.as_fd());
        // No request is in flight, so only the socket can end the wait, and not the eventfd, which
        // may be late.
        for _ in 0..2 {
            (0..4).for_each(|_| ring.enter(QUIET_SPELL).unwrap());
            assert!(ring.is_quiet);
            client.write_all(b"x").unwrap();
            ring.enter(Duration::from_secs(20)).unwrap();
            assert!(!ring.is_quiet);
        }
    }

    #[test]
    fn a_request_that_could_not_be_queued_is_not_waited_for() {
        struct Lent<'a>(&'a mut Ring);
        // SAFETY: the owner waits meanwhile, and the kernel refuses every call of the other thread.
        unsafe impl Send for Lent<'_> {}
        let push_until_refused = |lent: Lent| {
            // SAFETY: the requests point to no memory.
            let pushes = (0..5000).map(|_| unsafe { lent.0.push(&opcode::Nop::new().build()) });
            pushes.take_while(Result::is_ok).count()
        };
        let Some(mut ring) = ring() else { return };
        let lent = Lent(&mut ring);
        let queued = std::thread::scope(|it| it.spawn(|| push_until_refused(lent)).join().unwrap());
        assert!(queued < 5000);
        ring.enter(Duration::ZERO).unwrap();
        assert_eq!(
            std::iter::from_fn(|| ring.complete(|_, _| ())).count(),
            queued
        );
        assert!(ring.is_idle());
    }

    #[test]
    fn requests_that_the_kernel_would_not_take_go_later_and_in_order() {
        let Some(mut ring) = ring() else { return };
        let nop = |number| opcode::Nop::new().build().user_data(number);
        ring.overflow.push_back(nop(0));
        ring.in_flight += 1;
        // SAFETY: the requests point to no memory.
        (1..5000).for_each(|number| unsafe { ring.push(&nop(number)) }.unwrap());
        let mut completed = Vec::new();
        while !ring.is_idle() {
            ring.enter(Duration::ZERO).unwrap();
            completed.extend(std::iter::from_fn(|| ring.complete(|it, _| it.user_data())));
        }
        assert!(completed.into_iter().eq(0..5000));
    }
}
