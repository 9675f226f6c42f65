//! One fill from its beginning to its end, and what the loops ask of it.
//!
//! Locks are taken in this order: a stripe of the record, the flushes, a shard of the store.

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

/// How a source gives out its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SupplyMode {
    /// The source keeps its items, and could send any of them again. So clients' writes are recorded,
    /// for up to `max_writes` keys, and requests go ahead once the source has been silent for `timeout`.
    Copied {
        max_writes: usize,
        timeout: Duration,
    },
    /// The source sends each item once, and always answers. Every request for a key that is absent
    /// here waits for the answer. After that the source has nothing for the key, so no record is kept.
    Moved,
}

/// Why a fill has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FillEnd {
    /// The source has nothing more to give.
    Complete,
    /// The time allowed for fetching without a copy has passed.
    TimeUp,
    /// A `flush_all` has dropped the source's items too.
    Flushed,
    /// More keys were written than the record holds.
    TooManyWrites,
    /// More prefixes were flushed than can be remembered.
    TooManyPrefixes,
    /// The server is stopping, or has given the source up.
    Stopped,
}

/// What the loops and a source's threads share while the cache fills.
pub struct Fill {
    supply: SupplyMode,
    /// Cleared only once no item is arriving and none will, since requests then skip the gate.
    is_active: AtomicBool,
    ended: StopSignal,
    pub(super) written: WrittenKeys,
    pub(super) flushes: RwLock<Flushes>,
    pub(super) queue: FetchQueue,
    pub(super) is_source_down: AtomicBool,
    counts: Counts,
}

impl Fill {
    /// It must begin before any request runs.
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

    /// Whether items may still arrive.
    pub fn is_active(&self) -> bool {
        self.is_active.load(Ordering::Acquire)
    }

    /// Whether any client has written a key, or has waited for one.
    pub fn has_had_traffic(&self) -> bool {
        self.written.len() > 0 || self.queue.has_been_asked()
    }

    /// Whether even a write that replaces its key's item must first wait for that item.
    pub fn delays_every_write(&self) -> bool {
        self.supply == SupplyMode::Moved
    }

    /// Has the loop woken when keys that its requests wait for have been answered.
    pub fn set_waker(&self, thread: usize, waker: Waker) {
        self.queue.set_waker(thread, waker);
    }

    /// A hash of the key that no client can predict.
    pub fn hash(&self, key: &[u8]) -> u64 {
        self.written.hash(key)
    }

    /// Whether the source may have an item for the key that belongs here and has not arrived.
    pub fn lacks(&self, store: &Store, key: Key, now: Now) -> bool {
        !is_occupied(store, key, now) && !self.written.entry(key.bytes()).is_written()
    }

    /// Asks the source for keys on behalf of the loop `thread`. `None` means that the source is slow
    /// or gone, and that the request should go ahead without the keys.
    pub fn ask(&self, keys: Vec<KeyBytes>, thread: usize, now: Now) -> Option<Ticket> {
        if self.flushes.read().expect(NO_PANIC).due().has_passed(now) {
            self.end(FillEnd::Flushed);
        }
        (!self.is_source_down()).then(|| self.queue.ask(keys, thread, now))?
    }

    /// Whether the source has said that it cannot fetch keys at present.
    pub fn is_source_down(&self) -> bool {
        self.is_source_down.load(Ordering::Relaxed)
    }

    /// Whether the source has brought whatever it has for the ticket's keys.
    pub fn is_answered(&self, ticket: Ticket) -> bool {
        self.queue.is_answered(ticket)
    }

    /// Whether the ticket's request has waited for as long as it may.
    pub fn is_overdue(&self, ticket: Ticket, now: Now) -> bool {
        self.queue.is_overdue(ticket, now)
    }

    /// Runs a client's write of the key while no item for the key can arrive. If `has_run` says that
    /// the write has been carried out or refused, no item for the key will arrive afterwards either.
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

    /// Must come before the store's own flush, which then drops whatever has arrived until now.
    pub fn note_flush(&self, when: Expiry, now: Now) {
        self.flushes.write().expect(NO_PANIC).add_flush(when);
        if when.has_passed(now) {
            self.end(FillEnd::Flushed);
        }
    }

    /// Must come before the walk that removes the keys with this prefix from the store.
    pub fn note_prefix_flush(&self, prefix: &[u8]) {
        let added = self.flushes.write().expect(NO_PANIC).add_prefix(prefix);
        if added.is_err() {
            self.end(FillEnd::TooManyPrefixes);
        }
    }

    /// When this returns, no item is arriving, none will, and no request waits.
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

    /// Sleeps, but not past the fill's end.
    pub fn sleep(&self, time: Duration) -> Wakeup {
        self.ended.sleep(time)
    }

    /// Adds to one of the counts.
    pub fn count(&self, count: FillCounter, amount: usize) {
        self.counts.add(count, amount);
    }

    /// For `stats`. It takes no lock.
    pub fn status(&self) -> FillStatus {
        self.counts.status(self.is_active(), self.written.len())
    }
}

/// Whether the key has an item or a hold in the store.
pub(super) fn is_occupied(store: &Store, key: Key, now: Now) -> bool {
    let mut is_occupied = false;
    (store.copier()).peek(key, now, |item| is_occupied = item.is_some());
    is_occupied
}
