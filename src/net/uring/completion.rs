//! Applies each completion of the ring to the loop and its streams.

use std::io;
use std::os::fd::FromRawFd;

use io_uring::cqueue;
use socket2::Socket;

use super::hangup::Hangup;
use super::in_flight::{RequestState, UringLoop};
use super::token::{Op, UserData};
use crate::net::accept::Accepting;
use crate::stats::Counter;

/// What a completion leaves for the driver to do.
pub enum FollowUp {
    /// Nothing is left to do, and a stream's output has grown by this many bytes.
    Output(usize),
    /// Submit this accept or poll again, since it has ended.
    Watch(UserData),
    /// The request of this listener has ended, and must not be submitted again until the loop says
    /// so.
    PauseAccept(usize),
    /// The read from flash with this number has ended, with this result.
    EndRead(usize, i32),
}

/// Passes a completion to the loop. `bytes` holds the data if the completion is of a receive.
#[inline]
pub fn handle(core: &mut UringLoop, completion: &cqueue::Entry, bytes: &[u8]) -> FollowUp {
    let (token, result) = (
        UserData::unpack(completion.user_data()),
        completion.result(),
    );
    // Without the `more` flag a multishot request has ended, even if its result is a success.
    let more = cqueue::more(completion.flags());
    match token.op {
        Op::Receive | Op::Send | Op::Hangup => {
            return FollowUp::Output(handle_stream(core, token, result, more, bytes));
        }
        Op::Cancel => return FollowUp::Output(0),
        Op::Read => return FollowUp::EndRead(token.number, result),
        Op::Wake => core.woken(),
        Op::Datagrams => core.datagrams_arrived(token.number),
        Op::Accept if result >= 0 => {
            // SAFETY: the kernel has just created this descriptor, and nothing else owns it.
            let socket = unsafe { Socket::from_raw_fd(result) };
            core.accepted(socket, token.number);
        }
        Op::Accept if core.is_departing() => {}
        Op::Accept => {
            let accepting = core.accept_failed(&io::Error::from_raw_os_error(-result));
            if accepting == Accepting::Paused && !more {
                return FollowUp::PauseAccept(token.number);
            }
        }
    }
    if more {
        FollowUp::Output(0)
    } else if core.is_departing() && token.op != Op::Wake {
        FollowUp::PauseAccept(token.number)
    } else {
        FollowUp::Watch(token)
    }
}

/// Applies the completion of a stream's request. Returns how many bytes the stream's output has
/// grown.
#[inline]
fn handle_stream(
    core: &mut UringLoop,
    token: UserData,
    result: i32,
    more: bool,
    bytes: &[u8],
) -> usize {
    let id = token.number;
    let stream = &mut core.streams[id];
    assert_eq!(
        stream.io().generation,
        token.generation,
        "a completion outlived its stream"
    );
    let before = stream.connection().output_len();
    if token.op == Op::Send {
        stream.io_mut().send = RequestState::None;
    } else if token.op == Op::Receive && !more {
        stream.io_mut().receive = RequestState::None;
        stream.set_receiving(false);
    }
    match (token.op, result) {
        (Op::Hangup, _) => stream.io_mut().hangup = Hangup::Seen,
        (Op::Send, 0..) => stream.sent(&mut core.worker, result as usize),
        (_, 0..) => {
            core.received(id, bytes);
            match more {
                true => core.streams[id].io_mut().hangup.note_bytes(),
                false => core.receive_in_place(id),
            }
        }
        // The ring ran out of receive buffers, and the stream itself is healthy. The driver submits
        // the receive again at the end of the turn, when the buffers are back.
        (Op::Receive, _) if -result == libc::ENOBUFS => {
            core.worker.counters.add(Counter::ring_buffers_exhausted, 1)
        }
        _ if matches!(-result, libc::ECANCELED | libc::EINTR | libc::EAGAIN) => {}
        (Op::Send, _) => {
            stream.io_mut().hangup.note_failed_send();
            stream.send_failed(&mut core.worker);
        }
        // Treat an error as the end of the input. No request is lost, because the kernel reports a
        // reset only after all earlier bytes have been read.
        _ => core.received(id, &[]),
    }
    core.note_change(id);
    core.streams[id]
        .connection()
        .output_len()
        .saturating_sub(before)
}
