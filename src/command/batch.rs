//! A run of requests that are parsed together, so that their cache misses overlap.
//!
//! Cutting a batch hashes its keys and starts the loads of their buckets. The requests then run in
//! order, while the items of the next few are being loaded.

use arrayvec::ArrayVec;

use crate::protocol::{Form, Parsed, Parser, Request};
use crate::store::{Now, Probe, Store};

const MAX_STEPS: usize = 128;
/// Of those, the steps that are not plain reads.
const MAX_REQUESTS: usize = 32;
/// How far the loads of items run ahead of the step that is running.
const ITEMS_AHEAD: usize = 12;

pub struct Step<'a> {
    pub work: Work<'a>,
    /// Where in the input it ends.
    pub end: usize,
}

pub enum Work<'a> {
    Read(Probe<'a>, Form),
    /// The number of the request, and its key unless it has none or that has to be decoded first.
    Request(u8, Option<Probe<'a>>),
}

pub struct Batch<'a> {
    store: &'a Store,
    steps: ArrayVec<Step<'a>, MAX_STEPS>,
    /// Each with the parser as it has left it.
    requests: ArrayVec<(Request<'a>, Parser), MAX_REQUESTS>,
}

/// Where the cutting of a batch has ended.
pub struct Rest {
    pub start: usize,
    pub parser: Parser,
    /// The length that the input from `start` on must reach, if that is why it ended.
    pub needed: Option<usize>,
}

impl<'a> Batch<'a> {
    #[inline(always)]
    pub fn new(store: &'a Store) -> Self {
        Self {
            store,
            steps: ArrayVec::new(),
            requests: ArrayVec::new(),
        }
    }

    /// Fills the batch with up to `limit` steps from the start of `input`.
    #[inline(never)]
    pub fn cut(&mut self, mut parser: Parser, input: &'a [u8], limit: usize, now: Now) -> Rest {
        let (store, limit) = (self.store, limit.min(MAX_STEPS));
        let (mut start, mut needed) = (0, None);
        while self.steps.len() < limit && start < input.len() {
            if let Some((read, end)) = parser.cut_read(input, start) {
                let work = Work::Read(store.probe(store.key(read.key)), read.form);
                self.steps.push(Step { work, end });
                start = end;
                continue;
            }
            (parser, start, needed) = self.cut_request(parser, input, start, now);
            if needed.is_some() || self.requests.is_full() {
                break;
            }
        }
        (0..ITEMS_AHEAD.min(self.steps.len())).for_each(|number| self.locate(number));
        Rest {
            start,
            parser,
            needed,
        }
    }

    /// Returns what a [`Rest`] has.
    #[inline(never)]
    fn cut_request(
        &mut self,
        mut parser: Parser,
        input: &'a [u8],
        start: usize,
        now: Now,
    ) -> (Parser, usize, Option<usize>) {
        let store = self.store;
        match parser.parse(&input[start..], store.options().max_value_bytes, now) {
            Parsed::Request(request, len) => {
                let probe = request.plain_key().map(|key| store.probe(store.key(key)));
                let (work, end) = (Work::Request(self.requests.len() as u8, probe), start + len);
                self.steps.push(Step { work, end });
                self.requests.push((request, parser));
                (parser, end, None)
            }
            Parsed::Skipped(len) => (parser, start + len, None),
            Parsed::Incomplete(len) => (parser, start, Some(len)),
        }
    }

    #[inline(always)]
    fn locate(&mut self, number: usize) {
        match self.steps.get_mut(number).map(|step| &mut step.work) {
            Some(Work::Read(probe, _)) => probe.locate(),
            Some(Work::Request(_, Some(probe))) => probe.locate_for_write(self.store),
            Some(Work::Request(_, None)) | None => {}
        }
    }

    /// Starts loading a later item, as the step of this number is about to run.
    #[inline(always)]
    pub fn look_ahead(&mut self, number: usize) {
        self.locate(number + ITEMS_AHEAD);
    }

    #[inline(always)]
    pub fn steps(&self) -> &[Step<'a>] {
        &self.steps
    }

    #[inline(always)]
    pub fn request(&self, number: u8) -> &Request<'a> {
        &self.requests[usize::from(number)].0
    }

    /// Where the input and the parser stand once so many steps have run, if that is any.
    pub fn position_after(&self, steps: usize) -> Option<(usize, Parser)> {
        let step = &self.steps[steps.checked_sub(1)?];
        let parser = match step.work {
            Work::Read(_, form) => Parser::after(form),
            Work::Request(number, _) => self.requests[usize::from(number)].1,
        };
        Some((step.end, parser))
    }
}
