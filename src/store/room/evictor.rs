//! Takes the lowest-ranked items out of memory.
//!
//! If there is a lower tier (flash) and it accepts the item's value, the item *spills*: the value
//! goes to the tier, and a small *stub* with the key stays in memory. Any other item is dropped.
//!
//! A stub needs a chunk of its own, and making room for that chunk can spill further items. So new
//! stubs wait in a queue here, and [`Room`](super::Room) places them all before the shard's lock is
//! released.

use std::collections::VecDeque;

use arrayvec::ArrayVec;

use super::hand::{Hand, MarkRun, Victim};
use crate::clock::Now;
use crate::store::classes::{ClassId, PerClass};
use crate::store::handle::Handle;
use crate::store::item::NewStub;
use crate::store::items::{FoundBy, Items, Removal};
use crate::store::key::Hash;
use crate::store::tier::{Congested, Patience, Stub, TierState};

/// A value never spills if it takes fewer bytes of its chunk than this, because replacing the item
/// with a stub would save next to nothing.
const MIN_SPILLED_BYTES: usize = 32;
/// With compression, values may spill from chunks as small as this, because a long value can
/// compress to so little. The chunks below this size mostly hold stubs.
const MIN_SPILLED_COMPRESSED_CHUNK_BYTES: usize = 80;

/// The most bytes that a batch frees in addition to its first victim. A class may therefore have
/// this much memory lying idle.
const BATCH_BYTES: u32 = 4 << 10;
/// The most items that a batch evicts in addition to its first victim.
const BATCH_ITEMS: usize = 24;

/// Evicts items from any class of one shard.
#[derive(Default)]
pub struct Evictor {
    hands: PerClass<Hand>,
    /// The stubs that are waiting for a chunk. Their keys are not in the index meanwhile.
    unplaced: VecDeque<NewStub>,
}

/// Returns the length of the shortest value that goes to the lower tier, before any compression.
/// Returns `None` if there is no tier or the tier is failing.
#[inline(always)]
pub fn min_spilled_bytes(items: &Items) -> Option<usize> {
    let works = items.common().tier()?.state() != TierState::Failing;
    works.then(|| MIN_SPILLED_BYTES.max(items.policy().min_value_bytes() as usize))
}

/// Returns whether evicting the item would send its value to the lower tier and keep its key.
#[inline(always)]
pub fn spills(items: &Items, item: Handle) -> bool {
    min_spilled_bytes(items).is_some_and(|min_bytes| {
        let chunk = items.slabs().chunk(item);
        !chunk.is_stub()
            && chunk.value_len() >= min_bytes
            && (chunk.stored_len() >= MIN_SPILLED_BYTES || has_roomy_chunk(items, item))
    })
}

/// Returns whether the small item's chunk has room for a value that is worth spilling. A value that
/// has been compressed to a few bytes can lie in such a chunk when pages are short. Its class gives
/// up pages as if every value could spill, so this value must spill too, or its key would be lost.
#[cold]
fn has_roomy_chunk(items: &Items, item: Handle) -> bool {
    let slabs = items.slabs();
    let chunk_bytes = slabs.classes().chunk_bytes(slabs.class_of(item));
    chunk_bytes - slabs.chunk(item).value_at() >= MIN_SPILLED_BYTES
}

/// Returns the chunk size from which a class may hold values that go to the lower tier. Returns
/// `None` if there is no tier or the tier is failing.
pub fn min_spilled_chunk_bytes(items: &Items) -> Option<usize> {
    let min_bytes = min_spilled_bytes(items)?;
    Some(match items.common().dictionaries.is_enabled() {
        true => min_bytes.min(MIN_SPILLED_COMPRESSED_CHUNK_BYTES),
        false => min_bytes,
    })
}

/// Returns how many further victims a write should evict in one batch with `victim`.
///
/// The large class has no batches. Nor does a store with a lower tier, because each victim then
/// needs its own decision on whether to spill, and costs far more than a batch would save.
#[inline(always)]
pub fn companions_of(items: &Items, class: ClassId, victim: Victim) -> usize {
    match items.common().tier().is_none() && class != items.slabs().classes().large() {
        true => (BATCH_BYTES / victim.chunk.bytes) as usize,
        false => 0,
    }
}

impl Evictor {
    /// Returns the hand that searches the class for victims.
    pub fn hand(&mut self, class: ClassId) -> &mut Hand {
        &mut self.hands[class]
    }

