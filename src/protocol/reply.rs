//! Words an outcome in the protocol of its request.

use super::binary::{self, Status};
use super::{meta, text};
use crate::clock::Now;
use crate::store::{ArithmeticResult, Fetched, Mode, Stored, WriteError};

/// An error, as a text line and as a binary status.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ProtocolError {
    line: &'static str,
    status: Status,
}

impl ProtocolError {
    pub const UNKNOWN: Self = Self::new("ERROR", Status::UnknownCommand);
    pub const BAD_FORMAT: Self = Self::text("CLIENT_ERROR bad command line format");
    pub const BAD_EXPTIME: Self = Self::text("CLIENT_ERROR invalid exptime argument");
    pub const BAD_CLASS: Self = Self::text("BADCLASS invalid src or dst class id");
    pub const BAD_DATA: Self = Self::text("CLIENT_ERROR bad data chunk");
    pub const BAD_BASE64: Self = Self::text("CLIENT_ERROR error decoding key");
    pub const LONG_LINE: Self = Self::text("CLIENT_ERROR line too long");
    pub const NOT_LOGGED_IN: Self = Self::new("CLIENT_ERROR unauthenticated", Status::AuthError);
    pub const BAD_LOGIN: Self = Self::new("CLIENT_ERROR authentication failure", Status::AuthError);
    pub const BAD_LOGIN_FORMAT: Self = Self::new(
        "CLIENT_ERROR bad authentication token format",
        Status::AuthError,
    );
    pub const NO_FLUSH: Self = Self::new("CLIENT_ERROR flush_all not allowed", Status::AuthError);

    pub const NO_REPLICAS: Self =
        Self::text("CLIENT_ERROR replicas not allowed without --allow-replicas");
    pub const DISK_FAILING: Self = Self::new(
        "SERVER_ERROR cannot write the journal",
        Status::TemporaryFailure,
    );
    pub const NOT_IN_STEP: Self =
        Self::text("SERVER_ERROR this replica is not following its own primary");
    pub const NOT_A_REPLICA: Self = Self::text("CLIENT_ERROR not a replica");

    pub(super) const fn new(line: &'static str, status: Status) -> Self {
        Self { line, status }
    }

    /// An error that the binary protocol calls "invalid arguments".
    pub const fn text(line: &'static str) -> Self {
        Self::new(line, Status::InvalidArguments)
    }

    /// The error for a refusal that is not an ordinary answer.
    pub fn of(error: WriteError) -> Option<Self> {
        let (line, status) = match error {
            WriteError::NotStored | WriteError::Exists(_) | WriteError::NotFound => return None,
            WriteError::NotNumeric => (
                "CLIENT_ERROR cannot increment or decrement non-numeric value",
                Status::NotNumeric,
            ),
            WriteError::TooLarge => ("SERVER_ERROR object too large for cache", Status::TooLarge),
            WriteError::ReadOnly => ("SERVER_ERROR read-only replica", Status::TemporaryFailure),
            WriteError::DiskFailing => return Some(Self::DISK_FAILING),
            WriteError::NoMemory | WriteError::MemoryPinned => (
                "SERVER_ERROR out of memory storing object",
                Status::NoMemory,
            ),
        };
        Some(Self::new(line, status))
    }
}

/// How a request wants to be answered.
#[derive(Clone, Copy, Debug)]
pub enum Reply<'a> {
    /// One key of a `get`, `gets`, `gat` or `gats`.
    Values(text::Values),
    /// Any other text command.
    Line {
        noreply: bool,
    },
    Meta(meta::Reply<'a>),
    Binary(binary::Reply),
}

