//! An item apart from its chunk: what clients know of it, and one that is about to be stored.

use super::{BitField, CAS_LOW_MASK, header_bytes};
use crate::clock::Expiry;
use crate::compress::{Block, BlockHeader};

/// Everything that clients can observe about an item, but for its key and value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Attributes {
    pub flags: u32,
    pub cas: u64,
    pub expiry: Expiry,
    pub stale: bool,
    pub leased: bool,
    /// Not a value, but what a timed `delete` leaves in its place.
    pub hold: bool,
}

impl Attributes {
    /// Those of an ordinary item: not stale, not leased, and no hold.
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

    /// The bytes before the key.
    #[inline(always)]
    pub fn header_bytes(&self) -> usize {
        header_bytes(self.bits())
    }

    /// The part of a chunk's first word that these attributes decide.
    #[inline(always)]
    pub(super) fn bits(&self) -> u32 {
        BitField::EXPIRY_LOW.with(self.expiry.low_bits())
            | BitField::STALE.with(self.stale)
            | BitField::LEASED.with(self.leased)
            | BitField::HAS_FLAGS.with(self.flags != 0)
            | BitField::HAS_CAS_TOP.with(self.cas > CAS_LOW_MASK)
    }
}

/// An item on its way in.
#[derive(Clone, Copy)]
pub struct NewItem<'a> {
    pub key: &'a [u8],
    pub attributes: Attributes,
    /// The value as it is to be stored.
    pub value: &'a [u8],
    /// Set if the value is a compressed block.
    pub block: Option<BlockHeader>,
    /// The [`Attributes::bits`], and the size. A write needs both several times.
    pub(super) bits: u32,
    bytes: usize,
}

impl<'a> NewItem<'a> {
    /// The item that has this key, these attributes and this value.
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

    /// The same for a compressed value.
    pub fn compressed(key: &'a [u8], attributes: Attributes, block: Block<'a>) -> Self {
        let plain = Self::new(key, attributes, block.bytes);
        Self {
            block: Some(block.header),
            bytes: plain.bytes + BlockHeader::BYTES,
            ..plain
        }
    }

    /// A copy for a call that is not inlined. With that copy the original can stay in registers.
    #[inline(always)]
    pub fn copied(&self) -> Self {
        Self { ..*self }
    }

    /// Header, key and value.
    #[inline(always)]
    pub fn item_bytes(&self) -> usize {
        self.bytes
    }
}
