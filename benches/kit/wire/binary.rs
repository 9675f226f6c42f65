//! The client's side of the binary protocol. A request carries its item's number in the opaque
//! field.

use anyhow::{bail, ensure};

use super::{Due, ParsedReply, ServerReply};
use crate::item::{KEY_BYTES, KitItem};

pub const REQUEST: u8 = 0x80;
pub const RESPONSE: u8 = 0x81;
pub const GET: u8 = 0x00;
pub const SET: u8 = 0x01;
pub const NOOP: u8 = 0x0a;
pub const GETKQ: u8 = 0x0d;
/// The extras of a hit: its flags, which the kit leaves at zero.
pub const NO_FLAGS: [u8; 4] = [0; 4];

const HEADER_BYTES: usize = 24;
const OK: u16 = 0x00;
const NOT_FOUND: u16 = 0x01;
const OUT_OF_MEMORY: u16 = 0x82;

#[derive(Default)]
pub struct PacketHeader {
    pub magic: u8,
    pub opcode: u8,
    pub key_bytes: u16,
    pub extras_bytes: u8,
    pub status: u16,
    pub body_bytes: u32,
    pub opaque: u32,
}

impl PacketHeader {
    pub fn write(&self, out: &mut Vec<u8>) {
        let mut bytes = [0; HEADER_BYTES];
        bytes[0] = self.magic;
        bytes[1] = self.opcode;
        bytes[2..4].copy_from_slice(&self.key_bytes.to_be_bytes());
        bytes[4] = self.extras_bytes;
        bytes[6..8].copy_from_slice(&self.status.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.body_bytes.to_be_bytes());
        bytes[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        out.extend_from_slice(&bytes);
    }

    /// Parses the header at the start of `input`. The body is returned too if all of it has
    /// arrived.
    pub fn read(input: &[u8]) -> Option<(Self, Option<&[u8]>)> {
        let (bytes, rest) = input.split_first_chunk::<HEADER_BYTES>()?;
        let header = Self {
            magic: bytes[0],
            opcode: bytes[1],
            key_bytes: u16::from_be_bytes([bytes[2], bytes[3]]),
            extras_bytes: bytes[4],
            status: u16::from_be_bytes([bytes[6], bytes[7]]),
            body_bytes: u32::from_be_bytes([bytes[8], bytes[9], bytes[10], bytes[11]]),
            opaque: u32::from_be_bytes([bytes[12], bytes[13], bytes[14], bytes[15]]),
        };
        let body = rest.get(..header.body_bytes as usize);
        Some((header, body))
    }

    pub fn packet_bytes(&self) -> usize {
        HEADER_BYTES + self.body_bytes as usize
    }
}

pub fn write_get(out: &mut Vec<u8>, item: KitItem) {
    write_request(out, GET, item, &[], 0);
}

/// Writes a multiget as libmemcached does: a quiet get for each key, and a NOOP to end them.
pub fn write_quiet_gets(out: &mut Vec<u8>, items: impl Iterator<Item = KitItem>) {
    for item in items {
        write_request(out, GETKQ, item, &[], 0);
    }
    let noop = PacketHeader {
        magic: REQUEST,
        opcode: NOOP,
        ..PacketHeader::default()
    };
    noop.write(out);
}

pub fn write_set(out: &mut Vec<u8>, item: KitItem, expiry_seconds: u32) {
    let flags_and_expiry = u64::from(expiry_seconds).to_be_bytes();
    write_request(out, SET, item, &flags_and_expiry, item.value_bytes);
    item.write_value(out);
}

fn write_request(out: &mut Vec<u8>, opcode: u8, item: KitItem, extras: &[u8], value_bytes: u32) {
    let header = PacketHeader {
        magic: REQUEST,
        opcode,
        key_bytes: KEY_BYTES as u16,
        extras_bytes: extras.len() as u8,
        status: 0,
        body_bytes: (extras.len() + KEY_BYTES) as u32 + value_bytes,
        opaque: item.id,
    };
    header.write(out);
    out.extend_from_slice(extras);
    out.extend_from_slice(&item.key());
}

pub(super) fn parse(input: &[u8], due: Due) -> ParsedReply {
    ensure!(input.first().is_none_or(|&b| b == RESPONSE), "wrong magic");
    let Some((header, Some(body))) = PacketHeader::read(input) else {
        return Ok(None);
    };
    let (item, reply) = match (due, header.opcode, header.status) {
        (Due::Value(item), GET, OK) => {
            let value = body.strip_prefix(&NO_FLAGS);
            ensure!(
                (header.extras_bytes, header.key_bytes) == (4, 0),
                "wrong header"
            );
            ensure!(value.is_some_and(|v| item.has_value(v)), "wrong value");
            (item, ServerReply::Hit(item))
        }
        (Due::Value(item), GET, NOT_FOUND) => (item, ServerReply::Miss),
        (Due::Stored(item), SET, OK) => (item, ServerReply::Stored),
        (Due::Stored(item), SET, OUT_OF_MEMORY) => (item, ServerReply::Refused),
        _ => bail!("wrong reply"),
    };
    ensure!(header.opaque == item.id, "wrong opaque");
    Ok(Some((reply, header.packet_bytes())))
}

pub(super) fn parse_quiet(input: &[u8], due: Due) -> ParsedReply {
    ensure!(input.first().is_none_or(|&b| b == RESPONSE), "wrong magic");
    let Some((header, Some(body))) = PacketHeader::read(input) else {
        return Ok(None);
    };
    let lengths = (header.extras_bytes, usize::from(header.key_bytes));
    let reply = match (due, header.opcode, header.status) {
        (Due::Value(item), GETKQ, OK) if header.opaque == item.id => {
            ensure!(lengths == (4, KEY_BYTES), "wrong header");
            let rest = body.strip_prefix(&NO_FLAGS);
            let value = rest.and_then(|rest| rest.strip_prefix(&item.key()));
            ensure!(
                value.is_some_and(|v| item.has_value(v)),
                "wrong key or value"
            );
            ServerReply::Hit(item)
        }
        // A miss has no reply, so this packet must answer a later key or the closing NOOP. Report
        // the miss, and consume nothing.
        (Due::Value(_), GETKQ | NOOP, OK) => return Ok(Some((ServerReply::Miss, 0))),
        (Due::EndOfValues, NOOP, OK) => {
            ensure!(lengths == (0, 0) && body.is_empty(), "wrong header");
            ensure!(header.opaque == 0, "wrong opaque");
            ServerReply::End
        }
        (Due::Stored(_), ..) => return parse(input, due),
        _ => bail!("wrong reply"),
    };
    Ok(Some((reply, header.packet_bytes())))
}
