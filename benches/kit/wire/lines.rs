//! The text and meta protocols, as a client speaks them.

use anyhow::{bail, ensure};

use super::{Due, ParsedReply, ServerReply, write_number};
use crate::item::{KEY_BYTES, KitItem};

pub fn write_get(out: &mut Vec<u8>, items: impl Iterator<Item = KitItem>) {
    out.extend_from_slice(b"get");
    for item in items {
        out.push(b' ');
        out.extend_from_slice(&item.key());
    }
    out.extend_from_slice(b"\r\n");
}

/// Writes an `mg` that asks for the value and the flags, so that its reply carries as much as the
/// reply to a text `get`.
pub fn write_meta_get(out: &mut Vec<u8>, item: KitItem) {
    out.extend_from_slice(b"mg ");
    out.extend_from_slice(&item.key());
    out.extend_from_slice(b" v f\r\n");
}

pub fn write_set(out: &mut Vec<u8>, item: KitItem, expiry_seconds: u32) {
    out.extend_from_slice(b"set ");
    out.extend_from_slice(&item.key());
    out.extend_from_slice(b" 0 ");
    write_number(out, expiry_seconds);
    out.push(b' ');
    write_number(out, item.value_bytes);
    write_block(out, item);
}

pub fn write_meta_set(out: &mut Vec<u8>, item: KitItem, expiry_seconds: u32) {
    out.extend_from_slice(b"ms ");
    out.extend_from_slice(&item.key());
    out.push(b' ');
    write_number(out, item.value_bytes);
    out.extend_from_slice(b" T");
    write_number(out, expiry_seconds);
    write_block(out, item);
}

/// Ends the line, and appends the item's value as a data block.
#[inline]
pub fn write_block(out: &mut Vec<u8>, item: KitItem) {
    out.extend_from_slice(b"\r\n");
    item.write_value(out);
    out.extend_from_slice(b"\r\n");
}

#[inline]
pub(super) fn parse_text(input: &[u8], due: Due) -> ParsedReply {
    let Some(line) = first_line(input) else {
        return Ok(None);
    };
    match due {
        Due::Value(item) => {
            let header = line.strip_prefix(b"VALUE ");
            match header.and_then(<[u8]>::split_first_chunk::<KEY_BYTES>) {
                Some((key, rest)) if *key == item.key() => {
                    ensure!(states_size(rest, b" 0 ", item, b"\r\n"), "wrong header");
                    parse_block(input, line.len(), item)
                }
                // A miss has no reply, so this line must belong to a later key or be the `END`.
                // Report the miss, and consume nothing.
                _ => Ok(Some((ServerReply::Miss, 0))),
            }
        }
        Due::EndOfValues if line == b"END\r\n" => Ok(Some((ServerReply::End, line.len()))),
        Due::EndOfValues => bail!("wrong reply"),
        Due::Stored(_) => parse_stored(line, b"STORED\r\n"),
    }
}

#[inline]
pub(super) fn parse_meta(input: &[u8], due: Due) -> ParsedReply {
    let Some(line) = first_line(input) else {
        return Ok(None);
    };
    match due {
        Due::Value(item) if states_size(line, b"VA ", item, b" f0\r\n") => {
            parse_block(input, line.len(), item)
        }
        Due::Value(_) if line == b"EN\r\n" => Ok(Some((ServerReply::Miss, line.len()))),
        Due::Stored(_) => parse_stored(line, b"HD\r\n"),
        _ => bail!("wrong reply"),
    }
}

#[inline]
pub fn first_line(input: &[u8]) -> Option<&[u8]> {
    memchr::memchr(b'\n', input).map(|end| &input[..=end])
}

#[inline(always)]
fn states_size(text: &[u8], before: &[u8], item: KitItem, after: &[u8]) -> bool {
    let digits = (text.strip_prefix(before)).and_then(|rest| rest.strip_suffix(after));
    let size = digits.and_then(|digits| {
        digits.iter().try_fold(0u32, |size, &digit| {
            size.checked_mul(10)?
                .checked_add(char::from(digit).to_digit(10)?)
        })
    });
    size == Some(item.value_bytes)
}

#[inline]
fn parse_block(input: &[u8], start: usize, item: KitItem) -> ParsedReply {
    let end = start + item.value_bytes as usize + 2;
    let Some(block) = input.get(start..end) else {
        return Ok(None);
    };
    let value = block.strip_suffix(b"\r\n");
    ensure!(value.is_some_and(|v| item.has_value(v)), "wrong value");
    Ok(Some((ServerReply::Hit(item), end)))
}

fn parse_stored(line: &[u8], stored: &[u8]) -> ParsedReply {
    if line == stored {
        return Ok(Some((ServerReply::Stored, line.len())));
    }
    ensure!(line.starts_with(b"SERVER_ERROR "), "wrong reply");
    Ok(Some((ServerReply::Refused, line.len())))
}
