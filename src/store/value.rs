//! Whole items: one that is stored, and one that is about to be.

use super::classes::ClassId;
use super::handle::Handle;
use super::item::{Attributes, Chunk, Field};
use super::queue::Queue;
use super::racy::Racy;
use super::shard::Standing;
use super::slabs::Slabs;
use crate::clock::Now;

/// A stored item, borrowed while its shard is locked.
#[derive(Clone, Copy)]
pub struct Item<'a> {
    chunk: Chunk<&'a [u8]>,
    handle: Handle,
    slabs: &'a Slabs,
}

impl<'a> Item<'a> {
    #[inline]
    pub fn key(self) -> &'a [u8] {
        self.chunk.key()
    }

    #[inline]
    pub(super) fn memory(self) -> Racy<'a> {
        self.slabs.racy(self.handle)
    }

    #[inline]
    pub fn flags(self) -> u32 {
        self.chunk.flags()
    }

    #[inline]
    pub fn cas(self) -> u64 {
        self.chunk.cas()
    }

    #[inline]
    pub fn attributes(self) -> Attributes {
        self.chunk.attributes()
    }

    #[inline]
    pub fn value_len(self) -> usize {
        self.chunk.value_len()
    }

    /// Header, key and value.
    pub fn item_bytes(self) -> usize {
        self.chunk.item_bytes()
    }

    #[inline]
    pub fn class(self) -> ClassId {
        self.slabs.class_of(self.handle)
    }

    #[inline]
    pub fn queue(self) -> Queue {
        self.chunk.queue()
    }

    /// Whether it has been read since it was written.
    pub fn fetched(self) -> bool {
        self.chunk.is(Field::FETCHED)
    }

    pub fn standing(self) -> Standing {
        Standing {
            fetched: self.fetched(),
            warm: self.queue() == Queue::Warm,
            hits: self.chunk.field(Field::HITS) as u8,
        }
    }

    pub fn idle_seconds(self, now: Now) -> u64 {
        self.chunk.idle_seconds(now)
    }

    /// Appends the value to `out`.
    #[inline(always)]
    pub fn copy_value(self, out: &mut Vec<u8>) {
        if self.chunk.is_large() {
            out.reserve(self.value_len());
            (self.slabs.large_value(self.handle)).for_each(|piece| out.extend_from_slice(piece));
        } else {
            out.extend_from_slice(&self.chunk.0[self.chunk.value_at()..][..self.value_len()]);
        }
    }
}

/// An item on its way in.
pub struct Draft<'a> {
    pub key: &'a [u8],
    pub attributes: Attributes,
    pub value: &'a [u8],
}

impl Draft<'_> {
    #[inline]
    pub fn item_bytes(&self) -> usize {
        self.attributes.header_bytes() + self.key.len() + self.value.len()
    }
}

impl Chunk<&mut [u8]> {
    /// `rank` is the item's queue and its hits.
    #[inline(always)]
    pub fn write_small(&mut self, draft: &Draft, rank: (Queue, u32), now: Now) {
        let start = self.make_item(
            draft.key,
            &draft.attributes,
            (draft.value.len(), false),
            rank,
            now,
        );
        self.write(start, draft.value);
    }
}

impl Slabs {
    #[inline]
    pub fn item(&self, handle: Handle) -> Item<'_> {
        Item {
            chunk: self.chunk(handle),
            handle,
            slabs: self,
        }
    }
}
