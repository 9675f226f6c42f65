//! A server without sockets, threads or a real clock, for tests and fuzz targets.
//!
//! A [`Rig`] holds the state of the server process. A [`ClientLink`] is one connection, together
//! with the part of a driver that serves it. Both are deterministic, given the same [`Setup`] and
//! the same calls.

#[cfg(test)]
pub mod conversation;
mod host;
mod link;
#[cfg(test)]
pub mod packet;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

pub use host::Host;
pub use link::ClientLink;

use super::{DatagramExchange, Served, Worker};
use crate::budget::Budget;
use crate::clock::Now;
use crate::command::{Logins, Runtime, Service};
use crate::config::{NetworkSettings, Rules};
use crate::flash::Flash;
use crate::protocol::{Dialect, udp};
use crate::stats::{ClientAddress, CpuTime, SocketInfo, SocketTable};
use crate::store::{Options, Store};

/// The wall clock at the start: January 2027.
pub const START_UNIX_SECONDS: u64 = 1_800_000_000;

/// The settings of a `Rig`, which a real server would take from its flags.
#[derive(Clone)]
pub struct Setup {
    pub options: Options,
    pub rules: Rules,
    pub network: NetworkSettings,
    pub logins: &'static [(&'static str, &'static str)],
    pub buffer_bytes: usize,
    pub dialect: Dialect,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            options: Options {
                hash_seed: 0,
                ..Options::default()
            },
            rules: Rules::default(),
            network: NetworkSettings::default(),
            logins: &[],
            buffer_bytes: 64 << 20,
            dialect: Dialect::Either,
        }
    }
}

/// Returns the runtime of a made-up process with one open connection and a constant CPU time.
fn runtime(threads: usize) -> Runtime {
    let socket = SocketInfo {
        descriptor: 7,
        address: "tcp:127.0.0.1:40000".to_owned(),
        listen_address: None,
        state: "conn_listening",
        idle_seconds: 0,
    };
    let sockets = SocketTable::new(vec![socket], threads);
    assert!(sockets.try_open(1).is_ok());
    let mut runtime = Runtime::new(Vec::new(), 0, Arc::new(sockets), None);
    runtime.cpu_time = || CpuTime {
        user: Duration::from_millis(1500),
        system: Duration::from_micros(20),
    };
    runtime
}

pub struct Rig {
    pub service: Arc<Service>,
    pub workers: Vec<Worker>,
    dialect: Dialect,
    uptime_ms: u64,
    unix_ms: u64,
    connections: AtomicUsize,
}

impl Rig {
    pub fn new(setup: Setup) -> Self {
        Self::with_flash(setup, |_| None)
    }

    /// Creates a rig, and calls `attach` to give the store its flash tier.
    fn with_flash(setup: Setup, attach: impl FnOnce(&Store) -> Option<Arc<Flash>>) -> Self {
        // The samplers of hot keys draw their seeds from this thread's generator.
        fastrand::seed(setup.options.hash_seed);
        let threads = setup.options.threads;
        let budget = Budget::new(setup.buffer_bytes);
        let logins = (setup.logins.iter()).map(|(user, word)| (user.as_bytes(), word.as_bytes()));
        let store = Store::new(setup.options).expect("address space for the store");
        let flash = attach(&store);
        let service = Service::new(
            (store, flash),
            Default::default(),
            Default::default(),
            (setup.rules, setup.network),
            Logins::new(logins),
            budget,
            runtime(threads),
        );
        Self::around(service, 0..threads, setup.dialect)
    }

    /// Creates a rig for an existing service, with one worker for each thread number in `threads`.
    fn around(service: Arc<Service>, threads: Range<usize>, dialect: Dialect) -> Self {
        let (uptime_ms, unix_ms) = (0, START_UNIX_SECONDS * 1000);
        let worker = |thread| Worker::new(Arc::clone(&service), thread, Now::new(0, unix_ms));
        Self {
            workers: threads.map(worker).collect(),
            service,
            dialect,
            uptime_ms,
            unix_ms,
            connections: AtomicUsize::new(0),
        }
    }

