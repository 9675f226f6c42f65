//! Keys in lines of text. A key may hold any bytes, so none is written raw where it could break a line.

use std::fmt;
use std::sync::LazyLock;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, percent_encode};

use crate::append::Appender;

/// Shows a key as a URI would, with `%XX` for some of its bytes.
pub struct Escaped<'a>(PercentEncode<'a>);

impl<'a> Escaped<'a> {
    /// Leaves every printable character as it is, for a key that a person or an old tool reads.
    pub fn lightly(key: &'a [u8]) -> Self {
        const UNPRINTABLE: &AsciiSet = &CONTROLS.add(b' ');
        Self(percent_encode(key, UNPRINTABLE))
    }

    /// Can be decoded again.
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

/// Appends what [`Escaped::fully`] would show, by table. It needs room for three times the key, and one byte.
#[inline(always)]
pub fn push_fully(out: &mut Appender, key: &[u8]) {
    /// For each byte: the one or three bytes that stand for it, and in the last place how many they are.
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
