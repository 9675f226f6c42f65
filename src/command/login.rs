//! The two ways to log in: a `set` in the text protocol, and SASL in the binary one.

use super::context::{Context, Outcome};
use crate::protocol::{ProtocolError, Reply};
use crate::stats::Counter;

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
    logged_in: &mut bool,
    message: &Option<&[u8]>,
    reply: &Reply,
) -> Outcome {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    let Some(message) = message else {
        *logged_in = false;
        reply.fail(cx.out, ProtocolError::LOGIN_INCOMPLETE);
        return Outcome::Reparse;
    };
    conclude(cx, logged_in, cx.service.logins.check_sasl(message), reply)
}

/// A `set` before the login, whose value is taken for one.
pub(super) fn text(cx: &mut Context, logged_in: &mut bool, value: &[u8], reply: &Reply) -> Outcome {
    conclude(cx, logged_in, cx.service.logins.check_text(value), reply)
}

fn conclude(
    cx: &mut Context,
    logged_in: &mut bool,
    verdict: Result<(), ProtocolError>,
    reply: &Reply,
) -> Outcome {
    cx.counters.add(Counter::auth_cmds, 1);
    (cx.counters).add(Counter::auth_errors, usize::from(verdict.is_err()));
    *logged_in = verdict.is_ok();
    match (verdict, reply) {
        (Ok(()), Reply::Binary(_)) => reply.text(cx.out, "", "Authenticated"),
        (Ok(()), _) => reply.done(cx.out, "STORED"),
        (Err(error), _) => reply.fail(cx.out, error),
    }
    Outcome::Reparse
}
