//! The live stream for a replica that reads only format version 1, which has no extensions.
//!
//! Each is left out, and the replica is owed the key's whole item in its place.

use std::io::Read;

use super::owed::Owed;
use crate::persist::frame::{self, FormatError, Frame, Frames, Next, Reader, Version};
use crate::persist::record::{Record, Records};

/// Adds the records of some whole frames to `out`, less the extensions.
pub fn translate(frames: &[u8], out: &mut Frames, owed: &mut Owed) -> Result<(), FormatError> {
    let preamble = frame::preamble(Version::OF_CHANGES);
    let (mut reader, mut frame) = (Reader::open(preamble.chain(frames))?, Frame::default());
    while reader.read(&mut frame)? == Next::Frame {
        let mut records = Records(frame.records()?);
        while let (before, Some(record)) = (records.0, records.next()) {
            if let Record::Extend(item, _) = record.map_err(|_| frame.damaged())? {
                owed.add(item.key);
            } else {
                out.next_record()
                    .extend(&before[..before.len() - records.0.len()]);
            }
        }
    }
    Ok(())
}
