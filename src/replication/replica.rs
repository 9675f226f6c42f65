//! The replica's side of replication: a client of the primary's normal port, on a thread of its own.
//!
//! Every command to the replica begins a new *term*. The thread changes the store only under the lock on
//! the orders, and only in the term in which it has connected. So no frame is applied after a promotion.

use std::convert::Infallible;
use std::net::{Shutdown, TcpStream};
use std::os::fd::AsFd;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, OnceLock};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};

use super::applier::{Applier, Consent, CopyOffer};
use super::arrivals::await_items;
use super::position::ReplicaPosition;
use super::status::{LinkState, ReplicaState};
use super::upstream::{self, Credentials, LinkFailure};
use crate::clock::Clock;
use crate::fill::Fill;
use crate::persist::ChangeLog;
use crate::persist::frame::{FormatVersion, Frame, Next};
use crate::store::Store;
use crate::sync::{NO_PANIC, lock};

const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);
/// The thread looks this often whether the journal has caught up, or a predecessor's items have all come.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// What the thread is to do, and what it does that with.
struct Orders {
    term: u64,
    is_stopped: bool,
    applier: Applier,
    /// The present connection, by which a command wakes the thread from a read.
    socket: Option<TcpStream>,
}

/// Follows one primary at a time, or none.
pub struct Replica {
    credentials: Credentials,
    log: Arc<ChangeLog>,
    state: Arc<LinkState>,
    orders: Mutex<Orders>,
    new_term: Condvar,
    /// Brings the items of a predecessor.
    inherited: OnceLock<Arc<Fill>>,
}

impl Replica {
    /// It follows nobody yet.
    pub fn new(credentials: Credentials, log: Arc<ChangeLog>) -> Self {
        let state = Arc::<LinkState>::default();
        let orders = Orders {
            term: 0,
            is_stopped: false,
            applier: Applier::new(Arc::clone(&log), Arc::clone(&state)),
            socket: None,
        };
        Self {
            credentials,
            log,
            state,
            orders: Mutex::new(orders),
            new_term: Condvar::new(),
            inherited: OnceLock::new(),
        }
    }

    /// The state of the link, which other threads read.
    pub fn state(&self) -> &Arc<LinkState> {
        &self.state
    }

    /// Returns once no frame of the present connection is being applied, and none will be.
    fn begin_term(&self) -> MutexGuard<'_, Orders> {
        let mut orders = lock(&self.orders);
        orders.term += 1;
        orders.hang_up();
        orders.applier.disconnect(None);
        self.new_term.notify_all();
        orders
    }

    /// Follows this primary from now on, from the present position if the primary knows that.
    pub fn follow(&self, primary: &str, consent: Consent) {
        let mut orders = self.begin_term();
        orders.applier.set_consent(consent);
        self.state.turn_to(Some(primary));
    }

    /// Follows nobody from now on. The store is about to take other changes, so the position is void.
    /// `last_look` sees how far the replica had come.
    pub fn leave(&self, last_look: impl FnOnce(&Applier)) {
        let mut orders = self.begin_term();
        last_look(&orders.applier);
        orders.applier = Applier::new(Arc::clone(&self.log), Arc::clone(&self.state));
        self.state.turn_to(None);
    }

    /// Takes a new copy.
    pub fn copy_again(&self, consent: Consent) {
        let mut orders = self.begin_term();
        orders.applier.forget_position();
        orders.applier.set_consent(consent);
    }

    /// Makes [`Self::run`] return. The position is final from now on.
    pub fn stop(&self) {
        self.begin_term().is_stopped = true;
    }

    /// How far the replica has come.
    pub fn position(&self) -> ReplicaPosition {
        lock(&self.orders).applier.position()
    }

    /// Goes on from the position of another process, whose items are in the store.
    pub fn restore(&self, position: ReplicaPosition) {
        lock(&self.orders).applier.restore(position);
    }

    /// Has each change wait until the `fill` has brought a predecessor's item for its key.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.inherited.get_or_init(|| Arc::clone(fill));
    }

    /// The fill from a predecessor, until that fill has ended.
    pub fn active_fill(&self) -> Option<&Fill> {
        self.inherited
            .get()
            .map(|it| &**it)
            .filter(|it| it.is_active())
    }

    /// The work of the replica's thread, until [`Self::stop`].
    pub fn run(&self, store: &Store, clock: Clock) {
        let mut orders = lock(&self.orders);
        while !orders.is_stopped {
            let Some(address) = self.state.contact().primary else {
                orders = self.new_term.wait(orders).expect(NO_PANIC);
                continue;
            };
            let term = Term {
                replica: self,
                number: orders.term,
                address,
                store,
                clock,
            };
            drop(orders);
            let Err(TermOver) = term.keep_following();
            orders = lock(&self.orders);
        }
    }
}

