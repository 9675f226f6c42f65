//! Queries the kernel about a socket, through system calls that no crate wraps.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

fn count(socket: BorrowedFd, request: libc::Ioctl) -> usize {
    let mut bytes: libc::c_int = 0;
    // SAFETY: each `request` that this file uses writes one int, and `bytes` is one.
    unsafe { libc::ioctl(socket.as_raw_fd(), request, &raw mut bytes) };
    bytes as usize
}

/// Returns the bytes written to a socket that its peer has not taken yet. The number falls while a
/// slow client reads, long before the socket becomes writable again.
pub fn unsent_bytes(socket: BorrowedFd) -> usize {
    count(socket, libc::TIOCOUTQ)
}

/// Returns the bytes that have arrived in a socket and have not been read.
pub fn unread_bytes(socket: BorrowedFd) -> usize {
    count(socket, libc::FIONREAD)
}

/// Whether the peer has closed its side, so that nothing will follow the bytes that have arrived.
pub fn has_hung_up(socket: BorrowedFd) -> bool {
    let mut watched = libc::pollfd {
        fd: socket.as_raw_fd(),
        events: libc::POLLRDHUP,
        revents: 0,
    };
    // SAFETY: `poll` is given one valid entry and a count of 1, and does not wait.
    unsafe { libc::poll(&raw mut watched, 1, 0) > 0 }
}
