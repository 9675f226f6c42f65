//! The files on disk: their names, their lock, and how one comes into being whole.
//!
//! The lock file also holds a CAS value that the process will not reach, and how far the journal has
//! been synced. It is rewritten in place, within one sector, so that this works on a full disk too.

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
    /// A snapshot alone, with its lock beside it.
    File(PathBuf),
}

impl FileLocation {
    /// `None` if the settings keep no files.
    pub fn of(settings: &PersistenceSettings) -> Option<Self> {
        let directory = settings.data_dir.clone().map(Self::Directory);
        directory.or(settings.memory_file.clone().map(Self::File))
    }

    /// The path of the file that has this name in a directory.
    pub fn beside_snapshot(&self, name: &str) -> PathBuf {
        match self {
            Self::Directory(path) => path.join(name),
            Self::File(path) => with_suffix(path, &format!(".{name}")),
        }
    }
}

/// What the lock file says.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct LockFileContents {
    /// A CAS value that has not been reached.
    pub cas_ceiling: u64,
    pub synced: Option<SyncPoint>,
}

/// The files of one server, which no other process may use meanwhile.
pub struct Files {
    disk: Arc<dyn Disk>,
    snapshot: PathBuf,
    directory: PathBuf,
    location: FileLocation,
    lock_path: PathBuf,
    lock: Arc<dyn File>,
    /// The same file as `lock`, for locking it. A fake disk has none.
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

/// Creates a directory and its parents, so that they last through a power cut.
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
    /// Opens the lock file. No file may be read or changed before [`Self::lock`].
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
        // A save would replace a link or a device, and a load would remove it.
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

    /// Takes the lock, and makes sure that a save will be possible.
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

    /// Lets another process take the files over.
    pub fn unlock(&self) -> io::Result<()> {
        self.system_lock.as_deref().map_or(Ok(()), fs::File::unlock)
    }

    /// A data directory on another disk.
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

    /// The snapshot's path.
    pub fn snapshot(&self) -> &Path {
        &self.snapshot
    }

    /// Whether the snapshot is a file that the operator has named, and may have made empty.
    pub fn is_named_file(&self) -> bool {
        matches!(self.location, FileLocation::File(_))
    }

    /// Where the files are.
    pub fn location(&self) -> &FileLocation {
        &self.location
    }

    /// The disk that they are on.
    pub fn disk(&self) -> &dyn Disk {
        &*self.disk
    }

    /// What the last process here left in the lock file. It comes before any change to that.
    pub fn read_bounds(&self) -> Result<LockFileContents> {
        let read = || {
            let mut preamble = [0; PREAMBLE_BYTES];
            self.lock.read(&mut preamble, 0)?;
            if preamble == [0; PREAMBLE_BYTES] {
                // It has never been written.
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

    /// Writes the lock file, and syncs it.
    pub fn set_cas_ceiling(&self, ceiling: u64) -> Result<()> {
        (self
            .write_bounds(|bounds| bounds.cas_ceiling = ceiling)
            .and_then(|()| self.sync_bounds()))
        .with_context(|| format!("cannot write {}", self.lock_path.display()))
    }

    /// Writes the lock file. A point that moves on needs no sync, since an older one is true as well.
    pub fn set_synced(&self, point: Option<SyncPoint>) -> io::Result<()> {
        if lock(&self.bounds).synced == point {
            return Ok(());
        }
        self.write_bounds(|bounds| bounds.synced = point)
    }

    /// How much of the journal with this number is known to have been synced.
    pub fn synced_bytes(&self, number: u64) -> u64 {
        let point = lock(&self.bounds).synced.filter(|it| it.journal == number);
        point.map_or(0, |it| it.bytes)
    }

    /// Syncs the lock file, which says what the other files must hold.
    pub fn sync_bounds(&self) -> io::Result<()> {
        self.lock.sync()
    }

    fn write_bounds(&self, change: impl FnOnce(&mut LockFileContents)) -> io::Result<()> {
        let (mut written, mut frames) = (lock(&self.bounds), Frames::default());
        let mut bounds = *written;
        change(&mut bounds);
        Control::CasFloor(bounds.cas_ceiling).write(frames.next_record());
        // The frame keeps its length, so that a rewrite changes nothing but one sector.
        Control::Synced(bounds.synced.unwrap_or(SyncPoint {
            journal: 0,
            bytes: 0,
        }))
        .write(frames.next_record());
        let bytes = [&frame::preamble(FormatVersion::One), frames.seal()].concat();
        // The file grows first, or a power cut could keep the new sector and only part of the new length.
        if self.lock.size()? < bytes.len() as u64 {
            self.lock.truncate(bytes.len() as u64)?;
            self.lock.sync()?;
        }
        self.lock.write(&bytes, 0)?;
        *written = bounds;
        Ok(())
    }

    /// The path of the journal with this number.
    pub fn journal(&self, number: u64) -> PathBuf {
        self.directory.join(format!("{JOURNAL_PREFIX}{number}"))
    }

    /// The numbers of the journals, in order.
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

    /// Oldest first, since the later journals alone hold nothing stale.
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

    /// Starts a snapshot or a journal, with its preamble. There is one such draft at a time.
    pub fn draft(&self, version: FormatVersion) -> io::Result<DraftFile<'_>> {
        let draft = self.draft_of(&self.snapshot)?;
        draft.file.write(&frame::preamble(version), 0)?;
        Ok(draft)
    }

    /// Starts an empty file whose name is that of `path` with `.tmp`.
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

/// A file that is removed unless it is published.
pub struct DraftFile<'a> {
    files: &'a Files,
    path: PathBuf,
    pub file: Arc<dyn File>,
}

impl DraftFile<'_> {
    /// Syncs the file, and gives it its real name for good.
    pub fn publish(self, path: &Path) -> io::Result<()> {
        self.file.sync()?;
        self.files.disk.rename(&self.path, path)?;
        self.files.sync_directory()
    }
}

impl Drop for DraftFile<'_> {
    fn drop(&mut self) {
        // The next draft tries again, and reports it.
        let _ = self.files.disk.remove(&self.path);
    }
}
