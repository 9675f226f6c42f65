//! systemd's readiness protocol: one datagram to the socket that `NOTIFY_SOCKET` names.
//!
//! The sd-notify crate does the same, but cannot reach a socket in the abstract namespace.

use std::ffi::OsStr;
use std::io;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use nix::unistd::Pid;

/// Tells systemd that the server has started.
pub(crate) fn notify_ready() {
    notify(&format!("READY=1\nMAINPID={}\n", std::process::id()));
}

/// Tells systemd that the server is stopping.
pub(crate) fn notify_stopping() {
    notify("STOPPING=1\n");
}

/// Tells systemd that the process `pid` is the server from now on. The old process must send this
/// message, because systemd accepts messages only from the main process.
pub(crate) fn notify_successor(pid: Pid) {
    notify(&format!("MAINPID={pid}\n"));
}

/// Whether a supervisor listens for these messages.
pub(crate) fn can_notify() -> bool {
    std::env::var_os("NOTIFY_SOCKET").is_some()
}

fn notify(state: &str) {
    let Some(socket) = std::env::var_os("NOTIFY_SOCKET") else {
        return;
    };
    if let Err(error) = send(&socket, state) {
        log::warn!(
            "cannot notify the supervisor at {}: {error}",
            socket.display()
        );
    }
}

fn send(socket: &OsStr, state: &str) -> io::Result<usize> {
    let address = match socket.as_bytes().strip_prefix(b"@") {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
}
