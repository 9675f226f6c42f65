//! The system calls of the network layer that no crate wraps.

#![allow(unsafe_code)]

use std::os::fd::{AsRawFd, BorrowedFd};

/// Bytes written to a socket that its peer has not taken yet. It falls while a slow client reads,
/// long before the socket can be written again.
pub fn unsent_bytes(socket: BorrowedFd) -> u32 {
    let mut bytes: libc::c_int = 0;
    // SAFETY: this request writes one int, to a place that holds one.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes as u32
}
