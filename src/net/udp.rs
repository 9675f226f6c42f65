//! UDP, which both drivers serve with plain system calls once the socket is readable.

use std::collections::VecDeque;
use std::io;
use std::net::UdpSocket;

use socket2::Socket;

use super::outbox::{MAX_WAITING_BYTES, Outbox, Reply, Sender};
use crate::connection::{Worker, serve_datagram};
use crate::persist::{Commit, Committer, Span};
use crate::protocol::{Dialect, udp};
use crate::stats::Counter;

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// Requests served before the connections have their turn. The socket then stays readable.
const DATAGRAMS_PER_TURN: usize = 32;

/// A reply that waits for its writes to be committed.
struct Held {
    span: Span,
    reply: Reply,
}

/// One loop's UDP sockets.
#[derive(Default)]
pub struct Datagrams {
    /// With the number of their endpoint.
    sockets: Vec<(usize, UdpSocket)>,
    request: Vec<u8>,
    reply: Vec<u8>,
    /// In the order of their spans.
    held: VecDeque<Held>,
    held_bytes: usize,
    outbox: Outbox,
}

impl Datagrams {
    /// Serves this socket too.
    pub fn add(&mut self, endpoint: usize, socket: &Socket) -> io::Result<()> {
        self.sockets.push((endpoint, socket.try_clone()?.into()));
        Ok(())
    }

    /// Answers the requests that have arrived at the endpoint.
    pub fn serve(&mut self, endpoint: usize, dialect: Dialect, worker: &mut Worker) {
        let Some(socket) = self.sockets.iter().position(|(it, _)| *it == endpoint) else {
            return;
        };
        self.request.resize(MAX_REQUEST_BYTES, 0);
        for _ in 0..DATAGRAMS_PER_TURN {
            let Ok((len, client)) = self.sockets[socket].1.recv_from(&mut self.request) else {
                return;
            };
            let Some((id, payload)) = udp::parse(&self.request[..len]) else {
                continue;
            };
            let span = serve_datagram(worker, dialect, payload, &mut self.reply);
            let reply = Reply::new(socket, client, id, std::mem::take(&mut self.reply));
            match span {
                None => self.reply = self.outbox.send(reply, sender(&self.sockets)),
                Some(_) if self.held_bytes > MAX_WAITING_BYTES => {
                    worker.counters.add(Counter::udp_replies_dropped, 1);
                }
                Some(span) => {
                    self.held_bytes += reply.bytes();
                    self.held.push_back(Held { span, reply });
                }
            }
        }
    }

    /// Sends the replies whose writes are committed, and drops those whose writes are lost.
    pub fn release(&mut self, committer: &mut Committer) {
        while let Some(status) = self.held.front().map(|held| committer.status(held.span))
            && status != Commit::Pending
            && let Some(Held { reply, .. }) = self.held.pop_front()
        {
            self.held_bytes -= reply.bytes();
            if status == Commit::Done {
                self.outbox.send(reply, sender(&self.sockets));
            }
        }
    }

    /// Whether replies wait for room in a socket, so that [`Self::flush`] should be called soon.
    #[inline]
    pub fn is_backed_up(&self) -> bool {
        !self.outbox.is_empty()
    }

    /// Sends what the sockets now have room for.
    #[inline]
    pub fn flush(&mut self, worker: &Worker) {
        if !self.sockets.is_empty() {
            self.outbox.flush(sender(&self.sockets));
            (worker.counters).add(Counter::udp_replies_dropped, self.outbox.take_dropped());
        }
    }
}

fn sender(sockets: &[(usize, UdpSocket)]) -> impl Sender {
    |socket: usize, datagram: &[u8], client| sockets[socket].1.send_to(datagram, client).map(drop)
}
