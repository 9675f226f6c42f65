//! The server's listeners and open connections, for `stats` and `stats conns`. The loops keep it.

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
    /// `None` for a socket that is itself listening.
    pub listen_address: Option<String>,
    /// As memcached names it.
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

/// In the order of [`Activity`].
const ACTIVITY_NAMES: [&str; 5] = [
    "conn_waiting",
    "conn_nread",
    "conn_parse_cmd",
    "conn_mwrite",
    "conn_closing",
];

/// A client's socket, and what its loop has last said of it.
pub struct Peer {
    pub socket: Socket,
    /// The number of its listener.
    pub endpoint: usize,
    last_request_seconds: AtomicU32,
    activity: AtomicU8,
}

impl Peer {
    /// For a connection that has just been accepted on `endpoint`.
    pub fn new(socket: Socket, endpoint: usize) -> Self {
        Self {
            socket,
            endpoint,
            last_request_seconds: AtomicU32::new(0),
            activity: AtomicU8::new(0),
        }
    }

    /// Notes the uptime of its last request, and what it is doing.
    pub fn publish(&self, (last_request_seconds, activity): (u32, Activity)) {
        self.last_request_seconds
            .store(last_request_seconds, Relaxed);
        self.activity.store(activity as u8, Relaxed);
    }

    /// `None` on a Unix socket, and once the client has reset the connection.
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

/// The server has as many connections as it may.
#[derive(Debug)]
pub struct AtLimit;

/// Every socket of the cache.
pub struct SocketTable {
    listeners: Vec<SocketInfo>,
    /// By loop, so that loops do not share a lock.
    peers: Vec<Mutex<Slab<Arc<Peer>>>>,
    open: AtomicUsize,
    paused_loops: AtomicUsize,
}

impl SocketTable {
    /// With no connections yet.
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

    /// Counts a new connection, unless there are `limit` already.
    pub fn try_open(&self, limit: usize) -> Result<(), AtLimit> {
        let below_limit = |open| (open < limit).then_some(open + 1);
        self.open
            .fetch_update(Relaxed, Relaxed, below_limit)
            .map(drop)
            .map_err(|_| AtLimit)
    }

    /// Lists a connection that has been counted. Returns the key for [`Self::close`].
    pub fn list(&self, thread: usize, peer: &Arc<Peer>) -> usize {
        self.peers(thread).insert(Arc::clone(peer))
    }

    /// Forgets a connection.
    pub fn close(&self, thread: usize, key: usize) {
        self.open.fetch_sub(1, Relaxed);
        self.peers(thread).remove(key);
    }

    /// Client connections, of all loops.
    pub fn open_connections(&self) -> usize {
        self.open.load(Relaxed)
    }

    /// Says that a loop has stopped accepting, until it calls [`Self::resume_accepting`].
    pub fn pause_accepting(&self) {
        self.paused_loops.fetch_add(1, Relaxed);
    }

    /// Undoes [`Self::pause_accepting`].
    pub fn resume_accepting(&self) {
        self.paused_loops.fetch_sub(1, Relaxed);
    }

    /// Whether every loop is accepting.
    pub fn is_accepting(&self) -> bool {
        self.paused_loops.load(Relaxed) == 0
    }

    /// Every listener, then every client.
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
