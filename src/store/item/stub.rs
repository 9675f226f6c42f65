//! The bytes of a stub: the head of an item with its value's length, and then the value's location.

use super::{Attributes, Bytes, Chunk, Field, LARGE_HEAD_BYTES, STUB};
use crate::clock::Now;
use crate::store::queue::Queue;
use crate::store::tier::{Location, Stub};

/// What follows the key.
pub const LOCATION_BYTES: usize = 8;

impl<B: Bytes> Chunk<B> {
    /// Whether the value is in the lower tier.
    #[inline(always)]
    pub fn is_stub(&self) -> bool {
        self.field(Field::VALUE_LEN) == STUB
    }

    /// Where the value is, if it is there.
    #[inline]
    pub fn stub(&self) -> Option<Stub> {
        self.is_stub().then(|| Stub {
            location: Location(self.0.u64(self.value_at())),
            value_len: self.value_len(),
        })
    }
}

impl Chunk<&mut [u8]> {
    /// Points a stub at another copy of its value.
    pub fn set_location(&mut self, location: Location) {
        assert!(self.is_stub());
        self.write(self.value_at(), &location.0.to_le_bytes());
    }
}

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
