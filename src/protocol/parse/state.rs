//! The state that the parser keeps between calls, and the results of its steps.

use crate::clock::Expiry;
use crate::protocol::request::Request;
use crate::protocol::set::Set;
use crate::store::MAX_KEY_BYTES;

/// The protocols that a connection may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Text or binary, as the connection's first byte decides.
    Either,
    /// The text and meta commands.
    Text,
    Binary,
}

/// Where in a request the parser stands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ParserState {
    Start(Dialect),
    /// Within the keys of a `get`, `gets`, `gat` or `gats`.
    Keys(KeyList),
    /// Discarding the rest of a text line.
    SkipLine,
    /// Discarding this many more bytes of a refused value, after which a request in this dialect
    /// follows.
    Skip(u32, Dialect),
}

impl ParserState {
    /// Returns the state that discards `bytes` bytes, and then expects a request.
    pub fn skipping(bytes: u32, then: Dialect) -> Self {
        match bytes {
            0 => Self::Start(then),
            _ => Self::Skip(bytes, then),
        }
    }
}

/// The options of a multi-get, which apply to each key on its line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyList {
    pub with_cas: bool,
    pub touch: Option<Expiry>,
    /// Whether a key has been parsed yet. A line without any key is an error.
    pub has_keys: bool,
}

impl KeyList {
    /// Returns the state of a list whose first key has been parsed.
    #[inline(always)]
    pub fn begun(with_cas: bool, touch: Option<Expiry>) -> Self {
        Self {
            with_cas,
            touch,
            has_keys: true,
        }
    }

    /// Returns whether the replies carry CAS values.
    #[inline(always)]
    pub fn with_cas(self) -> bool {
        self.with_cas
    }

    /// Returns whether the command is `gat` or `gats`. If not, its keys are plain reads.
    #[inline(always)]
    pub fn touches(self) -> bool {
        self.touch.is_some()
    }
}

/// A plain set that has been found in the input.
pub struct CutSet<'a> {
    pub key: &'a [u8],
    pub set: Set<'a>,
    /// The offset in the input at which the set ends.
    pub end: usize,
}

impl<'a> CutSet<'a> {
    /// Returns the set, or `None` if the key is empty or too long.
    #[inline(always)]
    pub fn new(key: &'a [u8], set: Set<'a>, end: usize) -> Option<Self> {
        ((1..=MAX_KEY_BYTES).contains(&key.len())).then_some(Self { key, set, end })
    }
}

/// The result of one step of the general parser.
#[derive(Debug)]
pub enum ParseStep<'a> {
    /// A request, and the number of bytes that it used.
    Request(Request<'a>, usize),
    /// This many bytes were used, and need no answer.
    Skipped(usize),
    /// Nothing can be done until the input has at least this length.
    Incomplete(usize),
}

/// The header of a write whose value has yet to arrive.
pub struct Announcement<'a> {
    /// The write itself. The value in its [`Put`](crate::store::Put) is empty.
    pub request: Request<'a>,
    /// The number of bytes before the value.
    pub header_len: usize,
    pub value_len: usize,
    /// The bytes that must follow the value: CRLF in the text protocols, and none in binary.
    pub trailer: &'static [u8],
}
