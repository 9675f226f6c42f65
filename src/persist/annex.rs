//! The files that replication keeps beside the snapshot, and the fingerprint that ties one of them to it.
//!
//! This layer knows only their names, and writes each whole or not at all. Releases without them ignore them.

use std::io;
use std::path::{Path, PathBuf};

use super::files::{FileLocation, Files};
use super::frame::{HEADER_BYTES, PREAMBLE_BYTES, frame_bytes};
use crate::config::PersistenceSettings;
use crate::disk::{OpenMode, Sequential};

/// One of those files.
#[derive(Clone, Copy)]
pub enum Annex {
    Position,
    Role,
}

impl Annex {
    /// Where a server with these settings keeps the file, if the server has any files.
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

/// An annex of the files that this process has locked.
pub struct AnnexFile<'a> {
    files: &'a Files,
    path: PathBuf,
}

impl<'a> AnnexFile<'a> {
    /// The file need not exist.
    pub(super) fn new(files: &'a Files, annex: Annex) -> Self {
        let path = files.location().beside_snapshot(annex.name());
        Self { files, path }
    }

    /// For messages.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Opens the file for reading.
    pub fn open(&self) -> io::Result<Sequential> {
        (self.files.disk().open(&self.path, OpenMode::Read)).map(Sequential::new)
    }

    /// Replaces the file with these parts, durably.
    pub fn write(&self, parts: impl IntoIterator<Item = Vec<u8>>) -> io::Result<()> {
        let (draft, mut offset) = (self.files.draft_of(&self.path)?, 0);
        for part in parts {
            draft.file.write(&part, offset)?;
            offset += part.len() as u64;
        }
        draft.publish(&self.path)
    }

    /// Removes the file, durably, if there is one.
    pub fn remove(&self) -> io::Result<()> {
        self.files.disk().remove(&self.path)?;
        self.files.sync_directory()
    }
}

/// Tells a snapshot, with the journals that follow it, from any other. Position files have it, so the way
/// in which it is computed must not change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub u64);

impl Fingerprint {
    /// It covers the header of each of the snapshot's frames, and so the checksum of every item. A journal
    /// only grows, so its number and length are enough.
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

    // The constants are those of the hash FNV-1a.
    const EMPTY: Self = Self(0xcbf2_9ce4_8422_2325);

    fn add(&mut self, bytes: &[u8]) {
        for &byte in bytes {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }
}
