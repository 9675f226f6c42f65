//! Keys in lines of text. A key may hold any bytes, so none is written raw where it could break a line.

use std::fmt;

use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, PercentEncode, percent_encode};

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
