//! The server's files on disk: their names, the lock on them, and how a new file is published
//! atomically.
//!
//! The lock file also stores two *bounds*: a CAS value that the process will not reach, and how far
//! the journal has been synced. The lock file is rewritten in place and within one sector, so it
//! can be updated even on a full disk.

use std::fs::{self, DirBuilder, TryLockError};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use anyhow::{Context, Result, anyhow, bail, ensure};

use super::frame::{self, FormatError, FormatVersion, Frame, FrameReader, Frames, PREAMBLE_BYTES};
use super::record::{Control, Record, Records, SyncPoint};
use crate::config::PersistenceSettings;
use crate::disk::{Disk, File, OpenMode, Sequential, SystemDisk, private};
use crate::sync::lock;

const JOURNAL_PREFIX: &str = "journal.";

/// Where the files are kept.
#[derive(Clone, Debug)]
pub enum FileLocation {
    Directory(PathBuf),
    /// The path of a snapshot that `-e` names. There is no journal, and the other files have this
    /// path plus a suffix.
    File(PathBuf),
}

impl FileLocation {
    /// Returns the location that the settings give, or `None` if the server keeps no files.
    pub fn of(settings: &PersistenceSettings) -> Option<Self> {
        let directory = settings.data_dir.clone().map(Self::Directory);
        directory.or(settings.memory_file.clone().map(Self::File))
    }

    /// Returns the path of the file called `name`: `DIR/name` in a data directory, or `FILE.name`
    /// with `-e FILE`.
    pub fn beside_snapshot(&self, name: &str) -> PathBuf {
        match self {
            Self::Directory(path) => path.join(name),
            Self::File(path) => with_suffix(path, &format!(".{name}")),
        }
    }
}

/// The bounds that the lock file stores.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct LockFileContents {
    /// A number above every CAS value that has been issued.
    pub cas_ceiling: u64,
    pub synced: Option<SyncPoint>,
}

/// The files of one server. No other process may use them while they are locked.
pub struct Files {
    disk: Arc<dyn Disk>,
    snapshot: PathBuf,
    directory: PathBuf,
    location: FileLocation,
    lock_path: PathBuf,
    lock: Arc<dyn File>,
    /// The same file as `lock`, as a system file that can be locked. It is `None` on a fake disk.
    system_lock: Option<Arc<fs::File>>,
    bounds: Mutex<LockFileContents>,
}

fn with_suffix(path: &Path, suffix: &str) -> PathBuf {
    let mut name = path.as_os_str().to_owned();
    name.push(suffix);
    name.into()
}

fn unwritable(directory: &Path) -> String {
    let (directory, user) = (directory.display(), nix::unistd::geteuid());
    format!(
        "cannot write in {directory} as user {user} (files are opened after -u has taken effect)"
    )
}

/// Creates a directory and any missing parents, and syncs their names so that they survive a power
/// cut.
pub(super) fn create_directory(disk: &dyn Disk, path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let missing = path.ancestors().take_while(|it| !it.exists()).count();
    DirBuilder::new()
        .recursive(true)
        .mode(0o700)
        .create(&path)?;
    let mut parents = path.ancestors().skip(1).take(missing);
    parents.try_for_each(|parent| disk.sync_directory(parent))
}

impl Files {
    /// Opens the lock file, after creating the data directory if necessary. Call [`Self::lock`]
    /// before reading or changing any file.
    pub fn open(location: &FileLocation) -> Result<Self> {
        let (directory, snapshot) = match location {
            FileLocation::Directory(path) => (&**path, path.join("snapshot")),
            FileLocation::File(path) => {
                let parent = path.parent().filter(|parent| *parent != Path::new(""));
                (parent.unwrap_or(Path::new(".")), path.clone())
            }
        };
        let lock_path = location.beside_snapshot("lock");
        let unwritable = || unwritable(directory);
        if let FileLocation::Directory(_) = location {
            create_directory(&SystemDisk, directory).with_context(unwritable)?;
        }
        // Refuse a link or a device, because a save would replace it and a load would remove it.
        let replaceable = fs::symlink_metadata(&snapshot).map_or(true, |found| found.is_file());
        ensure!(replaceable, "{} is not a regular file", snapshot.display());
        let lock = private()
            .create(true)
            .open(&lock_path)
            .with_context(unwritable)?;
        let lock = Arc::new(lock);
        Ok(Self {
            disk: Arc::new(SystemDisk),
            snapshot,
            directory: directory.to_owned(),
            location: location.clone(),
            lock_path,
            lock: lock.clone(),
            system_lock: Some(lock),
            bounds: Mutex::default(),
        })
    }

