//! The state of one fill from its start to its end, and the calls that the event loops make on it.
//!
//! Locks are taken in this order: a stripe of the record of written keys, then the flushes, then a
//! shard of the store.

use std::sync::RwLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Waker;
use std::time::Duration;

use super::flushes::Flushes;
use super::queue::{FetchQueue, Ticket};
use super::status::{Counts, FillCounter, FillStatus};
use super::written::{ExpiryEffect, WrittenKeys};
use crate::clock::{Expiry, Now};
use crate::persist::StopSignal;
use crate::store::{Key, KeyBytes, Store};
use crate::sync::{NO_PANIC, Wakeup};

/// Whether a source keeps the items that it sends, or hands them over.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SupplyMode {
    /// The source keeps its items, and could send any of them again. So the keys that clients write
    /// are recorded, up to `max_writes` of them. Requests stop waiting once the source has been
    /// silent for `timeout`.
    Copied {
        max_writes: usize,
        timeout: Duration,
    },
    /// The source sends each item only once, and always answers. Every request for a key that is
    /// absent here waits for that answer. Afterwards the source has nothing left for the key, so
    /// clients' writes need not be recorded.
    Moved,
}

/// Why a fill has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillEnd {
    /// The source has nothing more to give.
    Complete,
    /// `--warm-time` has passed without any progress of a background copy.
    TimeUp,
    /// A `flush_all` has dropped the source's items too.
    Flushed,
    /// Clients have written more keys than the record of written keys can hold.
    TooManyWrites,
    /// More prefixes were flushed than can be remembered.
    TooManyPrefixes,
    /// The server is stopping, or has given up on the source.
    Stopped,
}

/// The state that the event loops and a source's threads share while the cache fills.
pub struct Fill {
    supply: SupplyMode,
    /// Whether items may still arrive. It must be cleared only once no item is being stored and
    /// none will be, because requests then stop checking with the fill.
    is_active: AtomicBool,
    ended: StopSignal,
    pub(super) written: WrittenKeys,
    pub(super) flushes: RwLock<Flushes>,
    pub(super) queue: FetchQueue,
    pub(super) is_source_down: AtomicBool,
    counts: Counts,
}

impl Fill {
    /// Creates an active fill. A fill must be created before any request runs.
    pub fn new(supply: SupplyMode) -> Self {
        let (max_writes, timeout) = match supply {
            SupplyMode::Copied {
                max_writes,
                timeout,
            } => (max_writes, Some(timeout)),
            SupplyMode::Moved => (0, None),
        };
        Self {
            supply,
            is_active: AtomicBool::new(true),
            ended: StopSignal::default(),
            written: WrittenKeys::new(max_writes),
            flushes: RwLock::default(),
            queue: FetchQueue::new(timeout),
            is_source_down: AtomicBool::new(false),
            counts: Counts::default(),
        }
    }

