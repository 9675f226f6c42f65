//! `-P`: a file that holds the process id for as long as the server runs.
//!
//! It is opened while the process may still be root, but written only once the start has succeeded.
//! So a start that fails leaves the file of a running server as it is.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use nix::unistd::Pid;

/// The open pid file. Dropping it removes the file, unless another process has written its id
/// there.
pub(crate) struct PidFile {
    path: PathBuf,
    file: File,
    /// The text that this process has put into the file. `None` if the file is another process's.
    own_text: Option<String>,
}

impl PidFile {
    /// Opens the file, creating it if necessary, and leaves its contents unchanged. If that fails,
    /// falls back on the `inherited` file, which a predecessor may have opened while it was root.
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

    /// Writes `pid` to the file, and returns the text written.
    fn put(&self, pid: Pid) -> Result<String> {
        let text = format!("{pid}\n");
        // Write before truncating, so that the file is never empty while an upgrade replaces the
        // id.
        (self.file.write_all_at(text.as_bytes(), 0))
            .and_then(|()| self.file.set_len(text.len() as u64))
            .with_context(|| unwritable(&self.path))?;
        Ok(text)
    }

    /// Returns the path and the open file, to be passed to a successor.
    pub(crate) fn share(&self) -> (&Path, &File) {
        (&self.path, &self.file)
    }

    /// Writes the successor's id to the file, and gives the file up. The file thus never names the
    /// old process after that process has exited.
    pub(crate) fn pass_to(mut self, successor: Pid) {
        // An error is ignored here, because the successor also writes the file and reports a
        // failure.
        let _ = self.put(successor);
        self.own_text = None;
    }
}

impl Drop for PidFile {
    fn drop(&mut self) {
        // Check the contents, since a successor may have taken the file over. The removal may fail,
        // since after `-u` the process may lack the permission.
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
    // Do not follow a symbolic link. Root often writes this file into a directory of the service's
    // user, who could plant a link there.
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
