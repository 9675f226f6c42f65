//! The users and passwords of `-Y`.

use std::sync::{Arc, RwLock};

use subtle::{Choice, ConstantTimeEq};

use crate::protocol::ProtocolError;
use crate::sync::NO_PANIC;

/// The longest value that is buffered before a login.
pub const MAX_LOGIN_BYTES: usize = 1024;

/// Users and their passwords. With none, no login is needed.
#[derive(Default)]
pub struct Logins {
    required: bool,
    known: RwLock<Arc<[PaddedLogin]>>,
}

/// A login at a fixed length, so that comparing it shows nothing of the real one.
type PaddedLogin = Vec<u8>;

fn pad(user: &[u8], password: &[u8]) -> PaddedLogin {
    let lengths = [user.len(), password.len()].map(usize::to_le_bytes);
    let mut padded = [lengths.as_flattened(), user, password].concat();
    padded.resize(padded.len().max(2 * MAX_LOGIN_BYTES), 0);
    padded
}

fn pad_all<'a>(logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Arc<[PaddedLogin]> {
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
        *self.known.write().expect(NO_PANIC) = known;
    }

    /// Whether a client must log in.
    pub fn are_required(&self) -> bool {
        self.required
    }

    /// Takes the same time whichever login matches, and however nearly.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = pad(user, password);
        let known = Arc::clone(&self.known.read().expect(NO_PANIC));
        let matches = known.iter().map(|known| known.ct_eq(&offered));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }

    /// Checks the value of a text login: `user password`. Like the next, it returns the user.
    pub(super) fn check_text<'a>(&self, value: &'a [u8]) -> Result<&'a [u8], ProtocolError> {
        let space = value
            .iter()
            .position(|&byte| byte == b' ')
            .ok_or(ProtocolError::BAD_LOGIN_FORMAT)?;
        self.check(&value[..space], &value[space + 1..])
    }

    /// Checks a SASL PLAIN message: an identity to act as, the user and the password. Nobody may act as
    /// another, so the identity is empty, or the same login with or without its realm.
    pub(super) fn check_sasl<'a>(&self, message: &'a [u8]) -> Result<&'a [u8], ProtocolError> {
        let mut parts = message.splitn(3, |&byte| byte == 0);
        let (Some(identity), Some(user), Some(password)) =
            (parts.next(), parts.next(), parts.next())
        else {
            return Err(ProtocolError::BAD_LOGIN_FORMAT);
        };
        let identity = if identity.is_empty() { user } else { identity };
        let name_of = |login: &'_ [u8]| login.split(|&byte| byte == b'@').next().map(Vec::from);
        if name_of(identity) != name_of(user) {
            return Err(ProtocolError::BAD_LOGIN);
        }
        self.check(user, password)
            .and(self.check(identity, password))
    }

    fn check<'a>(&self, user: &'a [u8], password: &[u8]) -> Result<&'a [u8], ProtocolError> {
        self.accepts(user, password)
            .then_some(user)
            .ok_or(ProtocolError::BAD_LOGIN)
    }
}
