//! One client's requests, from bytes to batches that run in their order.

use super::batch::{BatchEntry, BatchOperation, RequestBatch, load_ahead};
use super::context::{Context, Outcome};
use super::dispatch::Dispatcher;
use super::gate::{Gate, KeyAccess};
use super::job;
use super::logins::MAX_LOGIN_BYTES;
use super::service::Service;
use super::upload::{Incoming, SpareUploads};
use super::wait::Wait;
use super::{flash, read, write};
use crate::clock::Now;
use crate::protocol::{Dialect, First, Parser, ParserState, ProtocolError, Rest};
use crate::stats::{ClientAccount, ClientAddress, Counter, Use};
use crate::store::{MAX_COPIED_BYTES, Reader, Store};

/// Longer input is seldom a single read, so it goes to a batch without a look.
const MAX_LONE_READ_BYTES: usize = 160;

/// What a session in another process needs to go on with a client's requests.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionState {
    pub parser: ParserState,
    /// Whether the client has shown a login. On a server without logins, no client has.
    pub has_logged_in: bool,
}

/// One client's place in its requests.
pub struct Session {
    parser: Parser,
    dispatcher: Dispatcher,
    incoming: Option<Box<Incoming>>,
    /// Present while the cache fills from a source.
    gate: Option<Box<Gate>>,
    requests_left: usize,
    /// The requests that have run since [`Self::take_answered`].
    answered: usize,
}

impl Session {
    /// Logged in already, if the server has no logins.
    pub fn new(service: &Service, dialect: Dialect) -> Self {
        Self {
            parser: Parser::new(dialect),
            dispatcher: Dispatcher::new(service),
            incoming: None,
            gate: service.fill().and_then(Gate::new),
            requests_left: service.network.requests_per_turn,
            answered: 0,
        }
    }

    /// Goes on where a session of another process has stopped.
    pub fn restore(&mut self, state: SessionState) {
        if state.parser != ParserState::Start(Dialect::Either) {
            self.parser = Parser::at(state.parser);
        }
        if state.has_logged_in {
            self.dispatcher.identity.log_in();
        }
    }

    /// Where the session stands, once it has been [suspended](Self::suspend).
    pub fn state(&self, service: &Service) -> SessionState {
        SessionState {
            parser: self.parser.state(),
            has_logged_in: self.is_logged_in() && service.logins.are_required(),
        }
    }

    /// Whether no part of a request has been taken in without its reply being complete.
    pub fn is_between_requests(&self) -> bool {
        let is_at_start = matches!(self.parser.state(), ParserState::Start(_));
        is_at_start && self.dispatcher.job.is_none() && self.incoming.is_none()
    }

    /// Whether the session is discarding a large value, for which it owes an error. Until it has sent
    /// that error, no other session can take its place.
    pub fn owes_refusal(&self) -> bool {
        self.incoming().is_some_and(Incoming::is_refused)
    }

    /// Brings the session to a point from which another process can go on: a `flush_prefix` is
    /// finished and answered in `out`, and a large write is turned back into the input that this
    /// returns. `None` means that the connection must end, as that of a dump, a watcher or a replica must.
    pub fn suspend(&mut self, store: &Store, out: &mut Vec<u8>, now: Now) -> Option<Vec<u8>> {
        if let Some(job) = self.dispatcher.job.take_if(|job| !job.is_stream()) {
            job.finish(store, out, now);
        }
        (self.dispatcher.job.is_none() && !self.owes_refusal()).then(|| {
            let incoming = self.incoming.take();
            incoming.map_or(Vec::new(), |it| it.unwind(store, now))
        })
    }

    /// Has the session refuse the commands that take several turns, as it must over UDP.
    pub fn refuse_jobs(&mut self) {
        self.dispatcher.refuse_jobs();
    }

    /// Gives the session a new share of requests.
    #[inline]
    pub fn begin_turn(&mut self, service: &Service) {
        self.requests_left = service.network.requests_per_turn;
    }

