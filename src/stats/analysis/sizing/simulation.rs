//! Replays the events of the sampled keys on a miniature of each size.
//!
//! Clients would act differently with a cache of another size, since they store what they miss.
//! Such a write is called a *refill*. So where a miniature misses and the real store has hit, the
//! miniature stores the item, as the client would have done. Where a miniature hits and the real
//! store has missed, the miniature ignores the refill that follows.

use foldhash::HashMap;
use slab::Slab;

use super::miniature::{KeyId, Miniature, WrittenItem};
use super::shape::Shape;
use crate::clock::{Expiry, Now};
use crate::store::{Hash, KeyEvents, SampledItem};

/// The sizes that are simulated, as percentages of the memory limit.
pub const PERCENTS: [u64; 4] = [25, 50, 200, 400];

/// When this many keys are followed, the keys that no miniature holds are forgotten. The largest
/// miniature holds up to 16,384.
const MAX_KEYS: usize = 24 << 10;
/// A write counts as a refill if it follows a miss of its key within this time.
const REFILL_MS: u64 = 2000;
/// Clients are assumed to store what they miss as long as at least this share of the misses is
/// followed by a refill.
const MIN_REFILL_SHARE: f32 = 0.6;
/// The share of refills is a moving average over about this many misses.
const REFILL_MEMORY: f32 = 256.0;

/// A sampled key that has had an item.
struct Followed {
    /// The item as it was last written.
    item: WrittenItem,
    /// The time to live that the last write or touch asked for, or `None` if the item never
    /// expires.
    ttl_ms: Option<u64>,
    /// The number of misses in the real store that no write has answered yet.
    open_misses: u8,
    /// The uptime at the key's last miss in the real store.
    missed_at_ms: u64,
    /// Which miniatures had a hit at the key's last miss in the real store.
    had_hit: [bool; PERCENTS.len()],
}

/// The result of a sampled read: for each miniature, the weighted hits that it has gained or lost
/// compared with the real store.
pub type Gains = [f32; PERCENTS.len()];

/// The sampled keys and the miniatures.
pub struct Simulation {
    shape: Shape,
    ids: HashMap<Hash, KeyId>,
    keys: Slab<Followed>,
    miniatures: [Miniature; PERCENTS.len()],
    refill_share: f32,
}

/// Returns the time until `expiry`, or `None` for never. It converts the expiry to a Unix time on a
/// clock whose Unix time is 0 at `now`, which gives the time that is left.
fn ttl_ms(expiry: Expiry, now: Now) -> Option<u64> {
    expiry.unix_ms(Now::new(now.uptime_ms(), 0))
}

fn expiry_after(ttl_ms: Option<u64>, now: Now) -> Expiry {
    ttl_ms.map_or(Expiry::NEVER, |ms| {
        Expiry::from_unix_ms(ms, Now::new(now.uptime_ms(), 0))
    })
}

impl Simulation {
    /// Creates a simulation with empty miniatures.
    pub fn new(shape: Shape) -> Self {
        Self {
            shape,
            ids: HashMap::default(),
            keys: Slab::new(),
            miniatures: PERCENTS.map(|percent| Miniature::new(shape.room(percent))),
            refill_share: 1.0,
        }
    }

    /// Returns the number of keys that are followed.
    pub fn keys(&self) -> usize {
        self.keys.len()
    }

    /// Adapts the keys and the miniatures to a new memory limit or a new sample.
    pub fn reshape(&mut self, shape: Shape, now: Now) {
        self.shape = shape;
        self.forget_unless(|_, _, key| shape.samples(&key.item), now);
        for (id, key) in &mut self.keys {
            key.item.weight = shape.weight(&key.item);
            for miniature in &mut self.miniatures {
                miniature.reweigh(id as KeyId, |item| shape.weight(item));
            }
        }
        for (miniature, percent) in self.miniatures.iter_mut().zip(PERCENTS) {
            miniature.resize(shape.room(percent));
        }
    }

    /// Makes every miniature drop its expired items and update its ranking model.
    pub fn upkeep(&mut self, is_flat: bool, now: Now) {
        (self.miniatures.iter_mut()).for_each(|it| it.upkeep(is_flat, now));
    }

    /// Replays a read that has found `item` in the real store. Returns `None` if the key was not
    /// being followed, in which case the hit is replayed as a write.
    pub fn hit(
        &mut self,
        hash: Hash,
        item: &SampledItem,
        events: &KeyEvents,
        now: Now,
    ) -> Option<Gains> {
        match self.ids.get(&hash) {
            Some(&id) => Some(self.read(id, true, now)),
            // Either the key was forgotten, or its write was not sampled, as happens after a change
            // of the memory limit.
            None => {
                self.write(hash, item, events, now);
                None
            }
        }
    }

