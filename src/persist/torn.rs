//! Tells what a power cut has done to the end of a journal from damage.
//!
//! A disk writes whole sectors, in any order, and one that it has not reached reads as zeros. So a
//! frame is torn if part of it is such a sector. Good frames may follow that hole, and cutting them
//! off is right only where the journal is not known to have been synced.

use std::io;

use super::frame::{self, HEADER_BYTES};
use crate::disk::File;

const SECTOR_BYTES: u64 = 512;

/// Whether the bad frame at `start` is torn. `synced_bytes` of the file are known to have been
/// synced, if anything is known.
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
