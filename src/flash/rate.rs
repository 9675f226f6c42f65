//! The limit on the bytes that are written a second.

use crate::clock::Now;

/// A token bucket that holds one second's worth. A write may overdraw it, and later ones pay for that.
pub struct RateLimit {
    bytes_per_second: i64,
    /// In thousandths of a byte, so that each millisecond adds a whole number.
    credit: i64,
    credited_at_ms: u64,
}

impl RateLimit {
    /// It starts full.
    pub fn new(bytes_per_second: usize) -> Self {
        let bytes_per_second = bytes_per_second as i64;
        Self {
            bytes_per_second,
            credit: 1000 * bytes_per_second,
            credited_at_ms: 0,
        }
    }

    /// Whether anything may be written now.
    pub fn has_credit(&mut self, now: Now) -> bool {
        let elapsed_ms = now.uptime_ms().saturating_sub(self.credited_at_ms);
        self.credited_at_ms += elapsed_ms;
        let earned = self.bytes_per_second.saturating_mul(elapsed_ms as i64);
        self.credit = (self.credit.saturating_add(earned)).min(1000 * self.bytes_per_second);
        self.credit > 0
    }

    /// Notes bytes that will be written, or with a negative number bytes that will not be after all.
    pub fn spend(&mut self, bytes: i64) {
        self.credit -= 1000 * bytes;
    }
}
