//! The text protocol: finds a line, picks its command, and reads the data block that may follow.

use super::line::RequestLine;
use super::state::{Announcement, Dialect, ParseStep, ParserState};
use super::{admin, keys, meta, write};
use crate::clock::Now;
use crate::protocol::error::ProtocolError;
use crate::protocol::reply::Reply;
use crate::protocol::request::{Operation, Request};
use crate::protocol::syntax::words::Words;
use crate::store::Mode;

/// The longest command line, in bytes. A multi-get may be longer, because its keys are served as
/// they arrive.
const MAX_LINE_BYTES: usize = 2048;

/// Parses the text or meta request at the start of `input`.
#[inline]
pub fn parse_line<'a>(
    state: &mut ParserState,
    input: &'a [u8],
    max_value_bytes: usize,
    now: Now,
) -> ParseStep<'a> {
    let head = &input[..input.len().min(MAX_LINE_BYTES)];
    let end = memchr::memchr(b'\n', head);
    if end.is_none() && head.len() < MAX_LINE_BYTES {
        return ParseStep::Incomplete(input.len() + 1);
    }
    let line = end.map_or(head, |end| {
        head[..end].strip_suffix(b"\r").unwrap_or(&head[..end])
    });
    let mut words = Words(line);
    let command = words.next().unwrap_or_default();
    if matches!(command, b"get" | b"gets" | b"gat" | b"gats") {
        return keys::parse_start(state, command, words, line.len(), now);
    }
    let Some(end) = end else {
        let close = Operation::Close(Some(ProtocolError::LONG_LINE));
        return ParseStep::Request(Request::keyless(close, Reply::LINE), head.len());
    };
    let line = match line {
        [] | [b' '] => Request::rejected(ProtocolError::BAD_FORMAT, Reply::LINE).into(),
        _ => parse_command(command, words, now),
    };
    parse_data(state, line, input, end + 1, max_value_bytes)
}

/// Parses the line at the start of `input` as the header of a write, without waiting for its value.
pub fn announcement(input: &[u8], now: Now) -> Option<Announcement<'_>> {
    let line = &input[..memchr::memchr(b'\n', input)?];
    let mut words = Words(line.strip_suffix(b"\r").unwrap_or(line));
    let RequestLine { request, data_len } = parse_command(words.next()?, words, now);
    Some(Announcement {
        request,
        header_len: line.len() + 1,
        value_len: data_len? as usize,
        trailer: b"\r\n",
    })
}

#[inline(never)]
fn parse_command<'a>(command: &[u8], mut words: Words<'a>, now: Now) -> RequestLine<'a> {
    match command {
        b"set" => write::parse_store(Mode::Set, false, words, now),
        b"mg" | b"ms" | b"md" | b"ma" | b"me" | b"mn" => meta::parse(command[1], words, now),
        b"add" => write::parse_store(Mode::Add, false, words, now),
        b"replace" => write::parse_store(Mode::Replace, false, words, now),
        b"append" => write::parse_store(Mode::Append, false, words, now),
        b"prepend" => write::parse_store(Mode::Prepend, false, words, now),
        b"cas" => write::parse_store(Mode::Set, true, words, now),
        b"delete" | b"incr" | b"decr" | b"touch" => write::parse_change(command, words, now).into(),
        b"quit" => Request::keyless(Operation::Close(None), Reply::LINE).into(),
        // Close on an HTTP request. Otherwise a browser that was pointed at this port could have
        // the body of its request run as commands.
        _ if words.last().is_some_and(|word| word.starts_with(b"HTTP/")) => {
            Request::keyless(Operation::Close(None), Reply::LINE).into()
        }
        _ => {
            let noreply = admin::takes_noreply(command, &words) && words.take_noreply();
            let operation =
                admin::parse(command, words, now).map_or_else(Operation::Reject, Operation::Admin);
            Request::keyless(operation, Reply::Line { noreply }).into()
        }
    }
}

/// Adds the data block at `input[start..]` to the line's request. If the request was rejected or
/// the value is too large, the parser is set to discard the block instead.
#[inline(always)]
fn parse_data<'a>(
    state: &mut ParserState,
    line: RequestLine<'a>,
    input: &'a [u8],
    start: usize,
    max_value_bytes: usize,
) -> ParseStep<'a> {
    let mut request = line.request;
    let Some(len) = line.data_len else {
        return ParseStep::Request(request, start);
    };
    let end = start + len as usize + 2;
    match &mut request.operation {
        Operation::Put(put) if len as usize <= max_value_bytes => {
            let Some(block) = input.get(start..end) else {
                return ParseStep::Incomplete(end);
            };
            match block.strip_suffix(b"\r\n") {
                Some(value) => put.value = value,
                None => request.operation = Operation::Reject(ProtocolError::BAD_DATA),
            }
            return ParseStep::Request(request, end);
        }
        Operation::Put(put) => request.operation = Operation::Oversized(*put),
        Operation::Fetch(_)
        | Operation::Oversized(_)
        | Operation::Delete(_)
        | Operation::Arithmetic(_)
        | Operation::Describe
        | Operation::EndOfValues
        | Operation::SaslMechanisms
        | Operation::SaslPlain(_)
        | Operation::Admin(_)
        | Operation::Reject(_)
        | Operation::Close(_) => {}
    }
    *state = ParserState::skipping(len + 2, Dialect::Text);
    ParseStep::Request(request, start)
}
