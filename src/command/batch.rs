//! A run of requests that are parsed together, so that their cache misses overlap.
//!
//! Cutting a batch hashes its keys and starts the loads of their buckets, and then of their items'
//! first lines. The requests run in order, and each starts the load of a whole item a few steps ahead.

use arrayvec::ArrayVec;

use crate::clock::Now;
use crate::protocol::{Form, Parser, Read, Request, Rest, Sink};
use crate::store::{Probe, Store};

const MAX_STEPS: usize = 128;
/// Of those, the steps that are not plain reads.
const MAX_REQUESTS: usize = 32;
/// How far ahead of the step that runs a whole item is loaded.
const AHEAD_STEPS: usize = 8;
/// What a request probes for if it has no key, or one that must be decoded first.
const STAND_IN_KEY: &[u8] = b"-";

/// One request of a batch, with its key hashed.
pub struct Step<'a> {
    pub probe: Probe<'a>,
    pub work: Work,
    /// Where in the input it ends.
    pub end: usize,
}

/// What a step does.
#[derive(Clone, Copy)]
pub enum Work {
    Read(Form),
    /// Its number in the batch.
    Request(u8),
}

/// Consecutive requests, parsed ahead so that their memory can be prefetched.
pub struct Batch<'a> {
    store: &'a Store,
    limit: usize,
    pub steps: ArrayVec<Step<'a>, MAX_STEPS>,
    /// Each with the parser as it has left it.
    requests: ArrayVec<(Request<'a>, Parser), MAX_REQUESTS>,
}

impl<'a> Batch<'a> {
    /// For up to `limit` steps, which is at least one.
    #[inline(always)]
    pub fn new(store: &'a Store, limit: usize) -> Self {
        Self {
            store,
            limit: limit.min(MAX_STEPS),
            steps: ArrayVec::new(),
            requests: ArrayVec::new(),
        }
    }

    /// Fills the batch from the start of `input`.
    #[inline(never)]
    pub fn cut(&mut self, parser: Parser, input: &'a [u8], now: Now) -> Rest {
        let store = self.store;
        let rest = parser.parse(input, store.options().max_value_bytes, now, self);
        (self.steps.iter_mut()).for_each(|step| store.load_item(&mut step.probe));
        (self.steps.iter().take(AHEAD_STEPS)).for_each(|step| step.probe.load_value());
        rest
    }

    /// The request that a [`Work::Request`] names.
    #[inline(always)]
    pub fn request(&self, number: u8) -> &Request<'a> {
        &self.requests[usize::from(number)].0
    }

    /// Where the input and the parser stand once so many steps have run, which is at least one.
    pub fn position_after(&self, steps: usize) -> (usize, Parser) {
        let step = &self.steps[steps - 1];
        let parser = match step.work {
            Work::Read(form) => Parser::after(form),
            Work::Request(number) => self.requests[usize::from(number)].1,
        };
        (step.end, parser)
    }
}

/// To be called for each step that runs, with the steps that follow it.
#[inline(always)]
pub fn load_ahead(later: &[Step]) {
    if let Some(step) = later.get(AHEAD_STEPS - 1) {
        step.probe.load_value();
    }
}

impl<'a> Sink<'a> for Batch<'a> {
    #[inline(always)]
    fn is_full(&self) -> bool {
        self.steps.len() >= self.limit
    }

    #[inline(always)]
    fn read(&mut self, Read { key, form, end }: Read<'a>) {
        let (probe, work) = (self.store.probe(self.store.key(key)), Work::Read(form));
        probe.load_bucket();
        self.steps.push(Step { probe, work, end });
    }

    #[inline(always)]
    fn request(&mut self, request: Request<'a>, end: usize, after: Parser) {
        let key = request.plain_key().unwrap_or(STAND_IN_KEY);
        let work = Work::Request(self.requests.len() as u8);
        self.requests.push((request, after));
        let probe = self.store.probe(self.store.key(key)).for_write();
        probe.load_bucket();
        self.steps.push(Step { probe, work, end });
        if self.requests.is_full() {
            self.limit = self.steps.len();
        }
    }
}
