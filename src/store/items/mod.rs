//! The items of one shard. Every item enters and leaves memory through this module.
//!
//! An item is always in exactly one slot of the index, has a mark, and is counted in the usage
//! totals. [`Items`] keeps those three in step. Before it changes anything that a reader without
//! the lock could see, it begins a change of the key's version (rule 1 in `racy`).
//!
//! `Items` never makes room. Its caller must do that first.

pub mod census;
mod departure;
mod events;
#[cfg(any(test, feature = "internals"))]
pub mod integrity;
mod outcomes;
mod usage;

use std::sync::Arc;

use self::departure::{Departure, release_stub};
use self::events::Events;
pub use self::outcomes::{FoundBy, Lookup, Removal};
use self::usage::{ItemTotals, Size};
use super::arena::{PAGE_BYTES, Page};
use super::classes::ClassId;
use super::common::SharedState;
use super::handle::Handle;
use super::index::{Index, STARTER_BYTES};
use super::item::{Attributes, BitField, Chunk, NewItem, NewStub};
use super::key::{Hash, Key};
use super::key_events::Happening;
use super::policy::LivePolicy;
use super::racy::Directory;
use super::rank::Mark;
use super::report::StoreReport;
use super::slabs::{Occupant, Slabs};
use super::tier::Location;
use super::value::Item;
use crate::clock::{Expiry, Now};
use crate::compress::BlockHeader;

/// A shard's index and slabs, with the totals and the event counts for its items.
pub struct Items {
    common: Arc<SharedState>,
    /// The number of the shard.
    shard: usize,
    index: Index,
    slabs: Slabs,
    usage: ItemTotals,
    events: Events,
}

/// Finding and changing items.
impl Items {
    /// Creates an empty set of items. `starter` is the memory for the smallest table of the index.
    pub fn new(
        shard: usize,
        common: Arc<SharedState>,
        starter: Page,
        directory: &Arc<Directory>,
    ) -> Self {
        Self {
            shard,
            index: Index::new(starter, Arc::clone(directory)),
            slabs: Slabs::new(shard, Arc::clone(&common), Arc::clone(directory)),
            usage: ItemTotals::new(common.options.track_sizes),
            events: Events::default(),
            common,
        }
    }

    /// Returns the key's item or delete hold, even if it has expired.
    #[inline]
    pub fn find(&self, key: Key) -> Option<Handle> {
        (self.index).find(key.hash, |handle| {
            self.slabs.chunk(handle).key() == key.bytes
        })
    }

