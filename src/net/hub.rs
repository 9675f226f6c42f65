//! What the loops share: the listeners, the count of connections, and a way to wake each other.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;
use std::{fmt, io};

use nix::sys::eventfd::{EfdFlags, EventFd};
use slab::Slab;
use socket2::Socket;

use super::heartbeat::Heartbeat;
use super::listen::{Endpoint, Listeners, Transport};
use super::shortages::Shortages;
use crate::clock::Clock;
use crate::clock::Now;
use crate::command::ConnectionInfo;
use crate::connection::Wait;
use crate::tls::Tls;

/// A thread keeps a new connection unless it has this fraction more than another.
const IMBALANCE_DIVISOR: usize = 16;

#[derive(Clone, Copy)]
pub struct Limits {
    pub max_connections: usize,
    pub idle_timeout: Option<Duration>,
    pub handshake_timeout: Option<Duration>,
}

pub struct Hub {
    pub clock: Clock,
    pub limits: Limits,
    pub tls: Option<Tls>,
    pub(super) shortages: Shortages,
    listeners: Listeners,
    loops: Vec<LoopState>,
    open_connections: AtomicUsize,
    started_loops: AtomicUsize,
    stopping: AtomicBool,
}

/// The part of a loop that other threads may touch.
#[repr(align(128))]
struct LoopState {
    wake: EventFd,
    /// Connections that another thread has accepted for this one.
    arrivals: Mutex<Vec<Arc<Peer>>>,
    peers: Mutex<Slab<Arc<Peer>>>,
    /// Its connections, with those still on their way.
    load: AtomicUsize,
    accept_paused: AtomicBool,
    heartbeat: Heartbeat,
}

/// A client's socket, and what `stats conns` says of it.
pub struct Peer {
    pub socket: Socket,
    pub endpoint: usize,
    last_request_seconds: AtomicU32,
    state: AtomicU8,
}

impl fmt::Display for Peer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.socket.peer_addr().ok().and_then(|it| it.as_socket()) {
            Some(address) => write!(f, "the connection from {address}"),
            None => f.write_str("a connection"),
        }
    }
}

const STATE_NAMES: [&str; 5] = [
    "conn_waiting",
    "conn_nread",
    "conn_parse_cmd",
    "conn_mwrite",
    "conn_closing",
];

/// What a loop has last published in a [`Peer`], so that it seldom touches that memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct PeerStatus(u32, u8);

impl PeerStatus {
    #[inline]
    pub fn new(last_request_ms: u64, wait: Wait) -> Self {
        let state = match wait {
            Wait::Input(1) => 0,
            Wait::Input(_) | Wait::Memory(_) | Wait::Job => 1,
            Wait::Turn => 2,
            Wait::Output => 3,
            Wait::Closed => 4,
        };
        Self((last_request_ms / 1000) as u32, state)
    }

    pub fn publish(self, peer: &Peer) {
        peer.last_request_seconds.store(self.0, Relaxed);
        peer.state.store(self.1, Relaxed);
    }
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().expect("a panic ends the process")
}

impl Hub {
    pub fn new(listeners: Listeners, limits: Limits, tls: Option<Tls>) -> io::Result<Arc<Self>> {
        let state = |_| {
            Ok(LoopState {
                wake: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
                arrivals: Mutex::default(),
                peers: Mutex::default(),
                load: AtomicUsize::new(0),
                accept_paused: AtomicBool::new(false),
                heartbeat: Heartbeat::default(),
            })
        };
        Ok(Arc::new(Self {
            clock: Clock::start(),
            limits,
            tls,
            shortages: Shortages::new(listeners.sockets.len()),
            loops: listeners
                .sockets
                .iter()
                .map(state)
                .collect::<io::Result<_>>()?,
            listeners,
            open_connections: AtomicUsize::new(0),
            started_loops: AtomicUsize::new(0),
            stopping: AtomicBool::new(false),
        }))
    }

    pub fn endpoints(&self) -> &[Endpoint] {
        &self.listeners.endpoints
    }

    pub fn threads(&self) -> usize {
        self.loops.len()
    }

    pub(super) fn listener(&self, thread: usize, endpoint: usize) -> &Socket {
        &self.listeners.sockets[thread][endpoint]
    }