impl Reply<'_> {
    pub const LINE: Self = Self::Line { noreply: false };

    #[inline]
    pub fn has_base64_key(&self) -> bool {
        matches!(self, Self::Meta(meta) if meta.has(b'b'))
    }

    /// Answers an [`Operation::Fetch`](super::Operation::Fetch) that hit.
    pub fn fetched(&self, out: &mut Vec<u8>, fetched: &Fetched, now: Now) {
        let hit = fetched.hit;
        match self {
            Self::Values(values) => values.write(out, &hit),
            Self::Line { .. } => self.line(out, "TOUCHED"),
            Self::Meta(meta) => meta.fetched(out, &hit, fetched, now),
            Self::Binary(binary) => binary.write_item(out, &hit, binary.carries_value()),
        }
    }

    #[inline]
    pub fn missed(&self, out: &mut Vec<u8>, key: &[u8]) {
        match self {
            Self::Values(values) if values.last => self.line(out, "END"),
            Self::Values(_) => {}
            Self::Line { .. } => self.line(out, "NOT_FOUND"),
            Self::Meta(meta) => meta.missed(out),
            Self::Binary(binary) => binary.missed(out, key),
        }
    }

    /// `len` is the length of the value that the request has brought.
    #[inline(always)]
    pub fn stored(
        &self,
        out: &mut Vec<u8>,
        mode: Mode,
        len: usize,
        outcome: Result<Stored, WriteError>,
    ) {
        match (self, outcome) {
            (Self::Line { noreply: false }, Ok(_)) => out.extend_from_slice(b"STORED\r\n"),
            (Self::Meta(meta), _) if outcome.err().and_then(ProtocolError::of).is_none() => {
                meta.stored(out, len, outcome);
            }
            (Self::Binary(binary), Ok(stored)) => binary.done(out, stored.cas, b""),
            (Self::Binary(binary), Err(WriteError::NotStored)) if mode == Mode::Add => {
                binary.fail(out, Status::Exists);
            }
            (Self::Binary(binary), Err(WriteError::NotStored)) if mode == Mode::Replace => {
                binary.fail(out, Status::NotFound);
            }
            (_, Ok(_)) => self.line(out, "STORED"),
            (_, Err(error)) => self.refused(out, error),
        }
    }

    pub fn deleted(&self, out: &mut Vec<u8>) {
        match self {
            Self::Meta(meta) => meta.deleted(out),
            _ => self.done(out, "DELETED"),
        }
    }

    pub fn calculated(&self, out: &mut Vec<u8>, counted: ArithmeticResult, now: Now) {
        match self {
            Self::Meta(meta) => meta.calculated(out, counted, now),
            Self::Binary(binary) => {
                binary.done(out, counted.stored.cas, &counted.number.to_be_bytes())
            }
            _ => self.line(out, itoa::Buffer::new().format(counted.number)),
        }
    }

    pub fn refused(&self, out: &mut Vec<u8>, error: WriteError) {
        let (line, status) = match error {
            WriteError::Exists(_) => ("EXISTS", Status::Exists),
            WriteError::NotFound => ("NOT_FOUND", Status::NotFound),
            _ => ("NOT_STORED", Status::NotStored),
        };
        match (self, ProtocolError::of(error)) {
            (Self::Meta(meta), None) => meta.refused(out, error),
            (_, error) => self.fail(out, error.unwrap_or(ProtocolError::new(line, status))),
        }
    }

    pub fn fail(&self, out: &mut Vec<u8>, error: ProtocolError) {
        match self {
            Self::Binary(binary) => binary.fail(out, error.status),
            _ => self.line(out, error.line),
        }
    }

    /// Success, which the text protocol words as `line`.
    pub fn done(&self, out: &mut Vec<u8>, line: &str) {
        match self {
            Self::Binary(binary) => binary.done(out, 0, b""),
            _ => self.line(out, line),
        }
    }

    /// Success with a text, which the text protocol puts after `label`.
    pub fn text(&self, out: &mut Vec<u8>, label: &str, text: &str) {
        match self {
            Self::Binary(binary) => binary.done(out, 0, text.as_bytes()),
            _ => self.line(out, &format!("{label} {text}")),
        }
    }

    /// One of a list of stats, which [`Self::done`] ends.
    pub fn stat(&self, out: &mut Vec<u8>, name: &str, value: &str) {
        match self {
            Self::Binary(binary) => binary.stat(out, name, value),
            _ => self.line(out, &format!("STAT {name} {value}")),
        }
    }

    #[inline(always)]
    fn line(&self, out: &mut Vec<u8>, line: &str) {
        if !matches!(self, Self::Line { noreply: true }) {
            out.extend_from_slice(line.as_bytes());
            out.extend_from_slice(b"\r\n");
        }
    }
}
