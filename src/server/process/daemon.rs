//! `-d`: moves the server to the background. The command's exit status still says whether the start
//! has succeeded.
//!
//! The parent waits on a pipe until the child is ready. The child keeps the terminal's standard
//! error until then, so an error at start is printed as it would be without `-d`, and the parent
//! exits with a failure.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{PipeReader, PipeWriter, Read, Write};

use anyhow::{Context, Result, ensure};
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{ForkResult, Pid, dup2_stderr, dup2_stdin, dup2_stdout, fork, setsid};

use crate::config::Config;

/// The background process, while the command that started it still waits.
pub(crate) struct Daemon {
    parent: PipeWriter,
    null: File,
    keep_stderr: bool,
}

/// Forks, and returns only in the child. Fails if the process has already started a thread.
pub(crate) fn daemonize(config: &Config) -> Result<Daemon> {
    let threads = std::fs::read_dir("/proc/self/task")
        .context("-d needs /proc")?
        .count();
    ensure!(
        threads == 1,
        "cannot move to the background with {threads} threads running"
    );
    let null = File::options().read(true).write(true).open("/dev/null");
    let null = null.context("cannot open /dev/null")?;
    let (from_child, parent) = std::io::pipe().context("cannot make a pipe for -d")?;

    // SAFETY: this is the only thread, as checked above, so the child inherits no lock that is
    // held and no structure that is half changed.
    if let ForkResult::Parent { child } = unsafe { fork() }.context("cannot fork for -d")? {
        drop(parent);
        std::process::exit(wait_for(child, from_child));
    }
    setsid().context("cannot leave the terminal's session")?;
    leave_directory(config)?;
    // As in memcached, `-d -v 2>>file` goes on logging.
    let keep_stderr = config.process.verbosity > 0 && config.process.log_file.is_none();
    Ok(Daemon {
        parent,
        null,
        keep_stderr,
    })
}

/// Changes to the root directory, so that the daemon keeps no file system busy. With `-r` the
/// process stays where it is, because a core dump is written to the current directory.
pub(crate) fn leave_directory(config: &Config) -> Result<()> {
    if !config.process.core_dumps {
        std::env::set_current_dir("/").context("cannot change directory to /")?;
    }
    Ok(())
}

/// Waits until the child is ready or has ended, and returns the status with which the parent exits.
fn wait_for(child: Pid, mut from_child: PipeReader) -> i32 {
    if from_child.read_exact(&mut [0]).is_ok() {
        return 0;
    }
    match waitpid(child, None) {
        Ok(WaitStatus::Exited(_, status)) if status != 0 => return status,
        Ok(WaitStatus::Signaled(_, signal, _)) => {
            eprintln!("ringcached: the server was ended by {signal} before it was ready");
        }
        _ => eprintln!("ringcached: the server stopped before it was ready"),
    }
    1
}

impl Daemon {
    /// Lets go of the terminal, and lets the waiting command exit with success.
    pub(crate) fn ready(mut self) -> Result<()> {
        dup2_stdin(&self.null)?;
        dup2_stdout(&self.null)?;
        if !self.keep_stderr {
            dup2_stderr(&self.null)?;
        }
        // If the parent was interrupted, nobody is left to tell.
        let _ = self.parent.write_all(&[1]);
        Ok(())
    }
}
