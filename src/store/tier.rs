//! The interface between the store and a lower tier, which takes values that the store would
//! otherwise evict.
//!
//! A value in the tier has a *stub* in memory: an item with the key, the attributes and the value's
//! location. The store tells the tier whenever a stub is added or removed, under the lock of the
//! stub's shard.

use std::io;

use crate::clock::Now;

/// Where the tier has put a value. Only the tier can interpret a location, and it never gives out
/// the same location twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location(pub u64);

/// What an item holds in place of a value that is in the lower tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stub {
    pub location: Location,
    /// The length of the value in the tier. The tier does not know whether the value is compressed.
    pub value_len: usize,
}

/// The error for a stub whose value the tier no longer has.
#[derive(Clone, Copy, Debug)]
pub struct ValueLost;

/// What a write does when the tier is behind.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Patience {
    /// The write fails with [`Congested`], and is tried again later.
    Waits,
    /// The write goes on, and a value that the tier cannot take is evicted.
    Hurries,
}

/// The error for a write that would send a value to the tier while the tier is behind.
#[derive(Clone, Copy, Debug)]
pub struct Congested;

/// Whether the tier can take values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TierState {
    Ready,
    /// The tier's disk is behind. The tier still takes a few values, but writes that would send it
    /// more should wait.
    Congested,
    /// The store should evict as if it had no tier.
    Failing,
}

/// Whether the stubs of the snapshot that has been loaded still lead to its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotState {
    Intact,
    /// The tier has moved some of the values during the load.
    Outdated,
}

/// Storage below memory, for values. Only `read`, `wait_for_room` and `sync` wait for a disk, and
/// no event loop calls those.
pub trait Tier: Send + Sync {
    fn state(&self) -> TierState;
    /// Returns the number of bytes that the tier can hold.
    fn capacity_bytes(&self) -> u64;
    /// Stores a copy of a value, which is given in pieces, and returns its location. Returns `None`
    /// if the tier does not take the value, and the store then evicts the item.
    fn put(
        &self,
        shard: usize,
        key: &[u8],
        value: &[&[u8]],
        patience: Patience,
        now: Now,
    ) -> Result<Option<Location>, Congested>;
    /// Registers a stub that is restored from a snapshot. Fails if the tier no longer has its
    /// value.
    fn adopt(&self, shard: usize, key: &[u8], stub: Stub) -> Result<(), ValueLost>;
    /// Tells the tier that no more stubs will be adopted, so every value without a stub is dead.
    fn end_restore(&self);
    /// Tells the tier that the journal has been replayed too, and records every later move of a
    /// value. Returns whether moves during the load have made the snapshot outdated.
    fn end_load(&self) -> SnapshotState;
    /// Tells the tier that a stub has been removed, so its value is dead.
    fn release(&self, shard: usize, key: &[u8], stub: Stub);
    /// Tells the tier that all stubs of a shard have been removed.
    fn release_all(&self, shard: usize);
    /// Reads a value, and waits for the disk if necessary. Returns `None` if the value is lost.
    fn read(&self, key: &[u8], stub: Stub) -> Option<Vec<u8>>;
    /// Waits, for a bounded time, while the tier is congested.
    fn wait_for_room(&self);
    /// Waits until every value that the tier has taken would survive a power cut.
    fn sync(&self) -> io::Result<()>;
}
