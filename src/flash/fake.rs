//! A flash tier on a fake disk and without threads, so that a test can run the writer's and the
//! cleaner's steps in an order of its choice.

use std::sync::Arc;
#[cfg(test)]
use std::{io, path::Path};

use super::tier::Flash;
use super::volume::Volume;
use crate::config::FlashSettings;
use crate::disk::File;
#[cfg(test)]
use crate::disk::{Disk, OpenMode, fake::FakeDisk};
use crate::store::{Progress, Store};

/// Opens the tier's file on the fake disk, and creates the file if it is missing.
#[cfg(test)]
pub fn file_on(disk: &FakeDisk) -> io::Result<Arc<dyn File>> {
    let path = Path::new("data/values.flash");
    disk.open(path, OpenMode::Write).or_else(|_| {
        let file = disk.open(path, OpenMode::Create)?;
        disk.sync_directory(Path::new("data")).map(|()| file)
    })
}

/// Returns settings with segments of 1 MB, so that a few megabytes make the log wrap around.
#[cfg(test)]
pub fn settings() -> FlashSettings {
    FlashSettings {
        page_bytes: 1 << 20,
        ..FlashSettings::default()
    }
}

/// Gives the store a flash tier in `file`. As after a start, the tier cleans nothing until it is
/// told that the snapshot's stubs have been loaded.
pub fn attach(
    store: &Store,
    file: Arc<dyn File>,
    megabytes: u64,
    settings: &FlashSettings,
) -> Arc<Flash> {
    let volume = Volume {
        file,
        descriptor: None,
        bytes: megabytes << 20,
        alignment: 512,
    };
    Flash::attach(vec![volume], settings, store).unwrap()
}

impl Flash {
    /// Writes one batch, as the writer thread would. Returns false if no batch is ripe, or if the
    /// write fails.
    pub fn write_next(&self) -> bool {
        self.log.write_next().is_ok_and(Progress::has_more)
    }

    /// Runs the writer and the cleaner until neither has work left. Returns false if they had
    /// nothing to do.
    #[cfg(test)]
    pub fn settle(&self, store: &Store, now: crate::clock::Now) -> bool {
        let steps =
            (0..10_000).take_while(|_| self.write_next() || self.clean(store, &|| now).has_more());
        let steps = steps.count();
        assert!(steps < 10_000, "the cleaner never ends");
        steps > 0
    }
}
