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

impl DumpFormat {
    /// Appends an item's line.
    pub fn write_item(self, out: &mut Vec<u8>, item: Item, now: Now) {
        let (key, expiry) = (item.key(), item.attributes().expiry.unix_seconds(now));
        let written = match self {
            Self::Cachedump => {
                let (key, len) = (Escaped::lightly(key), item.value_len());
                write!(out, "ITEM {key} [{len} b; {} s]\r\n", expiry.unwrap_or(0))
            }
            Self::Metadump => {
                let used = now.unix_seconds().saturating_sub(item.idle_seconds(now));
                let (key, flags) = (Escaped::fully(key), item.flags());
                writeln!(
                    out,
                    "key={key} {} flags={flags} ",
                    facts(item, expiry, used)
                )
            }
            Self::Mgdump if key.iter().all(u8::is_ascii_graphic) => {
                write!(out, "mg {}\r\n", Escaped::lightly(key))
            }
            Self::Mgdump => write!(
                out,
                "mg {} b\r\n",
                Base64Display::new(key, &BASE64_STANDARD)
            ),
        };
        written.expect("a Vec takes every write");
    }

    /// The line that ends the dump.
    pub fn last_line(self) -> &'static str {
        match self {
            Self::Cachedump | Self::Metadump => "END",
            Self::Mgdump => "EN",
        }
    }
}
