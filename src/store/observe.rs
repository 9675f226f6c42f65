//! Lets an [`Observer`] refuse writes, and tells it what each has left behind.
//!
//! It is told under the shard's lock, so it hears of one key's changes in their order. It hears of
//! states and not of commands, so applying a change twice does no harm. It hears nothing of
//! expiry, nor of eviction except as `prefix_flush` says. A write that finds its key gone reports that, so a
//! copy drops it too.

use std::sync::Arc;

use super::item::Attributes;
use super::items::Removal;
use super::key::Key;
use super::prefix_flush::AbsenceLog;
use super::requests::{Arithmetic, Delete, Fetch, Mode, Put, WriteError};
use super::shard::{FlushEpoch, Shard, ShardError};
use super::value::Item;
use crate::clock::{Expiry, Now};
use crate::compress::Dictionary;

/// A change that keeps a longer value is reported without it.
const MAX_REPEATED_BYTES: usize = 512;
/// Unless it had less than this to live: a copy that lags may have let it go.
const MIN_AMENDED_SECONDS: u64 = 5;

/// What a write has left behind.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// The key now has this item or hold.
    Item(Item<'a>),
    /// The item is as it was to clients, but these stored bytes of it have left their place in the lower tier, or
    /// are a new block for its value. Only a record that follows this store's own snapshot needs it.
    Moved(Item<'a>, &'a [u8]),
    /// Only the item's expiry or lease is new.
    Amended(Item<'a>),
    /// The item has its old value, with perhaps some more at one end, and new attributes.
    Extended(Item<'a>, Extension<'a>),
    Absent(&'a [u8]),
    /// Every item is gone, and no flush is pending.
    Flushed,
    FlushDue(Expiry),
    PrefixFlushed(&'a [u8]),
    /// Later items may be compressed with this dictionary.
    Dictionary {
        dictionary: &'a Dictionary,
        is_current: bool,
    },
}

/// What an append or a prepend has added, and to which value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extension<'a> {
    pub old_cas: u64,
    pub old_len: usize,
    pub added: &'a [u8],
    pub in_front: bool,
}

impl Extension<'_> {
    /// Whether it was added to an item with these attributes and a value of this length.
    pub fn is_of(self, attributes: Attributes, value_len: usize) -> bool {
        // A server without CAS values gives 0.
        let has_cas = attributes.cas == self.old_cas || attributes.cas == 0 || self.old_cas == 0;
        !attributes.hold && value_len == self.old_len && has_cas
    }
}

/// What a client's change asks of the observer.
#[derive(Clone, Copy)]
pub enum Demand {
    /// Room for about so many bytes of key and value.
    Write(usize),
    /// The same for a delete, which should work for as long as anything does.
    Removal(usize),
    /// The same for a [`Change::Moved`], which a read-only store makes too.
    Move(usize),
    /// A lease, which is of use only to a client that can then write.
    Lease,
    /// Only that clients may make changes at all, as for a flush.
    Nothing,
}

/// The shard in which a change has been made, and the epoch that the shard was in.
#[derive(Clone, Copy)]
pub struct ChangeOrigin {
    pub shard: usize,
    pub epoch: FlushEpoch,
}

impl ChangeOrigin {
    /// For a change that concerns every shard.
    pub const STORE: Self = Self {
        shard: 0,
        epoch: FlushEpoch::ANY,
    };

    /// For a change to this locked shard.
    #[inline]
    pub(super) fn of(shard: &Shard) -> Self {
        Self {
            shard: shard.items().shard(),
            epoch: shard.flush_epoch(),
        }
    }
}

/// Keeps a record of the store's changes: a journal, or a feed for replicas.
pub trait Observer: Send + Sync {
    /// Whether a client may make a change.
    fn admit(&self, demand: Demand) -> Result<(), WriteError>;
    /// Hears of a change.
    fn record(&self, origin: ChangeOrigin, change: Change, now: Now);
    /// Waits until what it has heard would last through a power cut, if it keeps that on a disk.
    fn make_durable(&self) {}
}

impl AbsenceLog for Arc<dyn Observer> {
    fn record_absence(&self, shard: usize, key: &[u8], now: Now) {
        let epoch = FlushEpoch::ANY;
        self.record(ChangeOrigin { shard, epoch }, Change::Absent(key), now);
    }
}

/// Tells the observer of a change to one key of this locked shard.
#[inline]
pub(super) fn report(observer: &dyn Observer, shard: &Shard, change: Change, now: Now) {
    let origin = ChangeOrigin::of(shard);
    observer.record(origin, change, now);
    let flushes = &shard.common().prefix_flushes;
    if let Change::Item(item) | Change::Moved(item, _) = change
        && flushes.any()
    {
        flushes.note_repeat(origin.shard, item.key());
    }
}

/// What a command may do to its key.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// With the length of its value, which may be in an upload.
    Put(&'a Put<'a>, usize),
    Delete(&'a Delete),
    Arithmetic(&'a Arithmetic),
    Fetch(&'a Fetch),
}

impl<'a> Intent<'a> {
    /// What it adds to a value that it keeps, and whether in front. `None` if it replaces the value.
    fn addition(self) -> Option<(&'a [u8], bool)> {
        match self {
            Self::Put(put, _) => put
                .joins()
                .then_some((put.value, put.mode == Mode::Prepend)),
            Self::Delete(delete) => (delete.invalidate && !delete.empty).then_some((&[], false)),
            Self::Arithmetic(_) | Self::Fetch(_) => None,
        }
    }

    /// `None` for a read. `old_len` is that of the value that the key has, if any.
    fn demand(self, key: Key, old_len: Option<usize>, now: Now) -> Option<Demand> {
        let (key_len, kept_len) = (key.bytes.len(), old_len.unwrap_or(0));
        Some(match self {
            Self::Put(put, len) if put.joins() => {
                Demand::Write(key_len + kept_len.min(MAX_REPEATED_BYTES) + len)
            }
            Self::Put(_, len) => Demand::Write(key_len + len),
            Self::Delete(delete) if delete.invalidate => Demand::Removal(key_len + kept_len),
            Self::Delete(_) => Demand::Removal(key_len),
            Self::Arithmetic(_) => Demand::Write(key_len),
            Self::Fetch(fetch) => match fetch.touch {
                Some(expiry) if expiry.has_passed(now) => Demand::Removal(key_len),
                Some(_) => Demand::Write(key_len + kept_len),
                None if old_len.is_none() && fetch.lease?.vivify.is_some() => {
                    Demand::Write(key_len)
                }
                None => return None,
            },
        })
    }

    /// Whether its client takes the value of this item to be out of date.
    fn outdates(self, old: Attributes, now: Now) -> bool {
        let matches = |cas: Option<u64>| cas.is_none_or(|cas| cas == old.cas);
        !old.hold
            && match self {
                Self::Put(put, _) => put.mode != Mode::Add && matches(put.compare_cas),
                Self::Delete(delete) => matches(delete.compare_cas),
                Self::Arithmetic(change) => matches(change.compare_cas),
                Self::Fetch(fetch) => fetch.touch.is_some_and(|expiry| expiry.has_passed(now)),
            }
    }
}

/// Runs a command on the key's locked shard if the observer admits it, and reports the result.
#[inline]
pub(super) fn run<T>(
    observer: &dyn Observer,
    shard: &mut Shard,
    (key, intent): (Key, Intent),
    now: Now,
    command: &mut dyn FnMut(&mut Shard) -> Result<T, ShardError>,
) -> Result<T, ShardError> {
    let peek =
        |shard: &Shard| (shard.peek(key, now)).map(|item| (item.attributes(), item.value_len()));
    // Neither the demand nor the report of a write that replaces the value depends on the old item.
    let replaces = matches!(intent, Intent::Put(put, _) if !put.joins());
    let before = if replaces { None } else { peek(shard) };
    let demand = intent.demand(key, before.map(|(_, len)| len), now);
    if let Some(Err(error)) = demand.map(|demand| observer.admit(demand)) {
        // The disk may fail for a long time, and the old value would be served throughout.
        if error == WriteError::DiskFailing
            && peek(shard).is_some_and(|(old, _)| intent.outdates(old, now))
            && let Some(item) = shard.lookup(key, now).live()
        {
            shard.remove(item, Removal::Deleted, now);
            report(observer, shard, Change::Absent(key.bytes), now);
        }
        return Err(error.into());
    }
    let outcome = command(shard);
    let change = match (shard.peek(key, now), intent, before) {
        (None, ..) => demand.map(|_| Change::Absent(key.bytes)),
        (Some(item), Intent::Put(..) | Intent::Delete(_) | Intent::Arithmetic(_), _) => {
            outcome.is_ok().then(|| written(item, intent, before, now))
        }
        (Some(item), _, Some((old, _))) if item.attributes() == old => None,
        (Some(item), _, Some((old, len)))
            if item.stub().is_some() || may_omit_value(old.expiry, len, now) =>
        {
            Some(Change::Amended(item))
        }
        (Some(item), ..) => Some(Change::Item(item)),
    };
    if let Some(change) = change {
        report(observer, shard, change, now);
    }
    outcome
}

/// Tells the observer of a plain set that has succeeded.
#[inline]
pub(super) fn report_set(observer: &dyn Observer, shard: &Shard, key: Key, now: Now) {
    let change = (shard.peek(key, now)).map_or(Change::Absent(key.bytes), Change::Item);
    report(observer, shard, change, now);
}

/// The shortest report of a write that has succeeded.
fn written<'a>(
    item: Item<'a>,
    intent: Intent<'a>,
    before: Option<(Attributes, usize)>,
    now: Now,
) -> Change<'a> {
    let Some(((added, in_front), (old, old_len))) = intent.addition().zip(before) else {
        return Change::Item(item);
    };
    let keeps_expiry = item.attributes().expiry == old.expiry;
    if item.stub().is_some()
        || (keeps_expiry && old_len > MAX_REPEATED_BYTES)
        || may_omit_value(old.expiry, old_len, now)
    {
        Change::Extended(
            item,
            Extension {
                old_cas: old.cas,
                old_len,
                added,
                in_front,
            },
        )
    } else {
        Change::Item(item)
    }
}

fn may_omit_value(expiry: Expiry, value_len: usize, now: Now) -> bool {
    let left = expiry.remaining_seconds(now);
    value_len > MAX_REPEATED_BYTES && left.is_none_or(|left| left > MIN_AMENDED_SECONDS)
}
