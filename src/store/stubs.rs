//! The operations on stubs that the lower tier and its readers need.
//!
//! A *stub* is an item whose value is in the lower tier. A call that changes a stub names the stub
//! that its caller has seen, and does nothing if the key no longer has that stub.

use std::io;

use super::handle::Handle;
use super::item::NewItem;
use super::items::Removal;
use super::key::Key;
use super::moved::ValueMove;
use super::rank::Rank;
use super::requests::WriteError;
use super::room::NoRoom;
use super::shard::{Shard, Writer};
use super::table::ShardTable;
use super::tier::{Location, Patience, SnapshotState, Stub, Tier};
use super::walks::{ScanCursor, Walks};
use crate::clock::Now;
use crate::compress::Block;

/// The number of stubs at which a sample of their ranks is large enough.
const SAMPLED_STUBS: usize = 256;
/// The most steps of a walk that are spent on collecting a sample of stubs.
const MAX_SAMPLING_STEPS: usize = 1024;

/// Why a stub loses its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Evicted,
    Damaged,
}

/// The outcome of an attempt to move a value within the tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relocation {
    Moved,
    /// No stub points to the value any longer.
    Gone,
    NoRoom,
    /// The move can be tried again when the journal has caught up.
    JournalBusy,
}

/// A key's stub, with what the tier needs in order to decide whether to keep the value.
#[derive(Clone, Copy, Debug)]
pub struct FoundStub {
    pub stub: Stub,
    /// Whether the item has been read since it was last written.
    pub was_read: bool,
    /// The item's rank, computed for the bytes that it takes up in the tier.
    pub rank: Rank,
}

/// The error for a key that no longer has the stub that the caller has named.
#[derive(Clone, Copy, Debug)]
pub struct StubGone;

/// The interface to a store's stubs, from [`Store::stubs`](super::Store::stubs).
#[derive(Clone, Copy)]
pub struct Stubs<'a> {
    table: &'a ShardTable,
}

fn find_same(shard: &mut Shard, key: Key, stub: Stub, now: Now) -> Option<Handle> {
    let item = shard.lookup(key, now).live();
    item.filter(|&item| shard.get(item).stub() == Some(stub))
}

