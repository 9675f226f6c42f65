//! The meta commands: `mg`, `ms`, `md`, `ma`, `me` and `mn`.

use wide::u8x16;

use super::line::{RequestLine, cut_value, data_len};
use super::state::CutSet;
use crate::clock::{Expiry, Now};
use crate::protocol::admin::AdminCommand;
use crate::protocol::error::ProtocolError;
use crate::protocol::plain_flags::PlainFlags;
use crate::protocol::read::{Form, Read};
use crate::protocol::reply::Reply;
use crate::protocol::reply::meta::MetaReply;
use crate::protocol::request::{Operation, Request};
use crate::protocol::set::{Set, SetForm};
use crate::protocol::syntax::flags::Flags;
use crate::protocol::syntax::words::{Words, printable_len, short_digits, short_numbers, word_len};
use crate::store::{Arithmetic, Delete, Fetch, LeaseRequest, MAX_KEY_BYTES, Mode, Put};

/// Parses an `mg` from its key at `input[start..]` on, if it does not change the item and is spaced
/// in the usual way, as most are. [`parse`] parses every other `mg`.
#[inline(always)]
pub fn cut_read(input: &[u8], start: usize) -> Option<Read<'_>> {
    let rest = input.get(start..)?;
    let (key, rest) = rest.split_at_checked(word_len(rest))?;
    let flags = PlainFlags::parse(rest, |_, _| None)?;
    let (form, end) = (Form::Meta(flags), start + key.len() + flags.line_bytes());
    (1..=MAX_KEY_BYTES)
        .contains(&key.len())
        .then_some(Read { key, form, end })
}

/// The end of an `mg` line, from the space after its key on. A client usually sends the same flags
/// on every line, and comparing the next line with this one costs less than parsing its flags.
pub struct LineEnd {
    bytes: u8x16,
    /// A mask with one bit for each byte of `bytes`, set if the byte lies beyond the end of the
    /// line.
    beyond: u32,
    len: usize,
    form: Form,
}

impl LineEnd {
    /// Returns the end of the line that `read` was parsed from, or `None` if one 16-byte comparison
    /// cannot cover it.
    #[inline(always)]
    pub fn of(read: &Read, input: &[u8]) -> Option<Self> {
        let Form::Meta(flags) = read.form else {
            return None;
        };
        let len = Some(flags.line_bytes()).filter(|&len| len <= size_of::<u8x16>())?;
        Some(Self {
            bytes: u8x16::from(*input.get(read.end - len..)?.first_chunk()?),
            beyond: u32::MAX << len,
            len,
            form: read.form,
        })
    }

    /// Parses the line at `input[start..]`, if it is an `mg` with a short, printable key that is
    /// followed by this same line end.
    #[inline(always)]
    pub fn cut_read<'a>(&self, input: &'a [u8], start: usize) -> Option<Read<'a>> {
        const KEY_AT: usize = "mg ".len();
        let line: &[u8; KEY_AT + 32 + 16] = input.get(start..)?.first_chunk()?;
        // One comparison of a word takes fewer instructions than three of a byte.
        if u32::from_le_bytes(*line.first_chunk()?) << 8 != u32::from_le_bytes(*b"\0mg ") {
            return None;
        }
        let rest = &line[KEY_AT..];
        let key_len = printable_len(rest.first_chunk()?).filter(|&len| len > 0)?;
        let (key, after) = rest.split_at(key_len);
        let same = u8x16::from(*after.first_chunk()?).simd_eq(self.bytes);
        let (form, end) = (self.form, start + KEY_AT + key_len + self.len);
        (same.to_bitmask() | self.beyond == u32::MAX).then_some(Read { key, form, end })
    }
}

/// Parses an `ms` from its key at `input[start..]` on, if it is complete, has no condition and is
/// spaced in the usual way. [`parse`] parses every other `ms`.
#[inline(always)]
pub fn cut_set(input: &[u8], start: usize, max_value_bytes: usize, now: Now) -> Option<CutSet<'_>> {
    let rest = input.get(start..)?;
    let (key, rest) = rest.split_at_checked(word_len(rest))?;
    let ([len], digits_len) = short_numbers(rest)?;
    let rest = rest.get(digits_len..)?;
    let (mut client_flags, mut exptime) = (0, 0);
    let flags = PlainFlags::parse(
        rest,
        #[inline(always)]
        |letter, after| {
            let rest;
            match letter {
                b'T' => (exptime, rest) = short_digits(after)?,
                b'F' => (client_flags, rest) = short_digits(after)?,
                b'M' if after.first() == Some(&b'S') => rest = &after[1..],
                _ => return None,
            }
            Some(rest)
        },
    )?;
    let (value, rest) = cut_value(rest.get(flags.line_bytes()..)?, len, max_value_bytes)?;
    let set = Set {
        value,
        flags: client_flags.try_into().ok()?,
        expiry: Expiry::from_exptime(exptime as i64, now),
        form: SetForm::Meta(flags),
    };
    CutSet::new(key, set, input.len() - rest.len())
}

