//! Turns on direct IO for a flash file, so that the file bypasses the page cache, if its file
//! system and its disk allow that.

use std::fs;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, TMPFS_MAGIC, fstatfs};

use super::buffer::Buffer;
use super::format::BLOCK_BYTES;
use crate::disk::{DirectIoAlignment, File, direct_io_alignment};

/// The smallest sector size of any disk.
pub const SECTOR_BYTES: usize = 512;
const XFS_MAGIC: i64 = 0x5846_5342;
const NO_DIRECT_IO: &str = "allows no direct IO";

/// Turns on direct IO, and returns the alignment that reads then need. On failure the file stays
/// buffered, and the error is a phrase for the caller to put after the file's name.
pub fn enable(file: &fs::File) -> Result<usize, String> {
    let stated = direct_io_alignment(file).map(judge).transpose()?;
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).map_err(|_| NO_DIRECT_IO)?;
    stated.or_else(|| probe(file)).ok_or_else(|| {
        // If clearing the flag fails, every later read and write fails too, and is counted as an IO
        // error.
        let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::empty()));
        NO_DIRECT_IO.to_owned()
    })
}

/// Returns the alignment of file offsets, if the tier can meet the alignment that the kernel
/// states. The tier's writes and buffers are aligned to a block, and to nothing larger.
fn judge(DirectIoAlignment { offset, memory }: DirectIoAlignment) -> Result<usize, String> {
    match offset.max(memory) {
        0 => Err(NO_DIRECT_IO.to_owned()),
        1..=BLOCK_BYTES => Ok(offset),
        bytes => Err(format!(
            "allows direct IO only in units of {} KB, and the tier writes units of {} KB",
            bytes >> 10,
            BLOCK_BYTES >> 10
        )),
    }
}

/// Finds the alignment by trial, for a kernel that does not state it. Returns `None` if direct IO
/// does not work on the file.
fn probe(file: &fs::File) -> Option<usize> {
    let (kind, mut block) = (
        fstatfs(file).ok()?.filesystem_type(),
        Buffer::new(BLOCK_BYTES),
    );
    // Only ext4 and XFS refuse a misaligned write. Other file systems would silently use the page
    // cache.
    let is_strict = kind == EXT4_SUPER_MAGIC || i128::from(kind.0) == XFS_MAGIC.into();
    // The trial has to be a write, so it goes to the unused part of the first header block.
    let takes = |len: usize| File::write(file, &block[..len], SECTOR_BYTES as u64).is_ok();
    // tmpfs accepts `O_DIRECT` and ignores it. So does ext4 with `data=journal`, which shows when a
    // write of one byte succeeds.
    if kind == TMPFS_MAGIC || (is_strict && takes(1)) {
        None
    } else if is_strict && takes(SECTOR_BYTES) {
        Some(SECTOR_BYTES)
    } else {
        File::read(file, &mut block, 0).ok().map(|_| BLOCK_BYTES)
    }
}

#[test]
fn direct_io_is_used_only_where_the_formats_blocks_are_large_enough() {
    let judged = |offset, memory| judge(DirectIoAlignment { offset, memory });
    assert_eq!([judged(512, 4), judged(4096, 512)], [Ok(512), Ok(4096)]);
    assert_eq!(judged(0, 0), Err(NO_DIRECT_IO.to_owned()));
    for refused in [judged(16 << 10, 512), judged(512, 16 << 10)] {
        assert!(refused.unwrap_err().contains("units of 16 KB"));
    }
}
