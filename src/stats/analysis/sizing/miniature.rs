//! A *miniature* simulates a cache of another size. It holds only sampled keys, and each of them
//! takes up the room of all the keys that it stands for. It evicts by a [`Ranking`] of its own, as
//! a real store of that size would.
//!
//! The method is that of Waldspurger, Saemundsson, Ahmad and Park, "Cache Modeling and Optimization
//! using Miniature Simulations" (USENIX ATC 2017).

use crate::clock::{Expiry, Now};
use crate::store::{EvictionState, Hash, ItemKind, Mark, Rank, Ranking};

/// Eviction picks this many items at random, and evicts the lowest-ranked of them. A real store
/// ranks up to as many items for each victim.
const LOOKS: usize = 16;
/// The most keys that a miniature's ranking learns from. The miniature sees only sampled keys, so
/// a table as large as the real store's would stay mostly empty.
const RANKING_KEYS: usize = 16 << 10;
/// A real store's index remembers how often an evicted key was used, until about this share of the
/// store's items have been evicted after it. The miniature does the same.
const GHOST_SHARE: f32 = 0.75;

/// The index of a sampled key in the simulation's table.
pub type KeyId = u32;

/// A sampled item, as its write describes it.
#[derive(Clone, Copy)]
pub struct WrittenItem {
    pub hash: Hash,
    /// The mark that the real store has given the item. The mark's tick is ignored, since each
    /// miniature has its own clock.
    pub mark: Mark,
    pub bytes: u32,
    /// The part of `bytes` that cannot go to flash.
    pub memory_bytes: u32,
    /// The number of real items that this item stands for.
    pub weight: f32,
}

impl WrittenItem {
    fn room(&self) -> TierSizes {
        let weighted = |bytes: u32| (bytes as f32 * self.weight) as u64;
        TierSizes {
            bytes: weighted(self.bytes),
            memory_bytes: weighted(self.memory_bytes),
        }
    }
}

/// An amount of room: `bytes` in memory and on flash together, of which `memory_bytes` must be in
/// memory.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct TierSizes {
    pub bytes: u64,
    pub memory_bytes: u64,
}

struct Resident {
    id: KeyId,
    item: WrittenItem,
    expiry: Expiry,
}

#[derive(Clone, Copy)]
enum Residence {
    Nowhere,
    /// The key has an item, at this index in `residents`.
    Resident(u32),
    /// The key's item was evicted or has expired. `departure` is the value of the miniature's
    /// `departures` at that time.
    Ghost {
        uses: u8,
        departure: u32,
    },
}

/// One simulated cache.
pub struct Miniature {
    ranking: Ranking,
    capacity: TierSizes,
    used: TierSizes,
    residents: Vec<Resident>,
    /// Where each key is, indexed by `KeyId`.
    places: Vec<Residence>,
    departures: u32,
    random: fastrand::Rng,
}

impl Miniature {
    /// Creates an empty cache.
    pub fn new(capacity: TierSizes) -> Self {
        let ranking = Ranking::new(capacity.memory_bytes, RANKING_KEYS, false);
        ranking.add_tier_bytes(capacity.bytes - capacity.memory_bytes);
        Self {
            ranking,
            capacity,
            used: TierSizes::default(),
            residents: Vec::new(),
            places: Vec::new(),
            departures: 0,
            random: fastrand::Rng::with_seed(1),
        }
    }

    /// Changes the capacity, after a change of the real memory limit.
    pub fn resize(&mut self, capacity: TierSizes) {
        self.capacity = capacity;
        self.ranking.set_memory_bytes(capacity.memory_bytes);
    }

    /// Drops the expired items, and lets the ranking update its model. `is_flat` says whether the
    /// real store ranks in flat mode.
    pub fn upkeep(&mut self, is_flat: bool, now: Now) {
        for index in (0..self.residents.len()).rev() {
            if self.residents[index].expiry.has_passed(now) {
                self.evict(index, now);
            }
        }
        self.ranking.set_flat(is_flat);
        self.ranking.upkeep(now);
    }

    fn place(&self, id: KeyId) -> Residence {
        (self.places.get(id as usize).copied()).unwrap_or(Residence::Nowhere)
    }

    fn index_of(&self, id: KeyId) -> Option<usize> {
        match self.place(id) {
            Residence::Resident(index) => Some(index as usize),
            Residence::Nowhere | Residence::Ghost { .. } => None,
        }
    }

    /// Returns whether the key has an item, even an expired item.
    pub fn holds(&self, id: KeyId) -> bool {
        self.index_of(id).is_some()
    }

    /// Reads the key, and returns whether the read is a hit.
    pub fn read(&mut self, id: KeyId, hash: Hash, now: Now) -> bool {
        let tick = self.ranking.tick(now);
        if let Some(index) = self.index_of(id) {
            let Resident { item, expiry, .. } = &mut self.residents[index];
            if !expiry.has_passed(now) {
                if !item.mark.is_current(tick) {
                    item.mark = self.ranking.note_hit(hash, item.mark, tick);
                }
                return true;
            }
            self.evict(index, now);
        }
        self.ranking.note_miss(hash, tick);
        false
    }

