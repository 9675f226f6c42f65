//! Where the parser stands between two requests, and what one of its steps can find.

use crate::clock::Expiry;
use crate::protocol::request::Request;
use crate::protocol::set::Set;
use crate::store::MAX_KEY_BYTES;

/// The protocols that a connection may speak.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    /// Decided by the first byte.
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
    /// Discarding the value of a refused write.
    Skip(u32, Dialect),
}

impl ParserState {
    /// Discards so many bytes, and then expects a request.
    pub fn skipping(bytes: u32, then: Dialect) -> Self {
        match bytes {
            0 => Self::Start(then),
            _ => Self::Skip(bytes, then),
        }
    }
}

/// What the start of the line asked for each of its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct KeyList {
    pub with_cas: bool,
    pub touch: Option<Expiry>,
    pub has_keys: bool,
}

impl KeyList {
    /// A list that has had its first key.
    #[inline(always)]
    pub fn begun(with_cas: bool, touch: Option<Expiry>) -> Self {
        Self {
            with_cas,
            touch,
            has_keys: true,
        }
    }

    /// Whether the replies carry CAS values.
    #[inline(always)]
    pub fn with_cas(self) -> bool {
        self.with_cas
    }

    /// Otherwise its keys are plain reads.
    #[inline(always)]
    pub fn touches(self) -> bool {
        self.touch.is_some()
    }
}

/// A plain set that has been found in the input.
pub struct CutSet<'a> {
    pub key: &'a [u8],
    pub set: Set<'a>,
    /// Where in the input the set ends.
    pub end: usize,
}

impl<'a> CutSet<'a> {
    /// `None` if the key is empty or too long.
    #[inline(always)]
    pub fn new(key: &'a [u8], set: Set<'a>, end: usize) -> Option<Self> {
        ((1..=MAX_KEY_BYTES).contains(&key.len())).then_some(Self { key, set, end })
    }
}

/// One step through input that is not one of the usual requests.
#[derive(Debug)]
pub enum ParseStep<'a> {
    /// A request, and the bytes that it took.
    Request(Request<'a>, usize),
    /// Bytes that need no answer.
    Skipped(usize),
    /// Nothing can be done until the input has at least this length.
    Incomplete(usize),
}

/// A write whose value has yet to arrive.
pub struct Announcement<'a> {
    /// Its [`Put`](crate::store::Put) has an empty value.
    pub request: Request<'a>,
    /// The bytes before the value.
    pub header_len: usize,
    pub value_len: usize,
    /// What must follow the value.
    pub trailer: &'static [u8],
}
