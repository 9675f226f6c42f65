//! One page of the index: a hash table of its own, with linear probing over buckets.

use std::ops::Range;

use super::bucket::{BUCKET_BYTES, Bucket, BucketMut, SLOTS};
use crate::store::arena::{Page, prefetch};
use crate::store::handle::Handle;
use crate::store::key::{BUCKET_BITS, Hash};

/// The bucket at which a search starts, in a segment of `buckets` buckets.
#[inline]
pub fn home(bucket_bits: usize, buckets: usize) -> usize {
    (bucket_bits * buckets) >> BUCKET_BITS
}

/// A page that is cut into buckets.
pub struct IndexSegment(pub Page);

/// Where an entry is.
#[derive(Clone, Copy)]
pub struct EntryPosition {
    bucket: usize,
    slot: usize,
}

impl IndexSegment {
    /// Empties the page.
    pub fn new(mut page: Page) -> Self {
        page.fill(0);
        Self(page)
    }

    /// A power of two.
    #[inline]
    pub fn buckets(&self) -> usize {
        self.0.len() / BUCKET_BYTES
    }

    /// The bucket at which a search for the hash starts.
    #[inline]
    pub fn home(&self, hash: Hash) -> usize {
        home(hash.bucket_bits(), self.buckets())
    }

    /// Bucket numbers wrap around.
    #[inline]
    pub fn bucket(&self, number: usize) -> Bucket<'_> {
        Bucket(&self.0.as_chunks().0[number & (self.buckets() - 1)])
    }

    /// The same, for writing.
    #[inline]
    pub fn bucket_mut(&mut self, number: usize) -> BucketMut<'_> {
        let number = number & (self.buckets() - 1);
        BucketMut(&mut self.0.as_chunks_mut().0[number])
    }

    /// Starts loading the home bucket and the next.
    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        let home = self.0.as_ptr().wrapping_add(self.home(hash) * BUCKET_BYTES);
        prefetch(home);
        prefetch(home.wrapping_add(BUCKET_BYTES));
    }

    /// The first entry with the hash's tag that is `wanted`, and where it is.
    #[inline(always)]
    pub fn find(
        &self,
        hash: Hash,
        wanted: impl Fn(Handle) -> bool,
    ) -> Option<(EntryPosition, Handle)> {
        let home = self.home(hash);
        for number in home..home + self.buckets() {
            let bucket = self.bucket(number);
            for slot in bucket.tagged(hash.tag()) {
                if let Some(handle) = bucket.handle(slot).filter(|&handle| wanted(handle)) {
                    let bucket = number;
                    return Some((EntryPosition { bucket, slot }, handle));
                }
            }
            if bucket.overflow() == 0 {
                break;
            }
        }
        None
    }

    /// Puts an entry in the first free slot from its home on.
    #[inline]
    pub fn insert(&mut self, hash: Hash, handle: Handle) {
        let home = self.home(hash);
        for number in home..home + self.buckets() {
            if let Some(slot) = self.bucket(number).tagged(0).next() {
                return self
                    .bucket_mut(number)
                    .set(slot, Some((hash.tag(), handle)));
            }
            self.bucket_mut(number).add_overflow(1);
        }
        unreachable!("the index admits no entry beyond its load limit");
    }

    /// Points the entry for `old` to another handle, or removes it. Returns false if there is no such entry.
    #[inline(always)]
    pub fn change(&mut self, hash: Hash, old: Handle, handle: Option<Handle>) -> bool {
        let Some((position, _)) = self.find(hash, |it| it == old) else {
            return false;
        };
        let entry = handle.map(|handle| (hash.tag(), handle));
        self.bucket_mut(position.bucket).set(position.slot, entry);
        if handle.is_none() {
            for number in self.home(hash)..position.bucket {
                self.bucket_mut(number).add_overflow(-1);
            }
        }
        true
    }

    /// Empties the buckets in `range` into `entries`. Overflow counts stay, for the entries that are left.
    pub fn drain(&mut self, range: Range<usize>, entries: &mut impl Extend<Handle>) {
        for number in range {
            entries.extend(self.bucket(number).handles());
            (0..SLOTS).for_each(|slot| self.bucket_mut(number).set(slot, None));
        }
    }

    /// Every entry whose bucket bits are in `bits`, along with some of their neighbours.
    pub fn entries_near(&self, bits: Range<usize>) -> impl Iterator<Item = Handle> {
        let first = home(bits.start, self.buckets());
        let mut last = home(bits.end - 1, self.buckets());
        while self.bucket(last).overflow() != 0 && last + 1 < first + self.buckets() {
            last += 1;
        }
        (first..=last).flat_map(|number| self.bucket(number).handles())
    }
}
