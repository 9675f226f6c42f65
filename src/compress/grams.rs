//! Measures how much a value resembles other values, at a small fraction of the cost of compressing
//! it.
//!
//! A *gram* is a run of a few bytes. Values of one kind share many grams, such as the names of
//! their fields and their markup, whatever their keys and flags are.

use arrayvec::ArrayVec;

const GRAM_BYTES: usize = 6;
const HASH_BITS: u32 = 17;
/// The most grams of a value that are looked up in a set.
const PROBES: usize = 32;

/// Returns the hashes of the grams that start every `stride` bytes. The last few grams are left
/// out, since each gram is loaded as a whole 8-byte word.
fn hashes(bytes: &[u8], stride: usize) -> impl Iterator<Item = usize> {
    bytes.windows(size_of::<u64>()).step_by(stride).map(|word| {
        let gram = u64::from_le_bytes(word.try_into().expect("a word")) << (64 - 8 * GRAM_BYTES);
        (gram.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (64 - HASH_BITS)) as usize
    })
}

/// A set of grams, with one bit for each hash.
pub struct GramSet(Box<[u8]>);

impl GramSet {
    /// The memory that a set takes.
    pub const MEMORY_BYTES: usize = (1 << HASH_BITS) / 8;

    /// Returns the set of the grams that occur at least `min_count` times in all the texts
    /// together.
    pub fn common_in<'a>(texts: impl IntoIterator<Item = &'a [u8]>, min_count: u8) -> Self {
        let (mut counts, mut bits) = (vec![0u8; 1 << HASH_BITS], vec![0; Self::MEMORY_BYTES]);
        for hash in texts.into_iter().flat_map(|text| hashes(text, 1)) {
            counts[hash] = counts[hash].saturating_add(1);
            bits[hash / 8] |= u8::from(counts[hash] >= min_count) << (hash % 8);
        }
        Self(bits.into())
    }

    /// Returns how many of the probed grams are in the set.
    pub fn score(&self, probes: &Probes) -> usize {
        let has = |&&hash: &&usize| self.0[hash / 8] >> (hash % 8) & 1 != 0;
        probes.0.iter().filter(has).count()
    }
}

/// A sample of the grams of one value, taken from all parts of the value.
pub struct Probes(ArrayVec<usize, PROBES>);

impl Probes {
    /// Samples the value's grams at even intervals.
    pub fn of(value: &[u8]) -> Self {
        Self(hashes(value, value.len() / PROBES + 1).collect())
    }

    /// Returns the index of the set that has the most of the probed grams. In a tie, the last set
    /// wins.
    pub fn best<'a>(&self, sets: impl Iterator<Item = &'a GramSet>) -> Option<usize> {
        let best = sets.enumerate().max_by_key(|(_, set)| set.score(self));
        best.map(|(index, _)| index)
    }
}
