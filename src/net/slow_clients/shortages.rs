//! The reports that the loops exchange while transfers exceed their share of the store, so that the
//! loops agree on which connection has been stalled longest.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use crate::command::Shortage;
use crate::sync::lock;

/// How long a loop's report stays valid. After that, the other loops wait for a new report before
/// they close a connection.
const FRESH_MS: u64 = 100;

/// A handle to the reports of all loops. Each loop has a clone.
#[derive(Clone)]
pub struct Shortages(Arc<Shared>);

struct Shared {
    /// The waker of each loop.
    wakers: Vec<Waker>,
    /// Whether any loop has a request that waits for memory. While none has, the loops need not
    /// lock `board`.
    has_waiters: AtomicBool,
    board: Mutex<Board>,
}

/// The latest report of each loop.
pub struct Board {
    loops: Vec<LoopReport>,
    /// The uptime at which the shortage began, or was last eased by closing a stalled client or by
    /// admitting an upload. Closing a client that is only slow does not count.
    pub eased_at_ms: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct LoopReport {
    /// The largest shortage that a request of the loop waits on.
    wanted: Option<Shortage>,
    /// The uptime at which the loop's next candidate for closing last moved a byte.
    stalled_since_ms: Option<u64>,
    /// The memory of the connections that the loop has chosen to close. The loop reports again only
    /// after that memory has been released.
    closing_bytes: usize,
    looked_at_ms: Option<u64>,
}

impl Shortages {
    /// Creates empty reports for the loops that these `wakers` wake.
    pub fn new(wakers: Vec<Waker>) -> Self {
        Self(Arc::new(Shared {
            has_waiters: AtomicBool::new(false),
            board: Mutex::new(Board {
                loops: vec![LoopReport::default(); wakers.len()],
                eased_at_ms: None,
            }),
            wakers,
        }))
    }

    /// Wakes every loop, so that each checks its connections and reports.
    pub fn wake_loops(&self) {
        self.0.wakers.iter().for_each(Waker::wake_by_ref);
    }

    /// Locks the reports.
    pub fn board(&self) -> MutexGuard<'_, Board> {
        lock(&self.0.board)
    }

    /// Whether a request on any loop waits for memory.
    #[inline]
    pub fn has_waiters(&self) -> bool {
        self.0.has_waiters.load(Relaxed)
    }

    /// Records the largest shortage that a request of the loop `thread` waits on, and returns the
    /// largest shortage of all loops.
    pub fn exchange_wanted(&self, thread: usize, wanted: Option<Shortage>) -> Option<Shortage> {
        let mut board = self.board();
        board.loops[thread].wanted = wanted;
        let most = board.loops.iter().filter_map(|report| report.wanted).max();
        self.0.has_waiters.store(most.is_some(), Relaxed);
        most
    }
}

impl Board {
    /// Records when the loop's longest stalled connection last moved a byte, and how much memory
    /// the loop is about to release by closing others. `since_ms` is `None` if the loop has no
    /// further stalled connection.
    pub fn report(
        &mut self,
        thread: usize,
        since_ms: Option<u64>,
        closing_bytes: usize,
        now_ms: u64,
    ) {
        let report = &mut self.loops[thread];
        (report.stalled_since_ms, report.looked_at_ms) = (since_ms, Some(now_ms));
        report.closing_bytes = closing_bytes;
    }

    /// Returns the memory that the other loops are about to release. It still counts as in
    /// transfer, but no further connection needs to be closed for it.
    pub fn closing_bytes_elsewhere(&self, thread: usize) -> usize {
        let all: usize = self.loops.iter().map(|report| report.closing_bytes).sum();
        all - self.loops[thread].closing_bytes
    }

    /// Whether a connection that has been stalled from `since_ms` is the longest stalled of all
    /// loops. Returns false if another loop has no fresh report.
    pub fn is_longest_stall(&self, thread: usize, since_ms: u64, now_ms: u64) -> bool {
        let mut others = self
            .loops
            .iter()
            .enumerate()
            .filter(|&(it, _)| it != thread);
        others.all(|(other, report)| {
            report
                .looked_at_ms
                .is_some_and(|at_ms| now_ms <= at_ms + FRESH_MS)
                && (report.stalled_since_ms)
                    .is_none_or(|theirs| (since_ms, thread) < (theirs, other))
        })
    }

    /// Notes that transfers are within their share again, and marks all reports as outdated.
    pub fn end_shortage(&mut self) {
        self.eased_at_ms = None;
        for report in &mut self.loops {
            (report.closing_bytes, report.looked_at_ms) = (0, None);
        }
    }
}
