//! The bytes of a stub: the head of an item with its value's length, and then the value's location.

use super::{Attributes, Chunk, Field, LARGE_HEAD_BYTES, LOCATION_BYTES, STUB};
use crate::store::rank::Mark;
use crate::store::tier::Stub;

/// A stub that has no chunk yet.
pub struct NewStub {
    bytes: [u8; LARGE_HEAD_BYTES + LOCATION_BYTES],
    /// The mark that the item had while its value was in memory.
    pub mark: Mark,
}

impl NewStub {
    /// The stub of an item whose value is in the lower tier.
    pub fn new(key: &[u8], attributes: &Attributes, stub: Stub, mark: Mark) -> Self {
        let mut bytes = [0; _];
        let mut chunk = Chunk(&mut bytes[..]);
        chunk.write_head(key, attributes, stub.value_len);
        chunk.set(Field::VALUE_LEN, STUB);
        chunk.set_location(stub.location);
        Self { bytes, mark }
    }

    /// The stub's bytes, as its chunk will have them.
    pub fn chunk(&self) -> Chunk<&[u8]> {
        Chunk(&self.bytes[..Chunk(&self.bytes).item_bytes()])
    }
}
