//! The users and passwords of `-Y` and `-S`, and the check of a login against them.

use std::sync::{Arc, RwLock};

use subtle::{Choice, ConstantTimeEq};

use crate::protocol::ProtocolError;
use crate::sync::NO_PANIC;

/// The longest value that the server buffers for a client that has not logged in, in bytes.
pub const MAX_LOGIN_BYTES: usize = 1024;

/// The known users and their passwords. If there are none, clients need no login.
#[derive(Default)]
pub struct Logins {
    required: bool,
    known: RwLock<Arc<[PaddedLogin]>>,
}

/// A user and password padded to a fixed length, so that the time of a comparison does not reveal
/// their real length.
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
    /// Creates the list from pairs of a user and a password.
    pub fn new<'a>(logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        let known = pad_all(logins);
        Self {
            required: !known.is_empty(),
            known: RwLock::new(known),
        }
    }

    /// Replaces the list for future logins. This does not change whether a login is required.
    pub fn replace<'a>(&self, logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) {
        let known = pad_all(logins);
        *self.known.write().expect(NO_PANIC) = known;
    }

    /// Returns whether clients must log in.
    pub fn are_required(&self) -> bool {
        self.required
    }

    /// Returns whether the user and password are known. The check takes the same time whichever
    /// login matches, and however close a wrong one is.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = pad(user, password);
        let known = Arc::clone(&self.known.read().expect(NO_PANIC));
        let matches = known.iter().map(|known| known.ct_eq(&offered));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }

    /// Checks the value of a text login, which is `user password`. Returns the user.
    pub(super) fn check_text<'a>(&self, value: &'a [u8]) -> Result<&'a [u8], ProtocolError> {
        let space = value
            .iter()
            .position(|&byte| byte == b' ')
            .ok_or(ProtocolError::BAD_LOGIN_FORMAT)?;
        self.check(&value[..space], &value[space + 1..])
    }

    /// Checks a SASL PLAIN message, which has an identity to act as, a user and a password. Returns
    /// the name that the client is logged in as.
    ///
    /// No user may act as another, so the identity must be empty, or the same user with or without
    /// its realm.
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
