//! Which class a new item goes to.
//!
//! It is the class that fits best, unless that has no page and pages are short. Then the item goes
//! to a larger class. Without this, a few items of every size would tie up most of a small store.

use super::evictor::min_spilled_chunk_bytes;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::item::{LARGE_HEAD_BYTES, NewStub};
use crate::store::items::Items;

/// A class gets its first page on demand while the shard has so many for each class in use.
const PAGES_PER_OPEN_CLASS: usize = 8;
/// Beyond that it gets one once its items waste this much in a larger class.
const MAX_WASTE_BYTES: usize = PAGE_BYTES / 4;
/// A stub takes a chunk of at most so many times its size.
const MAX_STUB_GROWTH: usize = 2;

/// The class for an item of so many bytes.
#[inline(always)]
pub fn class_for(items: &Items, item_bytes: usize) -> ClassId {
    let fitting = items.slabs().classes().for_size(item_bytes);
    if items.slabs().pages_of(fitting) > 0 {
        return fitting;
    }
    larger_class(items, fitting).unwrap_or(fitting)
}

#[inline(never)]
fn larger_class(items: &Items, fitting: ClassId) -> Option<ClassId> {
    let (common, classes) = (items.common(), items.slabs().classes());
    let open = || classes.ids().filter(|&id| items.slabs().pages_of(id) > 0);
    let roomy = open().count() < common.fair_share() / PAGES_PER_OPEN_CLASS;
    if roomy && common.pool.available() > 0 {
        return None;
    }
    let own_bytes = classes.chunk_bytes(fitting);
    // With none open, one of about twice the size opens, since sizes may go on rising.
    let coarse = || (fitting != classes.large()).then(|| classes.for_size(2 * own_bytes));
    // With a lower tier a small item stays out of the classes of values, which are emptied first.
    let of_values = min_spilled_chunk_bytes(items).map(|bytes| classes.for_size(bytes));
    let largest = of_values
        .filter(|&it| fitting < it)
        .unwrap_or(classes.large());
    let larger = (open().find(|&id| id > fitting && id <= largest))
        .or_else(coarse)?
        .min(largest);
    let waste_per_item = if larger == classes.large() {
        let block_bytes = classes.chunk_bytes(larger);
        (own_bytes + LARGE_HEAD_BYTES).next_multiple_of(block_bytes) - own_bytes
    } else {
        classes.chunk_bytes(larger) - own_bytes
    };
    let displaced_items = items.fitting_bytes(fitting) / own_bytes;
    (displaced_items * waste_per_item < MAX_WASTE_BYTES).then_some(larger)
}

/// The class for a compressed item. That is never the large class, whose items are read under the lock.
pub fn class_for_compressed(items: &Items, item_bytes: usize) -> ClassId {
    let classes = items.slabs().classes();
    let chosen = Some(class_for(items, item_bytes)).filter(|&it| it != classes.large());
    chosen.unwrap_or_else(|| classes.for_size(item_bytes))
}

/// The class for a stub. In a chunk for values, a stub would free nothing.
pub fn class_for_stub(items: &Items, stub: &NewStub) -> ClassId {
    let (classes, stub_bytes) = (items.slabs().classes(), stub.chunk().0.len());
    let (fitting, chosen) = (classes.for_size(stub_bytes), class_for(items, stub_bytes));
    let is_near = classes.chunk_bytes(chosen) <= MAX_STUB_GROWTH * classes.chunk_bytes(fitting);
    if is_near && chosen != classes.large() && items.slabs().pages_of(chosen) > 0 {
        chosen
    } else {
        fitting
    }
}
