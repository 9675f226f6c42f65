//! Runs one client's requests: parses its input into batches, and runs them in order.

use super::batch::{BatchEntry, BatchOperation, RequestBatch, load_ahead};
use super::context::{Context, Outcome};
use super::dispatch::Dispatcher;
use super::gate::{Gate, KeyAccess};
use super::job;
use super::logins::MAX_LOGIN_BYTES;
use super::service::Service;
use super::upload::{Advance, Incoming, SpareUploads};
use super::wait::Wait;
use super::{flash, read, write};
use crate::clock::Now;
use crate::protocol::{Dialect, First, Parser, ParserState, ProtocolError, Rest};
use crate::stats::{ClientAccount, ClientAddress, Counter, Use};
use crate::store::{MAX_COPIED_BYTES, Reader};

/// The longest input that is checked for being a single read. Longer input seldom is one, so it
/// goes straight to a batch.
const MAX_LONE_READ_BYTES: usize = 160;

/// What the new process of an upgrade needs in order to continue a client's session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SessionState {
    pub parser: ParserState,
    /// Whether the client has logged in. This is always false on a server without logins.
    pub has_logged_in: bool,
}

/// The state of one client between requests: its parser, its login, and any unfinished request.
pub struct Session {
    parser: Parser,
    dispatcher: Dispatcher,
    /// The write whose large value is still arriving, if any.
    incoming: Option<Box<Incoming>>,
    advance: Advance,
    /// The gate that requests must pass. It is present only while the cache fills from a source.
    gate: Option<Box<Gate>>,
    /// How many more requests may run in this turn of the event loop.
    requests_left: usize,
    /// The number of requests that have run since the last call of [`Self::take_answered`].
    answered: usize,
}

impl Session {
    /// Creates a session. It starts logged in if the server requires no login.
    pub fn new(service: &Service, dialect: Dialect) -> Self {
        Self {
            parser: Parser::new(dialect),
            dispatcher: Dispatcher::new(service),
            incoming: None,
            advance: Advance::default(),
            gate: service.fill().and_then(Gate::new),
            requests_left: service.network.requests_per_turn,
            answered: 0,
        }
    }

    /// Continues from the state that a session of the previous process has saved.
    pub fn restore(&mut self, state: SessionState) {
        if state.parser != ParserState::Start(Dialect::Either) {
            self.parser = Parser::at(state.parser);
        }
        if state.has_logged_in {
            self.dispatcher.identity.log_in();
        }
    }

    /// Returns the state to pass to the new process. Call [`Self::suspend`] first.
    pub fn state(&self, service: &Service) -> SessionState {
        SessionState {
            parser: self.parser.state(),
            has_logged_in: self.is_logged_in() && service.logins.are_required(),
        }
    }

    /// Returns whether the session has no request that is partly parsed or partly answered.
    pub fn is_between_requests(&self) -> bool {
        let is_at_start = matches!(self.parser.state(), ParserState::Start(_));
        is_at_start && self.dispatcher.job.is_none() && self.incoming.is_none()
    }

    /// Returns whether the session is discarding a refused large value, and has yet to send the
    /// error. The connection cannot move to another process until the error has been sent.
    pub fn owes_refusal(&self) -> bool {
        self.incoming().is_some_and(Incoming::is_refused)
    }

    /// Brings the session to a point from which another process can continue.
    ///
    /// A job such as `flush_prefix` is finished and answered in `out`. An unfinished large write is
    /// turned back into input, which is returned. Returns `None` if the connection cannot move and
    /// must end, as for a dump, a watcher or a replica.
    pub fn suspend(&mut self, service: &Service, out: &mut Vec<u8>, now: Now) -> Option<Vec<u8>> {
        if let Some(job) = self.dispatcher.job.take_if(|job| !job.is_stream()) {
            job.finish(service, out, now);
        }
        (self.dispatcher.job.is_none() && !self.owes_refusal()).then(|| {
            let incoming = self.incoming.take();
            incoming.map_or(Vec::new(), |it| it.unwind(&service.store, now))
        })
    }

