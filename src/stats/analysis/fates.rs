//! Records the *fate* of each key in a uniform sample, which is the last thing that happened to the
//! key. The table has a fixed size.
//!
//! At first the table follows one key in 32. It halves that share whenever the keys that are still
//! cached fill a quarter of the table, so that the rest is left for keys that have gone. The share
//! never rises again, since a key that joined the sample late would seem never to have been set.

use crate::store::{Hash, prefetch};

/// The sample's first level. At level `n`, a key is sampled if the low half of its hash has at
/// least `n` leading zeros, which is true of one key in 2^n.
const FIRST_LEVEL: u32 = 5;
const MAX_LEVEL: u32 = 20;
const WAYS: usize = 14;
/// The table has one bucket of 64 bytes for this many bytes of the cache's memory, but no fewer
/// than `MIN_BUCKETS` and no more than `MAX_BUCKETS`.
const MEMORY_PER_BUCKET: u64 = 32 << 10;
const MIN_BUCKETS: u64 = 8 << 10;
const MAX_BUCKETS: u64 = 64 << 10;

/// The last thing that has happened to a key, which is the cause of a miss on it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Fate {
    #[default]
    NeverSet,
    Expired,
    Evicted,
    Deleted,
    Flushed,
    /// The table has had to forget the key.
    Unknown,
    Cached,
}

/// One sampled key. A vacant entry has the fate [`Fate::NeverSet`].
#[derive(Clone, Copy, Default)]
struct FateEntry {
    fingerprint: u16,
    /// The highest level at which the key is in the sample.
    level: u8,
    fate: Fate,
}

#[derive(Clone, Default)]
#[repr(align(64))]
struct FateBucket {
    /// The entries, with the most recently changed key first.
    entries: [FateEntry; WAYS],
    /// A filter of the keys that have been pushed out of the bucket. Each such key sets the bit
    /// that its fingerprint picks.
    forgotten: u64,
}

fn bit_of(fingerprint: u16) -> u64 {
    1 << (fingerprint % 64)
}

impl FateBucket {
    fn place_of(&self, fingerprint: u16) -> Option<usize> {
        (self.entries.iter())
            .position(|it| it.fingerprint == fingerprint && it.fate != Fate::NeverSet)
    }

    /// Returns the index of a vacant entry. If none is vacant, gives up the entry of the key that
    /// has been gone from the cache the longest, or else the last entry.
    fn make_room(&mut self) -> usize {
        let last_with = |test: fn(Fate) -> bool| self.entries.iter().rposition(|it| test(it.fate));
        last_with(|fate| fate == Fate::NeverSet).unwrap_or_else(|| {
            let place = last_with(|fate| fate != Fate::Cached).unwrap_or(WAYS - 1);
            self.forgotten |= bit_of(self.entries[place].fingerprint);
            place
        })
    }
}

/// The sampled keys and their fates.
pub struct Fates {
    /// The table, which is allocated only when the first key is recorded.
    buckets: Vec<FateBucket>,
    bucket_count: usize,
    level: u32,
    cached_keys: usize,
}

impl Fates {
    /// Creates an empty table for a cache with a memory limit of `memory_bytes`.
    pub fn new(memory_bytes: u64) -> Self {
        Self {
            buckets: Vec::new(),
            bucket_count: (memory_bytes / MEMORY_PER_BUCKET).clamp(MIN_BUCKETS, MAX_BUCKETS)
                as usize,
            level: FIRST_LEVEL,
            cached_keys: 0,
        }
    }

    /// Returns the sample's threshold. A key is in the sample if the low half of its hash is below
    /// it.
    pub fn threshold(&self) -> u64 {
        1 << (u32::BITS - self.level)
    }

    /// Returns the number of keys that one sampled key stands for.
    pub fn weight(&self) -> u64 {
        1 << self.level
    }

    /// Returns the index of the key's bucket and the key's fingerprint, if the key is in the
    /// sample.
    fn locate(&self, hash: Hash) -> Option<(usize, u16)> {
        let (low, high) = hash.halves();
        let bucket = (high as usize * self.bucket_count) >> u32::BITS;
        (low.leading_zeros() >= self.level).then_some((bucket, high as u16))
    }

