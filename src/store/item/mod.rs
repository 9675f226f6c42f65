//! The layout of an item in its chunk. The numbers are byte offsets:
//!
//! ```text
//! item   0 key length, value length, low bits of the expiry, state   4 expiry   8 CAS
//!        13 [client flags] [top of the CAS] [value length] key value
//! free   0 FREE                                                      4 next free chunk of the page
//! ```
//!
//! The parts in brackets are present only where needed: flags that are not zero, a CAS value of
//! 2^40 or more, and a length word for these kinds of item:
//!
//! - A large item has only its *head* here, which is everything up to the end of the key. Its value
//!   is in extents.
//! - A `stub` is a head followed by the location of its value in the lower tier.
//! - A compressed item has a [`BlockHeader`] as its length word, and the compressed block as its
//!   value.
//!
//! What eviction knows of an item is in the item's mark, which lies elsewhere. So a hit never
//! writes to a chunk.

mod attributes;
mod field;
mod stub;

pub use self::attributes::{Attributes, NewItem};
pub use self::field::BitField;
pub use self::stub::NewStub;
use super::handle::Handle;
use super::key::MAX_KEY_BYTES;
use super::tier::{Location, Stub};
use crate::clock::{Expiry, Now};
use crate::compress::BlockHeader;

/// The length of the part of the header that every item has.
pub const HEADER_BYTES: usize = 13;
/// The largest chunk. An item of more bytes than this is a large item.
pub const MAX_CHUNK_BYTES: usize = 16 << 10;
/// The unit in which large items take memory.
pub const BLOCK_BYTES: usize = 512;
/// The room for a large item's head. It holds the longest header and key, so that the value's
/// position does not depend on their lengths. The last four bytes hold the item's place in the
/// roster, where its mark is.
pub const LARGE_HEAD_BYTES: usize = 280;

/// The first byte of a free chunk. In an item that byte is the key's length, which is never 0.
const FREE: u8 = 0;

const EXPIRY_AT: usize = 4;
const NEXT_FREE_AT: usize = 4;
const CAS_AT: usize = 8;
const ROSTER_PLACE_AT: usize = LARGE_HEAD_BYTES - size_of::<u32>();
/// The number of the CAS value's bytes that every item has room for.
const CAS_LOW_BYTES: usize = HEADER_BYTES - CAS_AT;
/// The greatest CAS value that fits in `CAS_LOW_BYTES`.
const CAS_LOW_MASK: u64 = (1 << (8 * CAS_LOW_BYTES)) - 1;
const CAS_TOP_BYTES: usize = size_of::<u64>() - CAS_LOW_BYTES;
const FLAGS_BYTES: usize = 4;
const LENGTH_BYTES: usize = 4;
/// The length of the location that follows a stub's key.
const LOCATION_BYTES: usize = 8;

/// The first of the five numbers in the `VALUE_LEN` field that mark a kind of item rather than give
/// a length. From `COMPRESSED` up, a word with the real length follows the header.
const LARGE: u32 = BitField::VALUE_LEN.max();
const STUB: u32 = LARGE - 1;
const COMPRESSED_STUB: u32 = LARGE - 2;
const COMPRESSED: u32 = LARGE - 3;
const HOLD: u32 = LARGE - 4;

const _: () = {
    assert!(BitField::HAS_CAS_TOP.shift == 31);
    assert!(EXPIRY_AT == size_of::<u32>() && CAS_AT == EXPIRY_AT + size_of::<u32>());
    assert!(MAX_CHUNK_BYTES - HEADER_BYTES < HOLD as usize);
    assert!(BlockHeader::BYTES == LENGTH_BYTES);
    let longest_head = HEADER_BYTES + FLAGS_BYTES + CAS_TOP_BYTES + LENGTH_BYTES + MAX_KEY_BYTES;
    assert!(longest_head <= ROSTER_PLACE_AT);
};

/// Returns the length of the header of an item that has this first word.
#[inline(always)]
fn header_bytes(first_word: u32) -> usize {
    const WITH_TOP: usize = HEADER_BYTES + CAS_TOP_BYTES;
    const ENDS: [u8; 4] = [
        HEADER_BYTES as u8,
        (HEADER_BYTES + FLAGS_BYTES) as u8,
        WITH_TOP as u8,
        (WITH_TOP + FLAGS_BYTES) as u8,
    ];
    // The word's top two bits say which of the optional parts are present.
    ENDS[(first_word >> BitField::HAS_FLAGS.shift) as usize].into()
}

