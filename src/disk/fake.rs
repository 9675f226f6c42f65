//! A fake disk in memory for tests. At a simulated power cut, it loses anything that a real disk
//! could lose, as chosen by a seeded random generator.
//!
//! Of the changes that have not been synced, any subset may survive: of a file's sectors, of its
//! growth, and of the changes to names. The disk can also fill up, fail a sync and then never write
//! those sectors, and stop working at any operation.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard};

use fastrand::Rng;

use super::{Disk, File, OpenMode};
use crate::sync::lock;

const SECTOR_BYTES: usize = 512;

/// A kind of sync that a test can make the disk skip, to check that the omission is caught.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SyncOf {
    Journal,
    /// The sync of a `.tmp` file, which has not been renamed yet.
    Draft,
    Directory,
    /// The sync of a file whose name ends in `.flash`.
    Flash,
}

#[derive(Default)]
struct Inode {
    cached: Vec<u8>,
    durable: Vec<u8>,
    dirty_sectors: BTreeSet<usize>,
    reserved_end: usize,
}

impl Inode {
    fn allocated_bytes(&self) -> usize {
        self.cached.len().max(self.reserved_end)
    }

    fn write_back(&mut self, len: usize, mut is_written: impl FnMut() -> bool) {
        self.durable.resize(len, 0);
        let len = len.min(self.cached.len());
        for sector in std::mem::take(&mut self.dirty_sectors) {
            let range = (sector * SECTOR_BYTES).min(len)..((sector + 1) * SECTOR_BYTES).min(len);
            if is_written() {
                self.durable[range.clone()].copy_from_slice(&self.cached[range]);
            }
        }
    }
}

/// One atomic change to the directory. Each path gets the given inode, or is removed if the inode
/// is `None`.
type NameChange = Vec<(PathBuf, Option<usize>)>;
type Names = BTreeMap<PathBuf, usize>;

fn apply(names: &mut Names, change: NameChange) {
    for (path, inode) in change {
        match inode {
            Some(inode) => names.insert(path, inode),
            None => names.remove(&path),
        };
    }
}

/// The faults that the disk is to simulate.
#[derive(Clone, Copy, Default)]
pub struct Faults {
    /// The number of operations that still succeed. All later operations fail, as if the process
    /// had died.
    pub operations_left: Option<u32>,
    pub capacity_bytes: Option<usize>,
    /// The number of upcoming file syncs that fail.
    pub failing_syncs: u32,
}

#[derive(Default)]
struct FakeDiskState {
    inodes: Vec<Inode>,
    names: Names,
    durable_names: Names,
    unsynced_names: Vec<NameChange>,
    synced_directories: Vec<PathBuf>,
    faults: Faults,
    skipped: Option<SyncOf>,
}

impl FakeDiskState {
    fn used_bytes(&self) -> usize {
        self.names
            .values()
            .map(|&inode| self.inodes[inode].allocated_bytes())
            .sum()
    }

    fn allocate(&self, inode: usize, end: usize) -> io::Result<()> {
        let growth = end.saturating_sub(self.inodes[inode].allocated_bytes());
        match self.faults.capacity_bytes {
            Some(bytes) if growth > 0 && self.used_bytes() + growth > bytes => {
                Err(io::ErrorKind::StorageFull.into())
            }
            _ => Ok(()),
        }
    }

    fn change_names(&mut self, change: NameChange) {
        apply(&mut self.names, change.clone());
        self.unsynced_names.push(change);
    }

    fn inode(&self, path: &Path) -> io::Result<usize> {
        self.names
            .get(path)
            .copied()
            .ok_or(io::ErrorKind::NotFound.into())
    }
}

/// A handle to a fake disk. Clones share one disk, so the disk outlives the servers that use it.
#[derive(Clone, Default)]
pub struct FakeDisk(Arc<Mutex<FakeDiskState>>);

impl FakeDisk {
    /// Creates a disk on which one kind of sync does nothing, as if the code had left that sync
    /// out.
    pub fn skipping(skipped: Option<SyncOf>) -> Self {
        Self(Arc::new(Mutex::new(FakeDiskState {
            skipped,
            ..FakeDiskState::default()
        })))
    }

    /// Changes the faults that apply to later operations.
    pub fn change_faults(&self, change: impl FnOnce(&mut Faults)) {
        change(&mut lock(&self.0).faults);
    }

    /// Returns whether the planned crash has happened, so that every operation fails.
    pub fn has_stopped(&self) -> bool {
        lock(&self.0).faults.operations_left == Some(0)
    }

    /// Returns the space that all files take, including reserved space.
    pub fn used_bytes(&self) -> usize {
        lock(&self.0).used_bytes()
    }

    /// Returns the directories that have been synced, in the order of the syncs.
    pub fn synced_directories(&self) -> Vec<PathBuf> {
        lock(&self.0).synced_directories.clone()
    }