    /// Returns the item that the class should evict next, or `None` if the class has no item that
    /// can be evicted.
    #[inline(always)]
    pub fn victim(&mut self, items: &mut Items, class: ClassId, now: Now) -> Option<Victim> {
        let tick = items.common().ranking.tick(now);
        self.hands[class].victim(items, class, tick)
    }

    /// Evicts the item that [`Self::victim`] has just returned, and up to `companions` of the
    /// victims after it. Returns the number of items that have left memory.
    #[inline(never)]
    pub fn evict_victim(
        &mut self,
        items: &mut Items,
        (class, victim): (ClassId, Victim),
        companions: usize,
        patience: Patience,
        now: Now,
    ) -> Result<usize, Congested> {
        self.evict(items, victim.chunk.item, patience, now)?;
        let hand = &mut self.hands[class];
        hand.take(1);
        let evicted = 1 + evict_together(items, hand, class, companions, now);
        hand.look_ahead(items, class, items.common().ranking.tick(now));
        Ok(evicted)
    }

    /// Takes one item out of memory. An expired item is reclaimed, an item that can spill is
    /// replaced with a stub, and any other item is dropped. The item must not be pinned.
    #[inline(always)]
    pub fn evict(
        &mut self,
        items: &mut Items,
        item: Handle,
        patience: Patience,
        now: Now,
    ) -> Result<(), Congested> {
        if items.slabs().header(item).has_expired(now) {
            items.reclaim(item, FoundBy::Request, now);
        } else if spills(items, item)
            && let Some(stub) = spill(items, item, patience, now)?
        {
            self.replace_with_stub(items, item, stub, now);
        } else {
            items.remove(items.hash_of(item), item, Removal::Evicted, now);
        }
        Ok(())
    }

    /// Removes the item, and queues `stub` to take its place.
    #[inline(never)]
    pub fn replace_with_stub(&mut self, items: &mut Items, item: Handle, stub: NewStub, now: Now) {
        items.remove(items.hash_of(item), item, Removal::Spilled, now);
        self.add_unplaced(stub);
    }

    /// Queues a stub to be given a chunk. The stub's key must not be in the index.
    pub fn add_unplaced(&mut self, stub: NewStub) {
        self.unplaced.push_back(stub);
    }

    /// Returns whether any stub is waiting for a chunk.
    #[inline(always)]
    pub fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// Takes the stub that has waited longest off the queue.
    pub fn take_unplaced(&mut self) -> Option<NewStub> {
        self.unplaced.pop_front()
    }
}

/// Evicts up to `count` of the hand's next victims in a class of small items, and returns how many
/// were evicted.
///
/// Removing an entry from the index costs a cache miss. Evicting several items at once lets those
/// misses overlap, and the next few writes then find a free chunk without having to evict.
#[inline(always)]
fn evict_together(
    items: &mut Items,
    hand: &mut Hand,
    class: ClassId,
    count: usize,
    now: Now,
) -> usize {
    let (mut batch, mut spared) = (ArrayVec::<(Hash, Handle), BATCH_ITEMS>::new(), 0);
    while let left @ 1.. = count.min(BATCH_ITEMS) - batch.len()
        && hand.has_ordinary_victim()
        && let Some(MarkRun { first, len }) = hand.take(left as u32)
    {
        for (met, chunk) in items.slabs().revisit(class, first.chunk, len) {
            if let Some(chunk) = chunk {
                let hash = items.common().hasher.hash(chunk.key());
                items.index().prefetch(hash);
                batch.push((hash, met.item));
            } else {
                items.slabs().mend_mark(class, &met);
                spared += 1;
            }
        }
    }
    items.events().of_class(class).moves_within_lru += spared;
    let mut evicted = 0;
    for &(hash, item) in &batch {
        evicted += usize::from(items.evict_small(hash, item, now));
    }
    evicted
}

/// Gives the item's value to the lower tier, and returns the stub that is to replace the item.
/// Returns `None` if the tier declines the value.
#[inline(never)]
fn spill(
    items: &Items,
    item: Handle,
    patience: Patience,
    now: Now,
) -> Result<Option<NewStub>, Congested> {
    let (tier, item) = (
        items.common().tier().expect("the item spills"),
        items.get(item),
    );
    let location =
        item.visit_stored(|value| tier.put(items.shard(), item.key(), value, patience, now))?;
    Ok(location.map(|location| {
        let stub = Stub {
            location,
            value_len: item.stored_len(),
        };
        let stub = (stub, item.block_header());
        NewStub::new(item.key(), &item.attributes(), stub, item.mark())
    }))
}
