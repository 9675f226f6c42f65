//! Reports what happens to a sample of keys, for the estimates of `stats::analysis`.
//!
//! As in the sample that eviction learns from, the low half of a key's hash decides whether the key is
//! sampled, so most requests pay for one comparison. An event of a sampled key goes to a queue of the
//! calling loop, which another thread empties. A full queue drops the event, so no request waits for that thread.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::thread::Thread;
use std::time::Instant;

use arrayvec::ArrayVec;

use super::key::Hash;
use super::racy::zeroed;
use super::rank::{Mark, SIZE_GROUPS};
use crate::clock::{Expiry, Now};
use crate::sync::{PerLoop, lock};

/// The events that the queues of all loops hold together, and the least that one queue holds.
const QUEUED_EVENTS: usize = 16 << 10;
const MIN_QUEUE_EVENTS: usize = 2 << 10;
/// The reader is woken when a queue reaches this part of its capacity.
const WAKE_DIVISOR: usize = 8;
/// The words of the filter that knows which keys were sampled for their size.
const FILTER_WORDS: usize = 8 << 10;
/// A queue leaves out repeated hits on so many keys, so that one hot key cannot fill the queue.
const RECENT_KEYS: usize = 16;
/// Only a cache of larger items is so small that it could lose a key between such hits.
const MAX_RECENT_BYTES: u32 = 64 << 10;

/// As much of the start of a key as an event carries.
pub type KeyHead = ArrayVec<u8, 48>;

/// What an event says about an item.
#[derive(Clone, Copy, Debug)]
pub struct SampledItem {
    pub mark: Mark,
    /// The memory that the item takes up while its value is in memory.
    pub bytes: u32,
    pub key_len: u8,
    pub expiry: Expiry,
}

/// What has happened to a key.
#[derive(Clone, Debug)]
pub enum Happening {
    Hit(SampledItem),
    Missed,
    Stored(SampledItem),
    Touched(Expiry),
    Deleted,
    /// A client has tried to delete the key, which had no item.
    DeletedInVain,
    Expired,
    /// With the number of evictions that this one stands for.
    Evicted(KeyHead, f32),
    FlushedByPrefix,
    /// Every item has gone. For this and the next, the event's hash means nothing.
    Flushed,
    /// A read that was picked at random among all requests, whatever its key, and stands for so many `reads`.
    Picked {
        key: KeyHead,
        is_hit: bool,
        reads: u32,
    },
}

/// One entry of a queue.
#[derive(Clone, Debug)]
pub struct KeyEvent {
    pub hash: Hash,
    pub what: Happening,
    pub uptime_ms: u64,
    /// Orders the events of different loops, for which milliseconds are too coarse.
    queued_at: Instant,
}

/// Which keys are sampled. A key passes a threshold if the low half of its hash is below the threshold.
#[derive(Clone, Copy)]
pub struct Thresholds {
    /// For keys of any size. All that happens to them is reported, except hits.
    pub uniform: u64,
    /// By size group. All that happens to these keys is reported.
    pub by_size: [u64; SIZE_GROUPS],
}

#[derive(Default)]
struct KeyEventQueue {
    events: Vec<KeyEvent>,
    dropped: u64,
    /// The high halves of the hashes of recent hits.
    recent: [u32; RECENT_KEYS],
}

/// The events of a store. There are none until [`Self::set_thresholds`] is called.
pub struct KeyEvents {
    /// By size group: the threshold for a hit, and that for a change.
    thresholds: [[AtomicU64; 2]; SIZE_GROUPS],
    uniform: AtomicU64,
    /// The threshold of `largest_group`. It is the first test for a key whose size is not known.
    widest: AtomicU64,
    largest_group: AtomicUsize,
    /// The second test: a bit that is set for each key which has been sampled for its size.
    filter: Box<[AtomicU64]>,
    queues: PerLoop<Mutex<KeyEventQueue>>,
    reader: OnceLock<Thread>,
}

#[inline(always)]
fn passes(hash: Hash, threshold: &AtomicU64) -> bool {
    u64::from(hash.halves().0) < threshold.load(Relaxed)
}

fn filter_place(hash: Hash) -> (usize, u64) {
    let high = hash.halves().1 as usize;
    (high / 64 % FILTER_WORDS, 1 << (high % 64))
}

/// The start of the key.
pub fn key_head(key: &[u8]) -> KeyHead {
    let len = key.len().min(KeyHead::new().capacity());
    KeyHead::try_from(&key[..len]).expect("it has been cut to fit")
}

/// Reporting events.
impl KeyEvents {
    /// Whether a hit on an item with this mark is to be reported.
    #[inline(always)]
    pub(super) fn wants_hit(&self, hash: Hash, mark: Mark) -> bool {
        passes(hash, &self.thresholds[mark.group()][0])
    }

    /// Whether a change to an item with this mark is to be reported.
    #[inline(always)]
    pub(super) fn wants_change(&self, hash: Hash, mark: Mark) -> bool {
        passes(hash, &self.thresholds[mark.group()][1])
    }

    /// Whether the key may have been sampled with an item that it no longer has.
    #[inline(always)]
    pub(super) fn knows(&self, hash: Hash) -> bool {
        passes(hash, &self.widest) && {
            let (word, bit) = filter_place(hash);
            passes(hash, &self.uniform) || self.filter[word].load(Relaxed) & bit != 0
        }
    }

