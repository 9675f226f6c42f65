//! A batch of requests that are parsed together, so that their CPU cache misses overlap.
//!
//! Each request of a batch is called a step, and so is each key of a multi-get. Parsing a batch
//! hashes its keys and prefetches their buckets, and then the first cache line of each item. The
//! steps then run in order, and each step prefetches the whole items of steps further on.
//!
//! The same cache line is asked for more than once on purpose. A processor drops prefetches when
//! too many are waiting for page walks, which is common in a virtual machine.

use arrayvec::ArrayVec;

use crate::clock::Now;
use crate::protocol::{Form, Parser, Read, Request, Rest, Set, Sink};
use crate::store::{Probe, Store};

/// The most steps in a batch.
pub const MAX_STEPS: usize = 128;
/// The most plain sets in a batch. Each set prefetches several cache lines, which must stay in the
/// CPU's cache until the set runs.
const MAX_SETS: usize = 32;
/// The most steps in a batch that are neither plain reads nor plain sets.
const MAX_REQUESTS: usize = 32;
/// How many steps ahead of the running step a whole item is prefetched for the first time, and how
/// many for the second time.
const FAR_STEPS: usize = 8;
const NEAR_STEPS: usize = 3;
/// The same distance in a batch of only sets, which take long enough for one prefetch to do.
const SET_STEPS: usize = 4;
/// The key that is hashed for a request that has no key, or whose key must be decoded first.
const STAND_IN_KEY: &[u8] = b"-";

/// One step of a batch: a request with its key hashed.
pub struct BatchEntry<'a> {
    pub probe: Probe<'a>,
    pub work: BatchOperation,
    /// The offset in the input at which the request ends.
    pub end: usize,
}

/// What a step does. `repr(u8)` gives the enum a plain tag, which takes one instruction to test.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum BatchOperation {
    Read(Form),
    /// A plain set, given by its index in the batch's `sets`.
    Set(u8),
    /// Any other request, given by its index in the batch's `requests`.
    Request(u8),
}

/// Consecutive requests, parsed ahead so that their memory can be prefetched.
pub struct RequestBatch<'a> {
    store: &'a Store,
    limit: usize,
    pub steps: ArrayVec<BatchEntry<'a>, MAX_STEPS>,
    sets: ArrayVec<Set<'a>, MAX_SETS>,
    /// The general requests, each with the state of the parser just after the request.
    requests: ArrayVec<(Request<'a>, Parser), MAX_REQUESTS>,
}

impl<'a> RequestBatch<'a> {
    /// Creates an empty batch for up to `limit` steps. `limit` must be at least one.
    #[inline(always)]
    pub fn new(store: &'a Store, limit: usize) -> Self {
        Self {
            store,
            limit: limit.min(MAX_STEPS),
            steps: ArrayVec::new(),
            sets: ArrayVec::new(),
            requests: ArrayVec::new(),
        }
    }

    /// Fills the batch from the start of `input`, and starts the prefetches. Returns where parsing
    /// has stopped.
    #[inline(never)]
    pub fn cut(&mut self, parser: Parser, input: &'a [u8], now: Now) -> Rest {
        let rest = parser.parse(input, self.store.options().max_value_bytes, now, self);
        if self.sets.is_empty() && self.requests.is_empty() {
            (self.steps.iter_mut()).for_each(|step| step.probe.load_item());
        } else if self.has_only_sets() {
            let store = self.store;
            (self.steps.iter_mut()).for_each(|step| store.load_for_write(&mut step.probe));
            (self.steps.iter().take(SET_STEPS)).for_each(|step| step.probe.load_value_for_write());
            return rest;
        } else {
            self.load_mixed_items();
        }
        (self.steps.iter().take(FAR_STEPS)).for_each(|step| step.probe.load_value());
        rest
    }

    #[inline(always)]
    fn load_mixed_items(&mut self) {
        for step in &mut self.steps {
            let has_key = |number| self.requests[usize::from(number)].0.plain_key().is_some();
            match step.work {
                BatchOperation::Read(_) => step.probe.load_item(),
                BatchOperation::Request(number) if !has_key(number) => {}
                BatchOperation::Set(_) | BatchOperation::Request(_) => {
                    self.store.load_for_write(&mut step.probe)
                }
            }
        }
    }

    #[inline(always)]
    fn push(&mut self, key: &'a [u8], work: BatchOperation, end: usize) {
        let probe = self.store.probe(self.store.key(key));
        probe.load_bucket();
        self.steps.push(BatchEntry { probe, work, end });
    }

    /// Returns whether every step is a plain set.
    #[inline(always)]
    pub fn has_only_sets(&self) -> bool {
        self.steps.len() == self.sets.len()
    }

    /// Returns the set that a [`BatchOperation::Set`] refers to.
    #[inline(always)]
    pub fn set(&self, number: u8) -> &Set<'a> {
        &self.sets[usize::from(number)]
    }

    /// Returns the request that a [`BatchOperation::Request`] refers to.
    #[inline(always)]
    pub fn request(&self, number: u8) -> &Request<'a> {
        &self.requests[usize::from(number)].0
    }

    /// Returns the offset in the input and the state of the parser after the first `steps` steps.
    /// `steps` must be at least one.
    pub fn position_after(&self, steps: usize) -> (usize, Parser) {
        let step = &self.steps[steps - 1];
        let parser = match step.work {
            BatchOperation::Read(form) => Parser::after(form),
            BatchOperation::Set(number) => Parser::after_set(self.set(number)),
            BatchOperation::Request(number) => self.requests[usize::from(number)].1,
        };
        (step.end, parser)
    }
}

/// Prefetches the items of steps further on. Call this for each step that runs, and pass the steps
/// that follow it.
#[inline(always)]
pub fn load_ahead(later: &[BatchEntry]) {
    if let Some(step) = later.get(FAR_STEPS - 1) {
        step.probe.load_value();
    }
    if let Some(step) = later.get(NEAR_STEPS - 1) {
        step.probe.load_value();
    }
}

/// Like [`load_ahead`], for a batch that has only sets.
#[inline(always)]
pub fn load_sets_ahead(later: &[BatchEntry]) {
    if let Some(step) = later.get(SET_STEPS - 1) {
        step.probe.load_value_for_write();
    }
}

impl<'a> Sink<'a> for RequestBatch<'a> {
    #[inline(always)]
    fn is_full(&self) -> bool {
        self.steps.len() >= self.limit
    }

    #[inline(always)]
    fn read(&mut self, Read { key, form, end }: Read<'a>) {
        self.push(key, BatchOperation::Read(form), end);
    }

    #[inline(always)]
    fn set(&mut self, key: &'a [u8], set: Set<'a>, (_, end): (&'a [u8], usize), _: Parser) {
        let work = BatchOperation::Set(self.sets.len() as u8);
        self.sets.push(set);
        self.push(key, work, end);
        if self.sets.is_full() {
            self.limit = self.steps.len();
        }
    }

    #[inline(always)]
    fn request(&mut self, request: Request<'a>, end: usize, after: Parser) {
        let key = request.plain_key().unwrap_or(STAND_IN_KEY);
        let work = BatchOperation::Request(self.requests.len() as u8);
        self.requests.push((request, after));
        self.push(key, work, end);
        if self.requests.is_full() {
            self.limit = self.steps.len();
        }
    }
}
