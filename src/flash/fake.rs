//! A flash tier without threads, on a fake disk, for tests that take its steps in an order of their own.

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

/// The tier's file on the disk. It is made if it is not there.
#[cfg(test)]
pub fn file_on(disk: &FakeDisk) -> io::Result<Arc<dyn File>> {
    let path = Path::new("data/values.flash");
    disk.open(path, OpenMode::Write).or_else(|_| {
        let file = disk.open(path, OpenMode::Create)?;
        disk.sync_directory(Path::new("data")).map(|()| file)
    })
}

/// Segments of 1 MB, so that a few megabytes take the log round.
#[cfg(test)]
pub fn settings() -> FlashSettings {
    FlashSettings {
        page_bytes: 1 << 20,
        ..FlashSettings::default()
    }
}

/// Gives the store a tier in `file`. It waits for a snapshot's stubs, as after a start.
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
    /// One write of the thread that does them. False if there is none, or it has failed.
    pub fn write_next(&self) -> bool {
        self.log.write_next().is_ok_and(Progress::has_more)
    }

    /// All that the threads would do if they had the time. False if that is nothing.
    #[cfg(test)]
    pub fn settle(&self, store: &Store, now: crate::clock::Now) -> bool {
        let steps =
            (0..10_000).take_while(|_| self.write_next() || self.clean(store, &|| now).has_more());
        let steps = steps.count();
        assert!(steps < 10_000, "the cleaner never ends");
        steps > 0
    }
}
