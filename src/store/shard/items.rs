//! The items of one shard: where they enter memory, and the one place where they leave it.
//!
//! An item is always in exactly one slot of the index and one queue of its page's class, and is
//! counted in the usage. [`Items`] keeps those in step, and begins a change of the key's version
//! before it alters anything that a reader without the lock could see (rule 1 in `racy`).

use std::sync::Arc;

use super::counters::Counters;
use super::eviction::Eviction;
use super::flow::Flow;
use super::outcomes::{FoundBy, Lookup, Removal};
use super::spill::Spill;
use super::usage::{Size, Usage};
use crate::clock::{Expiry, Now};
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::common::Common;
use crate::store::evictions::Evicted;
use crate::store::handle::Handle;
use crate::store::index::Index;
use crate::store::item::{Field, NewItem, NewStub};
use crate::store::key::{Hash, Key};
use crate::store::queue::Queue;
use crate::store::racy::Directory;
use crate::store::slabs::{Occupant, Slabs};
use crate::store::tier::Location;
use crate::store::value::{EvictionState, Item};

/// A shard's index, slabs and queues, and the figures that follow its items.
pub struct Items {
    common: Arc<Common>,
    index: Index,
    slabs: Slabs,
    eviction: Eviction,
    usage: Usage,
    counters: Counters,
    spill: Option<Box<Spill>>,
}

/// Finding and changing items.
impl Items {
    /// Holds no item. `starter` is the memory of the smallest index.
    pub(super) fn new(common: Arc<Common>, starter: Page, directory: &Arc<Directory>) -> Self {
        let flow = Flow::new(Arc::clone(&common), Arc::clone(directory));
        Self {
            index: Index::new(starter, Arc::clone(directory)),
            slabs: Slabs::new(common.classes.clone(), Arc::clone(directory)),
            eviction: Eviction::new(common.options.policy, flow),
            usage: Usage::new(common.options.track_sizes),
            counters: Counters::default(),
            spill: None,
            common,
        }
    }

    /// The key's item or hold, even if that has expired.
    #[inline]
    pub fn find(&self, key: Key) -> Option<Handle> {
        (self.index).find(key.hash, |handle| {
            self.slabs.chunk(handle).key() == key.bytes
        })
    }

