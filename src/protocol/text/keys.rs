//! `get`, `gets`, `gat` and `gats`, a key at a time, so that a line may have any length.

use crate::protocol::parser::{Dialect, Parsed, Parser, State};
use crate::protocol::reply::{Fault, Reply};
use crate::protocol::request::{Operation, Request};
use crate::protocol::words::{Words, push_number, signed, word_len};
use crate::store::{Expiry, Fetch, Item, MAX_KEY_BYTES, Now};

/// What the start of the line asked for each of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyList {
    with_cas: bool,
    touch: Option<Expiry>,
    has_keys: bool,
}

impl KeyList {
    #[inline]
    pub fn new(with_cas: bool, touch: Option<Expiry>) -> Self {
        Self {
            with_cas,
            touch,
            has_keys: false,
        }
    }
}

/// Reads what comes between the command and its keys. `words` is the rest of `input[..line_len]`.
pub fn parse_start<'a>(
    parser: &mut Parser,
    command: &[u8],
    mut words: Words,
    input: &'a [u8],
    line_len: usize,
    now: Now,
) -> Parsed<'a> {
    let mut touch = None;
    if command.starts_with(b"gat") {
        match words.next().map(signed) {
            Some(Some(exptime)) => touch = Some(Expiry::from_exptime(exptime, now)),
            Some(None) => return reject_line(parser, Fault::BAD_EXPTIME, line_len),
            None => return reject_line(parser, Fault::BAD_FORMAT, line_len),
        }
    }
    let list = KeyList::new(command.ends_with(b"s"), touch);
    parse_key(parser, list, input, line_len - words.0.len())
}

/// Reads the next key, which is at or after `input[from]`.
#[inline(always)]
pub fn parse_key<'a>(
    parser: &mut Parser,
    list: KeyList,
    input: &'a [u8],
    from: usize,
) -> Parsed<'a> {
    let start = from
        + input[from..]
            .iter()
            .take_while(|&&byte| byte == b' ')
            .count();
    // The longest key, a carriage return, and whatever ends the word.
    let ahead = &input[start..input.len().min(start + MAX_KEY_BYTES + 2)];
    let (word, last) = match ahead.split_at(word_len(ahead)) {
        (word, [b'\n', ..]) => (word.strip_suffix(b"\r").unwrap_or(word), true),
        (word, []) if word.len() <= MAX_KEY_BYTES + 1 => {
            parser.state = State::Keys(list);
            return match start {
                0 => Parsed::Incomplete(input.len() + 1),
                _ => Parsed::Skipped(start),
            };
        }
        (word, _) => (word, false),
    };
    if word.len() > MAX_KEY_BYTES || (word.is_empty() && !list.has_keys) {
        return reject_line(parser, Fault::BAD_FORMAT, start);
    }
    parser.state = if last {
        State::Start(Dialect::Text)
    } else {
        State::Keys(KeyList {
            has_keys: true,
            ..list
        })
    };
    let operation = match list.touch {
        _ if word.is_empty() => Operation::EndOfValues,
        None => Operation::Get,
        touch => Operation::Fetch(Fetch {
            touch,
            ..Fetch::default()
        }),
    };
    let with_cas = list.with_cas;
    let end = start + word.len() + 1 + usize::from(last && ahead[word.len()] == b'\r');
    Parsed::Request(
        Request::new(word, operation, Reply::Values { with_cas, last }),
        end,
    )
}

fn reject_line(parser: &mut Parser, fault: Fault, used: usize) -> Parsed<'static> {
    parser.state = State::SkipLine;
    Parsed::Request(Request::rejected(fault, Reply::LINE), used)
}

#[inline(always)]
pub fn write_value(out: &mut Vec<u8>, item: Item, with_cas: bool, last: bool) {
    out.extend_from_slice(b"VALUE ");
    out.extend_from_slice(item.key());
    match item.flags() {
        0 => out.extend_from_slice(b" 0 "),
        flags => {
            out.push(b' ');
            push_number(out, flags);
            out.push(b' ');
        }
    }
    push_number(out, item.value_len() as u32);
    if with_cas {
        out.push(b' ');
        push_number(out, item.cas());
    }
    out.extend_from_slice(b"\r\n");
    item.copy_value(out);
    if last {
        out.extend_from_slice(b"\r\nEND\r\n");
    } else {
        out.extend_from_slice(b"\r\n");
    }
}
