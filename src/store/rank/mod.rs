//! Computes how much an item is worth keeping. That is its *rank*: the hits that the item can
//! expect for each byte that it takes and each tick that it stays.
//!
//! One rank orders every item of the store, whatever its size, class or shard, and whether its
//! value is in memory or on flash. This module only computes ranks, and `room` evicts by them.
//!
//! Ages are counted in *ticks*. The clock ticks once a second, and adds an *extra tick* each time
//! that new items have taken a thirty-second of the memory.
//!
//! Two groups of items are *protected*, and rank above all others. An item is *young* if it has
//! just been written and has not been read since. An item is *in TEMP* if it is a hold, or if its
//! expiry is within `lru temp_ttl`. The name is that of memcached's queue for short-lived items.
//!
//! | part | job |
//! | --- | --- |
//! | `mark` | what is known of one item: its size group, its uses, and the tick of the last use |
//! | `clock` | the ticks, and their relation to seconds |
//! | `sample` | follows some keys, cached or not, from each use to the next |
//! | `model` | turns the sample into a hit rate for each kind of item and each age |
//!
//! A read takes no lock here. It reads the clock and the table of rates, and updates the sample if
//! its key is one of the few sampled keys. From time to time, the model takes in the sample's new
//! counts and rewrites the table of rates. That is called a *lesson*, and is done by upkeep or by
//! the write that advances the clock.

mod clock;
mod histogram;
mod mark;
mod model;
mod sample;

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard};

use self::clock::EvictionClock;
use self::histogram::{AGE_BINS, age_bin};
pub use self::mark::{EvictionState, ItemKind, Mark, SIZE_GROUPS, Tick};
use self::model::{Rates, ReuseModel};
use self::sample::{Sample, WaitEnd};
use super::key::Hash;
use super::queue::LruQueue;
use crate::clock::Now;
use crate::sync::lock;

/// The number of extra ticks in a *turnover*, which is the time that new items take to fill the
/// whole memory.
const TICKS_PER_TURNOVER: u64 = 32;
/// A lesson is due after this many extra ticks. Upkeep also holds a lesson once a second.
const TICKS_PER_LESSON: u64 = 4;
/// What the model has learned loses half its weight each time that the cache has been filled this
/// many times.
const HALF_LIFE_CAPACITIES: f32 = 4.0;
/// What the model has learned also loses half its weight in this many seconds, which matters in a
/// cache that takes in few new items.
const HALF_LIFE_SECONDS: f32 = 86_400.0;
/// The length of one kind's row in the table of rates. It is a power of two, so that finding a rate
/// needs no bounds check.
const ROW_CELLS: usize = AGE_BINS.next_power_of_two();

/// Expected hits for each byte and tick. The item with the lowest rank is evicted first.
#[derive(Clone, Copy, Debug, Default, PartialEq, PartialOrd)]
pub struct Rank(pub f64);

impl Rank {
    /// A bound above every rank that the model can learn. Items that rank higher are protected
    /// whatever the model says, because they have just been written or are in TEMP.
    pub const PROTECTED: Self = Self(1.0);
    /// The rank of an item that has just been written, whose writer may be about to read it back.
    /// It is divided by the item's age, so that the oldest of such items goes first.
    const YOUNG: f64 = 1e12;
    /// The rank of an item in TEMP. It is divided by the item's age, so that the oldest goes first.
    const TEMPORARY: f64 = 1e24;
    /// A rank above that of every item.
    pub const INFINITE: Self = Self(f64::INFINITY);

    /// Returns this rank multiplied by `factor`.
    #[inline(always)]
    pub fn times(self, factor: f64) -> Self {
        Self(self.0 * factor)
    }
}

/// The ranking of one store's items.
pub struct Ranking {
    clock: EvictionClock,
    sample: Sample,
    /// The table of rates, by kind and age bin. Each cell holds the bits of the two `f32` values of
    /// [`Rates`]. The rows of a size group are first written when the group gets its first item.
    rates: Box<[[AtomicU32; 2]; ItemKind::COUNT * ROW_CELLS]>,
    /// A bit for each size group that has had an item.
    groups: AtomicU8,
    is_flat: AtomicBool,
    /// The bytes that new items take between two extra ticks.
    tick_bytes: AtomicU64,
    learner: Learner,
}

