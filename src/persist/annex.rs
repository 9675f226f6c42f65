//! The *annexes*, which are the extra files that replication keeps beside the snapshot, and the
//! fingerprint that ties the position file to one snapshot.
//!
//! This module knows the names of these files but not their contents, and replaces each file
//! atomically. Older releases that do not know these files ignore them.

use std::io;
use std::path::{Path, PathBuf};

use super::files::{FileLocation, Files};
use super::frame::{HEADER_BYTES, PREAMBLE_BYTES, frame_bytes};
use crate::config::PersistenceSettings;
use crate::disk::{OpenMode, Sequential};

/// A file that replication keeps beside the snapshot.
#[derive(Clone, Copy)]
pub enum Annex {
    Position,
    Role,
}

impl Annex {
    /// Returns the file's path for a server with these settings, or `None` if the server keeps no
    /// files.
    pub fn path(self, settings: &PersistenceSettings) -> Option<PathBuf> {
        FileLocation::of(settings).map(|location| location.beside_snapshot(self.name()))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Position => "position",
            Self::Role => "role",
        }
    }
}

/// A handle for reading and replacing one annex, among the files that this process has locked.
pub struct AnnexFile<'a> {
    files: &'a Files,
    path: PathBuf,
}

impl<'a> AnnexFile<'a> {
    /// Creates a handle for the annex. The file need not exist.
    pub(super) fn new(files: &'a Files, annex: Annex) -> Self {
        let path = files.location().beside_snapshot(annex.name());
        Self { files, path }
    }

    /// Returns the file's path, for use in messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the file for reading.
    pub fn open(&self) -> io::Result<Sequential> {
        (self.files.disk().open(&self.path, OpenMode::Read)).map(Sequential::new)
    }

    /// Replaces the file with the concatenation of `parts`, atomically and durably.
    pub fn write(&self, parts: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
        let (draft, mut offset) = (self.files.draft_of(&self.path)?, 0);
        for part in parts {
            draft.file.write(&part, offset)?;
            offset += part.len() as u64;
        }
        draft.publish(&self.path)
    }

    /// Removes the file if it exists, and syncs the directory.
    pub fn remove(&self) -> io::Result<()> {
        self.files.disk().remove(&self.path)?;
        self.files.sync_directory()
    }
}

/// A hash that distinguishes one snapshot and its journals from any others. Position files store
/// this hash, so the way it is computed must never change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// Computes the fingerprint of the files on disk. The hash covers the header of each frame of
    /// the snapshot, and therefore the checksums of all items. A journal only ever grows, so its
    /// number and its length are enough to identify it.
    pub(super) fn of(files: &Files) -> io::Result<Self> {
        let snapshot = files.disk().open(files.snapshot(), OpenMode::Read)?;
        let (mut print, mut offset) = (Self::EMPTY, PREAMBLE_BYTES as u64);
        let mut header = [0; HEADER_BYTES];
        while snapshot.read(&mut header, offset)? == HEADER_BYTES {
            print.add(&header);
            offset += frame_bytes(&header) as u64;
        }
        for number in files.journals()? {
            let journal = files.disk().open(&files.journal(number), OpenMode::Read)?;
            print.add(
                [number, journal.size()?]
                    .map(u64::to_le_bytes)
                    .as_flattened(),
            );
        }
        Ok(print)
    }

    // This value and the multiplier in `add` are the constants of the FNV-1a hash.
    const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);

    fn add(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
}