impl<'a> Stubs<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// Returns the key's stub, if it has one.
    pub fn find(self, key: Key, now: Now) -> Option<FoundStub> {
        let mut shard = self.table.lock(self.table.shard_of(key), now);
        let item = shard.lookup(key, now).live()?;
        let item = shard.get(item);
        Some(FoundStub {
            stub: item.stub()?,
            was_read: item.fetched(),
            rank: item.rank_in_tier(now),
        })
    }

    /// Estimates the rank below which the fraction `share` of the tier's bytes lies. Returns `None`
    /// if no stub was found.
    pub fn rank_at(self, share: f64, now: Now) -> Option<Rank> {
        // A walk is in hash order, so its first items are a fair sample.
        let (mut cursor, mut stubs) = (ScanCursor::default(), Vec::new());
        for _ in 0..MAX_SAMPLING_STEPS {
            let progress = Walks::new(self.table).scan(&mut cursor, now, |item| {
                stubs.extend(
                    item.stub()
                        .map(|stub| (item.rank_in_tier(now), stub.value_len)),
                );
            });
            if !progress.has_more() || stubs.len() >= SAMPLED_STUBS {
                break;
            }
        }
        stubs.sort_unstable_by(|(a, _), (b, _)| a.0.total_cmp(&b.0));
        let mut bytes_left = share * stubs.iter().map(|(_, bytes)| bytes).sum::<usize>() as f64;
        stubs.into_iter().find_map(|(rank, bytes)| {
            bytes_left -= bytes as f64;
            (bytes_left <= 0.0).then_some(rank)
        })
    }

    /// Removes an item whose value the tier has evicted or cannot read.
    pub fn remove(self, key: Key, stub: Stub, loss: Loss, now: Now) -> Result<(), StubGone> {
        let reason = match loss {
            Loss::Evicted => Removal::Evicted,
            Loss::Damaged => Removal::Lost,
        };
        let mut shard = self.table.lock(self.table.shard_of(key), now);
        let item = find_same(&mut shard, key, stub, now).ok_or(StubGone)?;
        shard.remove(item, reason, now);
        Ok(())
    }

    /// Moves a value within the tier, and points its stub to the new location. `copy` is given the
    /// number of the key's shard, writes the value, and returns the location, or `None` if there is
    /// no room.
    pub fn relocate(
        self,
        key: Key,
        (stub, value): (Stub, &[u8]),
        now: Now,
        copy: impl FnOnce(usize) -> Option<Location>,
    ) -> Relocation {
        let number = self.table.shard_of(key);
        let mut shard = self.table.lock(number, now);
        let Some(item) = find_same(&mut shard, key, stub, now) else {
            return Relocation::Gone;
        };
        let Ok(admitted) = ValueMove::admit(self.table, key, value) else {
            return Relocation::JournalBusy;
        };
        let Some(location) = copy(number) else {
            return Relocation::NoRoom;
        };
        shard.move_stub(key, item, location);
        admitted.record(&shard, now);
        Relocation::Moved
    }

    /// Puts a value back in memory, in place of its stub. Clients see no change.
    pub fn recache(
        self,
        key: Key,
        (stub, value): (Stub, &[u8]),
        now: Now,
    ) -> Result<(), WriteError> {
        self.table
            .change_shard(self.table.shard_of(key), Patience::Waits, now, |shard| {
                let item = find_same(shard, key, stub, now).ok_or(WriteError::NotFound)?;
                let admitted = ValueMove::admit(self.table, key, value)?;
                let attributes = shard.get(item).attributes();
                let new = match shard.get(item).block_header() {
                    None => NewItem::new(key.bytes, attributes, value),
                    Some(header) => {
                        let bytes = value;
                        NewItem::compressed(key.bytes, attributes, Block { header, bytes })
                    }
                };
                match shard
                    .write(Writer::Recache, now)
                    .item(key, Some(item), &new)
                {
                    // Wait for the pins to be released, because borrowing pages would evict the
                    // keys of other shards.
                    Err(NoRoom::Starved(_)) if shard.items().slabs().has_pinned_pages() => {
                        return Err(WriteError::MemoryPinned.into());
                    }
                    outcome => outcome?,
                };
                admitted.record(shard, now);
                Ok(())
            })
    }

    /// Waits until the observer has made every change so far durable.
    pub fn make_changes_durable(self, now: Now) {
        // A command tells the tier of a change before it tells the observer, but does both under
        // its shard's lock. Taking each lock once therefore waits for the commands that are between
        // the two.
        self.table.each(now).for_each(drop);
        self.table.observer().inspect(|it| it.make_durable());
    }

    /// Returns whether the store can have stubs, which it can if it has a lower tier.
    pub fn has_tier(self) -> bool {
        self.table.common().tier().is_some()
    }

    /// Tells the tier that all of the snapshot's stubs have been restored.
    pub fn end_restore(self) {
        self.table
            .common()
            .tier()
            .inspect(|tier| tier.end_restore());
    }

    /// Tells the tier that loading is over, or that there is nothing to load. Returns whether the
    /// tier has made the snapshot outdated by moving values during the load.
    pub fn end_load(self) -> SnapshotState {
        self.end_restore();
        (self.table.common().tier()).map_or(SnapshotState::Intact, Tier::end_load)
    }

    /// Waits, for a bounded time, while the tier is congested. It is meant for a thread that copies
    /// items into the store.
    pub fn wait_for_room(self) {
        self.table
            .common()
            .tier()
            .inspect(|tier| tier.wait_for_room());
    }

    /// Waits until the values of all existing stubs would survive a power cut.
    pub fn sync(self) -> io::Result<()> {
        self.table.common().tier().map_or(Ok(()), Tier::sync)
    }
}
