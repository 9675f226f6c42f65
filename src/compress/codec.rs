//! Turns a value into one zstd block without a frame, and back.
//!
//! zstd wraps a block in a frame, whose headers take up to 14 bytes. That is a third of a short
//! compressed value, and the headers say nothing that the item does not already record. So the
//! headers are cut off after compressing, and rebuilt before expanding. RFC 8878 describes them.

use zstd_safe::{CCtx, CDict, DCtx, DDict};

use super::header::BlockHeader;

/// A value stays plain unless compression saves at least its length divided by this number, since
/// every read then pays for expanding it.
const MIN_SAVING_DIVISOR: usize = 8;

const MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
/// Describes a frame with a single segment and a four-byte length, and without a checksum or a
/// dictionary ID.
const FRAME_DESCRIPTOR: u8 = 0b1010_0000;
const SINGLE_SEGMENT: u8 = 0b0010_0000;
/// The low bits of a block's header, if the block is compressed and is the last of its frame.
const LAST_COMPRESSED_BLOCK: usize = 0b101;
const BLOCK_TYPE_BITS: u32 = 3;
const BLOCK_HEADER_BYTES: usize = 3;
/// Spare room after the expanded value. zstd copies in wide steps, and falls back to slower code
/// near the end of a buffer that has no such room.
const COPY_SLACK_BYTES: usize = 64;

/// A block or a dictionary cannot be decoded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Damaged;

/// zstd's working memory for compressing.
#[derive(Default)]
pub struct Compressor {
    context: CCtx<'static>,
    frame: Vec<u8>,
}

impl Compressor {
    /// Compresses the value into a block. Returns `None` if the value does not shrink enough.
    pub fn compress(&mut self, dictionary: &CDict, value: &[u8]) -> Option<&[u8]> {
        self.frame.clear();
        self.frame.reserve(zstd_safe::compress_bound(value.len()));
        (self
            .context
            .compress_using_cdict(&mut self.frame, value, dictionary))
        .ok()?;
        let most_bytes = value.len() - value.len() / MIN_SAVING_DIVISOR;
        only_block(&self.frame).filter(|block| block.len() + BlockHeader::BYTES <= most_bytes)
    }
}

/// Returns the block inside a frame, without any headers. Returns `None` unless the frame consists
/// of exactly one compressed block.
fn only_block(frame: &[u8]) -> Option<&[u8]> {
    let (&descriptor, rest) = frame.strip_prefix(&MAGIC)?.split_first()?;
    let is_single_segment = descriptor & SINGLE_SEGMENT != 0;
    let window_bytes = usize::from(!is_single_segment);
    let id_bytes = [0, 1, 2, 4][usize::from(descriptor % 4)];
    let length_bytes = [usize::from(is_single_segment), 2, 4, 8][usize::from(descriptor >> 6)];
    let (header, block) = rest
        .get(window_bytes + id_bytes + length_bytes..)?
        .split_first_chunk()?;
    (*header == block_header(block.len())).then_some(block)
}

fn block_header(block_len: usize) -> [u8; BLOCK_HEADER_BYTES] {
    let [header @ .., _] =
        ((block_len << BLOCK_TYPE_BITS | LAST_COMPRESSED_BLOCK) as u32).to_le_bytes();
    header
}

/// zstd's working memory for expanding.
#[derive(Default)]
pub struct Expander {
    context: DCtx<'static>,
    frame: Vec<u8>,
    plain: Vec<u8>,
}

impl Expander {
    /// Starts to expand a value with these lengths, by writing the frame's headers. The caller must
    /// append the block to the returned buffer.
    #[inline]
    pub fn begin(&mut self, plain_len: usize, block_len: usize) -> &mut Vec<u8> {
        let mut headers = [FRAME_DESCRIPTOR; 12];
        headers[..4].copy_from_slice(&MAGIC);
        headers[5..9].copy_from_slice(&(plain_len as u32).to_le_bytes());
        headers[9..].copy_from_slice(&block_header(block_len));
        self.plain.clear();
        self.plain.reserve(plain_len + COPY_SLACK_BYTES);
        self.frame.clear();
        self.frame.extend_from_slice(&headers);
        &mut self.frame
    }

    /// Expands the block, and returns the plain value. zstd checks that the value has the length
    /// that [`Self::begin`] was given.
    #[inline]
    pub fn finish(&mut self, dictionary: &DDict) -> Result<&[u8], Damaged> {
        match (self.context).decompress_using_ddict(&mut self.plain, &self.frame, dictionary) {
            Ok(_) => Ok(&self.plain),
            Err(_) => Err(Damaged),
        }
    }
}
