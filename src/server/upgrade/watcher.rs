//! Whoever watches the server's process id, and how they learn of a new one.

use std::os::unix::net::UnixStream;

use anyhow::Result;
use nix::unistd::Pid;

use super::keeper::{self, Keeper};
use crate::config::Config;
use crate::handover::Supervision;
use crate::server::process;

/// Who must be told when another process takes over.
pub enum ProcessMonitor {
    /// The server is a daemon, and the successor writes the pid file.
    Nobody,
    Systemd,
    /// A parent, such as runit, a container's runtime or a shell, takes the end of this very process for
    /// the end of the server. So this process stays as the keeper.
    Parent,
    /// An earlier process has stayed as the keeper, and this is the socket to it.
    Keeper(UnixStream),
}

impl ProcessMonitor {
    /// For a process that no upgrade has started.
    pub fn of_first_process(config: &Config) -> Self {
        if config.process.daemon {
            Self::Nobody
        } else if process::can_notify() && std::process::id() != 1 {
            Self::Systemd
        } else {
            Self::Parent
        }
    }

    /// For a successor, from the offer.
    pub(super) fn inherit(supervision: Supervision, keeper: Option<UnixStream>) -> Self {
        match (supervision, keeper) {
            (Supervision::Parent, Some(socket)) => Self::Keeper(socket),
            (Supervision::Notified, _) => Self::Systemd,
            (Supervision::Detached | Supervision::Parent, _) => Self::Nobody,
        }
    }

    /// Makes this process ready to be the keeper, if it is to be.
    pub(super) fn prepare(&self) -> Result<Option<Keeper>> {
        matches!(self, Self::Parent).then(Keeper::new).transpose()
    }

    /// What the successor is offered. `own` is the result of [`Self::prepare`].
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

    /// Says that the process `pid` is the server from now on.
    pub(super) fn announce(&self, pid: Pid) {
        match self {
            Self::Nobody | Self::Parent => {}
            Self::Systemd => process::notify_successor(pid),
            Self::Keeper(socket) => keeper::announce(socket, pid),
        }
    }

    /// Has this process end with the keeper, if there is one.
    pub fn follow_keeper(&self, config: &Config) -> Result<()> {
        match self {
            Self::Nobody | Self::Systemd | Self::Parent => Ok(()),
            Self::Keeper(socket) => keeper::follow(socket, config.process.is_supervised),
        }
    }
}
