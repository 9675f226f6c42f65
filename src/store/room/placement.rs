//! Chooses the size class for a new item.
//!
//! An item normally goes to the smallest class that holds it. But if that class has no page and
//! pages are short, the item goes to a larger class. Without this rule, a few items of every size
//! would tie up most of a small store, since each class takes a whole page.
//!
//! A class that has at least one page is called *open*.

use super::evictor::min_spilled_chunk_bytes;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::item::{LARGE_HEAD_BYTES, NewItem, NewStub};
use crate::store::items::Items;

/// Pages are short unless the shard's fair share has this many pages for each open class, counting
/// the class that would open. They are also short when the pool is empty.
const PAGES_PER_OPEN_CLASS: usize = 8;
/// When pages are short, a class gets its first page once its items waste this many bytes by lying
/// in a larger class.
const MAX_WASTE_BYTES: usize = PAGE_BYTES / 4;
/// The same limit while a copy fills the store. It is lower, because a client's next write would
/// move a misplaced item to its own class, whereas a copy writes each item only once.
const MAX_COPY_WASTE_BYTES: usize = PAGE_BYTES / 16;
/// A stub goes to a larger class only if that class's chunks are at most this many times the size
/// of the chunks that fit the stub best.
const MAX_STUB_GROWTH: usize = 2;

/// Returns the class in which to store an item of `item_bytes` bytes.
#[inline(always)]
pub fn class_for(items: &Items, item_bytes: usize) -> ClassId {
    let fitting = items.slabs().classes().for_size(item_bytes);
    if items.slabs().pages_of(fitting) > 0 {
        return fitting;
    }
    larger_class(items, fitting, MAX_WASTE_BYTES).unwrap_or(fitting)
}

/// Returns the class for an item of a copy that is filling the store.
#[inline(always)]
pub fn class_for_copy(items: &Items, new: &NewItem) -> ClassId {
    let classes = items.slabs().classes();
    let fitting = classes.for_size(new.item_bytes());
    (items.slabs().pages_of(fitting) == 0)
        .then(|| larger_class(items, fitting, MAX_COPY_WASTE_BYTES))
        .flatten()
        .filter(|&it| new.block.is_none() || it != classes.large())
        .unwrap_or(fitting)
}

/// Returns the larger class that should take an item whose `fitting` class has no page. Returns
/// `None` if the fitting class should get a page of its own, because pages are plentiful or because
/// its items waste `max_waste_bytes` in larger classes.
#[inline(never)]
fn larger_class(items: &Items, fitting: ClassId, max_waste_bytes: usize) -> Option<ClassId> {
    let (common, classes) = (items.common(), items.slabs().classes());
    let open = || classes.ids().filter(|&id| items.slabs().pages_of(id) > 0);
    let roomy = open().count() < common.fair_share() / PAGES_PER_OPEN_CLASS;
    if roomy && common.pool.available() > 0 {
        return None;
    }
    let own_bytes = classes.chunk_bytes(fitting);
    // If no larger class is open, open the class of about twice the size. That class can also take
    // later items if their sizes go on rising.
    let coarse = || (fitting != classes.large()).then(|| classes.for_size(2 * own_bytes));
    // With a lower tier, the classes whose values can go to the tier are the first to lose their
    // pages. So a small item goes no higher than the class in which those values begin.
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
    (displaced_items * waste_per_item < max_waste_bytes).then_some(larger)
}

/// Returns the class for a compressed item. The result is never the large class, because the items
/// of that class can be read only under the lock.
pub fn class_for_compressed(items: &Items, item_bytes: usize) -> ClassId {
    let classes = items.slabs().classes();
    let chosen = Some(class_for(items, item_bytes)).filter(|&it| it != classes.large());
    chosen.unwrap_or_else(|| classes.for_size(item_bytes))
}

/// Returns the class for a stub. A stub goes to a larger class only if that class is open and its
/// chunks are not much larger, because a stub in a chunk the size of its value would free nothing.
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
