//! The replica's side of replication: a client of the primary's normal port, on a thread of its own.
//!
//! Frames are applied under the lock on `following`, so none is applied after a promotion.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::arrivals::await_items;
use super::position::ReplicaPosition;
use super::status::{Link, LinkState};
use crate::clock::{Clock, Expiry, Now};
use crate::config::Config;
use crate::fill::Fill;
use crate::persist::frame::{FULL_BYTES, FormatError, Frame, Next, Reader, Version};
use crate::persist::record::{Control, Record, Records, ReplicationId};
use crate::persist::{ChangeLog, Replay, StopSignal};
use crate::store::Store;
use crate::sync::{Wakeup, lock};
use crate::tls::TlsClient;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A primary sends a heartbeat many times in this while.
const SILENCE: Duration = Duration::from_secs(5);
const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);
const CONGESTION_PAUSE: Duration = Duration::from_millis(1);
const MAX_LINE_BYTES: u64 = 256;

/// The replica had been stopped before.
pub struct AlreadyStopped;

/// How to reach the primary.
pub struct Upstream {
    pub address: String,
    /// User and password.
    pub login: Option<(Vec<u8>, Vec<u8>)>,
    pub tls: Option<TlsClient>,
}

impl Upstream {
    /// `None` for a server that is no replica. It logs in as the first of its own users.
    pub(super) fn load(config: &Config) -> Result<Option<Self>> {
        let Some(address) = config.persistence.replica_of.clone() else {
            return Ok(None);
        };
        let login = config.logins.credentials.first();
        Ok(Some(Self {
            address,
            login: login.map(|login| (login.user.clone(), login.password.clone())),
            tls: config.tls.clone().map(TlsClient::load).transpose()?,
        }))
    }
}

/// Follows one primary.
pub struct Replica {
    upstream: Upstream,
    log: Arc<ChangeLog>,
    following: Mutex<bool>,
    stop: StopSignal,
    socket: Mutex<Option<TcpStream>>,
    state: Arc<LinkState>,
    /// About how many items the copy that is under way will bring, or 0 if none has begun.
    expected_items: AtomicU64,
    /// The primary's run that the state's offset belongs to, or 0 if a copy is needed.
    run_id: AtomicU64,
    /// The operator has allowed the next copy, whatever it wipes.
    may_wipe: AtomicBool,
    /// Items have been lost here, so the next connection asks for a copy.
    needs_copy: AtomicBool,
    /// Brings the items of a predecessor.
    inherited: OnceLock<Arc<Fill>>,
}

/// What has become of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Applied {
    Whole,
    Malformed,
    /// The replica no longer follows.
    Stopped,
}

trait Wire: Read + Write {}
impl<T: Read + Write> Wire for T {}

impl Replica {
    /// Not connected yet.
    pub fn new(upstream: Upstream, log: Arc<ChangeLog>) -> Self {
        Self {
            log,
            stop: StopSignal::default(),
            run_id: AtomicU64::new(0),
            may_wipe: AtomicBool::new(false),
            needs_copy: AtomicBool::new(false),
            inherited: OnceLock::new(),
            upstream,
            following: Mutex::new(true),
            socket: Mutex::default(),
            state: Arc::default(),
            expected_items: AtomicU64::new(0),
        }
    }

    /// The state of the link, which other threads read.
    pub fn state(&self) -> &Arc<LinkState> {
        &self.state
    }

    /// Returns once no frame is being applied and none will be.
    pub fn stop(&self) -> Result<(), AlreadyStopped> {
        let followed = std::mem::take(&mut *lock(&self.following));
        self.stop.raise();
        self.hang_up();
        followed.then_some(()).ok_or(AlreadyStopped)
    }

    /// How far the replica has come. It is final once the replica has been stopped.
    pub fn position(&self) -> ReplicaPosition {
        ReplicaPosition {
            run_id: self.resume_point().0,
            offset: self.state.offset(),
            has_copy: self.state.has_copy(),
            current_at_unix_ms: self.state.current_at_unix_ms(),
        }
    }

    /// Goes on from the position of another process, whose items are in the store.
    pub fn restore(&self, position: ReplicaPosition) {
        self.run_id.store(position.run_id, Relaxed);
        self.state.restore(position);
    }

    /// Has each change wait until the `fill` has brought a predecessor's item for its key.
    pub fn inherit_items(&self, fill: &Arc<Fill>) {
        self.inherited.get_or_init(|| Arc::clone(fill));
    }

