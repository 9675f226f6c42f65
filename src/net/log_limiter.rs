//! Keeps clients from flooding the log with warnings that they can provoke.

use crate::clock::Now;

const INTERVAL_MS: u64 = 60_000;

/// Allows at most one log line a minute.
#[derive(Default)]
pub struct LogLimiter {
    next_at_ms: u64,
}

impl LogLimiter {
    /// Whether a line may be logged now. If so, the next line has to wait.
    pub fn allows(&mut self, now: Now) -> bool {
        let is_due = self.next_at_ms <= now.uptime_ms();
        if is_due {
            self.next_at_ms = now.uptime_ms() + INTERVAL_MS;
        }
        is_due
    }
}
