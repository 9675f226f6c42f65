//! Copying a store: reading out all that it holds, and putting that into another.
//!
//! What is put in is never refused by the observer, but is reported to it.

use super::admin::ScanCursor;
use super::cache::{Failure, Store};
use super::item::Attributes;
use super::key::{Key, KeyBytes};
use super::observe::Change;
use super::shard::{Shard, Standing};
use super::value::{Draft, Item};
use crate::clock::{Expiry, Now};

impl Store {
    /// Like [`Self::scan`], but shows holds too, and only one large value a step, since `visit`
    /// copies them.
    pub fn scan_all(&self, cursor: &mut ScanCursor, now: Now, mut visit: impl FnMut(Item)) -> bool {
        if let Some(key) = cursor.large_keys.pop() {
            let key = self.key(&key);
            let shard = self.lock(self.shard_of(key), now);
            shard.peek(key, now).into_iter().for_each(visit);
            return true;
        }
        let mut large_keys = std::mem::take(&mut cursor.large_keys);
        let more = self.scan_step(cursor, now, |shard, handle| {
            let chunk = shard.slabs.chunk(handle);
            if chunk.is_large() {
                large_keys.extend(KeyBytes::try_from(chunk.key()));
            } else if !chunk.expiry().has_passed(now) {
                visit(shard.slabs.item(handle));
            }
        });
        cursor.large_keys = large_keys;
        more || !cursor.large_keys.is_empty()
    }

    /// Shows the items and holds of one of `parts` parts of the store, roughly in the order in which
    /// they would be evicted. It keeps that part locked, so nothing may be serving. Every part calls
    /// `next_slice` equally often, by which the walks of several can keep in step.
    pub fn walk_in_eviction_order<E>(
        &self,
        (part, parts): (usize, usize),
        now: Now,
        next_slice: impl FnMut(),
        visit: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<(), E> {
        let own = (part..self.cells.len()).step_by(parts);
        let shards: Vec<_> = own.map(|number| self.lock(number, now)).collect();
        let shards: Vec<&Shard> = shards.iter().map(|shard| &**shard).collect();
        Shard::walk_in_eviction_order(&shards, now, next_slice, visit)
    }

    /// Gives the key this item or hold. If that cannot be stored, the key is left with nothing.
    pub fn restore(
        &self,
        key: Key,
        (mut attributes, standing): (Attributes, Standing),
        value: &[u8],
        now: Now,
    ) {
        if value.len() > self.options().max_value_bytes {
            return self.restore_absence(key, now);
        }
        attributes.cas *= u64::from(self.options().cas);
        let draft = Draft {
            key: key.bytes,
            attributes,
            value,
        };
        let stored = self.change_shard(self.shard_of(key), now, |shard| {
            let old = shard.lookup(key, now).occupant();
            shard.write(key, old, &draft, now)?;
            shard.restore_standing(key, standing);
            self.tell_state(shard, key, false, now);
            Ok::<_, Failure>(())
        });
        if stored.is_err() {
            self.restore_absence(key, now);
        }
    }

    /// Sets the expiry and the claim of the key's item, if it has one.
    pub fn restore_amendment(&self, key: Key, expiry: Expiry, leased: bool, now: Now) {
        let mut shard = self.lock(self.shard_of(key), now);
        if let Some(item) = shard.lookup(key, now).live() {
            shard.set_leased(key.hash, item, leased);
            shard.set_expiry(key.hash, item, expiry, now);
        }
        self.tell_state(&shard, key, true, now);
    }

    pub fn restore_absence(&self, key: Key, now: Now) {
        let mut shard = self.lock(self.shard_of(key), now);
        if let Some(item) = shard.lookup(key, now).occupant() {
            shard.remove(key.hash, item);
        }
        self.tell(shard.era, Change::Absent(key.bytes), now);
    }

    #[inline]
    fn tell_state(&self, shard: &Shard, key: Key, amended: bool, now: Now) {
        if let Some(observer) = self.observer.get() {
            let change = match shard.peek(key, now) {
                Some(item) if amended => Change::Amended(item),
                Some(item) => Change::Item(item),
                None => Change::Absent(key.bytes),
            };
            observer.record(shard.era, change, now);
        }
    }

    /// When the delayed flush is due, if there is one.
    pub fn flush_due(&self, now: Now) -> Expiry {
        self.lock(0, now).flush_at()
    }

    pub fn shard_count(&self) -> usize {
        self.cells.len()
    }

    /// Every CAS value that the store has issued is below this.
    pub fn cas_floor(&self, now: Now) -> u64 {
        let floors = self.shards(now).map(|shard| shard.cas_floor());
        floors.max().unwrap_or_default()
    }

    /// From now on, issues no CAS value below `floor`.
    pub fn raise_cas_floor(&self, floor: u64, now: Now) {
        (self.shards(now)).for_each(|mut shard| shard.raise_cas_floor(floor));
    }
}