/// The state that learning writes. It is aligned so that it shares no cache line with the fields
/// that requests read.
#[repr(align(128))]
#[derive(Default)]
struct Learner {
    learning: Mutex<Learning>,
    /// The bytes that shards have given to new items, and that the clock has not counted yet.
    admitted_bytes: AtomicU64,
}

#[derive(Default)]
struct Learning {
    model: ReuseModel,
    /// The capacity of the lower tier, or 0 if there is none.
    tier_bytes: u64,
    /// The capacity of the memory and the lower tier together.
    capacity_bytes: u64,
    /// The bytes that new items have taken since the last extra tick.
    bytes_since_tick: u64,
    /// The bytes that new items have taken since the last lesson.
    bytes_since_lesson: u64,
    lesson_at_seconds: u64,
}

/// Reading the ranking.
impl Ranking {
    /// Returns the current tick.
    #[inline(always)]
    pub fn tick(&self, now: Now) -> Tick {
        self.clock.tick(now)
    }

    /// Returns the seconds since the item was last read or written.
    pub fn idle_seconds(&self, mark: Mark, now: Now) -> u64 {
        self.clock.idle_seconds(mark, now)
    }

    /// Returns whether the item is *young*: written within the last two extra ticks, and not read
    /// since. Young items are protected from eviction.
    #[inline(always)]
    pub fn is_young(&self, mark: Mark, now: Tick) -> bool {
        !mark.state().fetched && self.clock.is_young(mark, now)
    }

    #[inline(always)]
    fn learned_rank(&self, kind: ItemKind, age: u32, bytes: u32) -> f32 {
        let cells = &self.rates[kind.index() * ROW_CELLS + age_bin(age) % ROW_CELLS];
        let rate = |cell: &AtomicU32| f32::from_bits(cell.load(Relaxed));
        rate(&cells[0]) / bytes as f32 + rate(&cells[1])
    }

    /// Returns the rank of an item that has this mark and takes up `bytes` of memory.
    #[inline(always)]
    pub fn rank(&self, mark: Mark, bytes: usize, now: Tick) -> Rank {
        let age = now.age_of(mark);
        if mark.is_temporary() {
            Rank(Rank::TEMPORARY / f64::from(age + 1))
        } else if self.is_young(mark, now) {
            Rank(Rank::YOUNG / f64::from(age + 1))
        } else {
            Rank(self.learned_rank(mark.kind(), age, bytes as u32).into())
        }
    }

    /// Returns a quick lower bound on the rank, with which a search can pass over most items. The
    /// bound is infinite for a free chunk.
    #[inline(always)]
    pub fn rough_rank(&self, mark: Mark, bytes: u32, now: Tick) -> f32 {
        self.learned_rank(mark.kind(), now.rough_age_of(mark), bytes)
    }

    /// Returns the memcached queue under which `stats items` counts the item.
    #[inline(always)]
    pub fn queue(&self, mark: Mark, now: Tick) -> LruQueue {
        if mark.is_temporary() {
            LruQueue::Temp
        } else if self.is_flat.load(Relaxed) {
            LruQueue::Cold
        } else if mark.state().uses > 0 {
            LruQueue::Warm
        } else if self.clock.is_young(mark, now) {
            LruQueue::Hot
        } else {
            LruQueue::Cold
        }
    }
}

/// Telling the ranking what happens to keys.
impl Ranking {
    /// Records a read of an item, and returns the item's new mark. The caller skips this call if
    /// the item has already been read in this tick.
    #[inline(always)]
    pub fn note_hit(&self, hash: Hash, old: Mark, now: Tick) -> Mark {
        let mark = old.used(now);
        self.follow(hash, WaitEnd::Reused, Some(mark), now);
        mark
    }

    /// Records a read that has missed. The miss counts as a reuse of the key, because the read
    /// would have hit if the key's last item had been kept.
    #[inline(always)]
    pub fn note_miss(&self, hash: Hash, now: Tick) {
        self.follow(hash, WaitEnd::Reused, None, now);
    }

