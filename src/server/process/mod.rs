//! The process around the server: its limits, identity, log, signals and supervisor.
//!
//! These steps change the whole process, so the `ringcached` command takes them and a server
//! embedded through the library does not. Their order matters:
//!
//! 1. [`start_logging`] and [`abort_on_panic`].
//! 2. [`check_memory`] and [`raise_limits`], while the process may still be root. Then the sockets
//!    are bound.
//! 3. [`daemonize`], while there is one thread.
//! 4. [`PidFile::open`] and [`lock_memory`], in the process that stays, since a fork drops the locks.
//! 5. [`switch_user`], before any ring exists, because a ring keeps its creator's rights.
//! 6. [`Signals::block`], before any thread starts, because threads inherit the mask.
//! 7. Once the server answers: [`PidFile::write`], [`Daemon::ready`] and [`notify_ready`].

mod allocator;
mod cpus;
mod daemon;
mod limits;
mod logging;
mod memory;
mod notify;
mod pid_file;
mod signals;
mod user;

pub(crate) use allocator::{return_free_memory, return_large_buffers_at_once};
pub(crate) use cpus::{allowed_cpus, pin_thread};
pub(crate) use daemon::{Daemon, daemonize, leave_directory};
pub(crate) use limits::{grow_descriptor_table, lock_memory, raise_limits};
pub(crate) use logging::{LogFile, abort_on_panic, start_logging, start_printing_warnings};
pub(crate) use memory::{allowed_memory, check_memory};
pub(crate) use notify::{can_notify, notify_ready, notify_stopping, notify_successor};
pub(crate) use pid_file::PidFile;
pub(crate) use signals::{SignalRequest, Signals, is_readable};
pub(crate) use user::{UserAccount, switch_user};
