//! The flags of an `mg` that is a plain read.

use super::reply::meta::Reply;
use super::syntax::flags::{Letters, MAX_OPAQUE_BYTES};
use super::syntax::tokens::Tokens;
use super::syntax::words::Words;

/// The flags of an `mg` that changes nothing, packed small.
#[derive(Clone, Copy, Debug)]
pub struct PlainFlags {
    /// `O` is kept as a small `o`, which is no flag.
    small_letters: u32,
    packed_tokens: u32,
    /// From the end of the key to the CRLF.
    len: u8,
}

impl PlainFlags {
    /// The flags at the start of `bytes`, if each only asks for a report, has one space before it,
    /// and CRLF follows the last. `h` and `l` report on earlier reads, whose marks must be set first,
    /// so they are not plain.
    #[inline(always)]
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (mut small_letters, mut tokens, mut rest) = (0, Tokens::default(), bytes);
        while let [b' ', letter, after @ ..] = rest {
            let bit = Letters::small_bit(*letter);
            rest = match letter {
                _ if small_letters & bit != 0 => return None,
                b'c' | b'f' | b'k' | b'q' | b's' | b't' | b'v' => after,
                b'O' => {
                    let token = after.iter().take(MAX_OPAQUE_BYTES);
                    &after[token.take_while(|byte| byte.is_ascii_graphic()).count()..]
                }
                _ => return None,
            };
            small_letters |= bit;
            tokens.push(*letter);
        }
        rest.starts_with(b"\r\n").then_some(Self {
            small_letters,
            packed_tokens: tokens.pack(),
            len: (bytes.len() - rest.len()) as u8,
        })
    }

    /// From the end of the key to the end of the line.
    #[inline(always)]
    pub fn line_bytes(self) -> usize {
        usize::from(self.len) + "\r\n".len()
    }

    /// `request` ends with the line.
    #[inline(always)]
    pub fn in_line<'a>(self, key: &'a [u8], request: &'a [u8]) -> Reply<'a> {
        let flags = &request[request.len() - self.line_bytes()..][..self.len.into()];
        let present = Letters::from_small(self.small_letters);
        Reply::new(
            key,
            Words(flags),
            present,
            Tokens::unpack(self.packed_tokens),
        )
    }
}
