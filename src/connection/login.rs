//! The logins of `-Y`, and the two ways to present one.

use subtle::{Choice, ConstantTimeEq};

use crate::protocol::Fault;

/// The longest value that is buffered before a login.
pub const MAX_LOGIN_BYTES: usize = 1024;

/// Users and their passwords. With none, no login is needed.
#[derive(Default)]
pub struct Logins(Vec<Padded>);

/// A login at a fixed length, so that comparing it shows nothing of the real one.
type Padded = Vec<u8>;

fn pad(user: &[u8], password: &[u8]) -> Padded {
    let lengths = [user.len(), password.len()].map(usize::to_le_bytes);
    let mut padded = [lengths.as_flattened(), user, password].concat();
    padded.resize(padded.len().max(2 * MAX_LOGIN_BYTES), 0);
    padded
}

impl Logins {
    pub fn new<'a>(logins: impl IntoIterator<Item = (&'a [u8], &'a [u8])>) -> Self {
        Self(
            logins
                .into_iter()
                .map(|(user, password)| pad(user, password))
                .collect(),
        )
    }

    pub fn are_required(&self) -> bool {
        !self.0.is_empty()
    }

    /// Takes the same time whichever login matches, and however nearly.
    pub fn accepts(&self, user: &[u8], password: &[u8]) -> bool {
        let offered = pad(user, password);
        let matches = self.0.iter().map(|known| known.ct_eq(&offered));
        matches.fold(Choice::from(0), |any, one| any | one).into()
    }

    /// Checks the value of a text login: `user password`.
    pub(super) fn check_text(&self, value: &[u8]) -> Result<(), Fault> {
        let space = value
            .iter()
            .position(|&byte| byte == b' ')
            .ok_or(Fault::BAD_LOGIN_FORMAT)?;
        self.check(&value[..space], &value[space + 1..])
    }

    /// Checks a SASL PLAIN message: an identity to act as, which is ignored, the user and the password.
    pub(super) fn check_sasl(&self, message: &[u8]) -> Result<(), Fault> {
        let mut parts = message.splitn(3, |&byte| byte == 0).skip(1);
        let (user, password) = parts
            .next()
            .zip(parts.next())
            .ok_or(Fault::BAD_LOGIN_FORMAT)?;
        self.check(user, password)
    }

    fn check(&self, user: &[u8], password: &[u8]) -> Result<(), Fault> {
        self.accepts(user, password)
            .then_some(())
            .ok_or(Fault::BAD_LOGIN)
    }
}
