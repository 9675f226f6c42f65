//! Plain sets, which take a shorter path than the other writes. A plain set has no condition, and
//! replaces the whole item.
//!
//! Consecutive sets to one shard share one hold of the shard's lock. Taking and releasing a lock
//! makes the processor wait until its earlier writes have reached the cache, so a lock for each set
//! would keep the cache misses of those writes from overlapping.

use std::ptr;

use super::commands::{self, Written};
use super::observe::{Change, Demand};
use super::probe::Probe;
use super::racy::Directory;
use super::requests::{Put, Stored};
use super::shard::Shard;
use super::table::{Locked, ShardTable};
use crate::clock::Now;

/// Runs a few plain sets, which all use the same current time.
///
/// After a set that has succeeded, the setter still holds a shard's lock. So the calling thread
/// must drop the setter before it uses the store in any other way that may take a lock.
pub struct Setter<'a> {
    table: &'a ShardTable,
    now: Now,
    /// The shard of the last set, with the directory by which a probe names that shard.
    held: Option<(&'a Directory, Locked<'a>)>,
}

impl<'a> Setter<'a> {
    /// Creates a setter whose sets all happen at the time `now`.
    #[inline(always)]
    pub(super) fn new(table: &'a ShardTable, now: Now) -> Self {
        let held = None;
        Self { table, now, held }
    }

    /// Runs a plain set. The caller has checked that the value is not too large.
    ///
    /// Returns `None` if the observer does not admit the set or the shard has no room. The set has
    /// had no effect then, no lock is held, and the caller must use
    /// [`Store::put_probed`](super::Store::put_probed).
    #[inline(always)]
    pub fn try_set(&mut self, probe: &Probe<'a>, put: &Put) -> Option<Stored> {
        let (table, now) = (self.table, self.now);
        let is_observed = table.has_extras() && {
            if !table.common().dictionaries.skips(put.value) {
                self.held = None;
                return rebuild(set_compressed(table, probe, &Put { ..*put }, now), put);
            }
            table.observer().is_some()
        };
        let shard = self.lock(probe);
        let stored = match is_observed {
            true => rebuild(set_observed(table, shard, probe, &Put { ..*put }, now), put),
            false => set(shard, probe, put, now).map(|written| written.stored),
        };
        let Some(stored) = stored else {
            self.held = None;
            return None;
        };
        // Without this, readers of the key would have to wait for the lock until the last set.
        shard.end_changes();
        Some(stored)
    }

    /// Returns the locked shard of the probe's key. The lock of any other shard is released first.
    #[inline(always)]
    fn lock(&mut self, probe: &Probe<'a>) -> &mut Shard {
        let (table, directory) = (self.table, probe.directory());
        if !matches!(self.held, Some((held, _)) if ptr::eq(held, directory)) {
            self.held = None;
            self.held = Some((directory, table.lock(table.shard_of(probe.key()), self.now)));
        }
        &mut self.held.as_mut().expect("the shard is locked").1
    }
}

/// Returns `stored` unchanged, but built anew. The calls that are not inlined get a copy of the
/// `Put` and have their result rebuilt, because the compiler would otherwise keep both in memory on
/// the usual path too.
#[inline(always)]
fn rebuild(stored: Option<Stored>, put: &Put) -> Option<Stored> {
    let value_len = put.value.len();
    Some(Stored {
        value_len,
        ..stored?
    })
}

#[inline(always)]
fn set(shard: &mut Shard, probe: &Probe, put: &Put, now: Now) -> Option<Written> {
    let old = probe.lookup(shard, now).occupant();
    commands::set(shard, probe.key(), old, put, now).ok()
}

/// Runs a set whose value stays uncompressed, and reports the set to the observer.
#[inline(never)]
fn set_observed(
    table: &ShardTable,
    shard: &mut Shard,
    probe: &Probe,
    put: &Put,
    now: Now,
) -> Option<Stored> {
    observed(table, shard, probe, put, now, |shard| {
        set(shard, probe, put, now)
    })
}

/// Runs a set whose value may be worth compressing. The value is compressed before the shard is
/// locked.
#[cold]
#[inline(never)]
fn set_compressed(table: &ShardTable, probe: &Probe, put: &Put, now: Now) -> Option<Stored> {
    let (key, dictionaries) = (probe.key(), &table.common().dictionaries);
    dictionaries.compress(put.value, |compressed| {
        let shard = &mut *table.lock(table.shard_of(key), now);
        observed(table, shard, probe, put, now, |shard| {
            let Some(compressed) = compressed else {
                return set(shard, probe, put, now);
            };
            let found = probe.lookup(shard, now);
            let stored = commands::put_compressed(shard, key, found, (put, compressed), now);
            // Only an observer needs the new item, which takes a second lookup here.
            let (stored, item) = (stored.ok()?, table.observer().and_then(|_| shard.find(key)));
            Some(Written { stored, item })
        })
    })
}

/// Calls `write` if the observer admits the set, and reports the result. With no observer, it only
/// calls `write`.
///
/// The shard is locked before the observer is asked. Otherwise an admitted set could be stored
/// after the store has turned read-only.
#[inline(always)]
fn observed(
    table: &ShardTable,
    shard: &mut Shard,
    probe: &Probe,
    put: &Put,
    now: Now,
    write: impl FnOnce(&mut Shard) -> Option<Written>,
) -> Option<Stored> {
    let key = probe.key();
    (table.admit(Demand::Write(key.bytes.len() + put.value.len()))).ok()?;
    let Written { stored, item } = write(shard)?;
    let change = item.map_or(Change::Absent(key.bytes), |it| Change::Item(shard.get(it)));
    table.report(shard, change, now);
    Some(stored)
}
