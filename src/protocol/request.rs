//! Any request but a plain read or a plain set, whatever protocol it came in.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use super::admin::AdminCommand;
use super::error::ProtocolError;
use super::reply::Reply;
use crate::store::{Arithmetic, Delete, Fetch, KeyBytes, MAX_KEY_BYTES, Put};

/// Anything but a plain read or a plain set: what to do, and how to answer.
#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// The key, which is empty if the operation has none. It is still in base64 if
    /// [`Reply::has_base64_key`] is true.
    pub key: &'a [u8],
    pub operation: Operation<'a>,
    pub reply: Reply<'a>,
}

/// What a request asks for, whatever its protocol.
#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    /// A read that may change the item. Each key of a `gat` is a request of its own.
    Fetch(Fetch),
    Put(Put<'a>),
    /// A write whose value is too large. The parser discards the value as it arrives, so the value
    /// in this `Put` is empty.
    Oversized(Put<'a>),
    Delete(Delete),
    Arithmetic(Arithmetic),
    /// The `me` command, which describes an item.
    Describe,
    /// The end of a multi-get whose last key was followed by spaces.
    EndOfValues,
    SaslMechanisms,
    /// A SASL PLAIN login with its message. `None` begins a login whose message follows in the next
    /// step.
    SaslPlain(Option<&'a [u8]>),
    Admin(AdminCommand<'a>),
    /// Bad input that is answered with an error. The parser can still find the next request.
    Reject(ProtocolError),
    /// Closes the connection, for `quit` or for input after which the next request cannot be found.
    /// The error, if any, is sent first.
    Close(Option<ProtocolError>),
}

impl<'a> Request<'a> {
    /// Returns the key, unless the request has no key or the key is in base64.
    #[inline(always)]
    pub fn plain_key(&self) -> Option<&'a [u8]> {
        (!self.key.is_empty() && !self.reply.has_base64_key()).then_some(self.key)
    }

    /// Returns the key as the store holds it, decoded from base64 if need be. Returns `None` if the
    /// request has no key, or if the key cannot be decoded or is too long.
    pub fn decoded_key(&self) -> Option<KeyBytes> {
        let (mut key, mut decoded) = (self.key, [0; MAX_KEY_BYTES + 2]);
        if self.reply.has_base64_key() {
            let len = BASE64_STANDARD.decode_slice(key, &mut decoded).ok()?;
            key = &decoded[..len];
        }
        key.try_into().ok().filter(|_| !key.is_empty())
    }

    /// Creates a request about one key.
    #[inline]
    pub fn new(key: &'a [u8], operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self {
            key,
            operation,
            reply,
        }
    }

    /// Creates a request that has no key.
    pub fn keyless(operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self::new(b"", operation, reply)
    }

    /// Creates a request that is only answered with `error`.
    pub fn rejected(error: ProtocolError, reply: Reply<'a>) -> Self {
        Self::keyless(Operation::Reject(error), reply)
    }
}
