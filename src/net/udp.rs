//! UDP, which both drivers serve with plain system calls once the socket is readable.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use slab::Slab;
use socket2::Socket;

use super::outbox::{DatagramReply, MAX_WAITING_BYTES, Outbox, Sender};
use crate::connection::{DatagramExchange, Served, Worker};
use crate::persist::{BatchRange, Commit, Committer};
use crate::protocol::{Dialect, udp};
use crate::stats::Counter;

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// The most datagrams served from a socket in one turn, so that connections get their turn too. Any
/// further datagrams keep the socket readable for the next turn.
const DATAGRAMS_PER_TURN: usize = 32;

/// The most requests that may wait for the flash tier or for a fill's source. A further request is
/// dropped, as a congested network would drop it.
const MAX_WAITING_REQUESTS: usize = 256;

/// A request that has begun, and its reply so far.
struct UdpRequest {
    exchange: DatagramExchange,
    socket: usize,
    client: SocketAddr,
    id: [u8; 2],
    reply: Vec<u8>,
}

/// A reply that waits for its writes to be committed.
struct Held {
    span: BatchRange,
    reply: DatagramReply,
}

/// One loop's UDP sockets.
#[derive(Default)]
pub struct Datagrams {
    /// The sockets, each with the number of its listener.
    sockets: Vec<(usize, UdpSocket)>,
    request: Vec<u8>,
    reply: Vec<u8>,
    /// The requests that wait for the flash tier or for a fill's source. Their connection ids count
    /// down from `usize::MAX`, so that they cannot clash with the ids of streams.
    waiting: Slab<UdpRequest>,
    /// The replies that wait for a commit, in the order of their ranges of batches.
    held: VecDeque<Held>,
    held_bytes: usize,
    outbox: Outbox,
}

impl Datagrams {
    /// Adds a socket to serve.
    pub fn add(&mut self, listener: usize, socket: &Socket) -> io::Result<()> {
        self.sockets.push((listener, socket.try_clone()?.into()));
        Ok(())
    }

    /// Answers the requests that have arrived at the listener.
    pub fn serve(&mut self, listener: usize, dialect: Dialect, worker: &mut Worker) {
        let Some(socket) = self.sockets.iter().position(|(it, _)| *it == listener) else {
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
            let number = usize::MAX - self.waiting.vacant_key();
            let mut request = UdpRequest {
                exchange: DatagramExchange::begin(
                    worker,
                    dialect,
                    (number, client.into()),
                    payload,
                ),
                socket,
                client,
                id,
                reply: std::mem::take(&mut self.reply),
            };
            request.reply.clear();
            match request.exchange.advance(worker, &mut request.reply) {
                Served::Done(span) => self.answer(request, span, worker),
                Served::Waiting if self.waiting.len() < MAX_WAITING_REQUESTS => {
                    request.reply.shrink_to_fit();
                    self.waiting.insert(request);
                }
                Served::Waiting => abandon(request, worker),
            }
        }
    }

    /// Whether any request waits for the flash tier or a source.
    #[inline]
    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Retries the waiting requests. Once their partial replies add up to more than
    /// `MAX_WAITING_BYTES`, any further request that must still wait is dropped.
    pub fn resume(&mut self, worker: &mut Worker) {
        let mut bytes = 0;
        for key in Vec::from_iter(self.waiting.iter().map(|(key, _)| key)) {
            let request = &mut self.waiting[key];
            let served = request.exchange.advance(worker, &mut request.reply);
            bytes += request.reply.len();
            match served {
                Served::Done(span) => {
                    let request = self.waiting.remove(key);
                    self.answer(request, span, worker);
                }
                Served::Waiting if bytes > MAX_WAITING_BYTES => {
                    abandon(self.waiting.remove(key), worker)
                }
                Served::Waiting => {}
            }
        }
    }

    /// Drops all waiting requests without a reply. A loop calls this when it stops.
    pub fn abandon_waiting(&mut self, worker: &mut Worker) {
        self.waiting.drain().for_each(|it| abandon(it, worker));
    }

    fn answer(&mut self, request: UdpRequest, span: Option<BatchRange>, worker: &Worker) {
        let reply = DatagramReply::new(request.socket, request.client, request.id, request.reply);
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

fn abandon(request: UdpRequest, worker: &mut Worker) {
    worker.counters.add(Counter::udp_replies_dropped, 1);
    request.exchange.abandon(worker);
}

fn sender(sockets: &[(usize, UdpSocket)]) -> impl Sender {
    |socket: usize, datagram: &[u8], client| sockets[socket].1.send_to(datagram, client).map(drop)
}
