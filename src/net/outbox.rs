//! Sends UDP replies. A long reply can fill its socket's buffer, and its remaining datagrams then
//! wait here.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use crate::protocol::udp;

/// The most bytes of replies that may wait in one loop. A reply beyond this limit is dropped whole,
/// as a congested network would drop it.
pub const MAX_WAITING_BYTES: usize = 4 << 20;

/// Sends a datagram to a client, from the socket with this number.
pub trait Sender: FnMut(usize, &[u8], SocketAddr) -> io::Result<()> {}

impl<F: FnMut(usize, &[u8], SocketAddr) -> io::Result<()>> Sender for F {}

struct SocketFull;

/// The answer to one datagram.
pub struct DatagramReply {
    socket: usize,
    client: SocketAddr,
    id: [u8; 2],
    payload: Vec<u8>,
    sent_datagrams: usize,
}

impl DatagramReply {
    /// Creates a reply of which nothing has been sent.
    pub fn new(socket: usize, client: SocketAddr, id: [u8; 2], payload: Vec<u8>) -> Self {
        Self {
            socket,
            client,
            id,
            payload,
            sent_datagrams: 0,
        }
    }

    /// Returns the memory that the reply takes, in bytes.
    pub fn bytes(&self) -> usize {
        size_of::<Self>() + self.payload.capacity()
    }

    fn send_rest(&mut self, datagram: &mut Vec<u8>, sender: &mut impl Sender) -> io::Result<()> {
        for (header, payload) in udp::frames(self.id, &self.payload).skip(self.sent_datagrams) {
            datagram.clear();
            datagram.extend(header.iter().chain(payload));
            sender(self.socket, datagram, self.client)?;
            self.sent_datagrams += 1;
        }
        Ok(())
    }
}

/// The replies that wait for room in their sockets, in the order in which they will be sent.
#[derive(Default)]
pub struct Outbox {
    waiting: VecDeque<DatagramReply>,
    waiting_bytes: usize,
    dropped: usize,
    datagram: Vec<u8>,
}

impl Outbox {
    /// Whether no reply waits.
    pub fn is_empty(&self) -> bool {
        self.waiting.is_empty()
    }

    /// Sends the reply, queues it, or drops it if the queue is full. Returns a buffer that the
    /// caller can use for the next reply.
    pub fn send(&mut self, mut reply: DatagramReply, mut sender: impl Sender) -> Vec<u8> {
        if self.waiting_bytes + reply.payload.len() > MAX_WAITING_BYTES {
            self.dropped += 1;
            return reply.payload;
        }
        if self.is_empty() && self.finish(&mut reply, &mut sender).is_ok() {
            return reply.payload;
        }
        reply.payload.shrink_to_fit();
        self.waiting_bytes += reply.bytes();
        self.waiting.push_back(reply);
        Vec::new()
    }

    /// Sends the waiting replies until a socket is full.
    pub fn flush(&mut self, mut sender: impl Sender) {
        while let Some(mut reply) = self.waiting.pop_front() {
            if self.finish(&mut reply, &mut sender).is_err() {
                return self.waiting.push_front(reply);
            }
            self.waiting_bytes -= reply.bytes();
        }
    }

    /// Returns the number of replies that have been dropped since the last call.
    pub fn take_dropped(&mut self) -> usize {
        std::mem::take(&mut self.dropped)
    }

    /// Sends the rest of a reply, and fails if the socket is full. After any other error the reply
    /// counts as dropped, because its remaining datagrams would be useless to the client.
    fn finish(
        &mut self,
        reply: &mut DatagramReply,
        sender: &mut impl Sender,
    ) -> Result<(), SocketFull> {
        match reply.send_rest(&mut self.datagram, sender) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Err(SocketFull),
            outcome => self.dropped += usize::from(outcome.is_err()),
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn replies_that_meet_a_full_socket_go_whole_and_in_order_or_are_dropped_whole() {
        let (mut outbox, mut received) = (Outbox::default(), Vec::new());
        let payload = |number: u8| vec![number; 300_000];
        let full = |_, _: &[u8], _| Err(ErrorKind::WouldBlock.into());
        for number in 0..20 {
            outbox.send(
                DatagramReply::new(0, ([127, 0, 0, 1], 1).into(), [0, number], payload(number)),
                full,
            );
        }
        while !outbox.is_empty() {
            let mut room = 0..50;
            outbox.flush(|_, datagram: &[u8], _| {
                room.next().ok_or(ErrorKind::WouldBlock)?;
                received.extend_from_slice(&datagram[8..]);
                Ok(())
            });
        }
        assert!(received == (0..13).flat_map(payload).collect::<Vec<_>>());
        assert_eq!((outbox.take_dropped(), outbox.waiting_bytes), (7, 0));
    }
}
