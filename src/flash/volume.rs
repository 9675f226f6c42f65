//! Opens one file of the flash tier. The file is created, or an existing file is checked and taken
//! over.

use std::fs::{self, Permissions};
use std::io::{self, Read};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, PosixFadviseAdvice, fcntl, posix_fadvise};
use nix::sys::statfs::{BTRFS_SUPER_MAGIC, fstatfs};
use nix::sys::statvfs::statvfs;

use super::direct_io::{self, SECTOR_BYTES};
use super::format::{BLOCK_BYTES, SegmentHeader, VERSION};
use crate::disk::{self, File, private};

/// The magic bytes at the start of a snapshot, a journal and their lock file. Such a file must
/// never be taken over.
const SAVED_CACHE_MAGIC: &[u8] = b"RINGCACH";

/// An open file of a fixed size.
pub struct Volume {
    pub(super) file: Arc<dyn File>,
    /// The file descriptor, for reads through io_uring. A fake file has none.
    pub(super) descriptor: Option<RawFd>,
    pub(super) bytes: u64,
    /// Every read must start and end on a multiple of this many bytes.
    pub(super) alignment: usize,
}

/// Checks that `path` may be used for a flash file of `bytes`, without changing anything. Fails if
/// the path leads to something that must not be overwritten, or if the file system lacks the room.
/// Returns the file's own path, with symbolic links resolved.
pub fn check_file(path: &Path, bytes: u64) -> Result<PathBuf> {
    let path = disk::follow_trusted_links(path)?;
    check_contents(&path)?;
    let system = statvfs(disk::folder_of(&path))?;
    let own_bytes = fs::metadata(&path).map_or(0, |it| it.blocks() * SECTOR_BYTES as u64);
    let room = system.blocks_available() * system.fragment_size() + own_bytes;
    // A file system without a size, such as ramfs, reports no blocks at all.
    ensure!(
        bytes <= room || system.blocks() == 0,
        "cannot set aside {} MB: there is room for {} MB",
        bytes >> 20,
        room >> 20
    );
    Ok(path)
}

fn check_contents(path: &Path) -> Result<()> {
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
    // memcached's extstore file has no header to recognise it by, but its length is a whole number
    // of sectors.
    ensure!(
        metadata.len().is_multiple_of(SECTOR_BYTES as u64) && !block.starts_with(SAVED_CACHE_MAGIC),
        "it is not a flash file of ringcached or memcached: remove it, or name another"
    );
    Ok(())
}

impl Volume {
    /// Opens or makes the file, locks it, and has the file system set `bytes` aside for it.
    pub fn open(path: &Path, bytes: u64) -> Result<(Self, VolumeLock)> {
        let path = &check_file(path, bytes)?;
        let is_new = !path.exists();
        let file = private().create(true).truncate(false).open(path)?;
        lock_file(&file)?;
        if file.metadata()?.permissions().mode() & 0o777 != 0o600 {
            (file.set_permissions(Permissions::from_mode(0o600)))
                .context("cannot make it private")?;
        }
        // With copy-on-write, btrfs writes each block to a new place, and the space that is set
        // aside runs out.
        let is_on_btrfs = fstatfs(&file).is_ok_and(|it| it.filesystem_type() == BTRFS_SUPER_MAGIC);
        if is_on_btrfs && !disk::forbid_copy_on_write(&file) {
            log::warn!(
                "btrfs copies {} on each write, which can fill the disk: stop the server and remove \
                 the file, and the next start makes one that is overwritten in place",
                path.display()
            );
        }
        let old_bytes = file.size()?;
        if let Err(error) = allocate(&file, bytes) {
            // Part of the space may have been allocated, so give it back. Errors in doing so are
            // ignored, since the first error is the one to report.
            let _ = file.truncate(old_bytes);
            let _ = is_new.then(|| fs::remove_file(path));
            bail!("cannot set aside {} MB: {error}", bytes >> 20);
        }
        // This only frees pages that an earlier user of the file has left in the page cache, so a
        // failure does no harm.
        let _ = posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED);
        let alignment = direct_io::enable(&file).unwrap_or_else(|cause| {
            log::warn!(
                "{} {cause}, so the page cache will hold parts of it",
                path.display()
            );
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

/// A handle that can unlock a volume's file while the volume is still open.
pub struct VolumeLock(Arc<fs::File>);

impl VolumeLock {
    /// Lets another process take the file over. Nothing may be written to the volume afterwards.
    pub fn release(&self) -> nix::Result<()> {
        set_lock(&self.0, libc::F_UNLCK)
    }
}

/// Locks or unlocks the whole file. It uses an `fcntl` lock, because a running memcached holds that
/// kind of lock on its extstore file.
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

/// Sets the file's size, and allocates space for the parts that have none. Only those parts are
/// requested, because XFS needs as much free space as it is asked for, even where the file already
/// has that space.
fn allocate(file: &fs::File, bytes: u64) -> io::Result<()> {
    for range in disk::missing_ranges(file, bytes) {
        file.reserve(range.start, range.end - range.start)?;
    }
    file.truncate(bytes)
}
