//! Signals are blocked in every thread and taken by one that waits, so no handler ever runs.

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};

/// SIGUSR1 is how memcached is told to stop and keep its memory file.
const STOPPING: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1];
const RELOADING: Signal = Signal::SIGHUP;
/// A file over its size limit is a write error.
const IGNORED: Signal = Signal::SIGXFSZ;

/// What a signal asks of the server.
pub(crate) enum Request {
    Reload,
    Stop { signal: &'static str },
}

/// Proof that the signals are blocked, and so can be waited for.
pub(crate) struct Signals(());

impl Signals {
    /// Blocks the signals in this thread, and in all that it starts from now on.
    pub(crate) fn block() -> Result<Self> {
        let signals: SigSet = STOPPING.into_iter().chain([RELOADING, IGNORED]).collect();
        signals.thread_block().context("cannot block signals")?;
        Ok(Self(()))
    }

    /// Sleeps until the process is told to stop or to reload.
    pub(crate) fn wait(&self) -> Result<Request> {
        let signal = (SigSet::from_iter(STOPPING) | RELOADING)
            .wait()
            .context("cannot wait for a signal")?;
        Ok(match signal {
            RELOADING => Request::Reload,
            other => Request::Stop {
                signal: other.as_str(),
            },
        })
    }
}
