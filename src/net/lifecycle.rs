//! Opens and closes a client's stream. That covers the limit on connections, the TLS session, the
//! client's account, the table of sockets, and the events for `watch`.

use std::sync::Arc;

use socket2::Socket;

use super::hub::Hub;
use super::stream::Stream;
use super::transit::Migrant;
use crate::connection::{Connection, Worker};
use crate::protocol::{Topics, WatchEvent};
use crate::stats::{ClientAddress, Counter, Peer, Use};

const TOO_MANY_CONNECTIONS: &[u8] = b"ERROR Too many open connections\r\n";

/// Counts a socket that the loop `thread` has accepted. Returns `None` if the client has been refused, or
/// passed to another loop.
pub fn admit(
    socket: Socket,
    endpoint: usize,
    hub: &Hub,
    thread: usize,
    worker: &Worker,
) -> Option<Arc<Peer>> {
    let counters = &worker.counters;
    let max_connections = worker.service.network.max_connections;
    match hub.admit(thread, socket, endpoint, max_connections) {
        Ok(peer) => {
            counters.add(Counter::total_connections, 1);
            counters.add(Counter::connections_rebalanced, usize::from(peer.is_none()));
            peer
        }
        Err(socket) => {
            counters.add(Counter::rejected_connections, 1);
            // A new socket has room for this line, so the send fails only if the client has gone.
            let _ = socket.send_with_flags(TOO_MANY_CONNECTIONS, libc::MSG_NOSIGNAL);
            None
        }
    }
}

/// Makes the stream that will have the number `id` in the loop `thread`.
pub fn open<S: Default>(
    Migrant { peer, suspended }: Migrant,
    id: usize,
    hub: &Hub,
    thread: usize,
    worker: &mut Worker,
) -> Stream<S> {
    let endpoint = &hub.endpoints()[peer.endpoint];
    let accept = |certs| hub.tls.as_ref()?.accept(certs, peer.remote_address());
    let session = endpoint.tls.and_then(accept);
    let unprotected = endpoint.tls.is_some() && session.is_none();
    let mut connection = Connection::new(&worker.service, endpoint.dialect);
    connection.id = id;
    let address = match endpoint.is_unix() {
        true => ClientAddress::Unix,
        false => peer
            .remote_address()
            .map_or(ClientAddress::Unknown, ClientAddress::from),
    };
    (connection.open_account(worker, address)).add(Use::Connections, 1);
    if let Some(suspended) = suspended {
        connection.import(worker, suspended);
    }
    let (listing, now_ms) = (hub.sockets.list(thread, &peer), worker.now.uptime_ms());
    let mut stream = Stream::new(peer, listing, connection, session, now_ms);
    if unprotected {
        stream.abort();
    }
    tell_watchers(&stream, None, worker);
    stream
}

/// Releases everything that the stream holds, and removes the stream from the table of sockets.
pub fn close<S>(stream: &mut Stream<S>, hub: &Hub, thread: usize, worker: &mut Worker) {
    stream.close(worker);
    tell_watchers(stream, Some(stream.reason_for_close()), worker);
    hub.forget(thread, stream.listing());
}

/// Publishes the opening or the closing of a connection to `watch`. `closed_for` is the reason for
/// a close, or `None` for a new connection.
fn tell_watchers<S>(stream: &Stream<S>, closed_for: Option<&'static str>, worker: &Worker) {
    let watchers = &worker.service.watchers;
    if watchers.want(Topics::CONNECTIONS) {
        let (address, descriptor) = (stream.peer().remote_address(), stream.fd());
        watchers.publish(
            &WatchEvent::Connection {
                address,
                closed_for,
                descriptor,
            },
            worker.now,
        );
    }
}
