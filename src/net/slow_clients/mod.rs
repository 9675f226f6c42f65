//! The policy on slow clients: which connections are closed for being too slow, and when.
//!
//! A client may be as slow as it likes while it holds nothing that other clients need. A *holder*
//! is a connection that holds store memory for a large value in transfer. Three rules close
//! connections:
//!
//! - While large values in transfer exceed their share of the store, the `shedder` closes the
//!   holder that has been stalled longest. The loops compare their holders through `shortages`.
//! - While buffers are scarce, the `watchdog` closes every stalled connection that holds buffers.
//!   It also closes stalled holders while pinned values block more than their share of the store's
//!   pages.
//! - The `watchdog` also enforces the operator's timeouts for idle clients and TLS handshakes.
//!
//! The time limits are in `limits`. A stream only records when its bytes last moved, and the loop
//! only closes the streams that [`SlowClients`] names.

mod limits;
mod shedder;
mod shortages;
mod watchdog;

use slab::Slab;

use self::shedder::Shedder;
pub use self::shortages::Shortages;
use self::watchdog::Watchdog;
use super::log_limiter::LogLimiter;
use super::stream::Stream;
use crate::connection::Worker;
use crate::stats::Counter;
use crate::tls::Tls;

/// One loop's part of the policy.
pub struct SlowClients {
    shedder: Shedder,
    watchdog: Watchdog,
    warnings: LogLimiter,
}

impl SlowClients {
    /// Creates the policy for the loop `thread`, which shares `shortages` with the other loops.
    pub fn new(shortages: Shortages, thread: usize) -> Self {
        Self {
            shedder: Shedder::new(shortages, thread),
            watchdog: Watchdog::default(),
            warnings: LogLimiter::default(),
        }
    }

    /// Whether transfers exceed their share, so that the loop should call [`Self::shed`] again soon.
    pub fn is_short(&self) -> bool {
        self.shedder.is_short()
    }

    /// Returns the streams to close because they hold store memory that other clients need.
    /// `parked` lists the loop's waiting streams, oldest first.
    #[inline]
    pub fn shed<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        parked: &[usize],
        worker: &mut Worker,
    ) -> Vec<usize> {
        let victims = self.shedder.shed(streams, parked, worker);
        for &id in &victims {
            self.report_shed(&streams[id], worker);
        }
        victims
    }

    /// Returns the streams to close because they have been quiet for too long.
    pub fn patrol<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        worker: &Worker,
        tls: Option<&Tls>,
    ) -> Vec<usize> {
        self.watchdog.patrol(streams, worker, tls)
    }

    #[cold]
    fn report_shed<S>(&mut self, stream: &Stream<S>, worker: &Worker) {
        if self.warnings.allows(worker.now) {
            log::warn!(
                "closing {}, which has moved no byte for {} ms: large values in transfer have used up their share of {} MB",
                stream.peer(),
                worker.now.uptime_ms().saturating_sub(stream.moved_at_ms()),
                worker.service.store.transfers().share_bytes() >> 20,
            );
        }
        worker.counters.add(Counter::stalled_kicks, 1);
        stream.reset_on_close();
    }
}
