//! One client's requests, from bytes to the family of commands that runs each.

use super::batch::{Batch, Work};
use super::context::{Context, Flow, Stop};
use super::job::Job;
use super::login::{self, MAX_LOGIN_BYTES};
use super::service::Service;
use super::{admin, read, write};
use crate::protocol::{Admin, Dialect, Fault, Operation, Parsed, Parser, Reply, Request};
use crate::stats::Counter;
use crate::store::{Key, Now, Reader};

pub struct Session {
    parser: Parser,
    logged_in: bool,
    /// Whether a command may take several turns.
    allows_jobs: bool,
    job: Option<Box<Job>>,
    requests_left: usize,
}

impl Session {
    pub fn new(service: &Service, dialect: Dialect) -> Self {
        Self {
            parser: Parser::new(dialect),
            logged_in: !service.logins.are_required(),
            allows_jobs: true,
            job: None,
            requests_left: service.rules.requests_per_turn,
        }
    }

    /// Has the session refuse the commands that take several turns, as it must over UDP.
    pub fn refuse_jobs(&mut self) {
        self.allows_jobs = false;
    }

    /// Gives the session a new share of requests.
    #[inline]
    pub fn begin_turn(&mut self, service: &Service) {
        self.requests_left = service.rules.requests_per_turn;
    }

    #[inline]
    pub fn is_logged_in(&self) -> bool {
        self.logged_in
    }

    pub fn is_binary(&self) -> bool {
        self.parser.is_binary()
    }

