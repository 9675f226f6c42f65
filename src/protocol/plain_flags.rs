//! Parses the flags of an `mg` that is a plain read or an `ms` that is a plain set, and writes the
//! replies to those commands.
//!
//! The flags are parsed once, into one machine word that holds all that the reply needs. A line
//! with other flags is left to the general parser in `syntax/flags`.

use super::reply::meta::{MAX_LINE_BYTES, MetaReply, write_code, write_seconds_left};
use super::reply::numbers::push_number;
use super::syntax::flags::{Letters, MAX_OPAQUE_BYTES};
use super::syntax::tokens::{ReturnFlag, ShortTokens, Tokens};
use super::syntax::words::{Words, after_line_end};
use crate::append::Appender;
use crate::clock::Now;
use crate::store::{Hit, Stored};

/// The flags that shape the reply to a plain read or a plain set.
#[derive(Clone, Copy, Debug)]
pub struct PlainFlags {
    tokens: ShortTokens,
    /// The length of all flags together, without the CRLF that follows them.
    len: u8,
    /// The number of bytes from the space before the `O` flag to the end of the line, or 0 if there
    /// is no `O` flag.
    opaque_from_end: u8,
    wants_value: bool,
    is_quiet: bool,
}

impl PlainFlags {
    /// Parses the flags at the start of `bytes`. Returns `None` unless each flag has one space
    /// before it and CRLF follows the last.
    ///
    /// Flags that only shape the reply are accepted here. `h` and `l` are not, because they report
    /// on earlier reads, whose marks must be set first. For any other flag, `take_other` is called
    /// with the letter and the bytes after it. To accept the flag, it returns the bytes that follow
    /// the flag.
    #[inline(always)]
    pub fn parse<'a>(
        bytes: &'a [u8],
        mut take_other: impl FnMut(u8, &'a [u8]) -> Option<&'a [u8]>,
    ) -> Option<Self> {
        let (mut seen, mut tokens, mut rest) = (Letters::default(), Tokens::default(), bytes);
        let mut opaque_rest_len = None;
        while let &[b' ', letter, ref after @ ..] = rest {
            if seen.has(letter) {
                return None;
            }
            seen.add(letter);
            rest = match letter {
                b'q' | b'v' => after,
                b'c' | b'f' | b'k' | b's' | b't' => {
                    tokens.push(letter);
                    after
                }
                b'O' => {
                    tokens.push(letter);
                    opaque_rest_len = Some(rest.len());
                    &after[opaque_len(after)..]
                }
                _ => take_other(letter, after)?,
            };
        }
        let after_line = after_line_end(rest)?;
        Some(Self {
            tokens: tokens.shorten(),
            len: (bytes.len() - rest.len()) as u8,
            opaque_from_end: opaque_rest_len.map_or(0, |len| len - after_line.len()) as u8,
            wants_value: seen.has(b'v'),
            is_quiet: seen.has(b'q'),
        })
    }

    /// Returns the length of the flags, including the CRLF that ends their line.
    #[inline(always)]
    pub fn line_bytes(self) -> usize {
        usize::from(self.len) + "\r\n".len()
    }

    /// Returns the general reply, which can answer any outcome. `request` is a slice of the input
    /// that ends where the command's line ends.
    #[inline(always)]
    pub fn in_line<'a>(self, key: &'a [u8], request: &'a [u8]) -> MetaReply<'a> {
        let flags = &request[request.len() - self.line_bytes()..][..self.len.into()];
        let mut present = Letters::default();
        for (letter, is_there) in [(b'v', self.wants_value), (b'q', self.is_quiet)] {
            if is_there {
                present.add(letter);
            }
        }
        MetaReply::new(key, Words(flags), present, self.tokens.into())
    }

    /// Answers a plain read that hit. `request` returns a slice of the input that ends where the
    /// command's line ends.
    #[inline(always)]
    pub fn write_hit<'a>(
        &self,
        out: &mut Vec<u8>,
        hit: &Hit,
        request: impl Fn() -> &'a [u8],
        now: impl Fn() -> Now,
    ) {
        let mut reply = hit.begin_reply(out, MAX_LINE_BYTES);
        write_code(&mut reply, self.wants_value.then(|| hit.value_len()));
        // Most clients ask only for the client flags, so handle that token here and skip the loop
        // over tokens.
        let mut tokens = self.tokens;
        if tokens.take_first_if(ReturnFlag::ClientFlags) {
            push_flags(&mut reply, hit.flags());
        }
        if !tokens.is_empty() {
            reply = self.write_tokens(reply, tokens, *hit, request(), now());
        }
        reply.push(b"\r\n");
        if self.wants_value {
            hit.finish_reply(reply, b"\r\n", 2);
        } else {
            reply.finish();
        }
    }

    #[inline(never)]
    fn write_tokens<'a>(
        &self,
        mut reply: Appender<'a>,
        tokens: ShortTokens,
        hit: Hit,
        request: &[u8],
        now: Now,
    ) -> Appender<'a> {
        for token in tokens {
            match token {
                ReturnFlag::ClientFlags => push_flags(&mut reply, hit.flags()),
                ReturnFlag::Cas => push_number(&mut reply, b" c", hit.cas()),
                ReturnFlag::Size => push_number(&mut reply, b" s", hit.value_len() as u64),
                ReturnFlag::SecondsLeft => write_seconds_left(&mut reply, hit.expiry(), now),
                ReturnFlag::Key => {
                    reply.push(b" k");
                    hit.push_key(&mut reply);
                }
                ReturnFlag::Opaque => self.push_opaque(&mut reply, request),
                ReturnFlag::Fetched
                | ReturnFlag::IdleSeconds
                | ReturnFlag::Touch
                | ReturnFlag::Vivify => {}
            }
        }
        reply
    }

    /// Answers a plain set that has stored its value. `reply` returns the result of
    /// [`Self::in_line`], and is called only if the reply has tokens.
    #[inline(always)]
    pub fn write_stored<'a>(
        &self,
        out: &mut Vec<u8>,
        stored: Stored,
        reply: impl Fn() -> MetaReply<'a>,
    ) {
        match (self.is_quiet, self.tokens.is_empty()) {
            (true, _) => {}
            (false, true) => out.extend_from_slice(b"HD\r\n"),
            (false, false) => reply().stored(out, stored.value_len, Ok(Stored { ..stored })),
        }
    }

    #[inline(always)]
    fn push_opaque(&self, reply: &mut Appender, request: &[u8]) {
        let flag = &request[request.len() - usize::from(self.opaque_from_end)..];
        reply.push(&flag[.." O".len() + opaque_len(&flag[" O".len()..])]);
    }
}

#[inline(always)]
fn push_flags(reply: &mut Appender, flags: u32) {
    match flags {
        0 => reply.push_part(b" f0 ", " f0".len()),
        _ => push_number(reply, b" f", flags),
    }
}

/// Returns the length of the opaque token at the start of `bytes`, up to the longest length
/// allowed.
#[inline(always)]
fn opaque_len(bytes: &[u8]) -> usize {
    let token = bytes.iter().take(MAX_OPAQUE_BYTES);
    token.take_while(|byte| byte.is_ascii_graphic()).count()
}
