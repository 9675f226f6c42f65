//! UDP, which both drivers serve with plain system calls once the socket is readable.

use std::io;
use std::net::UdpSocket;

use socket2::Socket;

use crate::connection::{Worker, serve_datagram};
use crate::protocol::{Dialect, udp};

const MAX_REQUEST_BYTES: usize = 64 << 10;
/// Requests served before the connections have their turn. The socket then stays readable.
const DATAGRAMS_PER_TURN: usize = 32;

#[derive(Default)]
pub struct Datagrams {
    /// With the number of their endpoint.
    sockets: Vec<(usize, UdpSocket)>,
    request: Vec<u8>,
    reply: Vec<u8>,
    datagram: Vec<u8>,
}

impl Datagrams {
    pub fn add(&mut self, endpoint: usize, socket: &Socket) -> io::Result<()> {
        self.sockets.push((endpoint, socket.try_clone()?.into()));
        Ok(())
    }

    /// False if the store could not commit what this thread has written.
    pub fn serve(&mut self, endpoint: usize, dialect: Dialect, worker: &mut Worker) -> bool {
        let Some((_, socket)) = self.sockets.iter().find(|(number, _)| *number == endpoint) else {
            return true;
        };
        self.request.resize(MAX_REQUEST_BYTES, 0);
        for _ in 0..DATAGRAMS_PER_TURN {
            let Ok((len, client)) = socket.recv_from(&mut self.request) else {
                return true;
            };
            let Some((id, payload)) = udp::parse(&self.request[..len]) else {
                continue;
            };
            serve_datagram(worker, dialect, payload, &mut self.reply);
            if !worker.service.store.commit() {
                return false;
            }
            for (header, payload) in udp::frames(id, &self.reply) {
                self.datagram.clear();
                self.datagram.extend(header.iter().chain(payload));
                // With one datagram lost, the rest of the reply is of no use.
                if socket.send_to(&self.datagram, client).is_err() {
                    break;
                }
            }
        }
        true
    }
}
