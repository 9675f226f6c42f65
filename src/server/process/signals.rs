//! Receives signals. They are blocked in every thread, and one thread reads them from a signalfd,
//! so no signal handler ever runs.

use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

/// The signals that stop the server. SIGUSR1 is among them because it tells memcached to stop and
/// keep its memory file.
const STOPPING: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1];
const RELOADING: Signal = Signal::SIGHUP;
/// The signal that starts an upgrade. It kills a release that cannot upgrade in place, so the
/// Debian package's script first checks whether the running process blocks it.
const UPGRADING: Signal = Signal::SIGUSR2;
/// The signal for a file over its size limit. It is blocked, so that the write fails instead of
/// killing the process.
const IGNORED: Signal = Signal::SIGXFSZ;

/// What a signal asks of the server.
#[derive(Clone, Copy)]
pub(crate) enum SignalRequest {
    Reload,
    Upgrade,
    Stop(Signal),
}

impl SignalRequest {
    /// Returns the signal that passes this request on to another process.
    pub(crate) fn signal(self) -> Signal {
        match self {
            Self::Reload => RELOADING,
            Self::Upgrade => UPGRADING,
            Self::Stop(signal) => signal,
        }
    }
}

/// The signals that the process has blocked, and so can wait for.
pub(crate) struct Signals(SignalFd);

impl Signals {
    /// Blocks the signals in this thread, and in all threads and processes that it starts from now on.
    pub(crate) fn block() -> Result<Self> {
        let awaited = SigSet::from_iter(STOPPING) | RELOADING | UPGRADING | Signal::SIGCHLD;
        (awaited | IGNORED)
            .thread_block()
            .context("cannot block signals")?;
        let flags = SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC;
        Ok(Self(SignalFd::with_flags(&awaited, flags)?))
    }

    /// Waits for a signal, and returns its request. Returns `None` if the wait ends for another
    /// reason: one of the `watched` descriptors is readable, a child has ended, or the `timeout`
    /// has passed.
    pub(crate) fn wait(
        &self,
        watched: &[BorrowedFd],
        timeout: Option<Duration>,
    ) -> Result<Option<SignalRequest>> {
        let descriptors = watched.iter().copied().chain([self.0.as_fd()]);
        let mut polled = Vec::from_iter(descriptors.map(|it| PollFd::new(it, PollFlags::POLLIN)));
        let timeout = timeout.map_or(Ok(PollTimeout::NONE), PollTimeout::try_from)?;
        match poll(&mut polled, timeout) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(error) => return Err(error).context("cannot wait for a signal"),
        }
        let Some(received) = self.0.read_signal()? else {
            return Ok(None);
        };
        Ok(match Signal::try_from(received.ssi_signo as i32)? {
            Signal::SIGCHLD => None,
            RELOADING => Some(SignalRequest::Reload),
            UPGRADING => Some(SignalRequest::Upgrade),
            stopping => Some(SignalRequest::Stop(stopping)),
        })
    }
}

/// Whether a read of the descriptor would return at once, with bytes or with the end of the input.
pub(crate) fn is_readable(descriptor: impl AsFd) -> bool {
    let mut polled = [PollFd::new(descriptor.as_fd(), PollFlags::POLLIN)];
    poll(&mut polled, PollTimeout::ZERO).is_ok_and(|ready| ready > 0)
}