    /// Returns a view of the item with this handle.
    #[inline]
    pub fn get(&self, item: Handle) -> Item<'_> {
        Item::new(&self.slabs, item)
    }

    /// Returns the hash of the item's key.
    #[inline(always)]
    pub fn hash_of(&self, item: Handle) -> Hash {
        self.common.hasher.hash(self.slabs.chunk(item).key())
    }

    /// Classifies the result of [`Self::find`], and removes the item if it has expired.
    #[inline(always)]
    pub fn classify(&mut self, found: Option<Handle>, now: Now) -> Lookup {
        let Some(handle) = found else {
            return Lookup::Absent;
        };
        let chunk = self.slabs.header(handle);
        if chunk.has_expired(now) {
            self.reclaim(handle, FoundBy::Request, now);
            Lookup::Expired
        } else if chunk.is_hold() {
            Lookup::Held(handle)
        } else {
            Lookup::Live(handle)
        }
    }

    /// Records a read in the item's mark.
    #[inline]
    pub fn note_hit(&mut self, hash: Hash, item: Handle, now: Now) {
        let (ranking, mark) = (&self.common.ranking, self.slabs.mark(item));
        let tick = ranking.tick(now);
        if !mark.is_current(tick) {
            self.slabs
                .set_mark(item, ranking.note_hit(hash, mark, tick));
        }
    }

    /// Records whether a client holds the lease on the item.
    pub fn set_leased(&mut self, hash: Hash, item: Handle, leased: bool) {
        self.index.begin_change(hash);
        (self.slabs.chunk_mut(item)).set(BitField::LEASED, leased.into());
    }

    /// Gives the item a new expiry, and takes it out of TEMP if that expiry is too far off.
    pub fn set_expiry(&mut self, hash: Hash, item: Handle, expiry: Expiry, now: Now) {
        self.index.begin_change(hash);
        self.slabs.chunk_mut(item).set_expiry(expiry);
        self.slabs.note_expiry(item.slot(), expiry);
        if self
            .common
            .key_events
            .wants_hit(hash, self.slabs.mark(item))
        {
            self.common
                .key_events
                .report(hash, Happening::Touched(expiry), now);
        }
        if !self.is_temporary(expiry, now) {
            self.slabs.set_mark(item, self.slabs.mark(item).lasting());
        }
    }

    /// Returns whether an item with this expiry belongs in TEMP.
    #[inline]
    pub fn is_temporary(&self, expiry: Expiry, now: Now) -> bool {
        self.policy().temporary_ttl().is_some_and(|ttl| {
            (expiry.remaining_seconds(now)).is_some_and(|left| left <= u64::from(ttl))
        })
    }

    /// Adds an item whose chunk has already been written to the index and the totals, and gives the
    /// item its mark.
    #[inline(always)]
    pub fn link(&mut self, hash: Hash, item: Handle, mark: Mark) {
        self.index.insert(hash, item);
        self.slabs.set_mark(item, mark);
        let (class, chunk) = (self.slabs.class_of(item), self.slabs.chunk(item));
        self.usage.add(self.slabs.classes(), class, Size::of(chunk));
        self.slabs.note_expiry(item.slot(), chunk.expiry());
    }

    /// Stores a small item in a free chunk of the class, and returns that chunk. The key must have
    /// no item.
    #[inline(always)]
    pub fn insert_small(
        &mut self,
        hash: Hash,
        class: ClassId,
        new: &NewItem,
        mark: Mark,
    ) -> Handle {
        let mut chunk = self.slabs.allocate(class);
        let item = chunk.handle();
        self.index.insert(hash, item);
        self.usage.add(chunk.classes(), class, Size::of_new(new));
        chunk.write(new, mark);
        self.count_block(new.block);
        item
    }

    /// Counts a compressed value that has entered the shard, if `block` is given. The value stays
    /// counted while it is in the lower tier.
    #[inline(always)]
    pub fn count_block(&self, block: Option<BlockHeader>) {
        if let Some(header) = block {
            self.common.dictionaries.tally(self.shard).add(header);
        }
    }

    /// Writes `new` over the key's item, if both are small, uncompressed and of the same size.
    /// Returns their class and the new mark, which `remark` computes from the old mark.
    ///
    /// This is the fastest way to store an item, because no total changes and the old item's
    /// departure need not be announced.
    #[inline(always)]
    pub fn rewrite(
        &mut self,
        hash: Hash,
        item: Handle,
        new: &NewItem,
        remark: impl FnOnce(Mark) -> Mark,
    ) -> Option<(ClassId, Mark)> {
        let mut chunk = self.slabs.small(item)?;
        let mark = remark(chunk.mark());
        chunk.rewrite(
            new,
            mark,
            #[inline(always)]
            || self.index.begin_change(hash),
        )?;
        self.common.ranking.note_rewrite(hash, mark);
        Some((chunk.class(), mark))
    }

    /// Writes `new` over the key's item, if that item is in a chunk of the small class `class`.
    /// Returns whether it has done so.
    #[inline(always)]
    pub fn overwrite(
        &mut self,
        (hash, item): (Hash, Handle),
        (class, new): (ClassId, &NewItem),
        mark: Mark,
        now: Now,
    ) -> bool {
        let Some(mut chunk) = (self.slabs.small(item)).filter(|chunk| chunk.class() == class)
        else {
            return false;
        };
        let departure = Departure::of(hash, &chunk, Removal::Replaced);
        departure.announce(&self.common, self.shard, &mut self.events, now);
        self.usage
            .subtract(chunk.classes(), class, Size::of(departure.chunk));
        self.usage.add(chunk.classes(), class, Size::of_new(new));
        self.index.begin_change(hash);
        chunk.write(new, mark);
        self.count_block(new.block);
        true
    }

    /// Appends bytes to a large value without copying the value, and returns whether that could be
    /// done. On success, the item has the new attributes and mark.
    pub fn append(
        &mut self,
        key: Key,
        item: Handle,
        (attributes, added): (&Attributes, &[u8]),
        mark: Mark,
    ) -> bool {
        let (class, chunk) = (self.slabs.class_of(item), self.slabs.chunk(item));
        let (old_size, value_len) = (Size::of(chunk), chunk.value_len() + added.len());
        if !chunk.is_large() || !self.slabs.append_large(item, added) {
            return false;
        }
        self.index.begin_change(key.hash);
        (self.slabs.chunk_mut(item)).write_head(key.bytes, attributes, value_len);
        self.slabs.set_mark(item, mark);
        self.slabs.note_expiry(item.slot(), attributes.expiry);
        self.usage.subtract(self.slabs.classes(), class, old_size);
        (self.usage).add(
            self.slabs.classes(),
            class,
            Size::of(self.slabs.chunk(item)),
        );
        true
    }

    /// Points a stub at another copy of its value.
    pub fn move_stub(&mut self, hash: Hash, item: Handle, to: Location) {
        self.index.begin_change(hash);
        release_stub(&self.common, self.shard, self.slabs.chunk(item));
        self.slabs.chunk_mut(item).set_location(to);
    }

    /// Moves an item or an extent out of a draining page, and updates everything that points to it.
    /// `class` is the occupant's own class, or for a small item any small class above its own. That
    /// class must have room.
    pub fn relocate(&mut self, occupant: Occupant, class: ClassId) {
        let Some(old) = occupant.item else {
            // No version needs to change, because a reader without the lock never follows a chain.
            self.slabs.relocate(occupant, class);
            self.events.of_shard().extents_rescued += 1;
            return;
        };
        let hash = self.hash_of(old);
        self.index.begin_change(hash);
        let (old_class, size) = (self.slabs.class_of(old), Size::of(self.slabs.chunk(old)));
        if class != old_class {
            self.usage.subtract(self.slabs.classes(), old_class, size);
            self.usage.add(self.slabs.classes(), class, size);
        }
        let new = (self.slabs.relocate(occupant, class)).expect("the occupant is an item");
        self.index.replace(hash, old, new);
        (self.slabs).note_expiry(new.slot(), self.slabs.chunk(new).expiry());
        self.events.of_shard().items_rescued += 1;
    }
}

