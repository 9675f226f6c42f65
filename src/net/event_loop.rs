//! One thread's event loop. In each turn, the loop:
//!
//! 1. lets the driver wait for events and feed them to the connections,
//! 2. resumes the connections that have work left from earlier turns, or whose values have come
//!    from flash, and has the driver read the values that are wanted next,
//! 3. submits the connections' writes, and holds back the replies that must wait for the journal,
//! 4. has the driver send and receive for every connection that changed, and
//! 5. does a step of the store's upkeep, and checks for timeouts.

use std::io;
use std::sync::Arc;
use std::sync::mpsc::Sender;
use std::time::Duration;

use slab::Slab;
use socket2::Socket;

use super::accept::{AcceptSchedule, Accepting};
use super::commit::Commits;
use super::departure::LoopHandover;
use super::ended_reads::EndedReads;
use super::hub::Hub;
use super::lifecycle;
use super::listen::Listener;
use super::slow_clients::SlowClients;
use super::stalls::StallWatch;
use super::stream::Stream;
use super::transit::Migrant;
use super::udp::Datagrams;
use crate::command::Service;
use crate::connection::{Resumed, Suspended, Wait, Worker};
use crate::flash::{DiskRead, Reads};
use crate::stats::Peer;
use crate::store::{MAX_PREFETCHED_KEYS, Progress};

/// A turn ends early once it has this many bytes to send, so that the buffers are back in the pool
/// for the next turn.
pub(super) const OUTPUT_PER_TURN_BYTES: usize = 2 << 20;
/// The most reads that a driver passes to [`EventLoop::prefetch`] at a time.
pub(super) const READS_PER_GROUP: usize = MAX_PREFETCHED_KEYS;
/// How often a loop that is awake anyway does upkeep.
const UPKEEP_INTERVAL_MS: u64 = 10;
/// How often an otherwise idle loop retries the connections that wait for memory or for a job.
const POLL_INTERVAL: Duration = Duration::from_millis(5);
/// How often a full UDP socket is tried again, and how often a hand-over checks its streams.
const SHORT_POLL_INTERVAL: Duration = Duration::from_millis(1);
/// Moves bytes for an [`EventLoop`].
pub trait Driver {
    /// What the driver keeps for each stream.
    type State: Default;

    /// Starts to watch for wake-ups and datagrams.
    fn start(&mut self, core: &mut EventLoop<Self::State>) -> io::Result<()>;
    /// Starts accepting on every listener where it has not begun or has paused.
    fn accept(&mut self, core: &mut EventLoop<Self::State>) -> io::Result<()>;
    /// Stops accepting for good, but leaves the listeners open. The loop calls this in every turn
    /// of a wind-down. Returns `Done` once no more connections can arrive.
    fn stop_accepting(&mut self, core: &mut EventLoop<Self::State>) -> io::Result<Progress>;
    /// Waits for at most `timeout`, calls [`EventLoop::begin_turn`], and passes the events to
    /// `core`.
    fn poll(&mut self, core: &mut EventLoop<Self::State>, timeout: Duration) -> io::Result<()>;
    /// Sends, receives or closes, as the state of the stream `id` requires.
    fn serve(&mut self, core: &mut EventLoop<Self::State>, id: usize) -> io::Result<()>;
    /// Starts a read from flash. [`Self::poll`] adds the completed read to the loop's
    /// [`EndedReads`].
    fn read(&mut self, core: &mut EventLoop<Self::State>, read: DiskRead) -> io::Result<()>;
    /// Returns once the kernel uses no memory of any stream.
    fn stop(&mut self, core: &mut EventLoop<Self::State>);
}

/// One thread's connections, and the logic of a turn. `S` is the driver's state for each stream.
pub struct EventLoop<S> {
    pub(super) hub: Arc<Hub>,
    pub(super) thread: usize,
    pub(super) listeners: Vec<Listener>,
    pub(super) worker: Worker,
    pub(super) streams: Slab<Stream<S>>,
    /// The streams that the driver has yet to serve in this turn. Some may have been closed since.
    changed: Vec<usize>,
    /// The streams to retry in every turn, because no event ends their wait. Some may have been
    /// closed.
    parked: Vec<usize>,
    /// Whether work is ready to run, so that the next turn must not sleep.
    runnable: bool,
    /// An empty list that replaces `changed` or `parked` while the loop iterates over that list.
    spare: Vec<usize>,
    datagrams: Datagrams,
    pub(super) ended_reads: EndedReads,
    commits: Option<Commits>,
    slow_clients: SlowClients,
    stalls: StallWatch,
    accepts: AcceptSchedule,
    upkeep_at_ms: u64,
    /// Set while the process hands over to a new process.
    departure: Option<LoopHandover>,
}

