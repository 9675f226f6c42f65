//! Decides when a loop accepts connections: once all loops have started, and again after each pause
//! that an error has caused.

use std::io;

use super::hub::Hub;
use super::log_limiter::LogLimiter;
use crate::connection::Worker;
use crate::stats::Counter;

/// How long accepting pauses after an error that is not specific to one client, such as running out
/// of descriptors.
const ACCEPT_PAUSE_MS: u64 = 100;

/// The errors of `accept` that concern one client or one attempt, so that the next call may
/// succeed.
const ERRORS_OF_ONE_CLIENT: [i32; 11] = [
    libc::EAGAIN,
    libc::EINTR,
    libc::ECONNABORTED,
    libc::ECONNRESET,
    libc::EPROTO,
    libc::ETIMEDOUT,
    libc::ENETDOWN,
    libc::ENETUNREACH,
    libc::ENONET,
    libc::EHOSTDOWN,
    libc::EHOSTUNREACH,
];

/// What the driver must do after a failed accept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Accepting {
    GoesOn,
    /// The driver must stop until the loop tells it to accept again.
    Paused,
}

/// Tracks when a loop must next tell its driver to accept.
pub struct AcceptSchedule {
    /// The uptime at which accepting starts. `None` while the driver accepts, and once accepting
    /// has stopped for good.
    at_ms: Option<u64>,
    is_paused: bool,
    warnings: LogLimiter,
}

impl AcceptSchedule {
    /// Creates a schedule on which accepting is due as soon as all loops have started.
    pub fn new() -> Self {
        Self {
            at_ms: Some(0),
            is_paused: false,
            warnings: LogLimiter::default(),
        }
    }

    /// Returns whether the driver must start accepting now. Returns true only once for each start.
    #[inline]
    pub fn take_due(&mut self, hub: &Hub, now_ms: u64) -> bool {
        let is_due = (self.at_ms)
            .take_if(|at_ms| *at_ms <= now_ms && hub.all_have_started())
            .is_some();
        if is_due && std::mem::take(&mut self.is_paused) {
            hub.sockets.resume_accepting();
        }
        is_due
    }

    /// Cancels the next start, if one is scheduled.
    pub fn cancel(&mut self) {
        self.at_ms = None;
    }

    /// Decides what follows a failed accept. Accepting goes on if the error concerns only one
    /// client. Otherwise it pauses, because retrying at once would spin.
    pub fn note_failure(&mut self, error: &io::Error, hub: &Hub, worker: &Worker) -> Accepting {
        if (error.raw_os_error()).is_some_and(|code| ERRORS_OF_ONE_CLIENT.contains(&code)) {
            return Accepting::GoesOn;
        }
        if self.warnings.allows(worker.now) {
            log::warn!("not accepting connections for a moment: {error}");
        }
        worker.counters.add(Counter::listen_disabled_num, 1);
        if !std::mem::replace(&mut self.is_paused, true) {
            hub.sockets.pause_accepting();
        }
        self.at_ms = Some(worker.now.uptime_ms() + ACCEPT_PAUSE_MS);
        Accepting::Paused
    }
}
