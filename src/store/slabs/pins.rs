//! Large values that connections send or receive in place, without their shard's lock.
//!
//! The extents of such a value are in the state `Pinned`. Nothing frees, moves or rewrites a pinned
//! extent, and its page stays in the shard. `Extents` and `Pages` assert that.
//!
//! A connection gets *spans* that cover only the bytes of the value. So the holder of the lock can
//! go on using the extent's header and the item's head.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arrayvec::ArrayVec;
use foldhash::fast::FixedState;

use super::extent::{Extent, ExtentState};
use super::extents::{Extents, Piece};
use super::pages::Pages;
use crate::store::arena::PageRange;
use crate::store::item::LARGE_HEAD_BYTES;

/// The most unused records that are kept, so that a new pin can reuse their allocations.
const SPARE_RECORDS: usize = 64;
/// The most pieces of memory that an upload can have taken and not yet filled.
pub const MAX_UPLOAD_PIECES: usize = 32;

/// A large value that stays in place and unchanged, whatever happens to its item, until it is given
/// to [`Store::unpin`](crate::store::Store::unpin).
pub struct Pinned(Arc<PinRecord>);

#[derive(Default)]
struct PinRecord {
    shard: usize,
    first: Option<Extent>,
    len: usize,
    spans: Vec<PageRange>,
    dead: AtomicBool,
}

impl Pinned {
    /// Returns the length of the whole value.
    pub fn value_len(&self) -> usize {
        self.0.len
    }

    /// Returns whether the item has gone, so that only the value's readers keep its memory from
    /// being reused.
    pub fn is_dead(&self) -> bool {
        self.0.dead.load(Relaxed)
    }

    /// Returns the pieces of the value, in order.
    pub fn pieces(&self) -> impl Iterator<Item = &[u8]> {
        // SAFETY: the extents stay pinned, and so unchanged, until the table of pins is the
        // record's only owner. `self` is another owner.
        (self.0.spans.iter()).map(|span| unsafe { span.pointer().as_ref() })
    }

    /// Returns the number of the shard that owns the value's memory.
    pub(in crate::store) fn shard(&self) -> usize {
        self.0.shard
    }
}

/// One shard's pinned values, by their first extents. All readers of a value share its record.
#[derive(Default)]
pub struct Pins {
    /// Clients cannot choose an extent, so the hash needs no secret. With a fixed seed, every run
    /// of a benchmark is the same.
    table: HashMap<Extent, Arc<PinRecord>, FixedState>,
    spare: Vec<Arc<PinRecord>>,
}

impl Pins {
    /// Returns whether no value has readers.
    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.table.is_empty()
    }

    /// Returns whether the value that starts at this extent has readers.
    #[inline(never)]
    pub fn contains(&self, first: Extent) -> bool {
        self.table.contains_key(&first)
    }

    /// Adds a reader to the value that starts at `first`.
    pub fn pin(
        &mut self,
        pages: &mut Pages,
        extents: &mut Extents,
        first: Extent,
        shard: usize,
    ) -> Pinned {
        let shared = self.table.entry(first).or_insert_with(|| {
            extents.set_state(pages, first, ExtentState::Pinned);
            let mut shared = self.spare.pop().unwrap_or_default();
            let record = Arc::get_mut(&mut shared).expect("a spare record has no reader");
            let span = |(slot, range)| pages[slot].memory.span(range);
            record.spans.extend(first.value_pieces(pages).map(span));
            record.len = record.spans.iter().map(|span| span.pointer().len()).sum();
            (record.shard, record.first, record.dead) = (shard, Some(first), false.into());
            shared
        });
        Pinned(Arc::clone(shared))
    }

    /// Removes a reader from a value. If that was the last reader and the item has gone, this frees
    /// the value and returns its length. Otherwise it returns 0.
    pub fn unpin(&mut self, pages: &mut Pages, extents: &mut Extents, pinned: Pinned) -> usize {
        let first = pinned.0.first.expect("a reader's record has a value");
        let shared = self.table.get_mut(&first).expect("it is pinned");
        assert!(Arc::ptr_eq(shared, &pinned.0), "a pin of another shard");
        drop(pinned);
        let Some(record) = Arc::get_mut(shared) else {
            return 0;
        };
        let (dead, len) = (*record.dead.get_mut(), record.len);
        record.spans.clear();
        let unused = self.table.remove(&first);
        (self.spare).extend(unused.filter(|_| self.spare.len() < SPARE_RECORDS));
        extents.set_state(pages, first, ExtentState::Used);
        if !dead {
            return 0;
        }
        extents.release_chain(pages, first);
        len
    }

    /// Marks a pinned value as dead because its item has gone, so that the last reader frees the
    /// value. Returns the value's length, or `None` if the value has no readers.
    pub fn orphan(&mut self, pages: &mut Pages, first: Extent) -> Option<usize> {
        (self.table.get(&first)).map(|record| record.die(pages, first))
    }

    /// Marks every pinned value as dead. Returns the total length of the values that were not dead
    /// already.
    pub fn orphan_all(&mut self, pages: &mut Pages) -> usize {
        let alive = (self.table.iter()).filter(|(_, record)| !record.dead.load(Relaxed));
        alive.map(|(&first, record)| record.die(pages, first)).sum()
    }
}