/// Removing items.
impl Items {
    /// Takes an item out of memory.
    #[inline(always)]
    pub fn remove(&mut self, hash: Hash, item: Handle, reason: Removal, now: Now) {
        if !self.remove_small(hash, item, |_| Some(reason), now) {
            self.remove_large(hash, item, reason, now);
        }
    }

    /// Evicts a small item without offering its value to the lower tier, or reclaims the item if it
    /// has expired. Returns false if the chunk is already free, which happens when a search has
    /// picked the same victim twice.
    #[inline(always)]
    pub fn evict_small(&mut self, hash: Hash, item: Handle, now: Now) -> bool {
        let reason = |chunk: Chunk<&[u8]>| match chunk.has_expired(now) {
            _ if chunk.is_free() => None,
            true => Some(Removal::Expired(FoundBy::Request)),
            false => Some(Removal::Evicted),
        };
        self.remove_small(hash, item, reason, now)
    }

    /// Removes the item if it is small and `reason` returns a reason. Returns whether the item has
    /// been removed.
    #[inline(always)]
    fn remove_small(
        &mut self,
        hash: Hash,
        item: Handle,
        reason: impl FnOnce(Chunk<&[u8]>) -> Option<Removal>,
        now: Now,
    ) -> bool {
        let Some(chunk) = self.slabs.small(item) else {
            return false;
        };
        let Some(reason) = reason(chunk.item()) else {
            return false;
        };
        let departure = Departure::of(hash, &chunk, reason);
        let size = Size::of(departure.chunk);
        departure.announce(&self.common, self.shard, &mut self.events, now);
        self.usage.subtract(chunk.classes(), departure.class, size);
        self.index.remove(hash, item, departure.ghost());
        chunk.free();
        true
    }

