//! Binary responses.

use crate::protocol::error::BinaryStatus;
use crate::protocol::syntax::opcode::{BinaryCommand, HEADER_BYTES, Opcode};
use crate::store::Hit;

const RESPONSE_MAGIC: u8 = 0x81;

/// The parts of a binary request that its response must repeat.
#[derive(Clone, Copy, Debug)]
pub struct BinaryReply {
    opcode: u8,
    opaque: [u8; 4],
}

impl BinaryReply {
    /// Creates the reply to the request with this header.
    #[inline(always)]
    pub fn to(request: &[u8; HEADER_BYTES]) -> Self {
        Self {
            opcode: request[1],
            opaque: [request[12], request[13], request[14], request[15]],
        }
    }

    /// Returns the header of a response whose extras, key and value have these lengths.
    #[inline(always)]
    fn header(
        self,
        status: BinaryStatus,
        cas: u64,
        [extras, key, value]: [usize; 3],
    ) -> [u8; HEADER_BYTES] {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1], header[4]) = (RESPONSE_MAGIC, self.opcode, extras as u8);
        header[2..4].copy_from_slice(&(key as u16).to_be_bytes());
        header[6..8].copy_from_slice(&(status as u16).to_be_bytes());
        header[8..12].copy_from_slice(&((extras + key + value) as u32).to_be_bytes());
        header[12..16].copy_from_slice(&self.opaque);
        header[16..].copy_from_slice(&cas.to_be_bytes());
        header
    }

    #[inline(always)]
    fn write(self, out: &mut Vec<u8>, status: BinaryStatus, cas: u64, key: &[u8], value: &[u8]) {
        out.extend_from_slice(&self.header(status, cas, [0, key.len(), value.len()]));
        out.extend_from_slice(key);
        out.extend_from_slice(value);
    }

    /// Returns whether a hit is answered with its value, which is so for every read but a touch.
    #[inline]
    pub fn carries_value(self) -> bool {
        Opcode::decode(self.opcode).command != BinaryCommand::Touch
    }

    /// Answers a hit.
    #[inline(always)]
    pub fn write_item(self, out: &mut Vec<u8>, hit: &Hit, with_value: bool) {
        let with_key = Opcode::decode(self.opcode).echoes_key;
        let flags = hit.flags().to_be_bytes();
        let key_len = if with_key { hit.key_len() } else { 0 };
        let value_len = if with_value { hit.value_len() } else { 0 };
        let lengths = [flags.len(), key_len, value_len];
        let mut reply = hit.begin_reply(out, HEADER_BYTES + flags.len() + key_len);
        reply.push(&self.header(BinaryStatus::Success, hit.cas(), lengths));
        reply.push(&flags);
        if with_key {
            hit.push_key(&mut reply);
        }
        if with_value {
            hit.finish_reply(reply, b"", 0);
        } else {
            reply.finish();
        }
    }

    /// Writes a hit for a value that is not a stored item, such as the node list. Its flags and its
    /// CAS value are 0.
    pub fn write_value(self, out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
        let (flags, with_key) = ([0; 4], Opcode::decode(self.opcode).echoes_key);
        let parts = [&flags[..], if with_key { key } else { b"" }, value];
        out.extend_from_slice(&self.header(BinaryStatus::Success, 0, parts.map(<[u8]>::len)));
        out.extend(parts.concat());
    }

    /// Answers a miss, unless the request is quiet.
    pub fn missed(self, out: &mut Vec<u8>, key: &[u8]) {
        match Opcode::decode(self.opcode) {
            Opcode { quiet: true, .. } => {}
            Opcode {
                echoes_key: true, ..
            } => self.write(out, BinaryStatus::NotFound, 0, key, b""),
            _ => self.fail(out, BinaryStatus::NotFound),
        }
    }

    /// Answers a success, unless the request is quiet.
    #[inline]
    pub fn done(self, out: &mut Vec<u8>, cas: u64, value: &[u8]) {
        if !Opcode::decode(self.opcode).quiet {
            self.write(out, BinaryStatus::Success, cas, b"", value);
        }
    }

    /// Writes one stat of a list.
    pub fn stat(self, out: &mut Vec<u8>, name: &str, value: &str) {
        self.write(
            out,
            BinaryStatus::Success,
            0,
            name.as_bytes(),
            value.as_bytes(),
        );
    }

    /// Answers with an error status and the standard text of that status.
    pub fn fail(self, out: &mut Vec<u8>, status: BinaryStatus) {
        self.write(out, status, 0, b"", status.message().as_bytes());
    }
}
