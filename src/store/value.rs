//! Whole items: reading, writing and freeing a value that may be chained over many chunks.

use std::iter;

use super::classes::ClassId;
use super::handle::Handle;
use super::item::{Attributes, BLOCK_BYTES, BLOCK_HEADER_BYTES, Chunk, Field, Link};
use super::queue::Queue;
use super::racy::Racy;
use super::shard::Standing;
use super::slabs::Slabs;
use super::time::Now;

const BLOCK_VALUE_BYTES: usize = BLOCK_BYTES - BLOCK_HEADER_BYTES;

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
        if self.chunk.is_chained() {
            self.copy_chained_value(out);
        } else {
            out.extend_from_slice(&self.chunk.0[self.chunk.value_at()..][..self.value_len()]);
        }
    }

    fn copy_chained_value(self, out: &mut Vec<u8>) {
        let mut left = self.value_len();
        out.reserve(left);
        let mut start = self.chunk.value_at();
        for handle in self.slabs.chain(self.handle) {
            let len = left.min(BLOCK_BYTES - start);
            out.extend_from_slice(&self.slabs.chunk(handle).0[start..][..len]);
            left -= len;
            start = BLOCK_HEADER_BYTES;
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
        self.attributes.header_bytes(false) + self.key.len() + self.value.len()
    }

    /// The chunks that it takes in the chained class.
    pub fn chained_chunks(&self) -> usize {
        let bytes = self.attributes.header_bytes(true) + self.key.len() + self.value.len();
        1 + bytes
            .saturating_sub(BLOCK_BYTES)
            .div_ceil(BLOCK_VALUE_BYTES)
    }
}

impl Chunk<&mut [u8]> {
    /// `rank` is the item's queue and its hits.
    #[inline(always)]
    pub fn write_unchained(&mut self, draft: &Draft, rank: (Queue, u32), now: Now) {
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

    /// The item's own chunk and then its blocks, each prefetched one step ahead.
    pub fn chain(&self, item: Handle) -> impl Iterator<Item = Handle> {
        iter::successors(Some(item), |&handle| {
            let next = self.chunk(handle).next_block()?;
            self.prefetch(next);
            Some(next)
        })
    }

    /// Writes `draft` into the chunk at `handle` and into free blocks, of which there must be enough.
    pub fn write_chained(&mut self, handle: Handle, draft: &Draft, queue: Queue, now: Now) {
        let mut chunk = self.chunk_mut(handle);
        let start = chunk.make_item(
            draft.key,
            &draft.attributes,
            (draft.value.len(), true),
            (queue, 0),
            now,
        );
        let (first, rest) = draft
            .value
            .split_at(draft.value.len().min(BLOCK_BYTES - start));
        chunk.write(start, first);
        let mut previous = handle;
        for piece in rest.chunks(BLOCK_VALUE_BYTES) {
            let block = self.allocate(self.classes.chained());
            self.set_next_block(previous, block);
            let mut chunk = self.chunk_mut(block);
            chunk.make_block(previous);
            chunk.write(BLOCK_HEADER_BYTES, piece);
            previous = block;
        }
    }

    pub fn set_next_block(&mut self, of: Handle, next: Handle) {
        let mut chunk = self.chunk_mut(of);
        let link = chunk.next_block_link().expect("part of a chain");
        chunk.set_link(link, Some(next));
    }

    pub fn free_chain(&mut self, item: Handle) {
        // Last block first, so that the next value gets them in the same order: blocks that are
        // neighbours in memory stay neighbours in a chain.
        let mut last = self.chain(item).last();
        while let Some(handle) = last {
            last = (handle != item)
                .then(|| self.chunk(handle).link(Link::PREVIOUS_CHUNK))
                .flatten();
            self.free(handle);
        }
    }
}
