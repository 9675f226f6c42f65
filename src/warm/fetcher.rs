//! Fetches the keys that requests are waiting for, from all sources at once.
//!
//! Each link is opened on its own thread, so a source that is gone does not hold up the other
//! sources.

use std::sync::mpsc::{self, Receiver, Sender};
use std::thread::{Builder, Scope};
use std::time::{Duration, Instant};

use super::arrivals::Arrivals;
use super::link::{self, SourceLink};
use super::replies::ValueLine;
use super::source::WarmSource;
use crate::fill::FillCounter;
use crate::store::KeyBytes;
use crate::sync::{Wakeup, abort_on_panic};

/// How often an idle fetcher checks for links that have been opened.
const IDLE_INTERVAL: Duration = Duration::from_millis(20);
const MIN_RETRY: Duration = Duration::from_millis(50);
const MAX_RETRY: Duration = Duration::from_secs(4);

/// The fetching thread's state.
pub struct Fetcher<'scope, 'env> {
    arrivals: &'env Arrivals<'env>,
    scope: &'scope Scope<'scope, 'env>,
    timeout: Duration,
    peers: Vec<SourcePeer<'env>>,
    /// The channel on which each connecting thread sends its result, together with the index of its
    /// peer.
    attempts: (Sender<Attempt>, Receiver<Attempt>),
}

type Attempt = (usize, Option<SourceLink>);

/// The fetcher's link to one source, and the state of its attempts to connect.
struct SourcePeer<'a> {
    source: &'a WarmSource,
    link: Option<SourceLink>,
    is_connecting: bool,
    /// The pause before the next attempt to connect. It grows until a fetch succeeds.
    retry: Duration,
    /// The header of the item that has been read from the link, but has not been handled yet.
    item: Option<ValueLine>,
}

impl<'scope, 'env> Fetcher<'scope, 'env> {
    /// Creates a fetcher. The threads that connect to the sources are started in `scope`.
    pub fn new(
        sources: &'env [WarmSource],
        arrivals: &'env Arrivals<'env>,
        timeout: Duration,
        scope: &'scope Scope<'scope, 'env>,
    ) -> Self {
        let peer = |source| SourcePeer {
            source,
            link: None,
            is_connecting: false,
            retry: Duration::ZERO,
            item: None,
        };
        Self {
            arrivals,
            scope,
            timeout,
            peers: sources.iter().map(peer).collect(),
            attempts: mpsc::channel(),
        }
    }

    /// Fetches batches of wanted keys until the fill has ended.
    pub fn run(mut self) {
        let intake = self.arrivals.intake;
        self.connect_missing();
        // Wait for the first links before answering any request, but for only half the timeout, so
        // that time is left for the fetch itself.
        let deadline = Instant::now() + self.timeout / 2;
        while self.peers.iter().any(|peer| peer.is_connecting)
            && self.take_attempt(deadline.saturating_duration_since(Instant::now()))
        {}
        while intake.fill().is_active() {
            while self.take_attempt(Duration::ZERO) {}
            self.connect_missing();
            intake.set_down(self.has_no_link());
            if let Some(wanted) = intake.take_wanted(IDLE_INTERVAL) {
                link::requests(wanted.keys()).for_each(|keys| self.fetch(keys));
                intake.set_down(self.has_no_link());
                intake.answer(wanted);
                intake.wait_for_room();
            }
        }
    }

    fn has_no_link(&self) -> bool {
        self.peers.iter().all(|peer| peer.link.is_none())
    }

    fn connect_missing(&mut self) {
        let (fill, timeout) = (self.arrivals.intake.fill(), self.timeout);
        for (number, peer) in self.peers.iter_mut().enumerate() {
            if peer.link.is_some() || peer.is_connecting {
                continue;
            }
            let (source, pause, attempts) = (peer.source, peer.retry, self.attempts.0.clone());
            let connect = move || {
                if fill.sleep(pause) == Wakeup::Work {
                    let link = source.connect(timeout);
                    let link = link.inspect_err(|error| source.report_failure(error));
                    // If the fetcher has ended, nobody needs the link.
                    let _ = attempts.send((number, link.ok()));
                }
            };
            let connect = abort_on_panic(connect);
            match (Builder::new().name("warm-connect".into())).spawn_scoped(self.scope, connect) {
                Ok(_) => peer.is_connecting = true,
                Err(error) => source.report_failure(&error.into()),
            }
            peer.retry = (2 * peer.retry).clamp(MIN_RETRY, MAX_RETRY);
        }
    }

    /// Waits up to `patience` for an attempt to connect to finish, and stores its result. Returns
    /// whether an attempt has finished.
    fn take_attempt(&mut self, patience: Duration) -> bool {
        let Ok((number, link)) = self.attempts.1.recv_timeout(patience) else {
            return false;
        };
        (self.peers[number].link, self.peers[number].is_connecting) = (link, false);
        true
    }

    /// Asks every source for the keys, and merges the replies. Each source replies in the order of
    /// `keys`.
    fn fetch(&mut self, keys: &[KeyBytes]) {
        let intake = self.arrivals.intake;
        let asked = intake.now();
        for peer in &mut self.peers {
            peer.attempt(|link| link.ask(keys));
        }
        self.peers.iter_mut().for_each(|peer| peer.read_item(keys));
        while let Some(index) = (self.peers.iter()).filter_map(SourcePeer::index).min() {
            if let Some((header, value)) = self.agreed_item(index) {
                let is_taken = (self.arrivals).offer((&keys[index], value), header, asked, None);
                intake.fill().count(FillCounter::Fetched, is_taken.into());
            }
            intake.note_progress();
            for peer in &mut self.peers {
                if peer.index() == Some(index) {
                    peer.read_item(keys);
                }
            }
        }
        for peer in self.peers.iter_mut().filter(|peer| peer.link.is_some()) {
            peer.retry = Duration::ZERO;
            intake.note_progress();
        }
    }

    /// Returns the item for the key with this index, or `None` if the sources have different items
    /// for the key. In that case all but one of the items are left over from an earlier layout of
    /// the pool, and there is no way to tell which item is current.
    fn agreed_item(&self, index: usize) -> Option<(&ValueLine, &[u8])> {
        let holders = (self.peers.iter()).filter(|peer| peer.index() == Some(index));
        let mut items =
            holders.filter_map(|it| Some((it.item.as_ref()?, it.link.as_ref()?.value())));
        let (header, value) = items.next()?;
        let agree = items.all(|other| {
            (other.0.flags, other.0.stale, other.1) == (header.flags, header.stale, value)
        });
        agree.then_some((header, value))
    }
}

impl SourcePeer<'_> {
    /// Returns the index of the key whose item has been read but not handled yet.
    fn index(&self) -> Option<usize> {
        self.item.map(|item| item.index)
    }

    fn read_item(&mut self, keys: &[KeyBytes]) {
        self.item = self.attempt(|link| link.next_item(keys)).flatten();
    }

    /// Runs `step` on the link, if there is a link. If the step fails, the link is dropped, because
    /// its next reply could be mistaken for the reply to another request.
    fn attempt<T>(&mut self, step: impl FnOnce(&mut SourceLink) -> anyhow::Result<T>) -> Option<T> {
        let outcome = step(self.link.as_mut()?);
        if let Err(error) = &outcome {
            self.source.report_failure(error);
            self.link = None;
        }
        outcome.ok()
    }
}
