//! Lets an [`Observer`] refuse writes, and tells it what each has left behind.
//!
//! It is told under the shard's lock, so it hears of one key's changes in their order. It hears of
//! states and not of commands, so applying a change twice does no harm. It hears nothing of
//! eviction or expiry; a write that finds its key gone reports that, so a copy drops it too.

use std::sync::Arc;

use super::cache::{Failure, Store};
use super::key::Key;
use super::requests::{Fetch, WriteError};
use super::shard::Shard;
use super::value::Item;
use crate::clock::{Expiry, Now};

/// A touch reports a longer value as amended, without repeating it.
const MAX_REPEATED_BYTES: usize = 512;
/// Unless it had less than this to live: a copy that lags may have let it go.
const MIN_AMENDED_SECONDS: u64 = 5;

#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// The key now has this item or hold.
    Item(Item<'a>),
    /// Only the item's expiry or claim is new.
    Amended(Item<'a>),
    Absent(&'a [u8]),
    /// Every item is gone, and no flush is pending.
    Flushed,
    FlushDue(Expiry),
    PrefixFlushed(&'a [u8]),
}

/// How many flushes a shard has been through.
///
/// Shards carry out a delayed flush one by one, and each reports it. The first report stands for
/// all: what a shard of an earlier era reports after it is about to be dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FlushEpoch(pub(super) u64);

impl FlushEpoch {
    /// For a change that concerns no one shard.
    pub const ANY: Self = Self(u64::MAX);
}

pub trait Observer: Send + Sync {
    /// Whether a client may make a change that carries about so many bytes of key and value.
    fn admit(&self, bytes: usize) -> Result<(), WriteError>;
    fn record(&self, era: FlushEpoch, change: Change, now: Now);
    /// Makes safe what this thread has recorded. False if some of it may be lost.
    fn commit(&self) -> bool;
}

/// What a command may do to its key.
#[derive(Clone, Copy)]
pub(super) enum Intent<'a> {
    /// Replace or remove it, bringing so many bytes of value.
    Write(usize),
    Fetch(&'a Fetch),
}

impl Store {
    /// Sets the observer for the rest of the store's life.
    pub fn observe(&self, observer: Arc<dyn Observer>) {
        assert!(self.observer.set(observer).is_ok(), "one observer at most");
    }

    /// Whether clients may change the store at present.
    pub fn admit(&self) -> Result<(), WriteError> {
        self.observer.get().map_or(Ok(()), |it| it.admit(0))
    }

    /// To be called before replies leave. False if this thread's changes must not be acknowledged.
    #[inline]
    pub fn commit(&self) -> bool {
        self.observer.get().is_none_or(|it| it.commit())
    }

    pub(super) fn tell(&self, era: FlushEpoch, change: Change, now: Now) {
        if let Some(observer) = self.observer.get() {
            observer.record(era, change, now);
        }
    }

    #[cold]
    pub(super) fn flush_shard(&self, shard: &mut Shard, now: Now) {
        shard.flush();
        shard.era.0 += 1;
        self.tell(shard.era, Change::Flushed, now);
    }

    /// A flush with every shard locked, so that it has one place among the other changes.
    pub(super) fn flush_observed(&self, when: Expiry, now: Now) {
        let _borrowing = self.borrowing.lock().expect("a panic ends the process");
        let mut shards: Vec<_> = self.shards(now).collect();
        // A thread whose clock is ahead of ours may have begun the flush that this one replaces.
        let latest = shards.iter().map(|shard| shard.era).max();
        for shard in shards.iter_mut().filter(|shard| Some(shard.era) < latest) {
            self.flush_shard(shard, now);
        }
        for shard in &mut shards {
            shard.set_flush_at(when);
            if when.has_passed(now) {
                self.flush_shard(shard, now);
            }
        }
        if !when.has_passed(now) {
            self.tell(FlushEpoch::ANY, Change::FlushDue(when), now);
        }
    }

    #[inline(never)]
    pub(super) fn change_observed<T>(
        &self,
        observer: &dyn Observer,
        (key, intent): (Key, Intent),
        now: Now,
        command: &mut dyn FnMut(&mut Shard) -> Result<T, Failure>,
    ) -> Result<T, WriteError> {
        self.change_shard(self.shard_of(key), now, |shard| {
            let before = (shard.peek(key, now)).map(|item| (item.attributes(), item.value_len()));
            let old_bytes = before.map_or(0, |(_, len)| len);
            let (writes, new_bytes) = match intent {
                Intent::Write(bytes) => (true, bytes),
                Intent::Fetch(fetch) => {
                    let vivifies = fetch.lease.is_some_and(|claim| claim.vivify.is_some());
                    (fetch.touch.is_some() || (vivifies && before.is_none()), 0)
                }
            };
            if writes {
                observer.admit(key.bytes.len() + old_bytes + new_bytes)?;
            }
            let outcome = command(shard);
            let change = match (shard.peek(key, now), intent, before) {
                (None, ..) => writes.then_some(Change::Absent(key.bytes)),
                (Some(item), Intent::Write(_), _) => outcome.is_ok().then_some(Change::Item(item)),
                (Some(item), _, Some((old, _))) if item.attributes() == old => None,
                (Some(item), _, Some((old, len))) if is_worth_amending(old.expiry, len, now) => {
                    Some(Change::Amended(item))
                }
                (Some(item), ..) => Some(Change::Item(item)),
            };
            if let Some(change) = change {
                observer.record(shard.era, change, now);
            }
            outcome
        })
    }
}

fn is_worth_amending(expiry: Expiry, value_len: usize, now: Now) -> bool {
    let left = expiry.remaining_seconds(now);
    value_len > MAX_REPEATED_BYTES && left.is_none_or(|left| left > MIN_AMENDED_SECONDS)
}
