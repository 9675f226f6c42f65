//! Runs the requests of one UDP datagram on a temporary connection, which ends with the last reply.

use super::machine::Connection;
use super::worker::Worker;
use crate::command::{Shortage, Wait};
use crate::persist::BatchRange;
use crate::protocol::{BinaryReply, Dialect, ProtocolError, Reply};
use crate::stats::{ClientAddress, Counter};

/// The longest reply to one datagram. It bounds the traffic that a request with a forged source
/// address can cause.
pub const MAX_REPLY_BYTES: usize = 1 << 20;

/// The requests of one datagram, while they run.
pub struct DatagramExchange {
    connection: Connection,
    /// The format of an error that replaces all replies. In the binary protocol, that error answers
    /// the first request.
    failure: Reply<'static>,
}

/// How far a [`DatagramExchange`] has come.
pub enum Served {
    /// All requests have run. The reply must not be sent until the writes in this range, if there
    /// are any, are committed.
    Done(Option<BatchRange>),
    /// A request waits for the flash tier, or for the source that the cache fills from. Call
    /// [`DatagramExchange::advance`] again in each turn.
    Waiting,
}

impl DatagramExchange {
    /// Starts to run the requests in `payload`. `id` must differ from the ids of the worker's other
    /// connections.
    pub fn begin(
        worker: &mut Worker,
        dialect: Dialect,
        (id, address): (usize, ClientAddress),
        payload: &[u8],
    ) -> Self {
        let mut connection = Connection::new(&worker.service, dialect);
        connection.id = id;
        connection.open_account(worker, address);
        connection.session.refuse_jobs();
        connection.receive(worker, payload);
        connection.end_input(worker);
        let header = (payload.first_chunk()).filter(|_| connection.session.is_binary());
        Self {
            connection,
            failure: header.map_or(Reply::LINE, |header| Reply::Binary(BinaryReply::to(header))),
        }
    }

    /// Runs as many requests as possible, and appends their replies to `reply`.
    pub fn advance(&mut self, worker: &mut Worker, reply: &mut Vec<u8>) -> Served {
        let (connection, mut has_resumed) = (&mut self.connection, false);
        let error = loop {
            connection.begin_sending(worker);
            let len = connection.unsent().map(<[u8]>::len).sum();
            if reply.len() + len > MAX_REPLY_BYTES {
                break Some(ProtocolError::TOO_LARGE_FOR_UDP);
            }
            (connection.unsent()).for_each(|piece| reply.extend_from_slice(piece));
            connection.sent(worker, len);
            let is_loading =
                (worker.reads.as_mut()).is_some_and(|it| it.of(connection.id).is_loading());
            match connection.wait() {
                Wait::Disk if is_loading => return Served::Waiting,
                Wait::Memory(Shortage::Flash) | Wait::Source if has_resumed => {
                    return Served::Waiting;
                }
                Wait::Input(_)
                | Wait::Turn
                | Wait::Output
                | Wait::Job
                | Wait::Disk
                | Wait::Source
                | Wait::Memory(Shortage::Flash) => {
                    connection.session.begin_turn(&worker.service);
                    connection.resume(worker);
                    has_resumed = true;
                }
                Wait::Memory(_) => break Some(ProtocolError::NO_MEMORY),
                Wait::Successor | Wait::Closed => break None,
            }
        };
        connection.close(worker);
        if let Some(error) = error {
            worker.counters.add(Counter::udp_replies_refused, 1);
            reply.clear();
            self.failure.fail(reply, error);
        }
        Served::Done(connection.uncommitted())
    }

    /// Ends a waiting exchange without a reply.
    pub fn abandon(mut self, worker: &mut Worker) {
        self.connection.close(worker);
    }
}
