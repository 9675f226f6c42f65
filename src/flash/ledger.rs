//! How many bytes of each segment the store's stubs point to.
//!
//! Each shard has its own counts, which change only under its lock. That lets a flush give up all of
//! a shard's values at once.

use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

#[repr(align(128))]
struct ShardAccount {
    /// By segment.
    live_bytes: Box<[AtomicU32]>,
    values: AtomicU64,
}

/// The live records of all shards.
pub struct Ledger(Box<[ShardAccount]>);

impl Ledger {
    /// With nothing live.
    pub fn new(shards: usize, segments: usize) -> Self {
        let account = |_| ShardAccount {
            live_bytes: (0..segments).map(|_| AtomicU32::new(0)).collect(),
            values: AtomicU64::new(0),
        };
        Self((0..shards).map(account).collect())
    }

    /// Counts a record that a stub has come to point to.
    pub fn add(&self, shard: usize, segment: usize, bytes: usize) {
        self.0[shard].live_bytes[segment].fetch_add(bytes as u32, Relaxed);
        self.0[shard].values.fetch_add(1, Relaxed);
    }

    /// Takes back an [`Self::add`].
    pub fn subtract(&self, shard: usize, segment: usize, bytes: usize) {
        self.0[shard].live_bytes[segment].fetch_sub(bytes as u32, Relaxed);
        self.0[shard].values.fetch_sub(1, Relaxed);
    }

    /// Takes back all of one shard's.
    pub fn clear(&self, shard: usize) {
        let account = &self.0[shard];
        (account.live_bytes.iter()).for_each(|bytes| bytes.store(0, Relaxed));
        account.values.store(0, Relaxed);
    }

    /// Once the segment is full, this only falls.
    pub fn live_bytes(&self, segment: usize) -> usize {
        let of_shard = |account: &ShardAccount| account.live_bytes[segment].load(Relaxed) as usize;
        self.0.iter().map(of_shard).sum()
    }

    /// The live records of all segments.
    pub fn values(&self) -> u64 {
        self.0.iter().map(|it| it.values.load(Relaxed)).sum()
    }
}