    #[inline(never)]
    fn remove_large(&mut self, hash: Hash, item: Handle, reason: Removal, now: Now) {
        let departure = Departure {
            hash,
            chunk: self.slabs.chunk(item),
            class: self.slabs.class_of(item),
            mark: self.slabs.mark(item),
            reason,
        };
        departure.announce(&self.common, self.shard, &mut self.events, now);
        (self.usage).subtract(
            self.slabs.classes(),
            departure.class,
            Size::of(departure.chunk),
        );
        self.index.remove(hash, item, departure.ghost());
        self.slabs.free(item);
    }

    /// Takes the key's item out of memory, if the key has one.
    #[inline(never)]
    pub fn remove_key(&mut self, key: Key, reason: Removal, now: Now) {
        if let Some(item) = self.find(key) {
            self.remove(key.hash, item, reason, now);
        }
    }

    /// Removes an item that has expired.
    #[inline(never)]
    pub fn reclaim(&mut self, item: Handle, found_by: FoundBy, now: Now) {
        self.remove(self.hash_of(item), item, Removal::Expired(found_by), now);
    }

    /// Announces the eviction of a stub for which no room could be made. The stub is in neither the
    /// index nor a chunk, so there is nothing to remove.
    #[cold]
    pub fn evict_unplaced(&mut self, stub: &NewStub, class: ClassId, now: Now) {
        let departure = Departure {
            hash: self.common.hasher.hash(stub.chunk().key()),
            chunk: stub.chunk(),
            class,
            mark: stub.mark,
            reason: Removal::Evicted,
        };
        departure.announce(&self.common, self.shard, &mut self.events, now);
    }

    /// Drops every item at once, by handing the pages back to the pool unread.
    pub fn clear(&mut self) {
        self.index.begin_change_of_all();
        self.common.pool.give(self.slabs.clear());
        self.common.pool.give(self.index.clear());
        self.usage = ItemTotals::new(self.common.options.track_sizes);
        self.events.note_flush();
        self.common.dictionaries.note_flush(self.shard);
        self.common
            .tier()
            .inspect(|tier| tier.release_all(self.shard));
    }
}

/// Access to the parts. Callers may change the parts only in ways that leave every item where it
/// is.
impl Items {
    /// Returns the state that all shards share.
    #[inline(always)]
    pub fn common(&self) -> &SharedState {
        &self.common
    }

    /// Returns the number of the shard.
    pub fn shard(&self) -> usize {
        self.shard
    }

    /// Returns the settings that commands can change.
    #[inline(always)]
    pub fn policy(&self) -> &LivePolicy {
        &self.common.policy
    }

    /// Returns the index, which leads from keys to items.
    #[inline(always)]
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// Returns the index, for resizing it, recalling evicted keys and changing versions.
    #[inline(always)]
    pub fn index_mut(&mut self) -> &mut Index {
        &mut self.index
    }

    /// Does one step of a resize of the index. Returns a page of the old table if the step has
    /// emptied that page.
    pub fn resize_index(&mut self) -> Option<Page> {
        self.index.resize_step(&self.slabs, &self.common.hasher)
    }

    /// Returns the slabs, which are the items' memory.
    #[inline(always)]
    pub fn slabs(&self) -> &Slabs {
        &self.slabs
    }

    /// Returns the slabs, for work on pages, pins, uploads and chunks that are not in the index
    /// yet.
    #[inline(always)]
    pub fn slabs_mut(&mut self) -> &mut Slabs {
        &mut self.slabs
    }

    /// Returns the bytes of the items that fit this class best, whichever class they are stored in.
    pub fn fitting_bytes(&self, class: ClassId) -> usize {
        self.usage.fitting_bytes(class)
    }

    /// Returns the counts of events.
    #[inline(always)]
    pub fn events(&mut self) -> &mut Events {
        &mut self.events
    }

    /// Adds the shard's figures to the report.
    pub fn add_to(&self, report: &mut StoreReport, now: Now) {
        for total in &mut report.classes {
            total.pages += self.slabs.pages_of(total.id);
            total.used_chunks += self.slabs.used_chunks(total.id);
            total.items += self.slabs.item_count(total.id) - self.usage.holds(total.id);
        }
        report.index_bytes += self.index.pages() * PAGE_BYTES + STARTER_BYTES;
        report.index_slots += self.index.slots();
        report.index_resizing |= self.index.is_resizing();
        self.usage.add_to(report);
        self.events.add_to(report, &self.common.ranking, now);
    }
}
