//! One file of the tier: opening it, or taking it over.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, OFlag, PosixFadviseAdvice, fcntl, posix_fadvise};
use nix::sys::statfs::{EXT4_SUPER_MAGIC, fstatfs};

use super::buffer::Buffer;
use super::format::{BLOCK_BYTES, SegmentHeader, VERSION};
use crate::disk::{File, private};

const SECTOR_BYTES: usize = 512;
const XFS_MAGIC: i64 = 0x5846_5342;
/// What a snapshot, a journal and their lock file start with.
const SAVED_CACHE_MAGIC: &[u8] = b"RINGCACH";

/// An open file of a fixed size.
pub struct Volume {
    pub(super) file: Arc<dyn File>,
    /// For a ring. A fake file has none.
    pub(super) descriptor: Option<RawFd>,
    pub(super) bytes: u64,
    /// A read starts and ends on a multiple of this.
    pub(super) alignment: usize,
}

/// Fails if the path holds something that must not be overwritten. It changes nothing.
pub fn check_file(path: &Path) -> Result<()> {
    let metadata = match fs::symlink_metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        metadata => metadata?,
    };
    ensure!(metadata.is_file(), "it is not a regular file");
    let mut block = Vec::new();
    (fs::File::open(path)?.take(BLOCK_BYTES as u64)).read_to_end(&mut block)?;
    block.resize(BLOCK_BYTES, 0);
    if let Some(version) = SegmentHeader::version(&block).filter(|&it| it > VERSION) {
        bail!(
            "it has format version {version}, and needs a newer ringcached than this one, which reads up to version {VERSION}"
        );
    }
    // memcached's file has no header, but its length is a whole number of sectors.
    ensure!(
        metadata.len().is_multiple_of(SECTOR_BYTES as u64) && !block.starts_with(SAVED_CACHE_MAGIC),
        "it is not a flash file of ringcached or memcached: remove it, or name another"
    );
    Ok(())
}

impl Volume {
    /// Opens or makes the file, locks it, and has the file system set `bytes` aside for it.
    pub fn open(path: &Path, bytes: u64) -> Result<(Self, VolumeLock)> {
        check_file(path)?;
        let is_new = !path.exists();
        let file = private().create(true).truncate(false).open(path)?;
        lock_file(&file)?;
        if file.metadata()?.permissions().mode() & 0o777 != 0o600 {
            (file.set_permissions(Permissions::from_mode(0o600)))
                .context("cannot make it private")?;
        }
        let old_bytes = file.size()?;
        if let Err(error) = file.reserve(0, bytes).and_then(|()| file.truncate(bytes)) {
            // Part of the space may have been granted. The first error is the one to report.
            let _ = file.truncate(old_bytes);
            let _ = is_new.then(|| fs::remove_file(path));
            bail!("cannot set aside {} MB: {error}", bytes >> 20);
        }
        // This only gives back the pages that an earlier user has left in the page cache.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        let alignment = use_direct_io(&file).unwrap_or_else(|| {
            let path = path.display();
            log::warn!("{path} allows no direct IO, so the page cache will hold parts of it");
            1
        });
        let file = Arc::new(file);
        let volume = Self {
            descriptor: Some(file.as_raw_fd()),
            file: file.clone(),
            bytes,
            alignment,
        };
        Ok((volume, VolumeLock(file)))
    }
}

/// The means to unlock a volume's file while the volume is still open.
pub struct VolumeLock(Arc<fs::File>);

impl VolumeLock {
    /// Lets another process take the file over. Nothing may be written to the volume afterwards.
    pub fn release(&self) -> nix::Result<()> {
        set_lock(&self.0, libc::F_UNLCK)
    }
}

/// With the kind of lock that a running memcached holds too.
fn set_lock(file: &fs::File, kind: libc::c_int) -> nix::Result<()> {
    let whole = libc::flock {
        l_type: kind as libc::c_short,
        l_whence: libc::SEEK_SET as libc::c_short,
        l_start: 0,
        l_len: 0,
        l_pid: 0,
    };
    fcntl(file, FcntlArg::F_OFD_SETLK(&whole)).map(drop)
}

fn lock_file(file: &fs::File) -> Result<()> {
    match set_lock(file, libc::F_WRLCK) {
        Err(Errno::EAGAIN | Errno::EACCES) => {
            bail!("it is locked by another process, or is named twice")
        }
        outcome => outcome.context("cannot lock it"),
    }
}

/// Turns the page cache off for the file, if that works, and returns the alignment that reads need.
fn use_direct_io(file: &fs::File) -> Option<usize> {
    fcntl(file, FcntlArg::F_SETFL(OFlag::O_DIRECT)).ok()?;
    let mut block = Buffer::new(BLOCK_BYTES);
    // Only these two refuse a unit that is too small. Others would silently use the page cache.
    let kind = fstatfs(file).map(|it| it.filesystem_type());
    let is_strict =
        kind.is_ok_and(|it| it == EXT4_SUPER_MAGIC || i128::from(it.0) == XFS_MAGIC.into());
    // It takes a write to find out, which goes to the unused part of the first header's block.
    if is_strict && File::write(file, &block[..SECTOR_BYTES], SECTOR_BYTES as u64).is_ok() {
        return Some(SECTOR_BYTES);
    }
    if File::read(file, &mut block, 0).is_ok() {
        return Some(BLOCK_BYTES);
    }
    // Without this every later call fails, and is counted.
    let _ = fcntl(file, FcntlArg::F_SETFL(OFlag::empty()));
    None
}
