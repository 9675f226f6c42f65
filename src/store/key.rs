//! Keys, and what each of the 64 bits of a key's hash is used for.

use std::hash::Hasher;

use arrayvec::ArrayVec;
use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

/// The length of the longest key, which is the same as in memcached.
pub const MAX_KEY_BYTES: usize = 250;

/// A copy of a key.
pub type KeyBytes = ArrayVec<u8, MAX_KEY_BYTES>;

/// The number of hash bits that pick a segment of the index.
pub const SEGMENT_BITS: u32 = 24;
/// The number of hash bits that pick a bucket within a segment.
pub const BUCKET_BITS: u32 = 14;
/// The number of low hash bits that pick neither a segment nor a bucket. The lowest eight of these
/// bits are the tag.
const SPARE_BITS: u32 = 10;
/// The number of hash bits by which the index remembers an evicted key.
pub const FINGERPRINT_BITS: u32 = 13;

/// A key of 1 to [`MAX_KEY_BYTES`] bytes with its hash, from [`Store::key`](super::Store::key).
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) hash: Hash,
}

impl<'a> Key<'a> {
    /// Returns the bytes of the key.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// Returns the key's hash.
    #[cfg(test)]
    pub fn hash(self) -> Hash {
        self.hash
    }
}

/// The hash of a key. From the top, 16 bits pick the shard, 24 the segment of the index and 14 the
/// bucket. The lowest 8 bits are the tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hash(u64);

impl Hash {
    /// Returns the number of the key's shard, in a store with `shards` shards.
    #[inline]
    pub fn shard(self, shards: usize) -> usize {
        ((self.0 >> 48) as usize * shards) >> 16
    }

    /// Returns the bits that pick the key's segment of the index.
    #[inline]
    pub fn segment_bits(self) -> usize {
        (self.0 >> (SPARE_BITS + BUCKET_BITS)) as usize & ((1 << SEGMENT_BITS) - 1)
    }

    /// Returns the bits that pick the key's bucket within its segment.
    #[inline]
    pub fn bucket_bits(self) -> usize {
        (self.0 >> SPARE_BITS) as usize & ((1 << BUCKET_BITS) - 1)
    }

    /// Returns the bits by which the index remembers the key after its eviction. They are bits that
    /// vary among the keys of one bucket. They include the tag, so a fingerprint is never 0.
    #[inline]
    pub fn fingerprint(self) -> u16 {
        (self.segment_bits() << u8::BITS | usize::from(self.tag())) as u16 % (1 << FINGERPRINT_BITS)
    }

    /// Returns the low and the high 32 bits of the hash, in that order.
    #[inline(always)]
    pub fn halves(self) -> (u32, u32) {
        (self.0 as u32, (self.0 >> u32::BITS) as u32)
    }

    /// Returns the key's *tag*: the byte that a bucket stores beside the key's handle, and that
    /// picks the key's version. A tag is never 0, because 0 marks an empty slot in a bucket.
    #[inline]
    pub fn tag(self) -> u8 {
        self.0 as u8
    }
}

/// Hashes keys with a secret seed, so that a client cannot choose keys that collide.
#[derive(Clone)]
pub struct KeyHasher {
    seed: u64,
    secret: SharedSeed,
}

impl KeyHasher {
    /// Creates a hasher. Two hashers with the same seed give the same hashes.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            secret: SharedSeed::from_u64(seed),
        }
    }

    /// Hashes a key.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        // The two 16-byte halves below do not reveal the key's length, so the length is mixed in by
        // rotating the seed.
        let seed = self.seed.rotate_left(2 * key.len() as u32);
        let mut hasher = FoldHasher::with_seed(seed, &self.secret);
        // Most keys have 17 to 32 bytes. Hashing such a key as two halves of a fixed size, which
        // may overlap, needs no function call.
        if let 17..=32 = key.len() {
            hasher.write(&key[..16]);
            hasher.write(&key[key.len() - 16..]);
        } else {
            hasher.write(key);
        }
        let bits = hasher.finish();
        Hash(bits.wrapping_add(u64::from(bits as u8 == 0)))
    }
}
