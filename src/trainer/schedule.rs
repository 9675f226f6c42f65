//! Decides when the next review is due.
//!
//! Reviews come soon after a start or a flush, and when the values that clients write shrink less
//! than before. Each review that changes nothing delays the next review further, until reviews take
//! under 1% of one core.

use std::time::Duration;

use crate::clock::Now;
use crate::compress::{CodecWork, FlushCount};

/// The first review waits until this many bytes of values have been written.
const MIN_INTERVAL_BYTES: u64 = 64 << 10;
/// The pause after a review is a multiple of the review's CPU time. This is the highest multiple.
const MAX_REST_FACTOR: u32 = 128;
/// A review is due after this long even if little has been written, since appends leave values
/// plain.
const MAX_INTERVAL_MS: u64 = 300_000;
/// The gain from compressing writes is measured over windows of this many written bytes.
const WINDOW_BYTES: u64 = 1 << 20;
/// The gain counts as fallen when a window's ratio of stored to plain bytes is more than this many
/// times the ratio of the best window.
const FALL_FACTOR: f64 = 1.15;

/// The conditions for the next review.
pub struct Schedule {
    /// The next review waits until this many bytes have been written since the last review.
    interval_bytes: u64,
    rest_factor: u32,
    last: LastReview,
    window_start: CodecWork,
    /// The lowest ratio of stored to plain bytes of any window since the schedule last started
    /// anew.
    best_share: f64,
    flushes: FlushCount,
}

#[derive(Default)]
struct LastReview {
    offered_bytes: u64,
    uptime_ms: u64,
    cpu_time: Duration,
}

impl Default for Schedule {
    fn default() -> Self {
        Self {
            interval_bytes: MIN_INTERVAL_BYTES,
            rest_factor: 0,
            last: LastReview::default(),
            window_start: CodecWork::default(),
            best_share: 1.0,
            flushes: FlushCount::default(),
        }
    }
}

impl Schedule {
    /// Updates the schedule from the store's counts, and returns whether a review is due.
    pub fn is_due(&mut self, work: CodecWork, flushes: FlushCount, now: Now) -> bool {
        if std::mem::replace(&mut self.flushes, flushes) != flushes {
            self.start_anew(1.0);
        }
        if let window_bytes @ WINDOW_BYTES.. = work.offered_bytes - self.window_start.offered_bytes
        {
            let saved_bytes = work.saved_bytes - self.window_start.saved_bytes;
            let share = 1.0 - saved_bytes as f64 / window_bytes as f64;
            if share > self.best_share * FALL_FACTOR {
                self.start_anew(share);
            }
            (self.best_share, self.window_start) = (self.best_share.min(share), work);
        }
        let waited_ms = now.uptime_ms().saturating_sub(self.last.uptime_ms);
        let has_rested = Duration::from_millis(waited_ms) >= self.last.cpu_time * self.rest_factor;
        let has_news = work.offered_bytes - self.last.offered_bytes >= self.interval_bytes;
        (has_rested && has_news) || waited_ms >= MAX_INTERVAL_MS
    }

    fn start_anew(&mut self, share: f64) {
        (self.interval_bytes, self.best_share) = (MIN_INTERVAL_BYTES, share);
        self.rest_factor = self.rest_factor.min(2);
    }

    /// Records a review that began when the counts were `work`, and doubles the bytes that the next
    /// review waits for, up to `max_interval_bytes`.
    pub fn note_review(
        &mut self,
        work: CodecWork,
        (has_changed, cpu_time): (bool, Duration),
        max_interval_bytes: u64,
        now: Now,
    ) {
        self.interval_bytes = (2 * self.interval_bytes).min(max_interval_bytes);
        self.rest_factor = match has_changed {
            true => 1,
            false => (2 * self.rest_factor).clamp(1, MAX_REST_FACTOR),
        };
        self.last = LastReview {
            offered_bytes: work.offered_bytes,
            uptime_ms: now.uptime_ms(),
            cpu_time,
        };
    }
}
