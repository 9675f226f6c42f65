//! Reads the `-Y` file, which has one `user:password` on each line.
//!
//! A line that could be read in two ways is refused, because a wrong guess would lock clients out.
//! Neither errors nor `Debug` output show a password.

use std::fmt;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::text::{ensure_readable, read_lines};

/// One login. Neither part is empty, and the user has no spaces.
#[derive(Clone, PartialEq, Eq)]
pub struct Credential {
    pub(crate) user: Vec<u8>,
    pub(crate) password: Vec<u8>,
}

impl Credential {
    /// Returns the user and the password.
    pub(crate) fn parts(&self) -> (&[u8], &[u8]) {
        (&self.user, &self.password)
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credential")
            .field("user", &String::from_utf8_lossy(&self.user))
            .finish_non_exhaustive()
    }
}

/// Reads the auth file at `path`. Returns at least one login.
pub(super) fn read(path: &Path) -> Result<Vec<Credential>> {
    let name = path.display();
    let lines = read_lines(path).with_context(|| format!("cannot read the auth file {name}"))?;
    ensure!(
        !lines.is_empty(),
        "the auth file {name} has no user:password line"
    );
    lines
        .iter()
        .map(|line| parse(&line.text).with_context(|| format!("{name}, line {}", line.number)))
        .collect()
}

fn parse(line: &str) -> Result<Credential> {
    ensure_readable(line)?;
    let (user, password) = line.split_once(':').context("expected user:password")?;
    let (user, password) = (user.trim(), password.trim());
    ensure!(!user.is_empty(), "the user is empty");
    ensure!(!password.is_empty(), "the password is empty");
    ensure!(
        !user.contains(char::is_whitespace),
        "the user contains a space, which the login command cannot carry"
    );
    ensure!(
        ![line, user, password].into_iter().any(is_quoted),
        "quotes would be part of the login; remove them"
    );
    ensure!(
        !password
            .split_whitespace()
            .skip(1)
            .any(|word| word.starts_with('#')),
        "a comment would be part of the password; put it on a line of its own"
    );
    Ok(Credential {
        user: user.into(),
        password: password.into(),
    })
}

fn is_quoted(text: &str) -> bool {
    let pairs = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    pairs.into_iter().any(|(open, close)| {
        text.strip_prefix(open)
            .is_some_and(|rest| rest.ends_with(close))
    })
}
