//! Describes items apart from their chunks: the attributes that clients see, and an item that is
//! about to be stored.

use super::{BitField, CAS_LOW_MASK, header_bytes};
use crate::clock::Expiry;
use crate::compress::{Block, BlockHeader};

/// Everything that clients can observe about an item, except its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub flags: u32,
    pub cas: u64,
    pub expiry: Expiry,
    pub stale: bool,
    pub leased: bool,
    /// Whether this is a *delete hold*, which has no value. A `delete` with a time leaves a hold in
    /// the item's place, and `add` and `replace` fail until the hold expires.
    pub hold: bool,
}

impl Attributes {
    /// Returns the attributes of an ordinary item, which is not stale, not leased and not a hold.
    pub fn new(flags: u32, cas: u64, expiry: Expiry) -> Self {
        Self {
            flags,
            cas,
            expiry,
            stale: false,
            leased: false,
            hold: false,
        }
    }

    /// Returns the length of the header of an item with these attributes.
    #[inline(always)]
    pub fn header_bytes(&self) -> usize {
        header_bytes(self.bits())
    }

    /// Returns the bits of a chunk's first word that these attributes decide.
    #[inline(always)]
    pub(super) fn bits(&self) -> u32 {
        BitField::EXPIRY_LOW.with(self.expiry.low_bits())
            | BitField::STALE.with(self.stale)
            | BitField::LEASED.with(self.leased)
            | BitField::HAS_FLAGS.with(self.flags != 0)
            | BitField::HAS_CAS_TOP.with(self.cas > CAS_LOW_MASK)
    }
}

/// An item that is about to be stored.
#[derive(Clone, Copy)]
pub struct NewItem<'a> {
    pub key: &'a [u8],
    pub attributes: Attributes,
    /// The value as it is to be stored.
    pub value: &'a [u8],
    /// The compression header, if the value is compressed.
    pub block: Option<BlockHeader>,
    /// The result of [`Attributes::bits`], which is kept because a write needs it several times.
    pub(super) bits: u32,
    /// The size of the item, which a write also needs several times.
    bytes: usize,
}

impl<'a> NewItem<'a> {
    /// Describes an item with an uncompressed value.
    #[inline(always)]
    pub fn new(key: &'a [u8], attributes: Attributes, value: &'a [u8]) -> Self {
        let bits = attributes.bits();
        Self {
            key,
            attributes,
            value,
            block: None,
            bits,
            bytes: header_bytes(bits) + key.len() + value.len(),
        }
    }

    /// Describes an item with a compressed value.
    pub fn compressed(key: &'a [u8], attributes: Attributes, block: Block<'a>) -> Self {
        let plain = Self::new(key, attributes, block.bytes);
        Self {
            block: Some(block.header),
            bytes: plain.bytes + BlockHeader::BYTES,
            ..plain
        }
    }

    /// Returns a copy to pass to a call that is not inlined, so that the original can stay in
    /// registers. One field is computed anew, because the compiler would replace a plain copy with
    /// the original.
    #[inline(always)]
    pub fn copied(&self) -> Self {
        let bits = self.attributes.bits();
        Self { bits, ..*self }
    }

    /// Returns the bytes of the header, key and value together.
    #[inline(always)]
    pub fn item_bytes(&self) -> usize {
        self.bytes
    }
}
