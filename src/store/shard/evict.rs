//! Which item of a class goes next: S3-FIFO, under memcached's names for the queues.
//!
//! ```text
//! new ──► HOT ──► COLD ──► evicted, and remembered in the index
//!          │      │  ▲                      │
//!    2 hits▼   hit▼  │idle                  │ stored again
//!          WARM ◄────┴──────────────────────┘
//! ```
//!
//! HOT and COLD are probation: an item that is not read there never reaches WARM, so a scan cannot
//! push out what has proven itself. Promotion is lazy. A hit only marks the item, and the mark is
//! read when the item reaches the old end of its queue.

use super::Shard;
use crate::clock::{Expiry, Now};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Field, Link};
use crate::store::queue::Queue;

/// Items that one write may pass over before it evicts one that has been hit.
pub(super) const MAX_SECOND_CHANCES: usize = 1024;
/// One read right after the write is mostly part of the same piece of work, and proves nothing.
const HITS_TO_SKIP_COLD: u32 = 2;
/// Items moved out of an overfull queue for each that enters, so that it shrinks to its share.
const DRAIN_STEPS: usize = 2;

impl Shard {
    #[inline]
    pub(super) fn is_temporary(&self, expiry: Expiry, now: Now) -> bool {
        self.policy.temporary_ttl.is_some_and(|ttl| {
            (expiry.remaining_seconds(now)).is_some_and(|left| left <= u64::from(ttl))
        })
    }

    #[inline]
    pub(super) fn entry_queue(&self, proven: bool) -> Queue {
        match (self.policy.segmented, proven) {
            (false, _) => Queue::Cold,
            (true, false) => Queue::Hot,
            (true, true) => Queue::Warm,
        }
    }

    /// Puts the item at the new end of `to`, and returns the queue that it was in.
    #[inline(always)]
    pub(super) fn change_queue(&mut self, item: Handle, to: Queue) -> Queue {
        let queues = &mut self.classes[self.slabs.class_of(item).index()].queues;
        let mut chunk = self.slabs.chunk_mut(item);
        let from = chunk.queue();
        chunk.set_queue(to);
        queues[from as usize].unlink(&mut self.slabs, item);
        queues[to as usize].push(&mut self.slabs, item);
        from
    }

    #[inline]
    pub(super) fn requeue(&mut self, item: Handle, to: Queue) {
        let (class, from) = (self.slabs.class_of(item), self.change_queue(item, to));
        self.prefetch_second_oldest(class, from);
        let events = &mut self.classes[class.index()].events;
        match to {
            _ if to == from => events.moves_within_lru += 1,
            Queue::Warm => events.moves_to_warm += 1,
            Queue::Cold => events.moves_to_cold += 1,
            Queue::Hot | Queue::Temp => {}
        }
    }

    /// Removing the oldest item writes to the one after it.
    #[inline(always)]
    fn prefetch_second_oldest(&self, class: ClassId, queue: Queue) {
        let oldest = self.oldest(class, queue);
        if let Some(second) = oldest.and_then(|item| self.slabs.chunk(item).link(Link::NEWER)) {
            self.slabs.prefetch(second);
        }
    }

    #[inline]
    pub(super) fn oldest(&self, class: ClassId, queue: Queue) -> Option<Handle> {
        self.classes[class.index()].queue(queue).oldest
    }

    /// Trades the item's hits for another round, if it has enough. Only WARM lets it keep the rest.
    #[inline(always)]
    fn renew(&mut self, item: Handle) -> bool {
        let mut chunk = self.slabs.chunk_mut(item);
        let (queue, hits) = (chunk.queue(), chunk.field(Field::HITS));
        let kept = if queue == Queue::Warm {
            hits.saturating_sub(1)
        } else {
            0
        };
        if hits == 0 {
            return false;
        }
        chunk.set(Field::HITS, kept);
        if queue == Queue::Hot && hits < HITS_TO_SKIP_COLD {
            return false;
        }
        let bytes = chunk.item_bytes();
        self.note_renewal(self.slabs.class_of(item), bytes);
        self.requeue(item, self.entry_queue(true));
        true
    }

    /// The oldest item of HOT or WARM, if the queue is over its share or the item has idled too long.
    #[inline(always)]
    fn overdue(&self, class: ClassId, queue: Queue, now: Now) -> Option<Handle> {
        let (policy, state) = (&self.policy, &self.classes[class.index()]);
        let oldest = state.queue(queue).oldest?;
        let (percent, factor) = match queue {
            _ if !policy.segmented => (0, 0.0),
            Queue::Hot => (policy.hot_percent, policy.hot_max_factor),
            _ => (policy.warm_percent, policy.warm_max_factor),
        };
        let idle = |item| self.slabs.chunk(item).idle_seconds(now) as u32 as f64;
        let overfull = state.queue(queue).len * 100 > state.evictable() * percent as usize;
        let too_old = |cold| {
            let idle_oldest = idle(oldest);
            idle_oldest > factor && idle_oldest > factor * (idle(cold) + 1.0)
        };
        (overfull || state.queue(Queue::Cold).oldest.is_some_and(too_old)).then_some(oldest)
    }

