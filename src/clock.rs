//! Time and expiry. A loop reads its [`Clock`] once a turn, and passes the reading down as a
//! [`Now`]. Tests can therefore supply any time that they like.

use std::time::{Duration, Instant, SystemTime};

/// An expiry above this many seconds is a Unix time.
const MAX_RELATIVE_SECONDS: i64 = 30 * 24 * 60 * 60;

/// An expiry counts steps of uptime. During this first span of uptime (4.3 years), a step is one
/// millisecond.
const FINE_SPAN_MS: u64 = 1 << 37;
/// The steps in a second once the uptime is past `FINE_SPAN_MS`. At this rate the other half of an
/// expiry's range lasts 34 years.
const COARSE_STEPS_PER_SECOND: u64 = 128;

/// How long before each millisecond of the wall clock a millisecond of the uptime begins. The lead
/// is larger than the jitter of reading the two clocks one after the other.
const UPTIME_LEAD: Duration = Duration::from_micros(50);
const NANOS_PER_MS: u32 = 1_000_000;

/// Reads the uptime, which is monotonic, and the wall clock.
#[derive(Clone, Copy)]
pub struct Clock {
    started: Instant,
}

impl Clock {
    /// Starts the uptime, with its milliseconds aligned to those of the wall clock. An expiry can
    /// then be converted to a Unix time and back, for a snapshot or a replica, without being
    /// rounded again.
    pub fn start() -> Self {
        let started = Instant::now();
        let into_ms = Duration::from_nanos((unix_time().subsec_nanos() % NANOS_PER_MS).into());
        let started = started
            .checked_sub(into_ms + UPTIME_LEAD)
            .unwrap_or(started);
        Self { started }
    }

    /// Reads both clocks.
    pub fn now(self) -> Now {
        self.now_with_us().0
    }

    /// Reads both clocks, and also returns the uptime in microseconds.
    #[inline]
    pub fn now_with_us(self) -> (Now, u64) {
        let uptime = self.started.elapsed();
        (
            Now::from_readings(uptime, unix_time()),
            uptime.as_micros() as u64,
        )
    }

    /// Reads only the uptime.
    pub fn uptime_us(self) -> u64 {
        self.started.elapsed().as_micros() as u64
    }
}

/// Returns the time on the wall clock, which a test cannot move.
pub fn unix_time() -> Duration {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()
}

/// One reading of both clocks. It has only two words, so that it is passed in registers.
#[derive(Clone, Copy, Debug)]
pub struct Now {
    uptime_ms: u64,
    unix_ms: u64,
}

impl Now {
    /// `uptime_ms` is monotonic. `unix_ms` is the wall clock, which may jump.
    pub fn new(uptime_ms: u64, unix_ms: u64) -> Self {
        Self { uptime_ms, unix_ms }
    }

    /// Returns the latest expiry that has passed.
    #[inline(never)]
    fn passed(self) -> Expiry {
        Expiry(step_at(self.uptime_ms).min(Expiry::LATEST.0 - 1))
    }

    /// Converts two readings to milliseconds. The offset from the uptime to the wall clock is
    /// rounded up, so that a Unix time is never converted to an uptime that is too late.
    fn from_readings(uptime: Duration, unix: Duration) -> Self {
        let into_ms = |time: Duration| time.subsec_nanos() % NANOS_PER_MS;
        let unix_ms = unix.as_millis() as u64 + u64::from(into_ms(unix) > into_ms(uptime));
        Self::new(uptime.as_millis() as u64, unix_ms)
    }

    /// Returns the milliseconds since the start. This time never jumps.
    pub fn uptime_ms(self) -> u64 {
        self.uptime_ms
    }

    /// Returns the whole seconds since the start.
    #[inline]
    pub fn uptime_seconds(self) -> u64 {
        self.uptime_ms / 1000
    }

    /// Returns the wall clock, in milliseconds since the Unix epoch.
    pub fn unix_ms(self) -> u64 {
        self.unix_ms
    }

    /// Returns the wall clock, in whole seconds since the Unix epoch.
    pub fn unix_seconds(self) -> u64 {
        self.unix_ms / 1000
    }
}

/// Returns the step of an `Expiry` that contains this uptime.
#[inline]
fn step_at(uptime_ms: u64) -> u64 {
    match uptime_ms.checked_sub(FINE_SPAN_MS) {
        None => uptime_ms,
        Some(beyond_ms) => FINE_SPAN_MS + beyond_ms.saturating_mul(COARSE_STEPS_PER_SECOND) / 1000,
    }
}