    /// Records that an item has been stored with this mark. The value that the item replaces counts
    /// as not reused.
    #[inline(always)]
    pub fn note_write(&self, hash: Hash, mark: Mark) {
        self.note_size(mark);
        self.note_rewrite(hash, mark);
    }

    /// Records that the store has an item of this mark's size group. An item has no proper rank
    /// until that has been recorded.
    #[inline(always)]
    pub fn note_size(&self, mark: Mark) {
        if self.groups.load(Relaxed) & 1 << mark.group() == 0 {
            self.admit_group(mark.group());
        }
    }

    /// Like [`Self::note_write`], for an item that replaces an item of the same size. It skips the
    /// check for a new size group.
    #[inline(always)]
    pub fn note_rewrite(&self, hash: Hash, mark: Mark) {
        self.follow(hash, WaitEnd::Unused, Some(mark), mark.tick());
    }

    /// Records that the key's item has been deleted or has expired, so that keeping the item any
    /// longer would have gained no hit.
    #[inline(always)]
    pub fn note_end(&self, hash: Hash, now: Now) {
        self.follow(hash, WaitEnd::Unused, None, self.tick(now));
    }

    #[inline(always)]
    fn follow(&self, hash: Hash, ending: WaitEnd, next: Option<Mark>, now: Tick) {
        if self.sample.may_have(hash) {
            self.sample.follow(hash, ending, next, now);
        }
    }
}

/// Learning.
impl Ranking {
    /// Creates a ranking that has learned nothing yet, and learns from up to `sampled_keys` keys.
    /// With `is_flat`, it ranks items by age alone.
    pub fn new(memory_bytes: u64, sampled_keys: usize, is_flat: bool) -> Self {
        let ranking = Self {
            clock: EvictionClock::default(),
            sample: Sample::new(sampled_keys),
            rates: bytemuck::zeroed_box(),
            groups: AtomicU8::new(0),
            is_flat: AtomicBool::new(is_flat),
            tick_bytes: AtomicU64::new(0),
            learner: Learner::default(),
        };
        let of_free_chunks = &ranking.rates[Mark::FREE.kind().index() * ROW_CELLS..][..ROW_CELLS];
        (of_free_chunks.as_flattened().iter())
            .for_each(|it| it.store(f32::INFINITY.to_bits(), Relaxed));
        ranking.set_memory_bytes(memory_bytes);
        ranking
    }

    /// Adapts the clock and the sample to a new memory limit.
    pub fn set_memory_bytes(&self, bytes: u64) {
        let mut learning = lock(&self.learner.learning);
        let tick_bytes = bytes / TICKS_PER_TURNOVER;
        if 2 * tick_bytes <= self.tick_bytes.swap(tick_bytes, Relaxed) {
            // The limit has at least halved. The items that are young by the old limit could fill
            // much of the new limit, so two extra ticks are made due to end their protection. The
            // clock will also run much faster, so what the model has learned about ages no longer
            // holds.
            learning.bytes_since_tick = 2 * tick_bytes;
            learning.bytes_since_lesson = TICKS_PER_LESSON * tick_bytes;
            learning.model.forget(&self.sample);
        }
        learning.capacity_bytes = bytes + learning.tier_bytes;
        self.sample.set_capacity(learning.capacity_bytes);
        self.used_groups()
            .for_each(|it| self.sample.admit_group(it));
    }

    /// Adds a lower tier to the capacity, because items stay there much longer than they would in
    /// memory alone.
    pub fn add_tier_bytes(&self, bytes: u64) {
        lock(&self.learner.learning).tier_bytes = bytes;
        self.set_memory_bytes(self.tick_bytes() * TICKS_PER_TURNOVER);
    }

    /// Returns whether items are ranked by their age alone.
    pub fn is_flat(&self) -> bool {
        self.is_flat.load(Relaxed)
    }

    /// Turns flat mode on or off. The model goes on learning in flat mode.
    pub fn set_flat(&self, is_flat: bool) {
        if self.is_flat.swap(is_flat, Relaxed) != is_flat {
            self.publish(&lock(&self.learner.learning), self.used_groups());
        }
    }

