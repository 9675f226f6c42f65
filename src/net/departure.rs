//! One loop's connections while the process hands over to a new one.
//!
//! First the loop *winds down*: it accepts nothing, and lets each connection that cannot move finish
//! its requests. Then it *halts*: no request runs any more, and each connection leaves as soon as its
//! replies are sent. A plain connection leaves for the new process, and any other is closed.

use std::net::Shutdown;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::mpsc::Sender;

use slab::Slab;

use super::stream::Stream;
use super::sys;
use super::transit::Migrant;
use crate::clock::Now;
use crate::connection::{Wait, Worker};
use crate::stats::Peer;

/// The longest wind-down. Other loops may have halted already, so their clients wait meanwhile.
const WIND_DOWN_MS: u64 = 40;
/// How long after the start a client may take to read its last replies. After that, a plain connection
/// takes a copy of them along, and any other connection loses them.
const LAST_REPLIES_MS: u64 = 1000;

/// The state of a loop that is giving up its connections.
pub struct LoopHandover {
    exit: Sender<Migrant>,
    began_at_ms: u64,
    /// How many more bytes of unsent replies may be copied. Many stalled readers can share one large
    /// value, and their copies would not fit in memory.
    allowance_bytes: usize,
    /// Ended connections whose last replies are still in the kernel. Closing a socket that has unread
    /// input would drop those replies.
    lingering: Vec<Arc<Peer>>,
}

impl LoopHandover {
    /// Sends the connections that move to `exit`.
    pub fn new(exit: Sender<Migrant>, worker: &Worker) -> Self {
        let threads = worker.service.store.options().threads;
        Self {
            exit,
            began_at_ms: worker.now.uptime_ms(),
            allowance_bytes: worker.service.budget.limit_bytes() / threads,
            lingering: Vec::new(),
        }
    }

    /// Ends the input of each TLS stream that is between two requests, so that the stream answers what
    /// it has received and closes. Returns whether the wind-down should go on.
    pub fn wind_down<S>(&self, streams: &Slab<Stream<S>>, now: Now) -> bool {
        let mut is_busy = false;
        for (_, stream) in streams {
            if stream.is_broken() || stream.connection().wait().is_final() {
                continue;
            }
            if stream.is_encrypted() && stream.is_between_requests() {
                // If this fails, the client has gone, which ends the input too.
                let _ = stream.socket().shutdown(Shutdown::Read);
            }
            is_busy |= stream.is_encrypted() || stream.connection().needs_time();
        }
        is_busy && self.has_time(now)
    }

    /// Whether the wind-down may go on for longer.
    pub fn has_time(&self, now: Now) -> bool {
        now.uptime_ms() < self.began_at_ms + WIND_DOWN_MS
    }

    /// Whether clients have had their time to read their last replies.
    pub fn is_overdue(&self, now: Now) -> bool {
        now.uptime_ms() >= self.began_at_ms + LAST_REPLIES_MS
    }

    /// Takes a stream that the driver has finished with, just before the stream is closed.
    pub fn release<S>(&mut self, stream: &Stream<S>, worker: &Worker) {
        let (peer, connection) = (Arc::clone(stream.peer()), stream.connection());
        if connection.wait() != Wait::Successor {
            return self
                .lingering
                .extend(Some(peer).filter(|it| has_replies_in_kernel(it)));
        }
        let Some(allowance_bytes) = self.allowance_bytes.checked_sub(connection.unsent_len())
        else {
            log::warn!(
                "closing {peer}, which has stalled with more replies than can be handed over"
            );
            return stream.reset_on_close();
        };
        self.allowance_bytes = allowance_bytes;
        let suspended = Some(connection.export(&worker.service));
        self.send(Migrant { peer, suspended });
    }

    /// Sends a connection to the next process. If the hand-over has failed, the connection closes.
    pub fn send(&self, migrant: Migrant) {
        let _ = self.exit.send(migrant);
    }

    /// Closes the ended connections whose replies have arrived. Returns whether any others are left.
    pub fn linger(&mut self, now: Now) -> bool {
        self.lingering.retain(|peer| has_replies_in_kernel(peer));
        !self.lingering.is_empty() && !self.is_overdue(now)
    }
}

fn has_replies_in_kernel(peer: &Peer) -> bool {
    sys::unsent_bytes(peer.socket.as_fd()) > 0
}