impl PinRecord {
    fn die(&self, pages: &mut Pages, first: Extent) -> usize {
        self.dead.store(true, Relaxed);
        // Mark the head as free, so that a walk over the page does not take the value for an item.
        pages.chunk_mut(first.item()).make_free(None);
        self.len
    }
}

/// A large value that is being received. It takes memory in steps, and no reader can see it until
/// it is complete. It must end in [`Store::put_upload`](crate::store::Store::put_upload) or
/// [`Uploads::cancel`](crate::store::uploads::Uploads::cancel).
pub struct Upload {
    shard: usize,
    len: usize,
    /// The bytes of the value that have memory.
    taken: usize,
    /// The bytes of the value that have been written.
    filled: usize,
    /// The first and the last extent.
    chain: Option<(Extent, Extent)>,
    /// The pieces of memory that are not full yet. The first `skipped` bytes of the first piece
    /// have been written.
    room: ArrayVec<PageRange, MAX_UPLOAD_PIECES>,
    skipped: usize,
}

impl Upload {
    /// Creates an upload for a value of `len` bytes. It has no memory yet.
    pub(in crate::store) fn new(shard: usize, len: usize) -> Self {
        Self {
            shard,
            len,
            taken: 0,
            filled: 0,
            chain: None,
            room: ArrayVec::new(),
            skipped: 0,
        }
    }

    /// Returns the number of the shard that owns the upload's memory.
    pub(in crate::store) fn shard(&self) -> usize {
        self.shard
    }

    /// Returns the length of the whole value.
    pub fn value_len(&self) -> usize {
        self.len
    }

    /// Returns the number of the value's bytes that have not been written.
    pub fn missing_bytes(&self) -> usize {
        self.len - self.filled
    }

    /// Returns the number of the value's bytes that have memory.
    pub fn taken_bytes(&self) -> usize {
        self.taken
    }

    /// Returns the total length of [`Self::room`].
    pub fn room_bytes(&self) -> usize {
        self.taken - self.filled
    }

    /// Returns the memory in which the next bytes go. That memory still holds whatever earlier
    /// items have left there.
    pub fn room(&mut self) -> impl Iterator<Item = &mut [u8]> {
        let mut skipped = self.skipped;
        self.room.iter_mut().map(move |span| {
            // SAFETY: the extents are pinned for this upload alone, and no two spans overlap.
            let bytes = unsafe { span.pointer().as_mut() };
            &mut bytes[std::mem::take(&mut skipped)..]
        })
    }

    /// Records that the first `len` bytes of [`Self::room`] have been written.
    pub fn advance(&mut self, len: usize) {
        assert!(len <= self.room_bytes());
        self.filled += len;
        self.skipped += len;
        while let Some(span) = self.room.first()
            && span.pointer().len() <= self.skipped
        {
            self.skipped -= self.room.remove(0).pointer().len();
        }
    }

    /// Writes as much of `bytes` as there is room for, and returns the number of bytes written.
    pub fn write(&mut self, bytes: &[u8]) -> usize {
        let mut written = 0;
        for room in self.room() {
            let len = room.len().min(bytes.len() - written);
            room[..len].copy_from_slice(&bytes[written..][..len]);
            written += len;
        }
        self.advance(written);
        written
    }

    /// Returns the payload that [`Self::grow`] adds to the chain for `bytes` more of the value. The
    /// first payload also includes the item's head.
    pub(in crate::store) fn payload_bytes(&self, bytes: usize) -> usize {
        bytes + self.chain.map_or(LARGE_HEAD_BYTES, |_| 0)
    }

    /// Takes memory for up to `bytes` more of the value. The caller must have made room.
    pub(super) fn grow(&mut self, pages: &mut Pages, extents: &mut Extents, bytes: usize) {
        let end = self.taken + bytes;
        assert!(end <= self.len);
        while self.taken < end && !self.room.is_full() {
            let (head_bytes, last) = (self.payload_bytes(0), self.chain.map(|(_, last)| last));
            let [wanted, expected] = [end, self.len].map(|to| head_bytes + to - self.taken);
            let Piece { extent, range } = extents.extend(pages, last, wanted, expected);
            extents.set_state(pages, extent, ExtentState::Pinned);
            if last.is_none() {
                pages.chunk_mut(extent.item()).make_free(None);
            }
            let range = range.start + head_bytes..range.end;
            self.taken += range.len();
            self.room.push(pages[extent.slot()].memory.span(range));
            self.chain = Some((self.chain.map_or(extent, |(first, _)| first), extent));
        }
    }

    /// Returns the upload's first extent, if it has taken any memory.
    pub(super) fn first_extent(&self) -> Option<Extent> {
        self.chain.map(|(first, _)| first)
    }

    /// Unpins the upload's extents and hands them to the caller, as an ordinary chain that starts
    /// at the returned extent.
    pub(super) fn end(&mut self, pages: &mut Pages, extents: &mut Extents) -> Option<Extent> {
        let first = self.first_extent();
        *self = Self::new(self.shard, self.len);
        first.inspect(|&first| extents.set_state(pages, first, ExtentState::Used))
    }
}
