//! The operations on one key, which the text, meta and binary protocols all share.

use super::cache::{Failure, Store};
use super::classes::ClassId;
use super::handle::Handle;
use super::hit::LockedItem;
use super::item::Attributes;
use super::key::Key;
use super::observe::Intent;
use super::read::Probe;
use super::requests::{
    Arithmetic, ArithmeticResult, Delete, Fetch, Fetched, Lease, Miss, Mode, Put, Splice, Stored,
    WriteError,
};
use super::shard::{Lookup, NoRoom, Shard};
use super::slabs::Upload;
use super::value::Draft;
use crate::clock::{Expiry, Now};

/// A shard keeps a scratch buffer of up to this size between commands.
const KEPT_SCRATCH_BYTES: usize = 16 << 10;

impl Store {
    /// Shows the item to `read`, and makes the changes that `fetch` asks for. If `read` has written a
    /// reply with a large value, that comes back pinned. A read of a small value that changes
    /// nothing is for a [`Reader`](super::Reader).
    #[inline]
    pub fn fetch(
        &self,
        key: Key,
        fetch: &Fetch,
        now: Now,
        mut read: impl FnMut(Fetched),
    ) -> Result<Option<Splice>, Miss> {
        let outcome = self.change(key, Intent::Fetch(fetch), now, |shard| {
            let mut found = shard.lookup(key, now);
            let absent = matches!(found, Lookup::Absent | Lookup::Expired);
            let stub = (fetch.lease).and_then(|claim| Some((claim.vivify?, claim.vivified_cas)));
            let stub = stub.filter(|_| absent);
            if let Some((_, cas)) = stub {
                let attributes = Attributes::new(0, shard.issue_cas(cas), Expiry::NEVER);
                write(shard, key, None, attributes, b"", now)?;
                found = shard.lookup(key, now);
            }
            Ok(readable(found).map(|handle| {
                let (item, vivified) = (shard.slabs.item(handle), stub.is_some());
                let lease = match lease_for(item.attributes(), fetch, vivified, now) {
                    Lease::Granted if self.admit().is_err() => Lease::None,
                    lease => lease,
                };
                let locked = LockedItem::new(item);
                read(Fetched {
                    item,
                    hit: locked.hit(),
                    lease,
                    vivified,
                });
                let splice = locked.gap().map(|at| Splice {
                    at,
                    value: shard.pin(handle),
                });
                if lease == Lease::Granted {
                    shard.set_leased(key.hash, handle, true);
                }
                if !fetch.unnoticed {
                    shard.mark_hit(handle, now);
                }
                if let Some(expiry) = stub.map(|(expiry, _)| expiry).or(fetch.touch) {
                    shard.set_expiry(key.hash, handle, expiry, now);
                }
                splice
            }))
        });
        outcome.map_err(Miss::Refused)?
    }

    #[cfg(any(test, feature = "internals"))]
    pub fn put(&self, key: Key, put: &Put, now: Now) -> Result<Stored, WriteError> {
        let mut probe = self.probe(key).for_write();
        self.load_items(std::slice::from_mut(&mut probe));
        self.put_probed(&probe, put, now)
    }

    #[inline(always)]
    pub fn put_probed(&self, probe: &Probe, put: &Put, now: Now) -> Result<Stored, WriteError> {
        let key = probe.key();
        if put.value.len() > self.options().max_value_bytes {
            self.abandon_write(key, put.is_unconditional(), now);
            return Err(WriteError::TooLarge);
        }
        let outcome = self.change(
            key,
            Intent::Write(put.value.len()),
            now,
            #[inline(always)]
            |shard| {
                let found = shard.classify(probe.find(shard), now);
                if put.is_unconditional() {
                    return set(shard, key, found.occupant(), put, now);
                }
                put_if_allowed(shard, key, found, put, now)
            },
        );
        match outcome {
            Err(WriteError::NoMemory) if put.is_unconditional() => {
                self.set_in_place_of_old(key, put, now)
            }
            _ => outcome,
        }
    }

