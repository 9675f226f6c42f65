//! Parses a source's replies. The source is not trusted, so every line, value and list has a limit.

use std::io::{self, BufRead, Read};
use std::str::FromStr;

use anyhow::{Context, Result, anyhow, ensure};
use percent_encoding::percent_decode;

use crate::store::KeyBytes;

/// The longest line that is accepted. It is enough for a dump's line with a key in which every byte
/// is escaped.
const MAX_LINE_BYTES: u64 = 2048;
/// How much of an unexpected line is quoted in the log.
const MAX_QUOTED_BYTES: usize = 100;

/// How long a source's item has left to live.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lifetime {
    Unlimited,
    /// The time left in whole seconds as the source counts them, so the item may expire up to a
    /// second sooner.
    Seconds(u64),
    /// The reply does not include the lifetime.
    Unknown,
}

/// The line that announces a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ValueLine {
    /// The index of the value's key among the keys that were requested.
    pub index: usize,
    pub len: u64,
    pub flags: u32,
    /// The item's CAS value, or 0 if the source keeps no CAS values.
    pub cas: u64,
    pub lifetime: Lifetime,
    pub stale: bool,
    pub leased: bool,
}

/// One line of `lru_crawler metadump`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Listed {
    pub key: KeyBytes,
    /// When the item expires, as a Unix time on the source's clock, or `None` if it never expires.
    pub expires_at: Option<u64>,
}

impl ValueLine {
    /// Parses `VA LEN FLAG...`, the reply to an `mg` whose opaque is the key's index.
    pub fn of_meta(line: &[u8]) -> Option<Self> {
        let mut words = words(line.strip_prefix(b"VA ")?);
        let len = number(words.next()?)?;
        let (mut index, mut flags, mut seconds, mut cas) = (None, None, None, 0);
        let (mut stale, mut leased) = (false, false);
        for word in words {
            match word {
                [b'O', digits @ ..] => index = number(digits),
                [b'f', digits @ ..] => flags = number(digits),
                [b't', digits @ ..] => seconds = number::<i64>(digits),
                [b'c', digits @ ..] => cas = number(digits)?,
                b"X" => stale = true,
                b"Z" => leased = true,
                _ => {}
            }
        }
        Some(Self {
            index: index?,
            len,
            flags: flags?,
            cas,
            lifetime: match seconds? {
                -1 => Lifetime::Unlimited,
                seconds => Lifetime::Seconds(seconds.try_into().unwrap_or(0)),
            },
            stale,
            // Reading a stale item takes its lease, so the lease may be held by this server, which
            // would never refresh the item. Drop the lease, so that the next client to read the
            // item here gets it.
            leased: leased && !stale,
        })
    }

    /// Parses `VALUE KEY FLAGS LEN CAS`, a reply to `gets`, for one of `keys[first..]`.
    pub fn of_classic(line: &[u8], keys: &[KeyBytes], first: usize) -> Option<Self> {
        let mut words = words(line.strip_prefix(b"VALUE ")?);
        let key = words.next()?;
        Some(Self {
            index: (first..keys.len()).find(|&index| keys[index] == *key)?,
            flags: number(words.next()?)?,
            len: number(words.next()?)?,
            cas: words.next().map_or(Some(0), number)?,
            lifetime: Lifetime::Unknown,
            stale: false,
            leased: false,
        })
    }
}

impl Listed {
    /// Parses `key=KEY exp=TIME ...`.
    pub fn parse(line: &[u8]) -> Option<Self> {
        let field = |name: &[u8]| words(line).find_map(|word| word.strip_prefix(name));
        let mut key = KeyBytes::new();
        percent_decode(field(b"key=")?)
            .try_for_each(|byte| key.try_push(byte))
            .ok()?;
        let expires_at = match field(b"exp=")? {
            b"-1" => None,
            digits => Some(number(digits)?),
        };
        (!key.is_empty()).then_some(Self { key, expires_at })
    }
}

/// Reads the next line into `line`, without its line ending.
pub fn read_line(input: &mut impl BufRead, line: &mut Vec<u8>) -> Result<()> {
    line.clear();
    let len = (input.take(MAX_LINE_BYTES).read_until(b'\n', line)).map_err(explain)?;
    ensure!(
        len as u64 != MAX_LINE_BYTES,
        "it has sent a line without end"
    );
    ensure!(line.pop() == Some(b'\n'), "it has closed the connection");
    line.pop_if(|last| *last == b'\r');
    Ok(())
}

/// Copies a value of `len` bytes to `value`, and reads the line ending that follows the value.
pub fn read_value(input: &mut impl BufRead, len: u64, value: &mut impl io::Write) -> Result<()> {
    let copied = io::copy(&mut input.take(len), value).map_err(explain)?;
    ensure!(copied == len, "it has closed the connection");
    let mut end = [0; 2];
    input.read_exact(&mut end).map_err(explain)?;
    ensure!(&end == b"\r\n", "it has sent a value of the wrong length");
    Ok(())
}

/// Parses the three numbers in the reply to `version`. Any words that a vendor has added after the
/// numbers are ignored.
pub fn version(line: &[u8]) -> Result<[u32; 3]> {
    let parse = || {
        let words = line
            .strip_prefix(b"VERSION ")?
            .split(|byte| !byte.is_ascii_digit());
        let mut numbers = words.map(number);
        Some([numbers.next()??, numbers.next()??, numbers.next()??])
    };
    parse().with_context(|| unexpected(line))
}

/// Parses the number in a line of `stats`. Returns `None` unless the line is for the stat called
/// `name`.
pub fn stat(line: &[u8], name: &str) -> Option<u64> {
    let mut words = words(line.strip_prefix(b"STAT ")?);
    (words.next()? == name.as_bytes()).then(|| number(words.next()?))?
}

/// Describes a line that is not the expected reply.
pub fn unexpected(line: &[u8]) -> String {
    let start = &line[..line.len().min(MAX_QUOTED_BYTES)];
    format!("it answered \"{}\"", start.escape_ascii())
}

/// Converts an IO error on the connection into a message for the log.
pub fn explain(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => {
            anyhow!("it has not answered in time")
        }
        io::ErrorKind::UnexpectedEof => anyhow!("it has closed the connection"),
        _ => error.into(),
    }
}

fn words(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    (line.split(|&byte| byte == b' ')).filter(|word| !word.is_empty())
}

fn number<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}
