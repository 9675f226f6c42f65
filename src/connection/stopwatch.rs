//! Times a connection's requests for the latency stats: when they arrived, and what their replies
//! waited for.
//!
//! Replies leave in groups, and a group is timed from its oldest request. While requests queue up
//! in a connection, only two times are kept: the arrival of the oldest bytes, and the next arrival
//! after that.

use crate::stats::{Path, Timer};

/// The timing of one connection.
#[derive(Default)]
pub struct RequestTimer {
    arrival_us: u64,
    path: Path,
    later: Option<Later>,
}

/// Bytes that have arrived while earlier requests were still waiting to run.
struct Later {
    arrival_us: u64,
    /// How many buffered bytes must be used before the bytes of this arrival are reached.
    bytes_ahead: usize,
}

impl RequestTimer {
    /// Notes bytes that arrive when every earlier request has been answered.
    #[inline(always)]
    pub fn restart(&mut self, timer: &Timer) {
        (self.arrival_us, self.path) = (timer.arrival_us(), Path::Memory);
        self.later = None;
    }

    /// Notes that bytes have arrived behind `bytes_ahead` buffered bytes that have yet to run.
    pub fn note_queued(&mut self, timer: &Timer, bytes_ahead: usize) {
        let arrival_us = timer.arrival_us();
        self.later.get_or_insert(Later {
            arrival_us,
            bytes_ahead,
        });
    }

    /// Notes that requests have used `bytes` of the buffered input.
    pub fn note_used(&mut self, bytes: usize) {
        (self.later.iter_mut())
            .for_each(|it| it.bytes_ahead = it.bytes_ahead.saturating_sub(bytes));
    }

    /// Notes that the next replies have waited for flash or for the journal.
    #[inline]
    pub fn note_wait(&mut self, path: Path) {
        self.path = self.path.max(path);
    }

    /// Notes that the replies to `requests` requests are being handed to the driver.
    #[inline(always)]
    pub fn note_replies(&mut self, timer: &mut Timer, requests: usize) {
        timer.note_replies(self.path, self.arrival_us, requests as u64);
        if let Some(later) = self.later.take_if(|it| it.bytes_ahead == 0) {
            (self.arrival_us, self.path) = (later.arrival_us, Path::Memory);
        }
    }
}
