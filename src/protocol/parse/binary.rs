//! The binary protocol: a 24-byte header, then extras, key and value.

use super::state::{Announcement, CutSet, Dialect, ParseStep, ParserState};
use crate::clock::{Expiry, Now};
use crate::protocol::admin::{AdminCommand, Detail, StatsGroup, flush_time};
use crate::protocol::error::{BinaryStatus, ProtocolError};
use crate::protocol::read::{Form, Read};
use crate::protocol::reply::Reply;
use crate::protocol::reply::binary::BinaryReply;
use crate::protocol::request::{Operation, Request};
use crate::protocol::set::{Set, SetForm};
use crate::protocol::syntax::opcode::{BinaryCommand, HEADER_BYTES, Opcode};
use crate::store::{Arithmetic, Delete, Fetch, MAX_COPIED_BYTES, MAX_KEY_BYTES, Mode, Put};

/// The first byte of every binary request.
pub const REQUEST_MAGIC: u8 = 0x80;

/// The expiry that tells an increment or decrement not to create a missing item.
const DO_NOT_CREATE: u64 = u32::MAX as u64;

/// Stands in for a login that is too long or uses a mechanism other than PLAIN. The client gets the
/// same error as for a wrong password.
const FAILING_LOGIN: Operation = Operation::SaslPlain(Some(b""));

/// Reads a big-endian number of at most eight bytes.
#[inline(always)]
fn big_endian(bytes: &[u8]) -> u64 {
    match *bytes {
        [a, b] => u16::from_be_bytes([a, b]).into(),
        [a, b, c, d] => u32::from_be_bytes([a, b, c, d]).into(),
        [a, b, c, d, e, f, g, h] => u64::from_be_bytes([a, b, c, d, e, f, g, h]),
        _ => (bytes.iter()).fold(0, |number, &byte| number << 8 | u64::from(byte)),
    }
}

/// Parses the get at `input[start..]`, if it is complete and has a key but no extras or value.
#[inline(always)]
pub fn cut_read(input: &[u8], start: usize) -> Option<Read<'_>> {
    let (header, body) = input.get(start..)?.split_first_chunk::<HEADER_BYTES>()?;
    let key_len = big_endian(&header[2..4]) as usize;
    let plain = header[0] == REQUEST_MAGIC
        && Opcode::decode(header[1]).command == BinaryCommand::Get
        && header[4] == 0
        && big_endian(&header[8..12]) as usize == key_len
        && (1..=MAX_KEY_BYTES).contains(&key_len);
    let key = body.get(..key_len).filter(|_| plain)?;
    let form = Form::Binary(BinaryReply::to(header));
    let end = start + HEADER_BYTES + key_len;
    Some(Read { key, form, end })
}

/// Parses the set at `input[start..]`, if it is complete and valid and compares no CAS value.
#[inline(always)]
pub fn cut_set(input: &[u8], start: usize, max_value_bytes: usize, now: Now) -> Option<CutSet<'_>> {
    let (header, body) = input.get(start..)?.split_first_chunk::<HEADER_BYTES>()?;
    let body = body.get(..big_endian(&header[8..12]) as usize)?;
    let (extras, rest) = body.split_first_chunk::<8>()?;
    let (key, value) = rest.split_at_checked(big_endian(&header[2..4]) as usize)?;
    let plain = header[0] == REQUEST_MAGIC
        && Opcode::decode(header[1]).command == BinaryCommand::Store(Mode::Set)
        && usize::from(header[4]) == extras.len()
        && big_endian(&header[16..]) == 0
        && value.len() <= max_value_bytes;
    if !plain {
        return None;
    }
    let set = Set {
        value,
        flags: big_endian(&extras[..4]) as u32,
        expiry: Expiry::from_exptime(big_endian(&extras[4..]) as i64, now),
        form: SetForm::Binary(BinaryReply::to(header)),
    };
    CutSet::new(key, set, start + HEADER_BYTES + body.len())
}

/// Parses the binary request at the start of `input`.
#[inline]
pub fn parse<'a>(
    state: &mut ParserState,
    input: &'a [u8],
    max_value_bytes: usize,
    now: Now,
) -> ParseStep<'a> {
    if input.first() != Some(&REQUEST_MAGIC) {
        return ParseStep::Request(Request::keyless(Operation::Close(None), Reply::LINE), 1);
    }
    let Some(header) = input.first_chunk::<HEADER_BYTES>() else {
        return ParseStep::Incomplete(HEADER_BYTES);
    };
    let (key_len, extras_len) = (big_endian(&header[2..4]) as usize, usize::from(header[4]));
    let (body_len, cas) = (
        big_endian(&header[8..12]) as usize,
        big_endian(&header[16..24]),
    );
    let opcode = Opcode::decode(header[1]);
    let reply = Reply::Binary(BinaryReply::to(header));

    let value_len = body_len
        .checked_sub(key_len + extras_len)
        .filter(|&value_len| {
            key_len <= MAX_KEY_BYTES && opcode.command.allows(extras_len, key_len, value_len)
        });
    let Some(value_len) = value_len else {
        let close = Operation::Close(Some(ProtocolError::BAD_FORMAT));
        return ParseStep::Request(Request::keyless(close, reply), HEADER_BYTES);
    };
    let value_at = HEADER_BYTES + extras_len + key_len;
    if input.len() < value_at {
        return ParseStep::Incomplete(value_at);
    }
    let discard = match opcode.command {
        BinaryCommand::ConfigGet | BinaryCommand::Unknown => true,
        BinaryCommand::SaslAuth | BinaryCommand::SaslStep => {
            value_len > max_value_bytes.min(MAX_COPIED_BYTES)
        }
        _ => value_len > max_value_bytes,
    };
    let end = if discard {
        value_at
    } else {
        value_at + value_len
    };
    let Some(packet) = input.get(..end) else {
        return ParseStep::Incomplete(end);
    };
    let (extras, key) = packet[HEADER_BYTES..value_at].split_at(extras_len);
    let mut operation = operation(opcode.command, extras, key, &packet[value_at..], cas, now);
    if discard {
        *state = ParserState::skipping(value_len as u32, Dialect::Binary);
        if let Operation::Put(put) = operation {
            operation = Operation::Oversized(put);
        } else if let Operation::SaslPlain(_) = operation {
            operation = FAILING_LOGIN;
        }
    }
    ParseStep::Request(Request::new(key, operation, reply), end)
}