impl<S: Default> EventLoop<S> {
    /// Creates the loop with the number `thread`.
    pub fn new(hub: Arc<Hub>, service: Arc<Service>, thread: usize) -> Self {
        let worker = Worker::new(service, thread, hub.clock.now());
        (worker.service.flash.iter()).for_each(|flash| flash.add_waker(hub.waker(thread)));
        let listeners = hub.listeners().of_thread(thread);
        (worker.service.fill()).inspect(|fill| fill.set_waker(thread, hub.waker(thread)));
        Self {
            listeners,
            commits: Commits::new(&hub, thread, &worker),
            slow_clients: SlowClients::new(hub.shortages.clone(), thread),
            worker,
            hub,
            thread,
            streams: Slab::new(),
            changed: Vec::new(),
            parked: Vec::new(),
            runnable: false,
            spare: Vec::new(),
            datagrams: Datagrams::default(),
            ended_reads: EndedReads::default(),
            stalls: StallWatch::new(thread),
            accepts: AcceptSchedule::new(),
            upkeep_at_ms: 0,
            departure: None,
        }
    }

    /// Serves until the hub says to stop, or a client sends `shutdown`. In an upgrade, the loop
    /// then hands its connections over. Otherwise it closes them.
    pub fn run(mut self, mut driver: impl Driver<State = S>) -> io::Result<()> {
        crate::sync::enter_loop(self.thread);
        for number in self.listener_numbers(true) {
            self.datagrams.add(number, &self.listeners[number].socket)?;
        }
        let mut outcome = driver.start(&mut self);
        self.hub.note_started();
        while outcome.is_ok()
            && !self.hub.is_stopping()
            && !self.worker.service.runtime.is_shutdown_requested()
        {
            outcome = self.turn(&mut driver);
        }
        outcome = outcome.and_then(|()| match self.hub.transit.exit() {
            Some(exit) => self.depart(&mut driver, exit),
            None => {
                self.finish_commits();
                self.hub.transit.note_halted();
                self.serve_changed(&mut driver)
            }
        });
        driver.stop(&mut self);
        self.stream_ids().into_iter().for_each(|id| self.remove(id));
        self.datagrams.abandon_waiting(&mut self.worker);
        outcome
    }

    /// Winds down and halts for an upgrade, and then gives up every connection. The connections
    /// that can move to the new process are sent to `exit`.
    #[cold]
    fn depart(
        &mut self,
        driver: &mut impl Driver<State = S>,
        exit: Sender<Migrant>,
    ) -> io::Result<()> {
        self.begin_turn();
        self.departure = Some(LoopHandover::new(exit, &self.worker));
        while self.wind_down(driver)?.has_more() {
            self.turn(driver)?;
        }
        self.datagrams.abandon_waiting(&mut self.worker);
        for id in self.stream_ids() {
            self.streams[id].suspend(&mut self.worker);
            self.note_change(id);
        }
        self.finish_commits();
        self.hub.transit.note_halted();
        loop {
            // Read this flag before taking the arrivals. Until all loops have halted, another loop
            // may still pass a connection to this loop.
            let all_have_halted = self.hub.transit.all_have_halted();
            self.woken();
            let now = self.worker.now;
            if self.departure.as_ref().is_some_and(|it| it.is_overdue(now)) {
                self.stream_ids().into_iter().for_each(|id| self.abort(id));
            }
            self.serve_changed(driver)?;
            self.datagrams.flush(&self.worker);
            let is_lingering = self.departure.as_mut().is_some_and(|it| it.linger(now));
            if all_have_halted && self.streams.is_empty() && !is_lingering {
                return Ok(());
            }
            driver.poll(self, SHORT_POLL_INTERVAL)?;
        }
    }

    /// Does one step of the wind-down. Reports more to do while connections may still arrive, or
    /// while requests that cannot move are running and have time left.
    fn wind_down(&mut self, driver: &mut impl Driver<State = S>) -> io::Result<Progress> {
        self.accepts.cancel();
        let is_accepting = driver.stop_accepting(self)?.has_more();
        let (departure, now) = (self.departure.as_ref(), self.worker.now);
        let is_busy = departure.is_some_and(|it| {
            it.wind_down(&self.streams, now) || (self.datagrams.has_waiting() && it.has_time(now))
        });
        Ok(Progress::more_if(is_accepting || is_busy))
    }

    /// Returns the ids of all streams.
    pub(super) fn stream_ids(&self) -> Vec<usize> {
        self.streams.iter().map(|(id, _)| id).collect()
    }

    /// Whether the process is handing over. New connections and datagrams are then left in their
    /// sockets for the new process.
    pub(super) fn is_departing(&self) -> bool {
        self.departure.is_some()
    }

    /// Waits for the journal, so that no reply is held back any longer.
    fn finish_commits(&mut self) {
        self.commits.iter().for_each(|it| it.committer.finish());
        self.commit();
    }

