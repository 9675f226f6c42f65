//! Reads and sets attributes of an open file, through system calls that the standard library lacks.

#![allow(unsafe_code)]

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;

/// The `FIEMAP` ioctl. Its number encodes the size of the `fiemap` header alone, without the
/// extents.
const FS_IOC_FIEMAP: libc::Ioctl = libc::_IOWR::<[u64; 4]>(b'f' as u32, 11);
const FS_NOCOW_FL: libc::c_int = 0x0080_0000;
const EXTENTS_PER_CALL: usize = 32;

/// The kernel's `fiemap`, with room for its extents.
#[derive(Default)]
#[repr(C)]
struct ExtentMap {
    start: u64,
    length: u64,
    flags: u32,
    mapped_extents: u32,
    extent_count: u32,
    reserved: u32,
    extents: [FiemapExtent; EXTENTS_PER_CALL],
}

/// The kernel's `fiemap_extent`.
#[derive(Default)]
#[repr(C)]
struct FiemapExtent {
    logical: u64,
    physical: u64,
    length: u64,
    rest: [u64; 4],
}

fn checked(result: libc::c_int) -> io::Result<()> {
    match result {
        ..0 => Err(io::Error::last_os_error()),
        0.. => Ok(()),
    }
}

/// Returns the ranges within the file's first `bytes` that have no disk space allocated, in order.
/// If the file system cannot report that, all of those bytes count as missing.
pub fn missing_ranges(file: &File, bytes: u64) -> Vec<Range<u64>> {
    let (mut missing, mut known) = (Vec::new(), 0);
    while known < bytes {
        let mut map = ExtentMap {
            start: known,
            length: bytes - known,
            extent_count: EXTENTS_PER_CALL as u32,
            ..ExtentMap::default()
        };
        // SAFETY: the kernel writes the header and at most `extent_count` extents. If it fails, the
        // count of mapped extents stays 0.
        unsafe { libc::ioctl(file.as_raw_fd(), FS_IOC_FIEMAP, &raw mut map) };
        for extent in map.extents.iter().take(map.mapped_extents as usize) {
            missing.push(known..extent.logical.min(bytes));
            known = known.max(extent.logical + extent.length);
        }
        if known == map.start {
            break;
        }
    }
    missing.push(known..bytes);
    missing.retain(|range| !range.is_empty());
    missing
}

fn flags(file: &File) -> io::Result<libc::c_int> {
    let mut flags: libc::c_int = 0;
    // SAFETY: the call writes one int.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_GETFLAGS, &raw mut flags) })?;
    Ok(flags)
}

/// Asks btrfs to overwrite the file in place, as `chattr +C` does. This works only while the file
/// is empty. Returns whether the file has the flag afterwards.
pub fn forbid_copy_on_write(file: &File) -> bool {
    if let Ok(old) = flags(file) {
        let new = old | FS_NOCOW_FL;
        // SAFETY: the call reads one int.
        unsafe { libc::ioctl(file.as_raw_fd(), libc::FS_IOC_SETFLAGS, &raw const new) };
    }
    flags(file).is_ok_and(|flags| flags & FS_NOCOW_FL != 0)
}

/// The alignment that direct IO on a file requires of file offsets and of memory, in bytes. Both
/// fields are 0 if the file does not support direct IO.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DirectIoAlignment {
    pub offset: usize,
    pub memory: usize,
}

/// Returns the alignment that direct IO on the file requires. Returns `None` before Linux 6.1, and
/// on a file system that does not report the alignment.
pub fn direct_io_alignment(file: &File) -> Option<DirectIoAlignment> {
    // SAFETY: all the fields of `statx` are numbers, so zeros are a valid value.
    let mut status: libc::statx = unsafe { std::mem::zeroed() };
    let (fd, path, wanted) = (file.as_raw_fd(), c"".as_ptr(), libc::STATX_DIOALIGN);
    // SAFETY: the path is a C string, and the call writes one `statx`.
    checked(unsafe { libc::statx(fd, path, libc::AT_EMPTY_PATH, wanted, &raw mut status) }).ok()?;
    (status.stx_mask & wanted != 0).then_some(DirectIoAlignment {
        offset: status.stx_dio_offset_align as usize,
        memory: status.stx_dio_mem_align as usize,
    })
}
