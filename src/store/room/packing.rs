//! Packs a shard that a load, an upgrade or a primary is filling with a copy of a full cache.
//!
//! When the free pages run out, the last page of every class is only partly used. That can be a
//! tenth of a shard, so the last items of the copy would not fit although they fitted in the
//! original. Clients' writes are not packed, because they go on until every page is full anyway.
//!
//! Packing ends with the first item for which it finds no room, and begins again after a flush. A
//! replica copies for ever, and once it evicts, each class must keep the chunks that it frees for
//! items of its own size.

use super::evictor::min_spilled_bytes;
use super::placement::{MaxWaste, class_for};
use super::supply::Supply;
use crate::store::arena::Page;
use crate::store::classes::ClassId;
use crate::store::item::NewItem;
use crate::store::items::Items;

/// Whether one shard is still being packed.
#[derive(Default)]
pub struct Packer {
    has_ended: bool,
}

impl Packer {
    /// Returns the class in which to store a new item of the copy.
    #[inline]
    pub fn class_for(&mut self, supply: &Supply, items: &mut Items, new: &NewItem) -> ClassId {
        if self.has_ended {
            return class_for(items, new, MaxWaste::USUAL);
        }
        let class = class_for(items, new, MaxWaste::WHILE_COPYING);
        match items.slabs().has_room(class, 1) {
            true => class,
            false => self.place(supply, items, class),
        }
    }

    /// Returns the class for a new item whose own `class` has no free chunk. That is a larger class
    /// with a free chunk, or else `class`, which may have been given a page.
    #[inline(never)]
    fn place(&mut self, supply: &Supply, items: &mut Items, class: ClassId) -> ClassId {
        if items.common().pool.available() > 0 || !supply.spare_pages.is_empty() {
            return class;
        }
        // With a lower tier a full shard loses no item, since values leave for the tier instead.
        let may_pack = items.policy().automove() > 0 && min_spilled_bytes(items).is_none();
        // A page move that is under way counts on the free chunks of its class.
        if may_pack
            && supply.mover.current().is_none()
            && let Some(donor) = class_that_can_move_up(items)
        {
            let page = empty_one_page(items, donor);
            items.slabs_mut().add_page(class, page);
            return class;
        }
        let larger = first_class_with_room(items, class).filter(|_| may_pack);
        self.has_ended = larger.is_none();
        larger.unwrap_or(class)
    }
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
