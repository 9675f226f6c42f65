//! What the lower tier and its readers do to stubs.
//!
//! Each call names the stub that its caller has seen, and does nothing if the key has another by now.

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

/// A sample of the stubs ends with so many of them, or after so many steps of a walk.
const SAMPLED_STUBS: usize = 256;
const MAX_SAMPLING_STEPS: usize = 1024;

/// Why a stub loses its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loss {
    Evicted,
    Damaged,
}

/// What has become of a value that was to move within the tier.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Relocation {
    Moved,
    /// No stub points to it any longer.
    Gone,
    NoRoom,
    /// It can be tried again when the journal has caught up.
    JournalBusy,
}

/// A key's stub.
#[derive(Clone, Copy, Debug)]
pub struct FoundStub {
    pub stub: Stub,
    /// Whether the item has ever been read.
    pub was_read: bool,
    /// What the item is worth for each byte that it takes up in the tier.
    pub rank: Rank,
}

/// The key no longer has the stub.
#[derive(Clone, Copy, Debug)]
pub struct StubGone;

/// The stubs of a store, from [`Store::stubs`](super::Store::stubs).
#[derive(Clone, Copy)]
pub struct Stubs<'a> {
    table: &'a ShardTable,
}

fn find_same(shard: &mut Shard, key: Key, stub: Stub, now: Now) -> Option<Handle> {
    let item = shard.lookup(key, now).live();
    item.filter(|&item| shard.get(item).stub() == Some(stub))
}

impl<'a> Stubs<'a> {
    /// For the stubs of these shards.
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self { table }
    }

    /// The key's stub, if it has one.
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

    /// The rank below which lies about this `share` of the bytes in the tier. `None` if no stub was found.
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

    /// Removes an item whose value is lost.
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

    /// Has `copy` write the value again, for the shard with the given number, and points the stub there.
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
        admitted.record(&mut shard, now);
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
                    // Borrowing pages would evict the keys of other shards.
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
        // A command tells the tier before the observer, but both under its shard's lock.
        self.table.each(now).for_each(drop);
        self.table.observer().inspect(|it| it.make_durable());
    }

    /// Whether there is a tier.
    pub fn are_possible(self) -> bool {
        self.table.common().tier().is_some()
    }

    /// Says that the snapshot's stubs have been loaded.
    pub fn end_restore(self) {
        self.table
            .common()
            .tier()
            .inspect(|tier| tier.end_restore());
    }

    /// Says that the load is over, or that there is none.
    pub fn end_load(self) -> SnapshotState {
        self.end_restore();
        (self.table.common().tier()).map_or(SnapshotState::Intact, Tier::end_load)
    }

    /// For a thread that copies into the store: waits, for a bounded time, while the tier is congested.
    pub fn wait_for_room(self) {
        self.table
            .common()
            .tier()
            .inspect(|tier| tier.wait_for_room());
    }

    /// Waits until the value of every stub so far would last through a power cut.
    pub fn sync(self) -> io::Result<()> {
        self.table.common().tier().map_or(Ok(()), Tier::sync)
    }
}
