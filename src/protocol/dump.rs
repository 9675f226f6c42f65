//! Lines that describe an item without its value: the dumps, and `me`.

use std::io::Write;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::admin::DumpFormat;
use super::escape::Escaped;
use crate::clock::Now;
use crate::store::Item;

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

    /// Returns the line that ends the dump.
    pub fn last_line(self) -> &'static str {
        match self {
            Self::Cachedump | Self::Metadump => "END",
            Self::Mgdump => "EN",
        }
    }
}

/// Appends the answer to `me`. `key` is the key as the client wrote it.
pub fn write_description(out: &mut Vec<u8>, key: &[u8], item: Item, now: Now) {
    let expiry = item.attributes().expiry.remaining_seconds(now);
    let facts = facts(item, expiry, item.idle_seconds(now));
    out.extend([b"ME ", key, b" ", facts.as_bytes(), b"\r\n"].concat());
}

fn facts(item: Item, expiry: Option<u64>, used: u64) -> String {
    format!(
        "exp={} la={used} cas={} fetch={} cls={} size={}",
        expiry.map_or(-1, i128::from),
        item.cas(),
        if item.fetched() { "yes" } else { "no" },
        item.class(),
        item.item_bytes(),
    )
}
