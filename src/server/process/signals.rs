//! Signals are blocked in every thread and taken by one that waits, so no handler ever runs.

use anyhow::{Context, Result};
use nix::sys::signal::{SigSet, Signal};

/// SIGUSR1 is how memcached is told to stop and keep its memory file.
const STOPPING: [Signal; 3] = [Signal::SIGINT, Signal::SIGTERM, Signal::SIGUSR1];
/// A closed terminal must not empty the cache, and a file over its size limit is a write error.
const IGNORED: [Signal; 2] = [Signal::SIGHUP, Signal::SIGXFSZ];

/// Proof that the signals are blocked, and so can be waited for.
pub(crate) struct StopSignals(());

impl StopSignals {
    /// Blocks the signals in this thread, and in all that it starts from now on.
    pub(crate) fn block() -> Result<Self> {
        let signals: SigSet = STOPPING.into_iter().chain(IGNORED).collect();
        signals.thread_block().context("cannot block signals")?;
        Ok(Self(()))
    }

    /// Sleeps until the process is told to stop, and returns the signal's name.
    pub(crate) fn wait(&self) -> Result<&'static str> {
        let signal = SigSet::from_iter(STOPPING)
            .wait()
            .context("cannot wait for a signal")?;
        Ok(signal.as_str())
    }
}
