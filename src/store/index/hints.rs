//! Where a shard's index and items are, for threads that do not hold its lock.
//!
//! What they read here, and in the buckets that it leads to, may be stale or torn. It only ever
//! decides what to prefetch.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use super::bucket::{BUCKET_BYTES, handle_at, slots_tagged};
use super::segment::{Segment, home};
use super::segment_of;
use crate::store::arena::{Arena, CACHE_LINE_BYTES, Page};
use crate::store::item::Handle;
use crate::store::key::Hash;

/// Arena offsets are kept in these units, to fit 32 bits.
const UNIT_BYTES: usize = 1 << 16;
/// Lines fetched ahead of an item: its header, key and a small value. Hardware follows a longer one.
const ITEM_LINES: usize = 3;

pub struct Hints {
    segment_count: AtomicU32,
    buckets: AtomicU32,
    segments: Box<[AtomicU32]>,
    item_pages: Box<[AtomicU32]>,
}

impl Hints {
    /// A shard that grows beyond `pages` is not prefetched for in the rest.
    pub fn new(pages: usize) -> Self {
        let table = |len| (0..len).map(|_| AtomicU32::new(0)).collect();
        Self {
            segment_count: AtomicU32::new(0),
            buckets: AtomicU32::new(0),
            segments: table(pages / 2),
            item_pages: table(pages),
        }
    }

    pub fn publish_item_page(&self, slot: usize, page: &Page) {
        publish(&self.item_pages, slot, page);
    }

    pub(super) fn publish_table(&self, segments: &[Option<Segment>]) {
        for (number, segment) in segments.iter().flatten().enumerate() {
            publish(&self.segments, number, &segment.0);
            self.buckets.store(segment.buckets() as u32, Relaxed);
        }
        self.segment_count.store(segments.len() as u32, Relaxed);
    }

    /// The arena offset of the key's home bucket.
    #[inline]
    pub fn bucket_offset(&self, hash: Hash) -> usize {
        let segment = segment_of(
            hash.segment_bits(),
            self.segment_count.load(Relaxed) as usize,
        );
        let bucket = home(hash.bucket_bits(), self.buckets.load(Relaxed) as usize);
        offset(&self.segments, segment) + bucket * BUCKET_BYTES
    }

    /// Prefetches the item that the bucket at `bucket_offset`, or the next, probably has for `tag`.
    #[inline(always)]
    pub fn prefetch_item(&self, arena: &Arena, tag: u8, bucket_offset: usize) {
        let handle_in = |at: usize| {
            let head = u128::from(arena.peek(at)) | u128::from(arena.peek(at + 8)) << 64;
            let slot = slots_tagged(head.to_le_bytes(), tag).next()?;
            // Read as the upper half of a word, which keeps the last slot within the line.
            Handle::from_raw((arena.peek(at + handle_at(slot) - 4) >> 32) as u32)
        };
        if let Some(handle) =
            handle_in(bucket_offset).or_else(|| handle_in(bucket_offset + BUCKET_BYTES))
        {
            let item = offset(&self.item_pages, handle.slot()) + handle.offset();
            (0..ITEM_LINES).for_each(|line| arena.prefetch(item + line * CACHE_LINE_BYTES));
        }
    }
}

fn publish(table: &[AtomicU32], number: usize, page: &Page) {
    if let Some(entry) = table.get(number) {
        entry.store((page.offset() / UNIT_BYTES) as u32, Relaxed);
    }
}

#[inline]
fn offset(table: &[AtomicU32], number: usize) -> usize {
    let units = table.get(number).map_or(0, |entry| entry.load(Relaxed));
    units as usize * UNIT_BYTES
}
