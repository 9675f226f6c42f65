//! A walk over a whole shard that checks its invariants, for tests and fuzzing.

use std::collections::HashSet;
use std::iter;

use super::Shard;
use crate::store::classes::ClassId;
use crate::store::handle::Handle;
use crate::store::item::Link;
use crate::store::queue::Queue;

impl Shard {
    /// Panics unless pages, free lists, queues, chains, totals and the index all agree.
    pub fn check_integrity(&self) {
        let classes = self.slabs.classes.ids();
        let items: usize = classes.map(|id| self.check_class(id)).sum();
        assert_eq!(items, self.index.len(), "items in queues and in the index");
    }

    /// Returns the number of the class's items.
    fn check_class(&self, class: ClassId) -> usize {
        let state = &self.classes[class.index()];
        let (mut items, mut bytes, mut holds) = (HashSet::new(), 0, 0);
        for (list, queue) in state.queues.iter().zip(Queue::ALL) {
            let newer = |&item: &Handle| self.slabs.chunk(item).link(Link::NEWER);
            let (mut older, mut len) = (None, 0);
            for item in iter::successors(list.oldest, newer) {
                let chunk = self.slabs.chunk(item);
                assert_eq!((self.slabs.class_of(item), chunk.queue()), (class, queue));
                assert_eq!(chunk.link(Link::OLDER), older, "queue links");
                assert!(items.insert(item), "an item is in one queue");
                self.check_item(item);
                holds += usize::from(chunk.is_hold());
                bytes += usize::from(!chunk.is_hold()) * chunk.item_bytes();
                (older, len) = (Some(item), len + 1);
            }
            assert_eq!((older, len), (list.newest, list.len), "ends of a queue");
        }
        assert_eq!((bytes, holds), (state.item_bytes, state.holds), "totals");
        self.slabs.check_integrity(class, &items);
        items.len()
    }

    fn check_item(&self, item: Handle) {
        let chunk = self.slabs.chunk(item);
        let same_key = |handle| self.slabs.chunk(handle).key() == chunk.key();
        assert_eq!(self.index.find(self.hash_of(item), same_key), Some(item));
        let earliest = self
            .slabs
            .page(item.slot())
            .map(|page| page.earliest_expiry);
        assert!(earliest <= Some(chunk.expiry()) || self.sweep.is_running());
    }
}
