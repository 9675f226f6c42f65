//! Binary responses.

use super::HEADER_BYTES;
use super::opcode::{Command, Opcode};
use crate::store::Item;

const RESPONSE_MAGIC: u8 = 0x81;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Success = 0x00,
    NotFound = 0x01,
    Exists = 0x02,
    TooLarge = 0x03,
    InvalidArguments = 0x04,
    NotStored = 0x05,
    NotNumeric = 0x06,
    AuthError = 0x20,
    UnknownCommand = 0x81,
    NoMemory = 0x82,
    TemporaryFailure = 0x86,
}

impl Status {
    fn message(self) -> &'static str {
        match self {
            Self::Success => "",
            Self::NotFound => "Not found",
            Self::Exists => "Data exists for key.",
            Self::TooLarge => "Too large.",
            Self::InvalidArguments => "Invalid arguments",
            Self::NotStored => "Not stored.",
            Self::NotNumeric => "Non-numeric server-side value for incr or decr",
            Self::AuthError => "Auth failure.",
            Self::UnknownCommand => "Unknown command",
            Self::NoMemory => "Out of memory",
            Self::TemporaryFailure => "Temporary failure",
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Reply {
    opcode: u8,
    opaque: u32,
}

impl Reply {
    pub(super) fn new(opcode: u8, opaque: u32) -> Self {
        Self { opcode, opaque }
    }

    /// Writes all of a response but its value of `value_len` bytes.
    #[inline]
    fn begin(
        self,
        out: &mut Vec<u8>,
        status: Status,
        cas: u64,
        extras: &[u8],
        key: &[u8],
        value_len: usize,
    ) {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (RESPONSE_MAGIC, self.opcode, extras.len() as u8);
        header[2..4].copy_from_slice(&(key.len() as u16).to_be_bytes());
        header[6..8].copy_from_slice(&(status as u16).to_be_bytes());
        header[8..12]
            .copy_from_slice(&((extras.len() + key.len() + value_len) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque.to_be_bytes());
        header[16..].copy_from_slice(&cas.to_be_bytes());
        out.extend_from_slice(&header);
        out.extend_from_slice(extras);
        out.extend_from_slice(key);
    }

    fn write(self, out: &mut Vec<u8>, status: Status, cas: u64, key: &[u8], value: &[u8]) {
        self.begin(out, status, cas, b"", key, value.len());
        out.extend_from_slice(value);
    }

    #[inline]
    pub fn carries_value(self) -> bool {
        Opcode::decode(self.opcode).command != Command::Touch
    }

    #[inline]
    pub fn found(self, out: &mut Vec<u8>, item: Item) {
        let key = if Opcode::decode(self.opcode).echoes_key {
            item.key()
        } else {
            b""
        };
        let value_len = if self.carries_value() {
            item.value_len()
        } else {
            0
        };
        self.begin(
            out,
            Status::Success,
            item.cas(),
            &item.flags().to_be_bytes(),
            key,
            value_len,
        );
        if self.carries_value() {
            item.copy_value(out);
        }
    }

    pub fn missed(self, out: &mut Vec<u8>, key: &[u8]) {
        match Opcode::decode(self.opcode) {
            Opcode { quiet: true, .. } => {}
            Opcode {
                echoes_key: true, ..
            } => self.write(out, Status::NotFound, 0, key, b""),
            _ => self.fail(out, Status::NotFound),
        }
    }

    #[inline]
    pub fn done(self, out: &mut Vec<u8>, cas: u64, value: &[u8]) {
        if !Opcode::decode(self.opcode).quiet {
            self.write(out, Status::Success, cas, b"", value);
        }
    }

    pub fn stat(self, out: &mut Vec<u8>, name: &str, value: &str) {
        self.write(out, Status::Success, 0, name.as_bytes(), value.as_bytes());
    }

    pub fn fail(self, out: &mut Vec<u8>, status: Status) {
        self.write(out, status, 0, b"", status.message().as_bytes());
    }
}
