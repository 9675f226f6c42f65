//! Size classes: which chunk size holds an item.
//!
//! An item that fits the largest chunk takes one chunk. A larger one takes as many blocks of the
//! last class as it needs, which keeps the classes few and wastes at most one block.

use std::fmt;
use std::ops::{Index, IndexMut};

use super::arena::PAGE_BYTES;
use super::handle::Handle;
use super::item::{BLOCK_BYTES, HEADER_BYTES, MAX_CHUNK_BYTES};

/// memcached's tools assume class numbers from 1 to 63.
pub const MAX_CLASSES: usize = 63;
/// Chunk sizes are multiples of this.
const ALIGN_BYTES: usize = 4;
/// The chunk size that the classes must reach, which holds a value of 8 KB. If the growth factor
/// would use up all classes below this size, the last few classes grow faster.
const REACHED_BYTES: usize = PAGE_BYTES / 127;
/// How many of the last classes may grow faster in order to reach `REACHED_BYTES`.
const STRETCHED_CLASSES: usize = 10;

const _: () =
    assert!(PAGE_BYTES / HEADER_BYTES.next_multiple_of(ALIGN_BYTES) <= Handle::MAX_CHUNKS);

/// A size class. It is stored as an index from 0, and displayed as the number that clients see,
/// which counts from 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClassId(u8);

impl ClassId {
    /// Returns the class that clients call `number`, or `None` if that is outside the protocol's
    /// range.
    pub fn from_number(number: u64) -> Option<Self> {
        let valid = (1..=MAX_CLASSES as u64).contains(&number);
        valid.then(|| Self(number as u8 - 1))
    }

    /// Returns the class with this index. It is the inverse of [`Self::index`].
    #[inline(always)]
    pub(super) fn from_index(index: u8) -> Self {
        Self(index)
    }

    /// Returns the class's index, which counts from 0.
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

impl fmt::Display for ClassId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0 + 1).fmt(f)
    }
}

/// An array with one value for each class. Its length is a power of two, so that an access needs no
/// bounds check.
pub struct PerClass<T>([T; MAX_CLASSES + 1]);

impl<T: Default> Default for PerClass<T> {
    fn default() -> Self {
        Self(std::array::from_fn(|_| T::default()))
    }
}

impl<T> Index<ClassId> for PerClass<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, class: ClassId) -> &T {
        &self.0[class.index() % (MAX_CLASSES + 1)]
    }
}

impl<T> IndexMut<ClassId> for PerClass<T> {
    #[inline(always)]
    fn index_mut(&mut self, class: ClassId) -> &mut T {
        &mut self.0[class.index() % (MAX_CLASSES + 1)]
    }
}

/// The chunk sizes of a store.
#[derive(Clone)]
pub struct Classes {
    /// The chunk size of each class, in ascending order. The last entry is the exception: it is the
    /// block size of the large class.
    chunk_bytes: Vec<usize>,
    /// For each item size in units of [`ALIGN_BYTES`], the smallest class that holds such an item.
    by_size: Vec<ClassId>,
}

impl Classes {
    /// Computes the chunk sizes. The smallest chunk has room for a header and `min_payload_bytes`.
    pub fn new(growth_factor: f64, min_payload_bytes: usize) -> Self {
        let smallest = HEADER_BYTES + min_payload_bytes.min(MAX_CHUNK_BYTES);
        let mut size = smallest.next_multiple_of(ALIGN_BYTES).min(MAX_CHUNK_BYTES);
        let mut chunk_bytes = vec![size];
        while size < MAX_CHUNK_BYTES && chunk_bytes.len() < MAX_CLASSES - 1 {
            let factor = match MAX_CLASSES - 1 - chunk_bytes.len() {
                left @ ..=STRETCHED_CLASSES => {
                    growth_factor.max((REACHED_BYTES as f64 / size as f64).powf(1.0 / left as f64))
                }
                _ => growth_factor,
            };
            let grown = (size as f64 * factor).round().min(MAX_CHUNK_BYTES as f64) as usize;
            size = grown.max(size + 1).next_multiple_of(ALIGN_BYTES);
            // Enlarge the chunks to use the bytes that would be left over at the end of a page.
            size = PAGE_BYTES / (PAGE_BYTES / size) / ALIGN_BYTES * ALIGN_BYTES;
            chunk_bytes.push(size);
        }
        let by_size = (0..=size / ALIGN_BYTES)
            .map(|units| chunk_bytes.partition_point(|&chunk| chunk < units * ALIGN_BYTES))
            .map(|index| ClassId(index as u8))
            .collect();
        chunk_bytes.push(BLOCK_BYTES);
        Self {
            chunk_bytes,
            by_size,
        }
    }

    /// Returns the smallest class that holds an item of `item_bytes`.
    #[inline]
    pub fn for_size(&self, item_bytes: usize) -> ClassId {
        let fitting = self
            .by_size
            .get((item_bytes.wrapping_add(ALIGN_BYTES - 1)) / ALIGN_BYTES);
        fitting.copied().unwrap_or_else(|| self.large())
    }

    /// Returns the last class, which holds all large items. Its pages are cut into blocks.
    #[inline]
    pub fn large(&self) -> ClassId {
        ClassId(self.chunk_bytes.len() as u8 - 1)
    }

    /// Returns the size of the class's chunks in bytes.
    #[inline]
    pub fn chunk_bytes(&self, class: ClassId) -> usize {
        self.chunk_bytes[class.index()]
    }

    /// Returns how many chunks of the class fit in a page.
    pub fn chunks_per_page(&self, class: ClassId) -> usize {
        PAGE_BYTES / self.chunk_bytes(class)
    }

    /// Returns every class, from the smallest to the large class.
    pub fn ids(&self) -> impl ExactSizeIterator<Item = ClassId> + DoubleEndedIterator + use<> {
        (0..self.chunk_bytes.len() as u8).map(ClassId)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_gets_the_smallest_class_that_holds_it() {
        for (factor, payload) in [
            (1.001, 1),
            (1.08, 16),
            (1.25, 48),
            (2.0, 100),
            (1e9, 1 << 30),
        ] {
            let classes = Classes::new(factor, payload);
            assert!(classes.ids().len() <= MAX_CLASSES);
            for size in 1..=MAX_CHUNK_BYTES + 1 {
                let fits = |&id: &ClassId| id == classes.large() || classes.chunk_bytes(id) >= size;
                assert_eq!(Some(classes.for_size(size)), classes.ids().find(fits));
            }
        }
    }
}
