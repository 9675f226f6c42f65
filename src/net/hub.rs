//! What the loops share: the listeners, the count of connections, and a way to wake each other.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc::Receiver;
use std::sync::{Arc, Mutex, MutexGuard, Weak};
use std::task::{Wake, Waker};

use nix::sys::eventfd::{EfdFlags, EventFd};
use socket2::Socket;

use super::endpoint::Endpoint;
use super::heartbeat::LoopHeartbeat;
use super::listen::Listeners;
use super::slow_clients::Shortages;
use super::steering::Steering;
use super::transit::{Migrant, Transit};
use crate::clock::Clock;
use crate::connection::Suspended;
use crate::stats::{Peer, SocketTable};
use crate::sync::lock;
use crate::tls::Tls;

/// A loop keeps a connection that it has accepted, unless it has more connections than the idlest
/// loop by more than one part in this many.
const IMBALANCE_DIVISOR: usize = 16;

/// What the loops share: their listeners, their loads and the means to wake them.
pub struct Hub {
    pub clock: Clock,

    pub tls: Option<Arc<Tls>>,
    pub sockets: Arc<SocketTable>,
    pub(super) shortages: Shortages,
    pub(super) transit: Transit,
    endpoints: Vec<Endpoint>,
    listeners: Mutex<Listeners>,
    loops: Vec<LoopState>,
    steering: Option<Steering>,
    started_loops: AtomicUsize,
    stopping: AtomicBool,
}

/// The part of a loop that other threads may touch.
#[repr(align(128))]
struct LoopState {
    wake: EventFd,
    /// The connections that other threads have passed to this loop, and that it has yet to adopt.
    arrivals: Mutex<Vec<Migrant>>,
    /// The number of the loop's connections, including those in `arrivals`.
    load: AtomicUsize,
    heartbeat: LoopHeartbeat,
}

struct LoopWaker {
    hub: Weak<Hub>,
    thread: usize,
}

impl Wake for LoopWaker {
    fn wake(self: Arc<Self>) {
        self.hub.upgrade().inspect(|hub| hub.wake(self.thread));
    }
}

fn loop_waker(hub: Weak<Hub>, thread: usize) -> Waker {
    Waker::from(Arc::new(LoopWaker { hub, thread }))
}

impl Hub {
    /// Creates the hub for as many loops as `listeners` was opened for.
    pub fn new(
        listeners: Listeners,
        tls: Option<Tls>,
        steering: Option<Steering>,
    ) -> io::Result<Arc<Self>> {
        let state = |_| {
            Ok(LoopState {
                wake: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
                arrivals: Mutex::default(),
                load: AtomicUsize::new(0),
                heartbeat: LoopHeartbeat::default(),
            })
        };
        let threads = listeners.threads();
        let loops = (0..threads).map(state).collect::<io::Result<_>>()?;
        Ok(Arc::new_cyclic(|hub| Self {
            clock: Clock::start(),
            tls: tls.map(Arc::new),
            sockets: Arc::new(SocketTable::new(listeners.describe(), threads)),
            shortages: Shortages::new((0..threads).map(|it| loop_waker(hub.clone(), it)).collect()),
            transit: Transit::new(threads),
            loops,
            steering,
            endpoints: listeners.endpoints().to_vec(),
            listeners: Mutex::new(listeners),
            started_loops: AtomicUsize::new(0),
            stopping: AtomicBool::new(false),
        }))
    }

    /// Returns the addresses that are served.
    pub fn endpoints(&self) -> &[Endpoint] {
        &self.endpoints
    }

    /// Returns the number of loops.
    pub fn threads(&self) -> usize {
        self.loops.len()
    }

