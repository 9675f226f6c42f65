//! What each command on one key does to its locked shard. All three protocols share these commands.
//!
//! A command that finds no room is run again once other shards have given up pages. So a command
//! must change nothing that a client could see until it has the memory that it needs.

use super::handle::Handle;
use super::hit::LockedItem;
use super::item::{Attributes, NewItem};
use super::items::{Lookup, Removal};
use super::key::Key;
use super::key_events::Happening;
use super::requests::{
    Arithmetic, ArithmeticResult, Delete, Delivery, Fetch, Fetched, Lease, Miss, Mode,
    PinnedSplice, Put, Recipient, Stored, WriteError,
};
use super::room::NoRoom;
use super::sampling::note_read;
use super::shard::{Placed, Shard, ShardError, Writer};
use super::slabs::Upload;
use crate::clock::{Expiry, Now};
use crate::compress::{Compressed, Damaged};

/// The result of a write, together with its new item.
pub struct Written {
    pub stored: Stored,
    /// The new item, or `None` if it had already expired and so was not stored.
    pub item: Option<Handle>,
}

/// Calls `read` with the key's item, and then changes the item as `fetch` asks. A lease is granted
/// only if `admit` succeeds, since a client that cannot write has no use for a lease.
#[inline(always)]
pub fn fetch(
    shard: &mut Shard,
    key: Key,
    fetch: &Fetch,
    now: Now,
    admit: impl Fn() -> Result<(), WriteError>,
    recipient: &impl Recipient,
    read: &mut impl FnMut(Fetched),
) -> Result<Result<Delivery, Miss>, ShardError> {
    let mut found = shard.lookup(key, now);
    let absent = matches!(found, Lookup::Absent | Lookup::Expired);
    if found.live().is_none() && !fetch.unnoticed {
        shard.note_use(key, None, now);
        note_read(shard.items(), key.hash, None, now);
    }
    let vivify = (fetch.lease).and_then(|request| Some((request.vivify?, request.vivified_cas)));
    let vivify = vivify.filter(|_| absent);
    if let Some((_, cas)) = vivify {
        let attributes = Attributes::new(0, shard.cas().issue(cas), Expiry::NEVER);
        write(shard, key, None, attributes, b"", now)?;
        found = shard.lookup(key, now);
    }
    Ok(found.readable().and_then(|handle| {
        let (item, vivified) = (shard.get(handle), vivify.is_some());
        let sends_value = recipient.sends_value(item.cas());
        let stub = item.stub().filter(|_| sends_value);
        let loaded = stub.map(|stub| recipient.loaded(stub).ok_or(Miss::OnFlash(stub)));
        let loaded = loaded.transpose()?;
        let lease = match lease_for(item.attributes(), fetch, vivified, now) {
            Lease::Granted if admit().is_err() => Lease::None,
            lease => lease,
        };
        let locked = LockedItem::new(item);
        let mut show = |expanded: Option<&[u8]>| {
            read(Fetched {
                item,
                hit: locked.hit(expanded),
                lease,
                vivified,
            })
        };
        if item.block_header().is_none() || !sends_value {
            show(None);
        } else if item.expand(loaded, |plain| show(Some(plain))).is_err() {
            shard.remove(handle, Removal::Lost, now);
            return Err(Miss::Absent);
        }
        let delivery = match (locked.gap(), stub) {
            (None, None) => Delivery::Inline,
            (gap, Some(stub)) => Delivery::OnFlash { stub, gap },
            (Some(at), None) => {
                let value = shard.pin(handle);
                Delivery::Pinned(PinnedSplice { at, value })
            }
        };
        if lease == Lease::Granted {
            shard.set_leased(key, handle, true);
        }
        if !fetch.unnoticed {
            shard.note_use(key, Some(handle), now);
            if !vivified {
                note_read(shard.items(), key.hash, Some(handle), now);
            }
        }
        if let Some(expiry) = vivify.map(|(expiry, _)| expiry).or(fetch.touch) {
            shard.set_expiry(key, handle, expiry, now);
        }
        Ok(delivery)
    }))
}

