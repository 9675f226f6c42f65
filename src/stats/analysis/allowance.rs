//! A token bucket that bounds the events which one sample of keys may bring.
//!
//! A sample is a share of the keys, so its events grow with the requests. Halving the sample
//! whenever its allowance runs out bounds the work on the sample, whatever the load.

use crate::clock::Now;

/// After a halving, the bucket holds this fraction of its burst, so that the next halving follows
/// soon if the sample still brings too many events.
const REFILL_DIVISOR: u64 = 8;

/// The events that a sample may still bring before the sample is halved.
pub struct Allowance {
    events_per_second: u64,
    burst_events: u64,
    events_left: u64,
    topped_up_at_ms: u64,
}

/// The result of [`Allowance::spend`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spending {
    Allowed,
    /// The allowance has run out, and the caller must halve the sample.
    Excessive,
}

impl Allowance {
    /// Creates a full bucket.
    pub fn new(events_per_second: u64, burst_events: u64) -> Self {
        Self {
            events_per_second,
            burst_events,
            events_left: burst_events,
            topped_up_at_ms: 0,
        }
    }

    /// Charges the `events` that have come since the last call.
    pub fn spend(&mut self, events: u64, now: Now) -> Spending {
        let passed_ms = now.uptime_ms().saturating_sub(self.topped_up_at_ms);
        self.topped_up_at_ms += passed_ms;
        let earned = passed_ms * self.events_per_second / 1000;
        let available = (self.events_left + earned).min(self.burst_events);
        let (events_left, spending) = match available.checked_sub(events) {
            Some(left) => (left, Spending::Allowed),
            None => (self.burst_events / REFILL_DIVISOR, Spending::Excessive),
        };
        self.events_left = events_left;
        spending
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns the rate that is left of `events_per_second` after an hour of halvings.
    fn settled_rate(mut events_per_second: u64) -> u64 {
        let mut allowance = Allowance::new(1000, 50_000);
        for second in 1..3600 {
            let spending = allowance.spend(events_per_second, Now::new(second * 1000, 0));
            events_per_second >>= u32::from(spending == Spending::Excessive);
        }
        events_per_second
    }

    #[test]
    fn a_sample_is_halved_until_its_rate_is_allowed_and_no_further() {
        assert_eq!([1000, 1100, 6400].map(settled_rate), [1000, 550, 800]);
    }

    #[test]
    fn a_burst_is_allowed_but_a_long_rest_earns_no_larger_burst() {
        let mut allowance = Allowance::new(1000, 50_000);
        let mut spend = |events, hour: u64| allowance.spend(events, Now::new(hour * 3_600_000, 0));
        assert_eq!(spend(50_000, 0), Spending::Allowed);
        assert_eq!(spend(50_000, 1), Spending::Allowed);
        assert_eq!(spend(50_001, 2), Spending::Excessive);
    }
}
