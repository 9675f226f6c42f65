//! Writes the outcome of a request in the protocol that the request used.

pub mod binary;
pub mod meta;
pub mod numbers;
pub mod text;

use crate::clock::Now;
use crate::protocol::error::{BinaryStatus, ProtocolError, WriteFailure};
use crate::store::{ArithmeticResult, Fetched, Mode, Stored, WriteError};

/// How a request is to be answered: its protocol, and the options that shape the reply.
#[derive(Clone, Copy, Debug)]
pub enum Reply<'a> {
    /// One key of a `get`, `gets`, `gat` or `gats`.
    Values(text::TextValues),
    /// Any other text command.
    Line {
        noreply: bool,
    },
    Meta(meta::MetaReply<'a>),
    Binary(binary::BinaryReply),
}

impl Reply<'_> {
    /// The reply to a text command without `noreply`.
    pub const LINE: Self = Self::Line { noreply: false };

    /// Returns whether the request's key is in base64, and must be decoded before it is used.
    #[inline]
    pub fn has_base64_key(&self) -> bool {
        matches!(self, Self::Meta(meta) if meta.has(b'b'))
    }

    /// Returns whether the request asks for the value on a hit.
    pub fn carries_value(&self) -> bool {
        match self {
            Self::Values(_) => true,
            Self::Line { .. } => false,
            Self::Meta(meta) => meta.has(b'v'),
            Self::Binary(binary) => binary.carries_value(),
        }
    }

    /// Returns whether a hit on an item with this CAS value is answered with the value. An `mg`
    /// leaves the value out if the client says that it already has that version.
    pub fn sends_value(&self, cas: u64) -> bool {
        match self {
            Self::Meta(meta) => meta.sends_value(cas),
            Self::Values(_) | Self::Line { .. } | Self::Binary(_) => self.carries_value(),
        }
    }

    /// Returns whether a fetch with this reply counts as a read. Every fetch does, except a `touch`
    /// in the text or the binary protocol.
    pub fn is_of_read(&self) -> bool {
        matches!(self, Self::Meta(_)) || self.carries_value()
    }

    /// Answers an [`Operation::Fetch`](crate::protocol::Operation::Fetch) that hit.
    pub fn fetched(&self, out: &mut Vec<u8>, fetched: &Fetched, now: Now) {
        let hit = fetched.hit;
        match self {
            Self::Values(values) => values.write(out, &hit),
            Self::Line { .. } => self.line(out, "TOUCHED"),
            Self::Meta(meta) => meta.fetched(out, &hit, fetched, now),
            Self::Binary(binary) => binary.write_item(out, &hit, binary.carries_value()),
        }
    }

    /// Answers a read or a touch that missed.
    #[inline(always)]
    pub fn missed(&self, out: &mut Vec<u8>, key: &[u8]) {
        match self {
            Self::Values(values) if values.last => self.line(out, "END"),
            Self::Values(_) => {}
            Self::Line { .. } => self.line(out, "NOT_FOUND"),
            Self::Meta(meta) => meta.missed(out),
            Self::Binary(binary) => binary.missed(out, key),
        }
    }

    /// Answers a storage command with its `outcome`. `len` is the length of the request's value.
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
            (Self::Meta(meta), Ok(stored)) => meta.stored(out, len, Ok(stored)),
            (Self::Meta(meta), Err(error)) => match error.into() {
                WriteFailure::Unmet(unmet) => meta.stored(out, len, Err(unmet)),
                WriteFailure::Error(error) => self.fail(out, error),
            },
            (Self::Binary(binary), Ok(stored)) => binary.done(out, stored.cas, b""),
            (Self::Binary(binary), Err(WriteError::NotStored)) if mode == Mode::Add => {
                binary.fail(out, BinaryStatus::Exists);
            }
            (Self::Binary(binary), Err(WriteError::NotStored)) if mode == Mode::Replace => {
                binary.fail(out, BinaryStatus::NotFound);
            }
            (_, Ok(_)) => self.line(out, "STORED"),
            (_, Err(error)) => self.refused(out, error),
        }
    }

    /// Answers a delete that succeeded.
    pub fn deleted(&self, out: &mut Vec<u8>) {
        match self {
            Self::Meta(meta) => meta.deleted(out),
            Self::Values(_) | Self::Line { .. } | Self::Binary(_) => self.done(out, "DELETED"),
        }
    }

    /// Answers an increment or a decrement that succeeded.
    pub fn calculated(&self, out: &mut Vec<u8>, counted: ArithmeticResult, now: Now) {
        match self {
            Self::Meta(meta) => meta.calculated(out, counted, now),
            Self::Binary(binary) => {
                binary.done(out, counted.stored.cas, &counted.number.to_be_bytes())
            }
            Self::Values(_) | Self::Line { .. } => {
                self.line(out, itoa::Buffer::new().format(counted.number))
            }
        }
    }

    /// Answers a write that the store has not carried out.
    pub fn refused(&self, out: &mut Vec<u8>, error: WriteError) {
        match (self, WriteFailure::from(error)) {
            (Self::Meta(meta), WriteFailure::Unmet(unmet)) => meta.refused(out, unmet),
            (_, failure) => self.fail(out, failure.into()),
        }
    }

    /// Answers with an error.
    pub fn fail(&self, out: &mut Vec<u8>, error: ProtocolError) {
        match self {
            Self::Binary(binary) => binary.fail(out, error.status),
            Self::Values(_) | Self::Line { .. } | Self::Meta(_) => self.line(out, error.line),
        }
    }

    /// Answers with success. The text protocols send `line`, and the binary protocol sends an empty
    /// response.
    pub fn done(&self, out: &mut Vec<u8>, line: &str) {
        match self {
            Self::Binary(binary) => binary.done(out, 0, b""),
            Self::Values(_) | Self::Line { .. } | Self::Meta(_) => self.line(out, line),
        }
    }

    /// Answers with success and `text`. The text protocols put `label` before the text.
    pub fn text(&self, out: &mut Vec<u8>, label: &str, text: &str) {
        match self {
            Self::Binary(binary) => binary.done(out, 0, text.as_bytes()),
            Self::Values(_) | Self::Line { .. } | Self::Meta(_) => {
                self.line(out, &format!("{label} {text}"))
            }
        }
    }

    /// Writes one stat of a list. The caller ends the list with [`Self::done`].
    pub fn stat(&self, out: &mut Vec<u8>, name: &str, value: &str) {
        match self {
            Self::Binary(binary) => binary.stat(out, name, value),
            Self::Values(_) | Self::Line { .. } | Self::Meta(_) => {
                self.line(out, &format!("STAT {name} {value}"))
            }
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
