//! Where a quiet ring waits before Linux 6.15, in which the ring's own waits count as iowait.
//!
//! With deferred task work the ring's descriptor does not become readable. An eventfd that is
//! registered with it does, but the kernel may put that signal off for an RCU grace period, which is
//! 10 ms or more. So the sockets are watched too, and the eventfd only makes sure that nothing is missed.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::time::Duration;

use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::eventfd::{EfdFlags, EventFd};

const EVENTS_PER_WAIT: usize = 256;

/// An epoll set that only says that something has happened. The ring tells what.
pub struct IdleWait {
    epoll: Epoll,
    alarm: EventFd,
}

impl IdleWait {
    /// Watches only its own eventfd.
    pub fn new() -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let alarm = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        epoll.add(&alarm, edges(EpollFlags::EPOLLIN))?;
        Ok(Self { epoll, alarm })
    }

    /// The eventfd, for the ring to signal.
    pub fn alarm(&self) -> RawFd {
        self.alarm.as_raw_fd()
    }

    /// Has `fd` end a wait whenever it gains input or room, until it is closed.
    pub fn watch(&self, fd: impl AsFd) {
        let both = edges(EpollFlags::EPOLLIN | EpollFlags::EPOLLOUT);
        // If the system's limit on watches is reached, the eventfd stands in.
        let _ = self.epoll.add(fd, both);
    }

    /// The number of events since the last wait. It waits for at most `timeout` for one.
    pub fn wait(&self, timeout: Duration) -> usize {
        let mut events = [EpollEvent::empty(); EVENTS_PER_WAIT];
        let timeout = EpollTimeout::try_from(timeout).unwrap_or(EpollTimeout::MAX);
        // A signal only ends the wait early.
        self.epoll.wait(&mut events, timeout).unwrap_or(0)
    }
}

/// Each change is reported once, so nothing has to be read.
fn edges(flags: EpollFlags) -> EpollEvent {
    EpollEvent::new(flags | EpollFlags::EPOLLET, 0)
}