/// Parses the header, extras and key of a write, without waiting for its value. [`parse`] must have
/// checked the header already.
pub fn announcement(input: &[u8], now: Now) -> Option<Announcement<'_>> {
    let (header, body) = input.split_first_chunk::<HEADER_BYTES>()?;
    let (extras, rest) = body.split_at_checked(header[4].into())?;
    let key = rest.get(..big_endian(&header[2..4]) as usize)?;
    let (command, cas) = (Opcode::decode(header[1]).command, big_endian(&header[16..]));
    let operation = operation(command, extras, key, b"", cas, now);
    Some(Announcement {
        request: Request::new(key, operation, Reply::Binary(BinaryReply::to(header))),
        header_len: HEADER_BYTES + extras.len() + key.len(),
        value_len: big_endian(&header[8..12]) as usize - extras.len() - key.len(),
        trailer: b"",
    })
}

/// Builds the operation for a command. The caller must have checked the lengths of the extras, key
/// and value against the command.
#[inline]
fn operation<'a>(
    command: BinaryCommand,
    extras: &[u8],
    key: &[u8],
    value: &'a [u8],
    cas: u64,
    now: Now,
) -> Operation<'a> {
    let expiry = |bytes: &[u8]| Expiry::from_exptime(big_endian(bytes) as i64, now);
    let compare_cas = (cas != 0).then_some(cas);
    match command {
        // This arm is only for completeness, because `cut_read` takes every valid get.
        BinaryCommand::Get => Operation::Fetch(Fetch::default()),
        BinaryCommand::GetAndTouch | BinaryCommand::Touch => Operation::Fetch(Fetch {
            touch: Some(expiry(extras)),
            ..Fetch::default()
        }),
        BinaryCommand::Store(mode) => {
            let (flags, exptime) = extras.split_at(extras.len() / 2);
            // With a CAS value, `add` and `replace` mean the same as `set`.
            let mode = if cas != 0 && mode == Mode::Add {
                Mode::Set
            } else {
                mode
            };
            let put = Put::new(mode, value, big_endian(flags) as u32, expiry(exptime));
            Operation::Put(Put { compare_cas, ..put })
        }
        BinaryCommand::Delete => Operation::Delete(Delete {
            compare_cas,
            ..Delete::default()
        }),
        BinaryCommand::Increment | BinaryCommand::Decrement => Operation::Arithmetic(Arithmetic {
            decrement: command == BinaryCommand::Decrement,
            delta: big_endian(&extras[..8]),
            compare_cas,
            vivify: (big_endian(&extras[16..]) != DO_NOT_CREATE)
                .then(|| (big_endian(&extras[8..16]), expiry(&extras[16..]))),
            ..Arithmetic::default()
        }),
        BinaryCommand::Flush => Operation::Admin(AdminCommand::Flush(flush_time(
            big_endian(extras) as i64,
            now,
        ))),
        BinaryCommand::Stat => {
            let detail = key.strip_prefix(b"detail ").and_then(Detail::named);
            let command = (StatsGroup::named(key).map(AdminCommand::Stats))
                .or(detail.map(AdminCommand::Detail));
            let unknown = Operation::Reject(ProtocolError::new("ERROR", BinaryStatus::NotFound));
            command.map_or(unknown, Operation::Admin)
        }
        BinaryCommand::Version => Operation::Admin(AdminCommand::Version),
        BinaryCommand::Noop => Operation::Admin(AdminCommand::Noop),
        BinaryCommand::Verbosity => {
            Operation::Admin(AdminCommand::Verbosity(big_endian(extras) as u32))
        }
        BinaryCommand::Quit => Operation::Close(None),
        BinaryCommand::SaslMechanisms => Operation::SaslMechanisms,
        BinaryCommand::SaslAuth | BinaryCommand::SaslStep
            if !key.eq_ignore_ascii_case(b"PLAIN") =>
        {
            FAILING_LOGIN
        }
        BinaryCommand::SaslAuth if value.is_empty() => Operation::SaslPlain(None),
        BinaryCommand::SaslAuth | BinaryCommand::SaslStep => Operation::SaslPlain(Some(value)),
        BinaryCommand::ConfigGet if key == b"cluster" => {
            Operation::Admin(AdminCommand::ClusterConfig)
        }
        BinaryCommand::ConfigGet | BinaryCommand::Unknown => {
            Operation::Reject(ProtocolError::UNKNOWN)
        }
    }
}
