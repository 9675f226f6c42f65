//! The *keeper*: the server's first process, which stays after an upgrade because its parent would
//! take its exit for the end of the server.
//!
//! The keeper holds no cache and no port. It forwards signals to the process that serves, and exits
//! with that process's status, so the parent notices no difference. There is only one keeper,
//! however many upgrades follow. Each later server sends the keeper the id of its successor over a
//! socket, and then exits.
//!
//! The keeper writes one byte to that socket when it has finished its own hand-over. Servers only
//! peek at the byte, so it stays in the socket for all of them. If the keeper dies, the byte tells
//! a server whether the keeper was killed while it stood in for the server, or died in the middle
//! of its hand-over.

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

/// A shell reports death by a signal as this exit status plus the signal's number.
const SIGNALLED_STATUS: u8 = 128;

/// The socket pair that connects the keeper with all later servers.
pub struct Keeper {
    own_end: UnixStream,
    servers_end: UnixStream,
}

impl Keeper {
    /// Prepares this process to be the keeper. The process becomes a subreaper, so that it adopts a
    /// later server whose parent has exited, and can wait for that server's status.
    pub fn new() -> Result<Self> {
        set_child_subreaper(true).context("cannot stay as the parent of later processes")?;
        let (own_end, servers_end) = UnixStream::pair()?;
        own_end.set_nonblocking(true)?;
        Ok(Self {
            own_end,
            servers_end,
        })
    }

    /// Returns the end of the socket pair that is passed on to every later server.
    pub fn servers_end(&self) -> &UnixStream {
        &self.servers_end
    }

    /// Returns a descriptor that is readable when a server has announced its successor.
    fn announcements(&self) -> BorrowedFd<'_> {
        self.own_end.as_fd()
    }

    /// Forwards signals to the process `server`, and later to its successors. Returns the exit
    /// status of the first server that ends without having announced a successor.
    pub fn stand_in(&self, mut server: Pid, signals: &Signals) -> Result<ExitCode> {
        (&self.own_end).write_all(&[1])?;
        loop {
            while let Some((ended, status)) = reap()? {
                // A server announces its successor before it exits. So read the announcements
                // first, or an upgrade could be taken for the end of the server.
                self.update(&mut server);
                if ended == server {
                    return Ok(status);
                }
            }
            let request = signals.wait(&[self.announcements()], None)?;
            self.update(&mut server);
            if let Some(request) = request {
                // If the server has just ended, `kill` may fail, and the next round reaps it.
                let _ = kill(server, request.signal());
            }
        }
    }

    /// Reads all pending announcements, and sets `server` to the last process id among them.
    pub fn update(&self, server: &mut Pid) {
        let mut pid = [0; size_of::<i32>()];
        while (&self.own_end).read_exact(&mut pid).is_ok() {
            *server = Pid::from_raw(i32::from_le_bytes(pid));
        }
    }
}

/// Returns the id and the exit status of a child that has ended, if there is one. Does not wait.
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

/// Starts a thread that kills this process when the keeper is killed, because whoever kills the
/// keeper means to kill the server.
///
/// If the keeper dies before it has finished its own hand-over, this process is killed only if
/// `is_supervised`, since the supervisor will then start a new server.
pub fn follow(keeper: &UnixStream, is_supervised: bool) -> Result<()> {
    let keeper = keeper.try_clone()?;
    let watch = move || {
        // `poll` always reports a hang-up, so no event needs to be requested.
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
