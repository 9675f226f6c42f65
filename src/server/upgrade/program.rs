//! How this process was started, so that an upgrade can start its successor in the same way.

#![allow(unsafe_code)]

use std::ffi::{CStr, OsStr, OsString};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};

use anyhow::{Context, Result};
use nix::unistd::{AccessFlags, access};

/// The environment variable that tells a process that an upgrade has started it, and that its
/// standard input is the control channel to its predecessor.
pub const HANDOVER_VARIABLE: &str = "RINGCACHED_HANDOVER";

/// The path, arguments and directory of this process at its start.
pub struct Program {
    path: PathBuf,
    args: Vec<OsString>,
    directory: Option<PathBuf>,
}

impl Program {
    /// Records how this process was started. Call it before the process changes its directory,
    /// since the path of the binary may be relative.
    pub fn current() -> Self {
        Self {
            path: started_path().unwrap_or_default(),
            args: std::env::args_os().collect(),
            directory: std::env::current_dir().ok(),
        }
    }

    /// Returns the path of the binary.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Starts the binary that is currently at the recorded path, with `channel` as its standard
    /// input. Only this child gets the channel, so no other process can ask for a hand-over.
    pub fn start_successor(&self, channel: OwnedFd) -> Result<Child> {
        let mut command = Command::new(&self.path);
        if let Some((name, args)) = self.args.split_first() {
            command.arg0(name).args(args);
        }
        // Start the successor in the original directory, which a daemon has left. After `-u` the
        // process may lack the permission to enter that directory.
        if let Some(directory) = self.directory.as_deref()
            && access(directory, AccessFlags::X_OK).is_ok()
        {
            command.current_dir(directory);
        }
        command.env(HANDOVER_VARIABLE, "1").env_remove("LISTEN_PID");
        (command.stdin(channel).spawn())
            .with_context(|| format!("cannot start {}", self.path.display()))
    }
}

/// Returns the path that was passed to `execve`, made absolute. Symbolic links are not resolved, so
/// that an operator can upgrade by changing a link. For a binary that was started through a
/// descriptor, only the resolved path is available.
fn started_path() -> Option<PathBuf> {
    // SAFETY: the call only looks up an entry of the auxiliary vector.
    let name = unsafe { libc::getauxval(libc::AT_EXECFN) };
    let name = std::ptr::with_exposed_provenance::<libc::c_char>(name as usize);
    // SAFETY: the entry points to a C string that the kernel has put on the main thread's stack,
    // where it stays for the life of the process.
    let name = (!name.is_null()).then(|| unsafe { CStr::from_ptr(name) });
    let path = name.map(|name| Path::new(OsStr::from_bytes(name.to_bytes())));
    match path.filter(|path| !path.starts_with("/dev/fd") && !path.starts_with("/proc")) {
        Some(path) => std::path::absolute(path).ok(),
        None => std::env::current_exe().ok(),
    }
}
