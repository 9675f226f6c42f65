//! Lines that describe an item without its value: the dumps, and `me`.

use std::io::Write;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;

use super::admin::DumpFormat;
use super::escape::Escaped;
use crate::clock::Now;
use crate::store::Item;

/// The answer to `me`, for the key as the client wrote it.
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
