//! The replica's side of replication: a client of the primary's normal port, which runs on its own
//! thread.
//!
//! Every command to the replica, such as `replica promote`, starts a new *term*. The thread changes
//! the store only while it holds the `orders` lock, and only during the term in which it connected.
//! So no frame can be applied after a promotion.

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
use crate::clock::{Clock, Now};
use crate::fill::Fill;
use crate::persist::ChangeLog;
use crate::persist::frame::{FormatVersion, Frame, Next};
use crate::store::Store;
use crate::sync::{NO_PANIC, lock};

const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);
/// How often the thread checks whether the journal has caught up, or whether all items have arrived
/// from the old process in an upgrade.
const POLL_INTERVAL: Duration = Duration::from_millis(1);

/// The state that commands share with the replica's thread: the current term, and the applier and
/// the socket that the thread works with.
struct Orders {
    term: u64,
    is_stopped: bool,
    applier: Applier,
    /// The current connection. A command shuts it down to wake the thread from a blocking read.
    socket: Option<TcpStream>,
}

/// Follows one primary at a time, or none.
pub struct Replica {
    credentials: Credentials,
    log: Arc<ChangeLog>,
    state: Arc<LinkState>,
    orders: Mutex<Orders>,
    new_term: Condvar,
    /// The fill that brings the old process's items in an upgrade.
    inherited: OnceLock<Arc<Fill>>,
}

impl Replica {
    /// Creates a replica that does not follow any primary yet.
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

    /// Returns the state of the link to the primary, which other threads may read.
    pub fn state(&self) -> &Arc<LinkState> {
        &self.state
    }

    /// Starts a new term, and returns the locked orders. Once this returns, no frame of the current
    /// connection is being applied, and none will be.
    fn begin_term(&self) -> MutexGuard<'_, Orders> {
        let mut orders = lock(&self.orders);
        orders.term += 1;
        orders.hang_up();
        orders.applier.disconnect(None);
        self.new_term.notify_all();
        orders
    }

    /// Starts to follow `primary`. The replica resumes from its current position if that primary
    /// recognises the position.
    pub fn follow(&self, primary: &str, consent: Consent) {
        let mut orders = self.begin_term();
        orders.applier.set_consent(consent);
        self.state.turn_to(Some(primary));
    }

    /// Stops following any primary, and discards the position, because the store is about to take
    /// changes from elsewhere. Before that, `last_look` is called to see how far the replica had
    /// come.
    pub fn leave(&self, last_look: impl FnOnce(&Applier)) {
        let mut orders = self.begin_term();
        last_look(&orders.applier);
        orders.applier = Applier::new(Arc::clone(&self.log), Arc::clone(&self.state));
        self.state.turn_to(None);
    }

    /// Marks the replica as stale if it has any items, or is still getting items from an old
    /// process. Call this only while there is no connection, since any item may be outdated then.
    pub fn note_staleness(&self, store: &Store, now: Now) {
        let has_items = store.report(now).items() > 0;
        (self.state).set_stale(has_items || self.active_fill().is_some());
    }

    /// Reconnects to the primary, and asks for a new full copy.
    pub fn copy_again(&self, consent: Consent) {
        let mut orders = self.begin_term();
        orders.applier.forget_position();
        orders.applier.set_consent(consent);
    }

    /// Makes [`Self::run`] return. The position does not change after this call.
    pub fn stop(&self) {
        self.begin_term().is_stopped = true;
    }

    /// Returns how far the replica has followed its primary.
    pub fn position(&self) -> ReplicaPosition {
        lock(&self.orders).applier.position()
    }

    /// Resumes from the position of an earlier process, whose items are in the store.
    pub fn restore(&self, position: ReplicaPosition) {
        lock(&self.orders).applier.restore(position);
    }

    /// Makes each change from the primary wait until `fill` has brought the key's item from the old
    /// process in an upgrade.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.inherited.get_or_init(|| Arc::clone(fill));
    }

    /// Returns the fill from the old process in an upgrade, or `None` if there is no such fill or
    /// it has ended.
    pub fn active_fill(&self) -> Option<&Fill> {
        self.inherited
            .get()
            .map(|it| &**it)
            .filter(|it| it.is_active())
    }

    /// Follows the primary whenever there is one, until [`Self::stop`] is called. The replica's
    /// thread runs this.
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
            // An error only means that the connection has already closed.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }
}

/// The error that tells the thread that a command has ended its term.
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

/// The work of the replica's thread during one term.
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

    /// Follows the primary until the term ends, and reconnects after each failure with a growing
    /// pause.
    fn keep_following(&self) -> Result<Infallible, TermOver> {
        let (mut retry, mut reported) = (MIN_RETRY, String::new());
        self.note_staleness()?;
        loop {
            let Err(Disconnect::Failed(LinkFailure { cause, reason })) = self.session() else {
                return Err(TermOver);
            };
            self.orders()?.hang_up();
            // If the copy's last item has arrived, finish the sweep, which does not need the
            // primary.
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

    fn note_staleness(&self) -> Result<(), TermOver> {
        let _orders = self.orders()?;
        self.replica.note_staleness(self.store, self.clock.now());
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
            // Pause the sweep whenever more of the stream has arrived, or the replica could fall
            // out of the primary's backlog.
            self.sweep_until(|| has_input(&socket))?;
        }
        Err(LinkFailure::closed().into())
    }

    fn apply(&self, frame: &Frame) -> Result<(), Disconnect> {
        let (records, store) = (frame.records()?, self.store);
        if let Some(offer) = CopyOffer::of(records) {
            // Wait for all items from the old process. An item that arrived after the sweep would
            // never be removed.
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

    /// Runs the sweep of leftovers, if one is due, until it is done or `is_interrupted` returns
    /// true. The sweep always takes at least one step.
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
        // Do not wait for the outcome of the commit. A failing journal reports itself, and a
        // replica has no client whose write it could refuse.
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