/// Parses the arguments of the meta command whose name is `m` followed by `letter`.
#[inline]
pub fn parse(letter: u8, mut words: Words, now: Now) -> RequestLine {
    if letter == b'n' {
        return Request::keyless(Operation::Admin(AdminCommand::Noop), Reply::LINE).into();
    }
    let key = words.next();
    let data_len = (letter == b's').then(|| data_len(&mut words)).flatten();
    let request = key
        .filter(|_| data_len.is_some() == (letter == b's'))
        .ok_or(ProtocolError::BAD_FORMAT)
        .and_then(|key| parse_keyed(letter, key, words, now))
        .unwrap_or_else(|error| Request::rejected(error, Reply::LINE));
    RequestLine { request, data_len }
}

#[inline]
fn parse_keyed<'a>(
    letter: u8,
    key: &'a [u8],
    words: Words<'a>,
    now: Now,
) -> Result<Request<'a>, ProtocolError> {
    let flags = Flags::parse(words, now)?;
    let encoded_limit = MAX_KEY_BYTES.div_ceil(3) * 4;
    if key.len()
        > if flags.present.has(b'b') {
            encoded_limit
        } else {
            MAX_KEY_BYTES
        }
    {
        return Err(ProtocolError::BAD_FORMAT);
    }
    let operation = match letter {
        b'g' => Operation::Fetch(fetch(&flags)),
        b's' => Operation::Put(put(&flags)?),
        b'd' => Operation::Delete(delete(&flags)),
        b'a' => Operation::Arithmetic(arithmetic(&flags)?),
        _ => Operation::Describe,
    };
    let reply = MetaReply::new(key, words, flags.present, flags.tokens);
    Ok(Request::new(key, operation, Reply::Meta(reply)))
}

/// Returns the expiry of an item that the `N` flag creates. Flags act in order, so a `T` after the
/// `N` overrides its expiry.
fn vivified_expiry(flags: &Flags) -> Option<Expiry> {
    let later_ttl = flags.ttl.filter(|_| flags.before_ttl.has(b'N'));
    flags.vivify.map(|expiry| later_ttl.unwrap_or(expiry))
}

#[inline]
fn fetch(flags: &Flags) -> Fetch {
    Fetch {
        touch: flags.ttl,
        unnoticed: flags.present.has(b'u'),
        lease: Some(LeaseRequest {
            vivify: vivified_expiry(flags),
            vivified_cas: flags.new_cas,
            recache_seconds: flags.recache_seconds,
            recache_before_touch: flags.before_ttl.has(b'R'),
        }),
    }
}

fn put(flags: &Flags) -> Result<Put<'static>, ProtocolError> {
    let mode = match flags.mode {
        None | Some(b'S') => Mode::Set,
        Some(b'E') => Mode::Add,
        Some(b'R') => Mode::Replace,
        Some(b'A') => Mode::Append,
        Some(b'P') => Mode::Prepend,
        Some(_) => {
            return Err(ProtocolError::text(
                "CLIENT_ERROR invalid mode for ms M token",
            ));
        }
    };
    let joining = matches!(mode, Mode::Append | Mode::Prepend);
    Ok(Put {
        compare_cas: flags.compare_cas.filter(|&cas| cas != 0 || !joining),
        invalidate: flags.present.has(b'I'),
        new_cas: flags.new_cas,
        vivify: flags.vivify,
        ..Put::new(
            mode,
            b"",
            flags.client_flags,
            flags.ttl.unwrap_or(Expiry::NEVER),
        )
    })
}

fn delete(flags: &Flags) -> Delete {
    Delete {
        compare_cas: flags.compare_cas,
        hold: None,
        invalidate: flags.present.has(b'I'),
        stale_expiry: flags.ttl,
        empty: flags.present.has(b'x'),
        new_cas: flags.new_cas,
    }
}

fn arithmetic(flags: &Flags) -> Result<Arithmetic, ProtocolError> {
    Ok(Arithmetic {
        decrement: match flags.mode {
            None | Some(b'I' | b'+') => false,
            Some(b'D' | b'-') => true,
            Some(_) => {
                return Err(ProtocolError::text(
                    "CLIENT_ERROR invalid mode for ma M token",
                ));
            }
        },
        delta: flags.delta.unwrap_or(1),
        compare_cas: flags.compare_cas.filter(|&cas| cas != 0),
        new_cas: flags.new_cas,
        vivify: vivified_expiry(flags).map(|expiry| (flags.initial, expiry)),
        touch: flags.ttl,
    })
}
