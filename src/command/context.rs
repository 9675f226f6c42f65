//! What every command is given, and what it can say about the requests that follow it.

use super::service::Service;
use super::splice::Splice;
use crate::clock::Now;
use crate::flash::Loads;
use crate::protocol::{ProtocolError, Reply};
use crate::stats::{Counter, Sampler, ThreadCounters};
use crate::store::WriteError;

/// What a session borrows from its thread and its connection while it runs requests.
pub struct Context<'a> {
    pub service: &'a Service,
    pub counters: &'a ThreadCounters,
    pub sampler: &'a mut Sampler,
    pub now: Now,
    /// The replies so far.
    pub out: &'a mut Vec<u8>,
    /// No more requests run once `out` is so long.
    pub output_limit: usize,
    /// The large values that belong in `out`.
    pub splices: &'a mut Vec<Splice>,
    /// The connection's reads from flash, if there is such a tier.
    pub loads: Option<Loads<'a>>,
    /// Whether a request has changed the store, so that the replies must wait for a commit.
    pub wrote: bool,
    /// What [`Service::is_traced`] has said.
    pub is_traced: bool,
    pub thread: usize,
    /// Of the client's socket.
    pub descriptor: i32,
}

/// Why a session has stopped running requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// The input that is left must reach this length.
    Input(usize),
    /// It has had its share of the turn.
    Turn,
    /// The output has reached its limit.
    Output,
    /// The next request needs memory that other connections have pinned.
    Memory(Shortage),
    /// It needs values that are being read from flash.
    Disk,
    /// Its job has nothing to do at present.
    Idle,
    /// For good.
    Closed,
}

/// What a request that waits for memory needs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Shortage {
    /// So many free bytes in the share of transfers.
    Share(usize),
    /// Any pinned memory, since there is no other.
    Pinned,
    /// Room in the journal, or in the buffer before it.
    Journal,
    /// Room in the queue before the flash tier.
    Flash,
}

/// What happens after a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flow {
    Next,
    /// A key of a multi-get was answered with an error, which drops the keys after it.
    SkipKeys,
    /// The login has changed, and with it how the next request is parsed.
    Reparse,
    /// It was costly or has started a job, and ends the session's turn.
    Yield,
    /// It has not run, since other connections have pinned the memory that it needs.
    Blocked,
    /// It has not run, since the journal is behind.
    Throttled,
    /// It has not run, since the flash tier is behind.
    Congested,
    /// It has not run, and its value is being read from flash.
    Load,
    /// It has not run, and now can.
    Retry,
    Close,
}

impl Flow {
    /// Whether the request is done with. Otherwise it is to be tried again.
    #[inline]
    pub fn has_run(self) -> bool {
        match self {
            Self::Next | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Close => true,
            Self::Blocked | Self::Throttled | Self::Congested | Self::Load | Self::Retry => false,
        }
    }

    /// What the session must wait for before its next request, if anything.
    pub fn stop(self) -> Option<Stop> {
        match self {
            Self::Next | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Retry => None,
            Self::Blocked => Some(Stop::Memory(Shortage::Pinned)),
            Self::Throttled => Some(Stop::Memory(Shortage::Journal)),
            Self::Congested => Some(Stop::Memory(Shortage::Flash)),
            Self::Load => Some(Stop::Disk),
            Self::Close => Some(Stop::Closed),
        }
    }

    /// For a write that has failed for want of room that will come.
    #[inline]
    pub fn waiting_for(error: WriteError) -> Option<Self> {
        match error {
            WriteError::MemoryPinned => Some(Self::Blocked),
            WriteError::JournalBusy => Some(Self::Throttled),
            WriteError::FlashBusy => Some(Self::Congested),
            WriteError::NotStored
            | WriteError::Exists(_)
            | WriteError::NotFound
            | WriteError::NotNumeric
            | WriteError::TooLarge
            | WriteError::NoMemory
            | WriteError::OnFlash
            | WriteError::ReadOnly
            | WriteError::DiskFailing => None,
        }
    }

    /// After a request has been answered with an error.
    pub fn after_error(reply: &Reply) -> Self {
        match reply {
            Reply::Values(values) if !values.last => Self::SkipKeys,
            Reply::Values(_) | Reply::Line { .. } | Reply::Meta(_) | Reply::Binary(_) => Self::Next,
        }
    }
}

impl Context<'_> {
    /// Adds a large value to the replies.
    pub(super) fn splice(&mut self, splice: Splice) {
        self.output_limit = self.output_limit.saturating_sub(splice.weight());
        self.splices.push(splice);
    }

    /// Answers a request that is malformed or not allowed.
    pub(super) fn reject(&mut self, error: ProtocolError, reply: &Reply) -> Flow {
        self.counters.add(Counter::bad_requests, 1);
        reply.fail(self.out, error);
        Flow::after_error(reply)
    }

    /// A write that fails may still leave a record, that its key is gone. One that the journal has
    /// turned down has nothing to wait for.
    pub(super) fn note_write_error(&mut self, error: WriteError) {
        self.wrote |= !matches!(error, WriteError::DiskFailing | WriteError::ReadOnly);
    }

    /// Answers a request that the store has not carried out.
    pub(super) fn refuse(&mut self, error: WriteError, reply: &Reply) -> Flow {
        if let Some(flow) = Flow::waiting_for(error) {
            return flow;
        }
        self.note_write_error(error);
        self.counters.add_write_error(error);
        reply.refused(self.out, error);
        Flow::after_error(reply)
    }
}