    /// A view of an item that has been found.
    #[inline]
    pub fn get(&self, item: Handle) -> Item<'_> {
        Item::new(&self.slabs, item)
    }

    /// The key's item or hold, unless that has expired. It leaves no trace.
    #[inline]
    pub fn peek(&self, key: Key, now: Now) -> Option<Item<'_>> {
        let live = |&handle: &_| !self.slabs.chunk(handle).has_expired(now);
        Some(self.get(self.find(key).filter(live)?))
    }

    /// Says what the key has, and removes that if it has expired.
    #[inline(always)]
    pub fn lookup(&mut self, key: Key, now: Now) -> Lookup {
        self.classify(self.find(key), now)
    }

    /// The same for what a search has already found.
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

    /// Notes a read. No queue changes until eviction next looks at the item.
    #[inline(always)]
    pub fn mark_hit(&mut self, item: Handle, now: Now) {
        let class = self.slabs.class_of(item);
        self.slabs.header_mut(item).mark_hit(now);
        self.eviction.flow_mut().note_use(class);
    }

    /// Records whether a client holds the lease on the item.
    pub fn set_leased(&mut self, hash: Hash, item: Handle, leased: bool) {
        self.index.begin_change(hash);
        (self.slabs.chunk_mut(item)).set(Field::LEASED, leased.into());
    }

    /// Gives the item a new expiry.
    pub fn set_expiry(&mut self, hash: Hash, item: Handle, expiry: Expiry, now: Now) {
        self.index.begin_change(hash);
        self.slabs.chunk_mut(item).set_expiry(expiry, now);
        self.slabs.note_expiry(item.slot(), expiry);
        (self.eviction).note_expiry(&mut self.slabs, item, expiry, now);
    }

    /// Gives the key's item the state that it had in another store.
    #[inline]
    pub fn restore_eviction_state(&mut self, key: Key, state: EvictionState) {
        if state != EvictionState::default()
            && let Some(item) = self.find(key)
        {
            self.eviction.restore(&mut self.slabs, item, state);
        }
    }

    /// Enters an item that has been written in the index, its queue and the usage.
    #[inline(always)]
    pub(super) fn link(
        &mut self,
        hash: Hash,
        item: Handle,
        (class, queue): (ClassId, Queue),
        (size, expiry): (Size, Expiry),
        now: Now,
    ) {
        self.index.insert(hash, item);
        self.usage.add(self.slabs.classes(), class, size);
        self.slabs.note_expiry(item.slot(), expiry);
        (self.eviction).insert(&mut self.slabs, item, (class, queue), now);
    }

    /// Writes `new` over a small item of the same key and class.
    #[inline(always)]
    pub(super) fn overwrite(
        &mut self,
        hash: Hash,
        item: Handle,
        class: ClassId,
        new: &NewItem,
        now: Now,
    ) {
        self.on_removal(item, Removal::Replaced, now);
        self.index.begin_change(hash);
        let mut chunk = self.slabs.chunk_mut(item);
        let old_size = Size::of(chunk.as_shared());
        // It keeps its place in the queue, and a hit keeps a fresh value from being the next to go.
        let rank = (chunk.queue(), chunk.field(Field::HITS).max(1));
        chunk.write_small(new, rank, now);
        let (bytes, hold) = (new.item_bytes(), new.attributes.hold);
        if old_size != (Size { bytes, hold }) {
            self.usage.subtract(self.slabs.classes(), class, old_size);
            (self.usage).add(self.slabs.classes(), class, Size { bytes, hold });
        }
        self.slabs.note_expiry(item.slot(), new.attributes.expiry);
    }

    /// Points a stub at another copy of its value.
    pub fn move_stub(&mut self, hash: Hash, item: Handle, to: Location) {
        self.index.begin_change(hash);
        self.spill()
            .expect("there is a tier")
            .release(self.slabs.chunk(item));
        self.slabs.chunk_mut(item).set_location(to);
    }

    /// Copies an item or extent out of a draining page, and mends everything that points to it.
    pub(super) fn relocate(&mut self, occupant: Occupant) {
        let Some(old) = occupant.item else {
            // No reader without the lock follows a chain, so this concerns no version.
            self.slabs.relocate(occupant);
            self.counters.of_shard().blocks_rescued += 1;
            return;
        };
        let hash = self.hash_of(old);
        self.index.begin_change(hash);
        let new = self.slabs.relocate(occupant).expect("it is an item");
        self.index.replace(hash, old, Some(new));
        self.eviction.follow(&mut self.slabs, new);
        (self.slabs).note_expiry(new.slot(), self.slabs.chunk(new).expiry());
        self.counters.of_shard().items_rescued += 1;
    }

    #[inline(always)]
    fn hash_of(&self, item: Handle) -> Hash {
        self.common.hasher.hash(self.slabs.chunk(item).key())
    }
}

/// Removing items.
impl Items {
    /// Takes an item out of memory.
    #[inline(always)]
    pub fn remove(&mut self, hash: Hash, item: Handle, reason: Removal, now: Now) {
        if reason == Removal::Evicted && self.common.evictions.is_enabled() {
            self.log_eviction(item, now);
        }
        self.on_removal(item, reason, now);
        self.unlink(hash, item);
    }

    #[cold]
    fn log_eviction(&self, item: Handle, now: Now) {
        let item = self.get(item);
        self.common.evictions.add(Evicted {
            key: item.key().to_vec(),
            fetched: item.fetched(),
            ttl_seconds: item.attributes().expiry.remaining_seconds(now),
            idle_seconds: item.idle_seconds(now),
            class: item.class(),
            value_len: item.value_len(),
        });
    }

