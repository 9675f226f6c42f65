//! Takes the lowest-ranked items out of memory: to the lower tier if it wants them, or else for good.
//!
//! A value that goes to the tier leaves a stub, which needs a chunk of its own, and freeing that chunk
//! can send further values to the tier. So stubs wait here, and [`Room`](super::Room) places them all
//! before the shard's lock is released.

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

/// The stub of a shorter value would save next to nothing.
const MIN_SPILLED_BYTES: usize = 32;
/// A long value can be compressed into a chunk this small. The chunks below this size are mostly stubs.
const MIN_SPILLED_COMPRESSED_CHUNK_BYTES: usize = 80;

/// The most memory that is freed beside the first victim. A class may have this much lying idle.
const BATCH_BYTES: u32 = 4 << 10;
/// The most items that are evicted beside the first victim.
const BATCH_ITEMS: usize = 24;

/// Evicts in every class of one shard.
#[derive(Default)]
pub struct Evictor {
    hands: PerClass<Hand>,
    unplaced: VecDeque<NewStub>,
}

/// The shortest plain value that goes to the lower tier. `None` without a tier that works.
#[inline(always)]
pub fn min_spilled_bytes(items: &Items) -> Option<usize> {
    let works = items.common().tier()?.state() != TierState::Failing;
    works.then(|| MIN_SPILLED_BYTES.max(items.policy().min_value_bytes() as usize))
}

/// Whether evicting the item would send its value to the lower tier, and keep its key.
#[inline(always)]
pub fn spills(items: &Items, item: Handle) -> bool {
    min_spilled_bytes(items).is_some_and(|min_bytes| {
        let chunk = items.slabs().chunk(item);
        !chunk.is_stub()
            && chunk.value_len() >= min_bytes
            && chunk.stored_len() >= MIN_SPILLED_BYTES
    })
}

/// The chunk size from which a class may have values that go to the lower tier. `None` without a tier that works.
pub fn min_spilled_chunk_bytes(items: &Items) -> Option<usize> {
    let min_bytes = min_spilled_bytes(items)?;
    Some(match items.common().dictionaries.is_enabled() {
        true => min_bytes.min(MIN_SPILLED_COMPRESSED_CHUNK_BYTES),
        false => min_bytes,
    })
}

/// How many more victims a write should evict with this one. With a lower tier each victim needs a
/// decision of its own, and costs far more than a batch would save.
#[inline(always)]
pub fn companions_of(items: &Items, class: ClassId, victim: Victim) -> usize {
    match items.common().tier().is_none() && class != items.slabs().classes().large() {
        true => (BATCH_BYTES / victim.chunk.bytes) as usize,
        false => 0,
    }
}

impl Evictor {
    /// The hand of one class.
    pub fn hand(&mut self, class: ClassId) -> &mut Hand {
        &mut self.hands[class]
    }

    /// The item of the class that should go next.
    #[inline(always)]
    pub fn victim(&mut self, items: &mut Items, class: ClassId, now: Now) -> Option<Victim> {
        let tick = items.common().ranking.tick(now);
        self.hands[class].victim(items, class, tick)
    }

    /// Evicts the item that [`Self::victim`] has just named, and up to `companions` of the victims after it.
    /// Returns how many items have gone.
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

    /// Evicts any item that is not being sent.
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

    /// Takes an item out, and leaves `stub` to be placed for its key.
    #[inline(never)]
    pub fn replace_with_stub(&mut self, items: &mut Items, item: Handle, stub: NewStub, now: Now) {
        items.remove(items.hash_of(item), item, Removal::Spilled, now);
        self.add_unplaced(stub);
    }

    /// Notes a stub whose key has nothing in the index.
    pub fn add_unplaced(&mut self, stub: NewStub) {
        self.unplaced.push_back(stub);
    }

    /// Whether any stub waits for its chunk.
    #[inline(always)]
    pub fn has_unplaced(&self) -> bool {
        !self.unplaced.is_empty()
    }

    /// The stub that has waited longest.
    pub fn take_unplaced(&mut self) -> Option<NewStub> {
        self.unplaced.pop_front()
    }
}

/// Evicts up to `count` of the hand's next victims, in a class of small items. Returns how many.
///
/// Removing an entry from the index is a cache miss. Evicting several items at once lets those misses
/// overlap, and spares the next few writes the way down to here.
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

/// Gives the item's value to the tier, and returns the stub that is to take its place.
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