    /// Makes the session refuse commands that take several turns, as it must over UDP.
    pub fn refuse_jobs(&mut self) {
        self.dispatcher.refuse_jobs();
    }

    /// Renews the number of requests that the session may run in one turn (`-R`).
    #[inline]
    pub fn begin_turn(&mut self, service: &Service) {
        self.requests_left = service.network.requests_per_turn;
    }

    /// Returns whether the client may use the cache.
    #[inline]
    pub fn is_logged_in(&self) -> bool {
        self.dispatcher.identity.is_logged_in()
    }

    /// Starts to count the client's requests and bytes under `address`, in the accounts of the
    /// event loop `thread`.
    pub fn open_account(&mut self, service: &Service, thread: usize, address: ClientAddress) {
        (self.dispatcher.identity).open_account(service, thread, address, None);
    }

    /// Returns the account in which the client's requests and bytes are counted.
    #[inline(always)]
    pub fn account(&self) -> &ClientAccount {
        self.dispatcher.identity.account()
    }

    /// Returns the number of requests that have run since the last call.
    #[inline(always)]
    pub fn take_answered(&mut self) -> usize {
        std::mem::take(&mut self.answered)
    }

    #[inline(always)]
    fn count_answered(&mut self, requests: usize) {
        self.answered += requests;
        self.account().add(Use::Requests, requests);
    }

    /// Returns whether the client speaks the binary protocol.
    pub fn is_binary(&self) -> bool {
        self.parser.is_binary()
    }

    /// Returns whether the session is streaming to a replica or a watcher. Such a reply never ends,
    /// so no other request will run.
    pub fn is_feeding(&self) -> bool {
        (self.dispatcher.job.as_ref())
            .is_some_and(|job| matches!(job.work, job::JobState::Feed(_) | job::JobState::Watch(_)))
    }

    /// Returns the write whose large value is arriving, if any.
    #[inline]
    pub fn incoming(&self) -> Option<&Incoming> {
        self.incoming.as_deref()
    }

    /// Returns the write whose large value is arriving, if any, for receiving more of the value.
    pub fn incoming_mut(&mut self) -> Option<&mut Incoming> {
        self.incoming.as_deref_mut()
    }

    /// Removes the unfinished large write of a closing connection, so that the caller can free its
    /// memory.
    #[inline]
    pub fn take_incoming(&mut self) -> Option<Box<Incoming>> {
        self.incoming.take()
    }

    /// Returns the key of the first request in `input`, so that the caller can prefetch it. The
    /// request may be a large write whose value has yet to arrive.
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

    /// Runs the requests in `input` until the session has to wait. Returns the number of bytes
    /// used, and what to wait for.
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

    /// Begins an upload if `input` starts with the header of a large write. Returns the length of
    /// that header.
    #[inline(never)]
    fn begin_upload(
        &mut self,
        cx: &mut Context,
        spare: &mut SpareUploads,
        input: &[u8],
    ) -> Option<usize> {
        let announced = self.parser.announcement(input, cx.now);
        let announced = announced.filter(|it| it.value_len > MAX_COPIED_BYTES)?;
        let store = &cx.service.store;
        let incoming = (self.incoming).insert(spare.begin(store, &announced, input, cx.now));
        incoming.take_advance(store, self.advance, cx.now);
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
            self.advance = finished.earned_advance(cx.now);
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

    /// Serves `input` if it is exactly one plain read, and otherwise returns `None`. A single read
    /// has no cache misses to overlap, so it is spared the cost of a batch.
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

    /// Works like [`Self::run_batch`], but every request passes the gate first.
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

    /// Runs the first of `steps`. If that step is a plain read or a plain set, the following steps
    /// of the same kind run too. Returns how many steps have run, and the outcome that decides how
    /// to continue.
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

    /// Moves the parser past the steps that have run. Returns the number of input bytes that they
    /// used, and what to wait for.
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

    /// Runs one request of a client that has not logged in. There is no batch, because the request
    /// may be a login, which changes how the next request is parsed.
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
        // A length above `-I` is taken for a mistake, so that a client without a login cannot make
        // the server read and discard that much data.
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
