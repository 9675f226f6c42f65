//! An item apart from its chunk: what clients know of it, and one that is about to be stored.

use super::{CAS_LOW_MASK, CAS_TOP_BYTES, FLAGS_BYTES, HEADER_BYTES};
use crate::clock::Expiry;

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
    #[inline]
    pub fn header_bytes(&self) -> usize {
        HEADER_BYTES
            + FLAGS_BYTES * usize::from(self.flags != 0)
            + CAS_TOP_BYTES * usize::from(self.cas > CAS_LOW_MASK)
    }
}

/// An item on its way in.
pub struct NewItem<'a> {
    pub key: &'a [u8],
    pub attributes: Attributes,
    pub value: &'a [u8],
}

impl NewItem<'_> {
    /// Header, key and value.
    #[inline]
    pub fn item_bytes(&self) -> usize {
        self.attributes.header_bytes() + self.key.len() + self.value.len()
    }
}