    /// Takes the lock, and checks that the directory is writable, so that a save will be possible.
    pub fn lock(&self) -> Result<()> {
        let path = self.lock_path.display();
        match self.system_lock.as_deref().map(fs::File::try_lock) {
            None | Some(Ok(())) => {}
            Some(Err(TryLockError::WouldBlock)) => {
                bail!("another process has locked {path}: give each server files of its own")
            }
            Some(Err(TryLockError::Error(error))) => bail!("cannot lock {path}: {error}"),
        }
        let draft = self.draft(FormatVersion::One);
        draft.map(drop).with_context(|| unwritable(&self.directory))
    }

    /// Releases the lock, so that another process can take the files over.
    pub fn unlock(&self) -> io::Result<()> {
        self.system_lock.as_deref().map_or(Ok(()), fs::File::unlock)
    }

    /// Opens a data directory on the given disk, which tests use for a fake disk.
    #[cfg(test)]
    pub fn on(disk: Arc<dyn Disk>) -> io::Result<Self> {
        let lock_path = PathBuf::from("data/lock");
        let lock = disk
            .open(&lock_path, OpenMode::Write)
            .or_else(|_| disk.open(&lock_path, OpenMode::Create))?;
        Ok(Self {
            disk,
            snapshot: "data/snapshot".into(),
            directory: "data".into(),
            location: FileLocation::Directory("data".into()),
            lock_path,
            lock,
            system_lock: None,
            bounds: Mutex::default(),
        })
    }

    /// Returns the snapshot's path.
    pub fn snapshot(&self) -> &Path {
        &self.snapshot
    }

    /// Returns whether the operator has named the snapshot with `-e`. The operator may have created
    /// such a file empty.
    pub fn is_named_file(&self) -> bool {
        matches!(self.location, FileLocation::File(_))
    }

    /// Returns where the files are kept.
    pub fn location(&self) -> &FileLocation {
        &self.location
    }

    /// Returns the disk that holds the files.
    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// Reads the bounds that the previous process left in the lock file. Call this before any write
    /// to the lock file, or the write would lose those bounds.
    pub fn read_bounds(&self) -> Result<LockFileContents> {
        let read = || {
            let mut preamble = [0; PREAMBLE_BYTES];
            self.lock.read(&mut preamble, 0)?;
            if preamble == [0; PREAMBLE_BYTES] {
                // The lock file has never been written.
                return Ok(LockFileContents::default());
            }
            let mut frame = Frame::default();
            FrameReader::open(Sequential::new(Arc::clone(&self.lock)))?.read(&mut frame)?;
            let mut records = Records(frame.records()?);
            let Some(Ok(Record::Control(Control::CasFloor(cas_ceiling)))) = records.next() else {
                return Err(frame.damaged());
            };
            let synced = match records.next() {
                Some(Ok(Record::Control(Control::Synced(point)))) if point.journal > 0 => {
                    Some(point)
                }
                _ => None,
            };
            *lock(&self.bounds) = LockFileContents {
                cas_ceiling,
                synced,
            };
            Ok(LockFileContents {
                cas_ceiling,
                synced,
            })
        };
        match read() {
            Err(FormatError::Torn(0)) => Ok(LockFileContents::default()),
            outcome => outcome.map_err(|error| {
                anyhow!(
                    "{} {error}; remove it to start, at the risk that CAS values repeat",
                    self.lock_path.display()
                )
            }),
        }
    }

    /// Writes a new CAS ceiling to the lock file, and syncs the file.
    pub fn set_cas_ceiling(&self, ceiling: u64) -> Result<()> {
        (self
            .write_bounds(|bounds| bounds.cas_ceiling = ceiling)
            .and_then(|()| self.sync_bounds()))
        .with_context(|| format!("cannot write {}", self.lock_path.display()))
    }

    /// Writes to the lock file how far the journal has been synced, without syncing the lock file.
    /// A point that only moves forward needs no sync, because the older point is still true.
    pub fn set_synced(&self, point: Option<SyncPoint>) -> io::Result<()> {
        if lock(&self.bounds).synced == point {
            return Ok(());
        }
        self.write_bounds(|bounds| bounds.synced = point)
    }

