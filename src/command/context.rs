//! The [`Context`] that every command is given, and the [`Outcome`] with which a command tells the
//! session how to continue.

use super::service::Service;
use super::splice::Splice;
use super::wait::{Shortage, Wait};
use crate::clock::Now;
use crate::flash::Loads;
use crate::protocol::{ProtocolError, Reply};
use crate::stats::{Counter, Sampler, ThreadCounters};
use crate::store::{Probe, WriteError};

/// What a session borrows from its thread and its connection while it runs requests.
pub struct Context<'a> {
    pub service: &'a Service,
    pub counters: &'a ThreadCounters,
    pub sampler: &'a mut Sampler,
    pub now: Now,
    /// The connection's output buffer, to which replies are appended.
    pub out: &'a mut Vec<u8>,
    /// No more requests run once `out` has reached this length, in bytes.
    pub output_limit: usize,
    /// The large values that are sent without being copied into `out`, each with its offset there.
    pub splices: &'a mut Vec<Splice>,
    /// The connection's reads from flash, or `None` if the server has no flash tier.
    pub loads: Option<Loads<'a>>,
    /// Whether a request has changed the store, so that the replies must wait until the journal has
    /// committed the change.
    pub wrote: bool,
    /// Whether requests must be reported to watchers or to `stats detail`. This is a copy of
    /// [`Service::is_traced`].
    pub is_traced: bool,
    /// The number of the event loop that runs the requests.
    pub thread: usize,
    /// The file descriptor of the client's socket, which `watch` shows.
    pub descriptor: i32,
}

/// The result of trying to run one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The request has been answered, and the next request may run.
    Done,
    /// A key of a multi-get was answered with an error, so the rest of its line is discarded.
    SkipKeys,
    /// The client has logged in or out. Later requests must be parsed again, because the login
    /// decides how large a value may be.
    Reparse,
    /// The request was costly or has started a job, so it ends the session's turn.
    Yield,
    /// The request has been answered, and the connection must close.
    Close,
    /// The request has not run, but the obstacle is gone, so it can be tried again at once.
    Retry,
    /// The request has not run, and is to be tried again when the wait is over.
    Blocked(Wait),
}

impl Outcome {
    /// Returns whether the request has run. If not, it must be tried again.
    #[inline]
    pub fn has_run(self) -> bool {
        match self {
            Self::Done | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Close => true,
            Self::Retry | Self::Blocked(_) => false,
        }
    }

    /// Returns what the session must wait for before its next request, if anything.
    pub fn wait(self) -> Option<Wait> {
        match self {
            Self::Done | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Retry => None,
            Self::Close => Some(Wait::Closed),
            Self::Blocked(wait) => Some(wait),
        }
    }

    /// Returns the outcome of a request that has been answered with an error. An error in the
    /// middle of a multi-get skips the remaining keys.
    pub fn after_error(reply: &Reply) -> Self {
        match reply {
            Reply::Values(values) if !values.last => Self::SkipKeys,
            Reply::Values(_) | Reply::Line { .. } | Reply::Meta(_) | Reply::Binary(_) => Self::Done,
        }
    }
}

impl Context<'_> {
    /// Adds a large value to the replies, and lowers the output limit by the value's weight.
    pub(super) fn splice(&mut self, splice: Splice) {
        self.output_limit = self.output_limit.saturating_sub(splice.weight());
        self.splices.push(splice);
    }

    /// Counts a request towards the next sample, and records its key for `stats hotkeys` if the
    /// request is sampled.
    #[inline(always)]
    pub(super) fn sample(&mut self, probe: &Probe) {
        if self.sampler.is_due() {
            self.pick(probe.key().bytes());
        }
    }

    /// Works like [`Self::sample`], but also reports a sampled read to `stats prefixes`.
    #[inline(always)]
    pub(super) fn sample_read(&mut self, probe: &Probe) {
        if self.sampler.is_due() {
            self.report_read(probe.key().bytes());
            self.pick(probe.key().bytes());
        }
    }

    /// Reports a sampled read to `stats prefixes`, with the number of reads that it stands for.
    #[cold]
    pub(super) fn report_read(&self, key: &[u8]) {
        let (is_hit, reads) = self.sampler.due_read();
        (self.service.store.key_events()).report_pick(key, is_hit, reads, self.now);
    }

    #[cold]
    fn pick(&mut self, key: &[u8]) {
        (self.sampler).pick(key.try_into().ok(), self.now);
    }

    /// Answers a request that is malformed or not allowed.
    pub(super) fn reject(&mut self, error: ProtocolError, reply: &Reply) -> Outcome {
        self.counters.add(Counter::bad_requests, 1);
        reply.fail(self.out, error);
        Outcome::after_error(reply)
    }

    /// Makes the reply to a failed write wait for a commit, because the write may still have
    /// recorded that its key is gone. A write that was refused for a failing journal or by a
    /// read-only replica has nothing to wait for.
    pub(super) fn note_write_error(&mut self, error: WriteError) {
        self.wrote |= !matches!(error, WriteError::DiskFailing | WriteError::ReadOnly);
    }

    /// Handles a request that the store has refused. The request waits if the cause is a passing
    /// shortage of memory, and is otherwise answered with the error.
    pub(super) fn refuse(&mut self, error: WriteError, reply: &Reply) -> Outcome {
        if let Some(shortage) = Shortage::behind(error) {
            return Outcome::Blocked(Wait::Memory(shortage));
        }
        self.note_write_error(error);
        self.counters.add_write_error(error);
        reply.refused(self.out, error);
        Outcome::after_error(reply)
    }
}
