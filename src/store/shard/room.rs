//! Finding room for a write, and for the stubs that doing so leaves.
//!
//! With a lower tier an eviction leaves a stub, which needs a chunk too. So [`place_stubs`] follows
//! every call of the allocator that can evict, before the shard's lock is released.

use super::allocator::{Allocator, NoRoom};
use super::balance::value_donor;
use super::items::Items;
use super::placement::class_for_stub;
use super::usage::Size;
use super::values_first::spills;
use crate::clock::Now;
use crate::store::classes::ClassId;
use crate::store::item::NewStub;
use crate::store::queue::Queue;

/// Ends with `chunks` free chunks in the class.
#[inline]
pub fn in_class(
    (items, allocator): (&mut Items, &mut Allocator),
    class: ClassId,
    chunks: usize,
    now: Now,
) -> Result<(), NoRoom> {
    if items.slabs().has_room(class, chunks) {
        return Ok(());
    }
    let outcome = match items.spill() {
        None => allocator.free_chunks(items, class, chunks, now),
        Some(_) => by_spilling((items, allocator), class, chunks, now),
    };
    // If no more can be freed, scattered free chunks will do.
    outcome.or_else(|no_room| {
        (items.slabs().free_chunks(class) >= chunks)
            .then_some(())
            .ok_or(no_room)
    })
}

/// Ends with a slot in the index for a new key of the class.
#[inline]
pub fn in_index(
    (items, allocator): (&mut Items, &mut Allocator),
    class: ClassId,
    now: Now,
) -> Result<(), NoRoom> {
    if !items.index().wants_resize() {
        return Ok(());
    }
    let outcome = allocator.grow_index(items, class, now);
    place_stubs((items, allocator), now);
    outcome
}

/// Placing the stubs can take away the room that has just been made, so it may take a few rounds.
#[inline(never)]
fn by_spilling(
    (items, allocator): (&mut Items, &mut Allocator),
    class: ClassId,
    chunks: usize,
    now: Now,
) -> Result<(), NoRoom> {
    if allocator.must_wait_for_tier(items)
        && (spills(items, class) || value_donor(items, Some(class)).is_some())
    {
        return Err(NoRoom::Congested);
    }
    while !items.slabs().has_room(class, chunks) {
        let outcome = from_values((items, allocator), class, chunks, now);
        place_stubs((items, allocator), now);
        outcome?;
    }
    Ok(())
}

/// If evicting in the class would lose keys, it first takes pages whose values can go to the tier.
fn from_values(
    (items, allocator): (&mut Items, &mut Allocator),
    class: ClassId,
    chunks: usize,
    now: Now,
) -> Result<(), NoRoom> {
    while !items.slabs().has_room(class, chunks) {
        let takes_page = !spills(items, class) && value_donor(items, Some(class)).is_some();
        match takes_page
            .then(|| allocator.find_page(items, Some(class), false, now))
            .flatten()
        {
            Some(page) => items.slabs_mut().add_page(class, page),
            None => return allocator.free_chunks(items, class, chunks, now),
        }
    }
    Ok(())
}

/// Gives a chunk to every stub that waits for one. Making room for them can leave further stubs, which
/// are placed too. A stub that does not fit is evicted.
#[inline]
pub fn place_stubs((items, allocator): (&mut Items, &mut Allocator), now: Now) {
    while let Some(stub) = items.spill_mut().and_then(|spill| spill.take_unplaced()) {
        let class = class_for_stub(items, stub.chunk().item_bytes());
        let has_room = class != items.slabs().classes().large()
            && !items.index().is_full()
            && from_values((items, allocator), class, 1, now).is_ok();
        if has_room {
            link_stub(items, &stub, class, now);
        } else {
            items.evict_unplaced(&stub, class, now);
        }
    }
}

fn link_stub(items: &mut Items, stub: &NewStub, class: ClassId, now: Now) {
    let (new, item) = (stub.chunk(), items.slabs_mut().allocate(class));
    let queue = match items.eviction().is_temporary(new.expiry(), now) {
        true => Queue::Temp,
        false => items.eviction().entry_queue(false),
    };
    let mut chunk = items.slabs_mut().chunk_mut(item);
    chunk.write(0, new.0);
    chunk.set_queue(queue);
    let chunk_bytes = items.slabs().classes().chunk_bytes(class);
    let flow = items.eviction_mut().flow_mut();
    flow.note_admission(class, chunk_bytes);
    flow.note_use(class);
    let hash = items.common().hasher.hash(new.key());
    items.link(
        hash,
        item,
        (class, queue),
        (Size::of(new), new.expiry()),
        now,
    );
}