    /// Replays a read that has missed in the real store. Returns `None` if the key is not followed.
    pub fn miss(&mut self, hash: Hash, now: Now) -> Option<Gains> {
        let id = *self.ids.get(&hash)?;
        self.refill_share -= self.refill_share / REFILL_MEMORY;
        Some(self.read(id, false, now))
    }

    fn read(&mut self, id: KeyId, is_real_hit: bool, now: Now) -> Gains {
        let key = &mut self.keys[id as usize];
        let hits = (self.miniatures.each_mut()).map(|it| it.read(id, key.item.hash, now));
        if is_real_hit {
            key.open_misses = 0;
            for (miniature, is_hit) in self.miniatures.iter_mut().zip(hits) {
                if !is_hit && self.refill_share >= MIN_REFILL_SHARE {
                    miniature.write(id, key.item, expiry_after(key.ttl_ms, now), now);
                }
            }
        } else {
            key.open_misses = key.open_misses.saturating_add(1);
            (key.missed_at_ms, key.had_hit) = (now.uptime_ms(), hits);
        }
        hits.map(|is_hit| f32::from(i8::from(is_hit) - i8::from(is_real_hit)) * key.item.weight)
    }

    /// Replays a write. Returns whether the key is in the sample.
    pub fn write(
        &mut self,
        hash: Hash,
        sampled: &SampledItem,
        events: &KeyEvents,
        now: Now,
    ) -> bool {
        let Some(item) = self.shape.written(hash, sampled) else {
            self.forget(hash, now);
            return false;
        };
        let id = (self.ids.get(&hash).copied()).unwrap_or_else(|| self.follow(item, events, now));
        let key = &mut self.keys[id as usize];
        (key.item, key.ttl_ms) = (item, ttl_ms(sampled.expiry, now));
        let answers_miss = key.open_misses > 0 && now.uptime_ms() < key.missed_at_ms + REFILL_MS;
        key.open_misses = if answers_miss { key.open_misses - 1 } else { 0 };
        if answers_miss {
            self.refill_share += 1.0 / REFILL_MEMORY;
        }
        let is_refill = answers_miss && self.refill_share >= MIN_REFILL_SHARE;
        for (miniature, had_hit) in self.miniatures.iter_mut().zip(key.had_hit) {
            if !(is_refill && had_hit) {
                miniature.write(id, item, sampled.expiry, now);
            }
        }
        true
    }

    /// Replays a change of the key's expiry.
    pub fn touch(&mut self, hash: Hash, expiry: Expiry, now: Now) {
        if let Some(&id) = self.ids.get(&hash) {
            self.keys[id as usize].ttl_ms = ttl_ms(expiry, now);
            (self.miniatures.iter_mut()).for_each(|it| it.touch(id, expiry));
        }
    }

    /// Replays a delete, after which every miniature treats the key as new.
    pub fn forget(&mut self, hash: Hash, now: Now) {
        if let Some(id) = self.ids.remove(&hash) {
            self.keys.remove(id as usize);
            (self.miniatures.iter_mut()).for_each(|it| it.delete(id, hash, now));
        }
    }

    /// Replays a `flush_all`.
    pub fn flush(&mut self) {
        self.ids.clear();
        self.keys.clear();
        self.miniatures.iter_mut().for_each(Miniature::flush);
    }

    fn follow(&mut self, item: WrittenItem, events: &KeyEvents, now: Now) -> KeyId {
        if self.keys.len() >= MAX_KEYS {
            self.forget_unless(
                |miniatures, id, _| miniatures.iter().any(|it| it.holds(id)),
                now,
            );
        }
        if self.keys.len() >= MAX_KEYS {
            // The miniatures hold different keys, which together can fill the table. The keys of
            // the largest miniature alone always leave room.
            self.forget_unless(|[.., largest], id, _| largest.holds(id), now);
        }
        events.remember(item.hash);
        let id = self.keys.insert(Followed {
            item,
            ttl_ms: None,
            open_misses: 0,
            missed_at_ms: 0,
            had_hit: Default::default(),
        });
        self.ids.insert(item.hash, id as KeyId);
        id as KeyId
    }

    /// Returns the hashes of the keys that are followed.
    pub fn hashes(&self) -> impl Iterator<Item = Hash> {
        self.keys.iter().map(|(_, key)| key.item.hash)
    }

    fn forget_unless(
        &mut self,
        is_kept: impl Fn(&[Miniature; PERCENTS.len()], KeyId, &Followed) -> bool,
        now: Now,
    ) {
        let dropped =
            (self.keys.iter()).filter(|(id, key)| !is_kept(&self.miniatures, *id as KeyId, key));
        for hash in Vec::from_iter(dropped.map(|(_, key)| key.item.hash)) {
            self.forget(hash, now);
        }
    }
}
