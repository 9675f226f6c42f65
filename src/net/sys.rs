//! What the kernel knows of a socket, through system calls that no crate wraps.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

fn count(socket: BorrowedFd, request: libc::Ioctl) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: each request of this file writes one int, to a place that holds one.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes as usize
}

/// Bytes written to a socket that its peer has not taken yet. It falls while a slow client reads,
/// long before the socket can be written again.
pub fn unsent_bytes(socket: BorrowedFd) -> usize {
    count(socket, libc::TIOCOUTQ)
}

/// Bytes that have arrived and have not been read.
pub fn unread_bytes(socket: BorrowedFd) -> usize {
    count(socket, libc::FIONREAD)
}

/// Whether nothing will follow the bytes that have arrived.
pub fn has_hung_up(socket: BorrowedFd) -> bool {
    let mut watched = libc::pollfd {
        fd: socket.as_raw_fd(),
        events: libc::POLLRDHUP,
        revents: 0,
    };
    // SAFETY: it is given one entry, and does not wait.
    unsafe { libc::poll(&raw mut watched, 1, 0) > 0 }
}
