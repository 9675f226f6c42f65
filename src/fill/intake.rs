//! The source's side of a fill: taking the keys that requests wait for, and storing the items that
//! arrive.
//!
//! A source runs on its own threads, which may block. It pulls its work from here, and the fill
//! never calls into the source.

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::queue::Wanted;
use super::state::{Fill, FillEnd, is_occupied};
use super::written::WrittenEntry;
use crate::clock::{Clock, Expiry, Now};
use crate::persist::ChangeLog;
use crate::store::{Attributes, EvictionState, Key, Store};
use crate::sync::{NO_PANIC, Wakeup};

const CONGESTION_PAUSE: Duration = Duration::from_millis(1);

/// The handle through which a source's thread takes wanted keys and offers items.
#[derive(Clone, Copy)]
pub struct Intake<'a> {
    fill: &'a Fill,
    store: &'a Store,
    log: &'a ChangeLog,
    clock: Clock,
}

impl<'a> Intake<'a> {
    /// Creates a handle for the fill of `store`, whose changes are recorded in `log`.
    pub fn new(fill: &'a Fill, store: &'a Store, log: &'a ChangeLog, clock: Clock) -> Self {
        Self {
            fill,
            store,
            log,
            clock,
        }
    }

    /// Returns the fill that the items belong to.
    pub fn fill(self) -> &'a Fill {
        self.fill
    }

    /// Returns the store that is being filled.
    pub fn store(self) -> &'a Store {
        self.store
    }

    /// Reads the server's clock.
    pub fn now(self) -> Now {
        self.clock.now()
    }

    /// Takes all the keys that requests are waiting for, as one batch. If there are none, waits up
    /// to `patience` for the first key, and returns `None` if none comes.
    pub fn take_wanted(self, patience: Duration) -> Option<Wanted> {
        let due = self.fill.flushes.read().expect(NO_PANIC).due();
        if due.has_passed(self.now()) {
            self.fill.end(FillEnd::Flushed);
        }
        self.fill.queue.take(patience)
    }

    /// Lets the batch's requests proceed. Call this once the source has offered all the items that
    /// it has for the batch's keys. Batches must be answered in the order in which they were taken.
    pub fn answer(self, wanted: Wanted) {
        self.fill.queue.answer(wanted);
        self.log.submit();
    }

    /// Notes that the source is making progress with the wanted keys, so that their requests keep
    /// waiting and do not time out.
    pub fn note_progress(self) {
        self.fill.queue.note_progress(self.now());
    }

    /// Sets whether the source is down. While it is down, requests do not wait for it.
    pub fn set_down(self, is_down: bool) {
        self.fill.is_source_down.store(is_down, Relaxed);
    }

    /// Returns whether the store still needs the source's item for this key.
    pub fn lacks(self, key: &[u8]) -> bool {
        self.fill.lacks(self.store, self.store.key(key), self.now())
    }

    /// Stores the source's item or delete hold, unless the key already has an item or a hold, or a
    /// client has written, deleted or flushed the key. Returns whether the item was taken.
    pub fn offer(
        self,
        key: &[u8],
        (attributes, state): (Attributes, EvictionState),
        value: &[u8],
    ) -> bool {
        self.offer_with(key, attributes, |key, attributes, now| {
            (self.store.copier()).restore(key, (attributes, state), value, now)
        })
    }

    /// Offers an item like [`Self::offer`], but calls `put` to store it, for a source that stores
    /// items in its own way.
    pub fn offer_with(
        self,
        key: &[u8],
        attributes: Attributes,
        put: impl FnOnce(Key, Attributes, Now),
    ) -> bool {
        self.admit(&self.fill.written.entry(key), key, attributes, put)
    }

    /// Offers an item like [`Self::offer`], but notes that its expiry is a guess, which
    /// [`Self::correct_guess`] may replace later.
    pub fn offer_with_guess(self, key: &[u8], attributes: Attributes, value: &[u8]) -> bool {
        let mut entry = self.fill.written.entry(key);
        let is_taken = self.admit(&entry, key, attributes, |key, attributes, now| {
            (self.store.copier()).restore(key, (attributes, EvictionState::default()), value, now)
        });
        if is_taken {
            entry.add_guess();
        }
        is_taken
    }

    /// Gives the key's item its true expiry, if the item still has the expiry that was guessed for it.
    pub fn correct_guess(self, key: &[u8], expiry: Expiry) {
        let mut entry = self.fill.written.entry(key);
        if entry.take_guess() {
            let flushes = self.fill.flushes.read().expect(NO_PANIC);
            let (key, expiry) = (self.store.key(key), expiry.min(flushes.due()));
            (self.store.copier()).restore_amendment(key, expiry, false, self.now());
        }
    }

    /// Calls `put` if the item is still needed, and returns whether it was. The key's `entry` and
    /// the flushes stay locked until the item is in the store. So any write or flush that the check
    /// has not seen runs afterwards, and finds the item.
    fn admit(
        self,
        entry: &WrittenEntry,
        key: &[u8],
        mut attributes: Attributes,
        put: impl FnOnce(Key, Attributes, Now),
    ) -> bool {
        let flushes = self.fill.flushes.read().expect(NO_PANIC);
        attributes.expiry = attributes.expiry.min(flushes.latest_expiry(key));
        let (key, now) = (self.store.key(key), self.now());
        let is_needed = !entry.is_written()
            && !attributes.expiry.has_passed(now)
            && !is_occupied(self.store, key, now);
        if is_needed {
            put(key, attributes, now);
        }
        is_needed
    }

    /// Waits until the journal and the flash tier have caught up with the items stored so far. A
    /// source calls this between the parts of its copy.
    pub fn wait_for_room(self) {
        self.log.submit();
        while self.log.is_congested() && self.fill.sleep(CONGESTION_PAUSE) == Wakeup::Work {}
        self.store.stubs().wait_for_room();
    }
}
