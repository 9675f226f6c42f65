//! A loop's sign of life, which any thread can read without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::time::ClockId;

use crate::clock::Now;

/// Reading a thread's CPU time takes a system call, so not every turn does it.
const BEAT_INTERVAL_MS: u64 = 10;

/// When a loop last turned, and the CPU time that it has used.
#[derive(Default)]
pub struct LoopHeartbeat {
    beat_at_ms: AtomicU64,
    cpu_us: AtomicU64,
}

impl LoopHeartbeat {
    /// Only for the loop's own thread.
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

    /// The uptime at which the loop last finished a turn. An idle loop turns a few times a second.
    pub fn last_beat_ms(&self) -> u64 {
        self.beat_at_ms.load(Relaxed)
    }

    /// In the process and in the kernel.
    pub fn cpu_time(&self) -> Duration {
        Duration::from_micros(self.cpu_us.load(Relaxed))
    }
}