    /// Returns how many bytes of the journal with this number are known to have been synced.
    pub fn synced_bytes(&self, number: u64) -> u64 {
        let point = lock(&self.bounds).synced.filter(|it| it.journal == number);
        point.map_or(0, |it| it.bytes)
    }

    /// Syncs the lock file, against which the next start checks the journals.
    pub fn sync_bounds(&self) -> io::Result<()> {
        self.lock.sync()
    }

    fn write_bounds(&self, change: impl FnOnce(&mut LockFileContents)) -> io::Result<()> {
        let (mut written, mut frames) = (lock(&self.bounds), Frames::default());
        let mut bounds = *written;
        change(&mut bounds);
        Control::CasFloor(bounds.cas_ceiling).write(frames.next_record());
        // Write this record even without a sync point. The frame then always has the same length,
        // so a rewrite changes one sector and nothing else.
        Control::Synced(bounds.synced.unwrap_or(SyncPoint {
            journal: 0,
            bytes: 0,
        }))
        .write(frames.next_record());
        let bytes = [&frame::preamble(FormatVersion::One), frames.seal()].concat();
        // Grow and sync the file first. Otherwise a power cut could keep the new sector but only a
        // part of the new length, which would cut the frame short.
        if self.lock.size()? < bytes.len() as u64 {
            self.lock.truncate(bytes.len() as u64)?;
            self.lock.sync()?;
        }
        self.lock.write(&bytes, 0)?;
        *written = bounds;
        Ok(())
    }

    /// Returns the path of the journal with this number.
    pub fn journal(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{JOURNAL_PREFIX}{number}"))
    }

    /// Returns the numbers of the journals on disk, in ascending order.
    pub fn journals(&self) -> io::Result<Vec<u64>> {
        let mut numbers = Vec::new();
        if !self.is_named_file() {
            for path in self.disk.list(&self.directory)? {
                let number = path.extension().and_then(|end| end.to_str()?.parse().ok());
                numbers.extend(number.filter(|&number| self.journal(number) == path));
            }
        }
        numbers.sort_unstable();
        Ok(numbers)
    }

    /// Removes the journals with numbers below `kept`. The oldest goes first, so that a crash in
    /// between leaves only later journals, which cannot bring back stale values.
    pub fn remove_journals_before(&self, kept: u64) -> io::Result<()> {
        let mut old = self.journals()?.into_iter().filter(|&number| number < kept);
        old.try_for_each(|number| {
            self.disk.remove(&self.journal(number))?;
            self.sync_directory()
        })
    }

    /// Makes the names of new, renamed and removed files durable.
    pub fn sync_directory(&self) -> io::Result<()> {
        self.disk.sync_directory(&self.directory)
    }

    /// Starts a draft of a snapshot or a journal, and writes its preamble. All such drafts use the
    /// same temporary name, so only one may exist at a time.
    pub fn draft(&self, version: FormatVersion) -> io::Result<DraftFile<'_>> {
        let draft = self.draft_of(&self.snapshot)?;
        draft.file.write(&frame::preamble(version), 0)?;
        Ok(draft)
    }

    /// Starts an empty draft, whose temporary name is `path` with `.tmp` appended.
    pub fn draft_of(&self, path: &Path) -> io::Result<DraftFile<'_>> {
        let path = with_suffix(path, ".tmp");
        self.disk.remove(&path)?;
        Ok(DraftFile {
            files: self,
            file: self.disk.open(&path, OpenMode::Create)?,
            path,
        })
    }
}

/// A file that is being written under a temporary name. Dropping the draft removes the file unless
/// it has been published.
pub struct DraftFile<'a> {
    files: &'a Files,
    path: PathBuf,
    pub file: Arc<dyn File>,
}

impl DraftFile<'_> {
    /// Syncs the file, renames it to `path`, and syncs the directory.
    pub fn publish(self, path: &Path) -> io::Result<()> {
        self.file.sync()?;
        self.files.disk.rename(&self.path, path)?;
        self.files.sync_directory()
    }
}

impl Drop for DraftFile<'_> {
    fn drop(&mut self) {
        // If this fails, the next draft tries the removal again and reports the error.
        let _ = self.files.disk.remove(&self.path);
    }
}