/// A view of a chunk.
#[derive(Clone, Copy)]
pub struct Chunk<B>(pub B);

/// The memory from which a [`Chunk`] reads its little-endian numbers.
pub trait ByteSource {
    fn u32(&self, at: usize) -> u32;
    fn u64(&self, at: usize) -> u64;
}

impl<B: AsRef<[u8]>> ByteSource for B {
    #[inline(always)]
    fn u32(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.as_ref()[at..at + 4].try_into().expect("4 bytes"))
    }

    #[inline(always)]
    fn u64(&self, at: usize) -> u64 {
        u64::from_le_bytes(self.as_ref()[at..at + 8].try_into().expect("8 bytes"))
    }
}

impl<B: ByteSource> Chunk<B> {
    #[inline(always)]
    fn word(&self, at: usize) -> u32 {
        self.0.u32(at)
    }

    /// Returns a field of the first word.
    #[inline]
    pub fn field(&self, field: BitField) -> u32 {
        (self.word(0) >> field.shift) & field.max()
    }

    /// Returns whether the item is a stub, whose value is in the lower tier.
    #[inline(always)]
    pub fn is_stub(&self) -> bool {
        matches!(self.field(BitField::VALUE_LEN), STUB | COMPRESSED_STUB)
    }

    /// Returns the compression header if the value is compressed, whether the value is in memory or
    /// in the lower tier.
    #[inline]
    pub fn block_header(&self) -> Option<BlockHeader> {
        matches!(
            self.field(BitField::VALUE_LEN),
            COMPRESSED | COMPRESSED_STUB
        )
        .then(|| BlockHeader::from_bits(self.word(self.length_at())))
    }

    /// Returns whether the chunk itself holds a compressed value.
    #[inline]
    pub fn has_block(&self) -> bool {
        self.field(BitField::VALUE_LEN) == COMPRESSED
    }

    /// Returns the value's location and length in the lower tier, if the item is a stub.
    #[inline]
    pub fn stub(&self) -> Option<Stub> {
        self.is_stub().then(|| Stub {
            location: Location(self.0.u64(self.value_at())),
            value_len: self.stored_len(),
        })
    }

    /// Returns whether the field is not zero.
    #[inline]
    pub fn is(&self, field: BitField) -> bool {
        self.field(field) != 0
    }

