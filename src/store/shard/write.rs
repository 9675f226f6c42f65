//! Storing an item: choose its class and queue, make room, fill a chunk, and link it.
//!
//! Making room can evict or move any item, so no [`Handle`] survives a write.

use super::allocator::{Allocator, NoRoom};
use super::items::Items;
use super::outcomes::Removal;
use super::placement::class_for;
use super::room;
use super::usage::Size;
use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::{Attributes, BLOCK_BYTES, LARGE_HEAD_BYTES, NewItem};
use crate::store::key::Key;
use crate::store::queue::Queue;
use crate::store::slabs::{Upload, blocks_for};

/// Stores `new` in place of `old`, and returns its class. On failure `old` is untouched, unless it
/// was evicted like any other item.
#[inline(always)]
pub fn item(
    (items, allocator): (&mut Items, &mut Allocator),
    key: Key,
    old: Option<Handle>,
    new: &NewItem,
    now: Now,
) -> Result<ClassId, NoRoom> {
    let mut class = class_for(items, new.item_bytes());
    let attributes = &new.attributes;
    let temporary = attributes.hold || items.eviction().is_temporary(attributes.expiry, now);
    if attributes.expiry.has_passed(now) {
        if let Some(old) = old {
            items.remove(key.hash, old, Removal::Replaced, now);
        }
    } else if let Some(old) = old.filter(|&old| fits_in_place(items, old, class, temporary)) {
        items.overwrite(key.hash, old, class, new, now);
    } else {
        class = insert((items, allocator), key, old, class, temporary, new, now)?;
    }
    items.counters().of_shard().items_stored += u64::from(!attributes.hold);
    items.eviction_mut().flow_mut().note_use(class);
    Ok(class)
}

#[inline(always)]
fn fits_in_place(items: &Items, old: Handle, class: ClassId, temporary: bool) -> bool {
    let slabs = items.slabs();
    slabs.class_of(old) == class
        && class != slabs.classes().large()
        && (slabs.header(old).queue() == Queue::Temp) == temporary
}

/// Returns the class that the item has gone to.
#[inline(never)]
fn insert(
    (items, allocator): (&mut Items, &mut Allocator),
    key: Key,
    old: Option<Handle>,
    mut class: ClassId,
    temporary: bool,
    new: &NewItem,
    now: Now,
) -> Result<ClassId, NoRoom> {
    let queue = first_queue(items, key, old, temporary);
    let large = items.slabs().classes().large();
    if old.is_none() {
        room::in_index((items, allocator), class, now)?;
    }
    if class != large {
        match room::in_class((items, allocator), class, 1, now) {
            // Pinned pages cannot go to another class, but the rest of their room can be used.
            Err(NoRoom::Starved(_))
                if items.slabs().pages_of(large) > items.slabs().movable_pages(large) =>
            {
                class = large
            }
            outcome => outcome?,
        }
    }
    let large_bytes = LARGE_HEAD_BYTES + new.value.len();
    if class == large {
        room::in_class((items, allocator), class, blocks_for(large_bytes), now)?;
    }
    remove_replaced(items, key, old, now);
    let slabs = items.slabs_mut();
    let (item, admitted_bytes) = if class == large {
        let (item, size) = (slabs.allocate_large(new.value), (new.value.len(), true));
        (slabs.chunk_mut(item)).make_item(new.key, &new.attributes, size, (queue, 0), now);
        (item, large_bytes)
    } else {
        let item = slabs.allocate(class);
        slabs.chunk_mut(item).write_small(new, (queue, 0), now);
        (item, slabs.classes().chunk_bytes(class))
    };
    (items.eviction_mut().flow_mut()).note_admission(class, admitted_bytes);
    let (bytes, Attributes { hold, expiry, .. }) = (new.item_bytes(), new.attributes);
    let size = Size { bytes, hold };
    items.link(key.hash, item, (class, queue), (size, expiry), now);
    Ok(class)
}

/// Stores a complete upload in place of `old`, as [`item`] does a value in a buffer.
pub fn upload(
    (items, allocator): (&mut Items, &mut Allocator),
    key: Key,
    old: Option<Handle>,
    attributes: &Attributes,
    upload: &mut Upload,
    now: Now,
) -> Result<ClassId, NoRoom> {
    let (class, len) = (items.slabs().classes().large(), upload.value_len());
    let expiry = attributes.expiry;
    let temporary = items.eviction().is_temporary(expiry, now);
    let queue = first_queue(items, key, old, temporary);
    if old.is_none() {
        room::in_index((items, allocator), class, now)?;
    }
    remove_replaced(items, key, old, now);
    let slabs = items.slabs_mut();
    if expiry.has_passed(now) {
        slabs.cancel_upload(upload);
    } else {
        let item = slabs.finish_upload(upload);
        (slabs.chunk_mut(item)).make_item(key.bytes, attributes, (len, true), (queue, 0), now);
        let size = Size::of(slabs.chunk(item));
        items.link(key.hash, item, (class, queue), (size, expiry), now);
    }
    items.common().transfers.subtract(len);
    items.counters().of_shard().items_stored += 1;
    items.eviction_mut().flow_mut().note_use(class);
    Ok(class)
}

/// Gives the upload memory for up to `bytes` more.
pub fn grow_upload(
    (items, allocator): (&mut Items, &mut Allocator),
    upload: &mut Upload,
    bytes: usize,
    now: Now,
) -> Result<(), NoRoom> {
    let class = items.slabs().classes().large();
    room::in_class(
        (items, allocator),
        class,
        blocks_for(upload.payload_bytes(bytes)),
        now,
    )?;
    items.slabs_mut().grow_upload(upload, bytes);
    (items.eviction_mut().flow_mut()).note_admission(class, bytes.max(BLOCK_BYTES));
    Ok(())
}

#[inline(always)]
fn first_queue(items: &mut Items, key: Key, old: Option<Handle>, temporary: bool) -> Queue {
    if temporary {
        return Queue::Temp;
    }
    let proven = old.is_some() || items.index_mut().remembers(key.hash);
    items.eviction().entry_queue(proven)
}

/// Making room may have moved or evicted what was `old`.
#[inline(always)]
fn remove_replaced(items: &mut Items, key: Key, old: Option<Handle>, now: Now) {
    if let Some(old) = old.and_then(|_| items.find(key)) {
        items.remove(key.hash, old, Removal::Replaced, now);
    }
}
