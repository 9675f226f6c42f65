//! Time. Only [`Clock`] reads the system's. Everything else is handed a [`Now`], so tests can move it.

use std::time::{Instant, SystemTime};

/// An expiry above this many seconds is a Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 60 * 60;

/// Resolution of an expiry in the first 2^31 ticks (4.3 years) of uptime.
const FINE_TICK_MS: u64 = 64;
/// Resolution after that, which stretches the other 2^31 ticks over 69 years.
const COARSE_TICK_MS: u64 = 1024;
const FINE_TICKS: u64 = 1 << 31;
const FINE_SPAN_MS: u64 = FINE_TICKS * FINE_TICK_MS;

#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
}

impl Clock {
    pub fn start() -> Self {
        let started = Instant::now();
        Self { started }
    }

    pub fn now(self) -> Now {
        let uptime = self.started.elapsed();
        let unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Now::new(uptime.as_millis() as u64, unix.as_millis() as u64)
    }
}

/// One reading of both clocks.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    uptime_ms: u64,
    uptime_seconds: u32,
    unix_ms: u64,
    /// The latest expiry that has passed.
    passed: Expiry,
}

impl Now {
    /// `uptime_ms` is monotonic. `unix_ms` is the wall clock, which may jump.
    pub fn new(uptime_ms: u64, unix_ms: u64) -> Self {
        Self {
            uptime_ms,
            uptime_seconds: (uptime_ms / 1000) as u32,
            unix_ms,
            passed: Expiry(Expiry::at(uptime_ms).0 - 1),
        }
    }

    pub fn uptime_ms(self) -> u64 {
        self.uptime_ms
    }

    #[inline]
    pub fn uptime_seconds(self) -> u64 {
        self.uptime_seconds.into()
    }

    pub fn unix_ms(self) -> u64 {
        self.unix_ms
    }

    pub fn unix_seconds(self) -> u64 {
        self.unix_ms / 1000
    }
}

/// The moment on the monotonic clock at which an item lapses. Later moments compare greater.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(pub(crate) u32);

impl Expiry {
    pub const PASSED: Self = Self(0);
    pub const NEVER: Self = Self(u32::MAX);

    /// Reads a client's expiry: 0 for never, seconds from now, a Unix time, or negative for the past.
    #[inline]
    pub fn from_exptime(exptime: i64, now: Now) -> Self {
        match exptime {
            0 => Self::NEVER,
            ..0 => Self::PASSED,
            1..=MAX_RELATIVE_SECONDS => Self::at(now.uptime_ms + exptime as u64 * 1000),
            _ => Self::from_unix_ms((exptime as u64).saturating_mul(1000), now),
        }
    }

    /// Places a wall-clock time by the wall clock as it stands now.
    pub fn from_unix_ms(unix_ms: u64, now: Now) -> Self {
        match unix_ms.saturating_sub(now.unix_ms) {
            0 => Self::PASSED,
            ahead_ms => Self::at(now.uptime_ms.saturating_add(ahead_ms)),
        }
    }

    /// The first tick after `uptime_ms`, so that nothing lapses early.
    fn at(uptime_ms: u64) -> Self {
        let tick = match uptime_ms.checked_sub(FINE_SPAN_MS) {
            None => uptime_ms / FINE_TICK_MS,
            Some(beyond_ms) => FINE_TICKS + beyond_ms / COARSE_TICK_MS,
        };
        Self((tick + 1).min(u64::from(u32::MAX - 1)) as u32)
    }

    /// The earliest uptime that [`Self::at`] maps to this tick.
    fn asked_uptime_ms(self) -> u64 {
        let tick = u64::from(self.0.saturating_sub(1));
        match tick.checked_sub(FINE_TICKS) {
            None => tick * FINE_TICK_MS,
            Some(beyond) => FINE_SPAN_MS + beyond * COARSE_TICK_MS,
        }
    }

    #[inline]
    pub fn has_passed(self, now: Now) -> bool {
        self <= now.passed
    }

    /// Whole seconds left, rounded up, or `None` for never.
    pub fn remaining_seconds(self, now: Now) -> Option<u64> {
        let left_ms = self.asked_uptime_ms().saturating_sub(now.uptime_ms);
        (self != Self::NEVER).then(|| left_ms.div_ceil(1000))
    }

    /// The Unix time in seconds, or `None` for never.
    pub fn unix_seconds(self, now: Now) -> Option<u64> {
        Some((self.unix_ms(now)? + FINE_TICK_MS) / 1000)
    }

    /// The earliest Unix time that can have been asked for, so that a copy never lapses later.
    #[inline]
    pub fn unix_ms(self, now: Now) -> Option<u64> {
        let unix_ms = (now.unix_ms + self.asked_uptime_ms()).saturating_sub(now.uptime_ms);
        (self != Self::NEVER).then_some(unix_ms)
    }

    /// The first moment that has not passed.
    pub fn next(now: Now) -> Self {
        Self::at(now.uptime_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIX_MS: u64 = 1_800_000_000_000;

    fn at(uptime_ms: u64) -> Now {
        Now::new(uptime_ms, UNIX_MS + uptime_ms)
    }

    #[test]
    fn a_second_is_never_early_and_under_a_tenth_late() {
        for start in 0..200 {
            let expiry = Expiry::from_exptime(1, at(start));
            assert!(!expiry.has_passed(at(start + 1000)));
            assert!(expiry.has_passed(at(start + 1000 + FINE_TICK_MS)));
            assert_eq!(expiry.remaining_seconds(at(start)), Some(1));
        }
    }

    #[test]
    fn a_unix_time_after_2038_is_kept() {
        let year_2060 = 2_840_140_800;
        let expiry = Expiry::from_exptime(year_2060, at(0));
        let due_ms = year_2060 as u64 * 1000 - UNIX_MS;
        assert!(!expiry.has_passed(at(due_ms)));
        assert!(expiry.has_passed(at(due_ms + COARSE_TICK_MS)));
        assert!(!Expiry::from_exptime(i64::MAX, at(0)).has_passed(at(due_ms)));
    }

    #[test]
    fn a_unix_time_follows_the_wall_clock_of_the_request() {
        let corrected = Now::new(5000, UNIX_MS + 3_600_000);
        let exptime = (UNIX_MS / 1000 + 3610) as i64;
        let expiry = Expiry::from_exptime(exptime, corrected);
        assert_eq!(expiry.remaining_seconds(corrected), Some(10));
        assert_eq!(expiry.unix_seconds(corrected), Some(exptime as u64));
    }

    #[test]
    fn negative_and_past_times_have_passed_and_zero_never_does() {
        assert!(Expiry::from_exptime(-1, at(0)).has_passed(at(0)));
        assert!(Expiry::from_exptime(MAX_RELATIVE_SECONDS + 1, at(0)).has_passed(at(0)));
        assert!(!Expiry::from_exptime(0, at(0)).has_passed(at(u64::MAX / 2)));
    }
}