    /// Renews the item if it has been hit, and otherwise sends it to COLD.
    #[inline(always)]
    fn judge(&mut self, item: Handle) {
        if !self.renew(item) {
            self.requeue(item, Queue::Cold);
        }
    }

    #[inline(always)]
    fn drain(&mut self, class: ClassId, queue: Queue, now: Now) {
        for _ in 0..DRAIN_STEPS {
            let Some(item) = self.overdue(class, queue, now) else {
                return;
            };
            self.judge(item);
        }
    }

    #[inline]
    pub(super) fn drain_hot(&mut self, class: ClassId, now: Now) {
        self.drain(class, Queue::Hot, now);
    }

    fn oldest_evictable(&self, class: ClassId) -> Option<Handle> {
        let queues = [Queue::Cold, Queue::Hot, Queue::Warm];
        queues
            .into_iter()
            .find_map(|queue| self.oldest(class, queue))
    }

    /// Turns the class's queues until an item has no claim to stay. Each item that it looks at uses
    /// up one of the `chances`.
    #[inline]
    pub(super) fn next_victim(
        &mut self,
        class: ClassId,
        chances: &mut usize,
        now: Now,
    ) -> Option<Handle> {
        while *chances > 0 {
            *chances -= 1;
            self.drain(class, Queue::Warm, now);
            let item = self.oldest_evictable(class)?;
            let chunk = self.slabs.chunk(item);
            if chunk.expiry().has_passed(now) {
                return Some(item);
            } else if chunk.queue() != Queue::Cold {
                self.judge(item);
            } else if self.renew(item) {
                continue;
            } else if self.slabs.is_pinned(item) {
                // Evicting it would free nothing until its readers are done.
                self.requeue(item, self.entry_queue(true));
            } else {
                return Some(item);
            }
        }
        None
    }

    /// Evicts one item of the class from outside TEMP. False if there is none.
    #[inline]
    pub(super) fn evict_one(&mut self, class: ClassId, chances: &mut usize, now: Now) -> bool {
        let victim = self.next_victim(class, chances, now);
        // In a long run of items that have been hit, look at the other end of COLD before giving up one.
        let unread = |&item: &Handle| !self.slabs.chunk(item).is(Field::HITS);
        let newest_cold = || {
            self.classes[class.index()]
                .queue(Queue::Cold)
                .newest
                .filter(unread)
        };
        let Some(victim) = victim
            .or_else(newest_cold)
            .or_else(|| self.oldest_evictable(class))
            .filter(|&victim| self.may_evict(victim))
        else {
            return false;
        };
        self.evict(victim, now);
        // Start on the cache misses of the next eviction.
        if let Some(next) = self.oldest(class, Queue::Cold) {
            self.index.prefetch(self.hash_of(next));
            self.prefetch_second_oldest(class, Queue::Cold);
        }
        true
    }

    /// Evicts one item of the class, from TEMP if there is no other.
    pub(super) fn evict_any(&mut self, class: ClassId, chances: &mut usize, now: Now) -> bool {
        if self.evict_one(class, chances, now) {
            return true;
        }
        let temporary = (self.oldest(class, Queue::Temp)).filter(|&item| self.may_evict(item));
        temporary.map(|item| self.evict(item, now)).is_some()
    }

    /// A pinned item goes only to use up the share of transfers, past which its readers are closed.
    #[inline(always)]
    fn may_evict(&self, item: Handle) -> bool {
        !self.slabs.is_pinned(item) || self.common.transfers.excess_bytes(0) == 0
    }

    #[inline(always)]
    fn evict(&mut self, item: Handle, now: Now) {
        let chunk = self.slabs.chunk(item);
        if chunk.expiry().has_passed(now) {
            self.reclaim(item).reclaimed += 1;
            return;
        }
        let state = &mut self.classes[self.slabs.class_of(item).index()];
        state.evicted_idle_seconds = chunk.idle_seconds(now);
        state.events.evicted += 1;
        state.events.evicted_nonzero += u64::from(chunk.expiry() != Expiry::NEVER);
        state.events.evicted_unfetched += u64::from(!chunk.is(Field::FETCHED));
        state.events.evicted_active += u64::from(chunk.is(Field::HITS));
        let hash = self.hash_of(item);
        self.remove(hash, item);
        self.index.remember_eviction(hash);
    }
}
