//! Escapes keys for lines of text. A key may hold any bytes, so a raw key could break the line.

use std::fmt;
use std::sync::LazyLock;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, percent_encode};

use crate::append::Appender;

/// Shows a key as a URI would, with `%XX` for some of its bytes.
pub struct Escaped<'a>(PercentEncode<'a>);

impl<'a> Escaped<'a> {
    /// Escapes only spaces and bytes that are not printable ASCII, for a key that a person or an
    /// old tool reads. `%` is not escaped, so the result cannot always be decoded.
    pub fn lightly(key: &'a [u8]) -> Self {
        const UNPRINTABLE: &AsciiSet = &CONTROLS.add(b' ');
        Self(percent_encode(key, UNPRINTABLE))
    }

    /// Escapes every byte that a URI would, so that the key can be decoded again.
    pub fn fully(key: &'a [u8]) -> Self {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC
            .remove(b'-')
            .remove(b'.')
            .remove(b'_')
            .remove(b'~');
        Self(percent_encode(key, RESERVED))
    }
}

impl fmt::Display for Escaped<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// Appends the same text as [`Escaped::fully`], using a lookup table. `out` must have room for
/// three times the key's length, plus one byte.
#[inline(always)]
pub fn push_fully(out: &mut Appender, key: &[u8]) {
    /// For each byte, the one or three bytes of its escaped form. The fourth byte holds their
    /// count.
    static SPELLINGS: LazyLock<[[u8; 4]; 256]> = LazyLock::new(|| {
        std::array::from_fn(|byte| {
            let (text, mut spelling) = (Escaped::fully(&[byte as u8]).to_string(), [0; 4]);
            spelling[..text.len()].copy_from_slice(text.as_bytes());
            spelling[3] = text.len() as u8;
            spelling
        })
    });
    out.push_spelled(key, &SPELLINGS);
}