    /// Simulates a power cut, which keeps only a random part of the unsynced changes. No file may
    /// be open.
    pub fn cut_power(&self, rng: &mut Rng) {
        let state = &mut *lock(&self.0);
        for change in state.unsynced_names.drain(..).filter(|_| rng.bool()) {
            apply(&mut state.durable_names, change);
        }
        state.names = state.durable_names.clone();
        for &inode in state.names.values() {
            let inode = &mut state.inodes[inode];
            let (old, new) = (inode.durable.len(), inode.cached.len());
            let len = [old, new, rng.usize(old.min(new)..=old.max(new))][rng.usize(..3)];
            inode.write_back(len, || rng.u8(..4) > 0);
            let durable = std::mem::take(&mut inode.durable);
            *inode = Inode {
                cached: durable.clone(),
                durable,
                ..Inode::default()
            };
        }
    }

    fn operate(&self) -> io::Result<MutexGuard<'_, FakeDiskState>> {
        let mut state = lock(&self.0);
        match &mut state.faults.operations_left {
            Some(0) => return Err(io::Error::other("the process has died")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(state)
    }
}

impl Disk for FakeDisk {
    fn open(&self, path: &Path, access: OpenMode) -> io::Result<Arc<dyn File>> {
        let mut state = self.operate()?;
        if access == OpenMode::Create {
            assert!(!state.names.contains_key(path), "{path:?} exists");
            let inode = state.inodes.len();
            state.inodes.push(Inode::default());
            state.change_names(vec![(path.to_owned(), Some(inode))]);
        }
        Ok(Arc::new(FakeFile {
            disk: self.clone(),
            inode: state.inode(path)?,
        }))
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.operate()?.change_names(vec![(path.to_owned(), None)]);
        Ok(())
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        let inode = state.inode(from)?;
        state.change_names(vec![(from.to_owned(), None), (to.to_owned(), Some(inode))]);
        Ok(())
    }

    fn list(&self, _: &Path) -> io::Result<Vec<PathBuf>> {
        Ok(self.operate()?.names.keys().cloned().collect())
    }

    fn sync_directory(&self, directory: &Path) -> io::Result<()> {
        let mut state = self.operate()?;
        state.synced_directories.push(directory.to_owned());
        if state.skipped != Some(SyncOf::Directory) {
            state.unsynced_names.clear();
            state.durable_names = state.names.clone();
        }
        Ok(())
    }
}

struct FakeFile {
    disk: FakeDisk,
    inode: usize,
}

impl File for FakeFile {
    fn size(&self) -> io::Result<u64> {
        Ok(self.disk.operate()?.inodes[self.inode].cached.len() as u64)
    }

    fn read(&self, buffer: &mut [u8], offset: u64) -> io::Result<usize> {
        let state = self.disk.operate()?;
        let mut rest = state.inodes[self.inode]
            .cached
            .get(offset as usize..)
            .unwrap_or_default();
        io::Read::read(&mut rest, buffer)
    }

    fn write(&self, bytes: &[u8], offset: u64) -> io::Result<()> {
        let mut state = self.disk.operate()?;
        let (start, mut end) = (offset as usize, offset as usize + bytes.len());
        let outcome = state.allocate(self.inode, end);
        let inode = &mut state.inodes[self.inode];
        if outcome.is_err() {
            end = inode.allocated_bytes().max(start);
        }
        inode.cached.resize(inode.cached.len().max(end), 0);
        inode.cached[start..end].copy_from_slice(&bytes[..end - start]);
        inode
            .dirty_sectors
            .extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        outcome
    }

    fn truncate(&self, size: u64) -> io::Result<()> {
        let inode = &mut self.disk.operate()?.inodes[self.inode];
        inode.cached.resize(size as usize, 0);
        inode.reserved_end = 0;
        Ok(())
    }

    fn reserve(&self, offset: u64, bytes: u64) -> io::Result<()> {
        let (mut state, end) = (self.disk.operate()?, (offset + bytes) as usize);
        state.allocate(self.inode, end)?;
        let inode = &mut state.inodes[self.inode];
        inode.reserved_end = inode.reserved_end.max(end);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.disk.operate()?;
        let name = state.names.iter().find(|&(_, &inode)| inode == self.inode);
        let kind = name
            .and_then(|(path, _)| path.extension())
            .map(|end| match end.to_str() {
                Some("tmp") => SyncOf::Draft,
                Some("flash") => SyncOf::Flash,
                _ => SyncOf::Journal,
            });
        let inode = &mut state.inodes[self.inode];
        if state.faults.failing_syncs > 0 {
            state.faults.failing_syncs -= 1;
            inode.dirty_sectors.clear();
            return Err(io::Error::other("the sync has failed"));
        }
        if kind.is_none() || kind != state.skipped {
            inode.write_back(inode.cached.len(), || true);
        }
        Ok(())
    }
}
