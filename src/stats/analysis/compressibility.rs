//! The lines of `stats sizing` that say what `--compress` would gain.
//!
//! An estimate trains dictionaries, which takes far too long for an event loop. So a client only
//! orders the estimate here, and another thread takes the order and delivers the result.

use std::sync::{Mutex, OnceLock};
use std::thread::Thread;

use super::figure::Answer;
use crate::clock::Now;
use crate::stats::stat::StatValue;
use crate::sync::lock;

/// An estimate is reused for this many times as long as it took, so constant asking costs 2% of one
/// core.
const REUSE_FACTOR: u64 = 50;
const MIN_REUSE_MS: u64 = 1000;
const MAX_REUSE_MS: u64 = 60_000;
/// A request waits for an estimate until this long after the order, and is then answered without
/// the estimate.
const MAX_WAIT_MS: u64 = 2000;

/// What `--compress` would make of the values that are in memory.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct CompressionEstimate {
    pub sampled_values: usize,
    /// The plain bytes of all values divided by their stored bytes, or `None` if the values are too
    /// few to tell.
    pub ratio: Option<f64>,
}

struct Order {
    placed_at_ms: u64,
    is_taken: bool,
}

#[derive(Default)]
struct OrderBook {
    open: Option<Order>,
    /// The last estimate, and the uptime at which it was delivered.
    delivered: Option<(CompressionEstimate, u64)>,
    reused_until_ms: u64,
}

/// The last estimate, and the order for the next estimate.
#[derive(Default)]
pub struct Compressibility {
    book: Mutex<OrderBook>,
    estimator: OnceLock<Thread>,
}

impl Compressibility {
    /// Names the thread that is unparked to take an order. Until then, no order is placed.
    pub fn set_estimator(&self, thread: Thread) {
        self.estimator.get_or_init(|| thread);
    }

    /// Orders an estimate, unless a recent estimate exists or an order is open.
    pub fn order(&self, now: Now) {
        let mut book = lock(&self.book);
        if let Some(estimator) = self.estimator.get()
            && book.open.is_none()
            && now.uptime_ms() >= book.reused_until_ms
        {
            book.open = Some(Order {
                placed_at_ms: now.uptime_ms(),
                is_taken: false,
            });
            estimator.unpark();
        }
    }

    /// Whether an estimate has been ordered so recently that a request should wait for the result.
    pub fn is_worth_awaiting(&self, now: Now) -> bool {
        (lock(&self.book).open.as_ref())
            .is_some_and(|order| now.uptime_ms() < order.placed_at_ms + MAX_WAIT_MS)
    }

    /// Returns true once for each order. The caller must then see to it that [`Self::deliver`] is
    /// called.
    pub fn take_order(&self) -> bool {
        (lock(&self.book).open.as_mut())
            .is_some_and(|order| !std::mem::replace(&mut order.is_taken, true))
    }

    /// Closes the open order with its result.
    pub fn deliver(&self, estimate: CompressionEstimate, now: Now) {
        let (mut book, now_ms) = (lock(&self.book), now.uptime_ms());
        let taken_ms = (book.open.take()).map_or(0, |it| now_ms.saturating_sub(it.placed_at_ms));
        book.reused_until_ms = now_ms + (REUSE_FACTOR * taken_ms).clamp(MIN_REUSE_MS, MAX_REUSE_MS);
        book.delivered = Some((estimate, now_ms));
    }

    /// Adds the lines of the last estimate to `answer`, if there has been an estimate.
    #[rustfmt::skip]
    pub(super) fn add_lines(&self, answer: &mut Answer, now: Now) {
        let Some((estimate, delivered_at_ms)) = lock(&self.book).delivered else {
            return;
        };
        let age_seconds = now.uptime_ms().saturating_sub(delivered_at_ms) / 1000;
        answer.level("compress_age_seconds", age_seconds, "Time since the gain of --compress was estimated.");
        answer.level("compress_sampled_values", estimate.sampled_values as u64, "The values that the gain of --compress is estimated from.");
        if let Some(ratio) = estimate.ratio {
            let help = "Estimated plain bytes for each stored byte with --compress, of all values in memory.";
            answer.add("compress_ratio", StatValue::Factor(ratio), help);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ESTIMATE: CompressionEstimate = CompressionEstimate {
        sampled_values: 100,
        ratio: Some(2.0),
    };

    fn at(ms: u64) -> Now {
        Now::new(ms, 0)
    }

    fn with_estimator() -> Compressibility {
        let compressibility = Compressibility::default();
        compressibility.set_estimator(std::thread::current());
        compressibility
    }

    #[test]
    fn many_requests_share_one_estimate_for_fifty_times_as_long_as_it_took() {
        let compressibility = with_estimator();
        let starts_work = |ms| {
            compressibility.order(at(ms));
            compressibility.take_order()
        };
        assert_eq!([0, 1, 99].map(starts_work), [true, false, false]);
        compressibility.deliver(ESTIMATE, at(100));
        assert!(!compressibility.is_worth_awaiting(at(100)));
        assert_eq!([100, 5099, 5100].map(starts_work), [false, false, true]);
    }

    #[test]
    fn a_request_waits_no_longer_than_two_seconds() {
        let compressibility = with_estimator();
        let waits = |ms| {
            compressibility.order(at(ms));
            compressibility.is_worth_awaiting(at(ms))
        };
        assert_eq!([500, 2499, 2500].map(waits), [true, true, false]);
    }
}
