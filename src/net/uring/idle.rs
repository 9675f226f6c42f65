//! Lets an idle loop wait in epoll instead of in its ring. Before Linux 6.15, time spent waiting in
//! the ring counts as iowait.
//!
//! With deferred task work, the ring's descriptor does not become readable. An eventfd that is
//! registered with the ring does, but the kernel may delay that signal for an RCU grace period,
//! which is 10 ms or more. So the epoll set watches the sockets too, and the eventfd only makes
//! sure that nothing is missed.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

const EVENTS_PER_WAIT: usize = 256;

/// An epoll set that only wakes the loop. The loop then learns from the ring what has happened.
pub struct IdleWait {
    epoll: Epoll,
    alarm: EventFd,
}

impl IdleWait {
    /// Creates a set that watches only its own eventfd.
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let alarm = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        epoll.add(&alarm, edges(EpollFlags::EPOLLIN))?;
        Ok(Self { epoll, alarm })
    }

    /// Returns the eventfd, which is to be registered with the ring.
    pub fn alarm(&self) -> RawFd {
        self.alarm.as_raw_fd()
    }

    /// Makes a wait end whenever `fd` becomes readable or writable. This lasts until `fd` is
    /// closed.
    pub fn watch(&self, fd: impl AsFd) {
        let both = edges(EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT);
        // If the system's limit on watches is reached, the eventfd still ends the wait, only later.
        let _ = self.epoll.add(fd, both);
    }

    /// Waits for at most `timeout` for an event, and returns the number of events since the last
    /// wait.
    pub fn wait(&self, timeout: Duration) -> usize {
        let mut events = [EpollEvent::empty(); EVENTS_PER_WAIT];
        let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::MAX);
        // An interruption by a signal only ends the wait early.
        self.epoll.wait(&mut events, timeout).unwrap_or(0)
    }
}

/// Returns an edge-triggered event. Each change is then reported once, so nothing has to be read to
/// clear the event.
fn edges(flags: EpollFlags) -> EpollEvent {
    EpollEvent::new(flags | EpollFlags::EPOLLET, 0)
}
