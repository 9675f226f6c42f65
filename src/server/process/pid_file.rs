//! `-P`: a file that holds the process id for as long as the server runs.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Removes the file when dropped.
pub(crate) struct PidFile {
    path: PathBuf,
}

impl PidFile {
    pub(crate) fn create(path: &Path) -> Result<Self> {
        // Root often writes this into a directory of the service's user, who could plant a link.
        File::options()
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o644)
            .custom_flags(libc::O_NOFOLLOW)
            .open(path)
            .and_then(|mut file| file.write_all(contents().as_bytes()))
            .with_context(|| format!("cannot write the pid file {}", path.display()))?;
        Ok(Self {
            path: path.to_owned(),
        })
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A successor may have taken the file over, and after -u it may not be ours to remove.
        if fs::read_to_string(&self.path).is_ok_and(|text| text == contents())
            && let Err(error) = fs::remove_file(&self.path)
        {
            log::debug!(
                "cannot remove the pid file {}: {error}",
                self.path.display()
            );
        }
    }
}

fn contents() -> String {
    format!("{}\n", std::process::id())
}
