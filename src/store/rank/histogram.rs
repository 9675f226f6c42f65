//! Counts by kind of item and by age, with ages in bins that widen as they grow older.

use std::ops::{Index, IndexMut};

use super::mark::{ItemKind, Tick};

const BIN_BITS: u32 = 2;
/// The number of bins for each doubling of the age.
const BINS_PER_OCTAVE: u32 = 1 << BIN_BITS;
/// Enough bins for any age that a mark can have.
pub const AGE_BINS: usize = (BINS_PER_OCTAVE * (Tick::CYCLE.ilog2() - BIN_BITS) + 1) as usize;

/// Returns the bin of an age in ticks. The exponent and the first mantissa bits of a float
/// approximate its logarithm, and take only a few instructions to get.
#[inline(always)]
pub fn age_bin(age: u32) -> usize {
    let logarithm = |number: u32| (number as i32 as f32).to_bits() >> (23 - BIN_BITS);
    (logarithm(age + BINS_PER_OCTAVE) - logarithm(BINS_PER_OCTAVE)) as usize
}

/// Returns the lowest age in a bin, in ticks.
pub fn bin_start(bin: usize) -> f32 {
    let (octave, step) = (bin as u32 / BINS_PER_OCTAVE, bin as u32 % BINS_PER_OCTAVE);
    (((BINS_PER_OCTAVE + step) << octave) - BINS_PER_OCTAVE) as f32
}

/// A number for each kind and age bin.
pub struct AgeHistogram(Box<[[f32; AGE_BINS]]>);

impl Default for AgeHistogram {
    fn default() -> Self {
        Self(bytemuck::zeroed_slice_box(ItemKind::COUNT))
    }
}

impl AgeHistogram {
    /// Sets every number to zero. A kind that is all zeros is not written, so the kinds that never
    /// occur take no physical memory.
    pub fn clear(&mut self) {
        let used = self.0.iter_mut().filter(|row| **row != [0.0; AGE_BINS]);
        used.for_each(|row| row.fill(0.0));
    }
}

impl Index<ItemKind> for AgeHistogram {
    type Output = [f32; AGE_BINS];

    fn index(&self, kind: ItemKind) -> &Self::Output {
        &self.0[kind.index()]
    }
}

impl IndexMut<ItemKind> for AgeHistogram {
    fn index_mut(&mut self, kind: ItemKind) -> &mut Self::Output {
        &mut self.0[kind.index()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_age_lies_in_its_bin() {
        for age in (0..5000).chain([Tick::CYCLE as u32 - 1]) {
            let bin = age_bin(age);
            assert!(bin < AGE_BINS && (bin_start(bin)..bin_start(bin + 1)).contains(&(age as f32)));
        }
    }
}
