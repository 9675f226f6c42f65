//! The order in which a walk meets the keys of an index.
//!
//! The order follows from the keys' hashes alone, so a resize does not disturb a walk. But it must not
//! be the order of the buckets. Whoever removes keys in the order of a walk, or stores them in the order
//! of a dump, would then leave all entries in one end of a table that is sized for an even spread, and
//! every probe would be long. So each step takes a few short stretches of buckets from all over the
//! table, and the stretches are taken in bit-reversed order. Any part of a walk is then spread evenly.

use std::ops::Range;

use crate::store::key::{BUCKET_BITS, Hash, SEGMENT_BITS};

/// A stretch has the bucket bits that share one bucket in the smallest table.
const STRETCH_BITS: u32 = 2;
const STRETCHES: usize = 1 << (BUCKET_BITS - STRETCH_BITS);
const STRETCHES_PER_STEP: usize = 8;

/// A place in a walk over every key. Each set of stretches is walked in all segments before the next.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// How many stretches have been walked in all segments.
    done: usize,
    segment_bits: usize,
}

/// Turns a stretch's number into its place in the walk, and back.
fn reversed(number: usize) -> usize {
    number.reverse_bits() >> (usize::BITS - STRETCHES.ilog2())
}

impl Cursor {
    /// The segment bits at which the next step begins.
    pub(super) fn segment_bits(self) -> usize {
        self.segment_bits
    }

    /// The ranges of bucket bits that the next step covers.
    pub(super) fn stretches(self) -> impl Iterator<Item = Range<usize>> {
        let numbers = (self.done..self.done + STRETCHES_PER_STEP).map(reversed);
        numbers.map(|number| number << STRETCH_BITS..(number + 1) << STRETCH_BITS)
    }

    /// Whether the hash belongs to the next step, which ends at the segment bits `end`.
    pub(super) fn covers(self, hash: Hash, end: usize) -> bool {
        let place = reversed(hash.bucket_bits() >> STRETCH_BITS);
        (self.segment_bits..end).contains(&hash.segment_bits())
            && (self.done..self.done + STRETCHES_PER_STEP).contains(&place)
    }

    /// The place after a step that has ended at the segment bits `end`, unless the walk is over.
    pub(super) fn after(self, end: usize) -> Option<Self> {
        let (done, segment_bits) = match end < 1 << SEGMENT_BITS {
            true => (self.done, end),
            false => (self.done + STRETCHES_PER_STEP, 0),
        };
        (done < STRETCHES).then_some(Self { done, segment_bits })
    }
}
