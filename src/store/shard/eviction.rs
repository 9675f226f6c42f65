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

use super::flow::Flow;
use super::list::List;
use crate::clock::{Expiry, Now};
use crate::config::Policy;
use crate::store::classes::{ClassId, PerClass};
use crate::store::handle::Handle;
use crate::store::item::{Field, Link, MAX_HITS};
use crate::store::queue::Queue;
use crate::store::report::Report;
use crate::store::slabs::Slabs;
use crate::store::value::EvictionState;

/// Items that one write may pass over before it evicts one that has been hit.
pub const MAX_SECOND_CHANCES: usize = 1024;
/// The queues in the order in which their items are evicted.
pub const EVICTION_ORDER: [Queue; 4] = [Queue::Cold, Queue::Hot, Queue::Warm, Queue::Temp];
/// One read right after the write is mostly part of the same piece of work, and proves nothing.
const HITS_TO_SKIP_COLD: u32 = 2;
/// Items moved out of an overfull queue for each that enters, so that it shrinks to its share.
const DRAIN_STEPS: usize = 2;

struct TooFewHits;

/// The queues of one shard. It orders items and names victims, and frees nothing itself.
pub struct Eviction {
    policy: Policy,
    queues: PerClass<[List; 4]>,
    moves: PerClass<Moves>,
    flow: Flow,
}

/// Counts of moves between the queues of a class.
#[derive(Default)]
struct Moves {
    to_cold: u64,
    to_warm: u64,
    within_queue: u64,
}

impl Eviction {
    /// With empty queues.
    pub fn new(policy: Policy, flow: Flow) -> Self {
        Self {
            policy,
            queues: PerClass::default(),
            moves: PerClass::default(),
            flow,
        }
    }

    /// The queues reach their new shares as items are written.
    pub fn set_policy(&mut self, policy: Policy) {
        self.policy = policy;
    }

    /// What has entered each class, or stayed in it, of late.
    pub fn flow(&self) -> &Flow {
        &self.flow
    }

    /// For noting uses and admissions. Renewals are noted here.
    #[inline(always)]
    pub fn flow_mut(&mut self) -> &mut Flow {
        &mut self.flow
    }

    /// One queue of a class.
    #[inline(always)]
    pub fn queue(&self, class: ClassId, queue: Queue) -> &List {
        &self.queues[class][queue as usize]
    }

    /// The number of the class's items outside TEMP.
    #[inline]
    pub fn evictable(&self, class: ClassId) -> usize {
        let queues = &self.queues[class][..Queue::Temp as usize];
        queues.iter().map(List::len).sum()
    }

    /// Whether an item with this expiry belongs in TEMP.
    #[inline]
    pub fn is_temporary(&self, expiry: Expiry, now: Now) -> bool {
        self.policy.temporary_ttl.is_some_and(|ttl| {
            (expiry.remaining_seconds(now)).is_some_and(|left| left <= u64::from(ttl))
        })
    }

    /// The queue that an item joins if it is not temporary. A `proven` one skips probation.
    #[inline]
    pub fn entry_queue(&self, proven: bool) -> Queue {
        match (self.policy.segmented, proven) {
            (false, _) => Queue::Cold,
            (true, false) => Queue::Hot,
            (true, true) => Queue::Warm,
        }
    }

    /// Adds a new item to the queue that its header names, and keeps HOT to its share.
    #[inline(always)]
    pub fn insert(
        &mut self,
        slabs: &mut Slabs,
        item: Handle,
        (class, queue): (ClassId, Queue),
        now: Now,
    ) {
        self.queues[class][queue as usize].push(slabs, item);
        self.drain_hot(slabs, class, now);
    }

    /// Takes an item out of its queue.
    #[inline(always)]
    pub fn remove(&mut self, slabs: &mut Slabs, item: Handle, (class, queue): (ClassId, Queue)) {
        self.queues[class][queue as usize].unlink(slabs, item);
    }

