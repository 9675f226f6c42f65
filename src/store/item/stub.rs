//! The bytes of a stub: the head of an item with its value's length, and then the value's location.

use super::{Attributes, Chunk, Field, LARGE_HEAD_BYTES, LOCATION_BYTES, STUB};
use crate::clock::Now;
use crate::store::queue::Queue;
use crate::store::tier::{Location, Stub};

/// A stub that has no chunk yet.
pub struct NewStub([u8; LARGE_HEAD_BYTES + LOCATION_BYTES]);

impl NewStub {
    /// For an item that has not been read.
    pub fn new(key: &[u8], attributes: &Attributes, stub: Stub, now: Now) -> Self {
        let mut new = Self([0; _]);
        let mut chunk = Chunk(&mut new.0[..]);
        chunk.make_item(
            key,
            attributes,
            (stub.value_len, true),
            (Queue::Cold, 0),
            now,
        );
        chunk.set(Field::VALUE_LEN, STUB);
        chunk.set_location(stub.location);
        new
    }

    /// For an item whose value has gone to `location`. It keeps the time of the last use.
    pub fn of(item: Chunk<&[u8]>, location: Location, now: Now) -> Self {
        let value_len = item.value_len();
        let mut new = Self::new(
            item.key(),
            &item.attributes(),
            Stub {
                location,
                value_len,
            },
            now,
        );
        let mut chunk = Chunk(&mut new.0[..]);
        chunk.set_stamp(item.stamp());
        chunk.set(Field::FETCHED, item.field(Field::FETCHED));
        new
    }

    /// Its bytes, as a chunk will have them.
    pub fn chunk(&self) -> Chunk<&[u8]> {
        Chunk(&self.0[..Chunk(&self.0).item_bytes()])
    }
}
