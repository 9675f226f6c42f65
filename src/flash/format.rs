//! The on-disk format of a segment. Numbers are little-endian, and the figures below are byte
//! offsets.
//!
//! ```text
//! segment   a block with its header, then records, with zeros wherever a write has ended
//! header    0 magic   8 version   12 number   16 size   20 generation   24 sequence   32 checksum
//! record    0 location   8 checksum   12 value length   16 key length   17 key, value
//! ```
//!
//! Files in this format must stay readable, so a new field needs a new version.

use crate::store::{Location, Stub};

/// Every write starts and ends on a multiple of this many bytes.
pub const BLOCK_BYTES: usize = 4096;
/// The bytes of a record before its key.
pub const RECORD_HEADER_BYTES: usize = 17;
/// The largest segment that a location can address.
pub const MAX_SEGMENT_BYTES: usize = 1 << OFFSET_BITS;
/// The largest number of segments that a location can address.
pub const MAX_SEGMENTS: usize = 1 << SEGMENT_BITS;
/// A segment's generation wraps around at this number.
pub const GENERATIONS: u32 = 1 << (64 - SEGMENT_BITS - OFFSET_BITS);
/// The format version that this release writes, which is also the newest that it reads.
pub const VERSION: u32 = 1;

const OFFSET_BITS: u32 = 28;
const SEGMENT_BITS: u32 = 16;
const MAGIC: &[u8; 8] = b"RINGFLSH";
const HEADER_CHECKSUM_AT: usize = 32;

fn u32_at(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(*bytes[at..].first_chunk().expect("within the header"))
}

fn u64_at(bytes: &[u8], at: usize) -> u64 {
    u64::from_le_bytes(*bytes[at..].first_chunk().expect("within the header"))
}

/// The parts of a [`Location`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct LogAddress {
    pub segment: usize,
    /// Changes each time that the segment is reused, which tells new records from old records.
    pub generation: u32,
    pub offset: usize,
}

impl From<Location> for LogAddress {
    fn from(Location(bits): Location) -> Self {
        Self {
            segment: (bits >> OFFSET_BITS) as usize % MAX_SEGMENTS,
            generation: (bits >> (OFFSET_BITS + SEGMENT_BITS)) as u32,
            offset: bits as usize % MAX_SEGMENT_BYTES,
        }
    }
}

impl From<LogAddress> for Location {
    fn from(address: LogAddress) -> Self {
        let segment = u64::from(address.generation) << SEGMENT_BITS | address.segment as u64;
        Self(segment << OFFSET_BITS | address.offset as u64)
    }
}

/// The header in a segment's first block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SegmentHeader {
    pub number: usize,
    pub segment_bytes: usize,
    pub generation: u32,
    /// The segment's position in the order of the log, from 1. A free segment has 0.
    pub sequence: u64,
}

impl SegmentHeader {
    /// Writes the header into `block`, padded with zeros.
    pub fn write(self, block: &mut [u8]) {
        let words = [
            VERSION,
            self.number as u32,
            self.segment_bytes as u32,
            self.generation,
        ];
        let mut bytes = MAGIC.to_vec();
        bytes.extend(words.into_iter().flat_map(u32::to_le_bytes));
        bytes.extend(self.sequence.to_le_bytes());
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes.resize(BLOCK_BYTES, 0);
        block.copy_from_slice(&bytes);
    }

    /// Returns the format version, if the block is an intact header of any version.
    pub fn version(block: &[u8]) -> Option<u32> {
        let checksum = crc32fast::hash(&block[..HEADER_CHECKSUM_AT]);
        (block.starts_with(MAGIC) && checksum == u32_at(block, HEADER_CHECKSUM_AT))
            .then(|| u32_at(block, 8))
    }

    /// Parses a header. Returns `None` unless the block is an intact header of the current version.
    pub fn read(block: &[u8]) -> Option<Self> {
        (Self::version(block)? == VERSION).then(|| Self {
            number: u32_at(block, 12) as usize,
            segment_bytes: u32_at(block, 16) as usize,
            generation: u32_at(block, 20) % GENERATIONS,
            sequence: u64_at(block, 24),
        })
    }
}

/// Returns the length of the record for a key and a value of these lengths.
pub fn record_bytes(key_len: usize, value_len: usize) -> usize {
    RECORD_HEADER_BYTES + key_len + value_len
}

fn checksum(key: &[u8], value: &[&[u8]]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    value.iter().for_each(|piece| hasher.update(piece));
    hasher.finalize()
}

/// A record that has yet to be given its location.
pub struct NewRecord<'a> {
    key: &'a [u8],
    value: &'a [&'a [u8]],
    value_len: usize,
    checksum: u32,
}

impl<'a> NewRecord<'a> {
    /// Prepares a record and computes its checksum. The value is the concatenation of the pieces in
    /// `value`.
    pub fn new(key: &'a [u8], value: &'a [&'a [u8]]) -> Self {
        Self {
            key,
            value,
            value_len: value.iter().map(|piece| piece.len()).sum(),
            checksum: checksum(key, value),
        }
    }

    /// Returns the record's length on flash.
    pub fn bytes(&self) -> usize {
        record_bytes(self.key.len(), self.value_len)
    }

    /// Writes the record at the start of `room`.
    pub fn write(&self, location: Location, mut room: &mut [u8]) {
        let head: [&[u8]; 5] = [
            &location.0.to_le_bytes(),
            &self.checksum.to_le_bytes(),
            &(self.value_len as u32).to_le_bytes(),
            &[self.key.len() as u8],
            self.key,
        ];
        for piece in head.iter().chain(self.value) {
            let place = room.split_off_mut(..piece.len());
            place.expect("there is room").copy_from_slice(piece);
        }
    }
}

/// Bytes that start with a record's header. The rest of the record may be cut short or damaged.
#[derive(Clone, Copy)]
pub struct FlashRecord<'a>(&'a [u8]);

impl<'a> FlashRecord<'a> {
    /// Returns the record, or `None` unless `bytes` start with a header that names `location`.
    pub fn at(location: Location, bytes: &'a [u8]) -> Option<Self> {
        (bytes.len() >= RECORD_HEADER_BYTES && u64_at(bytes, 0) == location.0)
            .then_some(Self(bytes))
    }

    /// Returns the key and the value, if `bytes` hold the record that `stub` points to and its
    /// checksum matches.
    pub fn verify(stub: Stub, bytes: &'a [u8]) -> Option<(&'a [u8], &'a [u8])> {
        let record = Self::at(stub.location, bytes)?;
        let key = record.key()?;
        let value = bytes.get(RECORD_HEADER_BYTES + key.len()..record.bytes())?;
        (value.len() == stub.value_len && checksum(key, &[value]) == u32_at(bytes, 8))
            .then_some((key, value))
    }

    /// Returns the record's length according to its header, which may be damaged.
    pub fn bytes(self) -> usize {
        record_bytes(self.0[16].into(), u32_at(self.0, 12) as usize)
    }

    /// Returns the record's key, or `None` if the bytes end before the key does.
    pub fn key(self) -> Option<&'a [u8]> {
        self.0[RECORD_HEADER_BYTES..].get(..self.0[16].into())
    }
}
