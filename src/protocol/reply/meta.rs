//! The answer to a meta command: a code, then a token for each flag that asks for one, in order.

use super::numbers::push_number;
use crate::append::Appender;
use crate::clock::{Expiry, Now};
use crate::protocol::error::Unmet;
use crate::protocol::syntax::flags::Letters;
use crate::protocol::syntax::tokens::{ReturnFlag, Tokens};
use crate::protocol::syntax::words::{Words, signed, unsigned};
use crate::store::{ArithmeticResult, Fetched, Hit, Lease, Stored};

/// An upper bound on the length of a reply's line. No flag may come twice, so a line has at most a
/// base64 key of 336 bytes, an opaque token of 32, seven numbers of 20 digits, and the letters and
/// spaces between them.
pub const MAX_LINE_BYTES: usize = 640;

/// The parts of a meta request that are needed to write its reply.
#[derive(Clone, Copy, Debug)]
pub struct MetaReply<'a> {
    /// The key as the client wrote it.
    key: &'a [u8],
    flags: Words<'a>,
    present: Letters,
    tokens: Tokens,
}

impl<'a> MetaReply<'a> {
    /// Creates the reply from the request's key and flags.
    #[inline]
    pub fn new(key: &'a [u8], words: Words<'a>, present: Letters, tokens: Tokens) -> Self {
        Self {
            key,
            flags: words,
            present,
            tokens,
        }
    }

    /// Returns whether the request has the flag `letter`.
    #[inline]
    pub fn has(&self, letter: u8) -> bool {
        self.present.has(letter)
    }

