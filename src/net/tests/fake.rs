//! A driver that moves no bytes: a test says what arrives, what can be sent, and what time it is.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};

use crate::clock::Now;
use crate::connection::harness::{Rig, Setup};
use crate::flash::DiskRead;
use crate::net::event_loop::Driver;
use crate::net::stream::Unsent;
use crate::net::{Endpoint, EventLoop, Hub, Listeners, SocketOptions, Transport};
use crate::protocol::Dialect;
use crate::stats::Counter;
use crate::store::Progress;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum ClientReading {
    #[default]
    Everything,
    Nothing,
    /// The client has gone, so sends to it fail.
    Gone,
}

#[derive(Default)]
pub struct FakeClient {
    pub replies: Vec<u8>,
    pub reading: ClientReading,
    pub is_closed: bool,
    /// The bytes that the client has written, and that the server has not read.
    pub input: Vec<u8>,
    /// The client's end of a real socket pair. The server checks its own end for unread bytes and
    /// hang-ups, but the fake driver takes the requests from `input`.
    pub socket: Option<Socket>,
}

#[derive(Default)]
pub struct Fake {
    pub clients: HashMap<usize, FakeClient>,
    pub uptime_ms: u64,
    /// How often the loop has told the driver to accept.
    pub accepts: usize,
    /// The timeout of the loop's last call of `poll`.
    pub timeout: Duration,
    /// Reads from flash, which end when a test says so.
    pub reads: Vec<DiskRead>,
}

impl Driver for Fake {
    type State = ();

    fn start(&mut self, _: &mut EventLoop<()>) -> io::Result<()> {
        Ok(())
    }

    fn accept(&mut self, _: &mut EventLoop<()>) -> io::Result<()> {
        self.accepts += 1;
        Ok(())
    }

    fn stop_accepting(&mut self, _: &mut EventLoop<()>) -> io::Result<Progress> {
        Ok(Progress::Done)
    }

    fn poll(&mut self, core: &mut EventLoop<()>, timeout: Duration) -> io::Result<()> {
        self.timeout = timeout;
        core.worker.begin_turn(Now::new(self.uptime_ms, 0), 0);
        for (&id, client) in self.clients.iter_mut().filter(|(_, it)| !it.is_closed) {
            if !client.input.is_empty() && core.streams[id].wants_input(&core.worker) {
                core.received(id, &std::mem::take(&mut client.input));
            }
        }
        Ok(())
    }

    fn serve(&mut self, core: &mut EventLoop<()>, id: usize) -> io::Result<()> {
        let (stream, client) = (&mut core.streams[id], self.clients.entry(id).or_default());
        stream.prepare_send(&mut core.worker);
        match client.reading {
            _ if matches!(stream.unsent(), Unsent::Nothing) => {}
            ClientReading::Nothing => {}
            ClientReading::Gone => stream.send_failed(&mut core.worker),
            ClientReading::Everything => {
                let bytes = stream.connection().unsent().collect::<Vec<_>>().concat();
                stream.sent(&mut core.worker, bytes.len());
                client.replies.extend(bytes);
            }
        }
        if stream.is_finished() {
            client.is_closed = true;
            core.remove(id);
        }
        Ok(())
    }

    fn read(&mut self, _: &mut EventLoop<()>, read: DiskRead) -> io::Result<()> {
        self.reads.push(read);
        Ok(())
    }

    fn stop(&mut self, _: &mut EventLoop<()>) {}
}

/// One loop with its fake driver.
pub struct LoopFixture {
    pub core: EventLoop<()>,
    pub driver: Fake,
}

impl LoopFixture {
    pub fn new(mut setup: Setup, idle_timeout: Option<Duration>) -> Self {
        setup.network.idle_timeout = idle_timeout;
        Self::on(&Rig::new(setup))
    }

    pub fn on(rig: &Rig) -> Self {
        let [only] = Self::several_on(rig);
        only
    }

    /// Creates the loops of one server. Each loop has a fake clock of its own.
    pub fn several_on<const LOOPS: usize>(rig: &Rig) -> [Self; LOOPS] {
        let endpoint = Endpoint {
            transport: Transport::Tcp(([127, 0, 0, 1], 0).into()),
            dialect: Dialect::Either,
            tls: None,
        };
        let options = SocketOptions {
            threads: LOOPS,
            backlog: 1,
            mark: None,
            unix_mode: 0,
        };
        let listeners = Listeners::open(vec![endpoint], &mut Vec::new(), options).unwrap();
        let hub = Hub::new(listeners, None, None).unwrap();
        hub.note_started();
        std::array::from_fn(|thread| Self {
            core: EventLoop::new(Arc::clone(&hub), Arc::clone(&rig.service), thread),
            driver: Fake::default(),
        })
    }

    /// Connects a client that has written `request`, and returns the id of its stream. Panics if an
    /// earlier client has had the same id.
    pub fn connect(&mut self, request: impl AsRef<[u8]>) -> usize {
        let (ours, theirs) = Socket::pair(Domain::UNIX, Type::STREAM, None).unwrap();
        let id = self.core.streams.vacant_key();
        self.core.accepted(theirs, 0);
        let client = FakeClient {
            input: request.as_ref().to_vec(),
            socket: Some(ours),
            ..FakeClient::default()
        };
        assert!(self.driver.clients.insert(id, client).is_none());
        id
    }

    pub fn client(&mut self, id: usize) -> &mut FakeClient {
        self.driver.clients.get_mut(&id).unwrap()
    }

    pub fn turn(&mut self) {
        self.core.turn(&mut self.driver).unwrap();
    }

    /// Completes all pending reads from flash at once.
    pub fn end_reads(&mut self) {
        for mut read in self.driver.reads.drain(..) {
            let outcome = read.perform();
            self.core.ended_reads.push(read, outcome);
        }
    }

    /// Runs one turn every 10 ms of fake time, for `ms` milliseconds.
    pub fn run_for(&mut self, ms: u64) {
        for _ in 0..ms / 10 {
            self.driver.uptime_ms += 10;
            self.turn();
        }
    }

    pub fn count(&self, counter: Counter) -> u64 {
        self.core.worker.service.counters.totals().get(counter)
    }
}
