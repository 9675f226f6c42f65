//! What a loop does with its connections while the process hands over to a new process.
//!
//! First the loop *winds down*. It stops accepting, and gives the connections that cannot move,
//! such as TLS connections, a short time to finish their requests. Then the loop *halts*. It runs
//! no more requests, and gives up each connection as soon as that connection's replies are sent. A
//! plain connection moves to the new process, and any other connection is closed.
//!
//! `EventLoop::depart` drives these phases.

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

/// The longest time for the wind-down. It is short because other loops may have halted already, and
/// their clients wait meanwhile.
const WIND_DOWN_MS: u64 = 40;
/// How long clients have to read their last replies, from the start of the hand-over. After that,
/// the unsent replies of a plain connection are copied to the new process, and those of any other
/// connection are lost.
const LAST_REPLIES_MS: u64 = 1000;

/// The state of a loop that is giving up its connections.
pub struct LoopHandover {
    /// The channel to the thread that sends connections to the new process.
    exit: Sender<Migrant>,
    began_at_ms: u64,
    /// How many more bytes of unsent replies may be copied to the new process. The limit is needed
    /// because many stalled readers can share one large value, and a copy for each would not fit in
    /// memory.
    allowance_bytes: usize,
    /// The sockets of closed connections whose last replies are still in the kernel. They are kept
    /// open, because closing a socket that has unread input would drop those replies.
    lingering: Vec<Arc<Peer>>,
}

impl LoopHandover {
    /// Begins a loop's hand-over. The connections that move will be sent to `exit`.
    pub fn new(exit: Sender<Migrant>, worker: &Worker) -> Self {
        let threads = worker.service.store.options().threads;
        Self {
            exit,
            began_at_ms: worker.now.uptime_ms(),
            allowance_bytes: worker.service.budget.limit_bytes() / threads,
            lingering: Vec::new(),
        }
    }

    /// Ends the input of each TLS stream that is between two requests, so that the stream answers
    /// what it has received and closes. Returns whether the wind-down should go on.
    pub fn wind_down<S>(&self, streams: &Slab<Stream<S>>, now: Now) -> bool {
        let mut is_busy = false;
        for (_, stream) in streams {
            if stream.is_broken() || stream.connection().wait().is_final() {
                continue;
            }
            if stream.is_encrypted() && stream.is_between_requests() {
                // If the shutdown fails, the client has gone, and the input has ended anyway.
                let _ = stream.socket().shutdown(Shutdown::Read);
            }
            is_busy |= stream.is_encrypted() || stream.connection().needs_time();
        }
        is_busy && self.has_time(now)
    }

    /// Whether the time for the wind-down has not run out yet.
    pub fn has_time(&self, now: Now) -> bool {
        now.uptime_ms() < self.began_at_ms + WIND_DOWN_MS
    }

    /// Whether the time for clients to read their last replies has run out.
    pub fn is_overdue(&self, now: Now) -> bool {
        now.uptime_ms() >= self.began_at_ms + LAST_REPLIES_MS
    }

    /// Disposes of a stream that the driver has finished with, just before the stream is closed.
    ///
    /// A suspended connection is exported and sent to the new process, or is reset if its unsent
    /// replies exceed the allowance. The socket of any other connection lingers if the kernel still
    /// has replies for the client.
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

    /// Queues a connection for the new process. If the hand-over has failed, the connection is
    /// closed.
    pub fn send(&self, migrant: Migrant) {
        let _ = self.exit.send(migrant);
    }

    /// Closes the lingering sockets whose replies have reached the client. Returns whether the loop
    /// must keep waiting for other lingering sockets.
    pub fn linger(&mut self, now: Now) -> bool {
        self.lingering.retain(|peer| has_replies_in_kernel(peer));
        !self.lingering.is_empty() && !self.is_overdue(now)
    }
}

fn has_replies_in_kernel(peer: &Peer) -> bool {
    sys::unsent_bytes(peer.socket.as_fd()) > 0
}
