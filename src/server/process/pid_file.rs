//! `-P`: a file that holds the process id for as long as the server runs.
//!
//! It is opened while the process may still be root, but written only once the start has succeeded.
//! So a start that fails leaves the file of a running server as it is.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

/// Removes the file when dropped, unless it is another process's.
pub(crate) struct PidFile {
    path: PathBuf,
    file: File,
    /// What this process has put into the file, if it has made or written it.
    own_text: Option<String>,
}

impl PidFile {
    /// Makes the file if there is none, and changes nothing in one that exists.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let own_text = (!path.exists()).then(String::new);
        Ok(Self {
            path: path.to_owned(),
            file: open_or_make(path)?,
            own_text,
        })
    }

    /// Puts the id of this process into the file.
    pub(crate) fn write(&mut self) -> Result<()> {
        // A predecessor that was still stopping may have removed the file since it was opened.
        if !self.path.exists() {
            self.file = open_or_make(&self.path)?;
        }
        let text = format!("{}\n", std::process::id());
        (self.file.set_len(0))
            .and_then(|()| self.file.write_all(text.as_bytes()))
            .with_context(|| unwritable(&self.path))?;
        self.own_text = Some(text);
        Ok(())
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // A successor may have taken the file over, and after -u it may not be ours to remove.
        if fs::read_to_string(&self.path).is_ok_and(|text| Some(text) == self.own_text)
            && let Err(error) = fs::remove_file(&self.path)
        {
            log::debug!(
                "cannot remove the pid file {}: {error}",
                self.path.display()
            );
        }
    }
}

fn open_or_make(path: &Path) -> Result<File> {
    // Root often writes this into a directory of the service's user, who could plant a link.
    File::options()
        .write(true)
        .create(true)
        .truncate(false)
        .mode(0o644)
        .custom_flags(libc::O_NOFOLLOW)
        .open(path)
        .with_context(|| unwritable(path))
}

fn unwritable(path: &Path) -> String {
    format!("cannot write the pid file {}", path.display())
}