    /// Every item passes here as it leaves memory, while it is still whole. Only a flush, which
    /// reads no item, goes around it.
    #[inline(always)]
    fn on_removal(&mut self, item: Handle, reason: Removal, now: Now) {
        if let Some(spill) = &self.spill
            && reason != Removal::Spilled
            && self.slabs.header(item).is_stub()
        {
            spill.release(self.slabs.chunk(item));
        }
        if matches!(reason, Removal::Evicted | Removal::Lost) && self.common.prefix_flushes.any() {
            (self.common.prefix_flushes).note_loss(self.slabs.chunk(item).key(), now);
        }
        let describe = || (self.slabs.class_of(item), self.slabs.chunk(item));
        match reason {
            Removal::Evicted => {
                let (class, chunk) = describe();
                self.counters.count_eviction(class, chunk, now);
            }
            Removal::Expired(found_by) => {
                let (class, chunk) = describe();
                let events = self.counters.count_expiry(class, chunk);
                match found_by {
                    FoundBy::Request => events.reclaimed += 1,
                    FoundBy::Crawler => events.crawler_reclaimed += 1,
                }
            }
            Removal::Replaced | Removal::Deleted | Removal::Spilled | Removal::Lost => {}
        }
    }

    #[inline(always)]
    fn unlink(&mut self, hash: Hash, item: Handle) {
        self.index.replace(hash, item, None);
        let (class, chunk) = (self.slabs.class_of(item), self.slabs.chunk(item));
        let (size, queue) = (Size::of(chunk), chunk.queue());
        self.eviction.remove(&mut self.slabs, item, (class, queue));
        self.usage.subtract(self.slabs.classes(), class, size);
        self.common.transfers.add(self.slabs.free(item));
    }

    /// Removes an item that has expired.
    pub(super) fn reclaim(&mut self, item: Handle, found_by: FoundBy, now: Now) {
        self.remove(self.hash_of(item), item, Removal::Expired(found_by), now);
    }

    /// The item of the class that should go next, if one turns up within so many `chances`.
    #[inline(always)]
    pub(super) fn next_victim(
        &mut self,
        class: ClassId,
        chances: &mut usize,
        now: Now,
    ) -> Option<Handle> {
        (self.eviction).next_victim(&mut self.slabs, class, chances, now)
    }

    /// Evicts one item of the class from outside TEMP.
    #[inline]
    pub(super) fn evict_one(
        &mut self,
        class: ClassId,
        chances: &mut usize,
        now: Now,
    ) -> Result<(), NoVictim> {
        let victim = (self.next_victim(class, chances, now))
            .or_else(|| self.eviction.fallback_victim(&self.slabs, class));
        self.evict(victim.ok_or(NoVictim)?, now)?;
        // Start on the cache misses of the next eviction.
        if let Some(next) = self.eviction.queue(class, Queue::Cold).oldest() {
            self.index.prefetch(self.hash_of(next));
            (self.eviction).prefetch_second_oldest(&self.slabs, class, Queue::Cold);
        }
        Ok(())
    }

    /// Evicts one item of the class, from TEMP if there is no other.
    pub(super) fn evict_any(
        &mut self,
        class: ClassId,
        chances: &mut usize,
        now: Now,
    ) -> Result<(), NoVictim> {
        self.evict_one(class, chances, now).or_else(|_| {
            let temporary = self.eviction.queue(class, Queue::Temp).oldest();
            self.evict(temporary.ok_or(NoVictim)?, now)
        })
    }

    #[inline(always)]
    fn evict(&mut self, item: Handle, now: Now) -> Result<(), NoVictim> {
        // A pinned item goes only to use up the share of transfers, past which its readers are closed.
        if self.slabs.is_pinned(item) && self.common.transfers.excess_bytes(0) > 0 {
            return Err(NoVictim);
        }
        if self.slabs.chunk(item).has_expired(now) {
            self.reclaim(item, FoundBy::Request, now);
        } else if let Some(stub) = self.spill().and_then(|it| it.put(self.get(item), now)) {
            self.replace_with_stub(item, stub, now);
        } else {
            let hash = self.hash_of(item);
            self.remove(hash, item, Removal::Evicted, now);
            self.index.remember_eviction(hash);
        }
        Ok(())
    }