    /// Returns the argument of the flag `letter`, which is the rest of the flag's word.
    #[inline(always)]
    fn argument(&self, letter: u8) -> Option<&'a [u8]> {
        argument(self.flags, letter)
    }

    /// Returns the argument of the flag `letter` as an expiry.
    #[inline(always)]
    fn expiry(&self, letter: u8, now: Now) -> Option<Expiry> {
        Some(Expiry::from_exptime(signed(self.argument(letter)?)?, now))
    }

    /// Writes the reply's tokens in the order of their flags. The key and the opaque token are
    /// written here, and `report` is called for each token that describes the item.
    #[inline(always)]
    fn write_tokens(&self, out: &mut Appender, mut report: impl FnMut(&mut Appender, ReturnFlag)) {
        for token in self.tokens {
            match token {
                ReturnFlag::Opaque => {
                    out.push(b" O");
                    out.push(self.argument(b'O').unwrap_or_default());
                }
                ReturnFlag::Key => {
                    out.push(b" k");
                    out.push(self.key);
                    if self.has(b'b') {
                        out.push(b" b");
                    }
                }
                ReturnFlag::Cas
                | ReturnFlag::ClientFlags
                | ReturnFlag::Size
                | ReturnFlag::SecondsLeft
                | ReturnFlag::Fetched
                | ReturnFlag::IdleSeconds
                | ReturnFlag::Touch
                | ReturnFlag::Vivify => report(out, token),
            }
        }
    }

    /// Writes a reply that has no value, unless the `q` flag suppresses it. `report` writes the
    /// tokens about the item, which here are at most `c` and `s`.
    #[inline]
    fn write_line(
        &self,
        out: &mut Vec<u8>,
        code: &[u8; 2],
        report: impl FnMut(&mut Appender, ReturnFlag),
    ) {
        if !(self.has(b'q') && matches!(code, b"HD" | b"EN")) {
            let mut line = Appender::new(out, MAX_LINE_BYTES);
            line.push(code);
            self.write_tokens(&mut line, report);
            line.push(b"\r\n");
            line.finish();
        }
    }

    /// Returns whether the reply includes the value. It does if the client asked with `v`, unless
    /// the `C` flag says that the client already has the version with this CAS value.
    #[inline(always)]
    pub fn sends_value(&self, cas: u64) -> bool {
        let unchanged = self.has(b'C') && self.argument(b'C').and_then(unsigned) == Some(cas);
        self.has(b'v') && !unchanged
    }

    /// Answers an `mg` that hit.
    pub fn fetched(&self, out: &mut Vec<u8>, hit: &Hit, fetched: &Fetched, now: Now) {
        let marks: &[u8] = match (fetched.lease, hit.attributes().stale) {
            (Lease::None, false) => b"",
            (Lease::None, true) => b" X",
            (Lease::HeldByOther, false) => b" Z",
            (Lease::HeldByOther, true) => b" Z X",
            (Lease::Granted, false) => b" W",
            (Lease::Granted, true) => b" X W",
        };
        let with_value = self.sends_value(hit.cas());
        let mut reply = hit.begin_reply(out, MAX_LINE_BYTES);
        write_code(&mut reply, with_value.then(|| hit.value_len()));
        // Flags act in order, so `t` reports the expiry that an earlier `T` or `N` has set.
        let mut expiry = None;
        self.write_tokens(&mut reply, |out, token| match token {
            ReturnFlag::Cas => push_number(out, b" c", hit.cas()),
            ReturnFlag::ClientFlags => push_number(out, b" f", hit.flags()),
            ReturnFlag::Fetched => push_number(out, b" h", hit.fetched()),
            ReturnFlag::IdleSeconds => push_number(out, b" l", hit.idle_seconds(now)),
            ReturnFlag::Size => push_number(out, b" s", hit.value_len() as u64),
            ReturnFlag::SecondsLeft => {
                write_seconds_left(out, expiry.unwrap_or_else(|| hit.expiry()), now)
            }
            ReturnFlag::Touch => expiry = self.expiry(b'T', now),
            ReturnFlag::Vivify if fetched.vivified => expiry = self.expiry(b'N', now),
            ReturnFlag::Vivify | ReturnFlag::Key | ReturnFlag::Opaque => {}
        });
        reply.push(marks);
        reply.push(b"\r\n");
        if with_value {
            hit.finish_reply(reply, b"\r\n", 2);
        } else {
            reply.finish();
        }
    }

    /// Answers an `mg` that missed.
    pub fn missed(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"EN", |_, _| {});
    }

    /// Answers an `ms` of `len` bytes.
    pub fn stored(&self, out: &mut Vec<u8>, len: usize, outcome: Result<Stored, Unmet>) {
        let (cas, len) = outcome.map_or((0, len), |stored| (stored.cas, stored.value_len));
        self.write_line(
            out,
            outcome.map_or_else(code_of, |_| b"HD"),
            |out, token| match token {
                ReturnFlag::Cas => push_number(out, b" c", cas),
                ReturnFlag::Size => push_number(out, b" s", len as u64),
                ReturnFlag::ClientFlags
                | ReturnFlag::Key
                | ReturnFlag::Opaque
                | ReturnFlag::SecondsLeft
                | ReturnFlag::Fetched
                | ReturnFlag::IdleSeconds
                | ReturnFlag::Touch
                | ReturnFlag::Vivify => {}
            },
        );
    }

    /// Answers an `md` that succeeded.
    pub fn deleted(&self, out: &mut Vec<u8>) {
        self.write_line(out, b"HD", |_, _| {});
    }

    /// Answers a write whose condition did not hold.
    pub fn refused(&self, out: &mut Vec<u8>, unmet: Unmet) {
        self.write_line(out, code_of(unmet), |_, _| {});
    }

    /// Answers an `ma` that succeeded.
    pub fn calculated(&self, out: &mut Vec<u8>, counted: ArithmeticResult, now: Now) {
        if self.has(b'q') {
            return;
        }
        let mut digits = itoa::Buffer::new();
        let value = self
            .has(b'v')
            .then(|| digits.format(counted.number).as_bytes());
        let mut reply = Appender::new(out, MAX_LINE_BYTES);
        write_code(&mut reply, value.map(<[u8]>::len));
        let mut expiry = counted.old_expiry;
        self.write_tokens(&mut reply, |out, token| match token {
            ReturnFlag::Cas => push_number(out, b" c", counted.stored.cas),
            ReturnFlag::SecondsLeft => {
                write_seconds_left(out, expiry.unwrap_or(Expiry::NEVER), now)
            }
            ReturnFlag::Touch => expiry = self.expiry(b'T', now),
            ReturnFlag::Vivify if counted.old_expiry.is_none() => expiry = self.expiry(b'N', now),
            ReturnFlag::ClientFlags
            | ReturnFlag::Key
            | ReturnFlag::Opaque
            | ReturnFlag::Size
            | ReturnFlag::Fetched
            | ReturnFlag::IdleSeconds
            | ReturnFlag::Vivify => {}
        });
        reply.push(b"\r\n");
        if let Some(value) = value {
            reply.push(value);
            reply.push(b"\r\n");
        }
        reply.finish();
    }
}

/// Writes `VA <length>` if a value follows, and otherwise `HD`.
#[inline(always)]
pub fn write_code(out: &mut Appender, value_len: Option<usize>) {
    match value_len {
        Some(len) => push_number(out, b"VA ", len as u64),
        None => out.push(b"HD"),
    }
}

fn code_of(unmet: Unmet) -> &'static [u8; 2] {
    match unmet {
        Unmet::NotStored => b"NS",
        Unmet::Exists => b"EX",
        Unmet::NotFound => b"NF",
    }
}

#[inline(never)]
fn argument(mut flags: Words<'_>, letter: u8) -> Option<&[u8]> {
    std::iter::from_fn(|| flags.flag())
        .find_map(|(it, argument)| (it == letter).then_some(argument))
}

/// Writes the token of the `t` flag: the seconds left to live, or -1 for no expiry.
#[inline(always)]
pub fn write_seconds_left(out: &mut Appender, expiry: Expiry, now: Now) {
    match expiry.remaining_seconds(now) {
        Some(seconds) => push_number(out, b" t", seconds),
        None => out.push(b" t-1"),
    }
}
