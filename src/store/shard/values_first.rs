//! With a lower tier, values leave memory before any key does.
//!
//! A page of values can be emptied at no loss, and a page of stubs or small items cannot. So pages go
//! from the first kind to the second, down to a floor that new values pass through.

use super::items::Items;
use super::spill::Spill;
use crate::store::arena::PAGE_BYTES;
use crate::store::classes::ClassId;
use crate::store::tier::TierState;

/// The floor is this fraction of a shard. While there are large values, it is at least the largest
/// that may come and so many pages more.
const FLOOR_DIVISOR: usize = 16;
const FLOOR_SLACK_PAGES: usize = 2;

/// On whose behalf memory is taken.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Writer {
    Client,
    /// A load or a replica. Its thread waits for the tier between frames, and not during a write.
    Copy,
    /// A value that returns from the tier.
    Recache,
}

fn working_spill(items: &Items) -> Option<&Spill> {
    items.spill().filter(|it| it.state() != TierState::Failing)
}

/// Whether there is a tier, and it is behind.
pub fn is_congested(items: &Items) -> bool {
    (items.spill()).is_some_and(|spill| spill.state() == TierState::Congested)
}

/// Whether the next item to leave the class would go to the tier.
pub fn spills(items: &Items, class: ClassId) -> bool {
    let victim = || items.eviction().oldest_evictable(class);
    working_spill(items)
        .is_some_and(|spill| victim().is_some_and(|it| spill.wants(items.slabs().chunk(it))))
}

/// Whether the class is for items whose values could go there.
fn is_for_values(items: &Items, class: ClassId) -> bool {
    let classes = items.slabs().classes();
    let is_long = |spill: &Spill| classes.chunk_bytes(class) > spill.min_value_bytes();
    let is_empty = items.eviction().evictable(class) == 0;
    spills(items, class)
        || (is_empty && (class == classes.large() || items.spill().is_some_and(is_long)))
}

fn value_pages(items: &Items) -> usize {
    let classes = items.slabs().classes().ids();
    let holding = classes.filter(|&id| items.slabs().pages_of(id) > 0 && spills(items, id));
    holding.map(|id| items.slabs().pages_of(id)).sum()
}

fn floor_pages(items: &Items) -> usize {
    let common = items.common();
    let for_largest = common.options.max_value_bytes / PAGE_BYTES + FLOOR_SLACK_PAGES;
    let has_large = items.slabs().pages_of(items.slabs().classes().large()) > 0;
    let least = if has_large { for_largest } else { 1 };
    least.max(common.fair_share() / FLOOR_DIVISOR)
}

/// Whether a page for `receiver`, or for the index or another shard, should be taken from values.
pub fn values_give_way(items: &Items, receiver: Option<ClassId>) -> bool {
    let stays_with_values = || receiver.is_some_and(|class| is_for_values(items, class));
    working_spill(items).is_some()
        && value_pages(items) + usize::from(stays_with_values()) > floor_pages(items)
}

/// Whether balancing must leave the keys of `donor` alone, since the page would be for values.
pub fn protects_keys(items: &Items, donor: ClassId, receiver: Option<ClassId>) -> bool {
    working_spill(items).is_some()
        && !spills(items, donor)
        && receiver.map_or_else(
            || value_pages(items) > 0,
            |class| is_for_values(items, class),
        )
}

/// Whether a large write should wait for pinned memory instead of evicting keys. It does once large
/// values have their floor, and for uploads their share of transfers too, without which they cannot finish.
pub fn pins_must_wait(items: &Items, writer: Writer) -> bool {
    let (common, slabs) = (items.common(), items.slabs());
    let large = slabs.classes().large();
    let share_pages = match writer {
        Writer::Recache => 0,
        Writer::Client | Writer::Copy => {
            common.transfers.share_bytes() / PAGE_BYTES / common.shards
        }
    };
    working_spill(items).is_some()
        && slabs.has_pinned_pages()
        && slabs.pages_of(large) >= floor_pages(items) + share_pages
}

/// Whether the class should take other shards' pages of values before it evicts keys. A large value
/// can need more than its shard has.
pub fn borrows_first(items: &Items, receiver: Option<ClassId>) -> bool {
    working_spill(items).is_some()
        && items.common().shards > 1
        && receiver == Some(items.slabs().classes().large())
}