    /// Waits for events, runs their requests, and starts to send the replies.
    pub(super) fn turn(&mut self, driver: &mut impl Driver<State = S>) -> io::Result<()> {
        let now_ms = self.worker.now.uptime_ms();
        if self.accepts.take_due(&self.hub, now_ms) {
            driver.accept(self)?;
        }
        let timeout = if self.runnable || !self.changed.is_empty() || self.upkeep_at_ms <= now_ms {
            Duration::ZERO
        } else if self.datagrams.is_backed_up() || self.is_departing() {
            SHORT_POLL_INTERVAL
        } else if self.parked.is_empty()
            && !self.slow_clients.is_short()
            && !self.datagrams.has_waiting()
            && !self.worker.reads.as_ref().is_some_and(Reads::is_short)
        {
            self.stalls.longest_wait(self.worker.now)
        } else {
            POLL_INTERVAL
        };
        self.stalls.begin_wait(timeout);
        driver.poll(self, timeout)?;
        self.resume_parked();
        if self.worker.reads.is_some() {
            self.load(driver)?;
        } else if self.datagrams.has_waiting() {
            self.datagrams.resume(&mut self.worker);
        }
        self.commit();
        self.serve_changed(driver)?;
        self.datagrams.flush(&self.worker);
        for id in (self.slow_clients).shed(&mut self.streams, &self.parked, &mut self.worker) {
            self.abort(id);
        }

        let now = self.worker.now;
        if self.upkeep_at_ms <= now.uptime_ms() {
            self.hub.heartbeat(self.thread).beat(now);
            let more_to_do = self
                .worker
                .service
                .store
                .upkeep(self.thread, now)
                .has_more();
            self.upkeep_at_ms = now.uptime_ms() + if more_to_do { 0 } else { UPKEEP_INTERVAL_MS };
            for id in
                (self.slow_clients).patrol(&mut self.streams, &self.worker, self.hub.tls.as_deref())
            {
                self.abort(id);
            }
        }
        let uptime_us = self.hub.clock.uptime_us();
        if self.worker.timer.end_turn(uptime_us) > 0 {
            self.stalls.note_activity(now);
        }
        (self.stalls).end_turn(uptime_us, &self.worker.service.analysis, now);
        Ok(())
    }

    /// Submits the turn's writes, and holds back each reply until the writes that it acknowledges
    /// are committed.
    #[inline]
    fn commit(&mut self) {
        if let Some(commits) = &mut self.commits {
            commits.review(&mut self.streams, &mut self.changed, &mut self.worker);
            self.datagrams.release(&mut commits.committer);
            commits.committer.submit();
        }
    }

    fn resume_parked(&mut self) {
        self.runnable = false;
        let mut parked = std::mem::replace(&mut self.parked, std::mem::take(&mut self.spare));
        for id in parked.drain(..) {
            let Some(stream) = self.streams.get_mut(id).filter(|stream| stream.is_parked()) else {
                continue;
            };
            if stream.is_broken()
                || stream.connection_mut().resume(&mut self.worker) == Resumed::Ran
            {
                stream.set_parked(false);
                self.note_change(id);
            } else {
                self.parked.push(id);
            }
        }
        self.spare = parked;
    }

    /// Resumes the connections whose values have come from flash, and starts the next reads.
    fn load(&mut self, driver: &mut impl Driver<State = S>) -> io::Result<()> {
        let now = self.worker.now;
        (self.worker.reads.iter_mut()).for_each(|reads| self.ended_reads.finish_some(reads, now));
        while let Some(id) = self.worker.reads.as_mut().and_then(Reads::next_woken) {
            let stream = self.streams.get_mut(id).filter(|it| !it.is_broken());
            if let Some(stream) = stream.filter(|it| it.connection().wait() == Wait::Disk) {
                stream.connection_mut().resume(&mut self.worker);
                self.note_change(id);
            }
        }
        self.datagrams.resume(&mut self.worker);
        while let Some(read) = self.worker.reads.as_mut().and_then(|it| it.next_read(now)) {
            driver.read(self, read)?;
        }
        self.runnable |= !self.ended_reads.is_empty()
            || self.worker.reads.as_ref().is_some_and(Reads::has_woken);
        Ok(())
    }

    fn serve_changed(&mut self, driver: &mut impl Driver<State = S>) -> io::Result<()> {
        let mut changed = std::mem::replace(&mut self.changed, std::mem::take(&mut self.spare));
        for id in changed.drain(..) {
            if !self.streams.get_mut(id).is_some_and(Stream::take_change) {
                continue;
            }
            driver.serve(self, id)?;
            let Some(stream) = self
                .streams
                .get_mut(id)
                .filter(|stream| !stream.is_broken())
            else {
                continue;
            };
            stream.publish_status();
            let wait = stream.connection().wait();
            self.runnable |= wait == Wait::Turn;
            if wait.is_polled() && !stream.is_parked() {
                stream.set_parked(true);
                self.parked.push(id);
            }
        }
        self.spare = changed;
        Ok(())
    }