impl Orders {
    fn hang_up(&mut self) {
        if let Some(socket) = self.socket.take() {
            // It may have closed already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// A command has ended the term.
struct TermOver;

/// Why a connection has ended.
enum Disconnect {
    Failed(LinkFailure),
    TermOver,
}

impl From<TermOver> for Disconnect {
    fn from(_: TermOver) -> Self {
        Self::TermOver
    }
}

impl<T: Into<LinkFailure>> From<T> for Disconnect {
    fn from(failure: T) -> Self {
        Self::Failed(failure.into())
    }
}

/// The thread's work in one term.
struct Term<'a> {
    replica: &'a Replica,
    number: u64,
    address: String,
    store: &'a Store,
    clock: Clock,
}

impl Term<'_> {
    fn orders(&self) -> Result<MutexGuard<'_, Orders>, TermOver> {
        let orders = lock(&self.replica.orders);
        (orders.term == self.number)
            .then_some(orders)
            .ok_or(TermOver)
    }

    fn sleep(&self, time: Duration) -> Result<(), TermOver> {
        let is_current = |orders: &mut Orders| orders.term == self.number;
        let woken = (self.replica.new_term).wait_timeout_while(self.orders()?, time, is_current);
        (woken.expect(NO_PANIC).1.timed_out().then_some(())).ok_or(TermOver)
    }

    /// Connects again and again.
    fn keep_following(&self) -> Result<Infallible, TermOver> {
        let (mut retry, mut reported) = (MIN_RETRY, String::new());
        self.note_staleness()?;
        loop {
            let Err(Disconnect::Failed(LinkFailure { cause, reason })) = self.session() else {
                return Err(TermOver);
            };
            self.orders()?.hang_up();
            // A copy whose last item has come is completed without the primary.
            self.sweep_until(|| false)?;
            self.note_staleness()?;
            let mut orders = self.orders()?;
            if self.replica.state.link() == ReplicaState::Streaming {
                (retry, reported) = (MIN_RETRY, String::new());
            }
            orders.applier.disconnect(Some(cause));
            drop(orders);
            if reason != reported {
                log::warn!("not following {}: {reason}", self.address);
                reported = reason;
            }
            self.sleep(retry)?;
            retry = MAX_RETRY.min(2 * retry);
        }
    }

    /// Without a connection, every item is stale.
    fn note_staleness(&self) -> Result<(), TermOver> {
        let _orders = self.orders()?;
        let has_items = self.store.report(self.clock.now()).items() > 0;
        (self.replica.state).set_stale(has_items || self.replica.active_fill().is_some());
        Ok(())
    }

    fn session(&self) -> Result<Infallible, Disconnect> {
        let socket = upstream::connect(&self.address)?;
        let mut orders = self.orders()?;
        orders.socket = Some(socket.try_clone()?);
        let ReplicaPosition { run_id, offset, .. } = orders.applier.position();
        drop(orders);
        let primary = (&*self.address, socket.try_clone()?);
        let version = FormatVersion::of_changes(self.store.dictionaries().is_enabled());
        let mut reader =
            (self.replica.credentials).open_stream(primary, (run_id, offset), version)?;
        let mut frame = Frame::default();
        while reader.read(&mut frame)? == Next::Frame {
            self.apply(&frame)?;
            // The stream comes first, or the replica could fall out of the primary's backlog.
            self.sweep_until(|| has_input(&socket))?;
        }
        Err(LinkFailure::closed().into())
    }

    fn apply(&self, frame: &Frame) -> Result<(), Disconnect> {
        let (records, store) = (frame.records()?, self.store);
        if let Some(offer) = CopyOffer::of(records) {
            // A predecessor's item that came after the sweep would never be removed.
            while self.replica.active_fill().is_some() {
                self.sleep(POLL_INTERVAL)?;
            }
            (self.orders()?.applier).begin_copy((offer, &self.address), store, self.clock.now())?;
        } else if let Some(fill) = self.replica.active_fill() {
            await_items(fill, records, store, self.clock.now());
        }
        let applied = (self.orders()?.applier).apply(records, store, self.clock.now());
        applied.map_err(|_| frame.damaged())?;
        Ok(self.wait_for_disks()?)
    }

    /// Takes at least one step, if a sweep is due.
    fn sweep_until(&self, is_interrupted: impl Fn() -> bool) -> Result<(), TermOver> {
        loop {
            let progress = (self.orders()?.applier).sweep(self.store, self.clock.now());
            self.wait_for_disks()?;
            if !progress.has_more() || is_interrupted() {
                return Ok(());
            }
        }
    }

    fn wait_for_disks(&self) -> Result<(), TermOver> {
        // A journal that fails says so itself, and a replica has nobody to refuse.
        self.replica.log.submit();
        while self.replica.log.is_congested() {
            self.sleep(POLL_INTERVAL)?;
        }
        self.store.stubs().wait_for_room();
        Ok(())
    }
}

fn has_input(socket: &TcpStream) -> bool {
    let mut polled = [PollFd::new(socket.as_fd(), PollFlags::POLLIN)];
    poll(&mut polled, PollTimeout::ZERO) != Ok(0)
}
