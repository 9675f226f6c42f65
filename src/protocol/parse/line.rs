//! What the lines of the text and the meta commands have in common.

use crate::protocol::request::Request;
use crate::protocol::syntax::words::{Words, after_line_end};

/// A command line, and the length of the data block that it announces.
pub struct RequestLine<'a> {
    pub request: Request<'a>,
    pub data_len: Option<u32>,
}

impl<'a> From<Request<'a>> for RequestLine<'a> {
    #[inline]
    fn from(request: Request<'a>) -> Self {
        let data_len = None;
        Self { request, data_len }
    }
}

/// Parses the length of a data block. A length that does not fit an `i32` together with its CRLF is
/// treated as a malformed number, so the parser does not discard that much data.
#[inline(always)]
pub fn data_len(words: &mut Words) -> Option<u32> {
    let with_line_end = |&len: &u32| i32::try_from(u64::from(len) + 2).is_ok();
    words.unsigned().filter(with_line_end)
}

/// Splits a data block of `len` bytes off the start of `bytes`. Returns the value and what follows
/// the block's CRLF, or `None` if the block is incomplete, malformed or too large.
#[inline(always)]
pub fn cut_value(bytes: &[u8], len: u64, max_value_bytes: usize) -> Option<(&[u8], &[u8])> {
    let (value, rest) = bytes.split_at_checked(len.try_into().ok()?)?;
    let rest = after_line_end(rest)?;
    (value.len() <= max_value_bytes).then_some((value, rest))
}
