//! The lines of the text commands that change a key.

use super::{Line, data_len};
use crate::protocol::reply::{Fault, Reply};
use crate::protocol::request::{Operation, Request};
use crate::protocol::words::{Words, signed, unsigned};
use crate::store::{Arithmetic, Delete, Expiry, Fetch, Mode, Now, Put};

/// `set` and its kin: `<key> <flags> <exptime> <bytes> [<cas>] [noreply]`.
#[inline(always)]
pub fn parse_store(mode: Mode, with_cas: bool, mut words: Words, now: Now) -> Line {
    let reply = Reply::Line {
        noreply: words.take_noreply(),
    };
    let (key, flags, exptime) = (words.key(), words.unsigned(), words.signed());
    // A line that is wrong elsewhere still says how much data to discard.
    let data_len = data_len(&mut words);
    let compare_cas = with_cas.then(|| words.unsigned()).flatten();
    let request = match (key, flags, exptime) {
        (Some(key), Some(flags), Some(exptime))
            if data_len.is_some() && compare_cas.is_some() == with_cas =>
        {
            let put = Put::new(mode, b"", flags, Expiry::from_exptime(exptime, now));
            Request::new(key, Operation::Put(Put { compare_cas, ..put }), reply)
        }
        _ => Request::rejected(Fault::BAD_FORMAT, reply),
    };
    Line { request, data_len }
}

/// `delete`, `incr`, `decr` and `touch`: `<key> [<number>] [noreply]`.
pub fn parse_change<'a>(command: &[u8], mut words: Words<'a>, now: Now) -> Request<'a> {
    let key = words.key();
    let reply = Reply::Line {
        noreply: words.take_noreply(),
    };
    let operation = match (command, words.next()) {
        (b"delete", _) if words.next().is_some() => Err(Fault::BAD_FORMAT),
        (b"delete", hold) => hold
            .map_or(Some(0), signed)
            .ok_or(Fault::BAD_FORMAT)
            .map(|exptime| {
                Operation::Delete(Delete {
                    hold: (exptime > 0).then(|| Expiry::from_exptime(exptime, now)),
                    ..Delete::default()
                })
            }),
        (_, None) => Err(Fault::BAD_FORMAT),
        (b"touch", Some(exptime)) => signed(exptime).ok_or(Fault::BAD_EXPTIME).map(|exptime| {
            Operation::Fetch(Fetch {
                touch: Some(Expiry::from_exptime(exptime, now)),
                ..Fetch::default()
            })
        }),
        (_, Some(delta)) => match unsigned(delta) {
            Some(delta) => Ok(Operation::Count(Arithmetic {
                decrement: command == b"decr",
                delta,
                ..Arithmetic::default()
            })),
            None => Err(Fault::text("CLIENT_ERROR invalid numeric delta argument")),
        },
    };
    match key
        .ok_or(Fault::BAD_FORMAT)
        .and_then(|key| Ok((key, operation?)))
    {
        Ok((key, operation)) => Request::new(key, operation, reply),
        Err(fault) => Request::rejected(fault, reply),
    }
}