    /// Starts loading the key's bucket, if the key is in the sample.
    pub fn prefetch(&self, hash: Hash) {
        (self.locate(hash))
            .inspect(|&(number, _)| prefetch(self.buckets.as_ptr().wrapping_add(number)));
    }

    /// Returns the key's fate, or `None` if the key is not in the sample.
    pub fn of(&self, hash: Hash) -> Option<Fate> {
        let (number, fingerprint) = self.locate(hash)?;
        let Some(bucket) = self.buckets.get(number) else {
            return Some(Fate::NeverSet);
        };
        Some(match bucket.place_of(fingerprint) {
            Some(place) => bucket.entries[place].fate,
            None if bucket.forgotten & bit_of(fingerprint) != 0 => Fate::Unknown,
            None => Fate::NeverSet,
        })
    }

    /// Notes what has happened to the key, if the key is in the sample.
    pub fn set(&mut self, hash: Hash, fate: Fate) {
        let Some((number, fingerprint)) = self.locate(hash) else {
            return;
        };
        self.buckets
            .resize_with(self.bucket_count, FateBucket::default);
        let bucket = &mut self.buckets[number];
        let place = (bucket.place_of(fingerprint)).unwrap_or_else(|| bucket.make_room());
        self.cached_keys -= usize::from(bucket.entries[place].fate == Fate::Cached);
        self.cached_keys += usize::from(fate == Fate::Cached);
        bucket.entries.copy_within(..place, 1);
        bucket.entries[0] = FateEntry {
            fingerprint,
            level: hash.halves().0.leading_zeros() as u8,
            fate,
        };
        if self.cached_keys > self.bucket_count * WAYS / 4 {
            self.thin_out();
        }
    }

    /// Marks every cached key as flushed, after a `flush_all`.
    pub fn flush(&mut self) {
        if std::mem::take(&mut self.cached_keys) > 0 {
            let cached = self.entries().filter(|it| it.fate == Fate::Cached);
            cached.for_each(|entry| entry.fate = Fate::Flushed);
        }
    }

    /// Halves the sample.
    pub fn thin_out(&mut self) {
        if self.level == MAX_LEVEL {
            return;
        }
        self.level += 1;
        let level = self.level as u8;
        (self.entries().filter(|it| it.level < level)).for_each(|it| *it = FateEntry::default());
        self.cached_keys = self.entries().filter(|it| it.fate == Fate::Cached).count();
    }

    fn entries(&mut self) -> impl Iterator<Item = &mut FateEntry> {
        self.buckets.iter_mut().flat_map(|it| &mut it.entries)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Options, Store};

    /// Returns the hashes of `count` different keys that are in the sample at its first level.
    fn sampled_hashes(count: usize) -> Vec<Hash> {
        let store = Store::new(Options::default()).unwrap();
        let hashes = (0_u64..).map(|number| store.key(&number.to_le_bytes()).hash());
        let fates = Fates::new(0);
        hashes
            .filter(|&it| fates.of(it).is_some())
            .take(count)
            .collect()
    }

    #[test]
    fn a_full_table_thins_out_keys_that_are_cached_and_forgets_the_oldest_of_the_others() {
        let hashes = sampled_hashes(310_000);
        let (strangers, known) = hashes.split_at(10_000);
        let share = |fates: &Fates, hashes: &[Hash], fate| {
            let sampled = Vec::from_iter(hashes.iter().filter_map(|&it| fates.of(it)));
            sampled.iter().filter(|&&it| it == fate).count() as f64 / sampled.len() as f64
        };
        let mut fates = Fates::new(0);
        known.iter().for_each(|&it| fates.set(it, Fate::Cached));
        assert_eq!(fates.weight(), 512);
        assert!(share(&fates, known, Fate::Cached) > 0.999);

        let mut fates = Fates::new(0);
        known.iter().for_each(|&it| fates.set(it, Fate::Evicted));
        assert_eq!(share(&fates, known, Fate::NeverSet), 0.0);
        assert!(share(&fates, &known[..10_000], Fate::Unknown) > 0.99);
        assert!(share(&fates, &known[290_000..], Fate::Evicted) > 0.99);
        assert!(share(&fates, strangers, Fate::NeverSet) > 0.6);
    }
}