    /// Locks and returns the open ports.
    pub fn listeners(&self) -> MutexGuard<'_, Listeners> {
        lock(&self.listeners)
    }

    /// Closes the ports, removes the files of Unix sockets, and closes the connections that no loop
    /// has adopted. Call it after the loops have ended.
    pub fn close_ports(&self) {
        *lock(&self.listeners) = Listeners::default();
        self.loops.iter().for_each(|it| lock(&it.arrivals).clear());
    }

    /// Returns the descriptor that becomes readable when another thread wakes the loop `thread`.
    pub(super) fn wake_fd(&self, thread: usize) -> BorrowedFd<'_> {
        self.loops[thread].wake.as_fd()
    }

    /// Ends a loop's wait.
    pub(super) fn wake(&self, thread: usize) {
        // The write fails only if so many wake-ups are pending that one more makes no difference.
        let _ = self.loops[thread].wake.write(1);
    }

    /// Returns a `Waker` that ends a loop's wait, for the layers that do not know the hub.
    pub(super) fn waker(self: &Arc<Self>, thread: usize) -> Waker {
        loop_waker(Arc::downgrade(self), thread)
    }

    /// Notes that a loop has opened every descriptor that it needs.
    pub(super) fn note_started(&self) {
        self.started_loops.fetch_add(1, Relaxed);
        if self.all_have_started() {
            (0..self.threads()).for_each(|thread| self.wake(thread));
        }
    }

    /// Whether every loop has started. No loop may accept before then, because clients could use up
    /// the descriptors that another loop needs to start.
    pub(super) fn all_have_started(&self) -> bool {
        self.started_loops.load(Relaxed) == self.threads()
    }

    /// Counts a new connection against the limit, and assigns it to a loop. That is the loop that
    /// steering names, or else the accepting loop `thread`, or the idlest loop if `thread` has more
    /// than its share.
    ///
    /// Returns the peer if `thread` keeps the connection, and `None` if the connection was passed
    /// to another loop. At the limit, returns the socket as the error.
    pub(super) fn admit(
        &self,
        thread: usize,
        socket: Socket,
        endpoint: usize,
        max_connections: usize,
    ) -> Result<Option<Arc<Peer>>, Socket> {
        if self.sockets.try_open(max_connections).is_err() {
            return Err(socket);
        }
        let peer = Arc::new(Peer::new(socket, endpoint));
        let owner = self.nearest_loop(&peer).unwrap_or_else(|| {
            let (idlest, load) = (self.idlest_loop(), |it| self.connections_of(it));
            let fair = load(thread) <= load(idlest) + load(idlest) / IMBALANCE_DIVISOR;
            if fair { thread } else { idlest }
        });
        self.loops[owner].load.fetch_add(1, Relaxed);
        if owner == thread {
            return Ok(Some(peer));
        }
        self.pass(owner, peer, None);
        Ok(None)
    }

    /// Passes a connection from the old process of an upgrade to a loop, even beyond the limit on
    /// connections.
    pub fn welcome(&self, socket: Socket, endpoint: usize, suspended: Option<Suspended>) {
        let peer = Arc::new(Peer::new(socket, endpoint));
        let owner = (self.nearest_loop(&peer)).unwrap_or_else(|| self.idlest_loop());
        (self.sockets.try_open(usize::MAX)).expect("the limit cannot be reached");
        self.loops[owner].load.fetch_add(1, Relaxed);
        self.pass(owner, peer, suspended);
    }

    fn nearest_loop(&self, peer: &Peer) -> Option<usize> {
        let mean_load = self.sockets.open_connections() / self.threads();
        (self.steering.as_ref()?).choose(&peer.socket, mean_load, |it| self.connections_of(it))
    }

    fn idlest_loop(&self) -> usize {
        let loops = 0..self.threads();
        loops.min_by_key(|&it| self.connections_of(it)).unwrap_or(0)
    }

    fn pass(&self, owner: usize, peer: Arc<Peer>, suspended: Option<Suspended>) {
        lock(&self.loops[owner].arrivals).push(Migrant { peer, suspended });
        self.wake(owner);
    }

    /// Clears the thread's wake-up, and takes the connections that have been passed to it.
    pub(super) fn take_arrivals(&self, thread: usize) -> Vec<Migrant> {
        // If there is nothing to read, an earlier call has already cleared the wake-up.
        let _ = self.loops[thread].wake.read();
        std::mem::take(&mut lock(&self.loops[thread].arrivals))
    }

    /// Notes that a connection of the loop `thread` has closed. `key` is the connection's key in
    /// the table of sockets.
    pub(super) fn forget(&self, thread: usize, key: usize) {
        self.loops[thread].load.fetch_sub(1, Relaxed);
        self.sockets.close(thread, key);
    }

    /// Returns the number of connections that a loop serves.
    pub fn connections_of(&self, thread: usize) -> usize {
        self.loops[thread].load.load(Relaxed)
    }

    /// Returns a loop's heartbeat.
    pub fn heartbeat(&self, thread: usize) -> &LoopHeartbeat {
        &self.loops[thread].heartbeat
    }

    /// Makes every loop return.
    pub fn stop(&self) {
        self.stopping.store(true, Relaxed);
        (0..self.threads()).for_each(|thread| self.wake(thread));
    }

    /// Tells every loop to hand its connections over and end, and waits until all loops have
    /// halted. No request runs after this call returns. The connections for the new process arrive
    /// on the returned channel, each once its last replies are sent or its time for them has run
    /// out.
    pub fn hand_over(&self) -> Receiver<Migrant> {
        let migrants = self.transit.open();
        self.stop();
        self.transit.wait_until_halted();
        migrants
    }

    /// Whether the loops have been told to end.
    pub fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }
}
