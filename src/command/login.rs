//! The logins of `-Y`, and the two ways to present one.

use std::sync::{Arc, RwLock};

use subtle::{Choice, ConstantTimeEq};

use super::context::{Context, Flow};
use crate::protocol::{ProtocolError, Reply};
use crate::stats::Counter;

/// The longest value that is buffered before a login.
pub const MAX_LOGIN_BYTES: usize = 1024;

/// Users and their passwords. With none, no login is needed.
#[derive(Default)]
pub struct Logins {
    required: bool,
    known: RwLock<Arc<[Padded]>>,
}

/// A login at a fixed length, so that comparing it shows nothing of the real one.
type Padded = Vec<u8>;

fn pad(user: &[u8], password: &[u8]) -> Padded {
    let lengths = [user.len(), password.len()].map(usize::to_le_bytes);
    let mut padded = [lengths.as_flattened(), user, password].concat();
    padded.resize(padded.len().max(2 * MAX_LOGIN_BYTES), 0);
    padded
}

fn pad_all<'a>(logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Arc<[Padded]> {
    let logins = logins.into_iter();
    logins.map(|(user, password)| pad(user, password)).collect()
}

impl Logins {
    /// From pairs of a user and a password.
    pub fn new<'a>(logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let known = pad_all(logins);
        Self {
            required: !known.is_empty(),
            known: RwLock::new(known),
        }
    }

    /// For logins from now on. Whether one is required does not change.
    pub fn replace<'a>(&self, logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) {
        let known = pad_all(logins);
        *self.known.write().expect("a panic ends the process") = known;
    }

    /// Whether a client must log in.
    pub fn are_required(&self) -> bool {
        self.required
    }

    /// Takes the same time whichever login matches, and however nearly.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = pad(user, password);
        let known = Arc::clone(&self.known.read().expect("a panic ends the process"));
        let matches = known.iter().map(|known| known.ct_eq(&offered));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }

    /// Checks the value of a text login: `user password`.
    fn check_text(&self, value: &[u8]) -> Result<(), ProtocolError> {
        let space = value
            .iter()
            .position(|&byte| byte == b' ')
            .ok_or(ProtocolError::BAD_LOGIN_FORMAT)?;
        self.check(&value[..space], &value[space + 1..])
    }

    /// Checks a SASL PLAIN message: an identity to act as, which is ignored, the user and the password.
    fn check_sasl(&self, message: &[u8]) -> Result<(), ProtocolError> {
        let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
        let (user, password) = parts
            .next()
            .zip(parts.next())
            .ok_or(ProtocolError::BAD_LOGIN_FORMAT)?;
        self.check(user, password)
    }

    fn check(&self, user: &[u8], password: &[u8]) -> Result<(), ProtocolError> {
        self.accepts(user, password)
            .then_some(())
            .ok_or(ProtocolError::BAD_LOGIN)
    }
}

/// The binary protocol's list of SASL mechanisms.
pub(super) fn list_mechanisms(cx: &mut Context, reply: &Reply) -> Flow {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    reply.text(cx.out, "", "PLAIN");
    Flow::Next
}

/// A login in the binary protocol.
pub(super) fn sasl(cx: &mut Context, logged_in: &mut bool, message: &[u8], reply: &Reply) -> Flow {
    if !cx.service.logins.are_required() {
        return cx.reject(ProtocolError::UNKNOWN, reply);
    }
    conclude(cx, logged_in, cx.service.logins.check_sasl(message), reply)
}

/// A `set` before the login, whose value is taken for one.
pub(super) fn text(cx: &mut Context, logged_in: &mut bool, value: &[u8], reply: &Reply) -> Flow {
    conclude(cx, logged_in, cx.service.logins.check_text(value), reply)
}

fn conclude(
    cx: &mut Context,
    logged_in: &mut bool,
    verdict: Result<(), ProtocolError>,
    reply: &Reply,
) -> Flow {
    cx.counters.add(Counter::auth_cmds, 1);
    (cx.counters).add(Counter::auth_errors, usize::from(verdict.is_err()));
    *logged_in = verdict.is_ok();
    match (verdict, reply) {
        (Ok(()), Reply::Binary(_)) => reply.text(cx.out, "", "Authenticated"),
        (Ok(()), _) => reply.done(cx.out, "STORED"),
        (Err(error), _) => reply.fail(cx.out, error),
    }
    Flow::Reparse
}
