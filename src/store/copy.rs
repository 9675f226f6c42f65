//! Copying a store: reading out all that it holds, and restoring those items into another store.
//!
//! The observer cannot refuse a restored item, but is told of it. A restore also never waits for a
//! congested lower tier. The caller does that waiting between restores.

use super::compression::{Compression, ForeignBlock};
use super::item::{Attributes, NewItem};
use super::items::Removal;
use super::key::Key;
use super::observe::{self, Change, Extension};
use super::rank::EvictionState;
use super::rank_order;
use super::requests::WriteError;
use super::shard::{Shard, Writer};
use super::stubs::{Loss, Stubs};
use super::table::ShardTable;
use super::tier::{Patience, Stub, ValueLost};
use super::value::Item;
use crate::clock::{Expiry, Now};
use crate::compress::{BlockHeader, Compressed};

/// A store as the source or the target of a copy, from [`Store::copier`](super::Store::copier).
#[derive(Clone, Copy)]
pub struct Copier<'a> {
    table: &'a ShardTable,
    is_observed: bool,
}

/// A value in the form in which it is to be stored.
#[derive(Clone, Copy)]
enum StoredValue<'a> {
    Plain(&'a [u8]),
    Compressed(Compressed<'a>),
}

/// Which part of an item has been restored. This decides what the observer is told.
#[derive(Clone, Copy)]
enum Restored<'a> {
    Whole,
    Amendment,
    Extension(Extension<'a>),
}

impl<'a> Copier<'a> {
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self {
            table,
            is_observed: true,
        }
    }

    /// Returns a copier that does not report to the observer. Use it for items that the journal and
    /// the replicas have already.
    pub fn unobserved(self) -> Self {
        Self {
            is_observed: false,
            ..self
        }
    }

    /// Calls `visit` with the items and holds of one part of the store, roughly from the lowest
    /// rank to the highest. The shards are divided into `parts` parts, and the part numbered `part`
    /// stays locked throughout, so the store must not be serving.
    ///
    /// The walk of every part calls `next_slice` the same number of times, so that several threads
    /// can use those calls to keep their walks in step.
    pub fn walk_in_eviction_order<E>(
        self,
        (part, parts): (usize, usize),
        now: Now,
        next_slice: impl FnMut(),
        visit: impl FnMut(Item) -> Result<(), E>,
    ) -> Result<(), E> {
        let own = (part..self.table.len()).step_by(parts);
        let shards: Vec<_> = own.map(|number| self.table.lock(number, now)).collect();
        rank_order::walk(
            shards.iter().map(|shard| shard.items()),
            now,
            next_slice,
            visit,
        )
    }

    /// Stores this item or hold under the key. If it cannot be stored, the key's old item is
    /// removed.
    pub fn restore(
        self,
        key: Key,
        description: (Attributes, EvictionState),
        value: &[u8],
        now: Now,
    ) {
        if value.len() > self.table.common().options.max_value_bytes {
            return self.restore_absence(key, now);
        }
        (self.table.common().dictionaries).compress(value, |compressed| {
            if !compressed
                .is_some_and(|it| self.write(key, description, StoredValue::Compressed(it), now))
            {
                self.write(key, description, StoredValue::Plain(value), now);
            }
        });
    }

    /// Like [`Self::restore`], for a value that another store has compressed. The value is expanded
    /// if this store cannot keep the compressed block.
    pub fn restore_block(
        self,
        key: Key,
        description: (Attributes, EvictionState),
        (foreign, bytes): (ForeignBlock, &[u8]),
        now: Now,
    ) {
        let options = &self.table.common().options;
        let is_kept = options.compress
            && foreign.plain_len <= options.max_value_bytes
            && (Compression::new(self.table).translate(foreign, bytes.len(), now)).is_some_and(
                |it| {
                    self.write(
                        key,
                        description,
                        StoredValue::Compressed(it.with(bytes)),
                        now,
                    )
                },
            );
        if !is_kept {
            match foreign.dictionary.expand(bytes, foreign.plain_len) {
                Ok(plain) => self.restore(key, description, &plain, now),
                Err(_) => self.restore_absence(key, now),
            }
        }
    }

    /// Stores the item, or removes the key's old item if there is no room. Returns false, having
    /// changed nothing, if the value is compressed and the shard does not accept the block.
    fn write(
        self,
        key: Key,
        (mut attributes, state): (Attributes, EvictionState),
        value: StoredValue,
        now: Now,
    ) -> bool {
        attributes.cas *= u64::from(self.table.common().options.cas);
        let number = self.table.shard_of(key);
        let written = (self.table).change_shard(number, Patience::Hurries, now, |shard| {
            let new = match value {
                StoredValue::Plain(value) => NewItem::new(key.bytes, attributes, value),
                StoredValue::Compressed(it) if shard.accepts(key, &attributes, it) => {
                    NewItem::compressed(key.bytes, attributes, it.block())
                }
                StoredValue::Compressed(_) => return Ok(false),
            };
            let old = shard.lookup(key, now).occupant();
            shard.write(Writer::Copy(state), now).item(key, old, &new)?;
            self.record_state(shard, key, Restored::Whole, now);
            Ok(true)
        });
        written.unwrap_or_else(|_| {
            self.restore_absence(key, now);
            true
        })
    }

    /// Stores a stub from a snapshot under the key. `foreign` is given if the value is compressed.
    /// Fails if the tier does not have the value, or if there is no slot for the value's
    /// dictionary.
    pub fn restore_stub(
        self,
        key: Key,
        (mut attributes, state): (Attributes, EvictionState),
        (stub, foreign): (Stub, Option<ForeignBlock>),
        now: Now,
    ) -> Result<(), ValueLost> {
        let (common, number) = (self.table.common(), self.table.shard_of(key));
        attributes.cas *= u64::from(common.options.cas);
        self.restore_absence(key, now);
        let tier = common.tier().ok_or(ValueLost);
        let (mut shard, block) = loop {
            let translate = |it| {
                tier?;
                (Compression::new(self.table).translate(it, stub.value_len, now)).ok_or(ValueLost)
            };
            let claim = foreign.map(translate).transpose()?;
            let shard = self.table.lock(number, now);
            if claim.is_none_or(|it| common.dictionaries.is_latest(it)) {
                break (shard, claim.map(|it| it.header));
            }
        };
        let is_wanted = block.map_or(stub.value_len, BlockHeader::plain_len)
            <= common.options.max_value_bytes
            && !attributes.expiry.has_passed(now)
            && shard.find(key).is_none();
        if is_wanted {
            tier?.adopt(number, key.bytes, stub)?;
            shard
                .write(Writer::Copy(state), now)
                .stub(key, None, &attributes, (stub, block));
        }
        Ok(())
    }

    /// Repeats an append or a prepend, if the key still has the value that was extended.
    ///
    /// If the key has any other value, that value is newer, because a copy can be ahead of the
    /// changes that follow it. The item then takes only the expiry and the lease from `attributes`.
    pub fn restore_extension(
        self,
        key: Key,
        (mut attributes, state): (Attributes, EvictionState),
        extension: Extension,
        now: Now,
    ) {
        let options = &self.table.common().options;
        attributes.cas *= u64::from(options.cas);
        let around = match extension.in_front {
            true => (extension.added, &[][..]),
            false => (&[][..], extension.added),
        };
        let is_base = |item: Item| extension.is_of(item.attributes(), item.value_len());
        // The old value, once it has been read from the lower tier.
        let mut loaded: Option<(Stub, Vec<u8>)> = None;
        let extended = loop {
            let mut wanted = None;
            let outcome = self.table.change_shard(
                self.table.shard_of(key),
                Patience::Hurries,
                now,
                |shard| {
                    let old = shard.lookup(key, now).live();
                    let Some(old) = old.filter(|&old| is_base(shard.get(old))) else {
                        return Err(WriteError::NotFound.into());
                    };
                    if extension.old_len + extension.added.len() > options.max_value_bytes {
                        return Err(WriteError::TooLarge.into());
                    }
                    if let ([], added @ [_, ..]) = around
                        && shard.get(old).stub().is_none()
                        && (shard.write(Writer::Copy(state), now))
                            .append_in_place(key, old, &attributes, added)
                            .is_some()
                    {
                        self.record_state(shard, key, Restored::Extension(extension), now);
                        return Ok(());
                    }
                    let write = |shard: &mut Shard, value: &[u8]| {
                        let new = NewItem::new(key.bytes, attributes, value);
                        shard
                            .write(Writer::Copy(state), now)
                            .item(key, Some(old), &new)
                            .map(drop)
                    };
                    wanted = shard.get(old).stub();
                    match (wanted, &loaded) {
                        (None, _) => shard.with_value(old, around, now, write)??,
                        (Some(stub), _) if extension.added.is_empty() => {
                            let stub = (stub, shard.get(old).block_header());
                            (shard.write(Writer::Copy(state), now)).stub(
                                key,
                                Some(old),
                                &attributes,
                                stub,
                            )
                        }
                        (Some(stub), Some((read, value))) if stub == *read => {
                            let (item, join) = (shard.get(old), |it: &[u8]| {
                                [around.0, it, around.1].concat()
                            });
                            let joined = match item.block_header() {
                                None => join(value),
                                Some(_) => (item.expand(Some(value), join))
                                    .map_err(|_| WriteError::NotStored)?,
                            };
                            write(shard, &joined)?
                        }
                        (Some(_), _) => return Err(WriteError::OnFlash.into()),
                    }
                    // If the old value was read from flash, the write has given up its place there.
                    // A replay of the journal could not extend it again, so report the whole item.
                    let is_read = wanted.is_some() && !extension.added.is_empty();
                    let restored = if is_read {
                        Restored::Whole
                    } else {
                        Restored::Extension(extension)
                    };
                    self.record_state(shard, key, restored, now);
                    Ok(())
                },
            );
            let Some(stub) = wanted.filter(|_| outcome == Err(WriteError::OnFlash)) else {
                break outcome;
            };
            match self
                .table
                .common()
                .tier()
                .and_then(|tier| tier.read(key.bytes, stub))
            {
                Some(value) => loaded = Some((stub, value)),
                // The value is lost, so remove its stub. The next round finds the key gone, unless
                // the value has been moved meanwhile.
                None => _ = Stubs::new(self.table).remove(key, stub, Loss::Damaged, now),
            }
        };
        match extended {
            Ok(()) => {}
            Err(WriteError::NotFound) => {
                self.restore_amendment(key, attributes.expiry, attributes.leased, now)
            }
            Err(_) => self.restore_absence(key, now),
        }
    }

    /// Calls `visit` with the key's item or hold, if any, so that it can be sent to a copy. This
    /// does not count as a use of the item.
    pub fn peek(self, key: Key, now: Now, visit: impl FnOnce(Option<Item>)) {
        let number = self.table.shard_of(key);
        let shard = self.table.lock(number, now);
        (shard.common().prefix_flushes).note_repeat(number, key.bytes);
        visit(shard.peek(key, now));
    }

    /// Sets the expiry and the lease of the key's item, if it has one.
    pub fn restore_amendment(self, key: Key, expiry: Expiry, leased: bool, now: Now) {
        let mut shard = self.table.lock(self.table.shard_of(key), now);
        if let Some(item) = shard.lookup(key, now).live() {
            shard.set_leased(key, item, leased);
            shard.set_expiry(key, item, expiry, now);
        }
        self.record_state(&shard, key, Restored::Amendment, now);
    }

    /// Removes the key's item or hold, if it has one.
    pub fn restore_absence(self, key: Key, now: Now) {
        let mut shard = self.table.lock(self.table.shard_of(key), now);
        if let Some(item) = shard.lookup(key, now).occupant() {
            shard.remove(item, Removal::Deleted, now);
        }
        if self.is_observed {
            (self.table).report(&shard, Change::Absent(key.bytes), now);
        }
    }

    #[inline]
    fn record_state(self, shard: &Shard, key: Key, restored: Restored, now: Now) {
        if let Some(observer) = self.table.observer().filter(|_| self.is_observed) {
            let change = match (shard.peek(key, now), restored) {
                (Some(item), Restored::Whole) => Change::Item(item),
                (Some(item), Restored::Amendment) => Change::Amended(item),
                (Some(item), Restored::Extension(extension)) => Change::Extended(item, extension),
                (None, _) => Change::Absent(key.bytes),
            };
            observe::report(observer, shard, change, now);
        }
    }

    /// Returns the time at which a delayed flush is due, or `Expiry::NEVER` if none is pending.
    pub fn flush_due(self, now: Now) -> Expiry {
        self.table.lock(0, now).flush_at()
    }

    /// Returns a number that is above every CAS value that the store has issued.
    pub fn cas_floor(self, now: Now) -> u64 {
        let floors = self.table.each(now).map(|mut shard| shard.cas().floor());
        floors.max().unwrap_or_default()
    }

    /// Makes sure that the store issues no more CAS values below `floor`.
    pub fn raise_cas_floor(self, floor: u64, now: Now) {
        (self.table.each(now)).for_each(|mut shard| shard.cas().raise_floor(floor));
    }
}
