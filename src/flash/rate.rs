//! Limits the bytes written to flash each second, for `ext_write_limit`.

use crate::clock::Now;

/// A token bucket that holds one second's worth of bytes. A write may overdraw the bucket, and
/// later writes are then refused until the debt is paid off.
pub struct RateLimit {
    bytes_per_second: i64,
    /// The balance in thousandths of a byte, so that each millisecond adds a whole number.
    credit: i64,
    credited_at_ms: u64,
}

impl RateLimit {
    /// Creates a full bucket.
    pub fn new(bytes_per_second: usize) -> Self {
        let bytes_per_second = bytes_per_second as i64;
        Self {
            bytes_per_second,
            credit: 1000 * bytes_per_second,
            credited_at_ms: 0,
        }
    }

    /// Adds the credit earned since the last call, and returns whether anything may be written.
    pub fn has_credit(&mut self, now: Now) -> bool {
        let elapsed_ms = now.uptime_ms().saturating_sub(self.credited_at_ms);
        self.credited_at_ms += elapsed_ms;
        let earned = self.bytes_per_second.saturating_mul(elapsed_ms as i64);
        self.credit = (self.credit.saturating_add(earned)).min(1000 * self.bytes_per_second);
        self.credit > 0
    }

    /// Charges for bytes that will be written. A negative number refunds bytes that will not be
    /// written after all.
    pub fn spend(&mut self, bytes: i64) {
        self.credit -= 1000 * bytes;
    }
}