    /// Returns whether items may still arrive.
    pub fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Acquire)
    }

    /// Returns whether any client has written a key, or has waited for a key.
    pub fn has_had_traffic(&self) -> bool {
        self.written.len() > 0 || self.queue.has_been_asked()
    }

    /// Returns whether every write must wait for its key's item to arrive, even a write that only
    /// replaces the item.
    pub fn delays_every_write(&self) -> bool {
        self.supply == SupplyMode::Moved
    }

    /// Registers the waker of the event loop `thread`, which is woken whenever keys that its
    /// requests wait for have been answered.
    pub fn set_waker(&self, thread: usize, waker: Waker) {
        self.queue.set_waker(thread, waker);
    }

    /// Returns a hash of the key that no client can predict.
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.written.hash(key)
    }

    /// Returns whether the source's item for the key is still needed: the key has no item or hold
    /// here, and no client has written it.
    pub fn lacks(&self, store: &Store, key: Key, now: Now) -> bool {
        !is_occupied(store, key, now) && !self.written.entry(key.bytes()).is_written()
    }

    /// Asks the source for keys on behalf of the event loop `thread`. Returns `None` if the source
    /// is slow or gone, in which case the request should go ahead without the keys.
    pub fn ask(&self, keys: Vec<KeyBytes>, thread: usize, now: Now) -> Option<Ticket> {
        if self.flushes.read().expect(NO_PANIC).due().has_passed(now) {
            self.end(FillEnd::Flushed);
        }
        (!self.is_source_down()).then(|| self.queue.ask(keys, thread, now))?
    }

    /// Returns whether the source's thread has reported that it cannot fetch keys at present.
    pub fn is_source_down(&self) -> bool {
        self.is_source_down.load(Ordering::Relaxed)
    }

    /// Returns whether the source has delivered whatever it has for the ticket's keys.
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        self.queue.is_answered(ticket)
    }

    /// Returns whether the ticket's request has waited for as long as it may.
    pub fn is_overdue(&self, ticket: Ticket, now: Now) -> bool {
        self.queue.is_overdue(ticket, now)
    }

    /// Runs a client's write of the key, and keeps the source's item for that key from arriving
    /// meanwhile. If `has_run` says that the write has been carried out or refused, the key is
    /// recorded as written, so that the source's item cannot arrive afterwards either.
    pub fn write<T>(
        &self,
        (key, effect): (&[u8], ExpiryEffect),
        write: impl FnOnce() -> T,
        has_run: impl FnOnce(&T) -> bool,
    ) -> T {
        if self.supply == SupplyMode::Moved {
            return write();
        }
        let mut entry = self.written.entry(key);
        let outcome = write();
        let is_full = has_run(&outcome) && entry.add_write(effect).is_err();
        drop(entry);
        if is_full {
            self.end(FillEnd::TooManyWrites);
        }
        outcome
    }

    /// Notes a `flush_all` that is due at `when`. Call this before flushing the store, so that the
    /// store's flush drops every item that arrived before this call.
    pub fn note_flush(&self, when: Expiry, now: Now) {
        self.flushes.write().expect(NO_PANIC).add_flush(when);
        if when.has_passed(now) {
            self.end(FillEnd::Flushed);
        }
    }

    /// Notes a `flush_prefix`. Call this before the walk that removes the matching keys from the
    /// store.
    pub fn note_prefix_flush(&self, prefix: &[u8]) {
        let added = self.flushes.write().expect(NO_PANIC).add_prefix(prefix);
        if added.is_err() {
            self.end(FillEnd::TooManyPrefixes);
        }
    }

    /// Ends the fill. When this returns, no item is being stored, no item will arrive later, and no
    /// request is waiting for the source.
    pub fn end(&self, ending: FillEnd) {
        if !self.is_active() {
            return;
        }
        self.written.close();
        self.queue.close();
        self.ended.raise();
        if self.is_active.swap(false, Ordering::AcqRel) {
            self.log(ending);
        }
    }

    fn log(&self, ending: FillEnd) {
        let status = self.status();
        let items = status.count(FillCounter::Copied) + status.count(FillCounter::Fetched);
        let (level, reason) = match ending {
            FillEnd::Complete => (log::Level::Info, "the copy is complete"),
            FillEnd::TimeUp => (log::Level::Info, "--warm-time has passed"),
            FillEnd::Flushed => (log::Level::Info, "a client has sent flush_all"),
            FillEnd::Stopped => (log::Level::Info, "it was stopped"),
            FillEnd::TooManyWrites => (
                log::Level::Warn,
                "clients have written more keys than --warm-max-writes",
            ),
            FillEnd::TooManyPrefixes => {
                (log::Level::Warn, "clients have flushed too many prefixes")
            }
        };
        log::log!(level, "warming has ended after {items} items: {reason}");
    }

    /// Sleeps for `time`, or until the fill ends. Returns `Wakeup::Stop` if the fill has ended.
    pub fn sleep(&self, time: Duration) -> Wakeup {
        self.ended.sleep(time)
    }

    /// Adds `amount` to a counter.
    pub fn count(&self, count: FillCounter, amount: usize) {
        self.counts.add(count, amount);
    }

    /// Returns the fill's figures for `stats`, without taking a lock.
    pub fn status(&self) -> FillStatus {
        self.counts.status(self.is_active(), self.written.len())
    }
}

/// Returns whether the key has an item or a delete hold in the store.
pub(super) fn is_occupied(store: &Store, key: Key, now: Now) -> bool {
    let mut is_occupied = false;
    (store.copier()).peek(key, now, |item| is_occupied = item.is_some());
    is_occupied
}
