//! UDP, which both drivers serve with plain system calls once the socket is readable.

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};

use socket2::Socket;

use crate::connection::{Worker, serve_datagram};
use crate::persist::{Commit, Committer, Span};
use crate::protocol::{Dialect, udp};

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// Requests served before the connections have their turn. The socket then stays readable.
const DATAGRAMS_PER_TURN: usize = 32;
/// The replies that may wait for the journal. One more is dropped, as by a full network.
const MAX_HELD_BYTES: usize = 4 << 20;

/// A reply that waits for its writes to be committed.
struct Held {
    span: Span,
    socket: usize,
    client: SocketAddr,
    id: [u8; 2],
    reply: Vec<u8>,
}

impl Held {
    fn bytes(&self) -> usize {
        size_of::<Self>() + self.reply.len()
    }
}

#[derive(Default)]
pub struct Datagrams {
    /// With the number of their endpoint.
    sockets: Vec<(usize, UdpSocket)>,
    request: Vec<u8>,
    reply: Vec<u8>,
    datagram: Vec<u8>,
    /// In the order of their spans.
    held: VecDeque<Held>,
    held_bytes: usize,
}

impl Datagrams {
    pub fn add(&mut self, endpoint: usize, socket: &Socket) -> io::Result<()> {
        self.sockets.push((endpoint, socket.try_clone()?.into()));
        Ok(())
    }

    pub fn serve(&mut self, endpoint: usize, dialect: Dialect, worker: &mut Worker) {
        let Some(number) = self
            .sockets
            .iter()
            .position(|(number, _)| *number == endpoint)
        else {
            return;
        };
        let socket = &self.sockets[number].1;
        self.request.resize(MAX_REQUEST_BYTES, 0);
        for _ in 0..DATAGRAMS_PER_TURN {
            let Ok((len, client)) = socket.recv_from(&mut self.request) else {
                return;
            };
            let Some((id, payload)) = udp::parse(&self.request[..len]) else {
                continue;
            };
            match serve_datagram(worker, dialect, payload, &mut self.reply) {
                None => send(socket, client, id, &self.reply, &mut self.datagram),
                Some(_) if self.reply.is_empty() || self.held_bytes > MAX_HELD_BYTES => {}
                Some(span) => {
                    let held = Held {
                        span,
                        socket: number,
                        client,
                        id,
                        reply: self.reply.clone(),
                    };
                    self.held_bytes += held.bytes();
                    self.held.push_back(held);
                }
            }
        }
    }

    /// Sends the replies whose writes are committed, and drops those whose writes are lost.
    pub fn release(&mut self, committer: &mut Committer) {
        while let Some(held) = self.held.front() {
            match committer.status(held.span) {
                Commit::Pending => return,
                Commit::Done => send(
                    &self.sockets[held.socket].1,
                    held.client,
                    held.id,
                    &held.reply,
                    &mut self.datagram,
                ),
                Commit::Lost => {}
            }
            self.held_bytes -= held.bytes();
            self.held.pop_front();
        }
    }
}

fn send(socket: &UdpSocket, client: SocketAddr, id: [u8; 2], reply: &[u8], datagram: &mut Vec<u8>) {
    for (header, payload) in udp::frames(id, reply) {
        datagram.clear();
        datagram.extend(header.iter().chain(payload));
        // With one datagram lost, the rest of the reply is of no use.
        if socket.send_to(datagram, client).is_err() {
            break;
        }
    }
}
