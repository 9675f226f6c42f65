//! Cuts a stream of bytes into requests.
//!
//! The requests do not depend on where reads end. The parser keeps no bytes, and is small and `Copy`
//! so that a caller who parses ahead can step back.

use super::read::{Form, Read};
use super::request::Request;
use super::text::{self, KeyList};
use super::{binary, meta};
use crate::store::Now;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Decided by the first byte.
    Either,
    /// The text and meta commands.
    Text,
    Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum State {
    Start(Dialect),
    /// Within the keys of a `get`, `gets`, `gat` or `gats`.
    Keys(KeyList),
    /// Discarding the rest of a text line.
    SkipLine,
    /// Discarding the value of a refused write.
    Skip(u32, Dialect),
}

#[derive(Clone, Copy, Debug)]
pub struct Parser {
    pub(super) state: State,
}

#[derive(Debug)]
pub enum Parsed<'a> {
    /// A request, and the bytes that it took.
    Request(Request<'a>, usize),
    /// Bytes that need no answer.
    Skipped(usize),
    /// Nothing can be done until the input has at least this length.
    Incomplete(usize),
}

impl Parser {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            state: State::Start(dialect),
        }
    }

    /// The parser as a read of this form has left it.
    #[inline(always)]
    pub fn after(form: Form) -> Self {
        let state = match form {
            Form::Values {
                with_cas,
                last: false,
            } => State::Keys(KeyList::begun(with_cas, None)),
            Form::Values { last: true, .. } | Form::Meta(_) => State::Start(Dialect::Text),
            Form::Binary(_) => State::Start(Dialect::Binary),
        };
        Self { state }
    }

    /// Takes the plain read at `input[at..]`, if a whole one is there. Returns it and where it ends.
    #[inline(always)]
    pub fn cut_read<'a>(&mut self, input: &'a [u8], at: usize) -> Option<(Read<'a>, usize)> {
        let (read, end) = match self.state {
            State::Keys(list) => text::cut_read(list.plain_with_cas()?, input, at),
            State::Start(Dialect::Text) => match input.get(at..)? {
                [b'g', b'e', b't', b' ', ..] => text::cut_read(false, input, at + "get ".len()),
                [b'm', b'g', b' ', ..] => meta::cut_read(input, at + "mg ".len()),
                [b'g', b'e', b't', b's', b' ', ..] => {
                    text::cut_read(true, input, at + "gets ".len())
                }
                _ => None,
            },
            State::Start(Dialect::Binary) => binary::cut_read(input, at),
            State::Start(Dialect::Either) | State::SkipLine | State::Skip(..) => None,
        }?;
        *self = Self::after(read.form);
        Some((read, end))
    }

    /// Takes what is at the start of `input`, where [`Self::cut_read`] has found no read.
    ///
    /// A value longer than `max_value_bytes` is refused, and discarded as it arrives.
    #[inline(always)]
    pub fn parse<'a>(&mut self, input: &'a [u8], max_value_bytes: usize, now: Now) -> Parsed<'a> {
        let Some(&first) = input.first() else {
            return Parsed::Incomplete(1);
        };
        match self.state {
            State::Keys(list) => text::parse_key(self, list, input),
            State::Start(Dialect::Text) => text::parse_line(self, input, max_value_bytes, now),
            State::Start(Dialect::Binary) => binary::parse(self, input, max_value_bytes, now),
            State::Start(Dialect::Either) => {
                self.state = State::Start(match first {
                    binary::REQUEST_MAGIC => Dialect::Binary,
                    _ => Dialect::Text,
                });
                Parsed::Skipped(0)
            }
            State::SkipLine => match memchr::memchr(b'\n', input) {
                Some(end) => {
                    self.state = State::Start(Dialect::Text);
                    Parsed::Skipped(end + 1)
                }
                None => Parsed::Skipped(input.len()),
            },
            State::Skip(left, dialect) => {
                let skipped = input.len().min(left as usize);
                self.skip(left - skipped as u32, dialect);
                Parsed::Skipped(skipped)
            }
        }
    }

    pub fn is_binary(&self) -> bool {
        matches!(
            self.state,
            State::Start(Dialect::Binary) | State::Skip(_, Dialect::Binary)
        )
    }

    pub(super) fn skip(&mut self, bytes: u32, then: Dialect) {
        self.state = match bytes {
            0 => State::Start(then),
            _ => State::Skip(bytes, then),
        };
    }

    /// Discards the remaining keys of a multi-get that has been answered with an error.
    pub fn skip_line(&mut self) {
        self.state = State::SkipLine;
    }
}