    /// Returns whether the chunk holds no item.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.field(BitField::KEY_LEN) as u8 == FREE
    }

    /// Returns the chunk that follows this free chunk in its page's free list.
    #[inline]
    pub fn next_free(&self) -> Option<Handle> {
        Handle::from_raw(self.word(NEXT_FREE_AT))
    }

    /// Returns a large item's place in its shard's roster.
    pub fn roster_place(&self) -> usize {
        self.word(ROSTER_PLACE_AT) as usize
    }

    /// Returns the item's expiry.
    #[inline]
    pub fn expiry(&self) -> Expiry {
        Expiry::from_parts(self.word(EXPIRY_AT), self.field(BitField::EXPIRY_LOW))
    }

    /// Returns whether the item's expiry has passed.
    #[inline(always)]
    pub fn has_expired(&self, now: Now) -> bool {
        !Expiry::is_surely_ahead(self.word(EXPIRY_AT), now) && self.expiry().has_passed(now)
    }

    /// Returns whether the item is stale, or a client holds the lease to refresh it.
    #[inline]
    pub fn needs_lease(&self) -> bool {
        self.is(BitField::STALE) || self.is(BitField::LEASED)
    }

    /// Returns whether this is a delete hold, which a `delete` with a time leaves in place of the
    /// item.
    #[inline]
    pub fn is_hold(&self) -> bool {
        self.field(BitField::VALUE_LEN) == HOLD
    }

    /// Returns the client flags.
    #[inline]
    pub fn flags(&self) -> u32 {
        if self.is(BitField::HAS_FLAGS) {
            self.word(HEADER_BYTES)
        } else {
            0
        }
    }

    /// Returns the whole CAS value.
    #[inline]
    pub fn cas(&self) -> u64 {
        let low = self.0.u64(HEADER_BYTES - size_of::<u64>()) >> (8 * CAS_TOP_BYTES);
        if !self.is(BitField::HAS_CAS_TOP) {
            return low;
        }
        // The top of the CAS value has three bytes. The fourth byte of this load belongs to the
        // next field, and is shifted out.
        u64::from(self.word(self.cas_top_at())) << (8 * CAS_LOW_BYTES) | low
    }

    /// Returns the flags, CAS value, expiry and state together.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        Attributes {
            stale: self.is(BitField::STALE),
            leased: self.is(BitField::LEASED),
            hold: self.is_hold(),
            ..Attributes::new(self.flags(), self.cas(), self.expiry())
        }
    }

    /// Returns the length of the key.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.field(BitField::KEY_LEN) as usize
    }

    /// Returns whether the chunk itself holds an uncompressed value. That is false for a large
    /// item, a compressed item, a stub and a hold.
    #[inline(always)]
    pub fn is_small(&self) -> bool {
        self.field(BitField::VALUE_LEN) < HOLD
    }

    /// Returns whether a length word follows the header, as it does if the value is compressed, in
    /// extents or in the lower tier.
    #[inline(always)]
    fn has_length(&self) -> bool {
        self.field(BitField::VALUE_LEN) >= COMPRESSED
    }

    /// Returns whether the value is in extents.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.field(BitField::VALUE_LEN) == LARGE
    }

    /// Returns the length of the value as its client has written it.
    #[inline]
    pub fn value_len(&self) -> usize {
        self.len_by(BlockHeader::plain_len)
    }

    /// Returns the length of the value as it is stored, which is shorter if the value is
    /// compressed.
    #[inline]
    pub fn stored_len(&self) -> usize {
        self.len_by(BlockHeader::block_len)
    }

    #[inline(always)]
    fn len_by(&self, of_block: fn(BlockHeader) -> usize) -> usize {
        match self.field(BitField::VALUE_LEN) {
            len @ ..HOLD => len as usize,
            HOLD => 0,
            STUB.. => self.word(self.length_at()) as usize,
            _ => of_block(BlockHeader::from_bits(self.word(self.length_at()))),
        }
    }

    /// Returns the length of the value. The result is right only if the item [is
    /// small](Self::is_small).
    #[inline(always)]
    pub fn small_value_len(&self) -> usize {
        self.field(BitField::VALUE_LEN) as usize
    }

    /// Returns the item's size in memory: its header and key, and its value or a stub's location.
    /// This size decides the item's class, and `stats` counts it.
    #[inline]
    pub fn item_bytes(&self) -> usize {
        let rest = match self.field(BitField::VALUE_LEN) {
            len @ ..HOLD => len as usize,
            HOLD => 0,
            COMPRESSED => LENGTH_BYTES + self.stored_len(),
            STUB | COMPRESSED_STUB => LENGTH_BYTES + LOCATION_BYTES,
            _ => self.value_len(),
        };
        self.length_at() + self.key_len() + rest
    }

    /// Returns whether this item and `new` are both small and uncompressed, are not holds, and have
    /// headers and values of the same lengths.
    #[inline(always)]
    pub fn has_size_of(&self, new: &NewItem) -> bool {
        const OPTIONS: u32 = BitField::HAS_FLAGS.mask() | BitField::HAS_CAS_TOP.mask();
        let has_same_header = (self.word(0) ^ new.bits) & OPTIONS == 0;
        has_same_header
            && self.small_value_len() == new.value.len()
            && self.is_small()
            && !new.attributes.hold
            && new.block.is_none()
    }

    #[inline]
    fn cas_top_at(&self) -> usize {
        HEADER_BYTES + FLAGS_BYTES * self.field(BitField::HAS_FLAGS) as usize
    }

    #[inline]
    fn length_at(&self) -> usize {
        header_bytes(self.word(0))
    }

    /// Returns the offset of the key, for a caller that already knows whether a length word follows
    /// the header.
    #[inline]
    pub fn key_at_if(&self, has_length: bool) -> usize {
        self.length_at() + LENGTH_BYTES * usize::from(has_length)
    }

    #[inline]
    fn key_at(&self) -> usize {
        self.key_at_if(self.has_length())
    }

    /// Returns the offset just after the key, where a small or compressed value or a stub's
    /// location starts.
    #[inline]
    pub fn value_at(&self) -> usize {
        self.key_at() + self.key_len()
    }
}

impl<'a> Chunk<&'a [u8]> {
    /// Returns the item's key.
    #[inline(always)]
    pub fn key(self) -> &'a [u8] {
        &self.0[self.key_at()..self.value_at()]
    }
}

impl Chunk<&mut [u8]> {
    /// Points a stub at another copy of its value.
    pub fn set_location(&mut self, location: Location) {
        assert!(self.is_stub());
        self.write(self.value_at(), &location.0.to_le_bytes());
    }

