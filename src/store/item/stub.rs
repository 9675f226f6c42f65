//! The layout of a stub: an item's head with the value's length, followed by the value's location
//! in the lower tier.

use super::{Attributes, COMPRESSED_STUB, Chunk, LARGE_HEAD_BYTES, LOCATION_BYTES, STUB};
use crate::compress::BlockHeader;
use crate::store::rank::Mark;
use crate::store::tier::Stub;

/// A stub that has no chunk yet.
pub struct NewStub {
    bytes: [u8; LARGE_HEAD_BYTES + LOCATION_BYTES],
    /// The mark that the item had while its value was in memory.
    pub mark: Mark,
}

impl NewStub {
    /// Builds the stub of an item whose value is in the lower tier. `block` is the value's
    /// compression header, if the value is compressed.
    pub fn new(
        key: &[u8],
        attributes: &Attributes,
        (stub, block): (Stub, Option<BlockHeader>),
        mark: Mark,
    ) -> Self {
        let mut bytes = [0; _];
        let mut chunk = Chunk(&mut bytes[..]);
        match block {
            None => chunk.write_head_as(STUB, key, attributes, stub.value_len as u32),
            Some(header) => chunk.write_head_as(COMPRESSED_STUB, key, attributes, header.to_bits()),
        }
        chunk.set_location(stub.location);
        Self { bytes, mark }
    }

    /// Returns the bytes that the stub's chunk will hold.
    pub fn chunk(&self) -> Chunk<&[u8]> {
        Chunk(&self.bytes[..Chunk(&self.bytes).item_bytes()])
    }
}
