//! `-P`: a file that holds the process id for as long as the server runs.
//!
//! It is opened while the process may still be root, but written only once the start has succeeded.
//! So a start that fails leaves the file of a running server as it is.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::unistd::Pid;

/// Removes the file when dropped, unless it is another process's.
pub(crate) struct PidFile {
    path: PathBuf,
    file: File,
    /// What this process has put into the file, if it has made or written it.
    own_text: Option<String>,
}

impl PidFile {
    /// Makes the file if there is none, and changes nothing in one that exists. The file that a
    /// predecessor has opened as root serves if this process may not open it.
    pub(crate) fn open(path: &Path, inherited: Option<File>) -> Result<Self> {
        let own_text = (!path.exists()).then(String::new);
        Ok(Self {
            path: path.to_owned(),
            file: open_or_make(path).or_else(|error| inherited.ok_or(error))?,
            own_text,
        })
    }

    /// Puts the id of this process into the file.
    pub(crate) fn write(&mut self) -> Result<()> {
        // A predecessor that was still stopping may have removed the file since it was opened.
        if !self.path.exists() {
            self.file = open_or_make(&self.path)?;
        }
        self.own_text = Some(self.put(Pid::this())?);
        Ok(())
    }

    /// Returns the text that it has written.
    fn put(&self, pid: Pid) -> Result<String> {
        let text = format!("{pid}\n");
        // In this order the file is never empty while an upgrade replaces one id by another.
        (self.file.write_all_at(text.as_bytes(), 0))
            .and_then(|()| self.file.set_len(text.len() as u64))
            .with_context(|| unwritable(&self.path))?;
        Ok(text)
    }

    /// The path and the open file, for a successor.
    pub(crate) fn share(&self) -> (&Path, &File) {
        (&self.path, &self.file)
    }

    /// Leaves the file to a successor, so that it never names a process that has exited.
    pub(crate) fn pass_to(mut self, successor: Pid) {
        // The successor writes the file too, and reports a failure.
        let _ = self.put(successor);
        self.own_text = None;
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