    /// Gives an item's place in its queue to the `copy` that has been made of it.
    pub fn follow(&mut self, slabs: &mut Slabs, copy: Handle) {
        let (class, queue) = (slabs.class_of(copy), slabs.chunk(copy).queue());
        self.queues[class][queue as usize].follow(slabs, copy);
    }

    /// Takes an item out of TEMP if its new expiry is too far off for that.
    pub fn note_expiry(&mut self, slabs: &mut Slabs, item: Handle, expiry: Expiry, now: Now) {
        if slabs.chunk(item).queue() == Queue::Temp && !self.is_temporary(expiry, now) {
            self.requeue(slabs, item, self.entry_queue(false));
        }
    }

    /// Gives a new item the state that it had in another store.
    pub fn restore(&mut self, slabs: &mut Slabs, item: Handle, state: EvictionState) {
        let mut chunk = slabs.chunk_mut(item);
        chunk.set(Field::FETCHED, state.fetched.into());
        chunk.set(Field::HITS, u32::from(state.hits).min(MAX_HITS));
        // A hit that was earned in COLD would count for less in HOT.
        if (state.warm || state.hits > 0) && chunk.queue() == Queue::Hot {
            self.change_queue(slabs, item, Queue::Warm);
        }
    }

    /// Turns the class's queues until they reach an item that has expired or has not been hit. Each
    /// item that it looks at uses up one of the `chances`.
    #[inline(always)]
    pub fn next_victim(
        &mut self,
        slabs: &mut Slabs,
        class: ClassId,
        chances: &mut usize,
        now: Now,
    ) -> Option<Handle> {
        while *chances > 0 {
            *chances -= 1;
            self.drain(slabs, class, Queue::Warm, now);
            let item = self.oldest_evictable(class)?;
            let chunk = slabs.header(item);
            if chunk.has_expired(now) {
                return Some(item);
            } else if chunk.queue() != Queue::Cold {
                self.renew_or_demote(slabs, item);
            } else if self.try_renew(slabs, item).is_ok() {
                continue;
            } else if slabs.is_pinned(item) {
                // Evicting it would free nothing until its readers are done.
                self.requeue(slabs, item, self.entry_queue(true));
            } else {
                return Some(item);
            }
        }
        None
    }

    /// The victim when the chances have run out. In a long run of items that have been hit, it looks
    /// at the other end of COLD before it gives up one of those.
    pub fn fallback_victim(&self, slabs: &Slabs, class: ClassId) -> Option<Handle> {
        let unread = |&item: &Handle| !slabs.chunk(item).is(Field::HITS);
        let newest_cold = self.queue(class, Queue::Cold).newest().filter(unread);
        newest_cold.or_else(|| self.oldest_evictable(class))
    }

    /// Removing the oldest item writes to the one after it.
    #[inline(always)]
    pub fn prefetch_second_oldest(&self, slabs: &Slabs, class: ClassId, queue: Queue) {
        let oldest = self.queue(class, queue).oldest();
        if let Some(second) = oldest.and_then(|item| slabs.header(item).link(Link::NEWER)) {
            slabs.prefetch(second);
        }
    }

    /// Empties the queues, for a flush.
    pub fn clear(&mut self) {
        self.queues = PerClass::default();
        self.flow.clear();
    }

    /// Sets the counts of moves to zero.
    pub fn reset_counters(&mut self) {
        self.moves = PerClass::default();
    }

    /// Adds the queues' lengths, ages and moves to those of the other shards.
    pub fn add_to(&self, report: &mut Report, slabs: &Slabs, now: Now) {
        for total in &mut report.classes {
            for (number, list) in self.queues[total.id].iter().enumerate() {
                let idle = (list.oldest()).map_or(0, |item| slabs.chunk(item).idle_seconds(now));
                total.items[number] += list.len();
                total.idle_seconds[number] = total.idle_seconds[number].max(idle);
            }
            let moves = &self.moves[total.id];
            total.events.moves_to_cold += moves.to_cold;
            total.events.moves_to_warm += moves.to_warm;
            total.events.moves_within_lru += moves.within_queue;
        }
    }