    /// Copies `bytes` to the offset `at`.
    #[inline]
    pub fn write(&mut self, at: usize, bytes: &[u8]) {
        self.0[at..at + bytes.len()].copy_from_slice(bytes);
    }

    /// Sets a field of the first word.
    #[inline]
    pub fn set(&mut self, field: BitField, value: u32) {
        let word = self.word(0) & !field.mask() | field.with(value);
        self.write(0, &word.to_le_bytes());
    }

    /// Records a large item's place in its shard's roster.
    pub fn set_roster_place(&mut self, place: usize) {
        self.write(ROSTER_PLACE_AT, &(place as u32).to_le_bytes());
    }

    /// Changes the expiry.
    pub fn set_expiry(&mut self, expiry: Expiry) {
        self.set(BitField::EXPIRY_LOW, expiry.low_bits());
        self.write(EXPIRY_AT, &expiry.high_bits().to_le_bytes());
    }

    /// Makes the chunk free, with `next` after it in the free list.
    #[inline(always)]
    pub fn make_free(&mut self, next: Option<Handle>) {
        self.0[0] = FREE;
        self.write(NEXT_FREE_AT, &next.map_or(0, Handle::raw).to_le_bytes());
    }

    /// Writes an item or a hold that fits the chunk.
    #[inline(always)]
    pub fn write_small(&mut self, new: &NewItem) {
        if let Some(header) = new.block {
            self.write_head_as(COMPRESSED, new.key, &new.attributes, header.to_bits());
            return self.write(self.value_at(), new.value);
        }
        let len = if new.attributes.hold {
            HOLD
        } else {
            new.value.len() as u32
        };
        let key_at = self.write_header(new.key.len(), (&new.attributes, new.bits), len);
        let (key, rest) = self.0[key_at..].split_at_mut(new.key.len());
        // Most keys have 16 to 32 bytes. Copying such a key as two halves, which may overlap,
        // avoids a call to `memcpy`.
        if let len @ 16..=32 = key.len() {
            key[..16].copy_from_slice(&new.key[..16]);
            key[len - 16..].copy_from_slice(&new.key[len - 16..]);
        } else {
            key.copy_from_slice(new.key);
        }
        rest[..new.value.len()].copy_from_slice(new.value);
    }

    /// Writes over an item that has the same key and [the same size](Self::has_size_of). The key is
    /// already in place, and is not copied.
    #[inline(always)]
    pub fn rewrite_small(&mut self, new: &NewItem) {
        let key_at = self.write_header(
            new.key.len(),
            (&new.attributes, new.bits),
            new.value.len() as u32,
        );
        self.write(key_at + new.key.len(), new.value);
    }

    /// Writes the head of a large item. It also writes a hold that has had to go to the large
    /// class.
    pub fn write_head(&mut self, key: &[u8], attributes: &Attributes, value_len: usize) {
        if attributes.hold {
            return self.write_small(&NewItem::new(key, *attributes, b""));
        }
        self.write_head_as(LARGE, key, attributes, value_len as u32);
    }

    /// Writes the header, the length word and the key. `kind` goes in the `VALUE_LEN` field.
    fn write_head_as(&mut self, kind: u32, key: &[u8], attributes: &Attributes, length_word: u32) {
        let length_at = self.write_header(key.len(), (attributes, attributes.bits()), kind);
        self.write(length_at, &length_word.to_le_bytes());
        self.write(length_at + LENGTH_BYTES, key);
    }

    /// Writes the header, including any flags and the whole CAS value, and returns the header's
    /// length. `bits` must be the [`Attributes::bits`] of the attributes.
    #[inline(always)]
    fn write_header(
        &mut self,
        key_len: usize,
        (attributes, bits): (&Attributes, u32),
        value_len: u32,
    ) -> usize {
        let word =
            BitField::KEY_LEN.with(key_len as u32) | BitField::VALUE_LEN.with(value_len) | bits;
        self.write(0, &word.to_le_bytes());
        self.write(EXPIRY_AT, &attributes.expiry.high_bits().to_le_bytes());
        self.write(CAS_AT, &attributes.cas.to_le_bytes()[..CAS_LOW_BYTES]);
        let mut at = HEADER_BYTES;
        if bits & BitField::HAS_FLAGS.mask() != 0 {
            self.write(at, &attributes.flags.to_le_bytes());
            at += FLAGS_BYTES;
        }
        if bits & BitField::HAS_CAS_TOP.mask() != 0 {
            self.write(at, &attributes.cas.to_le_bytes()[CAS_LOW_BYTES..]);
            at += CAS_TOP_BYTES;
        }
        at
    }
}
