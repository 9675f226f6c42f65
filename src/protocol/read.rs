//! Plain reads: one key of a `get` or `gets`, an `mg` that does not change its item, or a binary
//! get.
//!
//! These are most of a cache's requests, so they have their own type, which is only a few machine
//! words in size.

use super::plain_flags::PlainFlags;
use super::reply::{Reply, binary, text};
use crate::clock::Now;
use crate::store::Hit;

/// One key of a plain read.
#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    pub key: &'a [u8],
    pub form: Form,
    /// The offset in the input at which the read ends.
    pub end: usize,
}

/// The protocol and options of a read, which decide how it is answered. `repr(u8)` gives the enum a
/// plain tag, which takes one instruction to test.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Form {
    Text(text::TextValues),
    Meta(PlainFlags),
    Binary(binary::BinaryReply),
}

/// Supplies a read's key, its input and the time. Only the reply to an `mg` needs them, so they are
/// fetched on demand.
pub trait ReadContext<'a>: Copy {
    fn key(self) -> &'a [u8];
    /// Returns a slice of the input that ends where the read ends. The slice may start earlier than
    /// the read.
    fn request(self) -> &'a [u8];
    fn now(self) -> Now;
}

/// One protocol's variant of [`Form`]. The loop that serves consecutive reads is compiled once for
/// each protocol.
pub trait ReplyFormat: Copy + 'static {
    /// Whether the protocol can give the client a lease to refresh a stale item. Only `mg` can.
    const TAKES_LEASES: bool = false;

    /// Returns the contents of `form` if it belongs to this protocol.
    fn of(form: &Form) -> Option<&Self>;

    /// Answers a hit.
    fn found<'a>(&self, out: &mut Vec<u8>, hit: &Hit, read: impl ReadContext<'a>);

    /// Returns the general [`Reply`], which answers every outcome other than a lock-free hit.
    fn reply<'a>(&self, read: impl ReadContext<'a>) -> Reply<'a>;
}

impl ReplyFormat for text::TextValues {
    #[inline(always)]
    fn of(form: &Form) -> Option<&Self> {
        match form {
            Form::Text(values) => Some(values),
            Form::Meta(_) | Form::Binary(_) => None,
        }
    }

    #[inline(always)]
    fn found<'a>(&self, out: &mut Vec<u8>, hit: &Hit, _: impl ReadContext<'a>) {
        self.write(out, hit);
    }

    #[inline(always)]
    fn reply<'a>(&self, _: impl ReadContext<'a>) -> Reply<'a> {
        Reply::Values(*self)
    }
}

impl ReplyFormat for PlainFlags {
    const TAKES_LEASES: bool = true;

    #[inline(always)]
    fn of(form: &Form) -> Option<&Self> {
        match form {
            Form::Meta(flags) => Some(flags),
            Form::Text(_) | Form::Binary(_) => None,
        }
    }

    #[inline(always)]
    fn found<'a>(&self, out: &mut Vec<u8>, hit: &Hit, read: impl ReadContext<'a>) {
        self.write_hit(out, hit, move || read.request(), move || read.now());
    }

    #[inline(always)]
    fn reply<'a>(&self, read: impl ReadContext<'a>) -> Reply<'a> {
        Reply::Meta(self.in_line(read.key(), read.request()))
    }
}

impl ReplyFormat for binary::BinaryReply {
    #[inline(always)]
    fn of(form: &Form) -> Option<&Self> {
        match form {
            Form::Binary(reply) => Some(reply),
            Form::Text(_) | Form::Meta(_) => None,
        }
    }

    #[inline(always)]
    fn found<'a>(&self, out: &mut Vec<u8>, hit: &Hit, _: impl ReadContext<'a>) {
        self.write_item(out, hit, true);
    }

    #[inline(always)]
    fn reply<'a>(&self, _: impl ReadContext<'a>) -> Reply<'a> {
        Reply::Binary(*self)
    }
}

impl<'a> Read<'a> {
    /// Returns the general [`Reply`] for this read. `input` must be the input that the read was
    /// parsed from.
    pub fn reply(&self, input: &'a [u8]) -> Reply<'a> {
        match self.form {
            Form::Text(values) => Reply::Values(values),
            Form::Meta(flags) => Reply::Meta(flags.in_line(self.key, &input[..self.end])),
            Form::Binary(reply) => Reply::Binary(reply),
        }
    }
}
