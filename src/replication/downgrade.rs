//! The live stream for a replica that reads only format version 1, which has no extensions.
//!
//! Each is left out, and the key's whole item is sent soon after, as it then is. That is sound for
//! the same reason as a copy is: every later change to the item follows.

use std::collections::BTreeSet;
use std::io::Read;

use crate::clock::Now;
use crate::persist::frame::{self, FormatError, Frame, Frames, Reader, Version};
use crate::persist::record::{self, Record, Records};
use crate::store::{Change, Store};

/// What one such replica is still owed.
#[derive(Default)]
pub struct Downgrade {
    keys: BTreeSet<Box<[u8]>>,
}

impl Downgrade {
    /// Whether the replica has the effect of every record that has been translated.
    pub fn is_settled(&self) -> bool {
        self.keys.is_empty()
    }

    /// Adds the records of some whole frames to `out`, less the extensions.
    pub fn translate(&mut self, frames: &[u8], out: &mut Frames) -> Result<(), FormatError> {
        let preamble = frame::preamble(Version::NEWEST);
        let (mut reader, mut frame) = (Reader::open(preamble.chain(frames))?, Frame::default());
        while reader.read(&mut frame)? {
            let mut records = Records(frame.records()?);
            while let (before, Some(record)) = (records.0, records.next()) {
                if let Record::Extend(item, _) = record.map_err(|_| frame.damaged())? {
                    self.keys.insert(item.key.into());
                } else {
                    out.next_record()
                        .extend(&before[..before.len() - records.0.len()]);
                }
            }
        }
        Ok(())
    }

    /// Adds items that are owed, until `out` is so long.
    pub fn settle(&mut self, store: &Store, out: &mut Frames, limit_bytes: usize, now: Now) {
        while out.len() < limit_bytes
            && let Some(key) = self.keys.pop_first()
        {
            store.copier().peek(store.key(&key), now, |item| {
                record::write_change(
                    out.next_record(),
                    item.map_or(Change::Absent(&key), Change::Item),
                    now,
                );
            });
        }
    }
}