    /// The last resort of a set in a full store. The old value goes even if that makes no room.
    #[cold]
    fn set_in_place_of_old(&self, key: Key, put: &Put, now: Now) -> Result<Stored, WriteError> {
        self.change(key, Intent::Write(put.value.len()), now, |shard| {
            if let Some(old) = shard.lookup(key, now).live() {
                shard.remove(key.hash, old);
            }
            let hold = shard.lookup(key, now).occupant();
            set(shard, key, hold, put, now)
        })
    }

    /// Stores a complete upload, in place of the value of `put`, which must not join. Unless that is
    /// refused, the upload is used up.
    pub fn put_upload(
        &self,
        key: Key,
        put: &Put,
        upload: &mut Upload,
        now: Now,
    ) -> Result<Stored, WriteError> {
        assert!(!put.joins() && upload.shard() == self.shard_of(key));
        let value_len = upload.value_len();
        self.change(key, Intent::Write(value_len), now, |shard| {
            let found = shard.lookup(key, now);
            let (old, attributes) = check_conditions(shard, found, put)?;
            Ok(Stored {
                cas: attributes.cas,
                value_len,
                class: shard.write_upload(key, old, &attributes, upload, now)?,
            })
        })
    }

    /// For a write whose value could not be taken in. An `unconditional` one still removes the value
    /// that it was to replace, so that nobody reads what the writer knows to be outdated.
    pub fn abandon_write(&self, key: Key, unconditional: bool, now: Now) {
        if unconditional {
            // There may be nothing to delete.
            let _ = self.delete(key, &Delete::default(), now);
        }
    }

    /// Returns the class that the item was in.
    pub fn delete(&self, key: Key, delete: &Delete, now: Now) -> Result<ClassId, WriteError> {
        self.change(key, Intent::Write(0), now, |shard| {
            let item = shard.lookup(key, now).live().ok_or(WriteError::NotFound)?;
            let (class, old) = (
                shard.slabs.class_of(item),
                shard.slabs.chunk(item).attributes(),
            );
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
                shard.remove(key.hash, item);
            }
            Ok(class)
        })
    }

    pub fn arithmetic(
        &self,
        key: Key,
        change: &Arithmetic,
        now: Now,
    ) -> Result<ArithmeticResult, WriteError> {
        self.change(key, Intent::Write(0), now, |shard| {
            let found = shard.lookup(key, now);
            let (number, mut attributes) = match (found, change.vivify) {
                (Lookup::Live(item), _) => {
                    compare(shard, item, change.compare_cas)?;
                    let old = read_number(shard, item).ok_or(WriteError::NotNumeric)?;
                    let number = if change.decrement {
                        old.saturating_sub(change.delta)
                    } else {
                        old.wrapping_add(change.delta)
                    };
                    (number, shard.slabs.chunk(item).attributes())
                }
                (_, None) => return Err(WriteError::NotFound.into()),
                (Lookup::Held(_), _) => return Err(WriteError::NotStored.into()),
                (_, Some((initial, expiry))) => (initial, Attributes::new(0, 0, expiry)),
            };
            let old_expiry = found.live().map(|_| attributes.expiry);
            attributes.expiry = old_expiry.and(change.touch).unwrap_or(attributes.expiry);
            attributes.cas = shard.issue_cas(change.new_cas);
            let mut digits = itoa::Buffer::new();
            let value = digits.format(number).as_bytes();
            Ok(ArithmeticResult {
                number,
                stored: write(shard, key, found.live(), attributes, value, now)?,
                old_expiry,
            })
        })
    }
}

#[inline(always)]
pub(super) fn readable(found: Lookup) -> Result<Handle, Miss> {
    match found {
        Lookup::Live(handle) => Ok(handle),
        Lookup::Expired => Err(Miss::Expired),
        Lookup::Held(_) | Lookup::Absent => Err(Miss::Absent),
    }
}

