//! The state that all connections of one thread share.

use std::sync::Arc;

use super::buffers::BufferPool;
use crate::clock::Now;
use crate::command::{Service, SpareUploads};
use crate::flash::Reads;
use crate::stats::{Sampler, ThreadCounters, Timer};

/// How often small changes are reported to the buffer budget, so that the budget is exact once a
/// thread is idle.
const REPORT_INTERVAL_MS: u64 = 128;

/// The state that all connections of one thread share: the time, counters and spare buffers.
pub struct Worker {
    pub service: Arc<Service>,
    pub counters: Arc<ThreadCounters>,
    pub now: Now,
    pub(super) thread: usize,
    /// The number of the loop's current turn. A connection gets a new allowance of requests when
    /// the number changes.
    pub(super) turn: u32,
    /// A batch of the change log that had been committed when the turn began.
    pub(super) log_batch: u64,
    pub(super) sampler: Sampler,
    pub timer: Timer,
    /// Whether the server has a journal. Without one, the replies to writes wait only for the
    /// replicas' backlog, which is in memory.
    pub(super) has_journal: bool,
    pub buffers: BufferPool,
    /// The loop's reads from flash. `None` without a flash tier.
    pub reads: Option<Reads>,
    pub(super) spare_uploads: SpareUploads,
    /// The change in this thread's buffers that has not been reported to the budget.
    unreported_bytes: isize,
    /// The size at which `unreported_bytes` is reported at once.
    report_step_bytes: usize,
}

impl Worker {
    /// Creates the worker of the loop with the number `thread`.
    pub fn new(service: Arc<Service>, thread: usize, now: Now) -> Self {
        Self {
            counters: service.counters.of_thread(thread),
            sampler: Sampler::new(service.hot_keys.as_ref(), thread),
            timer: service.analysis.latency.timer(thread),
            has_journal: service.persistence.status().journal.is_some(),
            buffers: BufferPool::new(service.store.options().threads),
            reads: (service.flash.clone())
                .map(|it| Reads::new(it, service.store.options().threads)),
            spare_uploads: SpareUploads::default(),
            report_step_bytes: service.budget.step_bytes(service.store.options().threads),
            service,
            now,
            thread,
            turn: 0,
            log_batch: 0,
            unreported_bytes: 0,
        }
    }

    /// Starts a turn of the loop, in which every request sees the time `now`. `uptime_us` is the
    /// same moment in microseconds, for the latency stats.
    pub fn begin_turn(&mut self, now: Now, uptime_us: u64) {
        self.timer.begin_turn(uptime_us);
        if now.uptime_ms() / REPORT_INTERVAL_MS != self.now.uptime_ms() / REPORT_INTERVAL_MS {
            self.report_buffers();
        }
        self.now = now;
        self.log_batch = self.service.persistence.log().start();
        self.sampler.follow_load(now);
        self.turn = self.turn.wrapping_add(1);
    }

    /// Records that a holder of buffers now has `bytes`. `counted` is the holder's previous figure,
    /// which this updates. The difference goes to the buffer budget.
    #[inline]
    pub fn recount(&mut self, counted: &mut usize, bytes: usize) {
        self.unreported_bytes += bytes as isize - std::mem::replace(counted, bytes) as isize;
        if self.unreported_bytes.unsigned_abs() >= self.report_step_bytes {
            self.report_buffers();
        }
    }

    fn report_buffers(&mut self) {
        let growth_bytes = std::mem::take(&mut self.unreported_bytes);
        self.service.budget.add(growth_bytes);
    }
}
