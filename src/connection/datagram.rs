//! One UDP request, served by a connection that lives only as long as it takes.

use super::machine::{Connection, Wait};
use super::worker::Worker;
use crate::persist::Span;
use crate::protocol::{BinaryReply, Dialect, ProtocolError, Reply};
use crate::stats::Counter;
use crate::store::WriteError;

/// The longest reply to one datagram. It bounds what a forged sender can make the server send.
pub const MAX_REPLY_BYTES: usize = 1 << 20;

/// Runs the requests in `payload`, and leaves their replies in `reply`. Returns the writes that those
/// must wait for.
pub fn serve_datagram(
    worker: &mut Worker,
    dialect: Dialect,
    payload: &[u8],
    reply: &mut Vec<u8>,
) -> Option<Span> {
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
            _ if !fits => break Some(ProtocolError::TOO_LARGE_FOR_UDP),
            Wait::Memory(_) => break ProtocolError::of(WriteError::NoMemory),
            Wait::Closed => break None,
            Wait::Input(_) | Wait::Turn | Wait::Output | Wait::Job => {
                connection.session.begin_turn(&worker.service);
                connection.resume(worker);
            }
        }
    };
    let is_binary = connection.session.is_binary();
    connection.close(worker);
    if let Some(error) = failure {
        worker.counters.add(Counter::udp_replies_refused, 1);
        reply.clear();
        // One error stands for all the replies. In binary it answers the first request.
        let header = payload.first_chunk().filter(|_| is_binary);
        (header.map_or(Reply::LINE, |header| Reply::Binary(BinaryReply::to(header))))
            .fail(reply, error);
    }
    connection.uncommitted()
}
