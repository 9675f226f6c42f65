//! One request, whatever protocol it came in.

use super::admin::Admin;
use super::reply::{Fault, Reply};
use crate::store::{Arithmetic, Delete, Fetch, Put};

#[derive(Clone, Copy, Debug)]
pub struct Request<'a> {
    /// Empty if the operation has none. Still encoded if [`Reply::has_base64_key`].
    pub key: &'a [u8],
    pub operation: Operation<'a>,
    pub reply: Reply<'a>,
}

#[derive(Clone, Copy, Debug)]
pub enum Operation<'a> {
    /// A read that changes nothing, but that an `mg` claims a stale item. Each key of a multi-get is a
    /// request of its own.
    Get,
    Fetch(Fetch),
    Put(Put<'a>),
    /// A write whose value is too large, and which the parser discards as it arrives.
    Oversized {
        unconditional: bool,
    },
    Delete(Delete),
    Count(Arithmetic),
    /// `me`.
    Describe,
    /// The end of a multi-get whose last key was followed by spaces.
    EndOfValues,
    SaslMechanisms,
    SaslPlain(&'a [u8]),
    Admin(Admin<'a>),
    /// Bad input, after which the connection is still in step.
    Reject(Fault),
    /// `quit`, or input after which nothing can be trusted.
    Close(Option<Fault>),
}

impl<'a> Request<'a> {
    #[inline]
    pub(super) fn new(key: &'a [u8], operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self {
            key,
            operation,
            reply,
        }
    }

    pub(super) fn keyless(operation: Operation<'a>, reply: Reply<'a>) -> Self {
        Self::new(b"", operation, reply)
    }

    pub(super) fn rejected(fault: Fault, reply: Reply<'a>) -> Self {
        Self::keyless(Operation::Reject(fault), reply)
    }
}
