//! The two ways to log in: a `set` in the text protocol, and SASL in the binary one.

use std::sync::Arc;

use super::context::{Context, Outcome};
use super::service::Service;
use crate::protocol::{ProtocolError, Reply};
use crate::stats::{ClientAccount, ClientAddress, Counter, Use};

/// Who a client is: whether it has logged in, and the account that its requests count for.
pub struct ClientIdentity {
    logged_in: bool,
    account: Arc<ClientAccount>,
}

impl ClientIdentity {
    /// Logged in already, if the server has no logins.
    pub fn new(service: &Service) -> Self {
        Self {
            logged_in: !service.logins.are_required(),
            account: Arc::default(),
        }
    }

    /// Whether the client may use the cache.
    #[inline(always)]
    pub fn is_logged_in(&self) -> bool {
        self.logged_in
    }

    /// For a client that has logged in to an earlier process.
    pub fn log_in(&mut self) {
        self.logged_in = true;
    }

    /// Where the client's requests and bytes are counted.
    #[inline(always)]
    pub fn account(&self) -> &ClientAccount {
        &self.account
    }

    /// From now on the client counts for this address and login on the loop `thread`.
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

    /// `user` is `None` if the client is not logged in any longer.
    fn change_login(&mut self, cx: &Context, user: Option<&[u8]>) {
        self.logged_in = user.is_some();
        self.open_account(cx.service, cx.thread, self.account.address(), user);
        self.account.add(Use::Logins, 1);
    }
}

/// The binary protocol's list of SASL mechanisms.
pub(super) fn list_mechanisms(cx: &mut Context, reply: &Reply) -> Outcome {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    reply.text(cx.out, "", "PLAIN");
    Outcome::Done
}

/// A login in the binary protocol. Without a `message`, the client is asked to send it in a next step.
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

/// A `set` before the login, whose value is taken for one.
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
