//! Detects when a loop has been held up, either within a turn or by not being woken in time.
//!
//! A loop can tell that it was kept from running only by how far its wait has overrun the timeout.
//! So a loop that has served clients in the last second uses a short timeout. The first loop always
//! does, and so also notices when an idle process has been stopped.

use std::time::Duration;

use crate::clock::Now;
use crate::stats::Analysis;

/// A loop that is held up for this long counts as stalled.
const STALL_MS: u64 = 100;
/// The longest wait of a loop that is watching for stalls.
const WATCHFUL_WAIT: Duration = Duration::from_millis(20);
/// The longest wait of a loop that is not watching for stalls.
const IDLE_WAIT: Duration = Duration::from_millis(250);
/// How long a loop watches for stalls after it has served a client.
const WATCHFUL_MS: u64 = 1000;
/// A loop logs at most one stall in this time, but counts every stall.
const LOG_INTERVAL_MS: u64 = 1000;

/// The times of one loop's turns and waits.
#[derive(Default)]
pub struct StallWatch {
    thread: usize,
    turn_began_us: u64,
    /// The uptime at which the last turn ended. `None` once the next turn has begun.
    turn_ended_us: Option<u64>,
    timeout: Duration,
    watchful_until_ms: u64,
    log_at_ms: u64,
}

impl StallWatch {
    /// Creates the watch of the loop `thread`.
    pub fn new(thread: usize) -> Self {
        Self {
            thread,
            ..Self::default()
        }
    }

    /// Notes that the loop has served a client.
    #[inline]
    pub fn note_activity(&mut self, now: Now) {
        self.watchful_until_ms = now.uptime_ms() + WATCHFUL_MS;
    }

    /// Returns how long the loop may sleep if it has nothing to do.
    #[inline]
    pub fn longest_wait(&self, now: Now) -> Duration {
        match self.thread == 0 || now.uptime_ms() < self.watchful_until_ms {
            true => WATCHFUL_WAIT,
            false => IDLE_WAIT,
        }
    }

    /// Notes the timeout of the wait that is about to begin.
    #[inline]
    pub fn begin_wait(&mut self, timeout: Duration) {
        self.timeout = timeout;
    }

    /// Notes that a wait has ended, and reports a stall if the wait took too long. A long timeout
    /// is deducted from the wait. A short timeout is not, since a request may have arrived at the
    /// very start of the wait.
    #[inline]
    pub fn begin_turn(&mut self, uptime_us: u64, analysis: &Analysis, now: Now) {
        self.turn_began_us = uptime_us;
        let waited_us = self.turn_ended_us.take().map_or(0, |it| uptime_us - it);
        if waited_us >= STALL_MS * 1000 {
            let excused = Some(self.timeout).filter(|&it| it > WATCHFUL_WAIT);
            let excused_ms = excused.unwrap_or_default().as_millis() as u64;
            let cause = "between turns: the process was stopped, or had no CPU";
            self.judge(
                (waited_us / 1000).saturating_sub(excused_ms),
                cause,
                analysis,
                now,
            );
        }
    }

    /// Notes that a turn has ended, and reports a stall if the turn took too long.
    #[inline]
    pub fn end_turn(&mut self, uptime_us: u64, analysis: &Analysis, now: Now) {
        self.turn_ended_us = Some(uptime_us);
        let taken_us = uptime_us - self.turn_began_us;
        if taken_us >= STALL_MS * 1000 {
            let cause = "within a turn: by its work, a lock or paging, or it had no CPU";
            self.judge(taken_us / 1000, cause, analysis, now);
        }
    }

    #[cold]
    fn judge(&mut self, held_ms: u64, cause: &str, analysis: &Analysis, now: Now) {
        if held_ms < STALL_MS {
            return;
        }
        analysis.latency.note_stall(held_ms, now);
        if self.log_at_ms <= now.uptime_ms() {
            self.log_at_ms = now.uptime_ms() + LOG_INTERVAL_MS;
            log::warn!("loop {} stalled for {held_ms} ms {cause}", self.thread);
        }
    }
}
