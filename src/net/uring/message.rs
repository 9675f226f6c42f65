//! The description of a send that gathers its bytes from several places.

#![allow(unsafe_code)]

use crate::net::stream::MAX_SEND_PIECES;

/// The header of a `sendmsg`, and the pieces that it points to.
pub struct SendHeader {
    header: libc::msghdr,
    pieces: [libc::iovec; MAX_SEND_PIECES],
}

impl Default for SendHeader {
    fn default() -> Self {
        // SAFETY: both are C structs of pointers and numbers, for which zero means "none".
        unsafe { std::mem::zeroed() }
    }
}

impl SendHeader {
    /// Fills the header with as many of the `pieces` as fit. Returns a pointer into `self`.
    pub fn gather<'a>(&mut self, pieces: impl Iterator<Item = &'a [u8]>) -> *const libc::msghdr {
        self.header.msg_iovlen = 0;
        for (entry, piece) in self.pieces.iter_mut().zip(pieces) {
            entry.iov_base = piece.as_ptr().cast_mut().cast();
            entry.iov_len = piece.len();
            self.header.msg_iovlen += 1;
        }
        self.header.msg_iov = self.pieces.as_mut_ptr();
        &raw const self.header
    }
}
