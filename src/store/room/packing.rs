//! Packs a store that a load, an upgrade or a primary is filling with a copy of a full cache.
//!
//! When the free pages run out, the last page of every class is only partly used. That can be a
//! tenth of a shard, so the last items of the copy would not fit although they fitted in the
//! original. Before such an item evicts anything, [`place`] uses up those free chunks.

use super::evictor::min_spilled_bytes;
use super::placement::class_for_copy;
use super::supply::Supply;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::item::NewItem;
use crate::store::items::Items;

/// Returns the class for a copied item. If any small class at least as large as the item has a free
/// chunk, or can be given a page without an eviction, the returned class has room.
#[inline(never)]
pub fn place(supply: &Supply, items: &mut Items, new: &NewItem) -> ClassId {
    let (class, large) = (class_for_copy(items, new), items.slabs().classes().large());
    let has_memory = items.slabs().has_room(class, 1)
        || items.common().pool.available() > 0
        || !supply.spare_pages.is_empty();
    // With a lower tier a full store loses no item, since values leave for the tier instead.
    if has_memory || class == large || min_spilled_bytes(items).is_some() {
        return class;
    }
    // A page move that is under way counts on the free chunks of its class.
    if supply.mover.current().is_none()
        && let Some(donor) = class_that_can_move_up(items)
    {
        let page = empty_one_page(items, donor);
        items.slabs_mut().add_page(class, page);
        return class;
    }
    first_class_with_room(items, class).unwrap_or(class)
}

/// Returns the smallest class, from `class` up, that has a free chunk. The large class is left out.
fn first_class_with_room(items: &Items, class: ClassId) -> Option<ClassId> {
    let (slabs, classes) = (items.slabs(), items.slabs().classes());
    (classes.ids()).find(|id| (class..classes.large()).contains(id) && slabs.has_room(*id, 1))
}

/// Returns the largest class that could give up a partly used page, if the page's items moved to
/// the free chunks of that class and of larger ones. Starting from the top keeps each item's new
/// chunk close to the size of its old one.
fn class_that_can_move_up(items: &Items) -> Option<ClassId> {
    let (slabs, classes) = (items.slabs(), items.slabs().classes());
    let mut free_chunks = 0;
    let mut small = classes.ids().rev().filter(|&id| id != classes.large());
    small.find(|&id| {
        free_chunks += slabs.free_chunks(id);
        slabs.free_chunks(id) > 0 && free_chunks >= classes.chunks_per_page(id)
    })
}

/// Moves the items out of the emptiest page of a class from [`class_that_can_move_up`], and returns
/// the page.
fn empty_one_page(items: &mut Items, class: ClassId) -> Page {
    let slot = (items.slabs().cheapest_page(class, None)).expect("the class has free chunks");
    items.slabs_mut().set_draining(slot, true);
    let mut chunk = 0;
    while let Some(occupant) = items.slabs().next_occupant(slot, &mut chunk) {
        let to = first_class_with_room(items, class).expect("the free chunks have been counted");
        items.relocate(occupant, to);
    }
    items.events().of_shard().pages_moved += 1;
    items.slabs_mut().remove_page(slot)
}