    /// Returns the bytes that new items take between two extra ticks.
    #[inline]
    pub fn tick_bytes(&self) -> u64 {
        self.tick_bytes.load(Relaxed)
    }

    /// Advances the clock for `bytes` that have been given to new items, and holds a lesson if one
    /// is due. Shards call this in batches.
    ///
    /// If another thread holds the lock on the model, the bytes are left for the next call, so that
    /// no write waits for that thread.
    pub fn note_admissions(&self, bytes: u64, now: Now) {
        if let Some(mut learning) = self.advance_clock(bytes, now)
            && learning.bytes_since_lesson >= TICKS_PER_LESSON * self.tick_bytes()
        {
            self.learn(&mut learning, now);
        }
    }

    /// Like [`Self::note_admissions`], but leaves a lesson that is due to [`Self::upkeep`].
    pub fn note_admissions_without_lesson(&self, bytes: u64, now: Now) {
        self.advance_clock(bytes, now);
    }

    fn advance_clock(&self, bytes: u64, now: Now) -> Option<MutexGuard<'_, Learning>> {
        self.learner.admitted_bytes.fetch_add(bytes, Relaxed);
        let mut learning = self.learner.learning.try_lock().ok()?;
        let (bytes, tick_bytes) = (
            self.learner.admitted_bytes.swap(0, Relaxed),
            self.tick_bytes(),
        );
        learning.bytes_since_tick += bytes;
        learning.bytes_since_lesson += bytes;
        while learning.bytes_since_tick >= tick_bytes {
            learning.bytes_since_tick -= tick_bytes;
            if self.clock.add_tick(now).is_multiple_of(TICKS_PER_TURNOVER) {
                learning.model.note_turnover(self.tick(now));
            }
        }
        Some(learning)
    }

    /// Catches the clock up, and holds a lesson unless there has already been one in this second.
    pub fn upkeep(&self, now: Now) {
        self.note_admissions(0, now);
        let mut learning = lock(&self.learner.learning);
        if learning.lesson_at_seconds < now.uptime_seconds() {
            self.learn(&mut learning, now);
        }
    }

    fn learn(&self, learning: &mut Learning, now: Now) {
        let seconds = now
            .uptime_seconds()
            .saturating_sub(learning.lesson_at_seconds);
        learning.lesson_at_seconds += seconds;
        let capacities = std::mem::take(&mut learning.bytes_since_lesson) as f32
            / learning.capacity_bytes as f32;
        let half_lives = capacities / HALF_LIFE_CAPACITIES + seconds as f32 / HALF_LIFE_SECONDS;
        (learning.model).update(
            &self.sample,
            self.used_groups(),
            (-half_lives).exp2(),
            self.tick(now),
        );
        self.publish(learning, self.used_groups());
    }

    #[cold]
    fn admit_group(&self, group: usize) {
        let learning = lock(&self.learner.learning);
        self.sample.admit_group(group);
        self.publish(&learning, [group].into_iter());
        self.groups.fetch_or(1 << group, Relaxed);
    }

    fn used_groups(&self) -> impl Iterator<Item = usize> + use<> {
        let groups = self.groups.load(Relaxed);
        (0..SIZE_GROUPS).filter(move |group| groups & 1 << group != 0)
    }

    /// Writes the model's rates to the table that requests read.
    fn publish(&self, learning: &Learning, groups: impl Iterator<Item = usize>) {
        let write_row = |kind: ItemKind, rates: &Rates| {
            let row = &self.rates[kind.index() * ROW_CELLS..];
            for (bin, [of_item, of_byte]) in row[..AGE_BINS].iter().enumerate() {
                of_item.store(rates.of_item[bin].to_bits(), Relaxed);
                of_byte.store(rates.of_byte[bin].to_bits(), Relaxed);
            }
        };
        for group in groups {
            match self.is_flat.load(Relaxed) {
                true => model::predict_by_recency(group, learning.capacity_bytes, write_row),
                false => (learning.model).predict(
                    group,
                    &self.sample,
                    learning.capacity_bytes,
                    write_row,
                ),
            }
        }
    }
}
