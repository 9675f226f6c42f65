//! What the io_uring driver keeps for each stream.

use super::hangup::Hangup;
use super::message::SendHeader;
use crate::net::event_loop::EventLoop;

/// Whether a stream has a receive, or a send, in the ring.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum RequestState {
    #[default]
    None,
    Once,
    Multishot,
    Cancelling,
}

/// The requests that a stream has in flight.
#[derive(Default)]
pub struct InFlight {
    /// The stream's generation, which each of its requests carries. It is 0 until the first
    /// request.
    pub(super) generation: u16,
    pub(super) receive: RequestState,
    pub(super) send: RequestState,
    pub(super) hangup: Hangup,
    /// The header of the last send, if that send gathered its bytes from several pieces.
    pub(super) message: Option<Box<SendHeader>>,
}

impl InFlight {
    /// Whether the stream has no request in flight.
    pub(super) fn is_empty(&self) -> bool {
        (self.receive, self.send) == (RequestState::None, RequestState::None)
            && !self.hangup.is_in_flight()
    }
}

/// A loop whose streams this driver serves.
pub(super) type UringLoop = EventLoop<InFlight>;