/// Runs any storage command. `found` is the result of looking up the key.
#[inline(always)]
pub fn put(
    shard: &mut Shard,
    key: Key,
    found: Lookup,
    put: &Put,
    now: Now,
) -> Result<Stored, ShardError> {
    if put.is_unconditional() {
        return Ok(set(shard, key, found.occupant(), put, now)?.stored);
    }
    put_if_allowed(shard, key, found, put, now)
}

/// Runs a storage command, other than append or prepend, whose value has been compressed. The plain
/// value is stored instead if the shard cannot take the compressed block.
pub fn put_compressed(
    shard: &mut Shard,
    key: Key,
    found: Lookup,
    (put, compressed): (&Put, Compressed),
    now: Now,
) -> Result<Stored, ShardError> {
    let (mut old, attributes) = check_conditions(shard, found, put)?;
    if shard.accepts(key, &attributes, compressed) {
        let new = NewItem::compressed(key.bytes, attributes, compressed.block());
        match shard.write(Writer::Client, now).item(key, old, &new) {
            // Only a plain value can use the free room in pinned pages, so fall back to the plain
            // value. The attempt may have moved or evicted the old item.
            Err(NoRoom::Starved(_)) if shard.items().slabs().has_pinned_pages() => {
                old = shard.lookup(key, now).occupant()
            }
            placed => {
                return Ok(Stored {
                    cas: attributes.cas,
                    value_len: put.value.len(),
                    class: placed?.class,
                });
            }
        }
    }
    Ok(write(shard, key, old, attributes, put.value, now)?.stored)
}

/// Removes the key's old item and then runs the set, as a last resort in a full store. The old
/// value is gone even if its memory is not enough for the new value.
pub fn set_in_place_of_old(
    shard: &mut Shard,
    key: Key,
    put: &Put,
    now: Now,
) -> Result<Stored, ShardError> {
    if let Some(old) = shard.lookup(key, now).live() {
        shard.remove(old, Removal::Replaced, now);
    }
    let hold = shard.lookup(key, now).occupant();
    Ok(set(shard, key, hold, put, now)?.stored)
}

/// Runs a storage command whose value is a complete upload.
pub fn put_upload(
    shard: &mut Shard,
    key: Key,
    put: &Put,
    upload: &mut Upload,
    now: Now,
) -> Result<Stored, ShardError> {
    let found = shard.lookup(key, now);
    let (old, attributes) = check_conditions(shard, found, put)?;
    Ok(Stored {
        cas: attributes.cas,
        value_len: upload.value_len(),
        class: shard
            .write(Writer::Client, now)
            .upload(key, old, &attributes, upload)?,
    })
}

/// Removes the key's item, or replaces it with the hold, stale item or empty item that `delete`
/// asks for. Returns the CAS value, length and class that the item had.
pub fn delete(
    shard: &mut Shard,
    key: Key,
    delete: &Delete,
    now: Now,
) -> Result<Stored, ShardError> {
    let Some(item) = shard.lookup(key, now).live() else {
        // Report the delete all the same. The stats estimate what a larger cache would do, and a
        // larger cache might have had the item.
        let events = &shard.common().key_events;
        if events.knows(key.hash) {
            events.report(key.hash, Happening::DeletedInVain, now);
        }
        return Err(WriteError::NotFound.into());
    };
    let (class, old) = (shard.get(item).class(), shard.get(item).attributes());
    let (cas, value_len) = (old.cas, shard.get(item).value_len());
    if delete.compare_cas.is_some_and(|cas| cas != old.cas) {
        return Err(WriteError::Exists(class).into());
    }
    if delete.invalidate || delete.empty {
        leave_tombstone(shard, key, item, delete, now)?;
    } else if let Some(expiry) = delete.hold {
        // The hold keeps the item's flags and CAS value so that it can take the item's chunk.
        let hold = Attributes {
            expiry,
            hold: true,
            ..old
        };
        write(shard, key, Some(item), hold, b"", now)?;
    } else {
        shard.remove(item, Removal::Deleted, now);
    }
    Ok(Stored {
        cas,
        value_len,
        class,
    })
}

