//! Translates the live stream into a form that one particular replica can read.
//!
//! A replica of format version 1 does not know the records for appends and prepends, and a replica
//! of version 1 or 2 does not know compressed values. A replica of version 4 needs each dictionary
//! before the first value that names it. A record that cannot be rewritten is left out, and its key
//! is added to `Owed`, so that the whole item is sent instead.

use super::owed::Owed;
use crate::persist::Exporter;
use crate::persist::frame::{self, FormatVersion, Frames, HEADER_BYTES};
use crate::persist::record::{Malformed, Record, Records};
use crate::store::Store;

/// The output of one translation stops expanding values at this length, and the remaining items are
/// owed instead. Expansion can make a stream hundreds of times as long.
const MAX_TRANSLATED_BYTES: usize = 4 << 20;

/// The state that is needed to translate frames for one replica.
pub struct Translation<'a> {
    pub version: FormatVersion,
    pub exporter: &'a mut Exporter,
    pub owed: &'a mut Owed,
}

/// Iterates over the records of whole frames, and yields each record together with its bytes.
fn records_of(mut frames: &[u8]) -> impl Iterator<Item = Result<(Record<'_>, &[u8]), Malformed>> {
    let mut records = Records(&[]);
    std::iter::from_fn(move || {
        while records.0.is_empty() {
            let header = frames.get(..HEADER_BYTES)?;
            // The starting offset came from the replica and may not be the start of a frame, so
            // check the header.
            let frame = frames.split_off(..frame::frame_bytes(header));
            let Some(frame) = frame.filter(|frame| frame::is_header_sound(frame)) else {
                frames = &[];
                return Some(Err(Malformed));
            };
            records = Records(&frame[HEADER_BYTES..]);
        }
        let (before, record) = (records.0, records.next()?);
        Some(record.map(|record| (record, &before[..before.len() - records.0.len()])))
    })
}

impl Translation<'_> {
    fn can_pass(&self, record: &Record) -> bool {
        match record {
            Record::Extend(..) => self.version >= FormatVersion::Two,
            Record::Item(item) => self.exporter.can_pass(item),
            _ => true,
        }
    }

    /// Returns whether these whole frames hold any record that the replica cannot read unchanged.
    pub fn is_needed(&self, frames: &[u8]) -> bool {
        !records_of(frames).all(|it| it.is_ok_and(|(record, _)| self.can_pass(&record)))
    }

    /// Translates these whole frames, and appends the resulting records to `out`.
    pub fn run(self, frames: &[u8], store: &Store, out: &mut Frames) -> Result<(), Malformed> {
        for record in records_of(frames) {
            match record? {
                (record, bytes) if self.can_pass(&record) => {
                    out.next_record().extend_from_slice(bytes)
                }
                (Record::Item(item), bytes) if out.len() < MAX_TRANSLATED_BYTES => {
                    let rewritten = (self.exporter).rewrite(
                        out.next_record(),
                        (item, bytes),
                        store.dictionaries(),
                    );
                    rewritten.unwrap_or_else(|_| self.owed.add(item.key));
                }
                (Record::Item(item) | Record::Extend(item, _), _) => self.owed.add(item.key),
                _ => unreachable!("any other record can pass"),
            }
        }
        Ok(())
    }
}