    pub fn now(&self) -> Now {
        Now::new(self.uptime_ms, self.unix_ms)
    }

    /// Starts the next turn of every thread.
    pub fn turn(&mut self) {
        let now = self.now();
        for worker in &mut self.workers {
            worker.timer.end_turn(1000 * now.uptime_ms());
            worker.begin_turn(now, 1000 * now.uptime_ms());
        }
    }

    /// Moves both clocks, and starts a turn.
    pub fn advance(&mut self, ms: u64) {
        self.uptime_ms += ms;
        self.unix_ms += ms;
        self.turn();
    }

    /// Sets the wall clock without moving the uptime, and starts a turn.
    pub fn set_wall_clock(&mut self, unix_seconds: u64) {
        self.unix_ms = unix_seconds * 1000;
        self.turn();
    }

    /// Runs one step of upkeep for every thread. Returns whether more upkeep is due at once.
    pub fn upkeep(&self) -> bool {
        let steps = (0..self.workers.len()).map(|n| self.service.store.upkeep(n, self.now()));
        steps.filter(|step| step.has_more()).count() > 0
    }

    pub fn connect(&self, thread: usize) -> ClientLink {
        let mut link = ClientLink::new(&self.service, self.dialect, thread);
        link.connection.id = self.connections.fetch_add(1, Relaxed);
        link
    }

    /// Carries out the reads from flash that connections have asked for. Returns whether that has
    /// woken any connection.
    pub fn load(&mut self) -> bool {
        let (now, mut has_ended) = (self.now(), false);
        for reads in self.workers.iter_mut().filter_map(|it| it.reads.as_mut()) {
            for mut read in Vec::from_iter(std::iter::from_fn(|| reads.next_read(now))) {
                let outcome = read.perform();
                reads.finish(read, outcome, now);
            }
            has_ended |= std::iter::from_fn(|| reads.next_woken()).count() > 0;
        }
        has_ended
    }

    /// Does the pending work of the flash tier's threads. Returns false if there was none.
    #[cfg(test)]
    pub fn settle_flash(&self) -> bool {
        (self.service.flash.as_ref()).is_some_and(|it| it.settle(&self.service.store, self.now()))
    }

    /// Creates a rig with a flash tier of `megabytes` in `file`.
    #[cfg(test)]
    pub fn on_flash(setup: Setup, file: Arc<dyn crate::disk::File>, megabytes: u64) -> Self {
        use crate::flash::fake::{attach, settings};
        let rig = Self::with_flash(setup, |store| {
            Some(attach(store, file, megabytes, &settings()))
        });
        rig.service.store.stubs().end_load();
        rig
    }

    /// Serves one request datagram, and returns the datagrams of the reply.
    pub fn datagram(&mut self, request: &[u8]) -> Vec<Vec<u8>> {
        let Some((id, payload)) = udp::parse(request) else {
            return Vec::new();
        };
        self.turn();
        let mut reply = Vec::new();
        let mut exchange = DatagramExchange::begin(
            &mut self.workers[0],
            self.dialect,
            (usize::MAX, ClientAddress::Unknown),
            payload,
        );
        while let Served::Waiting = exchange.advance(&mut self.workers[0], &mut reply) {
            self.load();
            self.advance(1);
        }
        let frames = udp::frames(id, &reply);
        (frames.map(|(header, payload)| [&header, payload].concat())).collect()
    }

    /// Panics unless all buffers and pinned values have been given back and the store is
    /// consistent. Call it after every link has been closed.
    pub fn check_at_rest(&mut self) {
        self.advance(1000);
        let budget = &self.service.budget;
        assert!(
            self.service.store.transfers().is_idle(),
            "a value is still pinned"
        );
        assert!(
            self.workers
                .iter()
                .flat_map(|it| &it.reads)
                .all(|it| it.is_idle())
        );
        assert_eq!(budget.used_bytes(), 0, "bytes of the budget in use");
        self.service.store.check_integrity(self.now());
    }
}
