//! Noticing that a client has gone when a multishot receive does not.
//!
//! If bytes and a reset arrive at almost the same moment, the kernel may report the bytes and then wait
//! for ever. Sending a reply then fails, so the driver learns of the reset that way. But bytes may start no
//! send in their turn, as half a request does. From then on the socket is also polled for a hang-up.
//!
//! A Unix socket is always polled. A plain end of its input can be lost in the same way, and a reply
//! still succeeds.

/// What the driver knows of the end of one stream's input.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hangup {
    /// The receive or a send will report it.
    #[default]
    Unsuspected,
    /// A multishot receive has brought bytes, and no send has started since.
    Suspected,
    /// A poll for it is in flight.
    Polled,
    /// That poll is being cancelled.
    Cancelling,
    /// A send has failed or the poll has ended, so only single receives can be trusted.
    Seen,
}

impl Hangup {
    /// A multishot receive has brought bytes, and goes on.
    #[inline]
    pub fn note_bytes(&mut self) {
        if *self == Self::Unsuspected {
            *self = Self::Suspected;
        }
    }

    /// A send is about to start, and will fail if the client has reset the connection.
    #[inline]
    pub fn note_send(&mut self) {
        if *self == Self::Suspected {
            *self = Self::Unsuspected;
        }
    }

    /// A send has failed. A poll that is in flight ends by itself.
    pub fn note_failed_send(&mut self) {
        if !self.is_in_flight() {
            *self = Self::Seen;
        }
    }

    /// Whether the kernel still has the poll.
    #[inline]
    pub fn is_in_flight(self) -> bool {
        matches!(self, Self::Polled | Self::Cancelling)
    }
}