/// The moment on the monotonic clock at which an item expires. Later moments compare greater.
///
/// An expiry counts steps of uptime in 38 bits. It is always rounded down, so no item expires late.
/// An item's header keeps the high 32 bits in a word of their own, because those bits alone nearly
/// always show whether the item is still live.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Expiry(u64);

impl Expiry {
    /// The width of [`Self::low_bits`].
    pub const LOW_BITS: u32 = 6;
    /// An expiry that has passed at every reading of the clock.
    pub const PASSED: Self = Self(0);
    /// An expiry that never passes.
    pub const NEVER: Self = Self((u32::MAX as u64) << Self::LOW_BITS);
    const LATEST: Self = Self(Self::NEVER.0 - COARSE_STEPS_PER_SECOND);

    /// Reads a client's expiry: 0 for never, seconds from now, a Unix time, or negative for the past.
    #[inline(always)]
    pub fn from_exptime(exptime: i64, now: Now) -> Self {
        match exptime {
            0 => Self::NEVER,
            ..0 => Self::PASSED,
            1..=MAX_RELATIVE_SECONDS => Self::after(exptime as u64 * 1000, now),
            _ => Self::from_unix_ms((exptime as u64).saturating_mul(1000), now),
        }
    }

    /// Converts a Unix time to an expiry, using the reading of the wall clock in `now`.
    pub fn from_unix_ms(unix_ms: u64, now: Now) -> Self {
        match unix_ms.saturating_sub(now.unix_ms) {
            0 => Self::PASSED,
            ahead_ms => Self::after(ahead_ms, now),
        }
    }

    #[inline]
    fn after(ahead_ms: u64, now: Now) -> Self {
        Self(step_at(now.uptime_ms.saturating_add(ahead_ms)).min(Self::LATEST.0))
    }

    /// Returns the earliest expiry that has not passed.
    pub fn next(now: Now) -> Self {
        Self(now.passed().0 + 1)
    }

    /// Returns the first uptime at which this expiry has passed.
    fn uptime_ms(self) -> u64 {
        match self.0.checked_sub(FINE_SPAN_MS) {
            None => self.0,
            Some(beyond) => FINE_SPAN_MS + (beyond * 1000).div_ceil(COARSE_STEPS_PER_SECOND),
        }
    }

    /// Whether an item with this expiry is gone.
    #[inline(always)]
    pub fn has_passed(self, now: Now) -> bool {
        // A step's number is never above its uptime in milliseconds, so the cheap first comparison
        // settles nearly every call.
        self.0 <= now.uptime_ms && self <= now.passed()
    }

    /// Returns the seconds that are left, rounded up, or `None` if the expiry never passes.
    pub fn remaining_seconds(self, now: Now) -> Option<u64> {
        let left_ms = self.uptime_ms().saturating_sub(now.uptime_ms);
        (self != Self::NEVER).then(|| left_ms.div_ceil(1000))
    }

    /// Returns the expiry as a Unix time in seconds, or `None` if it never passes. A little slack
    /// is added, so that a Unix time from a client comes back unchanged, although the expiry has
    /// been rounded down and the wall clock may have drifted.
    pub fn unix_seconds(self, now: Now) -> Option<u64> {
        const SLACK_MS: u64 = 128;
        Some((self.unix_ms(now)? + SLACK_MS) / 1000)
    }

    /// Returns the expiry as a Unix time in milliseconds, or `None` if it never passes.
    #[inline]
    pub fn unix_ms(self, now: Now) -> Option<u64> {
        let unix_ms = (now.unix_ms + self.uptime_ms()).saturating_sub(now.uptime_ms);
        (self != Self::NEVER).then_some(unix_ms)
    }

    /// Returns all but the lowest [`Self::LOW_BITS`] bits.
    #[inline(always)]
    pub fn high_bits(self) -> u32 {
        (self.0 >> Self::LOW_BITS) as u32
    }

    /// Returns the lowest [`Self::LOW_BITS`] bits.
    #[inline(always)]
    pub fn low_bits(self) -> u32 {
        self.0 as u32 % (1 << Self::LOW_BITS)
    }

    /// Whether the [`Self::high_bits`] of an expiry alone show that it has not passed.
    #[inline(always)]
    pub fn is_surely_ahead(high_bits: u32, now: Now) -> bool {
        u64::from(high_bits) > now.uptime_ms >> Self::LOW_BITS
    }

