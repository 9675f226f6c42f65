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
    /// Empty if the operation has none. Still encoded if [`Reply::has_base64_key`].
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
    /// A write whose value is too large, and which the parser discards as it arrives. The value
    /// here is empty.
    Oversized(Put<'a>),
    Delete(Delete),
    Arithmetic(Arithmetic),
    /// `me`.
    Describe,
    /// The end of a multi-get whose last key was followed by spaces.
    EndOfValues,
    SaslMechanisms,
    /// `None` begins a login whose message follows in the next step.
    SaslPlain(Option<&'a [u8]>),
    Admin(AdminCommand<'a>),
    /// Bad input, after which the connection is still in step.
    Reject(ProtocolError),
    /// `quit`, or input after which nothing can be trusted.
    Close(Option<ProtocolError>),
}

impl<'a> Request<'a> {
    /// The key, if there is one and it needs no decoding.
    #[inline(always)]
    pub fn plain_key(&self) -> Option<&'a [u8]> {
        (!self.key.is_empty() && !self.reply.has_base64_key()).then_some(self.key)
    }

    /// The key as the store has it. `None` if there is none, or it is no valid base64.
    pub fn decoded_key(&self) -> Option<KeyBytes> {
        let (mut key, mut decoded) = (self.key, [0; MAX_KEY_BYTES + 2]);
        if self.reply.has_base64_key() {
            let len = BASE64_STANDARD.decode_slice(key, &mut decoded).ok()?;
            key = &decoded[..len];
        }
        key.try_into().ok().filter(|_| !key.is_empty())
    }

    /// A request about one key.
    #[inline]
    pub fn new(key: &'a [u8], operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self {
            key,
            operation,
            reply,
        }
    }

    /// A request about no key.
    pub fn keyless(operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self::new(b"", operation, reply)
    }

    /// A request that is only to be answered with an error.
    pub fn rejected(error: ProtocolError, reply: Reply<'a>) -> Self {
        Self::keyless(Operation::Reject(error), reply)
    }
}
