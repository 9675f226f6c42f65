//! Parses `get`, `gets`, `gat` and `gats` one key at a time, so that a line may have any length.

use super::Sink;
use super::state::{Dialect, KeyList, ParseStep, ParserState};
use crate::clock::{Expiry, Now};
use crate::protocol::error::ProtocolError;
use crate::protocol::read::{Form, Read};
use crate::protocol::reply::Reply;
use crate::protocol::reply::text::TextValues;
use crate::protocol::request::{Operation, Request};
use crate::protocol::syntax::words::{Words, printable_len, signed, word_len};
use crate::store::{Fetch, MAX_KEY_BYTES};

/// Returns the word at `input[start..]`, whether it is the last of its line, and the offset at
/// which the next word starts. Returns `None` if the end of the word has yet to arrive.
#[inline(always)]
fn cut_word(input: &[u8], start: usize) -> Option<(&[u8], bool, usize)> {
    let rest = input.get(start..)?;
    let (word, after) = rest.split_at_checked(word_len(rest))?;
    let end = start + word.len();
    Some(match *after.first()? {
        b' ' => (word, false, end + 1),
        _ => (word.strip_suffix(b"\r").unwrap_or(word), true, end + 1),
    })
}

/// Parses one key of a `get` or `gets` at `input[start..]`.
#[inline(always)]
pub fn cut_read(with_cas: bool, input: &[u8], start: usize) -> Option<Read<'_>> {
    let (key, last, end) = cut_word(input, start)?;
    let form = Form::Text(TextValues { with_cas, last });
    (1..=MAX_KEY_BYTES)
        .contains(&key.len())
        .then_some(Read { key, form, end })
}

/// Passes keys from `input[start..]` on to the sink, for as long as each key is short, printable
/// and followed by a space. That is the usual case for all but the last key of a long list. Returns
/// the offset at which those keys end.
#[inline(always)]
pub fn cut_short_reads<'a>(
    with_cas: bool,
    input: &'a [u8],
    mut start: usize,
    sink: &mut impl Sink<'a>,
) -> usize {
    let last = false;
    let form = Form::Text(TextValues { with_cas, last });
    while !sink.is_full()
        && let Some(ahead) = input.get(start..).and_then(<[u8]>::first_chunk)
        && let Some(len @ 1..) = printable_len(ahead)
        && ahead[len] == b' '
    {
        start += len + 1;
        let (key, end) = (&ahead[..len], start);
        sink.read(Read { key, form, end });
    }
    start
}

/// Parses what comes between the command and its keys, which is the expiry of a `gat` or `gats`.
/// `words` is the rest of the line, and `line_len` is the length of the whole line.
pub fn parse_start(
    state: &mut ParserState,
    command: &[u8],
    mut words: Words,
    line_len: usize,
    now: Now,
) -> ParseStep<'static> {
    let mut touch = None;
    if command.starts_with(b"gat") {
        match words.next().map(signed) {
            Some(Some(exptime)) => touch = Some(Expiry::from_exptime(exptime, now)),
            Some(None) => return reject_line(state, ProtocolError::BAD_EXPTIME, line_len),
            None => return reject_line(state, ProtocolError::BAD_FORMAT, line_len),
        }
    }
    *state = ParserState::Keys(KeyList {
        with_cas: command.ends_with(b"s"),
        touch,
        has_keys: false,
    });
    ParseStep::Skipped(line_len - words.0.len())
}

/// Parses whatever the fast path has left in a list of keys: extra spaces, the end of the line, a
/// bad key, or a key to touch.
pub fn parse_key<'a>(state: &mut ParserState, list: KeyList, input: &'a [u8]) -> ParseStep<'a> {
    if let spaces @ 1.. = input.iter().take_while(|&&byte| byte == b' ').count() {
        return ParseStep::Skipped(spaces);
    }
    // Look far enough for the longest key, a carriage return, and the byte that ends the word.
    let ahead = &input[..input.len().min(MAX_KEY_BYTES + 2)];
    let (key, last, end) = match cut_word(ahead, 0) {
        None if input.len() < MAX_KEY_BYTES + 2 => return ParseStep::Incomplete(input.len() + 1),
        Some(word @ (key, ..))
            if (usize::from(!list.has_keys)..=MAX_KEY_BYTES).contains(&key.len()) =>
        {
            word
        }
        _ => return reject_line(state, ProtocolError::BAD_FORMAT, 0),
    };
    let KeyList {
        with_cas, touch, ..
    } = list;
    *state = if last {
        ParserState::Start(Dialect::Text)
    } else {
        ParserState::Keys(KeyList::begun(with_cas, touch))
    };
    let operation = match key {
        [] => Operation::EndOfValues,
        _ => Operation::Fetch(Fetch {
            touch,
            ..Fetch::default()
        }),
    };
    let reply = Reply::Values(TextValues { with_cas, last });
    ParseStep::Request(Request::new(key, operation, reply), end)
}

fn reject_line(state: &mut ParserState, error: ProtocolError, used: usize) -> ParseStep<'static> {
    *state = ParserState::SkipLine;
    ParseStep::Request(Request::rejected(error, Reply::LINE), used)
}
