//! The one narrow interface between the store and a lower tier, where values go that it would evict.
//!
//! A value in the tier has a *stub* in memory: an item with the key, the attributes and the value's
//! location. The store tells the tier of every stub that comes or goes, under its shard's lock.

use std::io;

use crate::clock::Now;

/// Where the tier has put a value. Only the tier knows what it means, and it never comes twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location(pub u64);

/// What an item has in place of its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stub {
    pub location: Location,
    /// The length of the value in the tier. The tier does not know whether the value is compressed.
    pub value_len: usize,
}

/// The tier no longer has the value that a stub points to.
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

/// A value would have to go to the tier, which is behind.
#[derive(Clone, Copy, Debug)]
pub struct Congested;

/// Whether the tier can take values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TierState {
    Ready,
    /// Its disk is behind. It still takes a few, but writes that would bring more should wait.
    Congested,
    /// The store should evict as if it had no tier.
    Failing,
}

/// Whether the stubs of the snapshot that has been loaded still lead to its values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SnapshotState {
    Intact,
    /// The tier has moved some during the load.
    Outdated,
}

/// A place for values. Only the last three calls wait for a disk, and no loop makes those.
pub trait Tier: Send + Sync {
    fn state(&self) -> TierState;
    /// The bytes that it can hold.
    fn capacity_bytes(&self) -> u64;
    /// Takes a copy of a value, which is in pieces. With `None` the item is evicted.
    fn put(
        &self,
        shard: usize,
        key: &[u8],
        value: &[&[u8]],
        patience: Patience,
        now: Now,
    ) -> Result<Option<Location>, Congested>;
    /// Hears of a stub from a snapshot.
    fn adopt(&self, shard: usize, key: &[u8], stub: Stub) -> Result<(), ValueLost>;
    /// Hears that no more stubs will be adopted, so that any other value is dead.
    fn end_restore(&self);
    /// Hears that the journal has been replayed too, so that it will learn of the values that move.
    fn end_load(&self) -> SnapshotState;
    /// Hears that a stub has gone.
    fn release(&self, shard: usize, key: &[u8], stub: Stub);
    /// Hears that all of a shard's have.
    fn release_all(&self, shard: usize);
    /// `None` if the value is lost.
    fn read(&self, key: &[u8], stub: Stub) -> Option<Vec<u8>>;
    /// Waits for a bounded time while it is congested.
    fn wait_for_room(&self);
    /// Makes every value that it has taken last through a power cut.
    fn sync(&self) -> io::Result<()>;
}