#[inline]
fn lease_for(item: Attributes, fetch: &Fetch, vivified: bool, now: Now) -> Lease {
    let Some(claim) = fetch.lease else {
        return Lease::None;
    };
    let expiring = claim.recache_seconds.is_some_and(|threshold| {
        let touch = fetch.touch.filter(|_| !claim.recache_before_touch);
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

#[inline(always)]
fn write(
    shard: &mut Shard,
    key: Key,
    old: Option<Handle>,
    attributes: Attributes,
    value: &[u8],
    now: Now,
) -> Result<Stored, NoRoom> {
    let draft = Draft {
        key: key.bytes,
        attributes,
        value,
    };
    Ok(Stored {
        cas: attributes.cas,
        value_len: value.len(),
        class: shard.write(key, old, &draft, now)?,
    })
}

/// Writes whatever the key holds.
#[inline(always)]
fn set(
    shard: &mut Shard,
    key: Key,
    old: Option<Handle>,
    put: &Put,
    now: Now,
) -> Result<Stored, Failure> {
    let attributes = Attributes::new(put.flags, shard.issue_cas(put.new_cas), put.expiry);
    Ok(write(shard, key, old, attributes, put.value, now)?)
}

fn compare(shard: &Shard, item: Handle, cas: Option<u64>) -> Result<(), WriteError> {
    match cas {
        Some(cas) if cas != shard.slabs.chunk(item).cas() || !shard.common.options.cas => {
            Err(WriteError::Exists(shard.slabs.class_of(item)))
        }
        _ => Ok(()),
    }
}

/// Returns what the write replaces or joins, and the attributes that it gives the key.
fn check_conditions(
    shard: &mut Shard,
    found: Lookup,
    put: &Put,
) -> Result<(Option<Handle>, Attributes), WriteError> {
    let mut attributes = Attributes::new(put.flags, shard.issue_cas(put.new_cas), put.expiry);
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
    let old = shard.slabs.chunk(item).attributes();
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
) -> Result<Stored, Failure> {
    let (old, attributes) = check_conditions(shard, found, put)?;
    let Some(item) = old.filter(|_| put.joins()) else {
        return Ok(write(shard, key, old, attributes, put.value, now)?);
    };
    if shard.slabs.chunk(item).value_len() + put.value.len() > shard.common.options.max_value_bytes
    {
        return Err(WriteError::NotStored.into());
    }
    let around = match put.mode {
        Mode::Prepend => (put.value, &b""[..]),
        _ => (&b""[..], put.value),
    };
    Ok(with_value(shard, item, around, |shard, value| {
        write(shard, key, Some(item), attributes, value, now)
    })?)
}

/// Replaces an item that a delete only empties or marks stale.
fn leave_tombstone(
    shard: &mut Shard,
    key: Key,
    item: Handle,
    delete: &Delete,
    now: Now,
) -> Result<Stored, NoRoom> {
    let cas = shard.issue_cas(delete.new_cas);
    let old = shard.slabs.chunk(item).attributes();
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
        return write(shard, key, Some(item), attributes, b"", now);
    }
    with_value(shard, item, (b"", b""), |shard, value| {
        write(shard, key, Some(item), attributes, value, now)
    })
}

/// Runs `then` on a copy of the item's value with `before` and `after` around it.
fn with_value<T>(
    shard: &mut Shard,
    item: Handle,
    (before, after): (&[u8], &[u8]),
    then: impl FnOnce(&mut Shard, &[u8]) -> T,
) -> T {
    let mut value = std::mem::take(&mut shard.scratch);
    let item = shard.slabs.item(item);
    value.clear();
    value.reserve_exact(before.len() + item.value_len() + after.len());
    value.extend_from_slice(before);
    item.copy_value(&mut value);
    value.extend_from_slice(after);
    let result = then(shard, &value);
    if value.capacity() <= KEPT_SCRATCH_BYTES {
        shard.scratch = value;
    }
    result
}

/// The decimal number that the value starts with, if nothing or white space follows it.
fn read_number(shard: &mut Shard, item: Handle) -> Option<u64> {
    with_value(shard, item, (b"", b""), |_, value| {
        let word = value
            .trim_ascii_start()
            .split(u8::is_ascii_whitespace)
            .next()?;
        str::from_utf8(word).ok()?.parse().ok()
    })
}