/// Increments or decrements the number in the key's item.
pub fn arithmetic(
    shard: &mut Shard,
    key: Key,
    change: &Arithmetic,
    now: Now,
) -> Result<ArithmeticResult, ShardError> {
    let found = shard.lookup(key, now);
    if found.live().is_none() {
        shard.note_use(key, None, now);
    }
    let (number, mut attributes) = match (found, change.vivify) {
        (Lookup::Live(item), _) => {
            compare(shard, item, change.compare_cas)?;
            in_memory(shard, item)?;
            let old = read_number(shard, item, now)?.ok_or(WriteError::NotNumeric)?;
            let number = if change.decrement {
                old.saturating_sub(change.delta)
            } else {
                old.wrapping_add(change.delta)
            };
            shard.note_use(key, Some(item), now);
            (number, shard.get(item).attributes())
        }
        (Lookup::Held(_) | Lookup::Expired | Lookup::Absent, None) => {
            return Err(WriteError::NotFound.into());
        }
        (Lookup::Held(_), _) => return Err(WriteError::NotStored.into()),
        (Lookup::Expired | Lookup::Absent, Some((initial, expiry))) => {
            (initial, Attributes::new(0, 0, expiry))
        }
    };
    let old_expiry = found.live().map(|_| attributes.expiry);
    attributes.expiry = old_expiry.and(change.touch).unwrap_or(attributes.expiry);
    attributes.cas = shard.cas().issue(change.new_cas);
    let mut digits = itoa::Buffer::new();
    let value = digits.format(number).as_bytes();
    Ok(ArithmeticResult {
        number,
        stored: write(shard, key, found.live(), attributes, value, now)?.stored,
        old_expiry,
    })
}

#[inline]
fn lease_for(item: Attributes, fetch: &Fetch, vivified: bool, now: Now) -> Lease {
    let Some(request) = fetch.lease else {
        return Lease::None;
    };
    let expiring = request.recache_seconds.is_some_and(|threshold| {
        let touch = fetch.touch.filter(|_| !request.recache_before_touch);
        let left = touch.unwrap_or(item.expiry).remaining_seconds(now);
        left.is_some_and(|left| left < threshold)
    });
    if item.leased {
        Lease::HeldByOther
    } else if vivified || item.stale || expiring {
        Lease::Granted
    } else {
        Lease::None
    }
}

/// Stores a plain value in place of `old`.
#[inline(always)]
fn write(
    shard: &mut Shard,
    key: Key,
    old: Option<Handle>,
    attributes: Attributes,
    value: &[u8],
    now: Now,
) -> Result<Written, NoRoom> {
    let new = NewItem::new(key.bytes, attributes, value);
    let Placed { class, item } = shard.write(Writer::Client, now).item(key, old, &new)?;
    let stored = Stored {
        cas: attributes.cas,
        value_len: value.len(),
        class,
    };
    Ok(Written { stored, item })
}

/// Stores the value unconditionally, in place of `old`, which is the key's item or hold.
#[inline(always)]
pub fn set(
    shard: &mut Shard,
    key: Key,
    old: Option<Handle>,
    put: &Put,
    now: Now,
) -> Result<Written, NoRoom> {
    let attributes = Attributes::new(put.flags, shard.cas().issue(put.new_cas), put.expiry);
    write(shard, key, old, attributes, put.value, now)
}

fn in_memory(shard: &Shard, item: Handle) -> Result<(), WriteError> {
    (shard.get(item).stub()).map_or(Ok(()), |_| Err(WriteError::OnFlash))
}

fn compare(shard: &Shard, item: Handle, cas: Option<u64>) -> Result<(), WriteError> {
    match cas {
        Some(cas) if cas != shard.get(item).cas() || !shard.common().options.cas => {
            Err(WriteError::Exists(shard.get(item).class()))
        }
        _ => Ok(()),
    }
}

