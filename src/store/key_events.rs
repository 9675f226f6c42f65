//! Reports what happens to a sample of keys, for the estimates of `stats::analysis`.
//!
//! As in the sample that eviction learns from, the low half of a key's hash decides whether the key
//! is sampled, so most requests pay for only one comparison. An event of a sampled key goes to a
//! queue that belongs to the calling event loop, and a reader thread empties those queues. A full
//! queue drops the event, so no request ever waits for the reader to catch up.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};
use std::thread::Thread;
use std::time::Instant;

use arrayvec::ArrayVec;
use bytemuck::zeroed_slice_box;

use super::key::Hash;
use super::rank::{Mark, SIZE_GROUPS};
use crate::clock::{Expiry, Now};
use crate::sync::{PerLoop, lock};

/// The number of events that the queues of all event loops hold together.
const QUEUED_EVENTS: usize = 8 << 10;
/// The smallest capacity of one queue, in events.
const MIN_QUEUE_EVENTS: usize = 2 << 10;
/// The reader thread is woken when a queue fills to its capacity divided by this number.
const WAKE_DIVISOR: usize = 4;
/// The size, in 64-bit words, of the filter that remembers which keys were sampled for their size.
const FILTER_WORDS: usize = 8 << 10;
/// The number of recently hit keys that a queue remembers. Repeated hits on those keys are left
/// out, so that one hot key cannot fill the queue.
const RECENT_KEYS: usize = 16;
/// Repeated hits are left out only for items up to this size. A cache of larger items may hold so
/// few of them that it could evict a key between two such hits.
const MAX_RECENT_BYTES: u32 = 64 << 10;

/// The start of a key, cut to the length that an event can carry.
pub type KeyHead = ArrayVec<u8, 48>;

/// The description of an item in an event.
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
    /// The item was evicted. The number says how many evictions this sampled one stands for.
    Evicted(KeyHead, f32),
    FlushedByPrefix,
    /// The whole store was flushed. The event's hash has no meaning.
    Flushed,
    /// A read that was picked at random among all requests, whatever its key. `reads` is the number
    /// of reads that it stands for. The event's hash has no meaning.
    Picked {
        key: KeyHead,
        is_hit: bool,
        reads: u32,
    },
}

/// One event, as a queue holds it.
#[derive(Clone, Debug)]
pub struct KeyEvent {
    pub hash: Hash,
    pub what: Happening,
    pub uptime_ms: u64,
    /// The time in nanoseconds by which the events of different loops are ordered. `uptime_ms` is
    /// too coarse for that. No two events of one queue have the same time.
    queued_at_ns: u64,
}

/// The thresholds that choose the sample. A key passes a threshold, and is sampled, if the low half
/// of its hash is below the threshold.
#[derive(Clone, Copy)]
pub struct Thresholds {
    /// The threshold for keys of any size. Every event except a hit is reported for these keys.
    pub uniform: u64,
    /// A threshold for each size group. Every event is reported for these keys, which are said to
    /// be sampled *for their size*.
    pub by_size: [u64; SIZE_GROUPS],
}

#[derive(Default)]
struct KeyEventQueue {
    events: Vec<KeyEvent>,
    dropped: u64,
    /// The high halves of the hashes of recent hits.
    recent: [u32; RECENT_KEYS],
}

/// The event queues of a store, and the choice of sampled keys. No key is sampled until
/// [`Self::set_thresholds`] is called.
pub struct KeyEvents {
    /// Two thresholds for each size group: the first for hits, and the second for changes.
    thresholds: [[AtomicU64; 2]; SIZE_GROUPS],
    uniform: AtomicU64,
    /// The threshold for changes in `largest_group`. It is the first test for a key whose size is
    /// not known, as on a miss.
    widest: AtomicU64,
    /// The largest size group in which a write has been reported.
    largest_group: AtomicUsize,
    /// The second test for a key whose size is not known. A bit, chosen by the hash, is set for
    /// each key that has been sampled for its size.
    filter: Box<[AtomicU64]>,
    queues: PerLoop<Mutex<KeyEventQueue>>,
    reader: OnceLock<Thread>,
    created_at: Instant,
}

#[inline(always)]
fn passes(hash: Hash, threshold: &AtomicU64) -> bool {
    u64::from(hash.halves().0) < threshold.load(Relaxed)
}

fn filter_place(hash: Hash) -> (usize, u64) {
    let high = hash.halves().1 as usize;
    (high / 64 % FILTER_WORDS, 1 << (high % 64))
}

/// Returns as much of the start of the key as an event can carry.
pub fn key_head(key: &[u8]) -> KeyHead {
    let len = key.len().min(KeyHead::new().capacity());
    KeyHead::try_from(&key[..len]).expect("it has been cut to fit")
}

