//! What a copy needs of a shard: looks that leave no trace, and each item's claim to stay.

use super::Shard;
use crate::clock::Now;
use crate::store::item::{Field, Link, MAX_HITS};
use crate::store::key::Key;
use crate::store::queue::Queue;
use crate::store::value::Item;

/// A walk takes every list in so many slices, to keep the lists in step.
const WALK_SLICES: usize = 256;
/// No sequence gets this far, and one that started higher could overflow.
const MAX_CAS_FLOOR: u64 = 1 << 63;

/// What reads have earned an item.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    pub fetched: bool,
    pub warm: bool,
    pub hits: u8,
}

impl Shard {
    /// The key's item or hold, unless that has expired.
    #[inline]
    pub fn peek(&self, key: Key, now: Now) -> Option<Item<'_>> {
        let live = |&handle: &_| !self.slabs.chunk(handle).expiry().has_passed(now);
        Some(self.slabs.item(self.find(key).filter(live)?))
    }

    #[inline]
    pub fn restore_standing(&mut self, key: Key, standing: Standing) {
        if standing == Standing::default() {
            return;
        }
        let Some(item) = self.find(key) else {
            return;
        };
        let mut chunk = self.slabs.chunk_mut(item);
        chunk.set(Field::FETCHED, standing.fetched.into());
        chunk.set(Field::HITS, u32::from(standing.hits).min(MAX_HITS));
        // A hit that was earned in COLD would count for less in HOT.
        if (standing.warm || standing.hits > 0) && chunk.queue() == Queue::Hot {
            self.change_queue(item, Queue::Warm);
        }
    }

    /// Queue by queue, and from the old end of all the lists of that queue at once.
    pub fn walk_in_eviction_order<E>(
        shards: &[&Self],
        now: Now,
        mut next_slice: impl FnMut(),
        mut visit: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<(), E> {
        for queue in [Queue::Cold, Queue::Hot, Queue::Warm, Queue::Temp] {
            let mut lists = Vec::new();
            for shard in shards {
                let own = shard.classes.iter().map(|class| class.queue(queue));
                lists.extend(own.map(|list| (&shard.slabs, list.len, list.oldest)));
            }
            for slice in 0..WALK_SLICES {
                next_slice();
                for (slabs, len, next) in &mut lists {
                    for _ in *len * slice / WALK_SLICES..*len * (slice + 1) / WALK_SLICES {
                        let handle = next.expect("a list is as long as it says");
                        let chunk = slabs.chunk(handle);
                        *next = chunk.link(Link::NEWER);
                        next.inspect(|&next| slabs.prefetch(next));
                        if !chunk.expiry().has_passed(now) {
                            visit(slabs.item(handle))?;
                        }
                    }
                }
            }
        }
        Ok(())
    }

    pub fn cas_floor(&self) -> u64 {
        self.next_cas
    }

    /// Moves by whole strides, so that the shards' sequences stay apart.
    pub fn raise_cas_floor(&mut self, floor: u64) {
        let behind = floor.min(MAX_CAS_FLOOR).saturating_sub(self.next_cas);
        self.next_cas += behind.next_multiple_of(self.common.shards as u64);
    }
}
