//! The flags of a meta command. Every command accepts all the flags, and ignores the ones that do
//! not apply to it.

use super::tokens::Tokens;
use super::words::{Words, signed, unsigned};
use crate::clock::{Expiry, Now};
use crate::protocol::error::ProtocolError;

/// The longest token of the `O` flag.
pub const MAX_OPAQUE_BYTES: usize = 32;

const BAD_TOKEN: ProtocolError =
    ProtocolError::text("CLIENT_ERROR bad token in command line format");

/// A set of ASCII letters.
#[derive(Clone, Copy, Debug, Default)]
pub struct Letters(u64);

impl Letters {
    /// Returns whether `letter` is in the set.
    #[inline]
    pub fn has(self, letter: u8) -> bool {
        self.0 & Self::bit(letter) != 0
    }

    /// Adds a flag to the set.
    #[inline(always)]
    pub fn add(&mut self, letter: u8) {
        self.0 |= Self::bit(letter);
    }

    #[inline]
    fn bit(letter: u8) -> u64 {
        1 << (letter % 64)
    }
}

/// The flags of a meta request, with their arguments.
#[derive(Default)]
pub struct Flags {
    pub present: Letters,
    pub tokens: Tokens,
    /// The flags that come before `T`.
    pub before_ttl: Letters,
    pub ttl: Option<Expiry>,
    pub vivify: Option<Expiry>,
    pub recache_seconds: Option<u64>,
    pub compare_cas: Option<u64>,
    pub new_cas: Option<u64>,
    pub client_flags: u32,
    pub mode: Option<u8>,
    pub delta: Option<u64>,
    pub initial: u64,
}

impl Flags {
    /// Parses the flags, which are the rest of a request's line.
    #[inline]
    pub fn parse(mut words: Words, now: Now) -> Result<Self, ProtocolError> {
        let mut flags = Self::default();
        while let Some((letter, token)) = words.flag() {
            if !letter.is_ascii_alphabetic() {
                return Err(ProtocolError::BAD_FORMAT);
            }
            if flags.present.has(letter) {
                return Err(ProtocolError::text("CLIENT_ERROR duplicate flag"));
            }
            let number = || unsigned::<u64>(token).ok_or(BAD_TOKEN);
            let expiry = || {
                signed(token)
                    .map(|it| Expiry::from_exptime(it, now))
                    .ok_or(BAD_TOKEN)
            };
            match letter {
                b'b' | b'c' | b'f' | b'h' | b'k' | b'l' | b'q' | b's' | b't' | b'u' | b'v'
                | b'x' => {}
                // `P` and `L` are hints for proxies, and are ignored here.
                b'I' | b'P' | b'L' => {}
                b'O' if token.len() <= MAX_OPAQUE_BYTES => {}
                b'O' => return Err(ProtocolError::text("CLIENT_ERROR opaque token too long")),
                b'T' => (flags.ttl, flags.before_ttl) = (Some(expiry()?), flags.present),
                b'N' => flags.vivify = Some(expiry()?),
                b'R' => flags.recache_seconds = Some(number()?),
                b'C' => flags.compare_cas = Some(number()?),
                // Zero means "no CAS value" in the binary protocol, so `E0` is ignored and the
                // store chooses the value.
                b'E' => flags.new_cas = Some(number()?).filter(|&cas| cas != 0),
                b'D' => flags.delta = Some(number()?),
                b'J' => flags.initial = number()?,
                b'F' => flags.client_flags = unsigned(token).ok_or(ProtocolError::BAD_FORMAT)?,
                b'M' => flags.mode = Some(*token.first().ok_or(BAD_TOKEN)?),
                _ => return Err(ProtocolError::text("CLIENT_ERROR invalid flag")),
            }
            flags.present.add(letter);
            flags.tokens.push(letter);
        }
        Ok(flags)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_chosen_cas_value_of_zero_leaves_the_choice_to_the_store() {
        let chosen = |line| Flags::parse(Words(line), Now::new(0, 0)).map(|flags| flags.new_cas);
        assert_eq!(chosen(b"E0"), Ok(None));
        assert_eq!(chosen(b"E7"), Ok(Some(7)));
    }
}