    /// The key with which `input` would begin if it were run now.
    #[inline]
    pub fn first_key<'a>(&self, input: &'a [u8], now: Now) -> Option<&'a [u8]> {
        let mut parser = self.parser;
        if let Some((read, _)) = parser.cut_read(input, 0) {
            return Some(read.key);
        }
        // With no room for a value, the parser does not wait for it.
        match parser.parse(input, 0, now) {
            Parsed::Request(request, _) => request.plain_key(),
            Parsed::Skipped(_) | Parsed::Incomplete(_) => None,
        }
    }

    /// Runs the requests in `input` until something must be waited for. Returns the bytes used.
    #[inline]
    pub fn run(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Stop) {
        let mut used = 0;
        loop {
            if let Some(stop) = self.run_job(cx) {
                return (used, stop);
            }
            if used == input.len() {
                return (used, Stop::Input(1));
            }
            if self.requests_left == 0 {
                cx.tally.add(Counter::conn_yields, 1);
                return (used, Stop::Turn);
            }
            let (len, stop) = if self.logged_in {
                self.run_batch(cx, &input[used..])
            } else {
                self.run_before_login(cx, &input[used..])
            };
            used += len;
            if let Some(stop) = stop {
                return (used, stop);
            }
        }
    }

    /// Advances the session's job. Returns what to wait for, or `None` if no job is left.
    #[inline]
    fn run_job(&mut self, cx: &mut Context) -> Option<Stop> {
        let job = self.job.as_mut()?;
        if cx.out.len() >= cx.output_limit {
            return Some(Stop::Output);
        }
        if std::mem::take(&mut self.requests_left) == 0 {
            return Some(Stop::Turn);
        }
        let stop = job.advance(cx);
        self.job.take_if(|_| stop.is_none());
        stop
    }

    fn run_batch(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Option<Stop>) {
        if cx.out.len() >= cx.output_limit {
            return (0, Some(Stop::Output));
        }
        let store = &cx.service.store;
        // Room is granted for one request.
        let limit = if cx.granted_bytes > 0 {
            1
        } else {
            self.requests_left
        };
        let (mut batch, mut reader) = (Batch::new(store), Reader::new(store, cx.now));
        let rest = batch.cut(self.parser, input, limit, cx.now);
        let (mut ran, mut flow) = (0, Flow::Next);
        while ran < batch.steps().len() && cx.out.len() < cx.output_limit {
            batch.look_ahead(ran);
            let step = &batch.steps()[ran];
            flow = match &step.work {
                Work::Read(probe, form) => read::get(cx, &mut reader, probe, form, input, step.end),
                Work::Request(number, probe) => {
                    reader.set_marks();
                    self.execute(
                        cx,
                        batch.request(*number),
                        probe.as_ref().map(|it| it.key()),
                    )
                }
            };
            if let Flow::NeedsRoom(_) = flow {
                break;
            }
            if cx.sampler.is_due() {
                sample(cx, &batch, &step.work);
            }
            ran += 1;
            if flow != Flow::Next {
                break;
            }
        }
        reader.set_marks();
        cx.granted_bytes = 0;
        self.requests_left -= ran;
        if flow == Flow::Next && ran == batch.steps().len() {
            self.parser = rest.parser;
            return (rest.start, rest.needed.map(Stop::Input));
        }
        let used;
        (used, self.parser) = batch.position_after(ran).unwrap_or((0, self.parser));
        (used, self.follow(flow))
    }

    /// Takes one request, since it may be a login.
    #[cold]
    fn run_before_login(&mut self, cx: &mut Context, input: &[u8]) -> (usize, Option<Stop>) {
        if cx.out.len() >= cx.output_limit {
            return (0, Some(Stop::Output));
        }
        let (flow, used) = match self.parser.cut_read(input, 0) {
            Some((read, end)) => {
                let reply = read.form.reply(read.key, &input[..end]);
                (cx.reject(Fault::NOT_LOGGED_IN, &reply), end)
            }
            None => match self.parser.parse(input, MAX_LOGIN_BYTES, cx.now) {
                Parsed::Request(request, len) => (self.execute_before_login(cx, &request), len),
                Parsed::Skipped(len) => return (len, None),
                Parsed::Incomplete(len) => return (0, Some(Stop::Input(len))),
            },
        };
        self.requests_left -= 1;
        (used, self.follow(flow))
    }

    fn follow(&mut self, flow: Flow) -> Option<Stop> {
        match flow {
            Flow::Next | Flow::Reparse => {}
            Flow::SkipKeys => self.parser.skip_line(),
            Flow::Yield => self.requests_left = 0,
            Flow::NeedsRoom(len) => return Some(Stop::Room(len)),
            Flow::Close => return Some(Stop::Closed),
        }
        None
    }

    /// `key` is `None` if the request has none, or that has yet to be decoded.
    #[inline(never)]
    fn execute(&mut self, cx: &mut Context, request: &Request, key: Option<Key>) -> Flow {
        let reply = &request.reply;
        match (&request.operation, key) {
            (Operation::Put(put), Some(key)) => write::put(cx, key, put, reply),
            (Operation::Fetch(fetch), Some(key)) => read::fetch(cx, key, fetch, reply),
            (Operation::Delete(delete), Some(key)) => write::delete(cx, key, delete, reply),
            (Operation::Count(change), Some(key)) => write::count(cx, key, change, reply),
            (Operation::Describe, Some(key)) => read::describe(cx, key, request.key),
            (&Operation::Oversized { unconditional }, Some(key)) => {
                write::refuse_oversized(cx, key, unconditional, reply)
            }
            (
                Operation::Put(_)
                | Operation::Fetch(_)
                | Operation::Delete(_)
                | Operation::Count(_)
                | Operation::Describe
                | Operation::Oversized { .. },
                None,
            ) => match request.decoded_key() {
                Some(key) => self.execute(cx, request, Some(cx.service.store.key(&key))),
                None => cx.reject(Fault::BAD_BASE64, reply),
            },
            (Operation::EndOfValues, _) => {
                reply.done(cx.out, "END");
                Flow::Next
            }
            (Operation::Admin(command), _) => self.administer(cx, command, reply),
            (Operation::SaslMechanisms, _) => login::list_mechanisms(cx, reply),
            (Operation::SaslPlain(message), _) => {
                login::sasl(cx, &mut self.logged_in, message, reply)
            }
            (&Operation::Reject(fault), _) => cx.reject(fault, reply),
            (&Operation::Close(fault), _) => quit(cx, fault, reply),
        }
    }

    fn execute_before_login(&mut self, cx: &mut Context, request: &Request) -> Flow {
        match (&request.operation, &request.reply) {
            (Operation::Put(put), reply @ Reply::Line { .. }) if put.is_unconditional() => {
                login::text(cx, &mut self.logged_in, put.value, reply)
            }
            (Operation::SaslMechanisms | Operation::SaslPlain(_) | Operation::Close(_), _)
            // Binary clients ask for the protocol level to learn whether they can log in.
            | (Operation::Admin(Admin::Version), Reply::Binary(_)) => self.execute(cx, request, None),
            (_, reply) => cx.reject(Fault::NOT_LOGGED_IN, reply),
        }
    }

    fn administer(&mut self, cx: &mut Context, command: &Admin, reply: &Reply) -> Flow {
        self.job = admin::run(cx, command, reply, self.allows_jobs).map(Box::new);
        match command {
            Admin::Noop | Admin::Version => Flow::Next,
            _ => Flow::Yield,
        }
    }
}

/// Tells the sampler of hot keys about the step that it has picked.
#[cold]
fn sample(cx: &mut Context, batch: &Batch, work: &Work) {
    let key = match work {
        Work::Read(probe, _) => probe.key().bytes().try_into().ok(),
        Work::Request(number, _) => {
            use Operation::{Count, Delete, Fetch, Put};
            let request = batch.request(*number);
            let uses_item = matches!(request.operation, Fetch(_) | Put(_) | Delete(_) | Count(_));
            request.decoded_key().filter(|_| uses_item)
        }
    };
    cx.sampler.pick(key, cx.now);
}

fn quit(cx: &mut Context, fault: Option<Fault>, reply: &Reply) -> Flow {
    match (fault, reply) {
        (Some(fault), _) => {
            (cx.tally).add(Counter::long_lines, usize::from(fault == Fault::LONG_LINE));
            cx.reject(fault, reply);
        }
        (None, Reply::Binary(_)) => reply.done(cx.out, ""),
        (None, _) => {}
    }
    Flow::Close
}
