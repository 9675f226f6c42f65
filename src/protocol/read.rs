//! A plain read: one key of a `get` or `gets`, an `mg` that only reports, or a binary get.
//!
//! These are most of what a cache does, so they have a type of their own, of a few words.

use super::plain_flags::PlainFlags;
use super::reply::{Reply, binary, text};
use crate::clock::Now;
use crate::store::Hit;

/// One key of a plain read.
#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    pub key: &'a [u8],
    pub form: Form,
    /// Where in the input it ends.
    pub end: usize,
}

/// How a read was asked, and so how it is answered. Its plain tag takes one instruction to test.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum Form {
    Text(text::TextValues),
    Meta(PlainFlags),
    Binary(binary::BinaryReply),
}

/// The rest of a read, and the time. Only an `mg` looks at them, so they are fetched on demand.
pub trait ReadContext<'a>: Copy {
    fn key(self) -> &'a [u8];
    /// Any stretch of the input that ends with the read.
    fn request(self) -> &'a [u8];
    fn now(self) -> Now;
}

/// One protocol's [`Form`]. A run of reads is served by a loop that is compiled for just that one.
pub trait ReplyFormat: Copy + 'static {
    /// Whether the client takes part in refreshing stale items.
    const TAKES_LEASES: bool = false;

    fn of(form: &Form) -> Option<&Self>;

    /// Answers a hit.
    fn found<'a>(&self, out: &mut Vec<u8>, hit: &Hit, read: impl ReadContext<'a>);

    /// The reply for every other outcome.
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
    /// How it is answered if it has no item. `input` is what it was cut from.
    pub fn reply(&self, input: &'a [u8]) -> Reply<'a> {
        match self.form {
            Form::Text(values) => Reply::Values(values),
            Form::Meta(flags) => Reply::Meta(flags.in_line(self.key, &input[..self.end])),
            Form::Binary(reply) => Reply::Binary(reply),
        }
    }
}
