//! A plain read: one key of a `get` or `gets`, an `mg` that only reports, or a binary get.
//!
//! These are most of what a cache does, so they have a type of their own, of three words.

use super::reply::Reply;
use super::{binary, meta, text};
use crate::store::{Hit, Now};

#[derive(Clone, Copy, Debug)]
pub struct Read<'a> {
    pub key: &'a [u8],
    pub form: Form,
}

/// How a read was asked, and so how it is answered.
///
/// The flags of an `mg` stay in the input. So the methods take `request`, which is any stretch of
/// the input that ends with the read.
#[derive(Clone, Copy, Debug)]
pub enum Form {
    Values { with_cas: bool, last: bool },
    Meta(meta::PlainFlags),
    Binary(binary::Reply),
}

impl Form {
    /// Whether the client takes part in refreshing stale items.
    #[inline(always)]
    pub fn contests(self) -> bool {
        matches!(self, Self::Meta(_))
    }

    #[inline(always)]
    pub fn carries_value(self) -> bool {
        match self {
            Self::Values { .. } | Self::Binary(_) => true,
            Self::Meta(flags) => flags.has(b'v'),
        }
    }

    #[inline(always)]
    pub fn found(self, out: &mut Vec<u8>, hit: &Hit, key: &[u8], request: &[u8], now: Now) {
        match self {
            Self::Values { with_cas, last } => text::write_value(out, hit, with_cas, last),
            Self::Meta(flags) => flags.reply(key, request).found(out, hit, now),
            Self::Binary(binary) => binary.found(out, hit),
        }
    }

    /// The reply for every other outcome.
    #[inline(always)]
    pub fn reply<'a>(self, key: &'a [u8], request: &'a [u8]) -> Reply<'a> {
        match self {
            Self::Values { with_cas, last } => Reply::Values { with_cas, last },
            Self::Meta(flags) => Reply::Meta(flags.reply(key, request)),
            Self::Binary(binary) => Reply::Binary(binary),
        }
    }
}
