//! Passes each request, other than a plain read or a plain set, to the module that runs it.

use super::context::{Context, Outcome};
use super::job::Job;
use super::login::ClientIdentity;
use super::service::Service;
use super::wait::Wait;
use super::{admin, login, read, write};
use crate::protocol::{
    AdminCommand, Operation, ProtocolError, Question, Reply, Request, StatsGroup,
};
use crate::stats::Counter;
use crate::store::{Key, Probe};

/// Runs one client's general requests, and keeps the state that outlasts a request: the login and
/// the current job.
pub struct Dispatcher {
    pub(super) identity: ClientIdentity,
    /// Whether a command may take several turns.
    allows_jobs: bool,
    /// The command that is under way over several turns. The session advances the job, and runs no
    /// other request until the job has ended.
    pub(super) job: Option<Box<Job>>,
}

impl Dispatcher {
    /// Creates a dispatcher. The client starts logged in if the server requires no login.
    pub fn new(service: &Service) -> Self {
        Self {
            identity: ClientIdentity::new(service),
            allows_jobs: true,
            job: None,
        }
    }

    /// Refuses the commands that take several turns from now on.
    pub fn refuse_jobs(&mut self) {
        self.allows_jobs = false;
    }

    /// Runs a request of a batch, for a client that has logged in. `probe` holds the request's
    /// hashed key, unless the request has no key or the key is in base64.
    #[inline(never)]
    pub fn run(&mut self, cx: &mut Context, request: &Request, probe: &Probe) -> Outcome {
        let outcome = match (&request.operation, request.plain_key()) {
            (Operation::Put(put), Some(_)) => write::put(cx, probe, put, &request.reply),
            (_, key) => self.execute(cx, request, key.map(|_| probe.key())),
        };
        if outcome.has_run() && cx.sampler.is_due() {
            pick(cx, request);
        }
        outcome
    }

    /// Runs a request. `key` is `None` if the request has no key, or if the key has yet to be
    /// decoded from base64.
    #[inline(never)]
    fn execute(&mut self, cx: &mut Context, request: &Request, key: Option<Key>) -> Outcome {
        let reply = &request.reply;
        match (&request.operation, key) {
            (Operation::Put(put), Some(key)) => {
                write::put(cx, &cx.service.store.probe(key), put, reply)
            }
            (Operation::Fetch(fetch), Some(key)) => read::fetch(cx, key, fetch, reply),
            (Operation::Delete(delete), Some(key)) => write::delete(cx, key, delete, reply),
            (Operation::Arithmetic(change), Some(key)) => write::arithmetic(cx, key, change, reply),
            (Operation::Describe, Some(key)) => read::describe(cx, key, request.key),
            (Operation::Oversized(put), Some(key)) => write::refuse_oversized(cx, key, put, reply),
            (
                Operation::Put(_)
                | Operation::Fetch(_)
                | Operation::Delete(_)
                | Operation::Arithmetic(_)
                | Operation::Describe
                | Operation::Oversized(_),
                None,
            ) => match request.decoded_key() {
                Some(key) => self.execute(cx, request, Some(cx.service.store.key(&key))),
                None => cx.reject(ProtocolError::BAD_BASE64, reply),
            },
            (Operation::EndOfValues, _) => {
                reply.done(cx.out, "END");
                Outcome::Done
            }
            (Operation::Admin(command), _) => self.administer(cx, command, reply),
            (Operation::SaslMechanisms, _) => login::list_mechanisms(cx, reply),
            (Operation::SaslPlain(message), _) => {
                login::sasl(cx, &mut self.identity, message, reply)
            }
            (&Operation::Reject(error), _) => cx.reject(error, reply),
            (&Operation::Close(error), _) => quit(cx, error, reply),
        }
    }

    /// Runs a request of a client that has not logged in. Only logins and the few commands that
    /// need no login are allowed.
    pub fn run_before_login(&mut self, cx: &mut Context, request: &Request) -> Outcome {
        match (&request.operation, &request.reply) {
            (Operation::Put(put), reply @ Reply::Line { .. }) if put.is_unconditional() => {
                login::text(cx, &mut self.identity, put.value, reply)
            }
            (Operation::SaslMechanisms | Operation::SaslPlain(_) | Operation::Close(_), _)
            // Binary clients ask for the version to learn whether the server supports logins.
            | (Operation::Admin(AdminCommand::Version), Reply::Binary(_)) => self.execute(cx, request, None),
            (_, reply) => cx.reject(ProtocolError::NOT_LOGGED_IN, reply),
        }
    }

    fn administer(&mut self, cx: &mut Context, command: &AdminCommand, reply: &Reply) -> Outcome {
        if let AdminCommand::Stats(StatsGroup::Answer(Question::Sizing)) = command {
            let compressibility = &cx.service.analysis.compressibility;
            compressibility.order(cx.now);
            // A request over UDP cannot wait, and is answered with the previous estimate.
            if self.allows_jobs && compressibility.is_worth_awaiting(cx.now) {
                return Outcome::Blocked(Wait::Job);
            }
        }
        self.job = admin::run(cx, command, reply, self.allows_jobs).map(Box::new);
        // Clients send no-ops and `version` between their other requests, and both are cheap, so
        // they do not end the turn.
        match matches!(command, AdminCommand::Noop | AdminCommand::Version) {
            true => Outcome::Done,
            false => Outcome::Yield,
        }
    }
}

/// Records a sampled request for `stats hotkeys`, and a sampled read also for `stats prefixes`.
#[cold]
fn pick(cx: &mut Context, request: &Request) {
    use Operation::{Arithmetic, Delete, Fetch, Put};
    let uses_item = matches!(
        request.operation,
        Fetch(_) | Put(_) | Delete(_) | Arithmetic(_)
    );
    let key = request.decoded_key().filter(|_| uses_item);
    if let (Fetch(_), Some(key)) = (&request.operation, &key) {
        cx.report_read(key);
    }
    cx.sampler.pick(key, cx.now);
}

fn quit(cx: &mut Context, error: Option<ProtocolError>, reply: &Reply) -> Outcome {
    match (error, reply) {
        (Some(error), _) => {
            (cx.counters).add(
                Counter::long_lines,
                usize::from(error == ProtocolError::LONG_LINE),
            );
            cx.reject(error, reply);
        }
        (None, Reply::Binary(_)) => reply.done(cx.out, ""),
        (None, _) => {}
    }
    Outcome::Close
}