/// Reporting events.
impl KeyEvents {
    /// Returns whether a hit on an item with this mark should be reported.
    #[inline(always)]
    pub(super) fn wants_hit(&self, hash: Hash, mark: Mark) -> bool {
        passes(hash, &self.thresholds[mark.group()][0])
    }

    /// Returns whether a change to an item with this mark should be reported.
    #[inline(always)]
    pub(super) fn wants_change(&self, hash: Hash, mark: Mark) -> bool {
        passes(hash, &self.thresholds[mark.group()][1])
    }

    /// Returns whether the key may be in the sample, when there is no item whose size could decide
    /// that. The key may have been sampled for the size of an item that it no longer has.
    #[inline(always)]
    pub(super) fn knows(&self, hash: Hash) -> bool {
        passes(hash, &self.widest) && {
            let (word, bit) = filter_place(hash);
            passes(hash, &self.uniform) || self.filter[word].load(Relaxed) & bit != 0
        }
    }

    /// Returns how many changes one reported change to an item with this mark stands for.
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

    /// Reports a read that was picked at random. `reads` is the number of reads that it stands for.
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
        let earliest_ns = queue.events.last().map_or(0, |last| last.queued_at_ns + 1);
        queue.events.push(KeyEvent {
            hash,
            what,
            uptime_ms: now.uptime_ms(),
            queued_at_ns: earliest_ns.max(self.created_at.elapsed().as_nanos() as u64),
        });
        if queue.events.len() == queue.events.capacity() / WAKE_DIVISOR {
            self.reader.get().inspect(|reader| reader.unpark());
        }
    }
}

/// Reading events.
impl KeyEvents {
    /// Creates a queue for each of `loops` event loops, and one more for all other threads.
    pub(super) fn new(loops: usize) -> Self {
        let queues = PerLoop::<Mutex<KeyEventQueue>>::new(loops);
        for (number, queue) in queues.iter().enumerate() {
            // The last queue gets the whole capacity, because it serves the threads that load,
            // replicate and warm the cache at full speed.
            let sharers = if number < loops { loops } else { 1 };
            let capacity = (QUEUED_EVENTS / sharers).max(MIN_QUEUE_EVENTS);
            lock(queue).events.reserve_exact(capacity);
        }
        Self {
            thresholds: Default::default(),
            uniform: AtomicU64::new(0),
            widest: AtomicU64::new(0),
            largest_group: AtomicUsize::new(0),
            filter: zeroed_slice_box(FILTER_WORDS),
            queues,
            reader: OnceLock::new(),
            created_at: Instant::now(),
        }
    }

    /// Sets the thread that is unparked when events are piling up.
    pub fn set_reader(&self, thread: Thread) {
        self.reader.get_or_init(|| thread);
    }

    /// Sets the thresholds that choose which keys are sampled.
    pub fn set_thresholds(&self, Thresholds { uniform, by_size }: Thresholds) {
        for ([of_hits, of_changes], threshold) in self.thresholds.iter().zip(by_size) {
            of_hits.store(threshold, Relaxed);
            of_changes.store(threshold.max(uniform), Relaxed);
        }
        self.uniform.store(uniform, Relaxed);
        let widest = by_size[self.largest_group.load(Relaxed)].max(uniform);
        self.widest.store(widest, Relaxed);
    }

    /// Adds the key to the filter, so that its misses and deletes are reported. The key stays in
    /// the filter until a call of [`Self::remember_only`] leaves it out.
    pub fn remember(&self, hash: Hash) {
        let (word, bit) = filter_place(hash);
        if self.filter[word].load(Relaxed) & bit == 0 {
            self.filter[word].fetch_or(bit, Relaxed);
        }
    }

    /// Clears the filter of keys that were sampled for their size, and keeps only the given keys.
    pub fn remember_only(&self, hashes: impl Iterator<Item = Hash>) {
        let mut words = vec![0; FILTER_WORDS];
        for (word, bit) in hashes.map(filter_place) {
            words[word] |= bit;
        }
        (self.filter.iter().zip(words)).for_each(|(cell, word)| cell.store(word, Relaxed));
    }

    /// Empties the queues into `events`, oldest first. Returns the number of events that have been
    /// dropped since the last call.
    pub fn take(&self, events: &mut Vec<KeyEvent>) -> u64 {
        let mut dropped = 0;
        for queue in self.queues.iter() {
            let mut queue = lock(queue);
            events.append(&mut queue.events);
            dropped += std::mem::take(&mut queue.dropped);
            queue.recent = Default::default();
        }
        // A stable sort would need as much memory again.
        events.sort_unstable_by_key(|event| event.queued_at_ns);
        dropped
    }
}
