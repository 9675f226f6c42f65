//! The file operations that the server needs, as traits, so that tests can substitute a fake disk.
//!
//! Nothing is sure to survive a power cut until it has been synced. [`File::sync`] syncs a file's
//! contents, and [`Disk::sync_directory`] syncs the names in a directory.

mod attributes;
#[cfg(test)]
pub mod fake;
mod links;

use std::fs::{self, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use nix::errno::Errno;
use nix::fcntl::{FallocateFlags, PosixFadviseAdvice, fallocate, posix_fadvise};
use nix::sys::resource::{Resource, getrlimit};

pub use self::attributes::{
    DirectIoAlignment, direct_io_alignment, forbid_copy_on_write, missing_ranges,
};
pub use self::links::{folder_of, follow_trusted_links};

/// How a file is opened.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OpenMode {
    Read,
    Write,
    /// Creates the file for writing, and fails if it already exists.
    Create,
}

/// The operations on the names of files.
pub trait Disk: Send + Sync {
    fn open(&self, path: &Path, access: OpenMode) -> io::Result<Arc<dyn File>>;
    /// Removes a file. A file that does not exist is not an error.
    fn remove(&self, path: &Path) -> io::Result<()>;
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>>;
    fn sync_directory(&self, directory: &Path) -> io::Result<()>;
}

/// The operations on the contents of an open file.
pub trait File: Send + Sync {
    fn size(&self) -> io::Result<u64>;
    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize>;
    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()>;
    fn truncate(&self, size: u64) -> io::Result<()>;
    /// Reserves disk space for a later write, without changing the file's size.
    fn reserve(&self, offset: u64, bytes: u64) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    /// Advises the kernel that the bytes before `end` have been synced and will not be read soon,
    /// so that it can reuse their page cache for later writes.
    fn forget(&self, _end: u64) {}
}

/// Adapts a [`File`] to `Read`, and reads it in order from its start.
pub struct Sequential {
    file: Arc<dyn File>,
    offset: u64,
}

impl Sequential {
    /// Creates a reader at the start of the file.
    pub fn new(file: Arc<dyn File>) -> Self {
        Self { file, offset: 0 }
    }
}

impl Read for Sequential {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.file.read(buffer, self.offset)?;
        self.offset += len as u64;
        Ok(len)
    }
}

/// The real file system.
pub struct SystemDisk;

/// Returns the options to open a file for reading and writing without following a symbolic link.
/// Only its owner can access a file that is created with these options.
pub fn private() -> OpenOptions {
    let mut options = OpenOptions::new();
    options
        .read(true)
        .write(true)
        .mode(0o600)
        .custom_flags(libc::O_NOFOLLOW);
    options
}

impl Disk for SystemDisk {
    fn open(&self, path: &Path, access: OpenMode) -> io::Result<Arc<dyn File>> {
        Ok(Arc::new(match access {
            OpenMode::Read => fs::File::open(path)?,
            OpenMode::Write => private().open(path)?,
            OpenMode::Create => private().create_new(true).open(path)?,
        }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        match fs::remove_file(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            outcome => outcome,
        }
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn list(&self, directory: &Path) -> io::Result<Vec<PathBuf>> {
        fs::read_dir(directory)?
            .map(|entry| Ok(entry?.path()))
            .collect()
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        fs::File::open(directory)?.sync_all()
    }
}

impl File for fs::File {
    fn size(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        self.read_at(buffer, offset)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        self.set_len(size)
    }

    fn reserve(&self, offset: u64, bytes: u64) -> io::Result<()> {
        // `fallocate` does not check the file size limit when it reserves space past the end of a
        // file, so check the limit here.
        if offset + bytes > getrlimit(Resource::RLIMIT_FSIZE)?.0 {
            return Err(Errno::EFBIG.into());
        }
        let flags = FallocateFlags::FALLOC_FL_KEEP_SIZE;
        match fallocate(self, flags, offset as i64, bytes.max(1) as i64) {
            Ok(()) | Err(Errno::EOPNOTSUPP | Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }

    fn forget(&self, end: u64) {
        // A failure is ignored, because the call is only advice. The length is at least 1, because
        // 0 would mean the whole file.
        let _ = posix_fadvise(
            self,
            0,
            end.max(1) as i64,
            PosixFadviseAdvice::POSIX_FADV_DONTNEED,
        );
    }
}
