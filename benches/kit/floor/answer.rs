//! The replies of the floor, the server that stores nothing. It acknowledges and drops every set,
//! and answers every get with the value that it computes from the key. It understands only the
//! kit's own requests.

use anyhow::{Context, Result, bail};

use crate::item::{KEY_BYTES, KitItem};
use crate::wire::binary::{self, PacketHeader};
use crate::wire::lines::{first_line, write_block};
use crate::wire::write_number;

/// Answers the complete requests at the start of `input`, and returns the number of bytes consumed.
pub fn answer(input: &[u8], out: &mut Vec<u8>) -> Result<usize> {
    let mut used = 0;
    loop {
        let rest = &input[used..];
        let taken = match rest.first() {
            Some(&binary::REQUEST) => answer_packet(rest, out)?,
            _ => answer_line(rest, out)?,
        };
        match taken {
            Some(bytes) => used += bytes,
            None => return Ok(used),
        }
    }
}

fn answer_line(input: &[u8], out: &mut Vec<u8>) -> Result<Option<usize>> {
    let Some(line) = first_line(input) else {
        return Ok(None);
    };
    let (key, stored): (_, &[u8]) = match line {
        [b'g', b'e', b't', keys @ ..] => {
            for spaced_key in keys.chunks_exact(1 + KEY_BYTES) {
                let item = item_at(&spaced_key[1..])?;
                out.extend_from_slice(b"VALUE");
                out.extend_from_slice(spaced_key);
                out.extend_from_slice(b" 0 ");
                write_number(out, item.value_bytes);
                write_block(out, item);
            }
            out.extend_from_slice(b"END\r\n");
            return Ok(Some(line.len()));
        }
        [b'm', b'g', b' ', key @ ..] => {
            let item = item_at(key)?;
            out.extend_from_slice(b"VA ");
            write_number(out, item.value_bytes);
            out.extend_from_slice(b" f0");
            write_block(out, item);
            return Ok(Some(line.len()));
        }
        [b's', b'e', b't', b' ', key @ ..] => (key, b"STORED\r\n"),
        [b'm', b's', b' ', key @ ..] => (key, b"HD\r\n"),
        _ => bail!("unknown command"),
    };
    let bytes = line.len() + item_at(key)?.value_bytes as usize + 2;
    if input.len() < bytes {
        return Ok(None);
    }
    out.extend_from_slice(stored);
    Ok(Some(bytes))
}

fn answer_packet(input: &[u8], out: &mut Vec<u8>) -> Result<Option<usize>> {
    let Some((request, Some(body))) = PacketHeader::read(input) else {
        return Ok(None);
    };
    let mut response = PacketHeader {
        magic: binary::RESPONSE,
        opcode: request.opcode,
        opaque: request.opaque,
        ..PacketHeader::default()
    };
    match request.opcode {
        binary::GET => {
            let item = item_at(body)?;
            response.extras_bytes = 4;
            response.body_bytes = 4 + item.value_bytes;
            response.write(out);
            out.extend_from_slice(&binary::NO_FLAGS);
            item.write_value(out);
        }
        binary::GETKQ => {
            let item = item_at(body)?;
            response.extras_bytes = 4;
            response.key_bytes = KEY_BYTES as u16;
            response.body_bytes = 4 + KEY_BYTES as u32 + item.value_bytes;
            response.write(out);
            out.extend_from_slice(&binary::NO_FLAGS);
            out.extend_from_slice(&body[..KEY_BYTES]);
            item.write_value(out);
        }
        binary::SET | binary::NOOP => response.write(out),
        _ => bail!("unknown opcode"),
    }
    Ok(Some(request.packet_bytes()))
}

#[inline]
fn item_at(bytes: &[u8]) -> Result<KitItem> {
    let item = bytes.get(..KEY_BYTES).and_then(KitItem::from_key);
    item.context("not one of the kit's keys")
}
