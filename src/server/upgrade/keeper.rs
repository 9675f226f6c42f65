//! The first process, when it stays after an upgrade because its parent waits for it.
//!
//! The keeper holds no cache and no port. It passes signals on to the process that serves, and ends as
//! that process ends, so the parent notices no difference. There is one keeper however many upgrades
//! follow: each later process tells it the id of its successor over a socket, and then exits.
//!
//! The keeper writes one byte to that socket when it has handed everything over. No server reads the
//! byte, so each of them can tell whether a keeper that has died was killed as the stand-in for the
//! server, or in the middle of its own hand-over.

use std::io::{Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::thread;

use anyhow::{Context, Result};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::set_child_subreaper;
use nix::sys::signal::{Signal, kill, raise};
use nix::sys::socket::{MsgFlags, recv};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::server::process::Signals;

/// A shell reports the death by a signal as this number plus the signal's.
const SIGNALLED_STATUS: u8 = 128;

/// This process, once it is prepared to stand in for the server.
pub struct Keeper {
    own_end: UnixStream,
    servers_end: UnixStream,
}

impl Keeper {
    /// From now on, a later server whose parent has exited becomes a child of this process.
    pub fn new() -> Result<Self> {
        set_child_subreaper(true).context("cannot stay as the parent of later processes")?;
        let (own_end, servers_end) = UnixStream::pair()?;
        own_end.set_nonblocking(true)?;
        Ok(Self {
            own_end,
            servers_end,
        })
    }

    /// The end of the socket that every later server holds.
    pub fn servers_end(&self) -> &UnixStream {
        &self.servers_end
    }

    /// Readable when a server has announced its successor.
    fn announcements(&self) -> BorrowedFd<'_> {
        self.own_end.as_fd()
    }

    /// Stands in for the process `server` and its successors. Returns the status of the last one.
    pub fn stand_in(&self, mut server: Pid, signals: &Signals) -> Result<ExitCode> {
        (&self.own_end).write_all(&[1])?;
        loop {
            while let Some((ended, status)) = reap()? {
                // A server announces its successor before it exits.
                self.update(&mut server);
                if ended == server {
                    return Ok(status);
                }
            }
            let request = signals.wait(&[self.announcements()], None)?;
            self.update(&mut server);
            if let Some(request) = request {
                // If the server has just ended, the next round finds that out.
                let _ = kill(server, request.signal());
            }
        }
    }

    fn update(&self, server: &mut Pid) {
        let mut pid = [0; size_of::<i32>()];
        while (&self.own_end).read_exact(&mut pid).is_ok() {
            *server = Pid::from_raw(i32::from_le_bytes(pid));
        }
    }
}

/// A child that has ended, and its exit status.
fn reap() -> Result<Option<(Pid, ExitCode)>> {
    Ok(
        match waitpid(None, Some(WaitPidFlag::WNOHANG)).context("the server has vanished")? {
            WaitStatus::Exited(pid, status) => Some((pid, ExitCode::from(status as u8))),
            WaitStatus::Signaled(pid, signal, _) => {
                Some((pid, (SIGNALLED_STATUS + signal as u8).into()))
            }
            _ => None,
        },
    )
}

/// Tells the keeper that the process `pid` is the server from now on.
pub fn announce(mut keeper: &UnixStream, pid: Pid) {
    // If the keeper has been killed, nobody is left to tell.
    let _ = keeper.write_all(&pid.as_raw().to_le_bytes());
}

/// Starts a thread that kills this process when the keeper is killed, since that was meant for the
/// server. A keeper that dies during its own hand-over takes the server along only if a supervisor
/// will start a new one.
pub fn follow(keeper: &UnixStream, is_supervised: bool) -> Result<()> {
    let keeper = keeper.try_clone()?;
    let watch = move || {
        // A hang-up is reported without being asked for.
        let mut hangup = [PollFd::new(keeper.as_fd(), PollFlags::empty())];
        while poll(&mut hangup, PollTimeout::NONE) == Err(Errno::EINTR) {}
        let stood_in = recv(keeper.as_raw_fd(), &mut [0], MsgFlags::MSG_PEEK) == Ok(1);
        if stood_in || is_supervised {
            log::error!("stopping at once: the server's first process has been killed");
            let _ = raise(Signal::SIGKILL);
        }
    };
    let thread = thread::Builder::new().name("keeper-watch".to_owned());
    thread
        .spawn(watch)
        .map(drop)
        .context("cannot start a thread")
}