    /// Stores an item, and evicts others until it fits.
    pub fn write(&mut self, id: KeyId, mut item: WrittenItem, expiry: Expiry, now: Now) {
        let place = self.place(id);
        let state = match place {
            // A new item has already been read only if it was loaded, or copied from another store.
            Residence::Nowhere if item.mark.state().fetched => item.mark.state(),
            Residence::Nowhere => unread(0),
            Residence::Resident(index) => unread(self.take(index as usize).item.mark.state().uses),
            Residence::Ghost { uses, departure } => {
                let age = self.departures.wrapping_sub(departure) as f32;
                let is_remembered = age < GHOST_SHARE * self.residents.len() as f32;
                unread(if is_remembered { uses + 1 } else { 0 })
            }
        };
        let room = item.room();
        while !self.residents.is_empty()
            && (self.used.bytes + room.bytes > self.capacity.bytes
                || self.used.memory_bytes + room.memory_bytes > self.capacity.memory_bytes)
        {
            let victim = self.victim(self.used.bytes + room.bytes > self.capacity.bytes, now);
            self.evict(victim, now);
        }
        if !matches!(place, Residence::Resident(_)) {
            self.ranking.note_admissions_without_lesson(room.bytes, now);
        }
        let kind = ItemKind::new(item.mark.group(), state);
        item.mark = Mark::new(kind, item.mark.is_temporary(), self.ranking.tick(now));
        self.ranking.note_write(item.hash, item.mark);
        self.put(Resident { id, item, expiry });
    }

    /// Gives the key's item a new expiry.
    pub fn touch(&mut self, id: KeyId, expiry: Expiry) {
        if let Some(index) = self.index_of(id) {
            self.residents[index].expiry = expiry;
        }
    }

    /// Changes the number of items that the key's item stands for, after a change of the sample.
    pub fn reweigh(&mut self, id: KeyId, weight: impl FnOnce(&WrittenItem) -> f32) {
        if let Some(index) = self.index_of(id) {
            let mut resident = self.take(index);
            resident.item.weight = weight(&resident.item);
            self.put(resident);
        }
    }

    /// Removes all trace of the key.
    pub fn delete(&mut self, id: KeyId, hash: Hash, now: Now) {
        self.index_of(id).map(|index| self.take(index));
        self.ranking.note_end(hash, now);
        if let Some(place) = self.places.get_mut(id as usize) {
            *place = Residence::Nowhere;
        }
    }

    /// Drops every item.
    pub fn flush(&mut self) {
        self.residents.clear();
        self.places.clear();
        self.used = TierSizes::default();
    }

    /// Returns the index of the next item to evict. `is_full` says that memory and flash together
    /// are full. Otherwise only memory is short, and items are ranked by the bytes that cannot go
    /// to flash.
    fn victim(&mut self, is_full: bool, now: Now) -> usize {
        // Copy the candidates first, so that their cache misses overlap.
        let candidates: [_; LOOKS] = std::array::from_fn(|_| {
            let index = self.random.usize(..self.residents.len());
            let Resident { item, expiry, .. } = &self.residents[index];
            let bytes = if is_full {
                item.bytes
            } else {
                item.memory_bytes
            };
            (index, item.mark, bytes, *expiry)
        });
        let (tick, mut lowest) = (self.ranking.tick(now), (Rank::INFINITE, 0));
        for (index, mark, bytes, expiry) in candidates {
            if expiry.has_passed(now) {
                return index;
            }
            let rank = self.ranking.rank(mark, bytes as usize, tick);
            if rank < lowest.0 {
                lowest = (rank, index);
            }
        }
        lowest.1
    }

    fn evict(&mut self, index: usize, now: Now) {
        let Resident { id, item, expiry } = self.take(index);
        if expiry.has_passed(now) {
            self.ranking.note_end(item.hash, now);
        }
        self.departures = self.departures.wrapping_add(1);
        let (uses, departure) = (item.mark.state().uses, self.departures);
        self.places[id as usize] = Residence::Ghost { uses, departure };
    }

    fn put(&mut self, resident: Resident) {
        let (id, room) = (resident.id as usize, resident.item.room());
        self.used.bytes += room.bytes;
        self.used.memory_bytes += room.memory_bytes;
        if self.places.len() <= id {
            self.places.resize(id + 1, Residence::Nowhere);
        }
        self.places[id] = Residence::Resident(self.residents.len() as u32);
        self.residents.push(resident);
    }

    fn take(&mut self, index: usize) -> Resident {
        let resident = self.residents.swap_remove(index);
        if let Some(moved) = self.residents.get(index) {
            self.places[moved.id as usize] = Residence::Resident(index as u32);
        }
        self.places[resident.id as usize] = Residence::Nowhere;
        self.used.bytes -= resident.item.room().bytes;
        self.used.memory_bytes -= resident.item.room().memory_bytes;
        resident
    }
}

fn unread(uses: u8) -> EvictionState {
    let fetched = false;
    EvictionState { fetched, uses }
}
