//! The fields that are packed into an item's first word.

use crate::clock::Expiry;

/// A range of bits in an item's first word.
#[derive(Clone, Copy)]
pub struct BitField {
    pub(super) shift: u32,
    bits: u32,
}

impl BitField {
    /// The length of the key, or 0 in a free chunk.
    pub(super) const KEY_LEN: Self = Self { shift: 0, bits: 8 };
    /// The length of a small value. The highest numbers instead mark the other kinds of item:
    /// large, compressed, stub and hold.
    pub(super) const VALUE_LEN: Self = Self::KEY_LEN.then(14);
    /// The low bits of the expiry.
    pub(super) const EXPIRY_LOW: Self = Self::VALUE_LEN.then(Expiry::LOW_BITS);
    /// The item has been invalidated, but is still served.
    pub(super) const STALE: Self = Self::EXPIRY_LOW.then(1);
    /// A client holds the lease to refresh the item.
    pub const LEASED: Self = Self::STALE.then(1);
    /// The client flags follow the header.
    pub(super) const HAS_FLAGS: Self = Self::LEASED.then(1);
    /// The top bytes of the CAS value follow the header and any client flags.
    pub(super) const HAS_CAS_TOP: Self = Self::HAS_FLAGS.then(1);

    const fn then(self, bits: u32) -> Self {
        let shift = self.shift + self.bits;
        Self { shift, bits }
    }

    /// Returns the largest number that the field holds.
    pub(super) const fn max(self) -> u32 {
        (1 << self.bits) - 1
    }

    /// Returns a word in which only the field's bits are set.
    pub(super) const fn mask(self) -> u32 {
        self.max() << self.shift
    }

    /// Returns a word that has `value` in this field, and zeros elsewhere.
    pub(super) fn with(self, value: impl Into<u32>) -> u32 {
        value.into() << self.shift
    }
}
