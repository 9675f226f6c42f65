//! A walk over a whole shard that checks its invariants, for tests and fuzzing.

use std::collections::HashSet;
use std::iter;

use super::items::Items;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::Link;
use crate::store::queue::Queue;

/// Panics at the first disagreement. While a shard is `sweeping`, its pages' expiries are unsettled.
pub fn check(items: &Items, sweeping: bool) {
    assert!(!items.spill().is_some_and(|it| it.has_unplaced()));
    let classes = items.slabs().classes().ids();
    let queued: usize = classes.map(|id| check_class(items, id, sweeping)).sum();
    assert_eq!(
        queued,
        items.index().len(),
        "items in queues and in the index"
    );
}

/// Returns the number of the class's items.
fn check_class(items: &Items, class: ClassId, sweeping: bool) -> usize {
    let (slabs, usage) = (items.slabs(), items.usage());
    let (mut met, mut bytes, mut holds) = (HashSet::new(), 0, 0);
    for queue in Queue::ALL {
        let list = items.eviction().queue(class, queue);
        let newer = |&item: &Handle| slabs.chunk(item).link(Link::NEWER);
        let (mut older, mut len) = (None, 0);
        for item in iter::successors(list.oldest(), newer) {
            let chunk = slabs.chunk(item);
            assert_eq!((slabs.class_of(item), chunk.queue()), (class, queue));
            assert_eq!(chunk.link(Link::OLDER), older, "queue links");
            assert!(met.insert(item), "an item is in one queue");
            check_item(items, item, sweeping);
            holds += usize::from(chunk.is_hold());
            bytes += usize::from(!chunk.is_hold()) * chunk.item_bytes();
            (older, len) = (Some(item), len + 1);
        }
        assert_eq!((older, len), (list.newest(), list.len()), "ends of a queue");
    }
    let totals = (usage.item_bytes(class), usage.holds(class));
    assert_eq!((bytes, holds), totals, "totals");
    slabs.check_integrity(class, &met);
    met.len()
}

fn check_item(items: &Items, item: Handle, sweeping: bool) {
    let (slabs, chunk) = (items.slabs(), items.slabs().chunk(item));
    let same_key = |handle| slabs.chunk(handle).key() == chunk.key();
    let hash = items.common().hasher.hash(chunk.key());
    assert_eq!(items.index().find(hash, same_key), Some(item));
    let earliest = slabs.page(item.slot()).map(|page| page.earliest_expiry());
    assert!(earliest <= Some(chunk.expiry()) || sweeping);
}