    /// Rebuilds an expiry from its [`Self::high_bits`] and [`Self::low_bits`].
    #[inline(always)]
    pub fn from_parts(high_bits: u32, low_bits: u32) -> Self {
        Self(u64::from(high_bits) << Self::LOW_BITS | u64::from(low_bits))
    }

    /// Returns the expiry as a number that can be kept in an atomic.
    #[inline(always)]
    pub fn to_bits(self) -> u64 {
        self.0
    }

    /// Rebuilds an expiry from the result of [`Self::to_bits`].
    #[inline(always)]
    pub fn from_bits(bits: u64) -> Self {
        Self(bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UNIX_MS: u64 = 1_800_000_000_000;

    fn at(uptime_ms: u64) -> Now {
        Now::new(uptime_ms, UNIX_MS + uptime_ms)
    }

    const YEAR_MS: u64 = 365 * 86_400_000;

    /// Checks that an expiry `seconds` after `start_ms` has passed when it is due, and passes no
    /// more than `early_ms` before then.
    fn assert_passes(start_ms: u64, seconds: u64, early_ms: u64) {
        let (now, due_ms) = (at(start_ms), start_ms + seconds * 1000);
        let expiry = Expiry::from_unix_ms(UNIX_MS + due_ms, now);
        if seconds <= MAX_RELATIVE_SECONDS as u64 {
            assert_eq!(Expiry::from_exptime(seconds as i64, now), expiry);
        }
        assert!(expiry.has_passed(at(due_ms)), "{seconds} s from {start_ms}");
        assert!(
            !expiry.has_passed(at(due_ms - early_ms - 1)),
            "{seconds} s from {start_ms}"
        );
        assert_eq!(expiry.remaining_seconds(now), Some(seconds));
        assert_eq!(
            Expiry::from_parts(expiry.high_bits(), expiry.low_bits()),
            expiry
        );
        assert!(!Expiry::is_surely_ahead(expiry.high_bits(), at(due_ms)));
    }

    #[test]
    fn a_time_of_up_to_a_day_passes_at_its_millisecond() {
        for start_ms in (0..300).flat_map(|ms| [ms, 4 * YEAR_MS + ms]) {
            for seconds in [1, 60, 86_400] {
                assert_passes(start_ms, seconds, 0);
            }
        }
    }

    #[test]
    fn a_longer_time_is_as_exact_unless_it_ends_after_years_of_uptime() {
        for start_ms in 0..1100 {
            assert_passes(start_ms, 86_401, 0);
            assert_passes(start_ms, 30 * 86_400, 0);
            assert_passes(start_ms, 30 * YEAR_MS / 1000, 7);
        }
    }

    #[test]
    fn after_years_of_uptime_a_short_time_is_under_8_ms_early() {
        for ms in 0..2100 {
            assert_passes(FINE_SPAN_MS - 1100 + ms, 1, 7);
            assert_passes(20 * YEAR_MS + ms, 1, 7);
        }
    }

    #[test]
    fn a_unix_time_is_never_late_however_the_two_clocks_are_staggered() {
        let read = |uptime_us, stagger_us| {
            let unix = Duration::from_micros(UNIX_MS * 1000 + stagger_us + uptime_us);
            Now::from_readings(Duration::from_micros(uptime_us), unix)
        };
        for stagger_us in (0..1000).step_by(37) {
            for start_us in (0..2000).step_by(41) {
                let expiry = Expiry::from_unix_ms(UNIX_MS + 5000, read(start_us, stagger_us));
                let due_us = 5_000_000 - stagger_us;
                assert!(expiry.has_passed(read(due_us, stagger_us)));
                assert!(!expiry.has_passed(read(due_us - 1000, stagger_us)));
            }
        }
    }

    #[test]
    fn a_unix_time_is_shown_as_it_was_given() {
        for stagger_ms in 0..1000 {
            let now = Now::new(stagger_ms, UNIX_MS);
            for ahead_seconds in [1, 86_401, 30 * YEAR_MS / 1000] {
                let exptime = UNIX_MS / 1000 + ahead_seconds;
                let expiry = Expiry::from_exptime(exptime as i64, now);
                assert_eq!(expiry.unix_seconds(now), Some(exptime));
            }
        }
    }

    #[test]
    fn a_unix_time_after_2038_is_kept() {
        let year_2060 = 2_840_140_800;
        let expiry = Expiry::from_exptime(year_2060, at(0));
        let due_ms = year_2060 as u64 * 1000 - UNIX_MS;
        assert!(!expiry.has_passed(at(due_ms - 1000)));
        assert!(expiry.has_passed(at(due_ms)));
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
