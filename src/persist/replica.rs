//! The replica's side of replication: a client of the primary's normal port, on a thread of its own.
//!
//! Frames are applied under the lock on `following`, so none is applied after a promotion.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpStream, ToSocketAddrs};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::frame::{FULL_BYTES, Flaw, Frame, Reader};
use super::keeper::Keeper;
use super::lock;
use super::record::{History, Mark, Note, Record, Records};
use super::replay::Replay;
use crate::clock::{Expiry, Now};
use crate::store::Store;
use crate::tls::TlsClient;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// A primary sends a heartbeat many times in this while.
const SILENCE: Duration = Duration::from_secs(5);
const MIN_RETRY: Duration = Duration::from_millis(20);
const MAX_RETRY: Duration = Duration::from_secs(1);
const MAX_LINE_BYTES: u64 = 256;

/// How to reach the primary.
pub struct Upstream {
    pub address: String,
    /// User and password.
    pub login: Option<(Vec<u8>, Vec<u8>)>,
    pub tls: Option<TlsClient>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Link {
    #[default]
    Connecting,
    Copying,
    Streaming,
    /// The primary's items do not descend from those here, which a copy would wipe.
    Diverged,
}

#[derive(Clone, Copy, Default)]
pub struct Standing {
    pub link: Link,
    /// The last mark after a complete copy.
    pub mark: Mark,
    /// The primary's time when the replica last had all of its changes.
    pub level_at_unix_ms: Option<u64>,
    pub copies: u64,
    /// The operator has allowed the next copy, whatever it wipes.
    may_wipe: bool,
}

pub struct Replica {
    upstream: Upstream,
    following: Mutex<bool>,
    socket: Mutex<Option<TcpStream>>,
    pub standing: Mutex<Standing>,
}

trait Wire: Read + Write {}
impl<T: Read + Write> Wire for T {}

impl Replica {
    pub fn new(upstream: Upstream) -> Self {
        Self {
            upstream,
            following: Mutex::new(true),
            socket: Mutex::default(),
            standing: Mutex::default(),
        }
    }

    /// Returns once no frame is being applied and none will be. False if that was so before.
    pub fn stop(&self) -> bool {
        let followed = std::mem::take(&mut *lock(&self.following));
        self.hang_up();
        followed
    }

    /// Has the next connection copy the primary, whatever it holds.
    pub fn resync(&self) {
        lock(&self.standing).may_wipe = true;
        self.hang_up();
    }

    fn hang_up(&self) {
        if let Some(socket) = lock(&self.socket).take() {
            // It may have closed already.
            let _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Connects again and again, until [`Self::stop`].
    pub fn follow(&self, keeper: &Keeper, store: &Store) {
        let (mut retry, mut reported) = (MIN_RETRY, String::new());
        while let Err(error) = self.session(keeper, store) {
            self.hang_up();
            if !*lock(&self.following) {
                return;
            }
            let mut standing = lock(&self.standing);
            if standing.link == Link::Streaming {
                (retry, reported) = (MIN_RETRY, String::new());
            }
            if standing.link != Link::Diverged {
                standing.link = Link::Connecting;
            }
            drop(standing);
            let reason = format!("{error:#}");
            if reason != reported {
                log::warn!("not following {}: {reason}", self.upstream.address);
                reported = reason;
            }
            keeper.rest(retry);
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
    fn session(&self, keeper: &Keeper, store: &Store) -> Result<()> {
        let mut wire = self.connect()?;
        let Standing { mark, may_wipe, .. } = *lock(&self.standing);
        let run = if may_wipe { 0 } else { mark.run };
        ask(
            &mut wire,
            format!("replica sync {run} {}\r\n", mark.position).as_bytes(),
            "OK",
        )?;
        let flawed = |flaw| match flaw {
            Flaw::Torn(_) => anyhow!("the connection has closed"),
            Flaw::Io(error) if error.kind() == std::io::ErrorKind::WouldBlock => {
                anyhow!("it has been silent for {} s", SILENCE.as_secs())
            }
            // The place to go on from may be what is wrong.
            Flaw::Damaged(_) => {
                lock(&self.standing).mark.run = 0;
                anyhow!("its stream {flaw}")
            }
            _ => anyhow!("its stream {flaw}"),
        };
        let (mut reader, mut frame) = (Reader::open(wire).map_err(flawed)?, Frame::default());
        while reader.read(&mut frame).map_err(flawed)? {
            let (records, now) = (frame.records().map_err(flawed)?, keeper.clock.now());
            let following = lock(&self.following);
            if !*following {
                return Ok(());
            }
            if let Some(offered) = opening(records) {
                self.consent(offered, keeper, store, now)?;
            }
            let replay = Replay {
                store,
                now,
                amended: None,
            };
            let applied = replay.apply(records, |note| self.heed(note, keeper, store, now));
            drop(following);
            // A journal that fails says so itself, and a replica has nobody to refuse.
            store.commit();
            applied.map_err(|_| flawed(frame.damaged()))?;
        }
        bail!("the connection has closed")
    }

    /// Empties the store for a copy, unless that might wipe the only one.
    fn consent(&self, offered: History, keeper: &Keeper, store: &Store, now: Now) -> Result<()> {
        let items = store.report(now).items();
        let mut standing = lock(&self.standing);
        if !std::mem::take(&mut standing.may_wipe)
            && items > 0
            && !offered.continues(keeper.history())
        {
            standing.link = Link::Diverged;
            bail!(
                "it has started empty or holds another cache, so the items here are kept. \
                 Send `replica promote` to serve them, or `replica resync` to drop them and copy it"
            );
        }
        (standing.link, standing.mark) = (Link::Copying, Mark::default());
        drop(standing);
        log::info!("copying {}", self.upstream.address);
        store.flush(Expiry::PASSED, now);
        Ok(())
    }

    fn heed(&self, note: Note, keeper: &Keeper, store: &Store, now: Now) {
        match note {
            Note::FlushDue(due) => store.flush(due.expiry(now), now),
            Note::CasFloor(floor) => store.raise_cas_floor(floor, now),
            Note::History(history) => keeper.set_history(history),
            Note::Begin { .. } => {}
            Note::End { items } => {
                log::info!("copied {items} items from {}", self.upstream.address);
                let mut standing = lock(&self.standing);
                standing.link = Link::Streaming;
                standing.copies += 1;
            }
            Note::Mark(mark) => {
                let mut standing = lock(&self.standing);
                if standing.link != Link::Copying {
                    (standing.link, standing.mark) = (Link::Streaming, mark);
                    if mark.position == mark.head {
                        standing.level_at_unix_ms = Some(mark.unix_ms);
                    }
                }
            }
        }
    }
}

/// The history of the copy that this frame opens, if it opens one.
fn opening(records: &[u8]) -> Option<History> {
    let mut records = Records(records);
    match (records.next()?.ok()?, records.next()?.ok()?) {
        (Record::Note(Note::History(history)), Record::Note(Note::Begin { .. })) => Some(history),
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
