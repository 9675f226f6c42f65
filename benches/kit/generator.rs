//! The load generator. It has a thread and an io_uring for each client core, and keeps one batch of
//! requests in flight on each connection.
//!
//! A run starts and ends with nothing in flight, so every key that it counts was served during the
//! run. A thread that has a core to itself spins instead of sleeping. On loopback the server pays
//! for waking a client, and a slow server would pay more often than a fast one.

use std::collections::VecDeque;
use std::mem;
use std::net::TcpStream;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fastrand::Rng;
use hdrhistogram::Histogram;
use socket2::SockRef;

use crate::client::KitClient;
use crate::endpoint::{PATIENCE, ServerAddress};
use crate::item::KitItem;
use crate::sys::process;
use crate::sys::ring::{KitRing, RingEvent, RingTimeout};
use crate::tls::TlsClientSession;
use crate::wire::{Pipeline, ReplyCounters};
use crate::workload::Workload;

/// The number of connections that are opened before waiting for the server to accept them, so that
/// its listen backlog never overflows.
const CONNECT_BURST: usize = 256;

#[derive(Clone, Copy)]
pub enum Pace {
    /// Each connection sends again as soon as it has its replies.
    Closed,
    /// This many batches fall due each second, whatever the server does. A batch's latency counts
    /// from when it was due, and so includes any wait for a free connection.
    Open(f64),
}

pub struct LoadResult {
    pub keys: u64,
    pub elapsed: Duration,
    /// The share of the run in which the busiest thread had work.
    pub busy: f64,
    /// The latency of each batch. The histogram is empty with `Pace::Closed`.
    pub latency_nanos: Histogram<u64>,
}

pub struct Generator {
    lanes: Vec<ThreadShare>,
}

impl Generator {
    pub fn connect(
        endpoint: &ServerAddress,
        workload: Workload,
        cpus: &[usize],
        spin: bool,
    ) -> Result<Self> {
        let lane = |&cpu| ThreadShare {
            endpoint: endpoint.clone(),
            workload,
            cpu,
            spin,
            allows_misses: false,
            rng: Rng::new(),
            connections: Vec::new(),
        };
        let mut lanes: Vec<_> = cpus.iter().take(workload.connections).map(lane).collect();
        for index in 0..workload.connections {
            let count = lanes.len();
            let (stream, session) = open(endpoint)?;
            lanes[index % count].connections.push(LoadConnection {
                stream,
                session,
                plaintext: Vec::new(),
                exchange: Pipeline::new(workload.protocol),
                output: Vec::new(),
                input: Vec::with_capacity(workload.reply_bytes()),
                operations: 0,
                due: None,
            });
            if (index + 1) % CONNECT_BURST == 0 {
                KitClient::connect(endpoint)?.get_all([KitItem::new(0, workload.value_bytes)])?;
            }
        }
        Ok(Self { lanes })
    }

    /// Keeps misses and refused sets from failing a run. This is for loads in which a server may
    /// evict.
    pub fn allow_misses(&mut self) {
        (self.lanes.iter_mut()).for_each(|lane| lane.allows_misses = true);
    }

    /// Runs the load for `duration`. Fails on a wrong reply, and also on a miss or a refused set
    /// unless `allow_misses` has been called.
    pub fn run(&mut self, pace: Pace, duration: Duration) -> Result<LoadResult> {
        let pace = match pace {
            Pace::Open(rate) => Pace::Open(rate / self.lanes.len() as f64),
            Pace::Closed => Pace::Closed,
        };
        std::thread::scope(|scope| {
            let threads: Vec<_> = (self.lanes.iter_mut())
                .map(|lane| scope.spawn(move || LoadRun::new(lane, pace, duration)?.complete()))
                .collect();
            let outcomes = threads
                .into_iter()
                .map(|t| t.join().expect("a lane panicked"));
            let sum = outcomes.reduce(|sum, next| {
                let (mut sum, next) = (sum?, next?);
                sum.keys += next.keys;
                sum.elapsed = sum.elapsed.max(next.elapsed);
                sum.busy = sum.busy.max(next.busy);
                sum.latency_nanos.add(next.latency_nanos)?;
                Ok(sum)
            });
            sum.expect("there is at least one client core")
        })
    }
}

/// Opens a connection that closes with a reset, since TIME_WAIT would soon use up the ports.
fn open(endpoint: &ServerAddress) -> Result<(TcpStream, Option<Box<TlsClientSession>>)> {
    let (stream, session) = endpoint.connect()?;
    SockRef::from(&stream).set_linger(Some(Duration::ZERO))?;
    Ok((stream, session))
}

struct LoadConnection {
    stream: TcpStream,
    session: Option<Box<TlsClientSession>>,
    /// With TLS, the replies that are decrypted and not yet checked.
    plaintext: Vec<u8>,
    exchange: Pipeline,
    output: Vec<u8>,
    input: Vec<u8>,
    /// The number of sends and receives in flight. The batch is over when this reaches 0.
    operations: u8,
    due: Option<Instant>,
}

/// One thread's share of the connections.
struct ThreadShare {
    endpoint: ServerAddress,
    workload: Workload,
    cpu: usize,
    spin: bool,
    allows_misses: bool,
    rng: Rng,
    connections: Vec<LoadConnection>,
}