    fn active_fill(&self) -> Option<&Fill> {
        self.inherited
            .get()
            .map(|it| &**it)
            .filter(|it| it.is_active())
    }

    /// Takes a new copy, because items have been lost here.
    pub fn copy_again(&self) {
        self.needs_copy.store(true, Relaxed);
        self.hang_up();
    }

    /// Logs how much a promotion leaves missing, if there is no whole copy.
    pub fn warn_if_incomplete(&self, store: &Store, now: Now) {
        if self.state.has_copy() {
            return;
        }
        let items = store.admin().report(now).items() as u64;
        match self.expected_items.load(Relaxed) {
            0 => log::warn!("promoted without a whole copy of the primary: it has {items} items"),
            expected => log::warn!(
                "promoted during a copy: it has {items} of about {expected} items, and lacks {}",
                expected.saturating_sub(items)
            ),
        }
    }

    /// Has the next connection copy the primary, whatever it holds.
    pub fn resync(&self) {
        self.may_wipe.store(true, Relaxed);
        self.hang_up();
    }

    fn hang_up(&self) {
        if let Some(socket) = lock(&self.socket).take() {
            // It may have closed already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Connects again and again, until [`Self::stop`].
    pub fn follow(&self, store: &Store, clock: Clock) {
        let (mut retry, mut reported) = (MIN_RETRY, String::new());
        while let Err(error) = self.session(store, clock) {
            self.hang_up();
            if !*lock(&self.following) {
                return;
            }
            if self.state.link() == Link::Streaming {
                (retry, reported) = (MIN_RETRY, String::new());
            }
            if self.state.link() != Link::Diverged {
                self.state.set_link(Link::Connecting);
            }
            let reason = format!("{error:#}");
            if reason != reported {
                log::warn!("not following {}: {reason}", self.upstream.address);
                reported = reason;
            }
            self.stop.sleep(retry);
            retry = MAX_RETRY.min(2 * retry);
        }
    }

    fn connect(&self) -> Result<BufReader<Box<dyn Wire>>> {
        let Upstream {
            address,
            login,
            tls,
        } = &self.upstream;
        let mut socket = Err(anyhow!("the name has no address"));
        for address in address.to_socket_addrs()? {
            socket = socket.or_else(|_| Ok(TcpStream::connect_timeout(&address, CONNECT_TIMEOUT)?));
        }
        let socket = socket?;
        socket.set_read_timeout(Some(SILENCE))?;
        socket.set_write_timeout(Some(SILENCE))?;
        *lock(&self.socket) = Some(socket.try_clone()?);
        ensure!(*lock(&self.following), "stopped");
        let wire: Box<dyn Wire> = match tls {
            Some(tls) => Box::new(tls.connect(address, socket)?),
            None => Box::new(socket),
        };
        let mut wire = BufReader::with_capacity(FULL_BYTES, wire);
        if let Some((user, password)) = login {
            let line = format!("set login 0 0 {}\r\n", user.len() + 1 + password.len());
            let request = [line.as_bytes(), user, b" ", password, b"\r\n"].concat();
            ask(&mut wire, &request, "STORED").context("cannot log in")?;
        }
        Ok(wire)
    }

    /// Ends without an error only when it has been stopped.
    fn session(&self, store: &Store, clock: Clock) -> Result<()> {
        let mut wire = self.connect()?;
        let (run_id, offset) = self.resume_point();
        let request = format!("replica sync {run_id} {offset}");
        let offer = format!("{request} {}\r\n", Version::OF_CHANGES as u32);
        // A primary that knows only version 1 finds a word too many.
        if let Err(error) = ask(&mut wire, offer.as_bytes(), "OK") {
            if error.is::<std::io::Error>() {
                return Err(error);
            }
            ask(&mut wire, format!("{request}\r\n").as_bytes(), "OK")?;
        }
        let explain = |error| match error {
            FormatError::Torn(_) => anyhow!("the connection has closed"),
            FormatError::Io(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                anyhow!("it has been silent for {} s", SILENCE.as_secs())
            }
            // The place to go on from may be what is wrong.
            FormatError::Damaged(_) => {
                self.run_id.store(0, Relaxed);
                anyhow!("its stream {error}")
            }
            FormatError::Io(_) | FormatError::Foreign | FormatError::Version(_) => {
                anyhow!("its stream {error}")
            }
        };
        let (mut reader, mut frame) = (Reader::open(wire).map_err(explain)?, Frame::default());
        while reader.read(&mut frame).map_err(explain)? == Next::Frame {
            let (records, now) = (frame.records().map_err(explain)?, clock.now());
            // A copy that is refused must not end the fill, and one that is taken ends it anyway.
            if let Some(fill) = self.active_fill().filter(|_| opening(records).is_none()) {
                await_items(fill, records, store, now);
            }
            let applied = self.apply_frame(records, store, now);
            // A journal that fails says so itself, and a replica has nobody to refuse.
            self.log.submit();
            while self.log.is_congested() && self.stop.sleep(CONGESTION_PAUSE) == Wakeup::Work {}
            store.stubs().wait_for_room();
            match applied? {
                Applied::Whole => {}
                Applied::Malformed => return Err(explain(frame.damaged())),
                Applied::Stopped => return Ok(()),
            }
        }
        bail!("the connection has closed")
    }

    /// The run ID and the offset to ask the primary to go on from.
    pub fn resume_point(&self) -> (u64, u64) {
        match self.may_wipe.load(Relaxed) || self.needs_copy.load(Relaxed) {
            true => (0, self.state.offset()),
            false => (self.run_id.load(Relaxed), self.state.offset()),
        }
    }

    /// Applies the records of one frame. It fails if they open a copy that must not be taken.
    pub fn apply_frame(&self, records: &[u8], store: &Store, now: Now) -> Result<Applied> {
        let following = lock(&self.following);
        if !*following {
            return Ok(Applied::Stopped);
        }
        if let Some(offered) = opening(records) {
            self.begin_copy(offered, store, now)?;
        }
        let replay = Replay {
            store,
            now,
            lookahead: None,
        };
        let applied = replay.apply(records, |control| self.apply_control(control, store, now));
        Ok(applied.map_or(Applied::Malformed, |_| Applied::Whole))
    }

    /// Empties the store for a copy, unless that might wipe the only one.
    fn begin_copy(&self, offered: ReplicationId, store: &Store, now: Now) -> Result<()> {
        let items = store.report(now).items();
        if !self.may_wipe.swap(false, Relaxed)
            && items > 0
            && !offered.continues(self.log.replication_id())
        {
            self.state.set_link(Link::Diverged);
            bail!(
                "it has started empty or holds another cache, so the items here are kept. \
                 Send `replica promote` to serve them, or `replica resync` to drop them and copy it"
            );
        }
        self.run_id.store(0, Relaxed);
        // Unless the primary says better.
        self.expected_items.fetch_max(items as u64, Relaxed);
        self.state.begin_copy();
        log::info!("copying {}", self.upstream.address);
        self.needs_copy.store(false, Relaxed);
        (self.active_fill()).inspect(|fill| fill.note_flush(Expiry::PASSED, now));
        store.flush(Expiry::PASSED, now);
        Ok(())
    }

    fn apply_control(&self, control: Control, store: &Store, now: Now) {
        match control {
            Control::FlushDue(due) => store.flush(due.expiry(now), now),
            Control::CasFloor(floor) => store.copier().raise_cas_floor(floor, now),
            Control::ReplicationId(replication_id) => self.log.set_replication_id(replication_id),
            Control::Begin { .. } | Control::Synced(_) => {}
            Control::CopySize { items } => self.expected_items.store(items, Relaxed),
            Control::Partial(partial) => self.state.set_primary_is_partial(partial),
            Control::End { items } => {
                log::info!("copied {items} items from {}", self.upstream.address);
                self.expected_items.store(0, Relaxed);
                self.state.end_copy();
            }
            Control::Heartbeat(heartbeat) => {
                if self.state.link() != Link::Copying {
                    self.run_id.store(heartbeat.run_id, Relaxed);
                    self.state.advance(heartbeat);
                }
            }
        }
    }
}

/// The replication ID of the copy that this frame opens, if it opens one.
fn opening(records: &[u8]) -> Option<ReplicationId> {
    let mut records = Records(records);
    match (records.next()?.ok()?, records.next()?.ok()?) {
        (
            Record::Control(Control::ReplicationId(replication_id)),
            Record::Control(Control::Begin { .. }),
        ) => Some(replication_id),
        _ => None,
    }
}

fn ask(wire: &mut BufReader<Box<dyn Wire>>, request: &[u8], expected: &str) -> Result<()> {
    wire.get_mut().write_all(request)?;
    wire.get_mut().flush()?;
    let mut line = Vec::new();
    wire.take(MAX_LINE_BYTES).read_until(b'\n', &mut line)?;
    let line = line.trim_ascii_end();
    ensure!(
        line == expected.as_bytes(),
        "it answered \"{}\"",
        line.escape_ascii()
    );
    Ok(())
}
