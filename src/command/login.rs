//! The two ways to log in: a `set` in the text protocol, and SASL in the binary one.

use std::sync::Arc;

use super::context::{Context, Outcome};
use super::service::Service;
use crate::protocol::{ProtocolError, Reply};
use crate::stats::{ClientAccount, ClientAddress, Counter, Use};

/// Whether a client has logged in, and the account in which its requests are counted.
pub struct ClientIdentity {
    logged_in: bool,
    account: Arc<ClientAccount>,
}

impl ClientIdentity {
    /// Creates an identity. The client starts logged in if the server requires no login.
    pub fn new(service: &Service) -> Self {
        Self {
            logged_in: !service.logins.are_required(),
            account: Arc::default(),
        }
    }

    /// Returns whether the client may use the cache.
    #[inline(always)]
    pub fn is_logged_in(&self) -> bool {
        self.logged_in
    }

    /// Marks the client as logged in, because it logged in to the previous process before an
    /// upgrade.
    pub fn log_in(&mut self) {
        self.logged_in = true;
    }

    /// Returns the account in which the client's requests and bytes are counted.
    #[inline(always)]
    pub fn account(&self) -> &ClientAccount {
        &self.account
    }

    /// Starts to count the client's requests and bytes under `address` and `user`, in the accounts
    /// of the event loop `thread`.
    pub fn open_account(
        &mut self,
        service: &Service,
        thread: usize,
        address: ClientAddress,
        user: Option<&[u8]>,
    ) {
        if let Some(accounts) = &service.analysis.accounts {
            self.account = accounts.open(thread, address, user);
        }
    }

    /// Logs the client in as `user`, or logs it out if `user` is `None`.
    fn change_login(&mut self, cx: &Context, user: Option<&[u8]>) {
        self.logged_in = user.is_some();
        self.open_account(cx.service, cx.thread, self.account.address(), user);
        self.account.add(Use::Logins, 1);
    }
}

/// Answers the binary request for the list of SASL mechanisms.
pub(super) fn list_mechanisms(cx: &mut Context, reply: &Reply) -> Outcome {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    reply.text(cx.out, "", "PLAIN");
    Outcome::Done
}

/// Runs a SASL login in the binary protocol. If there is no `message`, the client is asked to send
/// the message in a further step.
pub(super) fn sasl(
    cx: &mut Context,
    identity: &mut ClientIdentity,
    message: &Option<&[u8]>,
    reply: &Reply,
) -> Outcome {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    let Some(message) = message else {
        identity.change_login(cx, None);
        reply.fail(cx.out, ProtocolError::LOGIN_INCOMPLETE);
        return Outcome::Reparse;
    };
    conclude(cx, identity, cx.service.logins.check_sasl(message), reply)
}

/// Runs a login in the text protocol, which is a `set` whose value is the user and password.
pub(super) fn text(
    cx: &mut Context,
    identity: &mut ClientIdentity,
    value: &[u8],
    reply: &Reply,
) -> Outcome {
    conclude(cx, identity, cx.service.logins.check_text(value), reply)
}

fn conclude(
    cx: &mut Context,
    identity: &mut ClientIdentity,
    verdict: Result<&[u8], ProtocolError>,
    reply: &Reply,
) -> Outcome {
    cx.counters.add(Counter::auth_cmds, 1);
    (cx.counters).add(Counter::auth_errors, usize::from(verdict.is_err()));
    identity.change_login(cx, verdict.ok());
    match (verdict, reply) {
        (Ok(_), Reply::Binary(_)) => reply.text(cx.out, "", "Authenticated"),
        (Ok(_), _) => reply.done(cx.out, "STORED"),
        (Err(error), _) => reply.fail(cx.out, error),
    }
    Outcome::Reparse
}
