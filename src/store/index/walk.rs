//! The order in which a walk meets the keys of an index.
//!
//! The order follows from the keys' hashes alone, so a resize does not disturb a walk.
//!
//! The order must not be that of the buckets. A caller may remove keys in the order of a walk, or
//! store them in the order of a dump. In bucket order, that would leave all entries at one end of a
//! table that is sized for an even spread, and every probe would be long.
//!
//! So each step covers a few *stretches*, which are short ranges of buckets, and the stretches are
//! taken in bit-reversed order. Any part of a walk is then spread evenly over the table.

use std::ops::Range;

use crate::store::key::{BUCKET_BITS, Hash, SEGMENT_BITS};

/// A stretch covers the hashes whose bucket bits differ only in this many low bits. Those hashes
/// share one bucket in the smallest table.
const STRETCH_BITS: u32 = 2;
const STRETCHES: usize = 1 << (BUCKET_BITS - STRETCH_BITS);
const STRETCHES_PER_STEP: usize = 8;

/// A place in a walk over every key. The walk covers one set of stretches in all segments before it
/// goes on to the next set.
#[derive(Clone, Copy, Debug, Default)]
pub struct Cursor {
    /// How many stretches have been walked in all segments.
    done: usize,
    segment_bits: usize,
}

/// Turns a stretch's number into its place in the walk, or that place back into the number.
fn reversed(number: usize) -> usize {
    number.reverse_bits() >> (usize::BITS - STRETCHES.ilog2())
}

impl Cursor {
    /// Returns the segment bits at which the next step begins.
    pub(super) fn segment_bits(self) -> usize {
        self.segment_bits
    }

    /// Returns the ranges of bucket bits that the next step covers.
    pub(super) fn stretches(self) -> impl Iterator<Item = Range<usize>> {
        let numbers = (self.done..self.done + STRETCHES_PER_STEP).map(reversed);
        numbers.map(|number| number << STRETCH_BITS..(number + 1) << STRETCH_BITS)
    }

    /// Returns whether the hash belongs to the next step, which ends at the segment bits `end`.
    pub(super) fn covers(self, hash: Hash, end: usize) -> bool {
        let place = reversed(hash.bucket_bits() >> STRETCH_BITS);
        (self.segment_bits..end).contains(&hash.segment_bits())
            && (self.done..self.done + STRETCHES_PER_STEP).contains(&place)
    }

    /// Returns the cursor after a step that has ended at the segment bits `end`, or `None` if the
    /// walk is over.
    pub(super) fn after(self, end: usize) -> Option<Self> {
        let (done, segment_bits) = match end < 1 << SEGMENT_BITS {
            true => (self.done, end),
            false => (self.done + STRETCHES_PER_STEP, 0),
        };
        (done < STRETCHES).then_some(Self { done, segment_bits })
    }
}
