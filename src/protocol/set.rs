//! Plain sets: a `set`, an `ms` or a binary set that has no condition and is spelled in the usual
//! way.
//!
//! These are most of a cache's writes. So, like plain reads, they have their own type, which is
//! only a few machine words in size.

use super::plain_flags::PlainFlags;
use super::reply::{Reply, binary};
use super::request::{Operation, Request};
use crate::clock::Expiry;
use crate::store::{Mode, Put, Stored};

/// A plain set, apart from its key.
#[derive(Clone, Copy, Debug)]
pub struct Set<'a> {
    pub value: &'a [u8],
    pub flags: u32,
    pub expiry: Expiry,
    pub form: SetForm,
}

/// The protocol of a plain set, with the parts of the request that its reply needs. `repr(u8)`
/// gives the enum a plain tag, which takes one instruction to test.
#[derive(Clone, Copy, Debug)]
#[repr(u8)]
pub enum SetForm {
    Text { noreply: bool },
    Meta(PlainFlags),
    Binary(binary::BinaryReply),
}

impl<'a> Set<'a> {
    /// Returns the write for the store to carry out.
    #[inline(always)]
    pub fn put(&self) -> Put<'a> {
        Put::new(Mode::Set, self.value, self.flags, self.expiry)
    }

    /// Converts the set into a general request. `request` is a slice of the input that ends where
    /// the set ends.
    pub fn to_request(self, key: &'a [u8], request: &'a [u8]) -> Request<'a> {
        let reply = match self.form {
            SetForm::Text { noreply } => Reply::Line { noreply },
            SetForm::Meta(flags) => Reply::Meta(flags.in_line(key, self.up_to_value(request))),
            SetForm::Binary(reply) => Reply::Binary(reply),
        };
        Request::new(key, Operation::Put(self.put()), reply)
    }

    /// Answers a set that has stored its value. `source` returns the key and the input, as
    /// [`Self::to_request`] takes them, and is called only if the reply needs them.
    #[inline(always)]
    pub fn write_stored(
        &self,
        out: &mut Vec<u8>,
        stored: Stored,
        source: impl Fn() -> (&'a [u8], &'a [u8]),
    ) {
        match &self.form {
            SetForm::Text { noreply: false } => out.extend_from_slice(b"STORED\r\n"),
            SetForm::Text { noreply: true } => {}
            SetForm::Meta(flags) => flags.write_stored(out, stored, || {
                let (key, request) = source();
                flags.in_line(key, self.up_to_value(request))
            }),
            SetForm::Binary(reply) => reply.done(out, stored.cas, b""),
        }
    }

    fn up_to_value(&self, request: &'a [u8]) -> &'a [u8] {
        &request[..request.len() - self.value.len() - "\r\n".len()]
    }
}
