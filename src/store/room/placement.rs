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
/// A stub goes to a larger class only if that class's chunks are at most this many times the size
/// of the chunks that fit the stub best.
const MAX_STUB_GROWTH: usize = 2;

/// When pages are short, a class gets its first page once its items waste this many bytes by lying
/// in a larger class.
#[derive(Clone, Copy)]
pub struct MaxWaste(usize);

impl MaxWaste {
    pub const USUAL: Self = Self(PAGE_BYTES / 4);
    /// The limit while a copy fills the store. It is lower, because a client's next write would
    /// move a misplaced item to its own class, whereas a copy writes each item only once.
    pub const WHILE_COPYING: Self = Self(PAGE_BYTES / 16);
}

/// Returns the class in which to store a new item. A compressed item never goes to the large class,
/// because the items of that class can be read only under the lock.
#[inline(always)]
pub fn class_for(items: &Items, new: &NewItem, max_waste: MaxWaste) -> ClassId {
    let is_allowed = |_, larger| new.block.is_none() || larger != items.slabs().classes().large();
    choose_class(items, new.item_bytes(), max_waste, is_allowed)
}

/// Returns the class for a stub. A stub goes to a larger class only if that class is open and its
/// chunks are not much larger, because a stub in a chunk the size of its value would free nothing.
pub fn class_for_stub(items: &Items, stub: &NewStub) -> ClassId {
    let (slabs, classes) = (items.slabs(), items.slabs().classes());
    let is_allowed = |fitting, larger| {
        classes.chunk_bytes(larger) <= MAX_STUB_GROWTH * classes.chunk_bytes(fitting)
            && larger != classes.large()
            && slabs.pages_of(larger) > 0
    };
    choose_class(items, stub.chunk().0.len(), MaxWaste::USUAL, is_allowed)
}

/// Returns the class for an item of `item_bytes`. `is_allowed` is given the class that fits the
/// item best and a larger class, and says whether the item may go to the larger class.
#[inline(always)]
fn choose_class(
    items: &Items,
    item_bytes: usize,
    max_waste: MaxWaste,
    is_allowed: impl FnOnce(ClassId, ClassId) -> bool,
) -> ClassId {
    let fitting = items.slabs().classes().for_size(item_bytes);
    if items.slabs().pages_of(fitting) > 0 {
        return fitting;
    }
    let larger = larger_class(items, fitting, max_waste);
    (larger.filter(|&larger| is_allowed(fitting, larger))).unwrap_or(fitting)
}

/// Returns the larger class that should take an item whose `fitting` class has no page. Returns
/// `None` if the fitting class should get a page of its own, because pages are plentiful or because
/// its items waste `max_waste` in larger classes.
#[inline(never)]
fn larger_class(items: &Items, fitting: ClassId, max_waste: MaxWaste) -> Option<ClassId> {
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
    (displaced_items * waste_per_item < max_waste.0).then_some(larger)
}
