//! Counts the *live* bytes of each segment, which are those of the records that stubs point to.
//!
//! Each shard has its own counts, which change only under the shard's lock. A flush can therefore
//! release all of a shard's values at once.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

#[repr(align(128))]
struct ShardAccount {
    /// The bytes of this shard's live records, indexed by segment.
    live_bytes: Box<[AtomicU32]>,
    values: AtomicU64,
}

/// The counts of live records, for all shards.
pub struct Ledger(Box<[ShardAccount]>);

impl Ledger {
    /// Creates a ledger with no live records.
    pub fn new(shards: usize, segments: usize) -> Self {
        let account = |_| ShardAccount {
            live_bytes: (0..segments).map(|_| AtomicU32::new(0)).collect(),
            values: AtomicU64::new(0),
        };
        Self((0..shards).map(account).collect())
    }

    /// Counts a record as live, because a stub of `shard` points to it.
    pub fn add(&self, shard: usize, segment: usize, bytes: usize) {
        self.0[shard].live_bytes[segment].fetch_add(bytes as u32, Relaxed);
        self.0[shard].values.fetch_add(1, Relaxed);
    }

    /// Undoes an [`Self::add`], when the record's stub is gone.
    pub fn subtract(&self, shard: usize, segment: usize, bytes: usize) {
        self.0[shard].live_bytes[segment].fetch_sub(bytes as u32, Relaxed);
        self.0[shard].values.fetch_sub(1, Relaxed);
    }

    /// Stops counting all the records of one shard.
    pub fn clear(&self, shard: usize) {
        let account = &self.0[shard];
        (account.live_bytes.iter()).for_each(|bytes| bytes.store(0, Relaxed));
        account.values.store(0, Relaxed);
    }

    /// Returns the live bytes of a segment. Once the segment is full, the count can only fall.
    pub fn live_bytes(&self, segment: usize) -> usize {
        let of_shard = |account: &ShardAccount| account.live_bytes[segment].load(Relaxed) as usize;
        self.0.iter().map(of_shard).sum()
    }

    /// Returns the number of live records in all segments.
    pub fn values(&self) -> u64 {
        self.0.iter().map(|it| it.values.load(Relaxed)).sum()
    }
}
