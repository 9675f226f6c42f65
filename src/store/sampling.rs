//! Reports the reads and writes of sampled keys that happen under a shard's lock, to the store's
//! [`KeyEvents`](super::KeyEvents).

use super::handle::Handle;
use super::items::Items;
use super::key::{Hash, Key};
use super::key_events::{Happening, SampledItem};
use crate::clock::Now;

/// Reports a client's read, if the key is sampled. `item` is the item found, or `None` for a miss.
#[inline]
pub fn note_read(items: &Items, hash: Hash, item: Option<Handle>, now: Now) {
    let events = &items.common().key_events;
    match item {
        Some(item) if events.wants_hit(hash, items.slabs().mark(item)) => {
            events.report_hit(hash, describe(items, item), now)
        }
        Some(_) => {}
        None => events.note_miss(hash, now),
    }
}

/// Reports the item that has just been stored for a sampled key. A hold is reported as a delete,
/// since only a delete stores a hold.
#[cold]
#[inline(never)]
pub fn report_write(items: &Items, key: Key, now: Now) {
    let events = &items.common().key_events;
    match items.find(key) {
        Some(item) if items.slabs().chunk(item).is_hold() => {
            events.report(key.hash, Happening::Deleted, now)
        }
        Some(item) => events.report_write(key.hash, describe(items, item), now),
        None => {}
    }
}

/// Reports that `item`, whose key is sampled, has just been written over.
#[cold]
#[inline(never)]
pub fn report_rewrite(items: &Items, hash: Hash, item: Handle, now: Now) {
    (items.common().key_events).report_write(hash, describe(items, item), now);
}

fn describe(items: &Items, handle: Handle) -> SampledItem {
    let item = items.get(handle);
    let bytes = match item.stub() {
        Some(_) => item.item_bytes(),
        None => items.slabs().taken_bytes(handle),
    };
    SampledItem {
        mark: item.mark(),
        bytes: bytes as u32,
        key_len: item.key().len() as u8,
        expiry: item.attributes().expiry,
    }
}