    /// Returns the numbers of the loop's UDP listeners if `udp` is set, and of its other listeners
    /// if not.
    pub(super) fn listener_numbers(&self, udp: bool) -> Vec<usize> {
        let endpoints = self.hub.endpoints();
        (0..self.listeners.len())
            .filter(|&number| endpoints[self.listeners[number].endpoint].is_udp() == udp)
            .collect()
    }

    /// Reads the clock and starts a turn. The driver calls this after its wait.
    pub(super) fn begin_turn(&mut self) {
        let (now, uptime_us) = self.hub.clock.now_with_us();
        self.worker.begin_turn(now, uptime_us);
        (self.stalls).begin_turn(uptime_us, &self.worker.service.analysis, now);
    }

    /// Has the driver serve the stream at the end of the turn.
    #[inline]
    pub(super) fn note_change(&mut self, id: usize) {
        if self.streams[id].note_change() {
            self.changed.push(id);
        }
    }

    /// Prefetches the first key of each read, so that the cache misses overlap even if every client
    /// sends only one request. Each read is a stream's id and the bytes that are about to be passed
    /// to [`Self::received`].
    #[inline]
    pub(super) fn prefetch(&self, reads: &[(usize, &[u8])]) {
        if reads.len() > 1 {
            let now = self.worker.now;
            let keys =
                (reads.iter()).filter_map(|&(id, bytes)| self.streams[id].first_key(bytes, now));
            self.worker.service.store.prefetch(keys);
        }
    }

    /// Passes received bytes to a stream. An empty slice means that the client will send no more.
    #[inline]
    pub(super) fn received(&mut self, id: usize, bytes: &[u8]) {
        match bytes {
            [] => self.streams[id]
                .connection_mut()
                .end_input(&mut self.worker),
            _ => self.streams[id].receive(&mut self.worker, bytes),
        }
        self.note_change(id);
    }

    /// Reads the rest of a large value straight into the store, if one is arriving. Call it after
    /// [`Self::received`], and only while the stream has no receive in flight.
    #[inline]
    pub(super) fn receive_in_place(&mut self, id: usize) {
        if self.streams[id].can_receive_in_place() {
            self.streams[id].receive_in_place(&mut self.worker);
        }
    }

    /// Has the driver close the stream without sending its remaining replies.
    pub(super) fn abort(&mut self, id: usize) {
        self.streams[id].abort();
        self.note_change(id);
    }

    /// Frees a stream and closes its socket, unless a hand-over takes the socket. The kernel must
    /// have finished with the stream's memory.
    pub(super) fn remove(&mut self, id: usize) {
        let mut stream = self.streams.remove(id);
        if let Some(departure) = &mut self.departure {
            departure.release(&stream, &self.worker);
        }
        lifecycle::close(&mut stream, &self.hub, self.thread, &mut self.worker);
    }

    /// Takes a newly accepted socket, and serves it, passes it to another loop or refuses it.
    pub(super) fn accepted(&mut self, socket: Socket, listener: usize) {
        let endpoint = self.listeners[listener].endpoint;
        if let Some(peer) = lifecycle::admit(socket, endpoint, &self.hub, self.thread, &self.worker)
        {
            self.adopt(peer, None);
        }
    }

    /// Returns whether the driver may go on accepting after this error.
    pub(super) fn accept_failed(&mut self, error: &io::Error) -> Accepting {
        self.accepts.note_failure(error, &self.hub, &self.worker)
    }

    /// Adopts the connections that other threads have passed to this loop.
    pub(super) fn woken(&mut self) {
        for Migrant { peer, suspended } in self.hub.take_arrivals(self.thread) {
            self.adopt(peer, suspended);
        }
    }

    fn adopt(&mut self, peer: Arc<Peer>, suspended: Option<Suspended>) {
        if let Some(departure) = &self.departure {
            return departure.send(Migrant { peer, suspended });
        }
        let id = self.streams.vacant_key();
        let migrant = Migrant { peer, suspended };
        let stream = lifecycle::open(migrant, id, &self.hub, self.thread, &mut self.worker);
        self.streams.insert(stream);
        self.note_change(id);
    }

    /// Serves the requests that wait on a UDP socket.
    pub(super) fn datagrams_arrived(&mut self, listener: usize) {
        if self.is_departing() {
            return;
        }
        let dialect = self.hub.endpoints()[self.listeners[listener].endpoint].dialect;
        self.datagrams.serve(listener, dialect, &mut self.worker);
    }
}
