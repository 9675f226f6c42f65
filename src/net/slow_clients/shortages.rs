//! What the loops tell each other while the share of transfers is short, so that they agree on
//! which connection has been stalled longest.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Waker;

use crate::command::Shortage;
use crate::sync::lock;

/// A loop that has not reported for so long has yet to look at its connections.
const FRESH_MS: u64 = 100;

/// What the loops tell each other while requests wait for memory. Each loop has a clone.
#[derive(Clone)]
pub struct Shortages(Arc<Shared>);

struct Shared {
    /// By loop.
    wakers: Vec<Waker>,
    /// Spares the lock while no request waits.
    has_waiters: AtomicBool,
    board: Mutex<Board>,
}

/// What each loop has reported.
pub struct Board {
    loops: Vec<LoopReport>,
    /// When the shortage began, or last eased without the closing of a healthy client.
    pub eased_at_ms: Option<u64>,
}

#[derive(Clone, Copy, Default)]
struct LoopReport {
    /// The most that one of its requests waits for.
    wanted: Option<Shortage>,
    /// When a byte last moved for the quietest of its clients that hold memory.
    stalled_since_ms: Option<u64>,
    looked_at_ms: Option<u64>,
}

impl Shortages {
    /// For the loops that these `wakers` wake.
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

    /// Has every loop look at its connections and report.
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

    /// Notes the most that a request of this loop waits for, and returns the most of all loops.
    pub fn exchange_wanted(&self, thread: usize, wanted: Option<Shortage>) -> Option<Shortage> {
        let mut board = self.board();
        board.loops[thread].wanted = wanted;
        let most = board.loops.iter().filter_map(|report| report.wanted).max();
        self.0.has_waiters.store(most.is_some(), Relaxed);
        most
    }
}

impl Board {
    /// Reports since when the loop's longest stalled connection has stood still, if it has one.
    pub fn report_stall(&mut self, thread: usize, since_ms: Option<u64>, now_ms: u64) {
        let report = &mut self.loops[thread];
        (report.stalled_since_ms, report.looked_at_ms) = (since_ms, Some(now_ms));
    }

    /// Whether no other loop has a client that has been stalled for longer, or has yet to say.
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

    /// Says that no request waits any longer.
    pub fn end_shortage(&mut self) {
        self.eased_at_ms = None;
        self.loops.iter_mut().for_each(|it| it.looked_at_ms = None);
    }
}