    /// Readable when another thread has something for this one.
    pub(super) fn wake_fd(&self, thread: usize) -> BorrowedFd<'_> {
        self.loops[thread].wake.as_fd()
    }

    pub(super) fn wake(&self, thread: usize) {
        // It fails only if so many wake-ups are pending that one more makes no difference.
        let _ = self.loops[thread].wake.write(1);
    }

    /// Says that a loop has every descriptor that it needs.
    pub(super) fn note_started(&self) {
        self.started_loops.fetch_add(1, Relaxed);
        if self.all_have_started() {
            (0..self.threads()).for_each(|thread| self.wake(thread));
        }
    }

    /// Until then no loop may accept, since clients could take the descriptors that another needs.
    pub(super) fn all_have_started(&self) -> bool {
        self.started_loops.load(Relaxed) == self.threads()
    }

    /// Counts a new connection against the limit, and gives it to a thread: to `thread` itself,
    /// unless that would leave it with more than its share. Gives the socket back at the limit.
    pub(super) fn admit(
        &self,
        thread: usize,
        socket: Socket,
        endpoint: usize,
    ) -> Result<Option<Arc<Peer>>, Socket> {
        let below_limit = |open| (open < self.limits.max_connections).then_some(open + 1);
        if self
            .open_connections
            .fetch_update(Relaxed, Relaxed, below_limit)
            .is_err()
        {
            return Err(socket);
        }
        let peer = Arc::new(Peer {
            socket,
            endpoint,
            last_request_seconds: AtomicU32::new(0),
            state: AtomicU8::new(0),
        });
        let load = |&thread: &usize| self.loops[thread].load.load(Relaxed);
        let idlest = (0..self.threads()).min_by_key(load).unwrap_or(thread);
        let fair = load(&thread) <= load(&idlest) + load(&idlest) / IMBALANCE_DIVISOR;
        let owner = if fair { thread } else { idlest };
        self.loops[owner].load.fetch_add(1, Relaxed);
        if owner == thread {
            return Ok(Some(peer));
        }
        lock(&self.loops[owner].arrivals).push(peer);
        self.wake(owner);
        Ok(None)
    }

    /// Clears the thread's wake-up, and takes the connections that have been passed to it.
    pub(super) fn take_arrivals(&self, thread: usize) -> Vec<Arc<Peer>> {
        // Nothing to read means that an earlier call has already cleared it.
        let _ = self.loops[thread].wake.read();
        std::mem::take(&mut lock(&self.loops[thread].arrivals))
    }

    /// Lists a connection for `stats conns`. Returns the key for [`Self::forget`].
    pub(super) fn list(&self, thread: usize, peer: &Arc<Peer>) -> usize {
        lock(&self.loops[thread].peers).insert(Arc::clone(peer))
    }

    pub(super) fn forget(&self, thread: usize, listing: usize) {
        self.loops[thread].load.fetch_sub(1, Relaxed);
        self.open_connections.fetch_sub(1, Relaxed);
        lock(&self.loops[thread].peers).remove(listing);
    }

    pub(super) fn set_accept_paused(&self, thread: usize, paused: bool) {
        self.loops[thread].accept_paused.store(paused, Relaxed);
    }

    pub fn is_accepting(&self) -> bool {
        self.loops
            .iter()
            .all(|state| !state.accept_paused.load(Relaxed))
    }

    pub fn open_connections(&self) -> usize {
        self.open_connections.load(Relaxed)
    }

    pub fn connections_of(&self, thread: usize) -> usize {
        self.loops[thread].load.load(Relaxed)
    }

    pub fn heartbeat(&self, thread: usize) -> &Heartbeat {
        &self.loops[thread].heartbeat
    }

    /// Every listener, then every client.
    pub fn connections(&self, now: Now) -> Vec<ConnectionInfo> {
        let listeners = self
            .endpoints()
            .iter()
            .enumerate()
            .map(|(number, endpoint)| ConnectionInfo {
                descriptor: self.listener(0, number).as_raw_fd(),
                address: endpoint.transport.to_string().replace(' ', "%20"),
                listen_address: None,
                state: if endpoint.is_udp() {
                    "conn_read"
                } else {
                    "conn_listening"
                },
                idle_seconds: now.uptime_seconds(),
            });
        let mut all: Vec<_> = listeners.collect();
        for state in &self.loops {
            let peers: Vec<_> = lock(&state.peers)
                .iter()
                .map(|(_, peer)| Arc::clone(peer))
                .collect();
            for peer in peers {
                let listen_address = all[peer.endpoint].address.clone();
                let remote = peer
                    .socket
                    .peer_addr()
                    .ok()
                    .and_then(|address| address.as_socket());
                let last_request = peer.last_request_seconds.load(Relaxed).into();
                all.push(ConnectionInfo {
                    descriptor: peer.socket.as_raw_fd(),
                    address: remote
                        .map_or(listen_address.clone(), |a| Transport::Tcp(a).to_string()),
                    listen_address: Some(listen_address),
                    state: STATE_NAMES[usize::from(peer.state.load(Relaxed))],
                    idle_seconds: now.uptime_seconds().saturating_sub(last_request),
                });
            }
        }
        all
    }

    /// Makes every loop return.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        (0..self.threads()).for_each(|thread| self.wake(thread));
    }

    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