    /// The number of changes that a reported change to an item with this mark stands for.
    pub(super) fn weight_of_change(&self, mark: Mark) -> f32 {
        (1_u64 << u32::BITS) as f32 / self.thresholds[mark.group()][1].load(Relaxed).max(1) as f32
    }

    /// Reports a read that has found nothing, if the key is sampled.
    #[inline(always)]
    pub(super) fn note_miss(&self, hash: Hash, now: Now) {
        if self.knows(hash) {
            self.report_miss(hash, now);
        }
    }

    #[cold]
    #[inline(never)]
    fn report_miss(&self, hash: Hash, now: Now) {
        self.report(hash, Happening::Missed, now);
    }

    /// Reports a hit, unless the calling loop has just reported one for the key.
    pub(super) fn report_hit(&self, hash: Hash, item: SampledItem, now: Now) {
        let (queue, high) = (&mut *lock(self.queues.own()), hash.halves().1);
        let recent = std::mem::replace(&mut queue.recent[high as usize % RECENT_KEYS], high);
        if recent != high || item.bytes > MAX_RECENT_BYTES {
            self.push(queue, hash, Happening::Hit(item), now);
        }
    }

    /// Reports an item that has been stored.
    pub(super) fn report_write(&self, hash: Hash, item: SampledItem, now: Now) {
        let group = item.mark.group();
        if group > self.largest_group.load(Relaxed) {
            self.largest_group.fetch_max(group, Relaxed);
            (self.widest).fetch_max(self.thresholds[group][1].load(Relaxed), Relaxed);
        }
        if self.wants_hit(hash, item.mark) {
            self.remember(hash);
        }
        self.report(hash, Happening::Stored(item), now);
    }

    /// Reports a read that was picked at random, and stands for so many `reads`.
    pub fn report_pick(&self, key: &[u8], is_hit: bool, reads: u32, now: Now) {
        let (hash, key) = (Hash::default(), key_head(key));
        self.report(hash, Happening::Picked { key, is_hit, reads }, now);
    }

    /// Reports an event, whether or not its key is sampled.
    #[cold]
    #[inline(never)]
    pub(super) fn report(&self, hash: Hash, what: Happening, now: Now) {
        self.push(&mut lock(self.queues.own()), hash, what, now);
    }

    #[inline(always)]
    fn push(&self, queue: &mut KeyEventQueue, hash: Hash, what: Happening, now: Now) {
        if queue.events.len() == queue.events.capacity() {
            queue.dropped += 1;
            return;
        }
        queue.events.push(KeyEvent {
            hash,
            what,
            uptime_ms: now.uptime_ms(),
            queued_at: Instant::now(),
        });
        if queue.events.len() == queue.events.capacity() / WAKE_DIVISOR {
            self.reader.get().inspect(|reader| reader.unpark());
        }
    }
}

/// Reading events.
impl KeyEvents {
    /// For so many loops.
    pub(super) fn new(loops: usize) -> Self {
        let queues = PerLoop::<Mutex<KeyEventQueue>>::new(loops);
        for (number, queue) in queues.iter().enumerate() {
            // The last queue is that of the threads which load, replicate and warm at full speed.
            let sharers = if number < loops { loops } else { 1 };
            let capacity = (QUEUED_EVENTS / sharers).max(MIN_QUEUE_EVENTS);
            lock(queue).events.reserve_exact(capacity);
        }
        Self {
            thresholds: Default::default(),
            uniform: AtomicU64::new(0),
            widest: AtomicU64::new(0),
            largest_group: AtomicUsize::new(0),
            filter: zeroed(FILTER_WORDS),
            queues,
            reader: OnceLock::new(),
        }
    }

    /// Names the thread that is unparked when events are piling up.
    pub fn set_reader(&self, thread: Thread) {
        self.reader.get_or_init(|| thread);
    }

    /// Chooses the sample from now on.
    pub fn set_thresholds(&self, Thresholds { uniform, by_size }: Thresholds) {
        for ([of_hits, of_changes], threshold) in self.thresholds.iter().zip(by_size) {
            of_hits.store(threshold, Relaxed);
            of_changes.store(threshold.max(uniform), Relaxed);
        }
        self.uniform.store(uniform, Relaxed);
        let widest = by_size[self.largest_group.load(Relaxed)].max(uniform);
        self.widest.store(widest, Relaxed);
    }

    /// Has the key's misses and deletes reported, until [`Self::remember_only`] leaves the key out.
    pub fn remember(&self, hash: Hash) {
        let (word, bit) = filter_place(hash);
        if self.filter[word].load(Relaxed) & bit == 0 {
            self.filter[word].fetch_or(bit, Relaxed);
        }
    }

    /// Forgets every key that was sampled for its size, except these.
    pub fn remember_only(&self, hashes: impl Iterator<Item = Hash>) {
        let mut words = vec![0; FILTER_WORDS];
        for (word, bit) in hashes.map(filter_place) {
            words[word] |= bit;
        }
        (self.filter.iter().zip(words)).for_each(|(cell, word)| cell.store(word, Relaxed));
    }

    /// Empties the queues into `events`, oldest first. Returns how many more events have been dropped.
    pub fn take(&self, events: &mut Vec<KeyEvent>) -> u64 {
        let mut dropped = 0;
        for queue in self.queues.iter() {
            let mut queue = lock(queue);
            events.append(&mut queue.events);
            dropped += std::mem::take(&mut queue.dropped);
            queue.recent = Default::default();
        }
        events.sort_by_key(|event| event.queued_at);
        dropped
    }
}
