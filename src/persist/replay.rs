//! Applies the records of a frame to a store. Loads and replicas both use this module.

use arrayvec::ArrayVec;

use super::import::Importer;
use super::lookahead::Lookahead;
use super::record::{Control, Deadline, Malformed, Record, Records};
use crate::clock::{Expiry, Now};
use crate::store::{Key, ScanCursor, Store};

/// The index buckets of this many records are prefetched together, so that their cache misses
/// overlap, as they do for a batch of requests.
const WINDOW_RECORDS: usize = 32;

/// Applies records to a store, at one fixed moment in time.
pub struct Replay<'a> {
    pub store: &'a Store,
    pub now: Now,
    /// The stream's dictionaries. All frames of one stream must use the same importer.
    pub importer: &'a Importer,
    /// What a load knows of later records, or `None` outside a load. An expired item that the
    /// lookahead spares stays in the store for as long as `now` does not advance.
    pub lookahead: Option<&'a Lookahead>,
}

impl Replay<'_> {
    /// Applies the records of one frame, and returns the number of item records among them.
    ///
    /// Control records are passed to `on_control`. A flush cancels any delayed flush, so it is also
    /// passed on, as a `FlushDue` of never.
    pub fn apply(&self, records: &[u8], on_control: impl FnMut(Control)) -> Result<u64, Malformed> {
        self.apply_some(records, |_| true, on_control)
    }

    /// Applies records like [`Self::apply`], but skips each record for which `wanted` returns
    /// false.
    pub fn apply_some(
        &self,
        records: &[u8],
        wanted: impl Fn(&Record) -> bool,
        mut on_control: impl FnMut(Control),
    ) -> Result<u64, Malformed> {
        let (mut records, mut items) = (Records(records), 0);
        let mut window = ArrayVec::<(Record, Option<Key>), WINDOW_RECORDS>::new();
        while !records.0.is_empty() {
            for record in records.by_ref().take(WINDOW_RECORDS) {
                let record = record?;
                if !wanted(&record) {
                    continue;
                }
                let key = key_of(&record).map(|key| self.store.key(key));
                key.inspect(|&key| self.store.probe(key).load_bucket());
                window.push((record, key));
            }
            for (record, key) in window.drain(..) {
                items += u64::from(matches!(record, Record::Item(_) | Record::Stub(..)));
                self.apply_one(record, key, &mut on_control)?;
            }
        }
        Ok(items)
    }

    #[inline]
    fn apply_one(
        &self,
        record: Record,
        key: Option<Key>,
        on_control: &mut impl FnMut(Control),
    ) -> Result<(), Malformed> {
        let (store, now) = (self.store, self.now);
        match (record, key) {
            (Record::Item(item) | Record::Stub(item, _), _)
                if self.lookahead.is_some_and(|it| it.will_flush(item.key)) => {}
            (Record::Item(item), Some(key)) => {
                let description = item.description(self.expiry(key, item.deadline));
                (self.importer).restore(store.copier(), key, description, &item, now);
            }
            (
                Record::Amend {
                    deadline, leased, ..
                },
                Some(key),
            ) => {
                store
                    .copier()
                    .restore_amendment(key, self.expiry(key, deadline), leased, now);
            }
            (Record::Stub(item, stub), Some(key)) => {
                let description = item.description(self.expiry(key, item.deadline));
                if (self.importer)
                    .restore_stub(store.copier(), key, description, (&item, stub), now)
                    .is_err()
                {
                    self.lookahead.inspect(|it| it.note_lost_stub());
                }
            }
            (Record::Extend(item, extension), Some(key)) => {
                let description = item.description(self.expiry(key, item.deadline));
                store
                    .copier()
                    .restore_extension(key, description, extension, now);
            }
            (_, Some(key)) => store.copier().restore_absence(key, now),
            (Record::FlushPrefix(prefix), _) => match self.lookahead {
                Some(lookahead) => lookahead.pass_flush(),
                None => {
                    let mut cursor = ScanCursor::default();
                    while store
                        .walks()
                        .flush_prefix(&mut cursor, prefix, now)
                        .has_more()
                    {}
                }
            },
            (Record::Control(control), _) => on_control(control),
            (Record::Dictionary(dictionary), _) => self.importer.add(dictionary, store, now)?,
            (Record::ForgetDictionary(id), _) => self.importer.forget(id),
            (_, None) => {
                store.flush(Expiry::PASSED, now);
                on_control(Control::FlushDue(Deadline::NEVER));
            }
        }
        Ok(())
    }

    /// Converts a record's deadline to the expiry that its item gets in the store. An expired item
    /// that the lookahead spares gets the earliest expiry that has not passed.
    #[inline]
    pub(super) fn expiry(&self, key: Key, deadline: Deadline) -> Expiry {
        match (deadline.expiry(self.now), self.lookahead) {
            (Expiry::PASSED, Some(lookahead)) if lookahead.spares(key.bytes()) => {
                Expiry::next(self.now)
            }
            (expiry, _) => expiry,
        }
    }
}

/// Returns the key that the record changes, or `None` if the record is not about a single key.
#[inline]
pub(super) fn key_of<'a>(record: &Record<'a>) -> Option<&'a [u8]> {
    match *record {
        Record::Item(item) | Record::Extend(item, _) | Record::Stub(item, _) => Some(item.key),
        Record::Amend { key, .. } | Record::Absent(key) => Some(key),
        Record::Flush
        | Record::FlushPrefix(_)
        | Record::Dictionary(_)
        | Record::ForgetDictionary(_)
        | Record::Control(_) => None,
    }
}

/// Applies the contents of one frame.
#[cfg(any(test, feature = "internals"))]
pub fn replay_frame(store: &Store, records: &[u8], now: Now) -> Result<u64, Malformed> {
    replay_next_frame(store, &Importer::default(), records, now)
}

#[cfg(any(test, feature = "internals"))]
fn replay_next_frame(
    store: &Store,
    importer: &Importer,
    records: &[u8],
    now: Now,
) -> Result<u64, Malformed> {
    let lookahead = None;
    let on_control = |control| match control {
        Control::FlushDue(due) => store.flush(due.expiry(now), now),
        Control::CasFloor(floor) => store.copier().raise_cas_floor(floor, now),
        Control::ReplicationId(_)
        | Control::Begin { .. }
        | Control::End { .. }
        | Control::Heartbeat(_)
        | Control::CopySize { .. }
        | Control::Partial(_)
        | Control::Synced(_) => {}
    };
    Replay {
        store,
        now,
        importer,
        lookahead,
    }
    .apply(records, on_control)
}

/// Applies a stream up to its end or its first error.
#[cfg(any(test, feature = "internals"))]
pub fn replay_stream(
    store: &Store,
    stream: &[u8],
    now: Now,
) -> Result<(), super::frame::FormatError> {
    let mut reader = super::frame::FrameReader::open(stream)?;
    let (mut frame, importer) = (super::frame::Frame::default(), Importer::default());
    while reader.read(&mut frame)? == super::frame::Next::Frame {
        replay_next_frame(store, &importer, frame.records()?, now).map_err(|_| frame.damaged())?;
    }
    Ok(())
}
