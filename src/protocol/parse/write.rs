//! Parses the text commands that change an item.

use super::line::{RequestLine, cut_value, data_len};
use super::state::CutSet;
use crate::clock::{Expiry, Now};
use crate::protocol::error::ProtocolError;
use crate::protocol::reply::Reply;
use crate::protocol::request::{Operation, Request};
use crate::protocol::set::{Set, SetForm};
use crate::protocol::syntax::words::{
    Words, after_line_end, short_numbers, signed, unsigned, word_len,
};
use crate::store::{Arithmetic, Delete, Fetch, Mode, Put};

/// Parses a `set` from its key at `input[start..]` on, if the request is complete, valid and spaced
/// in the usual way. [`parse_store`] parses every other `set`.
#[inline(always)]
pub fn cut_set(input: &[u8], start: usize, max_value_bytes: usize, now: Now) -> Option<CutSet<'_>> {
    let rest = input.get(start..)?;
    let (key, rest) = rest.split_at_checked(word_len(rest))?;
    let ([flags, exptime, len], numbers_len) = short_numbers(rest)?;
    let rest = rest.get(numbers_len..)?;
    let (noreply, rest) = match after_line_end(rest) {
        Some(rest) => (false, rest),
        None => (true, rest.strip_prefix(b" noreply\r\n")?),
    };
    let (value, rest) = cut_value(rest, len, max_value_bytes)?;
    let set = Set {
        value,
        flags: flags.try_into().ok()?,
        expiry: Expiry::from_exptime(exptime as i64, now),
        form: SetForm::Text { noreply },
    };
    CutSet::new(key, set, input.len() - rest.len())
}

/// Parses the arguments of a storage command: `<key> <flags> <exptime> <bytes> [<cas>] [noreply]`.
pub fn parse_store(mode: Mode, with_cas: bool, mut words: Words, now: Now) -> RequestLine {
    let reply = Reply::Line {
        noreply: words.take_noreply(),
    };
    let (key, flags, exptime) = (words.key(), words.unsigned(), words.signed());
    // Parse the length even if another word is wrong, so that the data block can be discarded.
    let data_len = data_len(&mut words);
    let compare_cas = with_cas.then(|| words.unsigned()).flatten();
    let request = match (key, flags, exptime) {
        (Some(key), Some(flags), Some(exptime))
            if data_len.is_some() && compare_cas.is_some() == with_cas =>
        {
            let put = Put::new(mode, b"", flags, Expiry::from_exptime(exptime, now));
            Request::new(key, Operation::Put(Put { compare_cas, ..put }), reply)
        }
        _ => Request::rejected(ProtocolError::BAD_FORMAT, reply),
    };
    RequestLine { request, data_len }
}

/// Parses the arguments of `delete`, `incr`, `decr` or `touch`: `<key> [<number>] [noreply]`.
pub fn parse_change<'a>(command: &[u8], mut words: Words<'a>, now: Now) -> Request<'a> {
    let key = words.key();
    let reply = Reply::Line {
        noreply: words.take_noreply(),
    };
    let operation = match (command, words.next()) {
        (b"delete", _) if words.next().is_some() => Err(ProtocolError::BAD_FORMAT),
        (b"delete", hold) => hold
            .map_or(Some(0), signed)
            .ok_or(ProtocolError::BAD_FORMAT)
            .map(|exptime| {
                Operation::Delete(Delete {
                    hold: (exptime > 0).then(|| Expiry::from_exptime(exptime, now)),
                    ..Delete::default()
                })
            }),
        (_, None) => Err(ProtocolError::BAD_FORMAT),
        (b"touch", Some(exptime)) => {
            signed(exptime)
                .ok_or(ProtocolError::BAD_EXPTIME)
                .map(|exptime| {
                    Operation::Fetch(Fetch {
                        touch: Some(Expiry::from_exptime(exptime, now)),
                        ..Fetch::default()
                    })
                })
        }
        (_, Some(delta)) => match unsigned(delta) {
            Some(delta) => Ok(Operation::Arithmetic(Arithmetic {
                decrement: command == b"decr",
                delta,
                ..Arithmetic::default()
            })),
            None => Err(ProtocolError::text(
                "CLIENT_ERROR invalid numeric delta argument",
            )),
        },
    };
    match key
        .ok_or(ProtocolError::BAD_FORMAT)
        .and_then(|key| Ok((key, operation?)))
    {
        Ok((key, operation)) => Request::new(key, operation, reply),
        Err(error) => Request::rejected(error, reply),
    }
}
