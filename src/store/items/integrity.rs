//! A walk over a whole shard that checks its invariants, for tests and fuzzing.

use std::collections::HashSet;

use super::Items;
use crate::compress::{Tally, Totals};
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::rank::Mark;

/// Panics at the first broken invariant. While the shard is `sweeping`, the earliest expiries of
/// its pages are being recomputed, and so are not checked.
pub fn check(items: &Items, sweeping: bool) {
    let classes = items.slabs().classes().ids();
    let blocks = Tally::default();
    let marked: usize = (classes.map(|id| check_class(items, id, sweeping, &blocks))).sum();
    let counted = items.common().dictionaries.tally(items.shard());
    assert_eq!(
        Totals::of([&blocks]),
        Totals::of([counted]),
        "compressed items"
    );
    assert_eq!(
        marked,
        items.index().len(),
        "items with marks and in the index"
    );
}

/// Checks one class and returns the number of its items. It adds the compressed items to `blocks`.
fn check_class(items: &Items, class: ClassId, sweeping: bool, blocks: &Tally) -> usize {
    let (slabs, usage) = (items.slabs(), &items.usage);
    let (mut met, mut bytes, mut holds, mut stubs) = (HashSet::new(), 0, 0, 0);
    for line in 0..slabs.mark_lines(class) {
        slabs.visit_marks(class, line, |marked| {
            // A reader's late write may leave a mark on a free chunk.
            if marked.mark != Mark::FREE && slabs.is_unchanged(class, &marked) {
                let (item, chunk) = (marked.item, slabs.chunk(marked.item));
                assert_eq!(
                    (slabs.class_of(item), slabs.mark(item)),
                    (class, marked.mark)
                );
                assert!(met.insert(item), "an item has one mark");
                check_item(items, item, sweeping);
                chunk.block_header().inspect(|&header| blocks.add(header));
                holds += usize::from(chunk.is_hold());
                stubs += usize::from(chunk.is_stub());
                bytes += usize::from(!chunk.is_hold()) * chunk.item_bytes();
            }
        });
    }
    let totals = (
        usage.item_bytes(class),
        usage.holds(class),
        usage.stubs(class),
        slabs.item_count(class),
    );
    assert_eq!((bytes, holds, stubs, met.len()), totals, "totals");
    slabs.check_integrity(class, &met);
    met.len()
}

fn check_item(items: &Items, item: Handle, sweeping: bool) {
    let (slabs, chunk) = (items.slabs(), items.slabs().chunk(item));
    let same_key = |handle| slabs.chunk(handle).key() == chunk.key();
    assert_eq!(
        items.index().find(items.hash_of(item), same_key),
        Some(item)
    );
    let earliest = slabs.page(item.slot()).map(|page| page.earliest_expiry());
    assert!(earliest <= Some(chunk.expiry()) || sweeping);
}
