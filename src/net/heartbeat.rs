//! A loop's heartbeat, which shows that the loop is still turning. Any thread can read it without a
//! lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::time::ClockId;

use crate::clock::Now;

/// The least time between two beats, since reading a thread's CPU time takes a system call.
const BEAT_INTERVAL_MS: u64 = 10;

/// When a loop last turned, and the CPU time that it has used.
#[derive(Default)]
pub struct LoopHeartbeat {
    beat_at_ms: AtomicU64,
    cpu_us: AtomicU64,
}

impl LoopHeartbeat {
    /// Records the time and the thread's CPU time. Only the loop's own thread may call this.
    pub(super) fn beat(&self, now: Now) {
        if now.uptime_ms() < self.last_beat_ms() + BEAT_INTERVAL_MS {
            return;
        }
        self.beat_at_ms.store(now.uptime_ms(), Relaxed);
        if let Ok(time) = ClockId::CLOCK_THREAD_CPUTIME_ID.now() {
            let cpu_us = Duration::from(time).as_micros() as u64;
            self.cpu_us.store(cpu_us, Relaxed);
        }
    }

    /// Returns the uptime of the loop's last beat. Even an idle loop beats a few times a second.
    pub fn last_beat_ms(&self) -> u64 {
        self.beat_at_ms.load(Relaxed)
    }

    /// Returns the CPU time that the loop had used at its last beat, in user and kernel mode
    /// together.
    pub fn cpu_time(&self) -> Duration {
        Duration::from_micros(self.cpu_us.load(Relaxed))
    }
}
