//! How a whole message is written as bytes. Numbers are little-endian, and `codec` writes the body.
//!
//! ```text
//! message  kind u32  attached descriptors u32  length u64  body
//! ```

use std::io::{self, ErrorKind, Read};

use super::codec::write_sized;
use super::message::{FIRST_OPTIONAL_KIND, Message};

const HEADER_BYTES: usize = 16;
/// The most memory that is allocated on the word of a header alone. Memory for the rest of a longer
/// body is allocated only as its bytes arrive.
const TRUSTED_BODY_BYTES: u64 = 2 << 20;

/// Encodes a message. `descriptors` is the number of descriptors that will follow it.
pub fn encode(message: &Message, descriptors: u32) -> Vec<u8> {
    let (mut bytes, mut kind) = (vec![0; 2 * size_of::<u32>()], 0);
    write_sized(&mut bytes, |body| kind = message.write(body));
    bytes[..4].copy_from_slice(&kind.to_le_bytes());
    bytes[4..8].copy_from_slice(&descriptors.to_le_bytes());
    bytes
}

/// Reads one message, and returns it with the number of descriptors that follow it. The message is
/// `None` if its kind is optional and this release cannot read it.
pub fn decode(source: &mut impl Read) -> io::Result<(Option<Message>, u32)> {
    let mut header = [0; HEADER_BYTES];
    source.read_exact(&mut header)?;
    let header = u128::from_le_bytes(header);
    let (kind, descriptors, len) = (header as u32, (header >> 32) as u32, (header >> 64) as u64);
    let mut body = vec![0; len.min(TRUSTED_BODY_BYTES) as usize];
    source.read_exact(&mut body)?;
    let rest = len - body.len() as u64;
    if source.take(rest).read_to_end(&mut body)? as u64 != rest {
        return Err(ErrorKind::UnexpectedEof.into());
    }
    match Message::read(kind, &body) {
        None if kind < FIRST_OPTIONAL_KIND => Err(io::Error::new(
            ErrorKind::InvalidData,
            format!("a message of kind {kind} is unknown or malformed"),
        )),
        message => Ok((message, descriptors)),
    }
}

/// Returns the messages of a stream without descriptors, up to the stream's end or its first error.
/// Panics unless each message is unchanged after being encoded and decoded again.
#[cfg(any(test, feature = "internals"))]
pub fn read_messages(mut stream: &[u8]) -> Vec<Message> {
    let mut messages = Vec::new();
    while let Ok((message, _)) = decode(&mut stream) {
        messages.extend(message);
    }
    for message in &messages {
        let (again, _) = decode(&mut &encode(message, 0)[..]).expect("it has just been written");
        assert_eq!(again.as_ref(), Some(message));
    }
    messages
}
