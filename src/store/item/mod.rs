//! The bytes of one chunk.
//!
//! ```text
//! item   0 key length, value length, end of the expiry, state   4 expiry   8 CAS
//!        13 [client flags] [top of the CAS] [value length] key value
//! free   0 FREE                                                 4 next free chunk of the page
//! ```
//!
//! The parts in brackets are present only where needed: flags that are not zero, a CAS value of
//! 2^40 or more, a large value. Of a large item this is only the head, and the value is in extents.
//! A `stub` is such a head too, and its value is in the lower tier. A compressed value has a [`BlockHeader`]
//! in place of its length, and the block in place of the value. What eviction knows of an item
//! is not here but in its mark, so a hit never writes to a chunk.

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

/// The part of the header that every item has.
pub const HEADER_BYTES: usize = 13;
/// An item of more bytes is large.
pub const MAX_CHUNK_BYTES: usize = 16 << 10;
/// The unit in which large items take memory.
pub const BLOCK_BYTES: usize = 512;
/// Room for the longest header and key, so that a large value's place does not depend on them. The
/// last four bytes say where the item's mark is.
pub const LARGE_HEAD_BYTES: usize = 280;

/// The first byte of a free chunk, which is no key length.
const FREE: u8 = 0;

const EXPIRY_AT: usize = 4;
const NEXT_FREE_AT: usize = 4;
const CAS_AT: usize = 8;
const ROSTER_PLACE_AT: usize = LARGE_HEAD_BYTES - size_of::<u32>();
/// The bytes of the CAS value that every item has room for, and the greatest value that needs no more.
const CAS_LOW_BYTES: usize = HEADER_BYTES - CAS_AT;
const CAS_LOW_MASK: u64 = (1 << (8 * CAS_LOW_BYTES)) - 1;
const CAS_TOP_BYTES: usize = size_of::<u64>() - CAS_LOW_BYTES;
const FLAGS_BYTES: usize = 4;
const LENGTH_BYTES: usize = 4;
/// What follows a stub's key.
const LOCATION_BYTES: usize = 8;

/// The value lengths that stand for another kind of item. From `COMPRESSED` up, the real length follows the header.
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

/// The length of the header of an item that has this first word.
#[inline(always)]
fn header_bytes(first_word: u32) -> usize {
    const WITH_TOP: usize = HEADER_BYTES + CAS_TOP_BYTES;
    const ENDS: [u8; 4] = [
        HEADER_BYTES as u8,
        (HEADER_BYTES + FLAGS_BYTES) as u8,
        WITH_TOP as u8,
        (WITH_TOP + FLAGS_BYTES) as u8,
    ];
    // The last two bits say which of the optional parts there are.
    ENDS[(first_word >> BitField::HAS_FLAGS.shift) as usize].into()
}

/// A view of a chunk.
#[derive(Clone, Copy)]
pub struct Chunk<B>(pub B);

