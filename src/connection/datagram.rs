//! One UDP request, served by a connection that lives only as long as it takes.

use super::machine::Connection;
use super::worker::Worker;
use crate::command::{Shortage, Wait};
use crate::persist::BatchRange;
use crate::protocol::{BinaryReply, Dialect, ProtocolError, Reply};
use crate::stats::{ClientAddress, Counter};

/// The longest reply to one datagram. It bounds what a forged sender can make the server send.
pub const MAX_REPLY_BYTES: usize = 1 << 20;

/// The requests of one datagram, while they run.
pub struct DatagramExchange {
    connection: Connection,
    /// How an error for them all is worded. In binary it answers the first request.
    failure: Reply<'static>,
}

/// How far a [`DatagramExchange`] has come.
pub enum Served {
    /// With the writes that the replies must wait for.
    Done(Option<BatchRange>),
    /// For the flash tier or a source. [`DatagramExchange::advance`] is to be called again in each turn.
    Waiting,
}

impl DatagramExchange {
    /// Starts to run the requests in `payload`. `id` tells it from the worker's other connections.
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

    /// Runs what it can, and adds the replies to those in `reply`.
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

    /// Ends one that is waiting, without a reply.
    pub fn abandon(mut self, worker: &mut Worker) {
        self.connection.close(worker);
    }
}
