//! What every command is given, and what it can say about the requests that follow it.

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

/// What has come of one request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    /// The request has been answered, and the next request may run.
    Done,
    /// A key of a multi-get was answered with an error, which drops the keys after that key.
    SkipKeys,
    /// The login has changed, and the login decides how the next request is parsed.
    Reparse,
    /// The request was costly or has started a job, so it ends the session's turn.
    Yield,
    /// The request has been answered, and is the connection's last.
    Close,
    /// The request has not run, but whatever was in its way has been cleared.
    Retry,
    /// The request has not run, and is to be tried again when the wait is over.
    Blocked(Wait),
}

impl Outcome {
    /// Whether the request is done with. Otherwise the request is to be tried again.
    #[inline]
    pub fn has_run(self) -> bool {
        match self {
            Self::Done | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Close => true,
            Self::Retry | Self::Blocked(_) => false,
        }
    }

    /// What the session must wait for before its next request, if anything.
    pub fn wait(self) -> Option<Wait> {
        match self {
            Self::Done | Self::SkipKeys | Self::Reparse | Self::Yield | Self::Retry => None,
            Self::Close => Some(Wait::Closed),
            Self::Blocked(wait) => Some(wait),
        }
    }

    /// After a request has been answered with an error.
    pub fn after_error(reply: &Reply) -> Self {
        match reply {
            Reply::Values(values) if !values.last => Self::SkipKeys,
            Reply::Values(_) | Reply::Line { .. } | Reply::Meta(_) | Reply::Binary(_) => Self::Done,
        }
    }
}

impl Context<'_> {
    /// Adds a large value to the replies.
    pub(super) fn splice(&mut self, splice: Splice) {
        self.output_limit = self.output_limit.saturating_sub(splice.weight());
        self.splices.push(splice);
    }

    /// Counts a request for the sample of hot keys.
    #[inline(always)]
    pub(super) fn sample(&mut self, probe: &Probe) {
        if self.sampler.is_due() {
            self.pick(probe);
        }
    }

    /// The same for a read, which also counts for its prefix.
    #[inline(always)]
    pub(super) fn sample_read(&mut self, probe: &Probe) {
        if self.sampler.is_due() {
            self.report_read(probe.key().bytes());
            self.pick(probe);
        }
    }

    /// Counts a read that is due to be picked for the prefix of its key.
    #[cold]
    pub(super) fn report_read(&self, key: &[u8]) {
        let (is_hit, reads) = self.sampler.due_read();
        (self.service.store.key_events()).report_pick(key, is_hit, reads, self.now);
    }

    #[cold]
    fn pick(&mut self, probe: &Probe) {
        (self.sampler).pick(probe.key().bytes().try_into().ok(), self.now);
    }

    /// Answers a request that is malformed or not allowed.
    pub(super) fn reject(&mut self, error: ProtocolError, reply: &Reply) -> Outcome {
        self.counters.add(Counter::bad_requests, 1);
        reply.fail(self.out, error);
        Outcome::after_error(reply)
    }

    /// A write that fails may still leave a record, that its key is gone. One that the journal has
    /// turned down has nothing to wait for.
    pub(super) fn note_write_error(&mut self, error: WriteError) {
        self.wrote |= !matches!(error, WriteError::DiskFailing | WriteError::ReadOnly);
    }

    /// Answers a request that the store has not carried out.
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
