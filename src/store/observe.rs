//! Lets an [`Observer`] refuse writes, and tells it what each has left behind.
//!
//! It is told under the shard's lock, so it hears of one key's changes in their order. It hears of
//! states and not of commands, so applying a change twice does no harm. It hears nothing of
//! eviction or expiry; a write that finds its key gone reports that, so a copy drops it too.

use super::key::Key;
use super::requests::{Fetch, WriteError};
use super::shard::{Failure, FlushEpoch, Shard};
use super::value::Item;
use crate::clock::{Expiry, Now};

/// A touch reports a longer value as amended, without repeating it.
const MAX_REPEATED_BYTES: usize = 512;
/// Unless it had less than this to live: a copy that lags may have let it go.
const MIN_AMENDED_SECONDS: u64 = 5;

/// What a write has left behind.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// The key now has this item or hold.
    Item(Item<'a>),
    /// Only the item's expiry or lease is new.
    Amended(Item<'a>),
    Absent(&'a [u8]),
    /// Every item is gone, and no flush is pending.
    Flushed,
    FlushDue(Expiry),
    PrefixFlushed(&'a [u8]),
}

/// Keeps a record of the store's changes: a journal, or a feed for replicas.
pub trait Observer: Send + Sync {
    /// Whether a client may make a change that carries about so many bytes of key and value.
    fn admit(&self, bytes: usize) -> Result<(), WriteError>;
    /// Hears of a change in a shard that is in this epoch.
    fn record(&self, epoch: FlushEpoch, change: Change, now: Now);
    /// Makes safe what this thread has recorded. False if some of it may be lost.
    fn commit(&self) -> bool;
}

/// What a command may do to its key.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// Replace or remove it, bringing so many bytes of value.
    Write(usize),
    Fetch(&'a Fetch),
}

/// Runs a command on the key's locked shard if the observer admits it, and reports the result.
#[inline]
pub(super) fn run<T>(
    observer: &dyn Observer,
    shard: &mut Shard,
    (key, intent): (Key, Intent),
    now: Now,
    command: &mut dyn FnMut(&mut Shard) -> Result<T, Failure>,
) -> Result<T, Failure> {
    let before = (shard.items().peek(key, now)).map(|item| (item.attributes(), item.value_len()));
    let old_bytes = before.map_or(0, |(_, len)| len);
    let (writes, new_bytes) = match intent {
        Intent::Write(bytes) => (true, bytes),
        Intent::Fetch(fetch) => {
            let vivifies = fetch.lease.is_some_and(|lease| lease.vivify.is_some());
            (fetch.touch.is_some() || (vivifies && before.is_none()), 0)
        }
    };
    if writes {
        observer.admit(key.bytes.len() + old_bytes + new_bytes)?;
    }
    let outcome = command(shard);
    let change = match (shard.items().peek(key, now), intent, before) {
        (None, ..) => writes.then_some(Change::Absent(key.bytes)),
        (Some(item), Intent::Write(_), _) => outcome.is_ok().then_some(Change::Item(item)),
        (Some(item), _, Some((old, _))) if item.attributes() == old => None,
        (Some(item), _, Some((old, len))) if may_omit_value(old.expiry, len, now) => {
            Some(Change::Amended(item))
        }
        (Some(item), ..) => Some(Change::Item(item)),
    };
    if let Some(change) = change {
        observer.record(shard.flush_epoch(), change, now);
    }
    outcome
}

fn may_omit_value(expiry: Expiry, value_len: usize, now: Now) -> bool {
    let left = expiry.remaining_seconds(now);
    value_len > MAX_REPEATED_BYTES && left.is_none_or(|left| left > MIN_AMENDED_SECONDS)
}
