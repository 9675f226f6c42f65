//! Runs requests a window at a time, so that their cache misses overlap.
//!
//! A window of requests is parsed and its keys are hashed, which starts the loads of their index
//! buckets. Then they run in order, while the items of the next few are being loaded.

use arrayvec::ArrayVec;

use super::execute::Flow;
use super::machine::{Connection, Wait};
use super::service::Worker;
use super::stats::Counter;
use crate::protocol::{Parsed, Parser, Request};
use crate::store::{Key, Prefetch};

const WINDOW_REQUESTS: usize = 32;
/// How far the loads of items run ahead. Further, and another core may take a lock's line back.
const ITEMS_AHEAD: usize = 6;

struct Entry<'a> {
    request: Request<'a>,
    /// The request's key, unless it has none or that has to be decoded first.
    key: Option<Key<'a>>,
    /// Where the input and the parser stand after the request.
    end: usize,
    parser: Parser,
}

impl Connection {
    /// Returns the bytes of `input` that were used, and what stopped the run.
    #[inline]
    pub(super) fn run_requests(&mut self, worker: &mut Worker, input: &[u8]) -> (usize, Wait) {
        let output_limit = self.output_limit(worker);
        let mut used = 0;
        loop {
            if let Some(wait) = self.run_job(worker, output_limit) {
                return (used, wait);
            }
            if used == input.len() {
                return (used, Wait::Input(1));
            }
            if self.requests_left == 0 {
                worker.tally.add(Counter::conn_yields, 1);
                return (used, Wait::Turn);
            }
            if let Some(wait) = self.run_window(worker, input, &mut used, output_limit) {
                return (used, wait);
            }
        }
    }

    fn run_window(
        &mut self,
        worker: &mut Worker,
        input: &[u8],
        used: &mut usize,
        output_limit: usize,
    ) -> Option<Wait> {
        let store = &worker.service.store;
        let max_value_bytes = self.max_value_bytes(store);
        // A login changes how the next request is parsed.
        let logged_in = self.logged_in;
        let size = if logged_in {
            WINDOW_REQUESTS.min(self.requests_left)
        } else {
            1
        };
        let mut window = ArrayVec::<Entry, WINDOW_REQUESTS>::new();
        let mut prefetches = ArrayVec::<Prefetch, WINDOW_REQUESTS>::new();
        let (mut parser, mut end, mut needed) = (self.parser, *used, None);
        while window.len() < size && needed.is_none() {
            match parser.parse(&input[end..], max_value_bytes, worker.now) {
                Parsed::Request(request, len) => {
                    end += len;
                    let plain = !request.key.is_empty() && !request.reply.has_base64_key();
                    let key = plain.then(|| store.key(request.key));
                    prefetches.extend(key.map(|key| store.prefetch_bucket(key)));
                    window.push(Entry {
                        request,
                        key,
                        end,
                        parser,
                    });
                }
                Parsed::Skipped(len) => end += len,
                Parsed::Incomplete(len) => needed = Some(len),
            }
        }
        // A request that is alone has nothing to overlap with.
        let mut ahead = prefetches[usize::from(prefetches.len() == 1)..].iter();
        for &started in ahead.by_ref().take(ITEMS_AHEAD) {
            store.prefetch_item(started);
        }
        for entry in &window {
            if let Some(&started) = ahead.next() {
                worker.service.store.prefetch_item(started);
            }
            if self.output.len() >= output_limit {
                return Some(Wait::Output);
            }
            let flow = self.execute(worker, &entry.request, entry.key);
            if let Flow::Retry(wait) = flow {
                return Some(wait);
            }
            if worker.sampler.is_due() {
                let request = logged_in.then_some(&entry.request);
                worker.sampler.pick(request, worker.now);
            }
            self.requests_left -= 1;
            (*used, self.parser) = (entry.end, entry.parser);
            match flow {
                Flow::Failed if self.parser.abandon(entry.request.reply) => return None,
                Flow::Yield => {
                    self.requests_left = 0;
                    return None;
                }
                Flow::Close => return Some(Wait::Closed),
                _ if self.logged_in != logged_in => return None,
                Flow::Next | Flow::Failed | Flow::Retry(_) => {}
            }
        }
        (*used, self.parser) = (end, parser);
        needed.map(Wait::Input)
    }
}
