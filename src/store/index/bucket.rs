//! One bucket of the index, which is one cache line. Its fields lie at these byte offsets:
//!
//! ```text
//! 0 ten tags   10 two overflow counts   12 six ghosts   24 ten handles
//! ```
//!
//! An entry is a *tag*, which is one byte of the key's hash, and the handle of the key's item. A
//! search looks only at the items whose tag matches.
//!
//! An overflow count is the number of entries that have probed past this bucket. One count is for
//! even tags, and the other for odd tags. A search ends at the first bucket whose count for the
//! search's tag is zero, so a removal leaves no tombstone. With a single count, a search for an
//! absent key would read more buckets in a full table.
//!
//! A *ghost* is the fingerprint of a key that was evicted or has expired, with the key's count of
//! uses. Ghosts are kept in the bucket because an insert and an eviction have the bucket in cache
//! anyway.

use std::iter;

use wide::u8x16;

use crate::store::arena::CACHE_LINE_BYTES;
use crate::store::handle::Handle;
use crate::store::key::FINGERPRINT_BITS;

/// A bucket is one cache line.
pub const BUCKET_BYTES: usize = CACHE_LINE_BYTES;
/// Entries in a bucket.
pub const SLOTS: usize = 10;

const OVERFLOW_AT: usize = SLOTS;
const GHOSTS_AT: usize = OVERFLOW_AT + 2;
const HANDLES_AT: usize = BUCKET_BYTES - 4 * SLOTS;

/// The number of low bits of a ghost that hold its key's count of uses.
const USES_BITS: u32 = u16::BITS - FINGERPRINT_BITS;

/// Returns the slots whose tag is `tag`, given the first 16 bytes of a bucket.
#[inline(always)]
pub fn slots_tagged(head: [u8; 16], tag: u8) -> impl Iterator<Item = usize> {
    let equal = u8x16::from(head).simd_eq(u8x16::splat(tag));
    let mut matches = equal.to_bitmask() & ((1 << SLOTS) - 1);
    iter::from_fn(move || {
        let slot = (matches != 0).then(|| matches.trailing_zeros() as usize)?;
        matches &= matches - 1;
        Some(slot)
    })
}

/// Returns the offset in a bucket of the overflow count for this tag.
#[inline(always)]
pub fn overflow_at(tag: u8) -> usize {
    OVERFLOW_AT + usize::from(tag % 2)
}

/// Returns the offset of a slot's handle in its bucket.
pub const fn handle_at(slot: usize) -> usize {
    HANDLES_AT + 4 * slot
}

/// A bucket, for reading.
#[derive(Clone, Copy)]
pub struct Bucket<'a>(pub &'a [u8; BUCKET_BYTES]);

impl<'a> Bucket<'a> {
    #[inline]
    fn read<const N: usize>(self, at: usize) -> [u8; N] {
        self.0[at..at + N].try_into().expect("N bytes")
    }

    /// Returns the slots that have this tag. The tag 0 finds the empty slots.
    #[inline]
    pub fn tagged(self, tag: u8) -> impl Iterator<Item = usize> + use<> {
        slots_tagged(self.read(0), tag)
    }

    /// Returns the slot's item, if it has one.
    #[inline]
    pub fn handle(self, slot: usize) -> Option<Handle> {
        Handle::from_raw(u32::from_le_bytes(self.read(handle_at(slot))))
    }

    /// Returns the items of all slots.
    pub fn handles(self) -> impl Iterator<Item = Handle> + use<'a> {
        (0..SLOTS).filter_map(move |slot| self.handle(slot))
    }

    /// Returns whether an entry with this tag may have probed past this bucket.
    #[inline]
    pub fn is_passed_by(self, tag: u8) -> bool {
        self.0[overflow_at(tag)] != 0
    }

    /// Returns whether any entry has probed past this bucket.
    pub fn has_overflowed(self) -> bool {
        self.read(OVERFLOW_AT) != [0, 0]
    }

    /// Returns the count of uses in the newest ghost with this fingerprint.
    #[inline]
    pub fn recall(self, fingerprint: u16) -> Option<u8> {
        // Most keys have no ghost. One comparison with the high bytes of all six ghosts nearly
        // always shows that.
        const HIGH_BYTES: u32 = 0b1010_1010_1010;
        let [_, high] = (fingerprint << USES_BITS).to_le_bytes();
        let equal = u8x16::from(self.read::<16>(GHOSTS_AT)).simd_eq(u8x16::splat(high));
        if equal.to_bitmask() & HIGH_BYTES == 0 {
            return None;
        }
        let (ghosts, _) = self.0[GHOSTS_AT..HANDLES_AT].as_chunks();
        let mut ghosts = ghosts.iter().map(|&ghost| u16::from_le_bytes(ghost));
        let ghost = ghosts.find(|ghost| ghost >> USES_BITS == fingerprint)?;
        Some((ghost % (1 << USES_BITS)) as u8)
    }
}

/// A bucket, for writing.
pub struct BucketMut<'a>(pub &'a mut [u8; BUCKET_BYTES]);

impl BucketMut<'_> {
    /// Fills the slot with a tag and an item, or empties it.
    #[inline]
    pub fn set(&mut self, slot: usize, entry: Option<(u8, Handle)>) {
        let (tag, raw) = entry.map_or((0, 0), |(tag, handle)| (tag, handle.raw()));
        self.0[slot] = tag;
        self.0[handle_at(slot)..][..4].copy_from_slice(&raw.to_le_bytes());
    }

    /// Adds `change` to the overflow count for the tag. A count that has reached its maximum stays
    /// there, which only makes searches longer.
    #[inline]
    pub fn add_overflow(&mut self, tag: u8, change: i8) {
        let count = &mut self.0[overflow_at(tag)];
        if *count != u8::MAX {
            *count = count.wrapping_add_signed(change);
        }
    }

    /// Adds a ghost, and drops the oldest ghost to make room.
    #[inline]
    pub fn remember(&mut self, fingerprint: u16, uses: u8) {
        let ghost = fingerprint << USES_BITS | u16::from(uses);
        self.0.copy_within(GHOSTS_AT..HANDLES_AT - 2, GHOSTS_AT + 2);
        self.0[GHOSTS_AT..][..2].copy_from_slice(&ghost.to_le_bytes());
    }
}