    /// Takes an item out, and leaves `stub` to be placed for its key.
    #[inline(never)]
    pub(super) fn replace_with_stub(&mut self, item: Handle, stub: NewStub, now: Now) {
        self.remove(self.hash_of(item), item, Removal::Spilled, now);
        self.spill_mut()
            .expect("there is a tier")
            .add_unplaced(stub);
    }

    /// Evicts a stub that has found no chunk in its class.
    #[cold]
    pub(super) fn evict_unplaced(&mut self, stub: &NewStub, class: ClassId, now: Now) {
        let stub = stub.chunk();
        self.counters.count_eviction(class, stub, now);
        self.spill().expect("there is a tier").release(stub);
        if self.common.prefix_flushes.any() {
            self.common.prefix_flushes.note_loss(stub.key(), now);
        }
    }

    /// Drops every item at once, by handing the pages back to the pool unread.
    pub(super) fn clear(&mut self) {
        self.index.begin_change_of_all();
        let (pages, orphaned_bytes) = self.slabs.clear();
        self.common.transfers.add(orphaned_bytes);
        self.common.pool.give(pages);
        self.common.pool.give(self.index.clear());
        self.eviction.clear();
        self.usage = Usage::new(self.common.options.track_sizes);
        self.counters.note_flush();
        self.spill.iter().for_each(|spill| spill.release_all());
    }
}

/// The class has no item that may be evicted.
#[derive(Clone, Copy, Debug)]
pub struct NoVictim;

/// The parts. The rest of the shard changes them only in ways that leave every item where it is.
impl Items {
    /// What all shards share.
    #[inline(always)]
    pub fn common(&self) -> &Common {
        &self.common
    }

    /// From keys to items.
    #[inline(always)]
    pub fn index(&self) -> &Index {
        &self.index
    }

    /// For resizes, ghosts and versions.
    #[inline(always)]
    pub(super) fn index_mut(&mut self) -> &mut Index {
        &mut self.index
    }

    /// One step of a resize of the index. Returns a page when one falls free.
    pub(super) fn resize_index(&mut self) -> Option<Page> {
        self.index.resize_step(&self.slabs, &self.common.hasher)
    }

    /// The items' memory.
    #[inline(always)]
    pub fn slabs(&self) -> &Slabs {
        &self.slabs
    }

    /// For pages, pins, uploads and chunks that are not linked yet.
    #[inline(always)]
    pub(super) fn slabs_mut(&mut self) -> &mut Slabs {
        &mut self.slabs
    }

    /// The queues.
    #[inline(always)]
    pub fn eviction(&self) -> &Eviction {
        &self.eviction
    }

    /// For the policy and the flow.
    #[inline(always)]
    pub(super) fn eviction_mut(&mut self) -> &mut Eviction {
        &mut self.eviction
    }

    /// The way to the lower tier, if there is one.
    #[inline(always)]
    pub(super) fn spill(&self) -> Option<&Spill> {
        self.spill.as_deref()
    }

    /// The same, for its policy and its unplaced stubs.
    pub(super) fn spill_mut(&mut self) -> Option<&mut Spill> {
        self.spill.as_deref_mut()
    }

    /// From now on, values go to the tier in place of being evicted.
    pub(super) fn attach(&mut self, spill: Spill) {
        self.spill = Some(Box::new(spill));
    }

    /// The bytes in each class.
    pub(super) fn usage(&self) -> &Usage {
        &self.usage
    }

    /// The counts of events.
    #[inline(always)]
    pub fn counters(&mut self) -> &mut Counters {
        &mut self.counters
    }
}
