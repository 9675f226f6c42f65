//! A stored item as a whole, value and all.

use super::classes::ClassId;
use super::handle::Handle;
use super::item::{Attributes, Chunk, Field};
use super::queue::Queue;
use super::racy::Racy;
use super::slabs::Slabs;
use super::tier::Stub;
use crate::clock::Now;

/// What reads have done to an item's chances of staying. A copy of the item takes it along.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct EvictionState {
    /// It has been read since it was written.
    pub fetched: bool,
    /// It is in WARM.
    pub warm: bool,
    /// Hits that eviction has not looked at yet.
    pub hits: u8,
}

/// A stored item, borrowed while its shard is locked.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    chunk: Chunk<&'a [u8]>,
    handle: Handle,
    slabs: &'a Slabs,
}

impl<'a> Item<'a> {
    /// The item at `handle`.
    #[inline]
    pub(super) fn new(slabs: &'a Slabs, handle: Handle) -> Self {
        let chunk = slabs.chunk(handle);
        Self {
            chunk,
            handle,
            slabs,
        }
    }

    /// Whether its value is in extents, and not in its chunk.
    #[inline]
    pub(super) fn is_large(self) -> bool {
        self.chunk.is_large()
    }

    /// Where its value is, if that is in the lower tier.
    #[inline]
    pub fn stub(self) -> Option<Stub> {
        self.chunk.stub()
    }

    /// Whether its time has passed.
    #[inline]
    pub(super) fn has_expired(self, now: Now) -> bool {
        self.chunk.has_expired(now)
    }

    /// Its header and key, and a small value.
    #[inline]
    pub(super) fn chunk(self) -> Chunk<&'a [u8]> {
        self.chunk
    }

    /// Its key.
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.chunk.key()
    }

    /// Its chunk, as a reader without the lock sees it.
    #[inline]
    pub(super) fn memory(self) -> Racy<'a> {
        self.slabs.racy(self.handle)
    }

    /// The client's flags.
    #[inline]
    pub fn flags(self) -> u32 {
        self.chunk.flags()
    }

    /// The CAS value.
    #[inline]
    pub fn cas(self) -> u64 {
        self.chunk.cas()
    }

    /// The flags, CAS value, expiry and state together.
    #[inline]
    pub fn attributes(self) -> Attributes {
        self.chunk.attributes()
    }

    /// The length of the value.
    #[inline]
    pub fn value_len(self) -> usize {
        self.chunk.value_len()
    }

    /// Header, key and value.
    pub fn item_bytes(self) -> usize {
        self.chunk.item_bytes()
    }

    /// The class that it is stored in.
    #[inline]
    pub fn class(self) -> ClassId {
        self.slabs.class_of(self.handle)
    }

    /// The queue that it is in.
    #[inline]
    pub fn queue(self) -> Queue {
        self.chunk.queue()
    }

    /// Whether it has been read since it was written.
    pub fn fetched(self) -> bool {
        self.chunk.is(Field::FETCHED)
    }

    /// What a copy should know of its reads.
    pub fn eviction_state(self) -> EvictionState {
        EvictionState {
            fetched: self.fetched(),
            warm: self.queue() == Queue::Warm,
            hits: self.chunk.field(Field::HITS) as u8,
        }
    }

    /// Seconds since it was last written or read.
    pub fn idle_seconds(self, now: Now) -> u64 {
        self.chunk.idle_seconds(now)
    }

    /// Shows the value, in pieces, to `visit`. It must be in memory.
    pub(super) fn visit_value<T>(self, visit: impl FnOnce(&[&[u8]]) -> T) -> T {
        match self.chunk.is_small() {
            true => visit(&[self.small_value()]),
            false => visit(&Vec::from_iter(self.large_value())),
        }
    }

    #[inline(always)]
    fn small_value(self) -> &'a [u8] {
        &self.chunk.0[self.chunk.value_at()..][..self.value_len()]
    }

    fn large_value(self) -> impl Iterator<Item = &'a [u8]> {
        assert!(self.chunk.is_large(), "the value is not in memory");
        self.slabs.large_value(self.handle)
    }

    /// Appends the value to `out`. It must be in memory.
    #[inline(always)]
    pub fn copy_value(self, out: &mut Vec<u8>) {
        if self.chunk.is_small() {
            out.extend_from_slice(self.small_value());
        } else {
            out.reserve(self.value_len());
            (self.large_value()).for_each(|piece| out.extend_from_slice(piece));
        }
    }
}
