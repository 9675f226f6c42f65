//! The table of the server's listeners and open connections, for `stats` and `stats conns`. The
//! loops keep the table up to date.

use std::fmt;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};

use slab::Slab;
use socket2::Socket;

use crate::clock::Now;
use crate::sync::lock;

/// One socket in `stats conns`.
#[derive(Clone)]
pub struct SocketInfo {
    pub descriptor: i32,
    pub address: String,
    /// The address that the connection was accepted on, or `None` if the socket is a listener.
    pub listen_address: Option<String>,
    /// The socket's state, under memcached's name for it.
    pub state: &'static str,
    pub idle_seconds: u64,
}

/// What a client's connection is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Activity {
    #[default]
    Waiting,
    Reading,
    Running,
    Writing,
    Closing,
}

/// memcached's names for the states, in the order of [`Activity`].
const ACTIVITY_NAMES: [&str; 5] = [
    "conn_waiting",
    "conn_nread",
    "conn_parse_cmd",
    "conn_mwrite",
    "conn_closing",
];

/// A client's socket, and the state that its loop last published for it.
pub struct Peer {
    pub socket: Socket,
    /// The index of the listener that accepted the connection.
    pub endpoint: usize,
    last_request_seconds: AtomicU32,
    activity: AtomicU8,
}

impl Peer {
    /// Wraps a socket that has just been accepted on the listener `endpoint`.
    pub fn new(socket: Socket, endpoint: usize) -> Self {
        Self {
            socket,
            endpoint,
            last_request_seconds: AtomicU32::new(0),
            activity: AtomicU8::new(0),
        }
    }

    /// Records the uptime at the connection's last request, and what the connection is doing.
    pub fn publish(&self, (last_request_seconds, activity): (u32, Activity)) {
        self.last_request_seconds
            .store(last_request_seconds, Relaxed);
        self.activity.store(activity as u8, Relaxed);
    }

    /// Returns the client's address. Returns `None` on a Unix socket, and once the client has reset
    /// the connection.
    pub fn remote_address(&self) -> Option<SocketAddr> {
        self.socket.peer_addr().ok()?.as_socket()
    }

    fn address(&self) -> Option<String> {
        let address = self.remote_address()?;
        Some(format!(
            "tcp{}:{address}",
            if address.is_ipv6() { "6" } else { "" }
        ))
    }
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.address() {
            Some(address) => write!(f, "the connection from {address}"),
            None => f.write_str("a connection"),
        }
    }
}

/// The server has reached its connection limit.
#[derive(Debug)]
pub struct AtLimit;

/// The cache's listeners and client connections.
pub struct SocketTable {
    listeners: Vec<SocketInfo>,
    /// The connections, in a separate table for each loop, so that loops do not share a lock.
    peers: Vec<Mutex<Slab<Arc<Peer>>>>,
    open: AtomicUsize,
    paused_loops: AtomicUsize,
}

impl SocketTable {
    /// Creates a table with these listeners and no connections.
    pub fn new(listeners: Vec<SocketInfo>, threads: usize) -> Self {
        Self {
            listeners,
            peers: (0..threads).map(|_| Mutex::default()).collect(),
            open: AtomicUsize::new(0),
            paused_loops: AtomicUsize::new(0),
        }
    }

    fn peers(&self, thread: usize) -> MutexGuard<'_, Slab<Arc<Peer>>> {
        lock(&self.peers[thread])
    }

    /// Counts a new connection, or fails if `limit` connections are already open.
    pub fn try_open(&self, limit: usize) -> Result<(), AtLimit> {
        let below_limit = |open| (open < limit).then_some(open + 1);
        self.open
            .fetch_update(Relaxed, Relaxed, below_limit)
            .map(drop)
            .map_err(|_| AtLimit)
    }

    /// Adds a connection to the table, after [`Self::try_open`] has counted it. Returns the key for
    /// [`Self::close`].
    pub fn list(&self, thread: usize, peer: &Arc<Peer>) -> usize {
        self.peers(thread).insert(Arc::clone(peer))
    }

    /// Removes a connection from the table and from the count.
    pub fn close(&self, thread: usize, key: usize) {
        self.open.fetch_sub(1, Relaxed);
        self.peers(thread).remove(key);
    }

    /// Returns the number of open client connections, over all loops.
    pub fn open_connections(&self) -> usize {
        self.open.load(Relaxed)
    }

    /// Records that a loop has stopped accepting, until the loop calls [`Self::resume_accepting`].
    pub fn pause_accepting(&self) {
        self.paused_loops.fetch_add(1, Relaxed);
    }

    /// Undoes [`Self::pause_accepting`].
    pub fn resume_accepting(&self) {
        self.paused_loops.fetch_sub(1, Relaxed);
    }

    /// Returns whether every loop is accepting connections.
    pub fn is_accepting(&self) -> bool {
        self.paused_loops.load(Relaxed) == 0
    }

    /// Describes every listener and then every client connection, for `stats conns`.
    pub fn describe(&self, now: Now) -> Vec<SocketInfo> {
        let mut all = self.listeners.clone();
        all.iter_mut()
            .for_each(|it| it.idle_seconds = now.uptime_seconds());
        for thread in 0..self.peers.len() {
            let peers: Vec<_> = self
                .peers(thread)
                .iter()
                .map(|(_, it)| Arc::clone(it))
                .collect();
            for peer in peers {
                let listen_address = &self.listeners[peer.endpoint].address;
                let last_request = peer.last_request_seconds.load(Relaxed).into();
                all.push(SocketInfo {
                    descriptor: peer.socket.as_raw_fd(),
                    address: peer.address().unwrap_or_else(|| listen_address.clone()),
                    listen_address: Some(listen_address.clone()),
                    state: ACTIVITY_NAMES[usize::from(peer.activity.load(Relaxed))],
                    idle_seconds: now.uptime_seconds().saturating_sub(last_request),
                });
            }
        }
        all
    }
}
