//! Keys, and how the 64 bits of a key's hash are spent.

use std::hash::Hasher;

use arrayvec::ArrayVec;
use foldhash::SharedSeed;
use foldhash::quality::FoldHasher;

/// As in memcached.
pub const MAX_KEY_BYTES: usize = 250;

/// A copy of a key.
pub type KeyBytes = ArrayVec<u8, MAX_KEY_BYTES>;

/// Bits that pick a segment of the index.
pub const SEGMENT_BITS: u32 = 24;
/// Bits that pick a bucket in a segment.
pub const BUCKET_BITS: u32 = 14;
/// The lowest bits, which pick neither. The tag is the low eight of them.
const SPARE_BITS: u32 = 10;
/// Bits by which an evicted key is remembered.
pub const FINGERPRINT_BITS: u32 = 13;

/// A key of 1 to [`MAX_KEY_BYTES`] bytes with its hash, from [`Store::key`](super::Store::key).
#[derive(Clone, Copy, Debug)]
pub struct Key<'a> {
    pub(super) bytes: &'a [u8],
    pub(super) hash: Hash,
}

impl<'a> Key<'a> {
    /// The key itself.
    #[inline(always)]
    pub fn bytes(self) -> &'a [u8] {
        self.bytes
    }

    /// Its hash.
    #[cfg(test)]
    pub fn hash(self) -> Hash {
        self.hash
    }
}

/// From the top: 16 bits for the shard, then segment, bucket and tag.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Hash(u64);

impl Hash {
    /// The key's shard, out of so many.
    #[inline]
    pub fn shard(self, shards: usize) -> usize {
        ((self.0 >> 48) as usize * shards) >> 16
    }

    /// The bits that pick its segment of the index.
    #[inline]
    pub fn segment_bits(self) -> usize {
        (self.0 >> (SPARE_BITS + BUCKET_BITS)) as usize & ((1 << SEGMENT_BITS) - 1)
    }

    /// The bits that pick its bucket in that.
    #[inline]
    pub fn bucket_bits(self) -> usize {
        (self.0 >> SPARE_BITS) as usize & ((1 << BUCKET_BITS) - 1)
    }

    /// The bits by which the key is remembered once it is evicted. They differ among the keys of a
    /// bucket, and like the tag they are never 0.
    #[inline]
    pub fn fingerprint(self) -> u16 {
        (self.segment_bits() << u8::BITS | usize::from(self.tag())) as u16 % (1 << FINGERPRINT_BITS)
    }

    /// The low and the high half.
    #[inline(always)]
    pub fn halves(self) -> (u32, u32) {
        (self.0 as u32, (self.0 >> u32::BITS) as u32)
    }

    /// Never 0, which marks an empty slot.
    #[inline]
    pub fn tag(self) -> u8 {
        self.0 as u8
    }
}

/// Hashes under a secret seed, so that a client cannot choose keys that collide.
#[derive(Clone)]
pub struct KeyHasher {
    seed: u64,
    secret: SharedSeed,
}

impl KeyHasher {
    /// The same seed gives the same hashes.
    pub fn new(seed: u64) -> Self {
        Self {
            seed,
            secret: SharedSeed::from_u64(seed),
        }
    }

    /// Hashes a key.
    #[inline(always)]
    pub fn hash(&self, key: &[u8]) -> Hash {
        // The length is no part of the halves below, so it turns the seed.
        let seed = self.seed.rotate_left(2 * key.len() as u32);
        let mut hasher = FoldHasher::with_seed(seed, &self.secret);
        // Most keys are this long. As two halves, which may overlap, they are hashed without a call.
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
