//! Finds the connections that have been quiet for too long.

use std::time::Duration;

use slab::Slab;

use super::limits::BUFFER_STALL_MS;
use crate::connection::Worker;
use crate::net::stream::Stream;
use crate::stats::Counter;
use crate::tls::Tls;

const PATROL_INTERVAL_MS: u64 = 250;
/// If the loop itself has been held up for this long, the next patrol is put off by the same time,
/// so that the loop can first read what has arrived meanwhile.
const HELD_UP_MS: u64 = 1000;

/// Finds the connections that have passed a time limit.
#[derive(Default)]
pub struct Watchdog {
    called_at_ms: u64,
    patrol_at_ms: u64,
}

impl Watchdog {
    /// Returns the streams to close, and counts each in the stat for its reason.
    pub fn patrol<S>(
        &mut self,
        streams: &mut Slab<Stream<S>>,
        worker: &Worker,
        tls: Option<&Tls>,
    ) -> Vec<usize> {
        let (now_ms, budget) = (worker.now.uptime_ms(), &worker.service.budget);
        // If this loop was held up, clients only seem quiet because their bytes have not been read.
        if now_ms > std::mem::replace(&mut self.called_at_ms, now_ms) + HELD_UP_MS {
            self.patrol_at_ms = now_ms + HELD_UP_MS;
        }
        let needed = budget.is_tight() || lacks_flash_buffers(worker)
            || worker.service.network.idle_timeout.is_some()
            // A patrol also notes which clients are still reading, so that the shedder spares them.
            || worker.service.store.transfers().may_be_busy();
        if now_ms < self.patrol_at_ms || !(needed || tls.is_some()) {
            return Vec::new();
        }
        self.patrol_at_ms = now_ms + PATROL_INTERVAL_MS;
        let overdue = |(id, stream): (usize, &mut Stream<S>)| {
            worker
                .counters
                .add(reason_to_close(stream, worker, tls)?, 1);
            Some(id)
        };
        streams
            .iter_mut()
            .filter(|(_, stream)| !stream.is_broken())
            .filter_map(overdue)
            .collect()
    }
}

fn lacks_flash_buffers(worker: &Worker) -> bool {
    worker.reads.as_ref().is_some_and(|reads| !reads.may_lend())
}

fn reason_to_close<S>(
    stream: &mut Stream<S>,
    worker: &Worker,
    tls: Option<&Tls>,
) -> Option<Counter> {
    let (now_ms, budget) = (worker.now.uptime_ms(), &worker.service.budget);
    let waits_for_us = stream.connection().wait().is_for_server() && !stream.is_sending();
    if stream.client_is_reading() || waits_for_us || stream.connection().uncommitted().is_some() {
        stream.excuse_silence(now_ms);
    }
    let quiet_ms = now_ms.saturating_sub(stream.moved_at_ms());
    let exceeds =
        |timeout: Option<Duration>| timeout.is_some_and(|t| u128::from(quiet_ms) > t.as_millis());
    let transfers = worker.service.store.transfers();
    let in_the_way = (budget.is_tight() && stream.buffer_bytes() > 0)
        || (lacks_flash_buffers(worker) && stream.connection().holds_loaded_values())
        || (transfers.blocked_bytes() > transfers.share_bytes()
            && stream.connection().transfer().is_some());
    if stream.is_handshaking() && exceeds(tls.map(|it| it.settings().handshake_timeout)) {
        Some(Counter::ssl_handshake_errors)
    } else if exceeds(worker.service.network.idle_timeout) {
        stream.note_idled_out();
        Some(Counter::idle_kicks)
    } else if in_the_way && quiet_ms > BUFFER_STALL_MS {
        stream.reset_on_close();
        Some(Counter::stalled_kicks)
    } else {
        None
    }
}
