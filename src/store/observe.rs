//! Lets an [`Observer`] refuse writes, and tells it the result of each write.
//!
//! The observer is told under the shard's lock, so it hears of one key's changes in order. It hears
//! of resulting states and not of commands, so applying a change twice does no harm. It hears
//! nothing of expiry, and nothing of eviction except as `prefix_flush` describes. But a write that
//! finds its key gone reports the key as absent, so that a copy of the store drops the key too.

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

/// When a change keeps an item's value, the report repeats that value only if it is no longer than
/// this.
const MAX_REPEATED_BYTES: usize = 512;
/// A report repeats even a long value if the item had at most this many seconds to live, because a
/// copy that lags may already have let the item expire. This does not apply to a stub, or to an
/// append or prepend that keeps the expiry.
const MIN_AMENDED_SECONDS: u64 = 5;

/// The result of a write, as the observer is told of it.
#[derive(Clone, Copy)]
pub enum Change<'a> {
    /// The key has this item or hold.
    Item(Item<'a>),
    /// The item is unchanged for clients, but its value has left its place in the lower tier or has
    /// been recompressed. The slice has the value's stored bytes. Only a journal that follows this
    /// store's own snapshot needs this change; a replica does not.
    Moved(Item<'a>, &'a [u8]),
    /// Only the item's expiry or lease is new.
    Amended(Item<'a>),
    /// The item has new attributes and its old value, to which bytes may have been added at one
    /// end.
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

/// The bytes that an append or a prepend has added, and the identity of the value that it extended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extension<'a> {
    pub old_cas: u64,
    pub old_len: usize,
    pub added: &'a [u8],
    pub in_front: bool,
}

impl Extension<'_> {
    /// Returns whether an item with these attributes and this length of value is the one that was
    /// extended.
    pub fn is_of(self, attributes: Attributes, value_len: usize) -> bool {
        // A server that has CAS values turned off reports 0, which matches any CAS value.
        let has_cas = attributes.cas == self.old_cas || attributes.cas == 0 || self.old_cas == 0;
        !attributes.hold && value_len == self.old_len && has_cas
    }
}

/// What a change needs from the observer in order to be admitted.
#[derive(Clone, Copy)]
pub enum Demand {
    /// Room to record a write of about this many bytes of key and value.
    Write(usize),
    /// Room to record a delete of about this many bytes. Deletes should still be admitted when
    /// other writes are not.
    Removal(usize),
    /// Room to record a [`Change::Moved`] of about this many bytes. A read-only store makes such
    /// changes too.
    Move(usize),
    /// Permission to grant a lease. A lease is of use only to a client that can then write.
    Lease,
    /// No room, but only that clients may make changes at all. A flush asks for this.
    Nothing,
}

/// The shard in which a change has been made, and that shard's flush epoch at the time.
#[derive(Clone, Copy)]
pub struct ChangeOrigin {
    pub shard: usize,
    pub epoch: FlushEpoch,
}

impl ChangeOrigin {
    /// The origin of a change that concerns every shard.
    pub const STORE: Self = Self {
        shard: 0,
        epoch: FlushEpoch::ANY,
    };

    /// Returns the origin of a change to this locked shard.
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
    /// Decides whether a change may be made, and returns the reason if it may not.
    fn admit(&self, demand: Demand) -> Result<(), WriteError>;
    /// Records a change that has been made.
    fn record(&self, origin: ChangeOrigin, change: Change, now: Now);
    /// Waits until every change recorded so far would survive a power cut. An observer that keeps
    /// nothing on disk returns at once.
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

/// The command that is about to run on a key. It decides what the observer is asked and told.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// A storage command and the length of its value, which may be in an upload and not in the
    /// `Put`.
    Put(&'a Put<'a>, usize),
    Delete(&'a Delete),
    Arithmetic(&'a Arithmetic),
    Fetch(&'a Fetch),
}

impl<'a> Intent<'a> {
    /// For a command that keeps the old value, returns the bytes that it adds and whether they go
    /// in front. Returns `None` for any other command.
    fn addition(self) -> Option<(&'a [u8], bool)> {
        match self {
            Self::Put(put, _) => put
                .joins()
                .then_some((put.value, put.mode == Mode::Prepend)),
            Self::Delete(delete) => (delete.invalidate && !delete.empty).then_some((&[], false)),
            Self::Arithmetic(_) | Self::Fetch(_) => None,
        }
    }

    /// Returns what the command needs from the observer, or `None` if it only reads. `old_len` is
    /// the length of the key's current value, if the key has one.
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

    /// Returns whether the command shows that its client regards the value of the item `old` as
    /// outdated.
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
        // The disk may keep failing for a long time, and the outdated value would be served
        // throughout. So remove that value although the write is refused.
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

/// Returns the shortest change that describes a successful write.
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