    /// The item of the class that is nearest to eviction.
    pub fn oldest_evictable(&self, class: ClassId) -> Option<Handle> {
        let queues = [Queue::Cold, Queue::Hot, Queue::Warm];
        (queues.into_iter()).find_map(|queue| self.queue(class, queue).oldest())
    }

    /// Puts the item at the new end of `to`, and returns the queue that it was in.
    #[inline(always)]
    fn change_queue(&mut self, slabs: &mut Slabs, item: Handle, to: Queue) -> Queue {
        let queues = &mut self.queues[slabs.class_of(item)];
        let mut chunk = slabs.header_mut(item);
        let from = chunk.queue();
        chunk.set_queue(to);
        queues[from as usize].unlink(slabs, item);
        queues[to as usize].push(slabs, item);
        from
    }

    #[inline]
    fn requeue(&mut self, slabs: &mut Slabs, item: Handle, to: Queue) {
        let (class, from) = (slabs.class_of(item), self.change_queue(slabs, item, to));
        self.prefetch_second_oldest(slabs, class, from);
        let moves = &mut self.moves[class];
        match to {
            _ if to == from => moves.within_queue += 1,
            Queue::Warm => moves.to_warm += 1,
            Queue::Cold => moves.to_cold += 1,
            Queue::Hot | Queue::Temp => {}
        }
    }

    /// Trades the item's hits for another round, if it has enough. Only WARM lets it keep the rest.
    #[inline(always)]
    fn try_renew(&mut self, slabs: &mut Slabs, item: Handle) -> Result<(), TooFewHits> {
        let mut chunk = slabs.header_mut(item);
        let (queue, hits) = (chunk.queue(), chunk.field(Field::HITS));
        if hits == 0 {
            return Err(TooFewHits);
        }
        chunk.set(Field::HITS, if queue == Queue::Warm { hits - 1 } else { 0 });
        if queue == Queue::Hot && hits < HITS_TO_SKIP_COLD {
            return Err(TooFewHits);
        }
        let bytes = slabs.chunk(item).item_bytes();
        self.flow.note_renewal(slabs.class_of(item), bytes);
        self.requeue(slabs, item, self.entry_queue(true));
        Ok(())
    }

    #[inline(always)]
    fn renew_or_demote(&mut self, slabs: &mut Slabs, item: Handle) {
        if self.try_renew(slabs, item).is_err() {
            self.requeue(slabs, item, Queue::Cold);
        }
    }

    /// The oldest item of HOT or WARM, if the queue is over its share or the item has idled too long.
    #[inline(always)]
    fn overdue(&self, slabs: &Slabs, class: ClassId, queue: Queue, now: Now) -> Option<Handle> {
        let (policy, list) = (&self.policy, self.queue(class, queue));
        let oldest = list.oldest()?;
        let (percent, factor) = if !policy.segmented {
            (0, 0.0)
        } else if queue == Queue::Hot {
            (policy.hot_percent, policy.hot_max_factor)
        } else {
            (policy.warm_percent, policy.warm_max_factor)
        };
        if list.len() * 100 > self.evictable(class) * percent as usize {
            return Some(oldest);
        }
        let cold = self.queue(class, Queue::Cold).oldest()?;
        let idle = idle_seconds(slabs, oldest, now);
        (idle > factor && idle > factor * (idle_seconds(slabs, cold, now) + 1.0)).then_some(oldest)
    }

    #[inline(always)]
    fn drain(&mut self, slabs: &mut Slabs, class: ClassId, queue: Queue, now: Now) {
        for _ in 0..DRAIN_STEPS {
            let Some(item) = self.overdue(slabs, class, queue, now) else {
                return;
            };
            self.renew_or_demote(slabs, item);
        }
    }

    #[inline]
    fn drain_hot(&mut self, slabs: &mut Slabs, class: ClassId, now: Now) {
        self.drain(slabs, class, Queue::Hot, now);
    }
}

#[inline(always)]
fn idle_seconds(slabs: &Slabs, item: Handle, now: Now) -> f64 {
    f64::from(slabs.header(item).idle_seconds(now) as u32)
}
