//! Counts the work of compressing and expanding.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use crate::sync::PerLoop;

/// Only one call in this many is timed, because reading the clock twice costs a tenth as much as
/// expanding a short value.
const CALLS_PER_TIMING: u32 = 32;
/// A timing this long is discarded. No call takes so long by itself, so the thread must have been
/// descheduled.
const MAX_TIMING: Duration = Duration::from_micros(500);

/// Times a sample of one thread's calls.
#[derive(Default)]
pub struct Stopwatch {
    untimed_calls: u32,
}

impl Stopwatch {
    /// Runs `call`. If this call is timed, `add` is given the estimated nanoseconds of all calls
    /// since the last timing.
    #[inline]
    pub fn run<T>(&mut self, call: impl FnOnce() -> T, add: impl FnOnce(u64)) -> T {
        self.untimed_calls += 1;
        let started = (self.untimed_calls >= CALLS_PER_TIMING).then(Instant::now);
        let result = call();
        if let Some(time) = started.map(|it| it.elapsed()).filter(|&it| it < MAX_TIMING) {
            add(time.as_nanos() as u64 * u64::from(std::mem::take(&mut self.untimed_calls)));
        }
        result
    }
}

/// The counts of one loop.
#[derive(Default)]
pub struct Meter {
    pub offered_bytes: AtomicU64,
    pub saved_bytes: AtomicU64,
    pub compress_ns: AtomicU64,
    pub expand_ns: AtomicU64,
    pub train_ns: AtomicU64,
}

/// The work of all threads since the start.
#[derive(Clone, Copy, Debug, Default)]
pub struct CodecWork {
    /// The bytes of the written values that have passed the screen.
    pub offered_bytes: u64,
    /// The number of bytes that compression has saved, out of `offered_bytes`.
    pub saved_bytes: u64,
    pub compress_time: Duration,
    pub expand_time: Duration,
    pub train_time: Duration,
}

impl CodecWork {
    /// Sums the counts of all loops.
    pub(super) fn of(meters: &PerLoop<Meter>) -> Self {
        let sum = |count: fn(&Meter) -> &AtomicU64| -> u64 {
            meters.iter().map(|it| count(it).load(Relaxed)).sum()
        };
        Self {
            offered_bytes: sum(|it| &it.offered_bytes),
            saved_bytes: sum(|it| &it.saved_bytes),
            compress_time: Duration::from_nanos(sum(|it| &it.compress_ns)),
            expand_time: Duration::from_nanos(sum(|it| &it.expand_ns)),
            train_time: Duration::from_nanos(sum(|it| &it.train_ns)),
        }
    }
}