    /// Whether the client may use the cache.
    #[inline]
    pub fn is_logged_in(&self) -> bool {
        self.dispatcher.identity.is_logged_in()
    }

    /// Has the client's requests and bytes count for this address on the loop `thread`.
    pub fn open_account(&mut self, service: &Service, thread: usize, address: ClientAddress) {
        (self.dispatcher.identity).open_account(service, thread, address, None);
    }

    /// Where the client's requests and bytes are counted.
    #[inline(always)]
    pub fn account(&self) -> &ClientAccount {
        self.dispatcher.identity.account()
    }

    /// The requests that have run since the last call.
    #[inline(always)]
    pub fn take_answered(&mut self) -> usize {
        std::mem::take(&mut self.answered)
    }

    #[inline(always)]
    fn count_answered(&mut self, requests: usize) {
        self.answered += requests;
        self.account().add(Use::Requests, requests);
    }

    /// Whether the client speaks the binary protocol.
    pub fn is_binary(&self) -> bool {
        self.parser.is_binary()
    }

    /// Whether its reply has no end, so that no other request will run.
    pub fn is_feeding(&self) -> bool {
        (self.dispatcher.job.as_ref())
            .is_some_and(|job| matches!(job.work, job::JobState::Feed(_) | job::JobState::Watch(_)))
    }

    /// The write whose large value is arriving.
    #[inline]
    pub fn incoming(&self) -> Option<&Incoming> {
        self.incoming.as_deref()
    }

    /// The large write whose value is arriving, if any.
    pub fn incoming_mut(&mut self) -> Option<&mut Incoming> {
        self.incoming.as_deref_mut()
    }

    /// For a client that has gone.
    #[inline]
    pub fn take_incoming(&mut self) -> Option<Box<Incoming>> {
        self.incoming.take()
    }

