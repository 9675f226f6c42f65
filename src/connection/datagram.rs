//! One UDP request, served by a connection that lives only as long as it takes.

use super::machine::{Connection, Wait};
use super::worker::Worker;
use crate::protocol::Dialect;
use crate::stats::Counter;

/// The longest reply to one datagram. It bounds what a forged sender can make the server send.
pub const MAX_REPLY_BYTES: usize = 1 << 20;

/// Runs the requests in `payload`, and leaves their replies in `reply`.
pub fn serve_datagram(worker: &mut Worker, dialect: Dialect, payload: &[u8], reply: &mut Vec<u8>) {
    let mut connection = Connection::new(&worker.service, dialect);
    connection.session.refuse_jobs();
    connection.receive(worker, payload);
    connection.end_input(worker);
    reply.clear();
    let failure = loop {
        connection.begin_sending(worker.now);
        let len = connection.unsent().map(<[u8]>::len).sum();
        let fits = reply.len() + len <= MAX_REPLY_BYTES;
        if fits {
            (connection.unsent()).for_each(|piece| reply.extend_from_slice(piece));
            connection.sent(worker, len);
        }
        match connection.wait() {
            _ if !fits => break Some("SERVER_ERROR reply too large for UDP\r\n"),
            Wait::Memory(_) => break Some("SERVER_ERROR out of memory storing object\r\n"),
            Wait::Closed => break None,
            _ => {
                connection.session.begin_turn(&worker.service);
                connection.resume(worker);
            }
        }
    };
    connection.close(worker);
    if let Some(line) = failure {
        worker.counters.add(Counter::udp_replies_refused, 1);
        reply.clear();
        reply.extend_from_slice(line.as_bytes());
    }
}
