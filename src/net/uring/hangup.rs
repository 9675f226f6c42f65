//! Detects that a client has gone in the cases that a multishot receive misses.
//!
//! If bytes and a reset arrive at almost the same moment, the kernel may report the bytes and then
//! never report the reset. Usually the driver still finds out, because sending the reply fails. But
//! some bytes, such as half a request, start no send in their turn. Once that has happened, the
//! driver also polls the socket for a hang-up.
//!
//! A Unix socket is always polled. There even a normal end of the input can be missed in the same
//! way, and sending a reply still succeeds.

/// What the driver knows of the end of one stream's input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hangup {
    /// A hang-up would be reported by the receive or by a send.
    #[default]
    Unsuspected,
    /// A multishot receive has brought bytes, and no send has started since.
    Suspected,
    /// A poll for a hang-up is in flight.
    Polled,
    /// The poll for a hang-up is being cancelled.
    Cancelling,
    /// A send has failed or the poll has ended. From here on the stream uses only single-shot
    /// receives, which cannot miss the end of the input.
    Seen,
}

impl Hangup {
    /// Notes that a multishot receive has brought bytes, and is still active.
    #[inline]
    pub fn note_bytes(&mut self) {
        if *self == Self::Unsuspected {
            *self = Self::Suspected;
        }
    }

    /// Notes that a send is about to start. The send will fail if the client has reset the
    /// connection.
    #[inline]
    pub fn note_send(&mut self) {
        if *self == Self::Suspected {
            *self = Self::Unsuspected;
        }
    }

    /// Notes that a send has failed. If a poll is in flight, the state changes when that poll ends,
    /// which it will do by itself.
    pub fn note_failed_send(&mut self) {
        if !self.is_in_flight() {
            *self = Self::Seen;
        }
    }

    /// Whether the poll for a hang-up has yet to complete.
    #[inline]
    pub fn is_in_flight(self) -> bool {
        matches!(self, Self::Polled | Self::Cancelling)
    }
}
