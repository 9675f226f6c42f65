//! One page of the index: a hash table of its own, with linear probing over buckets.

use std::ops::Range;

use super::bucket::{BUCKET_BYTES, Bucket, BucketMut, SLOTS};
use crate::store::arena::{Page, prefetch};
use crate::store::handle::Handle;
use crate::store::key::{BUCKET_BITS, Hash};

/// Returns a hash's *home* bucket, at which a search starts, in a segment of `buckets` buckets.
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

/// What is to become of an entry.
#[derive(Clone, Copy)]
pub enum EntryChange {
    PointTo(Handle),
    /// `ghost` is the count of uses that the key's home bucket should remember, if any.
    Remove {
        ghost: Option<u8>,
    },
}

impl IndexSegment {
    /// Makes an empty segment by zeroing the page.
    pub fn new(mut page: Page) -> Self {
        page.fill(0);
        Self(page)
    }

    /// Returns the number of buckets, which is a power of two.
    #[inline]
    pub fn buckets(&self) -> usize {
        self.0.len() / BUCKET_BYTES
    }

    /// Returns the bucket at which a search for the hash starts.
    #[inline]
    pub fn home(&self, hash: Hash) -> usize {
        home(hash.bucket_bits(), self.buckets())
    }

    /// Returns the bucket with this number. Numbers wrap around at the end of the segment.
    #[inline]
    pub fn bucket(&self, number: usize) -> Bucket<'_> {
        Bucket(&self.0.as_chunks().0[number & (self.buckets() - 1)])
    }

    /// Like [`Self::bucket`], for writing.
    #[inline]
    pub fn bucket_mut(&mut self, number: usize) -> BucketMut<'_> {
        let number = number & (self.buckets() - 1);
        BucketMut(&mut self.0.as_chunks_mut().0[number])
    }

    /// Starts loading the hash's home bucket and the bucket after it.
    #[inline]
    pub fn prefetch(&self, hash: Hash) {
        let home = self.0.as_ptr().wrapping_add(self.home(hash) * BUCKET_BYTES);
        prefetch(home);
        prefetch(home.wrapping_add(BUCKET_BYTES));
    }

    /// Returns the first entry that has the hash's tag and for which `wanted` returns true,
    /// together with its position.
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
            if !bucket.is_passed_by(hash.tag()) {
                break;
            }
        }
        None
    }

    /// Puts an entry in the first free slot in or after its home bucket.
    #[inline]
    pub fn insert(&mut self, hash: Hash, handle: Handle) {
        let home = self.home(hash);
        for number in home..home + self.buckets() {
            if let Some(slot) = self.bucket(number).tagged(0).next() {
                return self
                    .bucket_mut(number)
                    .set(slot, Some((hash.tag(), handle)));
            }
            self.bucket_mut(number).add_overflow(hash.tag(), 1);
        }
        unreachable!("the index admits no entry beyond its load limit");
    }

    /// Changes the entry for `old`. Returns false if there is no such entry.
    #[inline(always)]
    pub fn change(&mut self, hash: Hash, old: Handle, change: EntryChange) -> bool {
        let home = self.home(hash);
        let Some((EntryPosition { bucket, slot }, _)) = self.find(hash, |it| it == old) else {
            return false;
        };
        match change {
            EntryChange::PointTo(new) => self.bucket_mut(bucket).set(slot, Some((hash.tag(), new))),
            EntryChange::Remove { ghost } => {
                self.bucket_mut(bucket).set(slot, None);
                for number in home..bucket {
                    self.bucket_mut(number).add_overflow(hash.tag(), -1);
                }
                if let Some(uses) = ghost {
                    self.bucket_mut(home).remember(hash.fingerprint(), uses);
                }
            }
        }
        true
    }

    /// Empties the buckets in `range` into `entries`. The buckets keep their overflow counts, so
    /// that searches still reach the entries in later buckets.
    pub fn drain(&mut self, range: Range<usize>, entries: &mut impl Extend<Handle>) {
        for number in range {
            entries.extend(self.bucket(number).handles());
            (0..SLOTS).for_each(|slot| self.bucket_mut(number).set(slot, None));
        }
    }

    /// Returns every entry whose bucket bits are in `bits`, along with some neighbouring entries
    /// that the caller must filter out.
    pub fn entries_near(&self, bits: Range<usize>) -> impl Iterator<Item = Handle> {
        let first = home(bits.start, self.buckets());
        let mut last = home(bits.end - 1, self.buckets());
        while self.bucket(last).has_overflowed() && last + 1 < first + self.buckets() {
            last += 1;
        }
        (first..=last).flat_map(|number| self.bucket(number).handles())
    }
}
