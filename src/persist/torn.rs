//! Distinguishes a torn tail, which a power cut can leave at the end of a journal, from real
//! damage.
//!
//! A disk writes whole sectors in any order, and a sector that it has not written yet reads as
//! zeros. So a bad frame counts as torn if a part of it is such a sector of zeros. Good frames may
//! follow that hole. Cutting those frames off is safe only if the hole lies past the point up to
//! which the journal is known to have been synced.

use std::io;

use super::frame::{self, HEADER_BYTES};
use crate::disk::File;

const SECTOR_BYTES: u64 = 512;

/// Returns whether the bad frame at position `start` is a torn tail. `synced_bytes` is the length
/// of the file that is known to have been synced, or `None` if that is unknown. Unless the frame
/// lies past that length, it counts as torn only if the zeros run to the end of the file.
pub fn is_torn(file: &dyn File, start: u64, synced_bytes: Option<u64>) -> io::Result<bool> {
    let mut header = [0; HEADER_BYTES];
    file.read(&mut header, start)?;
    let frame_bytes = match frame::is_header_sound(&header) {
        true => frame::frame_bytes(&header),
        false => HEADER_BYTES,
    };
    let (frame_end, size) = (start + frame_bytes as u64, file.size()?);
    let may_have_holes = synced_bytes.is_some_and(|bytes| bytes <= start);
    let (mut offset, mut in_zeros) = (start, false);
    while offset < size && (offset < frame_end || in_zeros) {
        let mut sector = [0; SECTOR_BYTES as usize];
        let part = &mut sector[(offset % SECTOR_BYTES) as usize..];
        file.read(part, offset)?;
        in_zeros = part.iter().all(|&byte| byte == 0);
        if in_zeros && may_have_holes {
            return Ok(true);
        }
        offset += part.len() as u64;
    }
    Ok(in_zeros)
}
