//! Tells whoever watches the server's process id that a new process has taken over.
//!
//! An upgrade changes the process id, and a supervisor must not take the old process's exit for a
//! crash.

use std::os::unix::net::UnixStream;

use anyhow::Result;
use nix::unistd::Pid;

use super::keeper::{self, Keeper};
use crate::config::Config;
use crate::handover::Supervision;
use crate::server::process;

/// Who must be told when another process takes over.
pub enum ProcessMonitor {
    /// Nobody waits for the process. The server is a daemon, and only its pid file needs the new
    /// id.
    Nobody,
    /// systemd, which is told the id of the new main process through `NOTIFY_SOCKET`.
    Systemd,
    /// A parent such as runit, a container's runtime or a shell, which takes the exit of this
    /// process for the end of the server. This process therefore stays as the keeper.
    Parent,
    /// An earlier process that has stayed as the keeper, and is reached through this socket.
    Keeper(UnixStream),
}

impl ProcessMonitor {
    /// Finds out who watches a process that was not started by an upgrade.
    pub fn of_first_process(config: &Config) -> Self {
        if config.process.daemon {
            Self::Nobody
        } else if process::can_notify() && std::process::id() != 1 {
            Self::Systemd
        } else {
            Self::Parent
        }
    }

    /// Returns the monitor that the predecessor's offer describes.
    pub(super) fn inherit(supervision: Supervision, keeper: Option<UnixStream>) -> Self {
        match (supervision, keeper) {
            (Supervision::Parent, Some(socket)) => Self::Keeper(socket),
            (Supervision::Notified, _) => Self::Systemd,
            (Supervision::Detached | Supervision::Parent, _) => Self::Nobody,
        }
    }

    /// Returns a new `Keeper` if this process must stay after the hand-over.
    pub(super) fn prepare(&self) -> Result<Option<Keeper>> {
        matches!(self, Self::Parent).then(Keeper::new).transpose()
    }

    /// Returns the kind of supervision and the socket to the keeper, as the offer carries them.
    /// `own` is the result of [`Self::prepare`].
    pub(super) fn offer<'a>(
        &'a self,
        own: Option<&'a Keeper>,
    ) -> (Supervision, Option<&'a UnixStream>) {
        match self {
            Self::Nobody => (Supervision::Detached, None),
            Self::Systemd => (Supervision::Notified, None),
            Self::Parent => (Supervision::Parent, own.map(Keeper::servers_end)),
            Self::Keeper(socket) => (Supervision::Parent, Some(socket)),
        }
    }

    /// Tells systemd or the keeper that the process `pid` is the server from now on.
    pub(super) fn announce(&self, pid: Pid) {
        match self {
            Self::Nobody | Self::Parent => {}
            Self::Systemd => process::notify_successor(pid),
            Self::Keeper(socket) => keeper::announce(socket, pid),
        }
    }

    /// Makes this process end when the keeper is killed, if there is a keeper.
    pub fn follow_keeper(&self, config: &Config) -> Result<()> {
        match self {
            Self::Nobody | Self::Systemd | Self::Parent => Ok(()),
            Self::Keeper(socket) => keeper::follow(socket, config.process.is_supervised),
        }
    }
}
