//! Cuts a stream of bytes into requests.
//!
//! The requests do not depend on where reads end. The parser keeps no bytes, and is small and `Copy`
//! so that a caller who parses ahead can step back.

use super::binary;
use super::reply::Reply;
use super::request::Request;
use super::text::{self, KeyList};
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

    /// A value longer than `max_value_bytes` is refused, and discarded as it arrives.
    #[inline(always)]
    pub fn parse<'a>(&mut self, input: &'a [u8], max_value_bytes: usize, now: Now) -> Parsed<'a> {
        let Some(&first) = input.first() else {
            return Parsed::Incomplete(1);
        };
        match self.state {
            State::Keys(list) => text::parse_key(self, list, input, 0),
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
    /// False if there are none.
    pub fn abandon(&mut self, failed: Reply) -> bool {
        let within_keys = matches!(failed, Reply::Values { last: false, .. });
        if within_keys {
            self.state = State::SkipLine;
        }
        within_keys
    }
}
