//! Splits a stream of bytes into plain reads, plain sets and other requests.
//!
//! The functions named `cut_*` are the fast paths for plain reads and sets. They return `None` for
//! any unusual input, which the general parser then reads.
//!
//! The requests do not depend on how the stream was split into socket reads. The parser keeps no
//! bytes, and is small and `Copy`, so that a caller that parses ahead can go back to an earlier
//! state.

mod admin;
mod binary;
mod keys;
mod line;
mod meta;
mod state;
#[cfg(test)]
mod tests;
mod text;
mod write;

pub use self::state::{Announcement, Dialect, KeyList, ParserState};
use self::state::{CutSet, ParseStep};
use super::read::{Form, Read};
use super::reply::text::TextValues;
use super::request::{Operation, Request};
use super::set::{Set, SetForm};
use crate::clock::Now;

/// Finds the requests in one client's bytes.
#[derive(Clone, Copy, Debug)]
pub struct Parser {
    state: ParserState,
}

/// Receives the requests that the parser finds.
pub trait Sink<'a> {
    /// Returns whether the sink wants no more requests.
    fn is_full(&self) -> bool;

    /// Takes a plain read.
    fn read(&mut self, read: Read<'a>);

    /// Takes a plain set that ends at the offset `end` in `input`. `after` is the parser's state
    /// after the set.
    #[inline(always)]
    fn set(&mut self, key: &'a [u8], set: Set<'a>, (input, end): (&'a [u8], usize), after: Parser) {
        self.request(set.to_request(key, &input[..end]), end, after);
    }

    /// Takes a request that ends at the offset `end` in the input. `after` is the parser's state
    /// after the request.
    fn request(&mut self, request: Request<'a>, end: usize, after: Parser);
}

/// A sink that takes only the first read or request.
#[derive(Debug, Default)]
pub enum First<'a> {
    #[default]
    Nothing,
    Read(Read<'a>),
    Request(Request<'a>),
}

impl<'a> Sink<'a> for First<'a> {
    #[inline(always)]
    fn is_full(&self) -> bool {
        !matches!(self, Self::Nothing)
    }

    #[inline(always)]
    fn read(&mut self, read: Read<'a>) {
        *self = Self::Read(read);
    }

    #[inline(always)]
    fn request(&mut self, request: Request<'a>, _: usize, _: Parser) {
        *self = Self::Request(request);
    }
}

/// Where parsing has stopped.
#[derive(Clone, Copy, Debug)]
pub struct Rest {
    /// The offset of the first byte of the input that has not been consumed.
    pub start: usize,
    pub parser: Parser,
    /// The length that the input from `start` on must reach before parsing can continue. It is
    /// `None` if parsing has stopped because the sink is full.
    pub needed: Option<usize>,
}

impl Parser {
    /// Creates a parser that expects the start of a request.
    pub fn new(dialect: Dialect) -> Self {
        Self {
            state: ParserState::Start(dialect),
        }
    }

    /// Creates a parser that continues from another parser's state.
    pub fn at(state: ParserState) -> Self {
        Self { state }
    }

    /// Returns where in a request the parser stands.
    pub fn state(self) -> ParserState {
        self.state
    }

    /// Returns the parser as it is just after a plain read of this form.
    #[inline(always)]
    pub fn after(form: Form) -> Self {
        let state = match form {
            Form::Text(TextValues {
                with_cas,
                last: false,
            }) => ParserState::Keys(KeyList::begun(with_cas, None)),
            Form::Text(_) | Form::Meta(_) => ParserState::Start(Dialect::Text),
            Form::Binary(_) => ParserState::Start(Dialect::Binary),
        };
        Self { state }
    }

    /// Returns the parser as it is just after this plain set.
    pub fn after_set(set: &Set) -> Self {
        Self::new(match set.form {
            SetForm::Text { .. } | SetForm::Meta(_) => Dialect::Text,
            SetForm::Binary(_) => Dialect::Binary,
        })
    }

    /// Returns the plain read in `input` if the input is exactly one such read, as when a client
    /// sends one request at a time. Such a read does not change the parser's state.
    #[inline(always)]
    pub fn lone_read(self, input: &[u8]) -> Option<Read<'_>> {
        let read = match (self.state, input) {
            (ParserState::Start(Dialect::Text), [b'g', b'e', b't', b' ', ..]) => {
                keys::cut_read(false, input, 4)
            }
            (ParserState::Start(Dialect::Text), [b'g', b'e', b't', b's', b' ', ..]) => {
                keys::cut_read(true, input, 5)
            }
            (ParserState::Start(Dialect::Text), [b'm', b'g', b' ', ..]) => meta::cut_read(input, 3),
            (ParserState::Start(Dialect::Binary), _) => binary::cut_read(input, 0),
            _ => None,
        }?;
        let has_more_keys = matches!(read.form, Form::Text(TextValues { last: false, .. }));
        (read.end == input.len() && !has_more_keys).then_some(read)
    }

    /// Passes the requests in `input` to `sink`, until the sink is full or the input runs out. A
    /// value longer than `max_value_bytes` is refused, and discarded as it arrives.
    #[inline(always)]
    pub fn parse<'a>(
        mut self,
        input: &'a [u8],
        max_value_bytes: usize,
        now: Now,
        sink: &mut impl Sink<'a>,
    ) -> Rest {
        let (mut start, mut needed) = (0, None);
        while !sink.is_full() {
            if start == input.len() {
                needed = Some(1);
                break;
            }
            if let Some(end) = self.cut_usual(input, start, max_value_bytes, now, sink) {
                start = end;
                continue;
            }
            let mut parser = self;
            let parsed = parser.step(&input[start..], max_value_bytes, now);
            self = parser;
            match parsed {
                ParseStep::Request(request, len) => {
                    start += len;
                    sink.request(request, start, self);
                }
                ParseStep::Skipped(len) => start += len,
                ParseStep::Incomplete(len) => {
                    needed = Some(len);
                    break;
                }
            }
        }
        Rest {
            start,
            parser: self,
            needed,
        }
    }

    /// Parses one or more plain reads, or one or more plain sets, at `input[start..]`. Returns the
    /// offset at which they end, or `None` if the general parser is needed.
    #[inline(always)]
    fn cut_usual<'a>(
        &mut self,
        input: &'a [u8],
        start: usize,
        max_value_bytes: usize,
        now: Now,
        sink: &mut impl Sink<'a>,
    ) -> Option<usize> {
        let rest = &input[start..];
        let (with_cas, first_key) = match (self.state, rest) {
            (ParserState::Start(Dialect::Text), [b'g', b'e', b't', b' ', ..]) => (false, start + 4),
            (ParserState::Start(Dialect::Text), [b'g', b'e', b't', b's', b' ', ..]) => {
                (true, start + 5)
            }
            (ParserState::Keys(list), _) if !list.touches() => (list.with_cas(), start),
            (ParserState::Start(Dialect::Text), [b'm', b'g', b' ', ..]) => {
                return Some(cut_meta_reads(
                    input,
                    meta::cut_read(input, start + 3)?,
                    sink,
                ));
            }
            (ParserState::Start(Dialect::Text), [b's', b'e', b't', b' ', ..]) => {
                return self.cut_sets(
                    input,
                    start,
                    sink,
                    #[inline(always)]
                    |start| {
                        write::cut_set(
                            input,
                            after_word(input, start, b"set ")?,
                            max_value_bytes,
                            now,
                        )
                    },
                );
            }
            (ParserState::Start(Dialect::Text), [b'm', b's', b' ', ..]) => {
                return self.cut_sets(
                    input,
                    start,
                    sink,
                    #[inline(always)]
                    |start| {
                        meta::cut_set(
                            input,
                            after_word(input, start, b"ms ")?,
                            max_value_bytes,
                            now,
                        )
                    },
                );
            }
            (ParserState::Start(Dialect::Binary), _) => {
                if let Some(read) = binary::cut_read(input, start) {
                    sink.read(read);
                    return Some(read.end);
                }
                return self.cut_sets(
                    input,
                    start,
                    sink,
                    #[inline(always)]
                    |start| binary::cut_set(input, start, max_value_bytes, now),
                );
            }
            _ => return None,
        };
        let read = keys::cut_read(with_cas, input, first_key)?;
        sink.read(read);
        *self = Self::after(read.form);
        if matches!(read.form, Form::Text(TextValues { last: true, .. })) {
            return Some(read.end);
        }
        Some(keys::cut_short_reads(with_cas, input, read.end, sink))
    }

    /// Passes plain sets to the sink from `start` on, for as long as `cut` finds one. Returns the
    /// offset at which they end, or `None` if there is no plain set at `start`.
    #[inline(never)]
    fn cut_sets<'a>(
        self,
        input: &'a [u8],
        start: usize,
        sink: &mut impl Sink<'a>,
        cut: impl Fn(usize) -> Option<CutSet<'a>>,
    ) -> Option<usize> {
        let mut end = start;
        while let Some(cut) = cut(end) {
            end = cut.end;
            sink.set(cut.key, cut.set, (input, end), self);
            if sink.is_full() {
                break;
            }
        }
        (end > start).then_some(end)
    }

    /// Runs one step of the general parser on the start of `input`.
    #[inline(never)]
    fn step<'a>(&mut self, input: &'a [u8], max_value_bytes: usize, now: Now) -> ParseStep<'a> {
        let Some(&first) = input.first() else {
            return ParseStep::Incomplete(1);
        };
        match self.state {
            ParserState::Keys(list) => keys::parse_key(&mut self.state, list, input),
            ParserState::Start(Dialect::Text) => {
                text::parse_line(&mut self.state, input, max_value_bytes, now)
            }
            ParserState::Start(Dialect::Binary) => {
                binary::parse(&mut self.state, input, max_value_bytes, now)
            }
            ParserState::Start(Dialect::Either) => {
                self.state = ParserState::Start(match first {
                    binary::REQUEST_MAGIC => Dialect::Binary,
                    _ => Dialect::Text,
                });
                ParseStep::Skipped(0)
            }
            ParserState::SkipLine => match memchr::memchr(b'\n', input) {
                Some(end) => {
                    self.state = ParserState::Start(Dialect::Text);
                    ParseStep::Skipped(end + 1)
                }
                None => ParseStep::Skipped(input.len()),
            },
            ParserState::Skip(left, dialect) => {
                let skipped = input.len().min(left as usize);
                self.state = ParserState::skipping(left - skipped as u32, dialect);
                ParseStep::Skipped(skipped)
            }
        }
    }

    /// Parses the header of a write that [`Self::parse`] has found to be incomplete.
    pub fn announcement(self, input: &[u8], now: Now) -> Option<Announcement<'_>> {
        let announcement = match self.state {
            ParserState::Start(Dialect::Text) => text::announcement(input, now)?,
            ParserState::Start(Dialect::Binary) => binary::announcement(input, now)?,
            ParserState::Start(Dialect::Either)
            | ParserState::Keys(_)
            | ParserState::SkipLine
            | ParserState::Skip(..) => {
                return None;
            }
        };
        matches!(announcement.request.operation, Operation::Put(_)).then_some(announcement)
    }

    /// Returns whether the client speaks the binary protocol.
    pub fn is_binary(&self) -> bool {
        matches!(
            self.state,
            ParserState::Start(Dialect::Binary) | ParserState::Skip(_, Dialect::Binary)
        )
    }

    /// Returns how many bytes of a refused value the parser has yet to discard.
    pub fn discarding_bytes(&self) -> usize {
        match self.state {
            ParserState::Skip(bytes, _) => bytes as usize,
            ParserState::Start(_) | ParserState::Keys(_) | ParserState::SkipLine => 0,
        }
    }

    /// Discards the remaining keys of a multi-get that has been answered with an error.
    pub fn skip_line(&mut self) {
        self.state = ParserState::SkipLine;
    }
}

/// Passes the plain `mg` in `first` to the sink, and then each following `mg` that has the same
/// flags. Returns the offset at which they end.
#[inline(always)]
fn cut_meta_reads<'a>(input: &'a [u8], first: Read<'a>, sink: &mut impl Sink<'a>) -> usize {
    sink.read(first);
    let mut end = first.end;
    if let Some(line_end) = meta::LineEnd::of(&first, input) {
        while !sink.is_full()
            && let Some(read) = line_end.cut_read(input, end)
        {
            sink.read(read);
            end = read.end;
        }
    }
    end
}

/// Returns the offset after `word`, if the input has that word at `start`.
#[inline(always)]
fn after_word<const N: usize>(input: &[u8], start: usize, word: &[u8; N]) -> Option<usize> {
    (input.get(start..)?.first_chunk()? == word).then_some(start + N)
}
