//! A run of requests that are parsed together, so that their cache misses overlap.
//!
//! Cutting a batch hashes its keys and starts the loads of their buckets, and then of their items'
//! first lines. The requests run in order, and each starts the load of a whole item a few steps ahead.

use arrayvec::ArrayVec;

use crate::clock::Now;
use crate::protocol::{Form, Parser, Read, Request, Rest, Set, Sink};
use crate::store::{Probe, Store};

/// The most requests in a batch.
pub const MAX_STEPS: usize = 128;
/// Of those, the plain sets. Each set prefetches several lines, which must stay in cache until it runs.
const MAX_SETS: usize = 32;
/// Of those, the steps that are neither plain reads nor plain sets.
const MAX_REQUESTS: usize = 32;
/// How far ahead of the step that runs a whole item is loaded.
const AHEAD_STEPS: usize = 8;
/// What a request probes for if it has no key, or one that must be decoded first.
const STAND_IN_KEY: &[u8] = b"-";

/// One request of a batch, with its key hashed.
pub struct BatchEntry<'a> {
    pub probe: Probe<'a>,
    pub work: BatchOperation,
    /// Where in the input it ends.
    pub end: usize,
}

/// What a step does. It has a plain tag, which takes one instruction to test.
#[derive(Clone, Copy)]
#[repr(u8)]
pub enum BatchOperation {
    Read(Form),
    /// The number of the set among those of the batch.
    Set(u8),
    /// The number of the request among those of the batch.
    Request(u8),
}

/// Consecutive requests, parsed ahead so that their memory can be prefetched.
pub struct RequestBatch<'a> {
    store: &'a Store,
    limit: usize,
    pub steps: ArrayVec<BatchEntry<'a>, MAX_STEPS>,
    sets: ArrayVec<Set<'a>, MAX_SETS>,
    /// Each with the parser as it has left it.
    requests: ArrayVec<(Request<'a>, Parser), MAX_REQUESTS>,
}

impl<'a> RequestBatch<'a> {
    /// For up to `limit` steps, which is at least one.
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

    /// Fills the batch from the start of `input`.
    #[inline(never)]
    pub fn cut(&mut self, parser: Parser, input: &'a [u8], now: Now) -> Rest {
        let rest = parser.parse(input, self.store.options().max_value_bytes, now, self);
        if self.sets.is_empty() && self.requests.is_empty() {
            (self.steps.iter_mut()).for_each(|step| step.probe.load_item());
        } else if self.has_only_sets() {
            let store = self.store;
            (self.steps.iter_mut()).for_each(|step| store.load_for_write(&mut step.probe));
            // That has asked for all of each item.
            return rest;
        } else {
            self.load_mixed_items();
        }
        (self.steps.iter().take(AHEAD_STEPS)).for_each(|step| step.probe.load_value());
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

    /// Whether every step is a plain set.
    #[inline(always)]
    pub fn has_only_sets(&self) -> bool {
        self.steps.len() == self.sets.len()
    }

    /// The set that a [`BatchOperation::Set`] names.
    #[inline(always)]
    pub fn set(&self, number: u8) -> &Set<'a> {
        &self.sets[usize::from(number)]
    }

    /// The request that a [`BatchOperation::Request`] names.
    #[inline(always)]
    pub fn request(&self, number: u8) -> &Request<'a> {
        &self.requests[usize::from(number)].0
    }

    /// Where the input and the parser stand once so many steps have run, which is at least one.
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

/// To be called for each step that runs, with the steps that follow it.
#[inline(always)]
pub fn load_ahead(later: &[BatchEntry]) {
    if let Some(step) = later.get(AHEAD_STEPS - 1) {
        step.probe.load_value();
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
