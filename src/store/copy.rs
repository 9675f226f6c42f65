//! Copying a store: reading out all that it holds, and putting that into another.
//!
//! What is put in is never refused by the observer, but is reported to it. Nor does it wait for
//! the lower tier: its caller does that in between.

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

/// A value as it is to be stored.
#[derive(Clone, Copy)]
enum StoredValue<'a> {
    Plain(&'a [u8]),
    Compressed(Compressed<'a>),
}

/// How much of an item has been put in.
#[derive(Clone, Copy)]
enum Restored<'a> {
    Whole,
    Amendment,
    Extension(Extension<'a>),
}

impl<'a> Copier<'a> {
    /// For copies from and to these shards.
    pub(super) fn new(table: &'a ShardTable) -> Self {
        Self {
            table,
            is_observed: true,
        }
    }

    /// A copier whose items are not reported, for items that the observer's readers have already.
    pub fn unobserved(self) -> Self {
        Self {
            is_observed: false,
            ..self
        }
    }

    /// Shows the items and holds of one of `parts` parts of the store, roughly from the lowest
    /// rank to the highest. It keeps that part locked, so nothing may be serving. Every part calls
    /// `next_slice` equally often, by which the walks of several can keep in step.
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

    /// Gives the key this item or hold. If that cannot be stored, the key is left with nothing.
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

    /// The same for a compressed value. The value is expanded if this store cannot keep the block.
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

    /// Returns false, having changed nothing, if the shard does not accept a compressed value.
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

    /// Gives the key a stub from a snapshot. `foreign` is given if the value is compressed. It fails if the
    /// tier does not have the value, or if there is no slot for the value's dictionary.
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

    /// Extends the key's value, if that is the one which was extended. Any other is newer, since a copy
    /// can be ahead of the changes that follow it, and takes only the expiry and the lease.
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
                    // The old value's place on flash is given up, so a journal could not extend it again.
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
                // Unless it has been moved meanwhile, the next round finds the key gone.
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

    /// Shows the key's item or hold for a copy, if it has one. That is no use of the item.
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

    /// Leaves the key with no item and no hold.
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

    /// When the delayed flush is due, if there is one.
    pub fn flush_due(self, now: Now) -> Expiry {
        self.table.lock(0, now).flush_at()
    }

    /// Every CAS value that the store has issued is below this.
    pub fn cas_floor(self, now: Now) -> u64 {
        let floors = self.table.each(now).map(|mut shard| shard.cas().floor());
        floors.max().unwrap_or_default()
    }

    /// From now on, issues no CAS value below `floor`.
    pub fn raise_cas_floor(self, floor: u64, now: Now) {
        (self.table.each(now)).for_each(|mut shard| shard.cas().raise_floor(floor));
    }
}