    /// The key with which `input` would begin if it were run now. That may be the key of a large value
    /// that has yet to arrive.
    #[inline]
    pub fn first_key<'a>(&self, input: &'a [u8], now: Now) -> Option<&'a [u8]> {
        if self.incoming.is_some() {
            return None;
        }
        let mut first = First::Nothing;
        let rest = self.parser.parse(input, u32::MAX as usize, now, &mut first);
        match &first {
            First::Read(read) => Some(read.key),
            First::Request(request) => request.plain_key(),
            First::Nothing if rest.needed > Some(MAX_COPIED_BYTES) => {
                let announced = rest.parser.announcement(&input[rest.start..], now)?;
                announced.request.plain_key()
            }
            First::Nothing => None,
        }
    }

    /// Runs the requests in `input` until something must be waited for. Returns the bytes used.
    #[inline]
    pub fn run(
        &mut self,
        cx: &mut Context,
        spare: &mut SpareUploads,
        input: &[u8],
    ) -> (usize, Wait) {
        (self.run_lone_read(cx, input)).unwrap_or_else(|| self.run_all(cx, spare, input))
    }

    #[inline(never)]
    fn run_all(
        &mut self,
        cx: &mut Context,
        spare: &mut SpareUploads,
        input: &[u8],
    ) -> (usize, Wait) {
        let mut used = 0;
        loop {
            if let Some(wait) = self.run_job(cx) {
                return (used, wait);
            }
            if self.incoming.is_some() {
                let (len, wait) = self.run_upload(cx, spare, &input[used..]);
                used += len;
                if let Some(wait) = wait {
                    return (used, wait);
                }
            }
            if used == input.len() {
                return (used, Wait::Input(1));
            }
            if self.requests_left == 0 {
                cx.counters.add(Counter::conn_yields, 1);
                return (used, Wait::Turn);
            }
            if cx.out.len() >= cx.output_limit {
                return (used, Wait::Output);
            }
            let (len, wait) = match (self.is_logged_in(), &self.gate) {
                (true, None) => self.run_batch(cx, &input[used..]),
                (true, Some(_)) => self.run_gated(cx, &input[used..]),
                (false, _) => self.run_before_login(cx, &input[used..]),
            };
            used += len;
            match wait {
                None => {}
                Some(Wait::Input(needed)) if needed > MAX_COPIED_BYTES => {
                    match self.begin_upload(cx, spare, &input[used..]) {
                        Some(header_len) => used += header_len,
                        None => return (used, Wait::Input(needed)),
                    }
                }
                Some(wait) => return (used, wait),
            }
        }
    }

    /// Takes the header at the start of `input` if it announces a large value, and returns its length.
    #[inline(never)]
    fn begin_upload(
        &mut self,
        cx: &mut Context,
        spare: &mut SpareUploads,
        input: &[u8],
    ) -> Option<usize> {
        let announced = self.parser.announcement(input, cx.now);
        let announced = announced.filter(|it| it.value_len > MAX_COPIED_BYTES)?;
        self.incoming = Some(spare.begin(&cx.service.store, &announced, input, cx.now));
        self.requests_left = self.requests_left.saturating_sub(1);
        Some(announced.header_len)
    }

    #[inline(never)]
    fn run_upload(
        &mut self,
        cx: &mut Context,
        spare: &mut SpareUploads,
        input: &[u8],
    ) -> (usize, Option<Wait>) {
        let incoming = self.incoming.as_mut().expect("an upload has begun");
        let (len, wait) = incoming.advance(cx, (self.parser, self.gate.as_deref_mut()), input);
        if let Some(finished) = self.incoming.take_if(|_| wait.is_none()) {
            spare.end(&cx.service.store, finished, cx.now);
            self.count_answered(1);
        }
        (len, wait)
    }

    /// Advances the session's job. Returns what to wait for, or `None` if no job is left.
    #[inline]
    fn run_job(&mut self, cx: &mut Context) -> Option<Wait> {
        let job = self.dispatcher.job.as_mut()?;
        if cx.out.len() >= cx.output_limit {
            return Some(Wait::Output);
        }
        if std::mem::take(&mut self.requests_left) == 0 {
            return Some(Wait::Turn);
        }
        let wait = job.advance(cx);
        self.dispatcher.job.take_if(|_| wait.is_none());
        wait
    }

    /// Serves a plain read that is all of the input. Such a read has no cache misses to overlap, so it
    /// is spared the cost of a batch.
    #[inline(always)]
    fn run_lone_read(&mut self, cx: &mut Context, input: &[u8]) -> Option<(usize, Wait)> {
        let is_free = self.is_logged_in()
            && self.gate.is_none()
            && self.dispatcher.job.is_none()
            && self.incoming.is_none();
        if input.len() > MAX_LONE_READ_BYTES || !is_free || self.requests_left == 0 {
            return None;
        }
        match read::get_alone(cx, self.parser.lone_read(input)?, input) {
            (0, outcome) => Some((0, outcome.wait()?)),
            (_, _) => {
                self.requests_left -= 1;
                self.count_answered(1);
                Some((input.len(), Wait::Input(1)))
            }
        }
    }

    fn run_batch(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Option<Wait>) {
        let store = &cx.service.store;
        let (mut batch, reader) = (
            RequestBatch::new(store, self.requests_left),
            store.reader(cx.now),
        );
        let rest = batch.cut(self.parser, input, cx.now);
        let (mut ran, mut outcome) = (0, Outcome::Done);
        while ran < batch.steps.len()
            && matches!(outcome, Outcome::Done)
            && cx.out.len() < cx.output_limit
        {
            let count;
            (count, outcome) = self.run_steps(cx, &reader, (&batch, &batch.steps[ran..]), input);
            ran += count;
        }
        self.end_batch(cx, (&batch, rest), (ran, outcome), input)
    }

    /// Like [`Self::run_batch`], but every request passes the gate first.
    #[cold]
    #[inline(never)]
    fn run_gated(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Option<Wait>) {
        if (self.gate.as_mut()).is_some_and(|gate| gate.is_waiting(cx.now)) {
            return (0, Some(Wait::Source));
        }
        let Some(mut gate) = self.gate.take().filter(|gate| !gate.is_needless()) else {
            return (0, None);
        };
        let store = &cx.service.store;
        let (mut batch, reader) = (
            RequestBatch::new(store, self.requests_left),
            store.reader(cx.now),
        );
        let rest = batch.cut(self.parser, input, cx.now);
        let (mut ran, mut outcome) = (0, Outcome::Done);
        while ran < batch.steps.len() && outcome == Outcome::Done && cx.out.len() < cx.output_limit
        {
            let mut accesses =
                (batch.steps[ran..].iter()).map(|step| KeyAccess::of_step(&batch, step));
            let access = accesses.next().flatten();
            outcome = gate.pass(cx, access, accesses.flatten(), |cx| {
                self.run_steps(cx, &reader, (&batch, &batch.steps[ran..=ran]), input)
                    .1
            });
            ran += usize::from(outcome.has_run());
        }
        self.gate = Some(gate);
        self.end_batch(cx, (&batch, rest), (ran, outcome), input)
    }

    /// Runs the first of `steps`, and with a plain read or set also those of its kind that follow it.
    /// Returns how many steps have run, and what must happen before the next.
    #[inline(always)]
    fn run_steps<'a>(
        &mut self,
        cx: &mut Context,
        reader: &Reader<'a>,
        (batch, steps): (&RequestBatch, &[BatchEntry<'a>]),
        input: &[u8],
    ) -> (usize, Outcome) {
        match steps[0].work {
            BatchOperation::Read(form) => read::get_run(cx, reader, form, steps, input),
            BatchOperation::Set(_) => write::set_run(cx, batch, steps, input),
            BatchOperation::Request(number) => {
                load_ahead(&steps[1..]);
                let outcome = self
                    .dispatcher
                    .run(cx, batch.request(number), &steps[0].probe);
                (outcome.has_run().into(), outcome)
            }
        }
    }

    /// Moves the parser past the steps that have run, and returns their bytes and what to wait for.
    #[inline(always)]
    fn end_batch(
        &mut self,
        cx: &mut Context,
        (batch, rest): (&RequestBatch, Rest),
        (ran, outcome): (usize, Outcome),
        input: &[u8],
    ) -> (usize, Option<Wait>) {
        self.requests_left -= ran;
        self.count_answered(ran);
        if matches!(outcome, Outcome::Done) && ran == batch.steps.len() {
            self.parser = rest.parser;
            return (rest.start, rest.needed.map(Wait::Input));
        }
        if outcome == Outcome::Blocked(Wait::Disk) {
            flash::read_ahead(cx, batch, ran + 1, input);
        }
        let mut used = 0;
        if ran > 0 {
            (used, self.parser) = batch.position_after(ran);
        }
        (used, self.follow(outcome))
    }

    /// Takes one request, since it may be a login.
    #[cold]
    fn run_before_login(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Option<Wait>) {
        let mut first = First::Nothing;
        let rest = self
            .parser
            .parse(input, MAX_LOGIN_BYTES, cx.now, &mut first);
        self.parser = rest.parser;
        let outcome = match first {
            First::Read(read) => cx.reject(ProtocolError::NOT_LOGGED_IN, &read.reply(input)),
            First::Request(request) => self.dispatcher.run_before_login(cx, &request),
            First::Nothing => return (rest.start, rest.needed.map(Wait::Input)),
        };
        self.requests_left -= 1;
        self.count_answered(1);
        // A length that no value may have is a mistake, and a stranger gets no such upload.
        if self.parser.discarding_bytes()
            > cx.service.store.options().max_value_bytes + "\r\n".len()
        {
            if self.parser.is_binary() {
                return (rest.start, Some(Wait::Closed));
            }
            self.parser = Parser::new(Dialect::Text);
        }
        (rest.start, self.follow(outcome))
    }

    fn follow(&mut self, outcome: Outcome) -> Option<Wait> {
        if outcome == Outcome::SkipKeys {
            self.parser.skip_line();
        } else if outcome == Outcome::Yield {
            self.requests_left = 0;
        }
        outcome.wait()
    }
}