/// Where a [`Chunk`] reads its little-endian numbers.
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

    /// The number in some bits of the first word.
    #[inline]
    pub fn field(&self, field: BitField) -> u32 {
        (self.word(0) >> field.shift) & field.max()
    }

    /// Whether the value is in the lower tier.
    #[inline(always)]
    pub fn is_stub(&self) -> bool {
        matches!(self.field(BitField::VALUE_LEN), STUB | COMPRESSED_STUB)
    }

    /// The header of the value's block, if the value is compressed, in memory or in the lower tier.
    #[inline]
    pub fn block_header(&self) -> Option<BlockHeader> {
        matches!(
            self.field(BitField::VALUE_LEN),
            COMPRESSED | COMPRESSED_STUB
        )
        .then(|| BlockHeader::from_bits(self.word(self.length_at())))
    }

    /// Whether the chunk has a compressed value in it.
    #[inline]
    pub fn has_block(&self) -> bool {
        self.field(BitField::VALUE_LEN) == COMPRESSED
    }

    /// Where the value is, if it is there.
    #[inline]
    pub fn stub(&self) -> Option<Stub> {
        self.is_stub().then(|| Stub {
            location: Location(self.0.u64(self.value_at())),
            value_len: self.stored_len(),
        })
    }

    /// Whether the field is not zero.
    #[inline]
    pub fn is(&self, field: BitField) -> bool {
        self.field(field) != 0
    }

    /// Whether the chunk holds no item.
    #[inline]
    pub fn is_free(&self) -> bool {
        self.field(BitField::KEY_LEN) as u8 == FREE
    }

    /// The chunk that follows a free one in its page's free list.
    #[inline]
    pub fn next_free(&self) -> Option<Handle> {
        Handle::from_raw(self.word(NEXT_FREE_AT))
    }

    /// Where in its shard's roster a large item is.
    pub fn roster_place(&self) -> usize {
        self.word(ROSTER_PLACE_AT) as usize
    }

    /// When the item lapses.
    #[inline]
    pub fn expiry(&self) -> Expiry {
        Expiry::from_parts(self.word(EXPIRY_AT), self.field(BitField::EXPIRY_LOW))
    }

    /// Whether the item's time has passed.
    #[inline(always)]
    pub fn has_expired(&self, now: Now) -> bool {
        !Expiry::is_surely_ahead(self.word(EXPIRY_AT), now) && self.expiry().has_passed(now)
    }

    /// Whether it is stale, or someone is refreshing it.
    #[inline]
    pub fn needs_lease(&self) -> bool {
        self.is(BitField::STALE) || self.is(BitField::LEASED)
    }

    /// Whether it is no value, but what a timed delete has left.
    #[inline]
    pub fn is_hold(&self) -> bool {
        self.field(BitField::VALUE_LEN) == HOLD
    }

    /// The client's flags.
    #[inline]
    pub fn flags(&self) -> u32 {
        if self.is(BitField::HAS_FLAGS) {
            self.word(HEADER_BYTES)
        } else {
            0
        }
    }

    /// The whole CAS value.
    #[inline]
    pub fn cas(&self) -> u64 {
        let low = self.0.u64(HEADER_BYTES - size_of::<u64>()) >> (8 * CAS_TOP_BYTES);
        if !self.is(BitField::HAS_CAS_TOP) {
            return low;
        }
        // The fourth byte belongs to the key, and is shifted out.
        u64::from(self.word(self.cas_top_at())) << (8 * CAS_LOW_BYTES) | low
    }

    /// The flags, CAS value, expiry and state together.
    #[inline(always)]
    pub fn attributes(&self) -> Attributes {
        Attributes {
            stale: self.is(BitField::STALE),
            leased: self.is(BitField::LEASED),
            hold: self.is_hold(),
            ..Attributes::new(self.flags(), self.cas(), self.expiry())
        }
    }

    /// The length of the key.
    #[inline(always)]
    pub fn key_len(&self) -> usize {
        self.field(BitField::KEY_LEN) as usize
    }

    /// Whether the chunk has a plain value in it. A large or compressed item, a stub and a hold have none.
    #[inline(always)]
    pub fn is_small(&self) -> bool {
        self.field(BitField::VALUE_LEN) < HOLD
    }

    /// Whether the value is compressed, in extents or in the lower tier, so that its length follows the header.
    #[inline(always)]
    fn has_length(&self) -> bool {
        self.field(BitField::VALUE_LEN) >= COMPRESSED
    }

    /// Whether the value is in extents.
    #[inline]
    pub fn is_large(&self) -> bool {
        self.field(BitField::VALUE_LEN) == LARGE
    }

    /// The length of the value as its client has written it.
    #[inline]
    pub fn value_len(&self) -> usize {
        self.len_by(BlockHeader::plain_len)
    }

    /// The length of the value as it is stored, which is less if it is compressed.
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

    /// The length of the value, if the item [is small](Self::is_small).
    #[inline(always)]
    pub fn small_value_len(&self) -> usize {
        self.field(BitField::VALUE_LEN) as usize
    }

    /// The size that chose the item's class, and that `stats` counts.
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

    /// Whether this is a small item whose header and value are as long as those of `new`, which is neither
    /// a hold nor compressed.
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

    /// The offset of the key, for a caller that knows whether the value's length follows the header.
    #[inline]
    pub fn key_at_if(&self, has_length: bool) -> usize {
        self.length_at() + LENGTH_BYTES * usize::from(has_length)
    }

    #[inline]
    fn key_at(&self) -> usize {
        self.key_at_if(self.has_length())
    }

    /// The offset of a small value.
    #[inline]
    pub fn value_at(&self) -> usize {
        self.key_at() + self.key_len()
    }
}

impl<'a> Chunk<&'a [u8]> {
    /// The item's key.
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

    /// Sets some bits of the first word.
    #[inline]
    pub fn set(&mut self, field: BitField, value: u32) {
        let word = self.word(0) & !field.mask() | field.with(value);
        self.write(0, &word.to_le_bytes());
    }

    /// Notes where in its shard's roster a large item is.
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
        // Most keys are this long. As two halves, which may overlap, they are copied without a call.
        if let len @ 16..=32 = key.len() {
            key[..16].copy_from_slice(&new.key[..16]);
            key[len - 16..].copy_from_slice(&new.key[len - 16..]);
        } else {
            key.copy_from_slice(new.key);
        }
        rest[..new.value.len()].copy_from_slice(new.value);
    }

    /// Writes over an item of the same key that [has the same size](Self::has_size_of), and so leaves the key.
    #[inline(always)]
    pub fn rewrite_small(&mut self, new: &NewItem) {
        let key_at = self.write_header(
            new.key.len(),
            (&new.attributes, new.bits),
            new.value.len() as u32,
        );
        self.write(key_at + new.key.len(), new.value);
    }

    /// Writes the head of a large item, or a hold that has had to go to the large class.
    pub fn write_head(&mut self, key: &[u8], attributes: &Attributes, value_len: usize) {
        if attributes.hold {
            return self.write_small(&NewItem::new(key, *attributes, b""));
        }
        self.write_head_as(LARGE, key, attributes, value_len as u32);
    }

    /// Writes the header, the word with the value's length and the key. `kind` goes in the place of a short length.
    fn write_head_as(&mut self, kind: u32, key: &[u8], attributes: &Attributes, length_word: u32) {
        let length_at = self.write_header(key.len(), (attributes, attributes.bits()), kind);
        self.write(length_at, &length_word.to_le_bytes());
        self.write(length_at + LENGTH_BYTES, key);
    }

    /// Writes the header with the flags and the whole CAS value, and returns its length. The attributes
    /// come with their [`Attributes::bits`].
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