struct LoadRun<'a> {
    lane: &'a mut ThreadShare,
    ring: KitRing,
    pace: Pace,
    start: Instant,
    end: Instant,
    idle: VecDeque<usize>,
    batches: u64,
    counters: ReplyCounters,
    latency_nanos: Histogram<u64>,
}

impl<'a> LoadRun<'a> {
    fn new(lane: &'a mut ThreadShare, pace: Pace, duration: Duration) -> Result<Self> {
        process::pin_thread(&[lane.cpu])?;
        let ring = KitRing::new(2 * lane.connections.len())?;
        let latency_nanos = Histogram::new(3)?;
        let idle = (0..lane.connections.len()).collect();
        let start = Instant::now();
        Ok(Self {
            lane,
            ring,
            pace,
            start,
            end: start + duration,
            idle,
            batches: 0,
            counters: ReplyCounters::default(),
            latency_nanos,
        })
    }

    fn complete(mut self) -> Result<LoadResult> {
        let cpu_before = process::thread_cpu_time()?;
        let mut spun = Duration::ZERO;
        let mut last_reply = self.start;
        loop {
            let now = Instant::now();
            let next_due = self.start_due_batches(now)?;
            if next_due.is_none() && self.idle.len() == self.lane.connections.len() {
                break;
            }
            ensure!(now < last_reply + PATIENCE, "no reply for {PATIENCE:?}");
            let wake = next_due.unwrap_or(last_reply + PATIENCE);
            if self.lane.spin {
                spun += self.ring.spin_until(wake);
                self.ring.turn(RingTimeout::No)?;
            } else {
                self.ring.turn(RingTimeout::AtMost(wake - now))?;
            }
            if self.take_events()? {
                last_reply = Instant::now();
            }
        }
        if !self.lane.allows_misses {
            self.counters.require_all_served()?;
        }
        let elapsed = self.start.elapsed();
        let worked = (process::thread_cpu_time()? - cpu_before).saturating_sub(spun);
        Ok(LoadResult {
            keys: self.counters.keys(),
            elapsed,
            busy: worked.div_duration_f64(elapsed),
            latency_nanos: self.latency_nanos,
        })
    }

    /// Starts the batches that are due. Returns when the next batch falls due, if there is another
    /// batch and a connection is free for it.
    fn start_due_batches(&mut self, now: Instant) -> Result<Option<Instant>> {
        while let Some(&token) = self.idle.front() {
            let due = match self.pace {
                Pace::Closed => None,
                Pace::Open(rate) => {
                    Some(self.start + Duration::from_secs_f64(self.batches as f64 / rate))
                }
            };
            match due.unwrap_or(now) {
                time if time >= self.end => break,
                time if time > now => return Ok(due),
                _ => self.start_batch(token, due)?,
            }
            self.idle.pop_front();
        }
        Ok(None)
    }

    fn start_batch(&mut self, token: usize, due: Option<Instant>) -> Result<()> {
        let lane = &mut *self.lane;
        let connection = &mut lane.connections[token];
        if lane.workload.reconnect {
            (connection.stream, connection.session) = open(&lane.endpoint)?;
        }
        let mut output = mem::take(&mut connection.output);
        (lane.workload).write_batch(&mut lane.rng, &mut connection.exchange, &mut output);
        if let Some(session) = &mut connection.session {
            session.encrypt(&mut output)?;
        }
        let socket = connection.stream.as_fd();
        self.ring.send(token, socket, output)?;
        (self.ring).receive(token, socket, mem::take(&mut connection.input))?;
        connection.operations = 2;
        connection.due = due;
        self.batches += 1;
        Ok(())
    }

    /// Handles the ring's completions, and returns whether there were any.
    fn take_events(&mut self) -> Result<bool> {
        let mut any = false;
        while let Some(event) = self.ring.next_event()? {
            any = true;
            match event {
                RingEvent::Sent {
                    token,
                    buffer,
                    result,
                } => {
                    result?;
                    self.lane.connections[token].output = buffer;
                    self.end_operation(token)?;
                }
                RingEvent::Received {
                    token,
                    buffer,
                    result,
                } => {
                    result?;
                    self.check(token, buffer)?;
                }
                _ => unreachable!("the generator only sends and receives"),
            }
        }
        Ok(any)
    }

    fn check(&mut self, token: usize, mut input: Vec<u8>) -> Result<()> {
        let connection = &mut self.lane.connections[token];
        let replies = match &mut connection.session {
            Some(session) => {
                session.decrypt(&input, &mut connection.plaintext)?;
                input.clear();
                &mut connection.plaintext
            }
            None => &mut input,
        };
        let used = connection.exchange.check(replies, &mut self.counters)?;
        replies.drain(..used);
        if !connection.exchange.is_answered() {
            return self.ring.receive(token, connection.stream.as_fd(), input);
        }
        connection.input = input;
        self.end_operation(token)
    }

    fn end_operation(&mut self, token: usize) -> Result<()> {
        let connection = &mut self.lane.connections[token];
        connection.operations -= 1;
        if connection.operations == 0 {
            self.idle.push_back(token);
            if let Some(due) = connection.due {
                self.latency_nanos.record(due.elapsed().as_nanos() as u64)?;
            }
        }
        Ok(())
    }
}