/// Checks the conditions of a storage command. Returns the item that the write replaces or extends,
/// if any, and the attributes of the new item.
fn check_conditions(
    shard: &mut Shard,
    found: Lookup,
    put: &Put,
) -> Result<(Option<Handle>, Attributes), WriteError> {
    let mut attributes = Attributes::new(put.flags, shard.cas().issue(put.new_cas), put.expiry);
    if put.is_unconditional() {
        return Ok((found.occupant(), attributes));
    }
    let Some(item) = found.live() else {
        let vacant = found.occupant().is_none();
        match put.vivify {
            _ if put.mode == Mode::Add && vacant => {}
            Some(expiry) if put.joins() && vacant => attributes.expiry = expiry,
            _ if put.mode == Mode::Add || put.joins() || put.compare_cas.is_none() => {
                return Err(WriteError::NotStored);
            }
            _ => return Err(WriteError::NotFound),
        }
        return Ok((None, attributes));
    };
    if put.mode == Mode::Add {
        return Err(WriteError::NotStored);
    }
    let old = shard.get(item).attributes();
    if put.invalidate && !put.joins() && put.compare_cas.is_some_and(|cas| cas < old.cas) {
        (attributes.stale, attributes.leased, attributes.expiry) = (true, old.leased, old.expiry);
    } else {
        compare(shard, item, put.compare_cas)?;
    }
    if put.joins() {
        (attributes.flags, attributes.expiry) = (old.flags, old.expiry);
    }
    Ok((Some(item), attributes))
}

#[inline(never)]
fn put_if_allowed(
    shard: &mut Shard,
    key: Key,
    found: Lookup,
    put: &Put,
    now: Now,
) -> Result<Stored, ShardError> {
    let (old, attributes) = check_conditions(shard, found, put)?;
    let Some(item) = old.filter(|_| put.joins()) else {
        return Ok(write(shard, key, old, attributes, put.value, now)?.stored);
    };
    if shard.get(item).value_len() + put.value.len() > shard.common().options.max_value_bytes {
        return Err(WriteError::NotStored.into());
    }
    in_memory(shard, item)?;
    shard.note_use(key, Some(item), now);
    if put.mode == Mode::Append
        && let Some(stored) =
            shard
                .write(Writer::Client, now)
                .append_in_place(key, item, &attributes, put.value)
    {
        return Ok(stored);
    }
    let around = match put.mode {
        Mode::Prepend => (put.value, &b""[..]),
        Mode::Append | Mode::Set | Mode::Add | Mode::Replace => (&b""[..], put.value),
    };
    // The result is stored plain, so that a run of appends expands the value only once.
    let written = shard.with_value(item, around, now, |shard, value| {
        write(shard, key, Some(item), attributes, value, now)
    });
    Ok(written.map_err(|_| WriteError::NotStored)??.stored)
}

/// Replaces the item with an empty or a stale item, for a delete that does not remove the key.
fn leave_tombstone(
    shard: &mut Shard,
    key: Key,
    item: Handle,
    delete: &Delete,
    now: Now,
) -> Result<(), ShardError> {
    let cas = shard.cas().issue(delete.new_cas);
    let old = shard.get(item).attributes();
    let mut attributes = if delete.empty {
        Attributes::new(0, cas, Expiry::NEVER)
    } else {
        Attributes::new(old.flags, cas, old.expiry)
    };
    if delete.invalidate {
        attributes.stale = true;
        attributes.expiry = delete.stale_expiry.unwrap_or(attributes.expiry);
    }
    if delete.empty {
        write(shard, key, Some(item), attributes, b"", now)?;
    } else if let Some(stub) = shard.get(item).stub() {
        let stub = (stub, shard.get(item).block_header());
        shard
            .write(Writer::Client, now)
            .stub(key, Some(item), &attributes, stub);
    } else {
        shard.with_value(item, (b"", b""), now, |shard, value| {
            write(shard, key, Some(item), attributes, value, now)
        })??;
    }
    Ok(())
}

/// Parses the decimal number at the start of the item's value. Returns `None` unless the number is
/// followed by white space or by the end of the value.
fn read_number(shard: &mut Shard, item: Handle, now: Now) -> Result<Option<u64>, Damaged> {
    shard.with_value(item, (b"", b""), now, |_, value| {
        let word = value
            .trim_ascii_start()
            .split(u8::is_ascii_whitespace)
            .next()?;
        str::from_utf8(word).ok()?.parse().ok()
    })
}
